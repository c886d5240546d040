"""The counts that a source needs on a uniform sky, by injection into a small patch.

Each sky gets the source's events one after the other, until the search finds it. That
treats few counts exactly, and leaves no doubt about sets that merge or split.
"""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy import optimize, special

from ..multiscale.field import FrozenField, Noise, SignificanceField
from ..multiscale.flat import FlatGrid
from ..multiscale.kernels import Kernels, weighted_sum
from ..multiscale.rates import MIN_SIGMA
from ..multiscale.search import Channel, Plan
from ..multiscale.sets import Sets
from ..planes import Array, Planes
from ..smoothing import smooth
from .demands import Expected, SeenSource, Threshold, noiseless_flux, overview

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
    sky: Expected,
    source: SeenSource,
    n_skies: int,
) -> float:
    """Return the flux that is found half of the time, where ``sky`` is uniform."""
    guesses = {c: noiseless_flux(plan, one, sky, source) for c, one in demands.items()}
    best, *others = sorted(guesses, key=guesses.__getitem__)
    others = [one for one in others if guesses[one] <= _RIVALS * guesses[best]]
    rivals = [demands[channel] for channel in (best, *others)]
    widths = [width for one in rivals for width in one.kernels.groups]
    shares, step = overview(source)
    heights = rivals[0].kernels.heights
    radius = step * _radius(weighted_sum(heights * sky.signal, shares), 0.9)
    radius += _MARGIN * max(widths)
    step = min(int(min(widths) / _FINEST), math.ceil(radius / _SMALL_HALF))
    step = max(step, math.ceil(radius / _MAX_HALF))
    patch = _Patch(plan, rivals, sky, source, math.ceil(radius / step), step)
    return patch.median_flux(guesses[best], n_skies)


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
        demands: list[Threshold],
        sky: Expected,
        source: SeenSource,
        half: int,
        step: int,
    ) -> None:
        side, shared = 2 * half + 1, plan.correlated_off
        self._grid, self._norm = FlatGrid((side, side)), 1 + plan.background_uncertainty
        self._demands = [d._replace(kernels=_merged(d.kernels, step)) for d in demands]
        self._sigmas = [one.kernels.set_width() for one in self._demands]
        ones = np.ones((len(sky.signal), side, side))
        background, known = (step**2 * ones * a[:, None, None] for a in sky[:2])
        alpha = None if sky.alpha is None else ones * sky.alpha[:, None, None]
        if alpha is not None and shared:  # a ring holds fewer such pixels
            alpha *= step**2
        self._own_off = alpha is not None and not shared
        expected = np.maximum(background + known, 0)
        self._model = Planes(expected, background, known, ones > 0, alpha, background)
        self._signal = source.images(half, step) * sky.signal[:, None, None]
        image = weighted_sum(demands[0].kernels.heights, self._signal)
        order = np.sort(image.ravel())[::-1]
        least = order[np.searchsorted(order.cumsum(), 0.68 * order.sum())]
        self._core = image.ravel() >= least
        tested = dataclasses.replace(self._model, background=self._norm * background)
        self._frozen = [
            FrozenField(tested, one.kernels, self._grid, 1.0, shared)
            for one in self._demands
        ]

    def _reached(self, counts: Array, background: Array) -> float:
        """Return the most of its threshold that a set on the source reaches."""
        grid, whole = self._grid, (slice(None), slice(None))
        if self._own_off:  # the cumulants depend on the counts
            sky = dataclasses.replace(self._model, counts=counts, background=background)
            noise = [Noise.of(sky, self._norm, shared=False)]
            fields = (
                SignificanceField(sky, noise, one.kernels, grid, 1.0).at(whole).z
                for one in self._demands
            )
        else:
            residual = counts - self._norm * background - self._model.known
            fields = (field(residual) for field in self._frozen)
        best = 0.0
        for demand, sigma, z in zip(self._demands, self._sigmas, fields, strict=True):
            sets = Sets.of(z, sigma, grid)
            if len(own := sets.members[self._core[sets.pixels]]):
                found = sets.scores[own].max(), sets.peaks[own].max()
                best = max(best, demand.share(*found))
        return best

    def _template(self) -> Array:
        """Return how much an event in each plane and pixel helps the best channel."""
        kernels, signal = self._demands[0].kernels, self._signal / self._signal.sum()
        seen = sum(
            smooth(self._grid, weighted_sum(own, signal), width)
            for width, own in kernels.groups.items()
        )
        parts = [
            own[:, None, None] * smooth(self._grid, np.square(seen), width)
            for width, own in kernels.groups.items()
        ]
        return np.asarray(sum(parts))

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

    def median_flux(self, guess: float, n_skies: int) -> float:
        """Inject into ``n_skies``. The first channel needs about ``guess``."""
        model, total = self._model, float(self._signal.sum())
        edges, template = self._signal.cumsum() / total, self._template()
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


def _merged(kernels: Kernels, step: int) -> Kernels:
    """Return the kernels for pixels that are ``step`` times as wide.

    Merging pixels is a smoothing of its own, which the kernels then need less of.
    """
    widths = np.sqrt(np.maximum(kernels.widths**2 - (step**2 - 1) / 12, 0))
    levels = kernels.levels._replace(background=kernels.levels.background * step**2)
    return Kernels(kernels.heights, np.maximum(widths / step, MIN_SIGMA), levels)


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
