"""Where the pixels of an image lie on the sphere, whatever the kind of grid.

Pixels are named by their flat index into one image. Directions are ICRS unit vectors
along a last axis, and angles are in degrees.
"""

import abc
import functools
import math
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import HpxGeom, WcsGeom
from numpy.typing import NDArray

from ..stats.multiscale.flat import FlatGrid
from ..stats.multiscale.grid import Grid
from . import frames, grids, healpix

Array = NDArray[np.float64]

_BLOCK = 16  # pixels along a side of the blocks in which a disc is looked up


def to_directions(positions: SkyCoord) -> Array:
    """Return the directions of sky coordinates."""
    points = positions.icrs.represent_as("unitspherical").to_cartesian()
    return np.asarray(points.get_xyz(xyz_axis=-1).value)


def to_positions(directions: Array) -> SkyCoord:
    """Return the ICRS coordinates of directions."""
    x, y, z = np.moveaxis(directions, -1, 0)
    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return SkyCoord(lon, lat, unit="deg")


def separation(first: Array, second: Array) -> Array:
    """Return the angles between directions."""
    chord = np.sqrt(np.square(first - second).sum(axis=-1))
    return np.asarray(np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1))))


class TangentPlane:
    """Offsets to the ICRS east and north of a centre, which keep distances from it."""

    def __init__(self, center: Array) -> None:
        self.center = np.asarray(center / np.linalg.norm(center))
        lon = math.atan2(self.center[1], self.center[0])
        east = np.array([-math.sin(lon), math.cos(lon), 0.0])
        self._axes = np.array([east, np.cross(self.center, east), self.center])

    def project(self, directions: Array) -> tuple[Array, Array]:
        """Return the offsets of directions."""
        east, north, up = np.moveaxis(directions @ self._axes.T, -1, 0)
        across = np.maximum(np.hypot(east, north), 1e-300)
        stretch = np.degrees(np.arctan2(across, up) / across)
        return east * stretch, north * stretch

    def deproject(self, east: Any, north: Any) -> Array:
        """Return the directions of offsets."""
        east, north = np.radians(east), np.radians(north)
        radius = np.hypot(east, north)
        shrink = np.sinc(radius / np.pi)
        local = np.stack([east * shrink, north * shrink, np.cos(radius)], axis=-1)
        return np.asarray(local @ self._axes)


class Sky(abc.ABC):
    """The pixels of one image of ``geom``.

    ``pixel_size`` is the root of a pixel's area, where the projection does not bend it.
    """

    geom: Any
    grid: Grid
    pixel_size: float

    @property
    @abc.abstractmethod
    def width(self) -> float:
        """The longest extent of the map, in pixels."""

    @abc.abstractmethod
    def directions(self, pixels: NDArray[np.intp]) -> Array:
        """Return the centres of pixels; NaN off the sky."""

    @abc.abstractmethod
    def solid_angles(self, pixels: NDArray[np.intp]) -> Array:
        """Return the areas of pixels in square degrees."""

    @abc.abstractmethod
    def disc(self, center: Array, radius: float) -> NDArray[np.intp]:
        """Return the pixels whose centres lie within ``radius`` of a direction."""

    @abc.abstractmethod
    def pixels_at(self, directions: Array) -> NDArray[np.intp]:
        """Return the pixels that hold directions, and -1 for those off the map."""


