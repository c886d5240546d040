"""HEALPix geometries: their pixels, and how one map lies on another.

Inside the package, an image on HEALPix is one row that holds the map's pixels in their
own order. An *index* is a place in that row, and a *number* is HEALPix's name for a
pixel. The two differ on a partial map.
"""

import functools
import math
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import HpxGeom
from numpy.typing import NDArray

from ..stats.multiscale.sphere.grid import HealpixGrid
from ..utils.healpy_extra import import_healpy

Array = NDArray[np.float64]

UNSEEN = -1.6375e30  # HEALPix's mark of a pixel without data
_CHUNK = 2**17
_NUMBERS: dict[int, NDArray[np.int64]] = {}  # by the id of a geometry that is alive


def nside_of(geom: HpxGeom) -> int:
    """Return the resolution."""
    return int(geom.nside.flat[0])


def size_of(geom: HpxGeom) -> int:
    """Return the number of pixels in one image."""
    return int(geom.npix.flat[0])


def is_listed(geom: HpxGeom) -> bool:
    """Return whether a geometry lists its pixels; most of its methods then fail."""
    return bool(geom.region == "explicit")


def numbers_of(geom: HpxGeom) -> NDArray[np.int64] | None:
    """Return the rising numbers of a map's pixels, or `None` for the whole sky."""
    if size_of(geom) == 12 * nside_of(geom) ** 2:
        return None
    if id(geom) not in _NUMBERS:
        indices = np.arange(size_of(geom))
        first_image = (indices, *[np.zeros_like(indices)] * len(geom.axes))
        _NUMBERS[id(geom)] = geom.local_to_global(first_image)[0].astype(np.int64)
        weakref.finalize(geom, _NUMBERS.pop, id(geom), None)
    return _NUMBERS[id(geom)]


def grid_of(geom: HpxGeom) -> HealpixGrid:
    """Return the pixels as the search takes them."""
    return HealpixGrid(nside_of(geom), bool(geom.nest), numbers_of(geom))


def pixel_size(geom: HpxGeom) -> float:
    """Return the root of a pixel's area, in degrees."""
    return math.degrees(math.sqrt(math.pi / 3) / nside_of(geom))


def check_geom(name: str, geom: HpxGeom) -> None:
    """Refuse a geometry whose images do not share their pixels."""
    import_healpy()
    same = (geom.nside == nside_of(geom)).all() and (geom.npix == size_of(geom)).all()
    if same and is_listed(geom) and geom.npix.size > 1:
        numbers = geom.get_idx()[0].reshape(-1, size_of(geom))
        same = (numbers == numbers[0]).all()
    if not same:
        raise ValueError(
            f"{name} has another NSIDE or other pixels in each bin; pass an HpxNDMap "
            "on one grid"
        )
    if not size_of(geom):
        raise ValueError(f"{name} has no pixels: its region {geom.region} is too small")


def listed_geom(
    nside: int, nest: bool, frame: str, numbers: NDArray[Any], axes: Sequence[Any]
) -> HpxGeom:
    """Return a geometry of these rising pixel numbers."""
    places = np.indices([*(axis.nbin for axis in axes), len(numbers)])
    region = (numbers[places[-1]].ravel(), *(place.ravel() for place in places[:-1]))
    return HpxGeom(nside, nest, frame, region, list(axes))


def with_axes(geom: HpxGeom, axes: Sequence[Any]) -> HpxGeom:
    """Return the pixels of ``geom`` with other further axes."""
    settings, numbers = (nside_of(geom), geom.nest, geom.frame), numbers_of(geom)
    if not is_listed(geom):
        return HpxGeom(*settings, geom.region, list(axes))
    if numbers is None:
        return HpxGeom(*settings, None, list(axes))
    return listed_geom(*settings, numbers, axes)


def describe(geom: HpxGeom) -> str:
    """Name a grid in a message."""
    part = "the whole sky" if numbers_of(geom) is None else f"{size_of(geom)} pixels"
    if geom.region and not is_listed(geom):
        part += f" in {geom.region}"
    return f"HEALPix, NSIDE {nside_of(geom)}, {geom.ordering}, {geom.frame}, {part}"


def same_resolution(geom: Any, other: Any) -> bool:
    """Return whether two geometries are parts of one HEALPix grid, in any order."""
    return bool(
        geom.is_hpx
        and other.is_hpx
        and (nside_of(geom), geom.frame) == (nside_of(other), other.frame)
    )


def same_pixels(geom: Any, other: Any) -> bool:
    """Return whether two geometries have the same HEALPix pixels, in one order."""
    if not same_resolution(geom, other) or geom.nest != other.nest:
        return False
    numbers: Any = numbers_of(geom), numbers_of(other)
    return np.array_equal(*numbers)


def covering(geoms: Sequence[HpxGeom]) -> HpxGeom:
    """Return a geometry with the pixels of all ``geoms``, of one resolution."""
    first = geoms[0]
    if all(same_pixels(geom, first) for geom in geoms):
        return first
    parts = []
    for geom in geoms:
        if (numbers := numbers_of(geom)) is None:
            return geom
        parts.append(reordered(nside_of(geom), numbers, geom.nest, first.nest))
    numbers = np.unique(np.hstack(parts))
    largest = max(geoms, key=size_of)
    if size_of(largest) == len(numbers):
        return largest
    return listed_geom(nside_of(first), first.nest, first.frame, numbers, [])


