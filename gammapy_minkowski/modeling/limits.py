"""The likelihood of a flux at many positions, and the upper limits that follow.

With x the counts of a unit of flux over those expected without it, a flux f raises
ln L by the sum of n ln(1 + f x) over the cells, less f times the source's total counts.
So a histogram of x over the events holds all that the data say about one position.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import integrate, special

from ..utils.jit import kernel
from .likelihood import Window
from .source import Array

_NODES = 56  # values of x in a histogram, each the root of 2 times the last
_LEAST_KEPT = 0.01  # the share of a source that a fitted background leaves, at least
_FLUX_STEP = 0.015  # in ln flux, of the grid on which likelihoods are averaged


@dataclass(frozen=True, eq=False)
class FluxLikelihoods:
    """ln L over that without a source, as a function of its flux, for some positions.

    ``events`` holds each position's histogram at the ``nodes`` of x, and ``totals`` the
    counts of a unit of flux there.
    """

    nodes: Array
    events: Array
    totals: Array

    @classmethod
    def of(cls, window: Window, ratios: Array) -> "FluxLikelihoods":
        """Take x by position, cell and plane, and allow for the background's errors.

        Let I be the information on the flux, g the change of its score with each mode
        of the background, and h the part of g in the pixels that were fitted. The fit
        has left the share 1 - g h / I of a source, and the score has the variance
        I + g (g - 2 h). The likelihood is stretched and flattened to match.
        """
        ratios = ratios.reshape(len(ratios), -1)
        rest, counts = window.rest.T.ravel(), window.counts.T.ravel()
        information = np.square(ratios) @ rest + 1e-300
        modes, error = window.modes.counts.transpose(2, 0, 1), window.model.planes.error
        g = ratios @ modes.reshape(len(rest), -1)
        h = np.zeros_like(g)
        if error is not None:
            fitted = error.fitted.ravel()[window.cells.middles, None, None]
            modes = modes * (fitted & (window.modes.precision < 1))
            h = ratios @ modes.reshape(len(rest), -1)
        kept = np.clip(1 - (g * h).sum(axis=1) / information, _LEAST_KEPT, 1)
        added = np.maximum((g * (g - h)).sum(axis=1) / information, 0)
        top = max(ratios.max(axis=0).max(where=counts != 0, initial=0), 1e-30)
        lowest = math.ceil(2 * math.log2(top)) + 2 - _NODES
        nodes = 2 ** ((lowest + np.arange(_NODES)) / 2)
        plain = cls(
            nodes, _histograms(ratios, counts, kept, nodes), kept * (ratios @ rest)
        )
        if added.any():  # beside a bright source's own noise, that error counts less
            squares = (nodes / (1 + plain.best[:, None] * nodes)) ** 2
            added *= ((plain.events * squares).sum(1) / (kept**2 * information)).clip(
                0, 1
            )
        variance = kept + added
        return cls(nodes, plain.events / variance[:, None], plain.totals / variance)

    def joined(self, other: "FluxLikelihoods") -> "FluxLikelihoods":
        """Return the product with the likelihoods of other data at these positions."""
        nodes = np.union1d(self.nodes, other.nodes)
        events = np.zeros((len(self.totals), len(nodes)))
        for one in (self, other):
            events[:, nodes.searchsorted(one.nodes)] += one.events
        return FluxLikelihoods(nodes, events, self.totals + other.totals)

    def at(self, fluxes: Array) -> Array:
        """Return ln L for one flux at each position."""
        logs = np.log1p(fluxes[:, None] * self.nodes)
        return np.asarray(
            np.einsum("ij,ij->i", self.events, logs) - fluxes * self.totals
        )

    @functools.cached_property
    def best(self) -> Array:
        """The most likely flux at each position that is not negative."""

        def rises(fluxes: Array) -> NDArray[np.bool_]:
            slopes = self.nodes / (1 + fluxes[:, None] * self.nodes)
            return np.asarray(np.einsum("ij,ij->i", self.events, slopes) > self.totals)

        return self._last_flux(rises)

    def upper_limits(self, confidence: float) -> Array:
        """Return the fluxes that the profile likelihood excludes, one-sided.

        For a few events without background, that falls one count short of the exact
        Poisson limit. So one is added, times the purity of the source's events. And no
        flux is excluded that gives no event at all more often than 1 - confidence.
        A position that the data do not see has an infinite limit.
        """
        level = self.at(self.best) - special.ndtri(confidence) ** 2 / 2
        steps = self._last_flux(lambda steps: self.at(self.best + steps) > level)
        # The chance that an event at each node is the source's, at that limit.
        chances = 1 - 1 / (1 + (self.best + steps)[:, None] * self.nodes)
        own = self.events * chances
        purity = (own * chances).sum(axis=1) / np.maximum(own.sum(axis=1), 1e-30)
        counts = (self.best + steps) * self.totals + purity.clip(0, 1)
        counts = np.maximum(counts, -math.log1p(-confidence))
        limits = np.full(len(counts), np.inf)
        np.divide(counts, self.totals, out=limits, where=self.totals > 0)
        return limits

    def _last_flux(self, holds: Callable[[Array], NDArray[np.bool_]]) -> Array:
        """Bisect for the fluxes up to which a condition holds, from 1e-4 counts on."""
        unit = 1 / np.maximum(self.totals, 1e-100)
        flux, factor = 1e-4 * unit, 1e6 + 1e5 * np.abs(self.events).sum(axis=1)
        for _ in range(19):
            factor = np.sqrt(factor)
            flux = np.where(holds(flux * factor), flux * factor, flux)
        return flux


def averaged_limit(
    parts: Sequence[tuple[FluxLikelihoods, Array]], confidence: float
) -> float:
    """Return the upper limit for a source at one of many positions.

    Each part has its positions' probabilities, with which the likelihood is averaged.
    The limit is a quantile of that average, under a flat prior on the flux. Sky that is
    barely exposed gives this a long tail, so fluxes are excluded too where the average
    is below 1 - confidence. By Markov's inequality, a true flux is no more often so.
    """
    total = sum(weights.sum() for _, weights in parts)
    logs = [np.log(weights / total) for _, weights in parts]
    peaks, best, limits = np.hstack(
        [
            (log + one.at(one.best), one.best, one.upper_limits(max(confidence, 0.95)))
            for (one, _), log in zip(parts, logs, strict=True)
        ]
    )
    top, seen = peaks.argmax(), limits[np.isfinite(limits)]
    if not len(seen):
        return math.inf
    low, high = math.log(seen.min() / 30), math.log(3 * seen.max())
    fluxes = np.exp(np.arange(low, high, _FLUX_STEP))
    # The peak of a bright source is narrower than those steps.
    near = best[top] + (min(limits[top], seen.max()) - best[top]) * np.linspace(
        -4, 4, 81
    )
    fluxes = np.unique(np.hstack([0, fluxes, near]).clip(0))
    mean = np.full(len(fluxes), -np.inf)
    for (one, _), log in zip(parts, logs, strict=True):
        own = one.events @ np.log1p(np.outer(one.nodes, fluxes))
        own += log[:, None] - np.outer(one.totals, fluxes)
        mean = np.logaddexp(mean, special.logsumexp(own, axis=0))
    sums = integrate.cumulative_trapezoid(np.exp(mean - mean.max()), fluxes, initial=0)
    allowed = np.flatnonzero(mean >= math.log1p(-confidence))[-1]
    bound = fluxes[min(allowed + 1, len(fluxes) - 1)]
    return float(min(np.interp(confidence * sums[-1], sums, fluxes), bound))


def signal_ratios(
    window: Window, table: Array, sources: Array, samples: Array
) -> Array:
    """Return x by position, cell and plane, for a source that is moved about.

    ``table`` is its share per square degree by row, column and plane. The columns and
    rows of the ``sources`` and of the window's ``samples`` are in the table's steps.
    """
    gains = np.ascontiguousarray((window.exposure / window.rest).T)
    _, _, shares, cells = window.cells.samples
    return _moved(table, sources, samples, shares, cells, gains)


@kernel
def _moved(
    table: Array,
    sources: Array,
    samples: Array,
    shares: Array,
    cells: NDArray[np.intp],
    gains: Array,
) -> Array:
    """Interpolate a table bilinearly at each sample's offset from each source."""
    ratios, last = np.zeros((len(sources), *gains.shape)), len(table) - 1
    for i in range(len(sources)):
        for j in range(len(samples)):
            x = samples[j, 0] - sources[i, 0] + last / 2
            y = samples[j, 1] - sources[i, 1] + last / 2
            if 0 <= x < last and 0 <= y < last:
                column, row, cell = int(x), int(y), cells[j]
                x, y = x - column, y - row
                for k in range(gains.shape[1]):
                    low = (1 - x) * table[row, column, k] + x * table[
                        row, column + 1, k
                    ]
                    high = (1 - x) * table[row + 1, column, k] + x * table[
                        row + 1, column + 1, k
                    ]
                    ratios[i, cell, k] += (
                        (low + y * (high - low)) * shares[j] * gains[cell, k]
                    )
    return ratios


@kernel
def _histograms(ratios: Array, counts: Array, factors: Array, nodes: Array) -> Array:
    """Return each row's histogram of ``ratios`` times its factor, over the counts.

    An event is shared among three nodes, so that the sums of 1, x and x^2 stay exact.
    """
    events, held = np.zeros((len(ratios), len(nodes))), np.flatnonzero(counts)
    up, down, inverses = nodes[1] / nodes[0], nodes[0] / nodes[1], 1 / nodes
    lower, upper = 1 / ((down - 1) * (down - up)), 1 / ((up - 1) * (up - down))
    # The binary exponent of this square is the number of the nearest node.
    square = np.zeros(1)
    bits = square.view(np.int64)
    for i in range(len(ratios)):
        for j in held:
            x = ratios[i, j] * factors[i]
            if x > 0:
                square[0] = up * (x * inverses[0]) ** 2
                k = max((bits[0] >> 52) - 1023, 1)
                x *= inverses[k]
                below = counts[j] * lower * (x - 1) * (x - up)
                above = counts[j] * upper * (x - 1) * (x - down)
                events[i, k - 1] += below
                events[i, k] += counts[j] - below - above
                events[i, k + 1] += above
    return events
