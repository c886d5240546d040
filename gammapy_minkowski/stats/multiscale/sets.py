"""The connected sets in which a significance field is high."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .grid import Grid

LEVEL = 1.5


class Sets(NamedTuple):
    """The sets of z > `LEVEL`.

    ``pixels`` holds the flat indices of all of them, and ``members`` each one's set.
    A set's score is its area integrated over all higher levels, with the weight z. That
    is close to its log-likelihood ratio, whatever its shape.
    """

    pixels: NDArray[np.intp]
    members: NDArray[np.integer]
    scores: NDArray[np.float64]
    peaks: NDArray[np.float64]

    @classmethod
    def of(
        cls,
        z: NDArray[np.float32],
        sigma: float,
        grid: Grid,
        areas: NDArray[np.floating] | None = None,
    ) -> "Sets":
        """Find the sets of a field that was smoothed with ``sigma``.

        Each pixel counts with its value of ``areas``, and by default with 1.
        """
        above = z > LEVEL
        pixels = np.flatnonzero(above)
        members = grid.label(above).ravel()[pixels] - 1
        values = z.ravel()[pixels].astype(np.float64)
        parts = values**2 - LEVEL**2
        if areas is not None:
            parts *= areas.ravel()[pixels]
        scores = np.bincount(members, parts) / (8 * math.pi * sigma**2)
        peaks = np.zeros(len(scores))
        np.maximum.at(peaks, members, values)
        return cls(pixels, members, scores, peaks)

    def pixels_of(self, numbers: NDArray[np.intp]) -> list[NDArray[np.intp]]:
        """Return the pixels of the sets with these increasing numbers."""
        if not len(numbers):
            return []
        wanted = np.zeros(len(self.scores), dtype=bool)
        wanted[numbers] = True
        chosen = np.flatnonzero(wanted[self.members])
        chosen = chosen[np.argsort(self.members[chosen], kind="stable")]
        cuts = np.searchsorted(self.members[chosen], numbers[1:])
        return np.split(self.pixels[chosen], cuts)
