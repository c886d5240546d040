"""What each channel of a search demands of a source on a uniform sky."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import ndimage, optimize

from ..multiscale.field import weighted_sum
from ..multiscale.saddlepoint import gaussian_field
from ..multiscale.search import Channel, Plan, Search
from ..multiscale.sets import LEVEL
from ..planes import Array


class Source(Protocol):
    """A source as it is seen through the PSF."""

    @property
    def reach(self) -> float:
        """The radius in pixels that holds nearly all of it."""

    def images(self, half: int, step: int = 1, aspect: float = 1.0) -> Array:
        """Return its share in each pixel, for each energy bin.

        The images have 2 ``half`` + 1 pixels a side, each ``step`` of the map's wide.
        """


class Sky(NamedTuple):
    """The expected counts in each energy bin; ``signal`` is per unit of flux."""

    background: Array
    known: Array
    alpha: Array | None
    signal: Array


class Threshold(NamedTuple):
    """The score, or else the peak, at which a channel's set is significant."""

    score: float
    peak: float

    def share(self, score: Any, peak: Any) -> float:
        """Return how much of it is reached, on a scale that grows like the flux."""
        return max(math.sqrt(score / self.score), float(peak) / self.peak)


def thresholds(search: Search, image: int, p_value: float) -> dict[Channel, Threshold]:
    """Return what each channel of an image demands, after all trials."""

    def solve(falling: Callable[[float], Any], goal: float, low: float) -> float:
        if falling(low) <= goal:
            return low
        return float(optimize.brentq(lambda x: falling(x) - goal, low, 2000))

    limit = -solve(lambda x: search.trials.log_p(-x), math.log(p_value), -10)
    return {
        channel: Threshold(
            solve(rates.sets, limit, 1e-3),
            solve(rates.peaks, limit, LEVEL) if channel.scale == 0 else math.inf,
        )
        for channel, rates in search.rates.items()
        if channel.image == image
    }


def noiseless_flux(
    plan: Plan,
    demands: dict[Channel, Threshold],
    weights: Array,
    sky: Sky,
    source: Source,
) -> dict[Channel, float]:
    """Return about the flux that each channel needs, where ``sky`` is uniform."""
    shares, step = overview(source)
    return {
        channel: _guess(plan, channel, demand, weights, sky, shares, step)
        for channel, demand in demands.items()
    }


def overview(source: Source) -> tuple[Array, int]:
    """Return small images of a whole source, and the width of their pixels."""
    step = math.ceil(source.reach / 48)
    return source.images(math.ceil(source.reach / step), step), step


def _guess(
    plan: Plan,
    channel: Channel,
    demand: Threshold,
    weights: Array,
    sky: Sky,
    shares: Array,
    step: int,
) -> float:
    """Return about the flux that one channel needs, from the noiseless image."""
    sigma, norm = plan.sigmas[channel.scale], 1 + plan.background_uncertainty
    own = weights if channel.weighted else np.ones(len(weights))
    area, expected = 2 * math.pi * sigma**2, norm * sky.background + sky.known
    noise = 0 if sky.alpha is None else sky.alpha * sky.background
    variance = own**2 @ (expected / 2 + noise * (area if plan.correlated_off else 0.5))
    cumulants = area * np.array([own @ expected, variance, own**3 @ expected / 3])
    coarse = max(int(sigma / step / 2), 1)
    image = np.pad(weighted_sum(own * sky.signal, shares), math.ceil(sigma / step))
    image = ndimage.gaussian_filter(image, sigma / step, mode="constant")
    signal = image[::coarse, ::coarse].ravel() * area / step**2
    signal = signal[signal > 0.02 * signal.max()]
    offset = area * (norm - 1) * (own @ sky.background)
    sums = np.repeat(cumulants[:, None], len(signal), axis=1)

    def surplus(log_flux: float) -> float:
        z = gaussian_field(math.exp(log_flux) * signal - offset, *sums).clip(0)
        score = np.maximum(z**2 + 1 - LEVEL**2, 0).sum() * (coarse * step) ** 2
        return demand.share(score / (4 * area), z.max()) - 1

    if not len(signal):
        return math.inf
    scale = math.log((offset + math.sqrt(cumulants[1]) + 1) / signal.max())
    low, high = scale - 12, scale + 8
    if surplus(low) >= 0:
        return math.exp(low)
    return math.exp(optimize.brentq(surplus, low, high, xtol=0.01))
