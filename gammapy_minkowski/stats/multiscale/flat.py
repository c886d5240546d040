"""Smoothing and neighbours on a rectangular grid.

The sums are direct, since the rounding of an FFT spreads a bright pixel over the map.
A wide Gaussian is the convolution of two narrower ones, and is taken in two steps
through a coarse row of nodes. Its cost then does not grow with its width.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from ...utils.jit import kernel

_TWO_STEPS_FROM = 2.0  # pixels
_REACH = 6.5  # sigma; the weight there is 7e-10
_STEP_REACH = 5.5  # of each step's own sigma
_NODE_SPACING = 0.6  # sigma; the weights then ripple by 2e-6
_NEIGHBOURS = np.ones((3, 3), dtype=bool)


@dataclass(frozen=True)
class FlatGrid:
    """Rows and columns. With ``wrap``, the last column borders on the first.

    ``aspect`` is a pixel's width over its height.
    """

    shape: tuple[int, int]
    wrap: bool = False
    aspect: float = 1.0
    tile_side: int = 512

    def tiles(self, used: NDArray[np.bool_], sigma: float) -> list[tuple[slice, slice]]:
        """Return boxes around the used pixels, large beside the kernel's reach."""
        side = self.tile_side * math.ceil(sigma / 16)
        tiles = []
        for top, left in np.ndindex(*(-(-n // side) for n in self.shape)):
            part = used[top * side : (top + 1) * side, left * side : (left + 1) * side]
            rows = np.flatnonzero(part.any(axis=1)) + top * side
            columns = np.flatnonzero(part.any(axis=0)) + left * side
            if rows.size:
                tiles.append((_span(rows), _span(columns)))
        return tiles

    def smooth(
        self,
        images: Sequence[NDArray[np.float64]],
        powers: Sequence[int],
        sigma: float,
        tile: tuple[slice, slice],
    ) -> list[NDArray[np.float64]]:
        """Sum each image around the pixels of ``tile``; see `Grid.smooth`."""
        pairs = zip(images, powers, strict=True)
        return [self._smooth(image, sigma / math.sqrt(k), tile) for image, k in pairs]

    def _smooth(
        self, image: NDArray[np.float64], sigma: float, tile: tuple[slice, slice]
    ) -> NDArray[np.float64]:
        (ny, nx), root = self.shape, math.sqrt(self.aspect)
        rows = _steps(sigma * root, ny, False, *tile[0].indices(ny)[:2])
        columns = _steps(sigma / root, nx, self.wrap, *tile[1].indices(nx)[:2])
        first, last = int(columns[0].index.min()), int(columns[0].index.max())
        part = _combine_rows(image, *rows[0], first, last + 1).T.copy()
        index, weights = columns[0]
        part = _combine_rows(part, index - first, weights, 0, part.shape[1])
        for step in columns[1:]:
            part = _combine_rows(part, *step, 0, part.shape[1])
        part = part.T.copy()
        for step in rows[1:]:
            part = _combine_rows(part, *step, 0, part.shape[1])
        return part

    def ordered(self, used: NDArray[np.bool_]) -> NDArray[np.integer]:
        """Return the flat indices of ``used``, row by row."""
        return np.flatnonzero(used)

    def neighbours(self, pixels: NDArray[np.intp]) -> NDArray[np.intp]:
        """Return the 8 pixels around each; see `Grid.neighbours`."""
        (ny, nx), (y, x) = self.shape, np.divmod(pixels, self.shape[1])
        y = y + np.array([0, 1, 1, 1, 0, -1, -1, -1])[:, None]
        x = x + np.array([1, 1, 0, -1, -1, -1, 0, 1])[:, None]
        x = x % nx if self.wrap else x
        return np.where((y >= 0) & (y < ny) & (x >= 0) & (x < nx), y * nx + x, -1)

    def label(self, selected: NDArray[np.bool_]) -> NDArray[np.integer]:
        """Label the groups of pixels that touch, at a corner or across the seam."""
        labels: NDArray[Any]
        labels, count = ndimage.label(selected, _NEIGHBOURS)
        if not self.wrap:
            return labels
        left, right = np.pad(labels[:, 0], 1), labels[:, -1]
        pairs = np.hstack([[left[i : i + len(right)], right] for i in range(3)])
        pairs = pairs[:, pairs.all(axis=0)]
        links = sparse.coo_array(
            (np.ones(pairs.shape[1]), tuple(pairs)), shape=(count + 1, count + 1)
        )
        merged: NDArray[np.int32] = connected_components(links, directed=False)[1]
        return merged.take(labels)  # the label 0 has no link, and stays 0


def _span(indices: NDArray[np.intp]) -> slice:
    return slice(int(indices[0]), int(indices[-1]) + 1)


class _Step(NamedTuple):
    """Row i of the output is the sum of ``weights[i]`` times the rows ``index[i]``."""

    index: NDArray[np.int64]  # type: ignore[assignment]
    weights: NDArray[np.float64]


@functools.lru_cache(maxsize=256)
def _steps(sigma: float, n: int, wrap: bool, start: int, stop: int) -> list[_Step]:
    """Return the steps that smooth an axis of ``n`` pixels onto a range of them."""
    targets = np.arange(start, stop, dtype=np.float64)
    if sigma < _TWO_STEPS_FROM or (wrap and 2 * _REACH * sigma > n):
        return [_from_pixels(targets, sigma, _REACH, n, wrap)]
    # The nodes are fixed on the whole axis, so that no sum depends on the range.
    spacing, narrow = _NODE_SPACING * sigma, sigma / math.sqrt(2)
    nodes, weights = _gaussian(targets / spacing, narrow / spacing, _STEP_REACH)
    low = nodes.min()
    places = np.arange(low, nodes.max() + 1) * spacing
    norm = spacing * math.sqrt(2 / math.pi) / sigma
    down = _from_pixels(places, narrow, _STEP_REACH, n, wrap)
    return [down, _Step(nodes - low, weights * norm)]


def _gaussian(centers: NDArray[np.float64], sigma: float, reach: float) -> _Step:
    """Return the integers around each centre, in fours, and their weights."""
    taps = 4 * math.ceil((2 * reach * sigma + 1) / 4)
    index = np.ceil(centers - taps / 2).astype(np.int64)[:, None] + np.arange(taps)
    distance = (index - centers[:, None]) / sigma
    return _Step(index, np.exp(-0.5 * distance**2) * (np.abs(distance) <= reach))


def _from_pixels(
    centers: NDArray[np.float64], sigma: float, reach: float, n: int, wrap: bool
) -> _Step:
    index, weights = _gaussian(centers, sigma, reach)
    if not wrap:
        return _Step(index.clip(0, n - 1), weights * ((index >= 0) & (index < n)))
    if 2 * reach * sigma > n:  # each pixel counts once, by the shorter way round
        offset = index - centers[:, None]
        weights *= (offset >= -n / 2) & (offset < n / 2)
    return _Step(index % n, weights)


@kernel
def _combine_rows(
    image: NDArray[np.float64],
    index: NDArray[np.int64],
    weights: NDArray[np.float64],
    start: int,
    stop: int,
) -> NDArray[np.float64]:
    """Apply a step to a range of columns."""
    result = np.zeros((index.shape[0], stop - start))
    rows, first = index.view(np.uint64), np.uint64(start)  # unsigned is vectorised
    for i in range(index.shape[0]):
        for k in range(0, index.shape[1], 4):
            p, q = weights[i, k], weights[i, k + 1]
            r, s = weights[i, k + 2], weights[i, k + 3]
            if p + q + r + s == 0:
                continue
            a, b, c, d = rows[i, k], rows[i, k + 1], rows[i, k + 2], rows[i, k + 3]
            for j in range(stop - start):
                x = first + np.uint64(j)
                result[i, j] += (p * image[a, x] + q * image[b, x]) + (
                    r * image[c, x] + s * image[d, x]
                )
    return result
