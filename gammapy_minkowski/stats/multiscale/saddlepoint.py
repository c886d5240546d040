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

# The table has 64 nodes for each doubling of y / m, so the leading bits of that number
# are its index, and no logarithm is needed. The floor keeps z finite without counts.
_MIN_RATIO = 1e-5
_MAX_RATIO = 2.0**990
_SHIFT = 52 - 6
_FIRST = int(np.float64(_MIN_RATIO).view(np.int64)) >> _SHIFT
_LAST = int(np.float64(_MAX_RATIO).view(np.int64)) >> _SHIFT
_BLOCK = 1024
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
    sums = excess.ravel(), mean.ravel(), variance.ravel(), third.ravel()
    return _gaussian_field(*sums, _table()).reshape(excess.shape)


def effective_counts(
    variance: NDArray[np.float64], third: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Return m, which on a flat background is the expected sum itself."""
    with np.errstate(all="ignore"):
        return np.asarray(np.fmin(2 * variance * (variance / third / 1.5) ** 2, _MAX_M))


@functools.cache
def _table() -> NDArray[np.float64]:
    """Return R / (y / m - 1) and ln(q / R) / R, which are smooth through y = m."""
    t = np.hstack([-np.geomspace(2e5, 0.01, 1500), np.geomspace(0.01, 700, 1500)])
    ratio = np.expm1(t) / t
    ein = special.expi(t) - np.log(np.abs(t)) - np.euler_gamma
    root = np.sign(t) * np.sqrt(2 * (t * ratio - ein))
    q = np.sign(t) * np.sqrt(t * np.exp(t) - np.expm1(t))
    columns = np.stack([root / (ratio - 1), np.log(q / root) / root], axis=1)
    nodes = (np.arange(_FIRST, _LAST + 2) << _SHIFT).view(np.float64)
    spline = interpolate.CubicSpline(np.log(ratio), np.log(columns))
    return np.ascontiguousarray(np.exp(spline(np.log(nodes))))


@kernel
def _gaussian_field(
    excess: NDArray[np.float64],
    mean: NDArray[np.float64],
    variance: NDArray[np.float64],
    third: NDArray[np.float64],
    table: NDArray[np.float64],
) -> NDArray[np.float32]:
    result = np.empty(excess.size, dtype=np.float32)
    ratios, roots, dampings = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    bits = ratios.view(np.int64)
    for start in range(0, excess.size, _BLOCK):
        d, k1 = excess[start : start + _BLOCK], mean[start : start + _BLOCK]
        k2, k3 = variance[start : start + _BLOCK], third[start : start + _BLOCK]
        z = result[start : start + _BLOCK]
        for i in range(d.size):  # kept free of lookups, so that it is vectorised
            width = math.sqrt(2 * k2[i])
            upper = max(1.5 * k3[i], 1e-6 * width * k2[i])
            root = width * (k2[i] if d[i] >= 0 else k1[i])
            root /= upper if d[i] >= 0 else 2 * k2[i]
            ratio = 1 + d[i] / (width * root)
            valid = (root > 0) & (root < math.inf)
            ratios[i] = min(max(ratio, _MIN_RATIO), _MAX_RATIO) if valid else 1.0
            roots[i] = root if valid else 0.0
            dampings[i] = 1 / max(root, 1.0) if valid else 0.0
        for i in range(d.size):
            ratio, j = ratios[i], (bits[i] >> _SHIFT) - _FIRST
            part = (bits[i] & (2**_SHIFT - 1)) / 2**_SHIFT
            r = (ratio - 1) * (table[j, 0] + part * (table[j + 1, 0] - table[j, 0]))
            shift = table[j, 1] + part * (table[j + 1, 1] - table[j, 1])
            if k1[i] * k3[i] < 1.333 * k2[i] * k2[i] and ratio < 0.99:
                # In a small region the kernel has no wings that must be empty too. The
                # cumulants show it: this is 1 for a Gaussian, and 0 for equal weights.
                wings = max(3 * (k1[i] * k3[i] / (k2[i] * k2[i]) - 1), 0.0)
                poisson = 4 * (1 - ratio + ratio * math.log(ratio))
                r /= math.sqrt(wings + (1 - wings) * r * r / poisson)
            z[i] = min(r * roots[i] + shift * dampings[i], 1e9)
    return result
