"""Repeat the first pass of fit and search, on part of the sky or on simulated skies."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...stats.multiscale.repeat import exact_planes
from ...stats.multiscale.search import Channel, Field32, Search
from ...stats.planes import Planes
from .correction import correct, correction_of
from .mesh import Array


def first_pass(search: Search, part: NDArray[np.bool_] | None = None) -> Search:
    """Fit and search the pixels that a stack of masks leaves, and exclude nothing."""
    images = []
    for number, image in enumerate(search.images):
        error = correction_of(image)
        plain = error.without_field(
            image if part is None else image.within(part[number])
        )
        images.append(correct(plain, error.layout, np.ones_like(error.fitted)))
    return Search(images, search.plan)


def fit_alike(planes: Planes) -> Planes:
    """Fit corrected planes that have other counts, with the same amplitudes."""
    error = correction_of(planes)
    plain, limits = error.without_field(planes), (error.field.amplitudes,) * 2
    return correct(plain, error.layout, error.fitted, None, limits, error.bands)


class RefittedSearch:
    """A `RepeatedSearch` that fits the background of each sky anew.

    The skies are drawn from the fitted background, while each fit starts without the
    smooth correction. So they hold the errors that the real sky has shown.
    """

    def __init__(
        self, search: Search, norm: float = 1.0, within: NDArray[np.bool_] | None = None
    ) -> None:
        self._plan = replace(search.plan, background_uncertainty=0.0)
        self._images, truths = [], []
        for number, image in enumerate(search.images):
            error, own = correction_of(image), exact_planes(image, search.plan, norm)
            own = own if within is None else own.within(within[number])
            truths.append(own)
            self._images.append((error.without_field(own), error.layout))
        self.background = np.concatenate([own.background for own in truths])
        self.known = np.concatenate([own.known for own in truths])
        self.owners = np.repeat(np.arange(len(truths)), [len(own) for own in truths])

    def fields(
        self, counts: NDArray[Any], background: Array
    ) -> Iterator[tuple[Channel, Field32]]:
        """Yield each channel's z. The ``background`` is not used."""
        fields: dict[Channel, Field32] = {}
        Search(self._fitted(counts), self._plan, each_field=fields.__setitem__)
        return iter(fields.items())

    def log_p(self, counts: NDArray[Any], background: Array) -> float:
        """Return the natural logarithm of a sky's p-value."""
        return Search(self._fitted(counts), self._plan).log_p

    def _fitted(self, counts: NDArray[Any]) -> list[Planes]:
        return [
            correct(
                replace(plain, counts=counts[self.owners == number].astype(float)),
                layout,
                np.ones(layout.grid.shape, dtype=bool),
            )
            for number, (plain, layout) in enumerate(self._images)
        ]
