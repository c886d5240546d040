"""From the significant sets of a search to a table of detections with their shapes."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table

from ..geometry.sky import Plane, to_directions, to_positions
from ..plotting.choice import image_label
from ..plotting.detection import DetectionView, Marker
from ..stats.excursion.margin import background_margins
from ..stats.excursion.search import Excursion
from ..utils.checks import check_integer
from .columns import image_columns, position_columns
from .detection_table import DetectionTable
from .outlines import to_text
from .scene import Scene
from .shapes.brightness import Brightness
from .shapes.cutout import patches
from .shapes.holes import hole_significance
from .shapes.measure import Shape, level_curves, measure_shape, outline
from .shapes.patch import Array
from .sky_table import FORMAT_VERSION

_LEVELS = np.linspace(0.1, 0.95, 18)
# The unit, format and description of each measure; all have an error.
_MEASURES = {
    "area": (u.deg**2, ".4f", "Area above half maximum"),
    "perimeter": (u.deg, ".3f", "Length of the outline"),
    "euler": (None, ".3g", "Number of pieces minus number of holes"),
    "elongation": (None, ".2f", "Long over short axis, corrected for noise"),
    "position_angle": (u.deg, ".1f", "Direction of the long axis, east of ICRS north"),
}


def find_detections(scene: Scene, p_value: float, sources: Table) -> DetectionTable:
    """Return the table of `MultiscaleMaps.find_detections`.

    ``sources`` is the table of sources for the same ``p_value``.
    """
    found = scene.search.detections(p_value)
    shapes, centers, texts, numbers = [], [], [], []
    for plane, patch in patches(scene, found):
        shape = measure_shape(Brightness(patch))
        shapes.append(shape)
        centers.append(plane.deproject(*shape.centroid))
        texts.append(to_text([_ra_dec(plane, ring[:-1]) for ring in shape.rings]))
        numbers.append((patch.scale, *patch.own_excess(), hole_significance(patch)))
    scale, excess, excess_error, hole = np.reshape(numbers, (-1, 4)).T
    owners = np.asarray(sources["detection"], dtype=np.intp)
    margins = background_margins(scene.search, found, p_value)
    images = [one.channel.image for one in found]

    def column(
        name: str, values: Any, format: str | None, about: str, **more: Any
    ) -> Column:
        return Column(values, name, format=format, description=about, **more)

    significance = [one.significance for one in found]
    n_sources = np.bincount(owners, minlength=len(found))
    truncated = np.array([shape.truncated for shape in shapes], dtype=bool)
    columns = [
        column("detection", np.arange(len(found)), None, "Number, from the strongest"),
        *position_columns(to_positions(np.reshape(centers, (-1, 3)))),
        column("significance", significance, ".2f", "After all trials"),
        column("scale", scale, ".3f", "Sigma of the smoothing", unit=u.deg),
        column("n_sources", n_sources, None, "Rows in the table of sources"),
        column("excess", excess, ".1f", "Counts above the expected ones"),
        column("excess_error", excess_error, ".1f", "68% error"),
        column(
            "background_margin", margins, ".3f", "Rise of the background it survives"
        ),
        *_shape_columns(shapes),
        column("hole_significance", hole, ".2f", "Of a centre fainter than its ring"),
        column("truncated", truncated, None, "The outline meets a mask or an edge"),
        *image_columns(scene.sky.geom.axes, images, scene.datasets),
        column(
            "outline", np.array(texts, dtype=str), None, "RA and Dec of its corners"
        ),
    ]
    meta = {"MINKKIND": "detections", "MINKVERS": FORMAT_VERSION, "PVALUE": p_value}
    return DetectionTable(columns, meta=meta)


def outlines(scene: Scene, found: Sequence[Excursion]) -> list[list[Array]]:
    """Return the outline of each detection, as closed curves of directions."""
    return [
        [plane.deproject(*ring.T) for ring in outline(Brightness(patch))]
        for plane, patch in patches(scene, found)
    ]


def detection_view(
    scene: Scene, p_value: float, number: int, sources: Table
) -> DetectionView:
    """Return what `plot_detection` draws of the detection in row ``number``."""
    found = scene.search.detections(p_value)
    if not found:
        raise ValueError(
            f"there is no detection to plot at p_value={p_value:g}; the strongest set "
            f"has p = {math.exp(scene.search.log_p):.2g}"
        )
    number = check_integer("detection", number, -len(found), len(found) - 1) % len(
        found
    )
    ((plane, patch),) = patches(scene, found, number)
    brightness = Brightness(patch)
    x, y = brightness.x, brightness.y
    east, north = plane.project(to_directions(SkyCoord(sources["ra"], sources["dec"])))
    shown = (x[0] < east) & (east < x[-1]) & (y[0] < north) & (north < y[-1])
    sizes, own = sources["size"], sources["detection"] == number
    one = found[number]
    label = image_label(scene.sky.geom, one.channel.image, scene.datasets)
    title = f"Detection {number}: {one.significance:.1f} sigma after trials"
    ra, dec = _ra_dec(plane, np.zeros(2))
    return DetectionView(
        title="; ".join(filter(None, (title, label))),
        origin=(ra, dec),
        scale=brightness.sigma,
        east=x,
        north=y,
        image=np.where(brightness.observed, brightness.image, np.nan),
        rings=outline(brightness),
        sources=[
            Marker(row, east[row], north[row], sizes[row], own[row])
            for row in np.flatnonzero(shown).tolist()
        ],
        levels=_LEVELS,
        curves=level_curves(brightness, _LEVELS),
    )


def _ra_dec(plane: Plane, ring: Array) -> Array:
    x, y, z = plane.deproject(*ring.T).T
    return np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))]).T


def _shape_columns(shapes: list[Shape]) -> Iterator[Column]:
    for name, (unit, format, about) in _MEASURES.items():
        values, errors = np.reshape([getattr(s, name) for s in shapes], (-1, 2)).T
        if name == "euler":
            yield Column(values.astype(int), name, description=about)
        else:
            yield Column(values, name, unit=unit, format=format, description=about)
        yield Column(
            errors, f"{name}_error", unit=unit, format=format, description="68% error"
        )
