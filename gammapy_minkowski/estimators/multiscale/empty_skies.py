"""The statistics by which a search is compared with simulated empty skies."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...simulation.empty_sky import EmptySky
from ...stats.multiscale.repeat import RepeatedSearch


def empty_sky(
    repeated: RepeatedSearch, reference: NDArray[np.bool_] | None
) -> EmptySky:
    """Return the skies for a repeated search; ``reference`` is a stack of images."""
    reference = None if reference is None else reference[repeated.owners]
    return EmptySky(repeated.background, repeated.known, reference)


def signed_significance(log_p: float) -> float:
    """Return the Gaussian equivalent of a p-value, which is negative above 0.5."""
    return -float(special.ndtri_exp(min(log_p, math.log(0.99))))


def neg_log_p(z: NDArray[Any]) -> NDArray[np.float64]:
    """Return -log10 of the two-sided p-value of each pixel."""
    return np.asarray(-(special.log_ndtr(-np.abs(z)) + math.log(2)) / math.log(10))


@dataclass(frozen=True, eq=False)
class StrongestSet:
    """The significance of a sky's strongest set, after trials."""

    repeated: RepeatedSearch

    def __call__(self, counts: Any, background: Any, generator: Any) -> float:
        """Search one sky."""
        return signed_significance(self.repeated.log_p(counts, background))


@dataclass(frozen=True, eq=False)
class PixelPValues:
    """`neg_log_p` of a sky's fields, as a stack."""

    repeated: RepeatedSearch

    def __call__(self, counts: Any, background: Any, generator: Any) -> Any:
        """Smooth one sky."""
        fields = self.repeated.fields(counts, background)
        return neg_log_p(np.array([z for _, z in fields]))
