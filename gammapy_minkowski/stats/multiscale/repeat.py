"""Search many simulated skies that share one background."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..planes import Array, Planes
from .field import weighted_sum
from .saddlepoint import gaussian_field
from .search import Channel, Field32, Search
from .sets import Sets
from .weighting import layers


class RepeatedSearch:
    """A search whose cumulants are computed once, for any number of skies.

    ``background`` and ``known`` are stacks of layers: the images, or their finer energy
    bins where these are weighted. The background is multiplied by ``norm``, and is
    taken as exact, for On/Off data too: z has the same distribution either way.
    ``owners`` holds the image of each layer. Only the pixels that a stack of masks
    leaves ``within`` are searched.
    """

    def __init__(
        self, search: Search, norm: float = 1.0, within: NDArray[np.bool_] | None = None
    ) -> None:
        plan = dataclasses.replace(search.plan, background_uncertainty=0.0)
        images = [_exact(image, search, norm) for image in search.images]
        self.background = np.concatenate([part.background for part in images])
        self.known = np.concatenate([part.known for part in images])
        self.owners = np.repeat(np.arange(len(images)), [len(a.known) for a in images])
        if within is not None:
            images = [one.within(own) for one, own in zip(images, within, strict=True)]
        self.search = Search(images, plan)
        self._cumulants = {}
        for channel in self.search.rates:
            image, sigma = images[channel.image], plan.sigmas[channel.scale]
            field = plan.field(image, channel.weighted)
            self._cumulants[channel] = [
                (
                    tile,
                    np.array(field.sums(plan.grid, sigma, tile)[1:], dtype=np.float32),
                )
                for tile in plan.grid.tiles(image.used, sigma)
            ]

    def fields(
        self, counts: NDArray[Any], background: Array
    ) -> Iterator[tuple[Channel, Field32]]:
        """Yield each channel's z. ``background`` may be slightly rescaled."""
        plan, residual = self.search.plan, counts - background - self.known
        excesses: dict[tuple[int, bool], Array] = {}
        for channel, parts in self._cumulants.items():
            number, scale, weighted = channel
            image = self.search.images[number]
            if (number, weighted) not in excesses:
                own = residual[self.owners == number] * image.used
                weights = layers(image, True)[1] if weighted else np.ones(len(own))
                excesses[number, weighted] = weighted_sum(weights, own)
            z = np.zeros(plan.grid.shape, dtype=np.float32)
            for tile, cumulants in parts:
                excess = [excesses[number, weighted]]
                (smooth,) = plan.grid.smooth(excess, [1], plan.sigmas[scale], tile)
                z[tile] = gaussian_field(smooth, *cumulants.astype(np.float64))
            yield channel, z * image.used

    def strongest(self, channel: Channel, z: Field32) -> float:
        """Return ln of the expected number of sets as strong as a field's strongest."""
        plan = self.search.plan
        sets = Sets.of(z, plan.sigmas[channel.scale], plan.grid)
        if not len(sets.scores):
            return np.inf
        best = sets.scores.max(), sets.peaks.max()
        return float(self.search.log_numbers(channel, *best))

    def log_p(self, counts: NDArray[Any], background: Array) -> float:
        """Return the natural logarithm of a sky's p-value."""
        least = min(self.strongest(*pair) for pair in self.fields(counts, background))
        return float(self.search.trials.log_p(least))


def _exact(image: Planes, search: Search, norm: float) -> Planes:
    """Return an image whose counts are those expected of an exact background."""
    weighted = any(search.plan.weightings(image))
    bins, _ = layers(image, weighted)
    counts, known, alpha = bins.counts, bins.known, bins.alpha
    background = norm * bins.background
    if alpha is not None and not search.plan.correlated_off:
        events = np.maximum(counts - known, 0)  # the On counts tell of it too
        background = (background + alpha * events) / (1 + alpha)
    return dataclasses.replace(
        bins, counts=background + known, background=background, alpha=None
    )
