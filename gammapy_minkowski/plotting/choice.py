"""Which image of a cube, or which pixel, a plot shows, and what it is called."""

from collections.abc import Mapping, Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import LabelMapAxis, WcsGeom
from numpy.typing import NDArray

from ..geometry import frames, grids
from ..utils.checks import check_integer


def choose_image(geom: WcsGeom, strengths: NDArray[Any], image: Any) -> int:
    """Return the number in the stack of ``image``, or of the strongest one."""
    bins = geom.axes.shape[::-1]
    if image is None:
        return int(np.nan_to_num(strengths, nan=-1).argmax())
    index = tuple(image) if isinstance(image, tuple | list) else (image,)
    if not bins:
        raise ValueError("image has no effect on a 2D result; drop it")
    if len(index) != len(bins):
        raise ValueError(
            f"image must have one index for each of the axes {geom.axes.names[::-1]}, "
            f"got {image!r}"
        )
    pairs = zip(index, bins, strict=True)
    index = tuple(check_integer("image", i, -n, n - 1) % n for i, n in pairs)
    return int(np.ravel_multi_index(index, bins))


def choose_pixel(geom: WcsGeom, position: Any) -> tuple[int, int]:
    """Return the column and row of a sky position, or check those of a pixel."""
    ny, nx = grids.image_shape(geom)
    if isinstance(position, SkyCoord) and position.size == 1:
        x, y = np.floor(np.ravel(frames.pixel_coords(geom, position)) + 0.5)
        if not (0 <= x < nx and 0 <= y < ny):
            raise ValueError(f"position is off the map ({grids.describe(geom)})")
        return int(x), int(y)
    if not isinstance(position, tuple | list) or len(position) != 2:
        raise TypeError(
            f"position must be one SkyCoord, or a pixel (x, y), got {position!r}"
        )
    return (
        check_integer("position's pixel x", position[0], 0, nx - 1),
        check_integer("position's pixel y", position[1], 0, ny - 1),
    )


def image_label(
    geom: WcsGeom, number: int, datasets: Sequence[Mapping[str, Any]] | None = None
) -> str:
    """Name the bins of an image of the stack.

    ``datasets`` holds the name, start and stop of each dataset that has its own image.
    """
    index = np.unravel_index(number, geom.axes.shape[::-1] or (1,))
    labels = []
    for axis, i in zip(list(geom.axes)[::-1], index, strict=False):
        if datasets and isinstance(axis, LabelMapAxis) and axis.name == "dataset":
            labels.append(_dataset_label(datasets[int(i)]))
        elif hasattr(axis, "interp") and axis.node_type == "edges":
            edges = _in_a_handy_unit(axis.edges[i : i + 2])
            low, high = edges.value
            labels.append(f"{axis.name} {low:.3g} to {high:.3g} {edges.unit}".strip())
        else:
            labels.append(f"{axis.name} bin {i}")
    return ", ".join(labels)


def _in_a_handy_unit(edges: u.Quantity) -> u.Quantity:
    """Return energies in the largest unit in which the first is 0.1 or more."""
    if edges.unit.is_equivalent(u.eV):
        for unit in ("PeV", "TeV", "GeV", "MeV", "keV"):
            if edges[0].to_value(unit) > 0.0999:
                return edges.to(unit)
    return edges


def _dataset_label(dataset: Mapping[str, Any]) -> str:
    label = f"dataset {dataset['name']}"
    if dataset["start"] is None:
        return label
    start, stop = (dataset[end][:16].replace("T", " ") for end in ("start", "stop"))
    return f"{label} ({start} to {stop.removeprefix(start[:11])})"


def position_label(geom: WcsGeom, x: float, y: float) -> str:
    """Give a pixel's coordinates in the frame of the map."""
    lon, lat = frames.lon_lat(geom, x, y)
    try:
        frame = frames.sky_frame(geom).name
    except ValueError:  # not fixed on the sky
        frame = geom.wcs.wcs.lngtyp
    return f"{frame} ({lon:.3f}, {lat:.3f})"


def plain_title(text: str) -> str:
    """Keep Matplotlib from reading a name with dollar signs as a formula."""
    return text.replace("$", r"\$")
