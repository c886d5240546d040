"""From the strongest set of any channel to a p-value for the whole search.

A set is judged by the number of sets as strong that its own channel holds on empty sky.
Every channel then gives false alarms equally often, but neighbouring channels tend to
give the same ones. So each counts only with the share that its neighbour has missed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..planes import Array
from .rates import Rates

# Two Gaussian variables with the correlation rho pass a high level u together in the
# share erfc(u sqrt((1 - rho) / (1 + rho)) / sqrt(2)) of cases. These factors on u fit
# that to simulations; benchmarks/multiscale/fit_constants.py derives them.
SET_FACTOR = 0.54
TROUGH_FACTOR = 0.59
WEIGHTING_FACTOR = 0.72
PEAK_FACTOR = 0.3  # for the finest scale's peaks beside its sets, with rho = 0
SAFETY = 1.15  # on the whole count, for the errors of this model and of the rates
_LOG_NUMBERS = np.linspace(-40, 4, 45)


def _new_share(level: Array, correlation: float, factor: float) -> Array:
    distance = np.sqrt((1 - correlation) / (1 + correlation) / 2)
    return np.asarray(special.erf(factor * level * distance))


@dataclass(frozen=True)
class Trials:
    """The effective number of channels, for excesses and for deficits.

    It is tabulated against the logarithm of one channel's expected number.
    """

    excesses: Array
    deficits: Array

    @classmethod
    def of_scales(
        cls,
        rates: Sequence[Rates],
        finer: Sequence[float],
        others: Sequence[float] | None = None,
    ) -> "Trials":
        """Count the rising scales of one weighting.

        ``finer`` holds the correlation of each further field with the one before, and
        ``others`` each field's highest with a weighting that is counted already.
        """
        sets, troughs = np.zeros((2, len(_LOG_NUMBERS)))
        for number, own in enumerate(rates):
            level, new = own.level(_LOG_NUMBERS), np.ones(len(_LOG_NUMBERS))
            if others is not None:
                new = _new_share(level, others[number], WEIGHTING_FACTOR)
            if number == 0:
                sets += new * (1 + _new_share(level, 0.0, PEAK_FACTOR))
                troughs += new
            else:
                sets += new * _new_share(level, finer[number - 1], SET_FACTOR)
                troughs += new * _new_share(level, finer[number - 1], TROUGH_FACTOR)
        return cls(SAFETY * sets, SAFETY * troughs)

    @classmethod
    def total(cls, parts: Sequence["Trials"]) -> "Trials":
        """Add the trials of independent images."""
        return cls(
            np.sum([part.excesses for part in parts], axis=0),
            np.sum([part.deficits for part in parts], axis=0),
        )

    def log_p(self, log_number: Any, *, deficit: bool = False) -> Array:
        """Return ln p for a set of which its channel holds exp(``log_number``)."""
        channels = self.deficits if deficit else self.excesses
        total = log_number + np.log(np.interp(log_number, _LOG_NUMBERS, channels))
        p_value = -np.expm1(-np.exp(np.clip(total, -30, 30)))
        return np.asarray(np.where(total < -30, total, np.log(p_value)))


def significance(log_p: Any) -> Array:
    """Return the one-sided Gaussian equivalent of ln p, and 0 from p = 0.5 up."""
    return np.asarray(np.abs(special.ndtri_exp(np.minimum(log_p, -np.log(2)))))
