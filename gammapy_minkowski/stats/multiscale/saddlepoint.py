"""From a weighted sum of Poisson counts to a standard normal variable.

Under a Gaussian kernel on a flat background, the sum has the cumulant generating
function m Ein(t), where Ein(t) is the sum of t^k / (k k!). Any other sum is shifted and
scaled to match that family. Its z is Barndorff-Nielsen's r* (Biometrika 73, 307),

    z = R sqrt(m) + ln(q / R) / (R sqrt(max(m, 1))),

where t solves (e^t - 1) / t = y / m, R^2 = 2 (t y / m - Ein t) and
q^2 = t e^t - e^t + 1. Both terms depend on y / m alone, and are tabulated.

A few heavy events among many light ones have a longer tail than that family. Then the
heavy ones are taken to supply the skewness, with the share h of the variance, and the
light ones to be Gaussian: m (h Ein(t) + (1 - h) (t + t^2 / 4)). A second table holds
the factors by which that changes both terms.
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
# The second table has 8 nodes for each doubling of y / m, and 4 for each of h.
_COARSE, _SHARE_SHIFT = 52 - 3, 52 - 2
_MAX_MIXED, _MIN_SHARE = 2.0**160, 2.0**-20
_NEGLIGIBLE = 3e-3  # of (1 - h) (y / m - 1); z then changes by under 0.1%
_ONE = int(np.float64(1).view(np.int64))
_LEAST_SHARE = int(np.float64(_MIN_SHARE).view(np.int64)) >> _SHARE_SHIFT
_BLOCK = 1024
_MAX_M = 1e30  # for a sum without skewness


def gaussian_field(
    excess: NDArray[np.float64],
    mean: NDArray[np.float64],
    variance: NDArray[np.float64],
    third: NDArray[np.float64],
    heavy: NDArray[np.float64] | None = None,
) -> NDArray[np.float32]:
    """Return z for sums that lie ``excess`` above their mean, given three cumulants.

    An excess is matched in variance and skewness. A deficit is matched in mean and
    variance, so that no counts is y = 0. Without a variance, z is 0. ``heavy`` is the
    weight of the heaviest events, where the skewness may understate it.
    """
    heavy = np.zeros(excess.size) if heavy is None else heavy
    sums = excess.ravel(), mean.ravel(), variance.ravel(), third.ravel(), heavy.ravel()
    return _gaussian_field(*sums, _table(), _mixed_table()).reshape(excess.shape)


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


@functools.cache
def _mixed_table() -> NDArray[np.float64]:
    """Return the factors on both columns of `_table`, by h and y / m from 1 up."""
    shares = np.arange(_LEAST_SHARE, (_ONE >> _SHARE_SHIFT) + 2) << _SHARE_SHIFT
    nodes = _ONE + (np.arange(8 * round(math.log2(_MAX_MIXED)) + 2) << _COARSE)
    t = np.hstack([np.geomspace(0.01, 1, 100)[:-1], np.arange(1, 140, 0.1)])
    h = np.minimum(shares.view(np.float64), 1)[:, None]
    ein = special.expi(t) - np.log(t) - np.euler_gamma
    excess = h * (np.expm1(t) / t - 1) + (1 - h) * t / 2
    root = np.sqrt(2 * h * (np.expm1(t) - ein) + (1 - h) * t**2 / 2)
    q = np.sqrt(h * (t * np.exp(t) - np.expm1(t)) + (1 - h) * t**2 / 2)
    columns = np.log([root / excess, np.maximum(np.log(q / root) / root, 1e-12)])
    places = np.log(nodes.view(np.float64))
    logs = [
        [np.interp(places, x, y) for y in own]
        for x, own in zip(np.log1p(excess), columns.swapaxes(0, 1), strict=True)
    ]
    return np.ascontiguousarray(np.exp(np.subtract(logs, logs[-1])).swapaxes(1, 2))


@kernel
def _gaussian_field(
    excess: NDArray[np.float64],
    mean: NDArray[np.float64],
    variance: NDArray[np.float64],
    third: NDArray[np.float64],
    heavy: NDArray[np.float64],
    table: NDArray[np.float64],
    mixed: NDArray[np.float64],
) -> NDArray[np.float32]:
    result = np.empty(excess.size, dtype=np.float32)
    ratios, roots, dampings = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    shares = np.empty(_BLOCK)
    bits, share_bits = ratios.view(np.int64), shares.view(np.int64)
    for start in range(0, excess.size, _BLOCK):
        d, k1 = excess[start : start + _BLOCK], mean[start : start + _BLOCK]
        k2, k3 = variance[start : start + _BLOCK], third[start : start + _BLOCK]
        z, top = result[start : start + _BLOCK], heavy[start : start + _BLOCK]
        for i in range(d.size):  # kept free of lookups, so that it is vectorised
            width = math.sqrt(2 * k2[i])
            skewed = max(1.5 * k3[i], 1e-6 * width * k2[i])
            upper = max(skewed, top[i] * k2[i])
            root = width * (k2[i] if d[i] >= 0 else k1[i])
            root /= upper if d[i] >= 0 else 2 * k2[i]
            ratio = 1 + d[i] / (width * root)
            valid = (root > 0) & (root < math.inf)
            ratios[i] = min(max(ratio, _MIN_RATIO), _MAX_RATIO) if valid else 1.0
            shares[i] = max(skewed / upper, _MIN_SHARE) if valid & (d[i] > 0) else 1.0
            roots[i] = root if valid else 0.0
            dampings[i] = 1 / max(root, 1.0) if valid else 0.0
        for i in range(d.size):
            ratio, j = ratios[i], (bits[i] >> _SHIFT) - _FIRST
            part = (bits[i] & (2**_SHIFT - 1)) / 2**_SHIFT
            r = (ratio - 1) * (table[j, 0] + part * (table[j + 1, 0] - table[j, 0]))
            shift = table[j, 1] + part * (table[j + 1, 1] - table[j, 1])
            if (1 - shares[i]) * min(ratio - 1, 1) > _NEGLIGIBLE and ratio < _MAX_MIXED:
                j = (bits[i] - _ONE) >> _COARSE
                k = (share_bits[i] >> _SHARE_SHIFT) - _LEAST_SHARE
                x = (bits[i] & (2**_COARSE - 1)) / 2**_COARSE
                y = (share_bits[i] & (2**_SHARE_SHIFT - 1)) / 2**_SHARE_SHIFT
                a, b, c, e = (1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y
                r *= (a * mixed[k, j, 0] + b * mixed[k, j + 1, 0]) + (
                    c * mixed[k + 1, j, 0] + e * mixed[k + 1, j + 1, 0]
                )
                shift *= (a * mixed[k, j, 1] + b * mixed[k, j + 1, 1]) + (
                    c * mixed[k + 1, j, 1] + e * mixed[k + 1, j + 1, 1]
                )
            elif k1[i] * k3[i] < 1.333 * k2[i] * k2[i] and ratio < 0.99:
                # In a small region the kernel has no wings that must be empty too. The
                # cumulants show it: this is 1 for a Gaussian, and 0 for equal weights.
                wings = max(3 * (k1[i] * k3[i] / (k2[i] * k2[i]) - 1), 0.0)
                poisson = 4 * (1 - ratio + ratio * math.log(ratio))
                r /= math.sqrt(wings + (1 - wings) * r * r / poisson)
            z[i] = min(r * roots[i] + shift * dampings[i], 1e9)
    return result
