"""The statistics by which a search is compared with simulated empty skies."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...modeling.background.repeat import RefittedSearch, first_pass
from ...simulation.empty_sky import EmptySky
from ...stats.multiscale.repeat import RepeatedSearch
from ...stats.multiscale.search import Search

Repeated = RepeatedSearch | RefittedSearch


def repeat(
    search: Search,
    part: NDArray[np.bool_] | None,
    reference: NDArray[np.bool_] | None,
    norm: float = 1.0,
) -> tuple[Search, Repeated, EmptySky]:
    """Return the search of a ``part`` of the sky, its repetition, and skies for that.

    A fitted background is fitted anew to that part. A fixed one is scaled anew on the
    pixels of a ``reference``. Both masks are stacks of images.
    """
    if search.images[0].error is not None:
        refitted = RefittedSearch(search, norm, part)
        search = search if part is None else first_pass(search, part)
        return search, refitted, EmptySky(refitted.background, refitted.known)
    repeated = RepeatedSearch(search, norm, part)
    reference = None if reference is None else reference[repeated.owners]
    sky = EmptySky(repeated.background, repeated.known, reference)
    return search.within(part), repeated, sky


def signed_significance(log_p: float) -> float:
    """Return the Gaussian equivalent of a p-value, which is negative above 0.5."""
    return -float(special.ndtri_exp(min(log_p, math.log(0.99))))


def neg_log_p(z: NDArray[Any]) -> NDArray[np.float64]:
    """Return -log10 of the two-sided p-value of each pixel."""
    return np.asarray(-(special.log_ndtr(-np.abs(z)) + math.log(2)) / math.log(10))


@dataclass(frozen=True, eq=False)
class StrongestSet:
    """The significance of a sky's strongest set, after trials."""

    repeated: Repeated

    def __call__(self, counts: Any, background: Any, generator: Any) -> float:
        """Search one sky."""
        return signed_significance(self.repeated.log_p(counts, background))


@dataclass(frozen=True, eq=False)
class PixelPValues:
    """`neg_log_p` of a sky's fields, as a stack."""

    repeated: Repeated

    def __call__(self, counts: Any, background: Any, generator: Any) -> Any:
        """Smooth one sky."""
        fields = self.repeated.fields(counts, background)
        return neg_log_p(np.array([z for _, z in fields]))
