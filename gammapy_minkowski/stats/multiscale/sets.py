"""The connected sets in which a significance field is high."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...utils.jit import kernel
from .grid import Grid
from .groups import Indices, Numbers, Runs

LEVEL = 1.5


class Sets(NamedTuple):
    """The sets of z > `LEVEL`.

    A set's score is its area integrated over all higher levels, with the weight z. That
    is close to its log-likelihood ratio, whatever its shape.
    """

    runs: Runs
    scores: NDArray[np.float64]
    peaks: NDArray[np.float64]

    @classmethod
    def of(
        cls,
        z: NDArray[np.float32],
        sigma: float,
        grid: Grid,
        areas: Any = 1.0,
    ) -> "Sets":
        """Find the sets of a field that was smoothed with ``sigma``.

        Each pixel counts with its value of ``areas``, which is an image or a number.
        """
        runs = grid.runs(z > LEVEL)
        own = areas.ravel()[runs.pixels()] if np.ndim(areas) else [areas]
        scores, peaks = np.zeros((2, runs.groups.max(initial=-1) + 1))
        _add_up(z.ravel(), np.asarray(own, float), *runs, scores, peaks)
        return cls(runs, scores / (8 * math.pi * sigma**2), peaks)

    @property
    def pixels(self) -> Indices:
        """The flat indices of the pixels of all sets."""
        return self.runs.pixels()

    @property
    def members(self) -> Numbers:
        """The set of each of the `pixels`."""
        return self.runs.groups.repeat(self.runs.sizes)

    def pixels_of(self, numbers: Indices) -> list[Indices]:
        """Return the pixels of the sets with these increasing numbers."""
        _, sizes, groups = self.runs
        wanted = np.zeros(len(self.scores), dtype=bool)
        wanted[numbers] = True
        chosen = np.flatnonzero(wanted[groups])
        chosen = chosen[np.argsort(groups[chosen], kind="stable")]
        ends = np.bincount(groups[chosen], sizes[chosen])[numbers].cumsum()
        pixels = self.runs.pixels(chosen)
        return [pixels[a:b] for a, b in itertools.pairwise([0, *map(int, ends)])]


@kernel
def _add_up(
    z: NDArray[np.float32],
    areas: NDArray[np.float64],
    starts: Indices,
    sizes: Indices,
    groups: Numbers,
    scores: NDArray[np.float64],
    peaks: NDArray[np.float64],
) -> None:
    """Add each run to its set. ``areas`` has a value for each pixel, or one for all."""
    place, step = 0, int(len(areas) > 1)
    for run, own in enumerate(groups):
        score, peak = 0.0, peaks[own]
        for i in range(starts[run], starts[run] + sizes[run]):
            value = np.float64(z[np.uint64(i)])
            score += (value * value - LEVEL**2) * areas[np.uint64(place)]
            peak, place = max(peak, value), place + step
        scores[own] += score
        peaks[own] = peak
