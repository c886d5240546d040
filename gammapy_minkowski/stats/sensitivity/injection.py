"""The counts that a source needs on a uniform sky, by injection into a small patch.

Each sky gets the source's events one after the other, until the search finds it. That
treats few counts exactly, and leaves no doubt about sets that merge or split.
"""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy import optimize, special

from ..multiscale.field import SignificanceField, Terms, weighted_sum
from ..multiscale.flat import FlatGrid
from ..multiscale.saddlepoint import gaussian_field
from ..multiscale.search import Channel, Plan
from ..multiscale.sets import Sets
from ..planes import Array, Planes
from .demands import Sky, Source, Threshold, noiseless_flux, overview

_SEED = 0x5E45
_RIVALS = 1.4  # channels that need this much more flux than the best are left out
_FINEST = 1.5  # pixels are merged until the finest kernel is about this wide
_MARGIN = 2.0  # around the source, in units of the widest kernel
# A patch's pixels from its centre to its edge: few enough to merge none, and the most.
_SMALL_HALF, _MAX_HALF = 44, 128
_MAX_EVENTS = 4096  # beyond these, the noise of the source's own events is negligible
_BRACKET = 1.2


def median_flux(
    plan: Plan,
    demands: dict[Channel, Threshold],
    weights: Array,
    sky: Sky,
    source: Source,
    n_skies: int,
) -> float:
    """Return the flux that is found half of the time, where ``sky`` is uniform."""
    guesses = noiseless_flux(plan, demands, weights, sky, source)
    best = min(guesses, key=guesses.__getitem__)
    rivals = {c: demands[c] for c in guesses if guesses[c] <= _RIVALS * guesses[best]}
    sigmas = [plan.sigmas[channel.scale] for channel in rivals]
    shares, step = overview(source)
    radius = step * _radius(weighted_sum(sky.signal, shares), 0.9)
    radius += _MARGIN * max(sigmas)
    step = min(int(min(sigmas) / _FINEST), math.ceil(radius / _SMALL_HALF))
    step = max(step, math.ceil(radius / _MAX_HALF))
    patch = _Patch(plan, rivals, weights, sky, source, math.ceil(radius / step), step)
    return patch.median_flux(best, guesses[best], n_skies)


