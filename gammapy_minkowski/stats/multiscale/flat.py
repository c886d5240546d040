"""Smoothing and neighbours on a rectangular grid.

The sums are direct, since the rounding of an FFT spreads a bright pixel over the map.
A wide Gaussian is the convolution of two narrower ones, and is taken in two steps
through a coarse row of nodes. Its cost then does not grow with its width.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...utils.jit import fused_kernel, helper
from ..planes import Array
from .grid import Floats
from .groups import Runs

_TWO_STEPS_FROM = 2.0  # pixels
_REACH = 6.5  # sigma; the weight there is 7e-10
_STEP_REACH = 5.5  # of each step's own sigma
_NODE_SPACING = 0.6  # sigma; the weights then ripple by 2e-6
_TAPS = 5  # rows that are added at once; their weights just fit into the registers
_BLOCK = 512  # columns


@dataclass(frozen=True)
class FlatGrid:
    """Rows and columns. With ``wrap``, the last column borders on the first.

    ``aspect`` is a pixel's width over its height.
    """

    shape: tuple[int, int]
    wrap: bool = False
    aspect: float = 1.0
    tile_side: int = 500  # rows of 512 pixels would compete for the same cache lines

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
        images: Sequence[Floats],
        powers: Sequence[int],
        sigma: float,
        tile: tuple[slice, slice],
    ) -> list[Floats]:
        """Sum each image around the pixels of ``tile``; see `Grid.smooth`."""
        pairs = zip(images, powers, strict=True)
        return [self._smooth(image, sigma / math.sqrt(k), tile) for image, k in pairs]

    def _smooth(self, image: Floats, sigma: float, tile: tuple[slice, slice]) -> Floats:
        (ny, nx), root = self.shape, math.sqrt(self.aspect)
        rows = _steps(sigma * root, ny, False, *tile[0].indices(ny)[:2])
        columns = _steps(sigma / root, nx, self.wrap, *tile[1].indices(nx)[:2])
        part = rows[0].apply(image[rows[0].span], columns[0].span).T.copy()
        for step in columns:
            part = step.apply(part)
        part = part.T.copy()
        return part if len(rows) == 1 else rows[1].apply(part)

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

    def runs(self, selected: NDArray[np.bool_]) -> Runs:
        """Group the pixels that touch, at a corner or across the seam."""
        return Runs.in_rows(selected, self.wrap)

    def label(self, selected: NDArray[np.bool_]) -> NDArray[np.integer]:
        """Return an image of the groups; see `Grid.label`."""
        return self.runs(selected).labels(selected)


def _span(indices: NDArray[np.intp]) -> slice:
    return slice(int(indices[0]), int(indices[-1]) + 1)


class _Step:
    """Weighted sums of rows, which give ``size`` new ones.

    These come in pairs, so that a row is read half as often. Row 2 i + k is the sum of
    ``weights[i, k]`` times the rows ``index[i]``, which all lie within ``span``.
    """

    def __init__(self, index: NDArray[np.int64], weights: Array, size: int) -> None:
        self.span = slice(int(index.min()), int(index.max()) + 1)
        self._rows = (index - self.span.start).astype(np.uint64)
        self._double, self._single = weights, weights.astype(np.float32)
        self._size = size

    def apply(self, rows: Floats, columns: slice = slice(None)) -> Floats:
        """Sum the ``rows`` of the span, in some of their columns."""
        start, stop, _ = columns.indices(rows.shape[1])
        weights = self._single if rows.dtype == np.float32 else self._double
        result = np.empty((2 * len(self._rows), stop - start), weights.dtype)
        _combine_rows(rows, self._rows, weights, start, result)
        return result[: self._size]


@functools.lru_cache(maxsize=256)
def _steps(sigma: float, n: int, wrap: bool, start: int, stop: int) -> list[_Step]:
    """Return the steps that smooth an axis of ``n`` pixels onto a range of them."""
    targets = np.arange(start, stop, dtype=np.float64)
    if sigma < _TWO_STEPS_FROM or (wrap and 2 * _REACH * sigma > n):
        return [_from_pixels(targets, sigma, _REACH, n, wrap)]
    # The nodes are fixed on the whole axis, so that no sum depends on the range.
    spacing, narrow = _NODE_SPACING * sigma, sigma / math.sqrt(2)
    nodes, weights, _ = _gaussian(targets / spacing, narrow / spacing, _STEP_REACH)
    places = np.arange(nodes.min(), nodes.max() + 1) * spacing
    norm = spacing * math.sqrt(2 / math.pi) / sigma
    down = _from_pixels(places, narrow, _STEP_REACH, n, wrap)
    return [down, _Step(nodes, weights * norm, len(targets))]


def _gaussian(
    centers: Array, sigma: float, reach: float
) -> tuple[NDArray[np.int64], Array, Array]:
    """Return the integers around each pair of centres, their weights and offsets."""
    pairs = np.append(centers, centers[-1:][: len(centers) % 2]).reshape(-1, 2, 1)
    first = np.ceil(pairs[:, 0] - reach * sigma).astype(np.int64)
    count = int((pairs[:, 1] + reach * sigma - first).max()) + 1
    index = first + np.arange(_TAPS * math.ceil(count / _TAPS))
    offsets = index[:, None] - pairs
    near = np.abs(offsets) < reach * sigma * (1 - 1e-9)  # despite rounding
    return index, np.exp(-0.5 * (offsets / sigma) ** 2) * near, offsets


def _from_pixels(
    centers: Array, sigma: float, reach: float, n: int, wrap: bool
) -> _Step:
    index, weights, offsets = _gaussian(centers, sigma, reach)
    if wrap:  # each pixel counts once, by the shorter way round
        weights *= (offsets >= -n / 2) & (offsets < n / 2)
    else:
        weights *= ((index >= 0) & (index < n))[:, None]
    return _Step(index % n if wrap else index.clip(0, n - 1), weights, len(centers))


@fused_kernel
def _combine_rows(
    image: Floats, rows: NDArray[np.uint64], weights: Floats, first: int, result: Floats
) -> None:
    """Apply a step. Each sum runs in the order of the rows, whatever its partner."""
    width = result.shape[1]  # only loops with unsigned indices are vectorised
    for start in range(0, width, _BLOCK):
        columns = range(np.uint64(start), np.uint64(min(start + _BLOCK, width)))
        for i in range(len(rows)):
            one, two = result[2 * i], result[2 * i + 1]
            for j in columns:
                one[j] = two[j] = 0
            for k in range(0, rows.shape[1], _TAPS):
                p, q = _five(weights[i, 0], k), _five(weights[i, 1], k)
                if sum(p) + sum(q) == 0:
                    continue
                a, b, c, d, e = _five(rows[i], k)
                for j in columns:
                    x = np.uint64(first) + j
                    y = image[a, x], image[b, x], image[c, x], image[d, x], image[e, x]
                    one[j], two[j] = _add(one[j], p, y), _add(two[j], q, y)


@helper
def _five(row: NDArray[Any], k: int) -> tuple[Any, ...]:
    return row[k], row[k + 1], row[k + 2], row[k + 3], row[k + 4]


@fused_kernel
def _add(total: float, w: tuple[float, ...], x: tuple[float, ...]) -> float:
    return total + w[0] * x[0] + w[1] * x[1] + w[2] * x[2] + w[3] * x[3] + w[4] * x[4]
