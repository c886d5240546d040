"""HEALPix pixels, ring by ring.

Every pixel lies on a circle of latitude, and is numbered along it in the RING scheme.
All sums run in that order, so they do not depend on how a map is stored. Angles are in
radians: ``theta`` is the distance from the north pole, and ``lon`` the longitude.
"""

import bisect
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....utils.healpy_extra import import_healpy

Array = NDArray[np.float64]
Indices = NDArray[np.integer]

_CHUNK = 2**20


class Rows(NamedTuple):
    """Some pixels, of which ``bounds[i]:bounds[i + 1]`` lie on the ring ``theta[i]``.

    ``pixels`` holds their indices in the map, and ``sizes`` the rings' full lengths.
    """

    pixels: Indices
    lon: Array
    bounds: NDArray[np.int64]
    theta: Array
    sizes: NDArray[np.int64]

    def take(self, images: Sequence[Array]) -> Array:
        """Return the pixels' values in flat images, a row for each."""
        values = np.empty((len(images), len(self.pixels)))
        for row, image in zip(values, images, strict=True):
            row[:] = image.take(self.pixels)
        return values


def _layout(nside: int, rings: Any) -> tuple[Any, Any, Any, Any]:
    """Return the first number, length, offset in pixels and theta of rings from 1 on.

    healpy's own functions for this end the process unless NSIDE is a power of 2.
    """
    ring = np.minimum(rings, 4 * nside - rings)  # counted from the nearer pole
    polar, beyond = np.minimum(ring, nside), np.maximum(ring - nside, 0)
    starts, sizes = 2 * polar * (polar - 1) + 4 * nside * beyond, 4 * polar
    height = (polar / nside) ** 2 / 3 + 2 * beyond / (3 * nside)  # 1 - cos(theta)
    theta, south = 2 * np.arcsin(np.sqrt(height / 2)), rings > 2 * nside
    starts = np.where(south, 12 * nside**2 - starts - sizes, starts)
    return starts, sizes, 0.5 * (1 - beyond % 2), np.where(south, np.pi - theta, theta)


class Rings:
    """The rings that a map touches.

    ``pixels`` holds the rising HEALPix numbers of a partial map, and is `None` for the
    whole sky.
    """

    def __init__(self, nside: int, nest: bool, pixels: Indices | None) -> None:
        healpy, total = import_healpy(), 12 * nside**2
        self.size = total if pixels is None else len(pixels)
        dtype = np.int32 if total < 2**31 else np.int64
        # `numbers` holds each pixel's RING number, and `order` sorts them.
        self.numbers: Indices = np.empty(self.size, dtype=dtype)
        for start in range(0, self.size, _CHUNK):
            stop = min(start + _CHUNK, self.size)
            own = np.arange(start, stop) if pixels is None else pixels[start:stop]
            self.numbers[start:stop] = healpy.nest2ring(nside, own) if nest else own
        self._sorted: Indices | None = None
        self.order: Indices = self.numbers
        if pixels is not None:
            self.order = np.argsort(self.numbers).astype(np.int32)
            self._sorted = self.numbers[self.order]
        elif nest:
            self.order = np.empty_like(self.numbers)
            self.order[self.numbers] = np.arange(total, dtype=dtype)
        first, last = (
            bisect.bisect(range(1, 4 * nside), end, key=lambda i: _layout(nside, i)[0])
            for end in self.numbers[self.order[[0, -1]]]
        )
        layout = _layout(nside, np.arange(first, last + 1))
        self._starts, self.sizes, self._shifts, self.theta = layout

    def _rank(self, numbers: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return how many of the map's pixels come before these RING numbers."""
        if self._sorted is None:
            return numbers
        return np.searchsorted(self._sorted, numbers.astype(self._sorted.dtype))

    def between(self, north: float, south: float) -> slice:
        """Return the rings with ``north`` <= theta < ``south``."""
        return slice(*np.searchsorted(self.theta, [north, south]).tolist())

    def box(self, rings: slice, west: Any = 0.0, east: Any = 2 * math.pi) -> Rows:
        """Return the map's pixels on ``rings`` with ``west`` <= lon < ``east``.

        The limits may differ between rings. Past 0 and 2 pi, a ring repeats.
        """
        starts, sizes = self._starts[rings, None], self.sizes[rings, None]
        shifts, step = self._shifts[rings, None], 2 * math.pi / sizes
        low, high = (
            np.ceil(np.reshape(lon, (-1, 1)) / step - shifts - 1e-6).astype(np.int64)
            for lon in (west, east)
        )
        turns = np.arange(-1, 2) * sizes
        first, last = (
            self._rank(starts + np.clip(end - turns, 0, sizes)) for end in (low, high)
        )
        lengths = (last - first).ravel()
        ends = np.cumsum(lengths)
        ranks = np.arange(lengths.sum()) + np.repeat(last.ravel() - ends, lengths)
        numbers = ranks if self._sorted is None else self._sorted[ranks]
        bounds = np.append(0, ends[2::3])
        lon = numbers - np.repeat((starts - turns - shifts).ravel(), lengths)
        lon *= np.repeat(step.ravel(), np.diff(bounds))
        return Rows(self.order[ranks], lon, bounds, self.theta[rings], sizes.ravel())

    def rows(self, pixels: Indices) -> Rows:
        """Return where pixels lie, which must be in the order of the rings."""
        numbers = self.numbers[pixels].astype(np.int64)
        first, last = np.searchsorted(self._starts, numbers[[0, -1]], side="right")
        rings = slice(first - 1, last)
        starts, sizes = self._starts[rings], self.sizes[rings]
        bounds = np.append(np.searchsorted(numbers, starts), len(numbers))
        lon = numbers - np.repeat(starts - self._shifts[rings], np.diff(bounds))
        lon *= np.repeat(2 * math.pi / sizes, np.diff(bounds))
        return Rows(pixels, lon, bounds, self.theta[rings], sizes)

    def pixels_on(self, rings: slice) -> Indices:
        """Return all pixels of the map on ``rings``, without a copy."""
        starts, sizes = self._starts[rings], self.sizes[rings]
        if not len(starts):
            return self.order[:0]
        first, last = self._rank(np.array([starts[0], starts[-1] + sizes[-1]]))
        return self.order[first:last]
