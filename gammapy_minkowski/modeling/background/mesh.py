"""A coarse mesh over an image, between whose nodes a smooth field is interpolated."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ...stats.multiscale.flat import FlatGrid
from ...stats.multiscale.grid import Grid
from ...stats.multiscale.sphere.grid import HealpixGrid
from ...utils.healpy_extra import import_healpy
from ...utils.jit import kernel

Array = NDArray[np.float64]

_CHUNK = 2**20  # HEALPix pixels that are placed at once


@dataclass(frozen=True, eq=False)
class Mesh:
    """Square cells of pixels, with a node at each corner.

    A pixel belongs to the four nodes of its cell, with bilinear weights. `spread`
    interpolates with these, and `gather` sums with them, so each is the other's
    transpose. Both take an index into the image as ``place``.

    Attributes
    ----------
    cells : numpy.ndarray
        The cell of each pixel.
    across, up : numpy.ndarray
        Where each pixel lies in its cell, from 0 to 1.
    corners : numpy.ndarray
        The four nodes of each cell, in rows.
    points : numpy.ndarray
        The nodes in three dimensions, in pixels: on a plane, a cylinder or a sphere.
    """

    cells: NDArray[np.int32]
    across: NDArray[np.float32]
    up: NDArray[np.float32]
    corners: NDArray[np.intp]
    points: Array

    @classmethod
    def of(cls, grid: Grid, spacing: float) -> "Mesh":
        """Lay nodes at most ``spacing`` pixels apart."""
        if isinstance(grid, HealpixGrid):
            return _on_sphere(grid, spacing)
        assert isinstance(grid, FlatGrid)
        return _on_plane(grid, spacing)

    def spread(self, values: Array, place: Any = ...) -> Array:
        """Interpolate the values of the nodes to pixels."""
        values = np.ascontiguousarray(values, dtype=float)
        image = _spread(*self._pixels(place), self.corners, values)
        return image.reshape(self.cells[place].shape)

    def gather(self, image: NDArray[Any], place: Any = ..., where: Any = None) -> Array:
        """Sum the values of pixels onto the nodes, ``where`` a whole image is true."""
        where = np.ones(image.size, bool) if where is None else where[place].ravel()
        sums = _gather(*self._pixels(place), _flat(image), where, len(self.corners))
        totals = np.bincount(self.corners.ravel(), sums.ravel(), len(self.points))
        return np.asarray(totals, dtype=float)

    def overlaps(self, image: NDArray[Any]) -> sparse.csr_array:
        """Return the matrix of the linear map ``gather(image * spread(values))``."""
        sums = _overlaps(*self._pixels(...), _flat(image), len(self.corners))
        rows, columns = self.corners.repeat(4, axis=1), np.tile(self.corners, 4)
        entries = sums.ravel(), (rows.ravel(), columns.ravel())
        return sparse.csr_array(entries, shape=(len(self.points),) * 2)

    def weights(self, pixels: NDArray[np.intp]) -> tuple[NDArray[np.intp], Array]:
        """Return the four nodes of flat pixels, and their weights, in rows."""
        u, v = self.across.ravel()[pixels], self.up.ravel()[pixels]
        weights = [(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v]
        nodes = self.corners[self.cells.ravel()[pixels]]
        return nodes, np.stack(weights, axis=1, dtype=float)

    def _pixels(self, place: Any) -> tuple[Any, Any, Any]:
        cells, across, up = self.cells[place], self.across[place], self.up[place]
        return cells.ravel(), across.ravel(), up.ravel()


def _flat(image: NDArray[Any]) -> Array:
    return np.ascontiguousarray(image, dtype=np.float64).ravel()


def _axis(nodes: NDArray[Any], size: int) -> tuple[NDArray[np.int32], Any]:
    """Return between which nodes of an axis each pixel lies, and how far along."""
    place = np.interp(np.arange(size), nodes, np.arange(len(nodes)))
    interval = np.minimum(place.astype(np.int32), len(nodes) - 2)
    return interval, (place - interval).astype(np.float32)


def _nodes(size: int, spacing: float) -> Array:
    return np.linspace(0, size - 1, max(math.ceil((size - 1) / spacing), 1) + 1)


def _on_plane(grid: FlatGrid, spacing: float) -> Mesh:
    (ny, nx), root = grid.shape, math.sqrt(grid.aspect)
    rows, columns = _nodes(ny, spacing * root), _nodes(nx, spacing / root)
    (row, up), (column, across) = _axis(rows, ny), _axis(columns, nx)
    width = len(columns)
    first = np.arange(len(rows) - 1)[:, None] * width + np.arange(width - 1)
    x, y = (own.ravel() for own in np.meshgrid(columns * root, rows / root))
    z = np.zeros(len(x))
    if grid.wrap:
        radius = nx * root / (2 * math.pi)
        x, z = radius * np.cos(x / radius), radius * np.sin(x / radius)
    return Mesh(
        row[:, None] * np.int32(width - 1) + column,
        np.tile(across, (ny, 1)),
        np.tile(up[:, None], nx),
        first.reshape(-1, 1) + np.array([0, 1, width, width + 1]),
        np.column_stack([x, y, z]),
    )


def _on_sphere(grid: HealpixGrid, spacing: float) -> Mesh:
    """Mesh each of the twelve square faces of HEALPix, where the map has pixels."""
    healpy, size = import_healpy(), grid.shape[1]
    nodes = np.rint(_nodes(grid.nside, spacing)).astype(np.intp)
    (interval, share), width = _axis(nodes, grid.nside), len(nodes)
    first = np.empty(size, dtype=np.int64)
    across, up = np.empty((2, 1, size), dtype=np.float32)
    for start in range(0, size, _CHUNK):
        own = slice(start, min(start + _CHUNK, size))
        numbers = grid.numbers(np.arange(own.start, own.stop))
        x, y, face = healpy.pix2xyf(grid.nside, numbers, nest=grid.nest)
        first[own] = (face * width + interval[y]) * width + interval[x]
        across[0, own], up[0, own] = share[x], share[y]
    held = np.unique(first[np.flatnonzero(np.diff(first, prepend=-1))])
    corners = held[:, None] + np.array([0, 1, width, width + 1])
    kept, corners = np.unique(corners, return_inverse=True)
    face, y, x = np.unravel_index(kept, (12, width, width))
    numbers = healpy.xyf2pix(grid.nside, nodes[x], nodes[y], face, nest=grid.nest)
    points = np.column_stack(healpy.pix2vec(grid.nside, numbers, nest=grid.nest))
    cells = np.searchsorted(held, first).astype(np.int32)[None]
    return Mesh(cells, across, up, corners.reshape(-1, 4), points / grid.pixel_size)


@kernel
def _spread(
    cells: NDArray[np.int32],
    across: NDArray[np.float32],
    up: NDArray[np.float32],
    corners: NDArray[np.intp],
    values: Array,
) -> Array:
    result, cell = np.empty(cells.size), -1
    a = b = c = d = 0.0
    for i in range(cells.size):
        if cells[i] != cell:
            cell = cells[i]
            a, b = values[corners[cell, 0]], values[corners[cell, 1]]
            c, d = values[corners[cell, 2]], values[corners[cell, 3]]
        low, high = a + across[i] * (b - a), c + across[i] * (d - c)
        result[i] = low + up[i] * (high - low)
    return result


@kernel
def _gather(
    cells: NDArray[np.int32],
    across: NDArray[np.float32],
    up: NDArray[np.float32],
    image: Array,
    where: NDArray[np.bool_],
    n_cells: int,
) -> Array:
    sums = np.zeros((n_cells, 4))
    a = b = c = d = 0.0  # the sums of a run of pixels in one cell
    for i in range(cells.size):
        value, u = image[i] if where[i] else 0.0, np.float64(across[i])
        high = value * up[i]
        low = value - high
        a, b = a + low * (1 - u), b + low * u
        c, d = c + high * (1 - u), d + high * u
        if i + 1 == cells.size or cells[i + 1] != cells[i]:
            for corner, part in enumerate((a, b, c, d)):
                sums[cells[i], corner] += part
            a = b = c = d = 0.0
    return sums


@kernel
def _overlaps(
    cells: NDArray[np.int32],
    across: NDArray[np.float32],
    up: NDArray[np.float32],
    image: Array,
    n_cells: int,
) -> Array:
    # A product of two corners' weights holds u and v each to the power 0, 1 or 2.
    moments = np.zeros((n_cells, 3, 3))
    for i in range(cells.size):
        cell, u, v = cells[i], np.float64(across[i]), np.float64(up[i])
        for k, along in enumerate(((1 - v) * (1 - v), v * (1 - v), v * v)):
            value = image[i] * along
            moments[cell, k, 0] += value * (1 - u) * (1 - u)
            moments[cell, k, 1] += value * u * (1 - u)
            moments[cell, k, 2] += value * u * u
    sums = np.empty((n_cells, 4, 4))
    for a in range(4):
        for b in range(4):
            sums[:, a, b] = moments[:, a // 2 + b // 2, a % 2 + b % 2]
    return sums
