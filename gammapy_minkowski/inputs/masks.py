"""Masks from maps, regions and files."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import regions as reg
from gammapy.maps import Map, WcsGeom
from numpy.typing import NDArray

from ..exceptions import IgnoredInputWarning, warn
from ..geometry import alignment, grids
from ..geometry.canvas import COMPOUND, NO_AREA, canvas_of, is_included
from ..geometry.sky import sky_of
from ..io.mask_files import read_mask
from ..io.regions.read import parse_regions
from ..utils.files import expand_path

_LABELS = (reg.TextSkyRegion, reg.TextPixelRegion)
_GIVE_A_RADIUS = (
    "give each point a radius, as in CircleSkyRegion(point.center, 0.2 * u.deg), or "
    "circle(83.63,22.01,0.2) in a DS9 file"
)


def to_mask(
    name: str, value: Any, geom: WcsGeom, *, inside: bool = True
) -> NDArray[np.bool_]:
    """Return the pixels to use, as an array that broadcasts to ``geom``.

    Those are a map's true pixels, or the pixels ``inside`` regions (else outside).
    """
    if isinstance(value, str | os.PathLike):
        name, value = _read(name, value, geom, inside)
    if isinstance(value, Map):
        if value.geom.is_hpx and not geom.is_hpx:
            value = _on_projection(name, value, geom)
        data = alignment.aligned(name, value, geom, repeat=True)
        if geom.is_hpx and data.dtype.kind == "f":  # NaN stands for UNSEEN
            data = np.where(np.isnan(data), 0, data)
        if not is_boolean(data):
            raise ValueError(
                f"{name} must be boolean or hold only 0 and 1, not weights or NaN; "
                "compare it with a value first, as in exposure > 0"
            )
        return data.astype(bool, copy=False)
    listed, canvas = _listed(name, value), canvas_of(geom)
    try:
        image = canvas.draw_all([one for one in listed if not isinstance(one, NO_AREA)])
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error
    if inside and not image.any():
        raise ValueError(
            f"{name} covers no pixel of the map ({grids.describe(geom)}), so every "
            "pixel is masked; check the regions' frame, position and size"
        )
    _warn_of_idle_shapes(name, listed, canvas.unseen, inside)
    return (image if inside else ~image)[(None,) * len(geom.axes)]


def _on_projection(name: str, mask: Map, geom: WcsGeom) -> Map:
    """Look a HEALPix mask up at the centres of a projection's pixels."""
    grids.check_map(name, mask)
    shape = grids.image_shape(geom)
    directions = sky_of(geom).directions(np.arange(shape[0] * shape[1]))
    found = sky_of(mask.geom).pixels_at(np.nan_to_num(directions, nan=1))
    data = np.nan_to_num(grids.array_of(mask)[..., 0, found]) * (found >= 0)
    geom = grids.with_axes(geom, list(mask.geom.axes))
    return Map.from_geom(geom, data=data.reshape(geom.data_shape))


def is_boolean(data: NDArray[Any]) -> bool:
    """Return whether an array holds nothing but true and false, or 1 and 0."""
    return data.dtype.kind == "b" or bool(((data == 0) | (data == 1)).all())


def _read(name: str, value: Any, geom: WcsGeom, inside: bool) -> tuple[str, Any]:
    if isinstance(value, str) and (";" in value or "\n" in value):
        return name, parse_regions(value, name)
    path = expand_path(value)
    name = f"{name} {path}"
    return name, read_mask(path, geom, name, inside=inside)


def _listed(name: str, value: Any) -> list[reg.Region]:
    listed = isinstance(value, Iterable | reg.Regions) and not hasattr(value, "shape")
    shapes = list(value) if listed else [value]
    for shape in shapes:
        if not isinstance(shape, reg.Region):
            raise TypeError(
                f"{name} must be a boolean Map, regions, or the path of a region "
                f"file, got {type(shape).__name__}"
            )
    if all(isinstance(part, NO_AREA) for part in _parts(shapes)):
        raise ValueError(
            f"{name} holds no region with an area, such as a circle or a box"
            + (f"; {_GIVE_A_RADIUS}" if shapes else "")
        )
    return shapes


def _parts(shapes: Iterable[reg.Region]) -> Iterator[reg.Region]:
    waiting = list(shapes)
    while waiting:
        if isinstance(shape := waiting.pop(), COMPOUND):
            waiting += [shape.region1, shape.region2]
        else:
            yield shape


def _warn_of_idle_shapes(
    name: str, shapes: list[reg.Region], unseen: list[reg.Region], inside: bool
) -> None:
    """Warn of shapes that are meant to leave pixels out, but hold none."""
    marks = [
        part
        for part in _parts(shapes)
        if isinstance(part, NO_AREA) and not isinstance(part, _LABELS)
    ]
    if number := sum(is_included(mark) != inside for mark in marks):
        warn(
            f"{name} holds points or lines ({number}), which have no area and so leave "
            f"nothing out; {_GIVE_A_RADIUS}",
            IgnoredInputWarning,
        )
    if number := sum(is_included(shape) != inside for shape in unseen):
        warn(
            f"{name} holds regions ({number}) that cover no pixel's centre and so "
            "leave nothing out; give them a radius of a pixel or more",
            IgnoredInputWarning,
        )
