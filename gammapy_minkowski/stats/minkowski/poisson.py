"""Poisson tails in logarithms, for any count and mean, and the trials they imply.

At threshold t, a pixel is black with probability p = Prob(count >= t), and q = 1 - p.
The *outer* tail is the one away from the mean: p if t exceeds the mean, else q.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...utils.jit import helper, kernel

_LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(64)])
_MAX_STEPS = 48  # between two thresholds; a longer way is quicker to start afresh
_TINY = 1e-280


@helper
def _deviance(k: float, mean: float) -> float:
    """Return k ln(k / mean) + mean - k, also where the terms cancel."""
    v = (k - mean) / (k + mean)
    if abs(v) > 0.1:
        return k * (math.log(k) - math.log(mean)) + mean - k
    series = 0.0
    for j in range(17, 1, -2):
        series = (series + 1 / j) * v * v
    return (k - mean) * v + 2 * k * v * series


@helper
def _log_pmf(k: int, mean: float) -> float:
    if k < len(_LOG_FACTORIALS):
        return k * math.log(mean) - mean - float(_LOG_FACTORIALS[k])
    x = float(k)
    stirling = (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x
    return -_deviance(x, mean) - 0.5 * math.log(2 * math.pi * x) - stirling


@helper
def _log_outer_asymptotic(threshold: float, mean: float) -> float:
    """Use Temme's uniform expansion of the incomplete gamma function (DLMF 8.12)."""
    deviance = _deviance(threshold, mean)
    sign = -1.0 if threshold > mean else 1.0
    eta, x = sign * math.sqrt(2 * deviance / threshold), mean / threshold - 1
    if abs(eta) < 0.01:
        c0 = -1 / 3 + eta * (1 / 12 + eta * (-2 / 135 + eta / 864))
        c1 = -1 / 540 + eta * (-1 / 288 + eta / 378)
    else:
        c0 = 1 / x - 1 / eta
        c1 = 1 / (eta * eta * eta) - (1 / (x * x) + 1 / x + 1 / 12) / x
    series = c0 + (c1 + (25 / 6048 - eta * 139 / 51840) / threshold) / threshold
    if deviance < 600:
        scaled_erfc = math.erfc(math.sqrt(deviance)) * math.exp(deviance)
    else:
        h = 0.5 / deviance
        scaled_erfc = 1 - h * (1 - 3 * h * (1 - 5 * h * (1 - 7 * h)))
        scaled_erfc /= math.sqrt(math.pi * deviance)
    remainder = sign * series / math.sqrt(2 * math.pi * threshold)
    return math.log(0.5 * scaled_erfc + remainder) - deviance


@kernel
def _log_outer(threshold: int, mean: float) -> tuple[float, float]:
    """Return the logarithms of the outer tail, and of its innermost term."""
    k = threshold if threshold > mean else threshold - 1
    log_term = _log_pmf(k, mean)
    if threshold > 2000 and abs(threshold - mean) < 0.25 * threshold:
        return _log_outer_asymptotic(float(threshold), mean), log_term
    total = term = 1.0
    while term > 1e-15:
        if threshold > mean:
            k += 1
            term *= mean / k
        else:
            term *= k / mean
            k -= 1
        total += term
    return log_term + math.log(total), log_term


@kernel
def log_tails(
    starts: NDArray[np.int64],
    shapes: NDArray[np.int64],
    means: NDArray[np.float64],
    tails: NDArray[np.float64],
) -> None:
    """Fill ``tails`` with ln p and ln q for the rising thresholds ``shapes[:, 0]``.

    Each side of the mean is walked from the outside in, which only adds.
    """
    for w in range(len(means)):
        mean = means[w]
        for side in range(2):
            upper = side == 0
            row, step = (starts[w + 1] - 1, -1) if upper else (starts[w], 1)
            at, tail, term = 0, 0.0, 0.0
            while starts[w] <= row < starts[w + 1] and (shapes[row, 0] > mean) == upper:
                threshold = shapes[row, 0]
                if term > _TINY and abs(threshold - at) <= _MAX_STEPS:
                    while at != threshold:
                        term *= at / mean if upper else mean / at
                        tail += term
                        at += step
                    log_tail = math.log(tail)
                else:
                    log_tail, log_term = _log_outer(threshold, mean)
                    at, tail, term = threshold, math.exp(log_tail), math.exp(log_term)
                tails[row, side] = log_tail
                tails[row, 1 - side] = math.log(1 - tail) if tail > 1e-8 else -tail
                row += step


@helper
def _trials_by_walking(mean: float, level: float) -> float:
    """Add up min(1, min(p, q) / level) from threshold 1, and the rest in one step."""
    term = q = math.exp(-mean)
    total, threshold = 0.0, 1
    while 1 - q >= level:
        total += min(level, q)
        term *= mean / threshold
        q += term
        threshold += 1
    # The remaining p add up to the mean excess of the count over threshold - 1.
    rest = mean * term + (mean - threshold + 1) * (1 - q)
    return (total + rest) / level


@helper
def _trials_of_side(mean: float, log_level: float, upper: bool) -> float:
    """Count the terms that equal 1 by bisection, and add those beyond them."""
    first = int(mean) + 1 if upper else int(mean)
    step = 1 if upper else -1
    limit = 1 + int(math.sqrt(-2 * log_level * mean) - log_level)  # by Bernstein
    low, high = 0, limit if upper else min(limit, first)
    while low < high:
        middle = (low + high) // 2
        if _log_outer(first + step * middle, mean)[0] >= log_level:
            low = middle + 1
        else:
            high = middle
    threshold = first + step * low
    if threshold < 1:
        return float(low)
    log_tail, log_term = _log_outer(threshold, mean)
    ratio = math.exp(log_term - log_tail)
    # The sum of this tail and all further out, over this tail.
    if upper:
        further = threshold * ratio - (threshold - 1 - mean)
    else:
        further = mean * ratio - (mean - threshold)
    return low + max(further, 1.0) * math.exp(log_tail - log_level)


@kernel
def union_trials(
    log_alpha: NDArray[np.float64], means: NDArray[np.float64], n_pixels: int
) -> NDArray[np.float64]:
    """Return max(1, sum over thresholds of min(1, n_pixels min(p, q) / alpha))."""
    trials = np.empty(len(means))
    log_size = math.log(n_pixels)
    for w in range(len(means)):
        mean, log_level = means[w], log_alpha[w] - log_size
        if log_level > -14 and 1e-6 < mean < 600:
            total = _trials_by_walking(mean, math.exp(log_level))
        else:
            total = 0.0
            for side in range(2):
                total += _trials_of_side(mean, log_level, side == 0)
        trials[w] = max(total, 1.0)
    return trials
