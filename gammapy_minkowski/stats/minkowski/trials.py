"""Corrections for trials, and the Gaussian equivalent of a p-value."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri_exp

from .poisson import union_trials

LN10 = math.log(10)


def correct_for_trials(
    neg_log_p: NDArray[np.float64], n_trials: NDArray[np.float64] | int
) -> NDArray[np.float64]:
    """Turn -ln(alpha) into -ln(1 - (1 - alpha)^n) (Klatt & Mecke II, Eqs. 5 and 6)."""
    log_n = math.log(n_trials) if isinstance(n_trials, int) else np.log(n_trials)
    with np.errstate(divide="ignore", over="ignore", under="ignore"):
        # The rate n (-ln(1 - alpha)), in logarithms, since alpha may underflow.
        log_rate = log_n + np.where(
            neg_log_p > 36, -neg_log_p, np.log(-np.log1p(-np.exp(-neg_log_p)))
        )
        log_p = np.where(log_rate < -36, log_rate, np.log(-np.expm1(-np.exp(log_rate))))
    return 0.0 - log_p


def correct_by_union_bound(
    neg_log_p: NDArray[np.float64], means: NDArray[np.float64], n_pixels: int
) -> NDArray[np.float64]:
    """Correct for the thresholds that could have reached this alpha: ``"auto"``."""
    return correct_for_trials(neg_log_p, union_trials(-neg_log_p, means, n_pixels))


def gaussian_equivalent(neg_log_p: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the two-sided significance of -ln(p-value), finite for any input."""
    significance: NDArray[np.float64] = np.abs(ndtri_exp(-neg_log_p - math.log(2)))
    return significance
