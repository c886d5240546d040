"""Masks from maps, regions and files."""

import functools
import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import regions as reg
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from astropy.wcs.utils import (
    celestial_frame_to_wcs,
    pixel_to_pixel,
    wcs_to_celestial_frame,
)
from gammapy.maps import Map, WcsGeom
from numpy.typing import NDArray

from ..geometry import grids
from ..io.map_files import is_fits, read_map
from ..io.region_files import parse_ds9
from ..io.text_files import plain_text, read_text
from ..utils.files import expand_path

_NO_AREA = (
    reg.PointSkyRegion,
    reg.PointPixelRegion,
    reg.LineSkyRegion,
    reg.LinePixelRegion,
)
_MAX_DISTORTION = 0.01  # up to here a shape is drawn in the map's own pixels
_LOCAL_SCALE = 0.01  # degrees a pixel, in a shape's own projection


def to_mask(
    name: str, value: Any, geom: WcsGeom, *, inside: bool = True
) -> NDArray[np.bool_]:
    """Return the pixels to use, as an array that broadcasts to ``geom``.

    Those are a map's true pixels, or the pixels ``inside`` regions (else outside).
    """
    if isinstance(value, str | os.PathLike):
        name, value = _read(name, value)
    if isinstance(value, Map):
        data = grids.aligned(name, value, geom, repeat=True)
        if data.dtype.kind != "b" and not ((data == 0) | (data == 1)).all():
            raise ValueError(
                f"{name} must be boolean or hold only 0 and 1; compare it with a "
                "value first, as in exposure > 0"
            )
        return data.astype(bool, copy=False)
    image = _Canvas(geom).draw_all(_shapes(name, value))
    if inside and not image.any():
        raise ValueError(
            f"{name} covers no pixel of the map ({grids.describe(geom)}), so every "
            "pixel is masked; check the regions' frame and position"
        )
    return (image if inside else ~image)[(None,) * len(geom.axes)]


def _read(name: str, value: Any) -> tuple[str, Any]:
    if isinstance(value, str) and (";" in value or "\n" in value):
        return name, parse_ds9(plain_text(value), name)
    path = expand_path(value)
    name = f"{name} {path}"
    return name, read_map(path) if is_fits(path) else parse_ds9(read_text(path), name)


def _shapes(name: str, value: Any) -> list[reg.Region]:
    listed = isinstance(value, Iterable | reg.Regions) and not hasattr(value, "shape")
    shapes = list(value) if listed else [value]
    for shape in shapes:
        if not isinstance(shape, reg.Region):
            raise TypeError(
                f"{name} must be a boolean WcsNDMap, regions, or the path of a DS9 "
                f"file, got {type(shape).__name__}"
            )
    shapes = [shape for shape in shapes if not isinstance(shape, _NO_AREA)]
    if not shapes:
        raise ValueError(
            f"{name} holds no region with an area, such as a circle or a box"
        )
    return shapes


def _is_included(region: reg.Region) -> bool:
    # A compound region borrows the meta of its first part, where it counts already.
    if hasattr(region, "operator") and region.meta == region.region1.meta:
        return True
    return bool(region.meta.get("include", True))