def reordered(nside: int, numbers: Any, nest: bool, to_nest: bool) -> Any:
    """Return the numbers of pixels in another ordering."""
    if nest == to_nest:
        return numbers
    healpy = import_healpy()
    return (healpy.nest2ring if nest else healpy.ring2nest)(nside, numbers)


def places_in(geom: HpxGeom, parent: HpxGeom, indices: Any = None) -> NDArray[np.intp]:
    """Return where ``parent``, of the same NSIDE, holds pixels of ``geom``, or -1."""
    indices = np.arange(size_of(geom)) if indices is None else indices
    numbers = grid_of(geom).numbers(indices)
    numbers = reordered(nside_of(geom), numbers, geom.nest, parent.nest)
    return np.asarray(grid_of(parent).indices(numbers), dtype=np.intp)


def chunks(size: int, step: int = _CHUNK) -> Iterator[NDArray[np.intp]]:
    """Yield all indices, in parts that are small enough for coordinate arrays."""
    return (np.arange(i, min(i + step, size)) for i in range(0, size, step))


def tiles(geom: HpxGeom, nside: int) -> list[NDArray[np.intp]]:
    """Return all indices, grouped by the pixels of a coarser grid that hold them."""
    healpy = import_healpy()
    coarse = np.hstack(
        [
            healpy.vec2pix(nside, *directions(geom, own).T)
            for own in chunks(size_of(geom))
        ]
    )
    order = np.argsort(coarse, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(coarse[order])) + 1)


@functools.cache
def rotation(frame: str) -> Array:
    """Return the matrix that, from the right, turns a frame's vectors to ICRS."""
    axes = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame=frame).icrs
    return np.asarray(axes.cartesian.xyz.value.T)


def directions(geom: HpxGeom, indices: Any) -> Array:
    """Return the centres of pixels as unit vectors in the map's frame."""
    numbers = grid_of(geom).numbers(np.asarray(indices, dtype=np.intp))
    vectors = import_healpy().pix2vec(nside_of(geom), numbers.ravel(), nest=geom.nest)
    return np.stack(vectors, axis=-1).reshape(*numbers.shape, 3)


def subpixels(geom: HpxGeom, indices: NDArray[np.intp], parts: int) -> Array:
    """Return `directions` for equal pieces of each pixel, along a second axis.

    Each side is cut into ``parts``.
    """
    healpy, nside = import_healpy(), nside_of(geom)
    numbers = grid_of(geom).numbers(indices)[:, None]
    x, y, face = healpy.pix2xyf(nside, numbers, nest=geom.nest)
    across, up = np.divmod(np.arange(parts**2), parts)
    pieces = healpy.xyf2pix(nside * parts, x * parts + across, y * parts + up, face)
    return np.stack(healpy.pix2vec(nside * parts, pieces), axis=-1)


def lon_lat(vectors: Array) -> tuple[Array, Array]:
    """Return the longitude and latitude of vectors, in degrees."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def indices_at(geom: HpxGeom, vectors: Array) -> NDArray[np.intp]:
    """Return the pixels that hold vectors of the map's frame, and -1 off the map."""
    valid = np.asarray(np.isfinite(vectors).all(axis=-1))
    x, y, z = np.where(valid[..., None], vectors, 1).reshape(-1, 3).T
    numbers = import_healpy().vec2pix(nside_of(geom), x, y, z, nest=geom.nest)
    return np.where(valid, grid_of(geom).indices(numbers).reshape(valid.shape), -1)


def disc(geom: HpxGeom, center: Array, radius: float) -> NDArray[np.intp]:
    """Return the pixels within ``radius`` degrees of a vector of the map's frame."""
    angle, nside = math.radians(min(radius, 180)), nside_of(geom)
    if 6 * nside**2 * (1 - math.cos(angle)) > 4 * size_of(geom):
        near = [
            i[directions(geom, i) @ center >= math.cos(angle)]
            for i in chunks(size_of(geom))
        ]
        return np.hstack(near)
    numbers = import_healpy().query_disc(nside, center, angle)
    indices = grid_of(geom).indices(reordered(nside, numbers, False, geom.nest))
    return np.sort(indices[indices >= 0]).astype(np.intp)


def bounding_disc(geom: HpxGeom, indices: NDArray[np.intp]) -> tuple[Array, float]:
    """Return the middle of some pixels, and the degrees from it that hold them."""
    parts = [indices[part] for part in chunks(len(indices))]
    total = np.sum([directions(geom, part).sum(axis=0) for part in parts], axis=0)
    if (length := np.linalg.norm(total)) < 1e-6 * len(indices):
        return np.array([1.0, 0, 0]), 180.0
    least = min((directions(geom, part) @ total).min() / length for part in parts)
    radius = math.degrees(math.acos(np.clip(least, -1, 1))) + pixel_size(geom) / 2
    return total / length, min(radius, 180.0)


def diameter(geom: HpxGeom) -> float:
    """Return the width of the disc that holds a map, in degrees, up to 180."""
    if numbers_of(geom) is None:
        return 180.0
    sample = np.arange(0, size_of(geom), size_of(geom) // _CHUNK + 1)
    return min(2 * bounding_disc(geom, sample)[1], 180.0)


def without_unseen(data: NDArray[Any]) -> NDArray[Any]:
    """Return ``data`` with NaN for `UNSEEN`; it is copied only if that occurs."""
    if data.dtype.kind != "f" or data.dtype.itemsize < 4:
        return data
    unseen = (data < 0.99999 * UNSEEN) & (data > 1.00001 * UNSEEN)
    return np.where(unseen, data.dtype.type(np.nan), data) if unseen.any() else data
