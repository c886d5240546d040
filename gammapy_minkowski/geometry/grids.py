"""One sky grid: what is accepted, and the shape and size of its pixels."""

import math
import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle
from astropy.wcs.utils import proj_plane_pixel_scales
from gammapy.maps import Map, WcsGeom
from numpy.typing import NDArray

from ..utils.limits import MAX_PIXELS
from . import healpix
from .frames import frame_name, lon_lat

Box = tuple[slice, slice]

_CYLINDRICAL = ("CAR", "CEA", "CYP", "MER")
PIXEL_TOLERANCE = 0.01
_CHUNK = 2**16  # pixels whose coordinates are computed at once


def check_map(name: str, value: Any) -> None:
    """Refuse anything but a sky map of real numbers, and of a size that we handle."""
    if not isinstance(value, Map):
        raise TypeError(
            f"{name} must be a WcsNDMap or an HpxNDMap, got {type(value).__name__}; an "
            "array becomes one with Map.from_geom(geom, data=array), a file with "
            "Map.read(path)"
        )
    geom = value.geom
    if geom.is_region:
        raise TypeError(
            f"{name} is a region map, which has no pixels; pass a WcsNDMap or a "
            "MapDataset on a WcsGeom"
        )
    if geom.is_hpx:
        healpix.check_geom(name, geom)
    elif not geom.is_regular:
        raise ValueError(
            f"{name} has another pixel size in each bin; pass a WcsNDMap on one grid"
        )
    check_size(name, value.data.shape)
    if value.data.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got {value.data.dtype}")


def refuse_healpix(name: str, geom: Any) -> None:
    """Refuse a HEALPix geometry where a rectangular grid is needed."""
    if geom.is_hpx:
        raise TypeError(
            f"{name} is a HEALPix map, but this needs a rectangular grid. "
            "MultiscaleMapEstimator searches HEALPix maps as they are; or bin the "
            "events on a WcsGeom and pass a WcsNDMap (reprojected counts are not whole)"
        )


def check_size(name: str, shape: tuple[int, ...]) -> None:
    """Refuse more pixels than the limit."""
    if math.prod(shape) > MAX_PIXELS:
        raise ValueError(
            f"{name} has {math.prod(shape):,} pixels, over the limit of "
            f"{MAX_PIXELS:,}; run on cutouts, or use larger pixels"
        )


def image_shape(geom: WcsGeom) -> tuple[int, int]:
    """Return the numbers of rows and columns; a HEALPix image has one row."""
    if geom.is_hpx:
        return 1, healpix.size_of(geom)
    return int(geom.npix[1].flat[0]), int(geom.npix[0].flat[0])


def array_shape(geom: WcsGeom) -> tuple[int, ...]:
    """Return the shape of a map's data, with rows and columns on any grid."""
    return (*geom.axes.shape[::-1], *image_shape(geom))


def array_of(value: Map) -> NDArray[Any]:
    """View a map's data in `array_shape`, with NaN where it is marked as missing."""
    data = np.ma.filled(value.data, np.nan if value.data.dtype.kind == "f" else 0)
    if not value.geom.is_hpx:
        return data
    if np.ma.is_masked(value.data):  # healpy's masks mean UNSEEN, in any type
        data = np.where(value.data.mask, np.nan, data)
    return healpix.without_unseen(data).reshape(array_shape(value.geom))


def with_axes(geom: WcsGeom, axes: list[Any]) -> WcsGeom:
    """Return the pixels of ``geom`` with other further axes."""
    if geom.is_hpx:
        return healpix.with_axes(geom, axes)
    npix = image_shape(geom)[::-1]
    return WcsGeom(geom.wcs, npix, cdelt=tuple(pixel_scales(geom)), axes=axes)


def describe(geom: WcsGeom) -> str:
    """Name a grid in a message."""
    if geom.is_hpx:
        return healpix.describe(geom)
    ny, nx = image_shape(geom)
    lon, lat = lon_lat(geom, (nx - 1) / 2, (ny - 1) / 2)
    return (
        f"{nx} x {ny} pixels of {pixel_scales(geom)[0]:.4g} deg, {geom.projection}, "
        f"around {frame_name(geom)} ({lon:.4f}, {lat:.4f})"
    )


def pixel_scales(geom: WcsGeom) -> NDArray[np.float64]:
    """Return a pixel's width and height in degrees."""
    if geom.is_hpx:
        return np.full(2, healpix.pixel_size(geom))
    return np.asarray(proj_plane_pixel_scales(geom.wcs), dtype=np.float64)


