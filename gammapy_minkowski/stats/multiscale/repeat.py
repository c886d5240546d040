"""Search many simulated skies that share one background."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..planes import Array, Planes
from .search import Channel, Field32, Plan, Search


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
        images = [
            exact_planes(one if any(plan.weightings(one)) else one.total, plan, norm)
            for one in search.images
        ]
        self.background = np.concatenate([part.background for part in images])
        self.known = np.concatenate([part.known for part in images])
        self.owners = np.repeat(np.arange(len(images)), [len(a.known) for a in images])
        if within is not None:
            images = [one.within(own) for one, own in zip(images, within, strict=True)]
        self.search = Search(images, plan)
        self._fields = {one: self.search.frozen(one) for one in self.search.rates}

    def fields(
        self, counts: NDArray[Any], background: Array
    ) -> Iterator[tuple[Channel, Field32]]:
        """Yield each channel's z. ``background`` may be slightly rescaled."""
        residual = counts - background - self.known
        for channel, field in self._fields.items():
            start, stop = np.searchsorted(self.owners, channel.image + np.arange(2))
            yield channel, field(residual[start:stop])

    def log_p(self, counts: NDArray[Any], background: Array) -> float:
        """Return the natural logarithm of a sky's p-value."""
        least = min(
            itertools.starmap(self.search.strongest, self.fields(counts, background))
        )
        return float(self.search.trials.log_p(least))


def exact_planes(bins: Planes, plan: Plan, norm: float) -> Planes:
    """Return planes whose counts are those expected of an exact background."""
    counts, known, alpha = bins.counts, bins.known, bins.alpha
    background = norm * bins.background
    if alpha is not None and not plan.correlated_off:
        events = np.maximum(counts - known, 0)  # the On counts tell of it too
        background = (background + alpha * events) / (1 + alpha)
    return dataclasses.replace(
        bins,
        counts=background + known,
        background=background,
        alpha=None,
        acceptance=None,
    )
