"""A Gaussian kernel for each plane, and what follows for the field of their sum.

Lengths are in pixels. On a flat background, a plane adds m Ein(height t) to the sum's
cumulant generating function, where m is its mean under a kernel of height 1.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...utils.jit import fused_kernel
from ..planes import Array
from .grid import Floats

_JUMPS = np.linspace(0, 60, 1201)
_BLOCK = 1024


class Levels(NamedTuple):
    """The counts in a typical pixel of each plane; ``signal`` has any scale.

    ``alpha`` is that of independent Off counts, and else 0.
    """

    signal: Array
    background: Array
    alpha: Array


@dataclass(frozen=True, eq=False)
class Kernels:
    """The weight of an event in each plane: height * exp(-r^2 / 2 width^2).

    The heights are in units of the log-likelihood ratio, so that a sum which reaches
    the threshold holds e^weight times as many of each kind of event as usual.
    """

    heights: Array
    widths: Array
    levels: Levels

    @functools.cached_property
    def groups(self) -> dict[float, Array]:
        """For each width, the heights of the planes that have it, and 0 for others."""
        widths = np.unique(self.widths[self.heights > 0]).tolist()
        return {width: self.heights * (self.widths == width) for width in widths}

    @functools.cached_property
    def events(self) -> Array:
        """The variance of each plane's counts under a kernel of height 1, times 2."""
        _, background, alpha = self.levels
        return np.asarray(2 * math.pi * self.widths**2 * background / (1 + alpha))

    @functools.cached_property
    def jumps(self) -> Array:
        """The heights, less the skewness that independent Off counts take away."""
        alpha = self.levels.alpha
        return np.asarray(self.heights * np.maximum(1 - alpha, 0) / (1 + alpha))

    @functools.cached_property
    def _variances(self) -> Array:
        """Twice each width's part of the variance, on the typical sky."""
        return np.array([self.events @ own**2 for own in self.groups.values()])

    def peak_width(self, variances: Array | None = None) -> Any:
        """Return the width of the one kernel whose field has as many high peaks.

        Each width counts with its part in the log-likelihood ratio at the threshold, in
        which heavy events matter more than in the variance. ``variances`` holds each
        width's local part of the latter, along a first axis.
        """
        if len(self.groups) == 1:
            return next(iter(self.groups))
        jumps = np.maximum(self.jumps, 1e-3)
        rare = (np.expm1(jumps) - jumps) / jumps**2 - 1 / 4 - jumps * _tail(jumps)
        parts = np.array([self.events * rare @ own**2 for own in self.groups.values()])
        return self._mean_width(parts / self._variances, variances)

    def set_width(self, variances: Array | None = None) -> Any:
        """Return the width of the one kernel whose field has the same correlated area.

        That area sets how often a large set is strong. Small ones are then rarer than
        this kernel's, so the rates err on the cautious side.
        """
        if len(self.groups) == 1:
            return next(iter(self.groups))
        return self._mean_width(np.square(list(self.groups)), variances)

    def _mean_width(self, gains: Array, variances: Array | None = None) -> Any:
        """Average 1 / width^2, with each width's variance times its gain."""
        rough = gains / np.square(list(self.groups))
        above, below = gains @ self._variances, rough @ self._variances
        if variances is not None:  # without any, the typical width holds
            sums = weighted_sum(np.array([gains, rough]), variances)
            above, below = sums[0] + 1e-290 * above, sums[1] + 1e-290 * below
        return np.sqrt(above / below)

    def as_one(self) -> tuple[Array, float]:
        """Return the heights and the one width of kernels with the same volumes."""
        square = np.average(self.widths**2, weights=self.heights * self.events)
        return self.heights * self.widths**2 / square, math.sqrt(square)

    def heavy(self, mask: NDArray[np.bool_]) -> Any:
        """Return the one weight that stands for those of the events in the tail.

        With it, the cumulant generating function of `gaussian_field` is exact at the
        threshold. It is an image if the planes' ``mask`` differ, and else a number.
        """
        thirds = self.events * self.heights**2 * self.jumps + 1e-300
        tails = thirds * _tail(self.jumps)
        flat = mask.reshape(len(mask), -1)
        if len(mask) == 1 or (flat[1:] == flat[0]).all():
            mean = tails.sum() / thirds.sum()
            return np.interp(math.log(mean + 1e-300), _log_tails(), _JUMPS)
        # Runs of pixels have the same planes.
        starts = np.append(0, 1 + np.flatnonzero(np.diff(flat).any(axis=0)))
        sums = weighted_sum(np.array([tails, thirds]), flat[:, starts])
        means = sums[0] / (sums[1] + 1e-300)
        values = np.interp(np.log(means + 1e-300), _log_tails(), _JUMPS)
        return values.repeat(np.diff(starts, append=mask[0].size)).reshape(
            mask[0].shape
        )

    def correlation(self, other: "Kernels") -> float:
        """Return the correlation of two fields of the same planes, on empty sky."""
        sizes = self.events * other.widths**2 / (self.widths**2 + other.widths**2)
        norm = math.sqrt(self._variances.sum() * other._variances.sum()) / 2
        return min(float(sizes @ (self.heights * other.heights)) / norm, 1.0)


@functools.cache
def _log_tails() -> Array:
    """Return ln of Ein's terms from the third on, over x^3, at x = `_JUMPS`."""
    k = np.arange(3, 160)[:, None]
    terms = special.xlogy(k - 3, _JUMPS) - np.log(k) - special.gammaln(k + 1)
    return np.asarray(special.logsumexp(terms, axis=0))


def _tail(jumps: Array) -> Array:
    return np.asarray(np.exp(np.interp(jumps, _JUMPS, _log_tails())))


def weighted_sum(weights: Array, planes: NDArray[Any]) -> Floats:
    """Sum over the first axis, in an order that is the same for every pixel.

    Several rows of ``weights`` give a stack of such sums, in one pass. Planes in single
    precision keep it.
    """
    shape = (*weights.shape[:-1], *planes.shape[1:])
    kind: Any = np.float32 if planes.dtype == np.float32 else np.float64
    rows = np.ascontiguousarray(planes, dtype=kind).reshape(len(planes), -1)
    if weights.size == 1 and weights.item() == 1:
        return rows.reshape(shape)
    weights = np.ascontiguousarray(weights, dtype=kind).reshape(-1, len(planes))
    result = np.empty((len(weights), rows.shape[1]), kind)
    _weighted_sums(weights, rows, result)
    return result.reshape(shape)


@fused_kernel
def _weighted_sums(weights: Floats, rows: Floats, result: Floats) -> None:
    for start in range(0, rows.shape[1], _BLOCK):
        block = range(np.uint64(start), np.uint64(min(start + _BLOCK, rows.shape[1])))
        for number in range(len(weights)):
            for i in block:
                result[number, i] = 0
            for plane in range(len(rows)):
                weight = weights[number, plane]
                if weight != 0:
                    for i in block:
                        result[number, i] += weight * rows[plane, i]
