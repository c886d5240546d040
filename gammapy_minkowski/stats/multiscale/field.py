"""The significance field of an image, at any scale."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..planes import Array, Planes
from .grid import Grid, Tile
from .saddlepoint import effective_counts, gaussian_field

_POWERS = (1, 1, 2, 3)
# Shared Off counts add at most the square of the smoothed error to the variance. A set
# is wider than its kernel, and gathers more of that error.
_RING_MARGIN = 3.0
_EXTRA_OFF_COUNTS = 2


class Terms(NamedTuple):
    """Each pixel's part in the weighted sum's excess, and in its three cumulants."""

    excess: Array
    mean: Array
    variance: Array
    third: Array


class _Side(NamedTuple):
    """What one sign is tested against."""

    terms: Terms
    floor: Array | None = None  # the variance of one further event
    shared_noise: Array | None = None  # the background's error, common to neighbours

    def sums(self, grid: Grid, sigma: float, tile: Tile) -> Terms:
        if self.shared_noise is None:
            sums = Terms(*grid.smooth(self.terms, _POWERS, sigma, tile))
        else:
            images = (*self.terms, self.shared_noise)
            *own, noise = grid.smooth(images, (*_POWERS, 1), sigma, tile)
            sums = Terms(*own)
            np.add(sums.variance, _RING_MARGIN * noise**2, out=sums.variance)
        if self.floor is not None:
            np.add(sums.variance, self.floor[tile], out=sums.variance)
        return sums


class SignificanceField:
    """Signed z of counts in energy bins, each with a weight.

    Excesses are tested against the background times 1 + ``uncertainty``, and deficits
    against 1 - ``uncertainty``. Between the two, z is 0.
    """

    def __init__(
        self, bins: Planes, weights: Array, uncertainty: float, correlated: bool
    ) -> None:
        self._above = _side(bins, weights, 1 + uncertainty, correlated, upper=True)
        self._below = None
        if uncertainty or (bins.alpha is not None and not correlated):
            self._below = _side(bins, weights, 1 - uncertainty, correlated, upper=False)

    def at(
        self, grid: Grid, sigma: float, tile: Tile
    ) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """Return z in a tile, and the effective counts m under the kernel."""
        sums = self._above.sums(grid, sigma, tile)
        z = gaussian_field(*sums)
        if self._below is not None:
            lower = self._below.sums(grid, sigma, tile)
            deficit = np.minimum(gaussian_field(*lower), 0) * (lower.excess < 0)
            z = np.where(sums.excess >= 0, z, deficit)
        return z, effective_counts(sums.variance, sums.third).astype(np.float32)

    def sums(self, grid: Grid, sigma: float, tile: Tile) -> Terms:
        """Return the smoothed excess, and the cumulants that it is tested against."""
        return self._above.sums(grid, sigma, tile)


def weighted_sum(weights: Array, bins: Array) -> Array:
    """Sum over the first axis, in an order that is the same for every pixel."""
    if len(weights) == 1 and weights[0] == 1:
        return np.ascontiguousarray(bins[0], dtype=np.float64)
    total = np.zeros(bins.shape[1:])
    for weight, image in zip(weights, bins, strict=True):
        total += weight * image
    return total


def _side(
    bins: Planes, weights: Array, norm: float, correlated: bool, *, upper: bool
) -> _Side:
    counts, background, known = bins.counts, bins.background, bins.known
    alpha = bins.alpha
    expected = np.maximum(norm * background + known, 0)
    variance = third = expected
    events = background.reshape(len(weights), -1).sum(axis=1)
    floor = noise = None
    if alpha is not None and correlated:
        # Few Off counts that came out low would understate the scatter as well.
        raised = background + _EXTRA_OFF_COUNTS * alpha
        variance = third = np.maximum(norm * raised + known, 0)
        noise = norm * np.sqrt(weighted_sum(weights**2, alpha * raised))
    elif alpha is not None:
        # Given a pixel's On and Off events together, its On counts are binomial. That
        # needs no estimate of the true background. For deficits, Poisson is a bound.
        alpha = norm * alpha
        variance = third = expected = (alpha * counts + expected) / (1 + alpha)
        if upper:
            variance = expected / (1 + alpha)
            third = variance * np.maximum(1 - alpha, 0) / (1 + alpha)
        # Without it, a lone event would be as significant far away as nearby.
        shares = events / max(events.sum(), 1e-300)
        floor = weighted_sum(weights**2 * shares, alpha / (1 + alpha) ** 2)
    terms = Terms(
        weighted_sum(weights, counts - expected),
        weighted_sum(weights, expected),
        weighted_sum(weights**2, variance),
        weighted_sum(weights**3 * _tail_factor(weights, events), third),
    )
    return _Side(terms, floor, noise)


def _tail_factor(weights: Array, events: Array) -> float:
    """Return by how much to raise the third cumulant, to allow for the fourth.

    Unequal weights give a heavier tail than the skewness shows. At few counts that
    would add up to 0.3 to a z of 5. The factor is 1 for equal weights.
    """
    second, third, fourth = (weights**k @ events for k in (2, 3, 4))
    return float(np.sqrt(fourth / third * second / third)) if third > 0 else 1.0
