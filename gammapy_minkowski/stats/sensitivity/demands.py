"""What each channel of a search demands of a source on a uniform sky."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import ndimage, optimize

from ..multiscale.kernels import Kernels, weighted_sum
from ..multiscale.saddlepoint import gaussian_field
from ..multiscale.search import Channel, Plan, Search
from ..multiscale.sets import LEVEL
from ..planes import Array


class SeenSource(Protocol):
    """A source as it is seen through the PSF."""

    @property
    def reach(self) -> float:
        """The radius in pixels that holds nearly all of it."""

    def images(self, half: int, step: int = 1, aspect: float = 1.0) -> Array:
        """Return its share in each pixel, for each plane.

        The images have 2 ``half`` + 1 pixels a side, each ``step`` of the map's wide.
        """


class Expected(NamedTuple):
    """The expected counts in each plane; ``signal`` is per unit of flux."""

    background: Array
    known: Array
    alpha: Array | None
    signal: Array


class Threshold(NamedTuple):
    """A channel's kernels, and the score or else the peak that it demands of a set."""

    kernels: Kernels
    score: float
    peak: float

    def share(self, score: Any, peak: Any) -> float:
        """Return how much of it is reached, on a scale that grows like the flux."""
        return max(math.sqrt(score / self.score), float(peak) / self.peak)


def thresholds(
    search: Search, image: int, p_value: float, log_prior: float = 0.0
) -> dict[Channel, Threshold]:
    """Return what each channel of an image demands, after all trials.

    ``log_prior`` is ln of the prior over its mean, at the source.
    """

    def solve(falling: Callable[[float], Any], goal: float, low: float) -> float:
        if falling(low) <= goal:
            return low
        return float(optimize.brentq(lambda x: falling(x) - goal, low, 2000))

    limit = -solve(lambda x: search.trials.log_p(-x), math.log(p_value), -10)
    limit += log_prior
    return {
        channel: Threshold(
            search.kernels(channel),
            solve(rates.sets, limit, 1e-3),
            solve(rates.peaks, limit, LEVEL) if channel.scale == 0 else math.inf,
        )
        for channel, rates in search.rates.items()
        if channel.image == image
    }


def overview(source: SeenSource) -> tuple[Array, int]:
    """Return small images of a whole source, and the width of their pixels."""
    step = math.ceil(source.reach / 64)
    return source.images(math.ceil(source.reach / step), step), step


def noiseless_flux(
    plan: Plan, demand: Threshold, sky: Expected, source: SeenSource
) -> float:
    """Return about the flux that one channel needs, where ``sky`` is uniform."""
    (shares, step), kernels = overview(source), demand.kernels
    heights, areas = kernels.heights, 2 * math.pi * kernels.widths**2
    norm, sigma = 1 + plan.background_uncertainty, kernels.set_width()
    expected = areas * (norm * sky.background + sky.known)
    noise = 0 if sky.alpha is None else areas * sky.alpha * sky.background
    variance = expected / 2 + noise * (areas if plan.correlated_off else 0.5)
    cumulants = heights @ expected, heights**2 @ variance, heights**3 @ expected / 3
    image: Any = 0
    for width, own in kernels.groups.items():
        part = weighted_sum(own * areas * sky.signal, shares) / step**2
        part = np.pad(part, math.ceil(max(kernels.groups) / step))
        image = image + ndimage.gaussian_filter(part, width / step, mode="constant")
    coarse, middle = max(int(min(kernels.groups) / step / 2), 1), len(image) // 2
    signal = image[middle % coarse :: coarse, middle % coarse :: coarse].ravel()
    signal = signal[signal > 0.02 * signal.max()]
    offset = (norm - 1) * (heights @ (areas * sky.background))
    heavy = kernels.heavy(np.ones((1, 1), dtype=bool))
    sums = np.outer([*cumulants, heavy], np.ones(len(signal)))

    def surplus(log_flux: float) -> float:
        z = gaussian_field(math.exp(log_flux) * signal - offset, *sums).clip(0)
        score = np.maximum(z**2 + 1 - LEVEL**2, 0).sum() * (coarse * step) ** 2
        return demand.share(score / (8 * math.pi * sigma**2), z.max()) - 1

    if not len(signal):
        return math.inf
    scale = math.log((offset + math.sqrt(cumulants[1]) + 1) / signal.max())
    low, high = scale - 12, scale + 8
    if surplus(low) >= 0:
        return math.exp(low)
    return math.exp(optimize.brentq(surplus, low, high, xtol=0.01))
