"""The area, perimeter and Euler characteristic of a field above each of many levels.

Pixels are added from the highest down. What each one changes depends only on which of
its eight neighbours came before it, so one pass serves all levels, on any grid.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from ...utils.jit import kernel
from ..multiscale.grid import Grid

FUNCTIONALS = ("area", "perimeter", "euler")
LEVELS = np.linspace(-4, 4, 17)

_CHUNK = 2**17  # pixels whose neighbours are looked up at once


class Functionals:
    """Measures the sets z > `LEVELS` among the ``used`` pixels of a grid.

    The area counts pixels, and the perimeter those of their sides that face a used
    pixel below the level. The Euler characteristic is the number of sets less that of
    their holes; pixels that touch at a corner are connected.
    """

    def __init__(self, grid: Grid, used: NDArray[np.bool_]) -> None:
        self._pixels = np.flatnonzero(used)
        count = len(self._pixels)
        # Pixels that are masked or missing all stand for one more, below every level.
        places = np.full(used.size + 1, count, dtype=np.uint32)
        places[self._pixels] = np.arange(count)
        self._around = np.empty((count, 8), dtype=np.uint32)
        for start in range(0, count, _CHUNK):
            part = slice(start, start + _CHUNK)
            self._around[part] = places[grid.neighbours(self._pixels[part])].T
        self._sides = (self._around[:, ::2] < count).sum(axis=1, dtype=np.int8)

    def __call__(self, z: NDArray[np.float32]) -> NDArray[np.int64]:
        """Return the three functionals in rows, with a column for each level."""
        passed = np.zeros(len(self._pixels) + 1, dtype=np.uint8)
        steps = (z.ravel()[self._pixels] - np.float32(LEVELS[0])) * np.float32(
            1 / (LEVELS[1] - LEVELS[0])
        )
        passed[:-1] = np.ceil(steps, out=steps).clip(0, len(LEVELS), out=steps)
        patterns, sides = _tally(passed, self._around, self._sides, len(LEVELS))
        changes = patterns @ _changes()
        changes[:, 1] += sides
        return np.asarray(changes[:0:-1].cumsum(axis=0)[::-1].T)


@functools.cache
def _changes() -> NDArray[np.int64]:
    """Return what a pixel adds, for each pattern of earlier neighbours.

    The perimeter still lacks the number of its sides that face any used pixel.
    """
    there = (np.arange(256)[:, None] >> np.arange(8)) & 1
    sides = there[:, ::2].sum(axis=1)
    corners = (there | np.roll(there, 1, 1) | np.roll(there, -1, 1))[:, 1::2].sum(1)
    return np.stack([np.ones_like(sides), -2 * sides, 1 + sides - corners], axis=1)


@kernel
def _tally(
    passed: NDArray[np.uint8],
    around: NDArray[np.uint32],
    sides: NDArray[np.int8],
    n_levels: int,
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Count the patterns, and add up ``sides``, by the number of levels passed."""
    patterns = np.zeros((n_levels + 1, 256), dtype=np.int64)
    totals = np.zeros(n_levels + 1, dtype=np.int64)
    for i in range(around.shape[0]):
        own, pattern = np.int64(passed[i]), 0
        for k in range(8):
            other = around[i, k]
            earlier = np.int64(passed[other]) + np.int64(other < i) > own
            pattern |= int(earlier) << k
        patterns[own, pattern] += 1
        totals[own] += sides[i]
    return patterns, totals
