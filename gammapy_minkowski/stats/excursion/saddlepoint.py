"""From a weighted sum of Poisson counts to a standard normal variable.

Under a Gaussian kernel on a flat background, the sum has the cumulant generating
function m Ein(t), where Ein(t) is the sum of t^k / (k k!). Any other sum is shifted and
scaled to match that family. Its z is Barndorff-Nielsen's r* (Biometrika 73, 307),

    z = R sqrt(m) + ln(q / R) / (R sqrt(max(m, 1))),

where t solves (e^t - 1) / t = y / m, R^2 = 2 (t y / m - Ein t) and
q^2 = t e^t - e^t + 1. Both terms depend on y / m alone, and are tabulated.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray
from scipy import interpolate, special

from ...utils.jit import kernel

# The table runs over x = ln(y / m). Its lower end keeps z finite without any counts.
_X_MIN = math.log(1e-5)
_X_MAX = 600.0
_PER_UNIT = 32
_MAX_M = 1e30  # for a sum without skewness


def gaussian_field(
    excess: NDArray[np.float64],
    mean: NDArray[np.float64],
    variance: NDArray[np.float64],
    third: NDArray[np.float64],
) -> NDArray[np.float32]:
    """Return z for sums that lie ``excess`` above their mean, given three cumulants.

    An excess is matched in variance and skewness. A deficit is matched in mean and
    variance, so that no counts is y = 0. Without a variance, z is 0.
    """
    flat = (np.ravel(data) for data in (excess, mean, variance, third))
    return _gaussian_field(*flat, _table()).reshape(excess.shape)  # type: ignore[call-arg,arg-type]


def effective_counts(
    variance: NDArray[np.float64], third: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Return m, which on a flat background is the expected sum itself."""
    with np.errstate(all="ignore"):
        return np.asarray(np.fmin(2 * variance * (variance / third / 1.5) ** 2, _MAX_M))


@functools.cache
def _table() -> NDArray[np.float64]:
    """Return R / x and ln(q / R) / R, which are smooth through x = 0."""
    t = np.hstack([-np.geomspace(2e5, 0.01, 1500), np.geomspace(0.01, 620, 1500)])
    ratio = np.expm1(t) / t
    ein = special.expi(t) - np.log(np.abs(t)) - np.euler_gamma
    root = np.sign(t) * np.sqrt(2 * (t * ratio - ein))
    q = np.sign(t) * np.sqrt(t * np.exp(t) - np.expm1(t))
    x = np.log(ratio)
    columns = np.stack([np.log(root / x), np.log(q / root) / root], axis=1)
    nodes = _X_MIN + np.arange((_X_MAX - _X_MIN) * _PER_UNIT + 2) / _PER_UNIT
    table: NDArray[np.float64] = interpolate.CubicSpline(x, columns)(nodes)
    table[:, 0] = np.exp(table[:, 0])
    return table


@kernel
def _gaussian_field(
    excess: NDArray[np.float64],
    mean: NDArray[np.float64],
    variance: NDArray[np.float64],
    third: NDArray[np.float64],
    table: NDArray[np.float64],
) -> NDArray[np.float32]:
    result = np.zeros(excess.size, dtype=np.float32)
    for i in range(excess.size):
        d, k1, k2, k3 = excess[i], mean[i], variance[i], third[i]
        if not (k2 > 0 and k1 > 0):
            continue
        skew = k3 / k2
        a = max(1.5 * skew, 1e-6 * math.sqrt(k2)) if d >= 0 else 2 * k2 / k1
        center = 2 * k2 / a
        m = center / a
        ratio = max(1 + d / center, 1e-5)
        x = min(math.log(ratio), _X_MAX)
        place = max(x - _X_MIN, 0.0) * _PER_UNIT
        j = int(place)
        part = place - j
        root = x * (table[j, 0] + part * (table[j + 1, 0] - table[j, 0]))
        shift = table[j, 1] + part * (table[j + 1, 1] - table[j, 1])
        if ratio < 0.99:
            # In a small region the kernel has no wings, and fewer pixels must be empty.
            # The cumulants show that: `wings` is 1 for a Gaussian, 0 for equal weights.
            wings = max(3 * (skew * k1 / k2 - 1), 0.0)
            if wings < 0.999:
                poisson = 4 * (1 - ratio + ratio * x)
                root /= math.sqrt(wings + (1 - wings) * root * root / poisson)
        result[i] = min((root * m + shift * min(math.sqrt(m), 1.0)) / math.sqrt(m), 1e9)
    return result
