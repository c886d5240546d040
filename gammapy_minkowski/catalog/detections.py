"""From the significant sets of a search to a table of detections with their shapes."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, Table
from numpy.typing import NDArray

from ..geometry.sky import TangentPlane, to_positions
from ..modeling.source import Source
from ..plotting.choice import image_label
from ..plotting.detection import DetectionView, Marker
from ..stats.multiscale.margin import background_margins
from ..stats.multiscale.search import Excursion
from ..utils.checks import check_integer
from . import rows
from .columns import image_columns, position_columns
from .detection_table import DetectionTable
from .morphology.brightness import Brightness
from .morphology.cutout import SearchResult, patches
from .morphology.holes import hole_significance
from .morphology.measure import (
    FUNCTIONALS,
    Estimate,
    Shape,
    level_curves,
    measure_shape,
    outline,
)
from .morphology.patch import Array
from .outlines import to_text
from .predicted import counts_on
from .sky_table import FORMAT_VERSION

_LEVELS = np.linspace(0.1, 0.95, 18)
# The unit, format and description of each column.
_COLUMNS = {
    "detection": (None, None, "Number, from the strongest"),
    "significance": (None, ".2f", "Gaussian significance after all trials"),
    "scale": (u.deg, ".3g", "Sigma of the smoothing"),
    "n_sources": (None, None, "Number of sources in it"),
    "excess": (None, ".1f", "Counts above the expected ones"),
    "background_margin": (None, ".3f", "Background uncertainty at which it drops out"),
    "area": (u.deg**2, ".3g", "Area above half maximum"),
    "perimeter": (u.deg, ".3g", "Length of the outline"),
    "euler": (None, ".3g", "Number of pieces minus number of holes"),
    "elongation": (None, ".2f", "Long over short axis, corrected for noise"),
    "position_angle": (u.deg, ".1f", "Direction of the long axis, east of ICRS north"),
    "hole_significance": (None, ".2f", "Of a centre that is fainter than its ring"),
    "truncated": (None, None, "The outline meets a mask or the edge of the map"),
    "outline": (None, None, "RA and Dec of the corners, with a bar between rings"),
}


def find_detections(
    maps: SearchResult, p_value: float, sources: Table
) -> DetectionTable:
    """Return the table of `MultiscaleMaps.find_detections`.

    ``sources`` is the table of sources for the same ``p_value``.
    """
    found = maps.search.detections(p_value)
    shapes, centers, texts, numbers = [], [], [], []
    for plane, patch in patches(maps, found):
        shape = measure_shape(Brightness(patch))
        angle = plane.position_angle(shape.centroid, shape.position_angle.value)
        error = shape.position_angle.error
        shapes.append(shape._replace(position_angle=Estimate(angle, error)))
        centers.append(plane.deproject(*shape.centroid))
        texts.append(to_text([_ra_dec(plane, ring[:-1]) for ring in shape.rings]))
        numbers.append((patch.scale, *patch.own_excess(), hole_significance(patch)))
    scale, excess, excess_error, hole = np.reshape(numbers, (-1, 4)).T
    images = [one.channel.image for one in found]
    digits = rows.angle_format(maps.planes.sky.pixel_size)
    columns = [
        _column("detection", np.arange(len(found))),
        *position_columns(to_positions(np.reshape(centers, (-1, 3))), digits),
        _column("significance", [one.significance for one in found]),
        _column("scale", scale),
        _column("n_sources", _count_sources(maps, found, sources)),
        _column("excess", excess),
        _column("excess_error", excess_error),
        _column("background_margin", background_margins(maps.search, found, p_value)),
        *_shape_columns(shapes),
        _column("hole_significance", hole),
        _column("truncated", np.array([one.truncated for one in shapes], dtype=bool)),
        *image_columns(maps.planes.sky.geom.axes, images, maps.planes.datasets),
        _column("outline", np.array(texts, dtype=str)),
    ]
    meta = {"MINKKIND": "detections", "MINKVERS": FORMAT_VERSION, "PVALUE": p_value}
    return DetectionTable(columns, meta=meta)


def outlines(maps: SearchResult, found: Sequence[Excursion]) -> list[list[Array]]:
    """Return the outline of each detection, as closed curves of directions."""
    return [
        [plane.deproject(*ring.T) for ring in outline(Brightness(patch))]
        for plane, patch in patches(maps, found)
    ]


def detection_view(
    maps: SearchResult, p_value: float, number: int, sources: Table
) -> DetectionView:
    """Return what `plot_detection` draws of the detection in row ``number``."""
    found = maps.search.detections(p_value)
    if not found:
        raise ValueError(
            f"there is no detection to plot at p_value={p_value:g}; the strongest set "
            f"has p = {math.exp(maps.search.log_p):.2g}"
        )
    number = check_integer("index", number, -len(found), len(found) - 1) % len(found)
    ((plane, patch),) = patches(maps, found, number)
    brightness = Brightness(patch)
    x, y = brightness.x, brightness.y
    east, north = plane.project(rows.directions(sources))
    shown = (x[0] < east) & (east < x[-1]) & (y[0] < north) & (north < y[-1])
    one, shapes = found[number], rows.sources(sources)
    fitted = (part.ravel()[patch.pixels] for part in _fitted(maps, one, sources))
    image, model, residual = np.where(
        brightness.observed,
        [brightness.image, *brightness.compared_with(*fitted)],
        np.nan,
    )
    own = np.isin(maps.planes.sky.pixels_at(rows.directions(sources)), one.pixels)
    own |= sources["detection"] == number
    label = image_label(maps.planes.sky.geom, one.channel.image, maps.planes.datasets)
    title = f"Detection {number}: {one.significance:.1f} sigma after trials"
    ra, dec = _ra_dec(plane, np.zeros(2))
    return DetectionView(
        title="; ".join(filter(None, (title, label))),
        origin=(ra, dec),
        scale=brightness.sigma,
        east=x,
        north=y,
        image=image,
        model=model,
        residual=residual,
        rings=outline(brightness),
        sources=[
            Marker(row, east[row], north[row], own[row], _ellipses(shapes[row]))
            for row in np.flatnonzero(shown).tolist()
        ],
        levels=_LEVELS,
        curves=level_curves(brightness, _LEVELS),
    )


def _fitted(maps: SearchResult, one: Excursion, sources: Table) -> tuple[Array, Array]:
    """Return the sources' counts in a detection's image, and all that is expected."""
    number = one.channel.image
    counts = next(islice(counts_on(sources, maps.planes), number, None))
    image = maps.planes.images[number]
    if image.error is not None:  # the sources were fitted along with the background
        image = image.error.refit(image, counts)
    return counts.sum(axis=0), (image.background + image.known + counts).sum(axis=0)


def _ellipses(shape: Source) -> list[tuple[float, float, float]]:
    """Return the semi-axes and the angle of each rim of a shape."""
    radii = shape.radius, shape.radius * shape.inner_ratio
    return [(r, r * shape.axis_ratio, shape.position_angle) for r in radii if r]


def _ra_dec(plane: TangentPlane, ring: Array) -> Array:
    x, y, z = plane.deproject(*ring.T).T
    return np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))]).T


def _count_sources(
    maps: SearchResult, found: Sequence[Excursion], sources: Table
) -> NDArray[np.intp]:
    """Count the rows that name each detection.

    A source in several images of a cube names just its best one. Its detections in
    the others count the rows that lie in their pixels.
    """
    named = np.asarray(sources["detection"], dtype=np.intp)
    counts = np.bincount(named, minlength=len(found))
    if len(sources) and len(maps.search.images) > 1:
        pixels = maps.planes.sky.pixels_at(rows.directions(sources))
        for number in np.flatnonzero(counts == 0).tolist():
            counts[number] = np.isin(pixels, found[number].pixels).sum()
    return counts


def _column(name: str, values: Any) -> Column:
    measure = name.removesuffix("_error")
    unit, format, about = _COLUMNS[measure]
    about = about if name == measure else f"68% error of {measure}"
    return Column(values, name, unit=unit, format=format, description=about)


def _shape_columns(shapes: list[Shape]) -> Iterator[Column]:
    for name in (*FUNCTIONALS, "elongation", "position_angle"):
        values, errors = np.reshape([getattr(one, name) for one in shapes], (-1, 2)).T
        yield _column(name, values.astype(int) if name == "euler" else values)
        yield _column(f"{name}_error", errors)