class _Canvas:
    """Draws regions on a map's pixels, in time that follows their size."""

    def __init__(self, geom: WcsGeom) -> None:
        self._geom = geom
        self._shape = grids.image_shape(geom)
        self._wraps = grids.wraps(geom)

    def draw_all(self, shapes: list[reg.Region]) -> NDArray[np.bool_]:
        """Return the union of ``shapes``, less those that DS9 marks as excluded."""
        included = [shape for shape in shapes if _is_included(shape)]
        image = np.full(self._shape, not included)
        for shape in included:
            self._draw(image, shape, True)
        for shape in shapes:
            if not _is_included(shape):
                self._draw(image, shape, False)
        return image

    def _draw(self, image: NDArray[np.bool_], shape: reg.Region, value: bool) -> None:
        if isinstance(shape, reg.CompoundSkyRegion | reg.CompoundPixelRegion):
            parts = (self.draw_all([part]) for part in (shape.region1, shape.region2))
            image[shape.operator(*parts)] = value
        elif isinstance(shape, reg.PixelRegion):
            self._draw_pixels(image, shape, value, 0)
        elif isinstance(shape, _NO_AREA):
            return
        elif self._is_distorted(shape):
            self._draw_on_sphere(image, shape, value)
        else:
            flat, nx = shape.to_pixel(self._geom.wcs), self._shape[1]
            if self._wraps and isinstance(flat, reg.PolygonPixelRegion):
                x = np.unwrap(flat.vertices.x, discont=0.75 * nx, period=nx)
                flat.vertices = reg.PixCoord(x, flat.vertices.y)
            for shift in (-nx, 0, nx) if self._wraps else (0,):
                self._draw_pixels(image, flat, value, shift)

    def _draw_pixels(
        self, image: NDArray[np.bool_], shape: reg.Region, value: bool, shift: int
    ) -> None:
        bounds, (ny, nx) = shape.bounding_box, self._shape
        rows = slice(max(bounds.iymin, 0), min(bounds.iymax, ny))
        columns = slice(max(bounds.ixmin + shift, 0), min(bounds.ixmax + shift, nx))
        if columns.start < columns.stop:
            for chunk in grids.row_chunks((rows, columns)):
                y, x = np.mgrid[chunk]
                image[chunk][_covers(shape, x - shift, y)] = value

    def _is_distorted(self, shape: reg.Region) -> bool:
        """Return whether the projection would bend the shape, or cannot show it."""
        wcs = self._geom.wcs
        if isinstance(shape, reg.PolygonSkyRegion):
            return not np.isfinite(wcs.world_to_pixel(shape.vertices)).all()
        sides = grids.pixel_sides(self._geom, *wcs.world_to_pixel(shape.center))
        if not np.isfinite(sides).all():
            return True
        longest, shortest = np.linalg.svd(sides, compute_uv=False)
        return bool(longest > shortest * (1 + _MAX_DISTORTION))

    def _draw_on_sphere(
        self, image: NDArray[np.bool_], shape: reg.Region, value: bool
    ) -> None:
        """Draw a shape in a projection of its own, which keeps distances from it."""
        center = shape.center if hasattr(shape, "center") else shape.vertices[0]
        center = center.transform_to(wcs_to_celestial_frame(self._geom.wcs))
        local = _projection_around(center)
        flat = shape.to_pixel(local)
        reach = np.sqrt(2) * np.abs(flat.bounding_box.extent).max() * _LOCAL_SCALE
        axis = center.represent_as("unitspherical").to_cartesian().xyz.value
        near = self._directions @ axis > np.cos(np.radians(min(reach, 180))) - 1e-9
        y, x = np.nonzero(near)
        if y.size:
            covered = _covers(flat, *pixel_to_pixel(self._geom.wcs, local, x, y))
            image[y[covered], x[covered]] = value

    @functools.cached_property
    def _directions(self) -> NDArray[np.float64]:
        ny, nx = self._shape
        result = np.empty((ny, nx, 3))
        for chunk in grids.row_chunks((slice(0, ny), slice(0, nx))):
            y, x = np.mgrid[chunk]
            result[chunk] = grids.directions(self._geom, x, y)
        return result


def _covers(shape: reg.PixelRegion, x: Any, y: Any) -> NDArray[np.bool_]:
    """Return which pixels lie in the outline, even if the shape is an excluded one."""
    contained = shape.contains(reg.PixCoord(x, y))
    return np.asarray(contained == _is_included(shape))


def _projection_around(center: SkyCoord) -> WCS:
    wcs = celestial_frame_to_wcs(center.frame, projection="ARC")
    wcs.wcs.crval = center.spherical.lon.deg, center.spherical.lat.deg
    wcs.wcs.crpix = 1, 1
    wcs.wcs.cdelt = -_LOCAL_SCALE, _LOCAL_SCALE
    return wcs