def _radius(image: Array, share: float) -> float:
    """Return the radius around the middle that holds a share of an image."""
    distance = np.hypot(*(np.indices(image.shape) - len(image) // 2))
    rings = np.bincount(np.ceil(distance).astype(np.intp).ravel(), image.ravel())
    return float(np.searchsorted(rings.cumsum(), share * rings.sum()))


class _Patch:
    """A uniform sky with a source in its middle, in pixels ``step`` times as wide."""

    def __init__(
        self,
        plan: Plan,
        demands: dict[Channel, Threshold],
        weights: Array,
        sky: Sky,
        source: Source,
        half: int,
        step: int,
    ) -> None:
        side = 2 * half + 1
        # Merging pixels is a smoothing of its own, which the kernels then need less of.
        sigmas = np.sqrt(np.maximum(np.square(plan.sigmas) - (step**2 - 1) / 12, 0))
        self._plan = dataclasses.replace(
            plan,
            grid=FlatGrid((side, side)),
            sigmas=tuple(np.maximum(sigmas / step, 0.5).tolist()),
        )
        self._tile = (slice(0, side), slice(0, side))
        self._demands, self._weights = demands, weights
        ones = np.ones((len(weights), side, side))
        background, known = (step**2 * ones * a[:, None, None] for a in sky[:2])
        alpha = None if sky.alpha is None else ones * sky.alpha[:, None, None]
        expected = np.maximum(background + known, 0)
        self._model = Planes(expected, background, known, ones > 0, alpha, background)
        self._own_off = alpha is not None and not plan.correlated_off
        if alpha is not None and plan.correlated_off:  # a ring holds fewer such pixels
            self._model = dataclasses.replace(self._model, alpha=alpha * step**2)
        self._signal = source.images(half, step) * sky.signal[:, None, None]
        image = self._signal.sum(axis=0)
        order = np.sort(image.ravel())[::-1]
        least = order[np.searchsorted(order.cumsum(), 0.68 * order.sum())]
        self._core = image.ravel() >= least
        self._sums = self._full_sums(self._model)

    def _weights_of(self, channel: Channel) -> Array:
        return self._weights if channel.weighted else np.ones(len(self._weights))

    def _smooth(self, image: Array, channel: Channel) -> Array:
        sigma = self._plan.sigmas[channel.scale]
        return self._plan.grid.smooth([image], [1], sigma, self._tile)[0]

    def _full_sums(self, bins: Planes) -> dict[Channel, Terms]:
        plan = self._plan
        fields = {
            weighted: SignificanceField(
                *((bins, self._weights) if weighted else (bins.total, np.ones(1))),
                plan.background_uncertainty,
                plan.correlated_off,
            )
            for weighted in {channel.weighted for channel in self._demands}
        }
        return {
            c: fields[c.weighted].sums(plan.grid, plan.sigmas[c.scale], self._tile)
            for c in self._demands
        }

    def _reached(self, counts: Array, background: Array) -> float:
        """Return the most of its threshold that a set on the source reaches."""
        if self._own_off:
            sums = self._full_sums(
                dataclasses.replace(self._model, counts=counts, background=background)
            )
        else:  # the cumulants do not depend on the counts
            residual, sums = counts - self._model.counts, {}
            for channel, terms in self._sums.items():
                excess = weighted_sum(self._weights_of(channel), residual)
                excess = terms.excess + self._smooth(excess, channel)
                sums[channel] = terms._replace(excess=excess)
        best = 0.0
        for channel, terms in sums.items():
            sigma = self._plan.sigmas[channel.scale]
            sets = Sets.of(gaussian_field(*terms), sigma, self._plan.grid)
            if len(own := sets.members[self._core[sets.pixels]]):
                found = sets.scores[own].max(), sets.peaks[own].max()
                best = max(best, self._demands[channel].share(*found))
        return best

    def _events_needed(
        self, counts: Any, background: Array, events: Any, guess: float
    ) -> float:
        """Return how many of the source's ``events`` a sky needs, in their order."""

        def reached(number: int) -> float:
            source: Any = np.bincount(events[:number], minlength=counts.size)
            source = source.reshape(counts.shape) * max(number / len(events), 1)
            return self._reached(counts + source, background)

        low, high, below, above = -1, math.inf, 0.0, 0.0
        number = max(round(guess), 1)
        while high - low > max(1, 0.1 * low) and low < 1e18:
            if (share := reached(number)) >= 1:
                high, above = number, share
            else:
                low, below = number, share
            if high == math.inf:
                number = math.ceil(low * min(1.05 / max(below, 1e-3), 2))
            elif low < 0:
                number = int(high * max(0.95 / above, 0.5))
            else:
                crossing = low + (high - low) * (1 - below) / (above - below)
                if high <= _BRACKET * low and high - low > 3:
                    return crossing + 0.5
                third = (high - low) / 3
                number = round(min(max(crossing, low + third), high - third))
        if high - low == 1:
            return high
        return low + (high - low) * (1 - below) / (above - below) + 0.5

    def median_flux(self, best: Channel, guess: float, n_skies: int) -> float:
        """Inject into ``n_skies``. The ``best`` channel needs about ``guess``."""
        model, total = self._model, float(self._signal.sum())
        edges = self._signal.cumsum() / total
        own = self._weights_of(best)
        template = self._smooth(weighted_sum(own, self._signal / total), best)
        template = own[:, None, None] * self._smooth(template**2, best)
        alpha = model.alpha if self._own_off else None
        needed, noise = np.zeros((2, n_skies))
        for number in range(n_skies):
            generator = np.random.default_rng([_SEED, number])
            events = np.searchsorted(edges[:-1], generator.random(_MAX_EVENTS))
            counts, background = generator.poisson(model.counts), model.background
            if alpha is not None:
                off = background / np.where(alpha > 0, alpha, np.inf)
                background = alpha * generator.poisson(off)
            noise[number] = np.vdot(template, counts - background - model.known)
            start = np.median(needed[:number]) if number > 4 else guess * total
            needed[number] = self._events_needed(counts, background, events, start)
        ratio: Any = 0 if alpha is None else alpha
        variance = np.vdot(template**2, model.counts + ratio * model.background)
        third = np.vdot(template**3, model.counts - ratio**2 * model.background)
        needed = _with_exact_noise(needed, noise, variance, third)
        return _median_mean(needed) / total


def _with_exact_noise(needed: Array, noise: Array, variance: Any, third: Any) -> Array:
    """Replace the drawn ``noise`` under the source by its known distribution.

    It explains most of the scatter, so that few skies are enough.
    """
    skewness = third / variance**1.5 if variance > 0 else math.inf
    if not abs(skewness) < 1:
        return needed
    normal = special.ndtri((np.arange(41) + 0.5) / 41)
    exact = math.sqrt(variance) * (normal + skewness * (normal**2 - 1) / 6)
    slope = np.cov(needed, noise)[0, 1] / np.var(noise, ddof=1)
    return np.asarray(needed[:, None] + slope * (exact - noise[:, None]))


def _median_mean(needed: Array) -> float:
    """Return the Poisson mean that gives the events needed in half of the skies."""
    needed = np.maximum(needed, 1e-9)

    def surplus(mean: float) -> float:
        return float(special.gammainc(needed, mean).mean()) - 0.5

    least = 1e-3
    if surplus(least) >= 0:  # empty sky passes as often
        return least
    return float(optimize.brentq(surplus, least, 2 * needed.max() + 10, rtol=1e-6))
