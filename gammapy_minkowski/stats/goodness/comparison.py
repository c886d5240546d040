"""From observed and simulated curves to a p-value.

Each scale gets three tests. One is the distance of all three curves from their mean,
under their covariance, and sees any change. The other two weigh the area towards high
and low levels, which is best for many faint sources or holes. The strongest of all is
ranked among the simulations, so that correlations and trials need no model.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..planes import Array
from .functionals import LEVELS

TESTS = ("curves", "peaks", "troughs")
LEAST_P_VALUE = 1e-6

# These define the tests. Their p-values come from ranks, and hold for any choice.
_TILT = 1.2  # the area is weighted with exp(_TILT * level)
_RIDGE = 1.0  # added to the correlations, whose small eigenvalues are noise
_MAX_KURTOSIS = 5.0  # of a point on a curve; levels that few skies reach have more
_SOFT = 1.5  # deviations of a single point grow only logarithmically beyond this

_RANKED = 0.04  # down to this p-value, ranks alone count
_TAIL = 0.15  # the share of the simulations to which the tail below it is fitted
_COMMON = 0.15  # the p-value of a part up to which its false alarms are counted
# benchmarks/multiscale/fit_comparison.py derives these for the choices above. The tail
# is a generalised Pareto distribution, whose least mean and shape allow for the error
# of its fit.
LEAST_MEAN, SHAPE = 1.2, 0.1


class Comparison(NamedTuple):
    """The p-value of each row, and how much the first stands out, by group and test."""

    p_values: Array
    deviations: Array


def compare(curves: Array) -> Comparison:
    """Compare curves by row, group, functional and level; row 0 is the observed one."""
    groups = range(curves.shape[1])
    scores = np.array([[_standard(s) for s in _tests(curves[:, g])] for g in groups])
    return Comparison(p_values_of(scores.max(axis=(0, 1))), scores[..., 0])


def _tests(curves: Array) -> tuple[Array, Array, Array]:
    """Return the statistics of `TESTS` for each row, on a scale that is near normal."""
    above = curves[:, 0]
    counts = -np.diff(above, axis=1, append=0)
    levels = LEVELS + (LEVELS[1] - LEVELS[0]) / 2
    peaks, troughs = (
        np.log(np.maximum(counts @ np.exp(sign * _TILT * levels), 1e-300))
        for sign in (1, -1)
    )
    return np.log(_distances(curves.reshape(len(curves), -1)) + 1), peaks, troughs


def _distances(points: Array) -> Array:
    """Return each row's squared Mahalanobis distance from the other simulated rows."""
    count = len(points) - 1
    points = points - points[1:].mean(axis=0)
    variance = np.square(points[1:]).mean(axis=0)
    regular = np.mean(points[1:] ** 4, axis=0) < _MAX_KURTOSIS * variance**2
    points = _SOFT * np.arcsinh(points[:, regular] / np.sqrt(variance[regular]) / _SOFT)
    matrix = points[1:].T @ points[1:] / count + _RIDGE * np.eye(regular.sum())
    distances = (points * np.linalg.solve(matrix, points.T).T).sum(axis=1)
    # Take each simulated row out of its own mean and covariance (Sherman-Morrison).
    distances[1:] /= np.maximum(1 - distances[1:] / (count - 1), 1e-3)
    distances[1:] *= count / (count - 1)
    return np.asarray(distances)


def _standard(values: Array) -> Array:
    """Scale a statistic so that its upper half is about that of a standard normal."""
    shares = np.linspace(0.85, 0.98, 14)
    middle = np.quantile(values, np.linspace(0.4, 0.7, 7)).mean()
    spread = np.quantile(values, shares).mean() - middle
    if spread < 1e-9:
        return np.zeros(len(values))
    low, high = (special.ndtri(q).mean() for q in (np.linspace(0.4, 0.7, 7), shares))
    return np.asarray(low + (values - middle) * (high - low) / spread)


def p_values_of(scores: Array) -> Array:
    """Rank each score among all; the highest get their p-value from a fitted tail."""
    rarity = -special.log_ndtr(-scores)
    ranks = len(scores) - np.searchsorted(np.sort(rarity), rarity * (1 - 1e-9))
    p_values = ranks / len(scores)
    top = np.sort(rarity[1:])[-max(int(_TAIL * len(scores)), 2) - 1 :]
    scale = max(float(np.mean(top[1:] - top[0])), LEAST_MEAN) * (1 - SHAPE)
    tail = (1 + SHAPE * (rarity - top[0]).clip(0) / scale) ** (-1 / SHAPE)
    tail = np.clip(tail * len(top) / len(scores), LEAST_P_VALUE, _RANKED)
    return np.asarray(np.where(p_values <= _RANKED, tail, p_values))


def effective_trials(p_values: Array) -> float:
    """Return how many independent tests the parts in the columns amount to.

    Each row is a simulated sky. The parts overlap, and some are cautious, so this is
    less than their number.
    """
    least = p_values.min(axis=1)
    exposure = -np.log1p(-np.minimum(least, _COMMON)).sum()
    trials = (least < _COMMON).sum() / exposure
    return float(np.clip(trials, 1, p_values.shape[1]))


def after_trials(log_p: float, trials: float) -> float:
    """Return how often the best of so many independent tests reaches ln p."""
    p_value = math.exp(log_p)
    return -math.expm1(trials * math.log1p(-p_value)) if p_value < 1 else 1.0