class WcsSky(Sky):
    """The pixels of a projection."""

    def __init__(self, geom: WcsGeom) -> None:
        self.geom = geom
        self._shape = grids.image_shape(geom)
        width, height = map(float, grids.pixel_scales(geom))
        self.pixel_size = math.sqrt(width * height)
        self.grid = FlatGrid(self._shape, grids.wraps(geom), round(width / height, 6))

    @property
    def width(self) -> float:
        """The longer side of the map, in pixels."""
        return max(self._shape)

    def directions(self, pixels: NDArray[np.intp]) -> Array:
        """Return the centres of pixels; NaN off the sky."""
        if np.size(pixels) == 1 and "_directions" not in vars(self):  # for a message
            y, x = np.divmod(pixels, self._shape[1])
            return to_directions(frames.sky_coords(self.geom, x, y))
        return self._directions.reshape(-1, 3)[pixels]

    def solid_angles(self, pixels: NDArray[np.intp]) -> Array:
        """Return the areas of pixels in square degrees."""
        return self._solid_angles.ravel()[pixels]

    def disc(self, center: Array, radius: float) -> NDArray[np.intp]:
        """Return the pixels whose centres lie within ``radius`` of a direction."""
        centers, radii = self._blocks
        reach = math.radians(min(self._widest_block + radius + 1e-5, 180))
        top, left = np.nonzero(centers @ center >= math.cos(reach) - 1e-12)
        gaps = separation(centers[top, left], center) - radii[top, left]
        top, left = top[gaps <= radius + 1e-6], left[gaps <= radius + 1e-6]
        steps, (ny, nx) = np.arange(_BLOCK), self._shape
        rows = _BLOCK * top[:, None, None] + steps[:, None]
        columns = _BLOCK * left[:, None, None] + steps
        pixels = (rows * nx + columns)[(rows < ny) & (columns < nx)]
        offsets = self.directions(pixels) - center
        chord = 2 * math.sin(math.radians(min(radius, 180)) / 2)
        near = np.einsum("ij,ij->i", offsets, offsets) <= chord**2 * (1 + 1e-12)
        return np.sort(pixels[near])

    def pixels_at(self, directions: Array) -> NDArray[np.intp]:
        """Return the pixels that hold directions, and -1 for those off the map."""
        x, y = np.rint(frames.pixel_coords(self.geom, to_positions(directions)))
        ny, nx = self._shape
        if grids.wraps(self.geom):
            x = x % nx
        inside = (x >= 0) & (x < nx) & (y >= 0) & (y < ny)
        return np.where(inside, y * nx + x, -1).astype(np.intp)

    @property
    def _whole(self) -> grids.Box:
        return slice(0, self._shape[0]), slice(0, self._shape[1])

    @functools.cached_property
    def _directions(self) -> Array:
        result = np.empty((*self._shape, 3))
        for chunk in grids.row_chunks(self._whole):
            y, x = np.mgrid[chunk]
            result[chunk] = to_directions(frames.sky_coords(self.geom, x, y))
        return result

    @functools.cached_property
    def _solid_angles(self) -> Array:
        return np.asarray(
            grids.solid_angle(self.geom, self._whole) * (180 / np.pi) ** 2
        )

    @functools.cached_property
    def _widest_block(self) -> float:
        return float(np.fmax.reduce(self._blocks[1], axis=None, initial=0))

    @functools.cached_property
    def _blocks(self) -> tuple[Array, Array]:
        """Return a centre for each block, and the radius that holds its pixels."""
        centers, radii = [], []
        starts = np.arange(0, self._shape[1], _BLOCK)
        for top in range(0, self._shape[0], _BLOCK):
            band = self._directions[top : top + _BLOCK]
            total = np.add.reduceat(np.nansum(band, axis=0), starts)
            norm = np.linalg.norm(total, axis=-1, keepdims=True)
            centers.append(total / np.maximum(norm, 1e-300))
            own = centers[-1].repeat(_BLOCK, axis=0)[: band.shape[1]]
            radii.append(
                np.fmax.reduceat(np.fmax.reduce(separation(band, own)), starts)
            )
        return np.array(centers), np.array(radii)


class HealpixSky(Sky):
    """The pixels of a HEALPix map."""

    def __init__(self, geom: HpxGeom) -> None:
        self.geom, self.grid = geom, healpix.grid_of(geom)
        self.pixel_size = healpix.pixel_size(geom)
        self._to_icrs = healpix.rotation(geom.frame)

    @property
    def width(self) -> float:
        """The diameter of the map, up to half a great circle, in pixels."""
        return healpix.diameter(self.geom) / self.pixel_size

    def directions(self, pixels: NDArray[np.intp]) -> Array:
        """Return the centres of pixels."""
        return healpix.directions(self.geom, pixels) @ self._to_icrs

    def solid_angles(self, pixels: NDArray[np.intp]) -> Array:
        """Return the areas of pixels in square degrees."""
        return np.full(np.shape(pixels), self.pixel_size**2)

    def disc(self, center: Array, radius: float) -> NDArray[np.intp]:
        """Return the pixels whose centres lie within ``radius`` of a direction."""
        return healpix.disc(self.geom, self._to_icrs @ center, radius)

    def pixels_at(self, directions: Array) -> NDArray[np.intp]:
        """Return the pixels that hold directions, and -1 for those off the map."""
        return healpix.indices_at(self.geom, directions @ self._to_icrs.T)


def sky_of(geom: Any) -> Sky:
    """Return the sky of a geometry."""
    return HealpixSky(geom) if geom.is_hpx else WcsSky(geom)
