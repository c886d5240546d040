"""One image of a search, and the weights of its energy bins."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_MAX_JUMP = 3.0


class Counts(NamedTuple):
    """Observed and expected counts, all 0 where masked.

    ``alpha`` is for On/Off data, whose background has the variance alpha times itself.
    """

    counts: Array
    background: Array
    known: Array
    alpha: Array | None = None

    def each(self, change: Callable[[Array], Array]) -> "Counts":
        """Return the result of one change to each of the arrays."""
        alpha = None if self.alpha is None else change(self.alpha)
        return Counts(
            change(self.counts), change(self.background), change(self.known), alpha
        )


@dataclass(frozen=True)
class Image:
    """The data of one image.

    ``bins`` holds the same in finer energy bins, along a first axis, and ``weights``
    one number for each of these.
    """

    total: Counts
    used: NDArray[np.bool_]
    bins: Counts | None = None
    weights: Array | None = None

    def layers(self, weighted: bool) -> tuple[Counts, Array]:
        """Return the counts with a first axis of bins, and the bins' weights."""
        if weighted and self.bins is not None and self.weights is not None:
            return self.bins, self.weights
        return self.total.each(lambda data: data[None]), np.ones(1)

    def within(self, part: NDArray[np.bool_]) -> "Image":
        """Return the image with all but ``part`` masked."""
        total = self.total.each(lambda data: data * part)
        bins = None if self.bins is None else self.bins.each(lambda data: data * part)
        return Image(total, self.used & part, bins, self.weights)

    def weighting_correlation(self) -> float:
        """Return the correlation of the weighted with the flat sum, on empty sky."""
        bins, weights = self.layers(True)
        expected = bins.background.reshape(len(weights), -1).sum(axis=1)
        norms = expected.sum() * (weights**2 @ expected)
        return min(float(weights @ expected / np.sqrt(norms)), 1.0)


def energy_weights(signal: Array, background: Array) -> Array | None:
    """Return the root of signal over background for each bin, the largest being 1.

    A bin with next to no background would get a weight that three cumulants cannot
    describe, so each is limited to three times that of the events behind the skewness.
    Without two bins that hold both, there are no weights.
    """
    valid = (background > 0) & (signal > 0)
    if valid.sum() < 2:
        return None
    weights = np.sqrt(np.where(valid, signal, 0) / np.where(valid, background, 1))
    for _ in range(20):
        typical = (weights**3 @ background) / (weights**2 @ background)
        weights = np.minimum(weights, _MAX_JUMP * typical)
    return np.asarray(weights / weights.max())


def off_counts_are_correlated(background: Array, alpha: Array) -> bool:
    """Return whether neighbouring Off counts scatter less than independent ones do.

    Second differences along the last axis remove any gradient of the acceptance.
    """
    with np.errstate(all="ignore"):
        off = np.where(alpha > 0, background / alpha, np.nan)
        left, middle, right = off[..., :-2], off[..., 1:-1], off[..., 2:]
        ratios = (left - 2 * middle + right) ** 2 / (left + 4 * middle + right)
    ratios = ratios[np.isfinite(ratios)].clip(max=16)
    # Independent counts give a mean of 1, with a variance of 4 over their number.
    return bool(ratios.size and ratios.mean() < 1 - max(0.1, 7 / ratios.size**0.5))