def as_angle(name: str, value: Any) -> u.Quantity | None:
    """Return a size that is given as an angle, and `None` for a number of pixels."""
    if not isinstance(value, str | u.Quantity):
        return None
    message = (
        f"{name} must be a number of pixels, or a positive angle such as '0.3 deg', "
        f"got {value!r}"
    )
    try:
        # Astropy's Angle reads "3 m" as minutes of time, so it gets degrees only.
        sexagesimal = isinstance(value, str) and re.search(r"\d ?(d\d|[°'\"])", value)
        angle = u.Quantity(Angle(value) if sexagesimal else value)
        degrees = angle.to_value("deg")
    except (TypeError, ValueError, u.UnitsError) as error:
        raise ValueError(message) from error
    if not (angle.isscalar and 0 < degrees <= 360):
        raise ValueError(message)
    return angle


def to_pixels(name: str, angle: u.Quantity, geom: WcsGeom) -> float:
    """Return an angle in pixels, which must be square."""
    width, height = pixel_scales(geom)
    if abs(width / height - 1) > 1e-3:
        raise ValueError(
            f"{name} {angle} is ambiguous, since the pixels are not square "
            f"({width:g} x {height:g} deg); give the {name} in pixels"
        )
    return float(angle.to_value("deg") / width)


def bounding_box(mask: NDArray[np.bool_]) -> Box | None:
    """Return the smallest box that holds the true pixels of all images, if any."""
    image = np.logical_or.reduce(mask.reshape(-1, *mask.shape[-2:]))
    rows = np.flatnonzero(image.any(axis=1))
    if not rows.size:
        return None
    columns = np.flatnonzero(image[rows[0] : rows[-1] + 1].any(axis=0))
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def row_chunks(box: Box) -> list[Box]:
    """Cut a box into bands that are small enough for coordinate arrays."""
    rows, columns = box
    step = _CHUNK // (columns.stop - columns.start)
    if not step:
        return [
            (slice(row, row + 1), slice(start, min(start + _CHUNK, columns.stop)))
            for row in range(rows.start, rows.stop)
            for start in range(columns.start, columns.stop, _CHUNK)
        ]
    starts = range(rows.start, rows.stop, step)
    return [(slice(start, min(start + step, rows.stop)), columns) for start in starts]


def _has_parallel_rows(geom: WcsGeom) -> bool:
    """Return whether each row is a circle of latitude of the projection."""
    matrix = geom.wcs.pixel_scale_matrix
    upright = geom.wcs.wcs.lng == 0 and not (matrix[0, 1] or matrix[1, 0])
    return geom.projection in _CYLINDRICAL and upright


def wraps(geom: WcsGeom) -> bool:
    """Return whether the last column borders on the first."""
    if geom.is_hpx or not _has_parallel_rows(geom):
        return False
    scale = pixel_scales(geom)[0]
    return bool(abs(360 / scale - image_shape(geom)[1]) < 10 * PIXEL_TOLERANCE)


def directions(geom: WcsGeom, x: Any, y: Any) -> NDArray[np.float64]:
    """Return the unit vectors of pixels along the last axis; NaN off the sky."""
    lon, lat = np.radians(lon_lat(geom, x, y))
    cosine = np.cos(lat)
    return np.stack([cosine * np.cos(lon), cosine * np.sin(lon), np.sin(lat)], axis=-1)


def pixel_sides(geom: WcsGeom, x: Any, y: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the vectors, in radians, by which one step in x and in y moves."""
    step = 1e-4
    center = directions(geom, x, y)
    return (
        (directions(geom, x + step, y) - center) / step,
        (directions(geom, x, y + step) - center) / step,
    )


def solid_angle(geom: WcsGeom, box: Box) -> NDArray[np.float64]:
    """Return the solid angles of the pixels in ``box``; NaN off the sky.

    Gammapy's own needs a gigabyte for a survey, and loses the rim of all-sky maps.
    """
    result = np.empty((box[0].stop - box[0].start, box[1].stop - box[1].start))
    if geom.is_hpx:
        result[:] = math.radians(healpix.pixel_size(geom)) ** 2
        return result
    if _has_parallel_rows(geom):
        rows = np.arange(box[0].start, box[0].stop, dtype=np.float64)[:, None]
        sides = pixel_sides(geom, geom.wcs.wcs.crpix[0] - 1, rows)
        result[:] = np.linalg.norm(np.cross(*sides), axis=-1)
        return result
    for chunk in row_chunks(box):
        y, x = np.mgrid[chunk]
        areas = np.linalg.norm(np.cross(*pixel_sides(geom, x, y)), axis=-1)
        result[y - box[0].start, x - box[1].start] = areas
    return result
