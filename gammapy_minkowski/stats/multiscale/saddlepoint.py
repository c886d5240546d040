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
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import interpolate, special

from ...utils.jit import fused_kernel, helper
from .grid import Floats

# The table has 64 nodes for each doubling of y / m, so the leading bits of that number
# are its index, and no logarithm is needed. The floor keeps z finite without counts.
_MIN_RATIO = 1e-5
_MAX_RATIO = 2.0**500  # more than any sums in single precision give
_SHIFT = 52 - 6
_FIRST = int(np.float64(_MIN_RATIO).view(np.int64)) >> _SHIFT
_LAST = int(np.float64(_MAX_RATIO).view(np.int64)) >> _SHIFT
# The second table has 8 nodes for each doubling of y / m, and 4 for each of h.
_COARSE, _SHARE_SHIFT = 52 - 3, 52 - 2
_MAX_MIXED, _MIN_SHARE = 2.0**160, 2.0**-20
_NEGLIGIBLE = 3e-3  # of (1 - h) (y / m - 1); z then changes by under 0.1%
_ONE = int(np.float64(1).view(np.int64))
_LEAST_SHARE = int(np.float64(_MIN_SHARE).view(np.int64)) >> _SHARE_SHIFT
_SHARES = (_ONE >> _SHARE_SHIFT) + 2 - _LEAST_SHARE
_BLOCK = 1024
_MAX_M = 1e30  # for a sum without skewness


def gaussian_field(
    excess: Floats,
    mean: Floats,
    variance: Floats,
    third: Floats,
    heavy: Any = 0.0,
    factor: Any = 1.0,
) -> NDArray[np.float32]:
    """Return z for sums that lie ``excess`` above their mean, given three cumulants.

    An excess is matched in variance and skewness. A deficit is matched in mean and
    variance, so that no counts is y = 0. Without a variance, z is 0. ``heavy`` is the
    weight of the heaviest events, where the skewness may understate it. A fit of the
    background multiplies the variance by ``factor``. These two may be numbers.
    """
    more = (own if np.ndim(own) else np.full(_BLOCK, own) for own in (heavy, factor))
    sums = excess, mean, variance, third, *more
    z = np.empty(excess.shape, dtype=np.float32)
    singles = tuple(np.asarray(own, np.float32).ravel() for own in sums)
    _gaussian_field(singles, _table(), _mixed_table(), z.ravel())
    return z


def effective_counts(
    variance: NDArray[np.float64], third: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Return m, which on a flat background is the expected sum itself."""
    with np.errstate(all="ignore"):
        return np.asarray(np.fmin(2 * variance * (variance / third / 1.5) ** 2, _MAX_M))


@functools.cache
def _table() -> NDArray[np.float64]:
    """Return R / (y / m - 1), ln(q / R) / R, and R^2 over that for equal weights.

    All are smooth through y = m. The last is needed below that only.
    """
    t = np.hstack([-np.geomspace(2e5, 0.01, 1500), np.geomspace(0.01, 700, 1500)])
    ratio = np.expm1(t) / t
    ein = special.expi(t) - np.log(np.abs(t)) - np.euler_gamma
    root = np.sign(t) * np.sqrt(2 * (t * ratio - ein))
    q = np.sign(t) * np.sqrt(t * np.exp(t) - np.expm1(t))
    equal = np.ones(len(t))
    equal[t < 0] = root[t < 0] ** 2 / (4 * special.kl_div(ratio[t < 0], 1))
    columns = np.stack([root / (ratio - 1), np.log(q / root) / root, equal], axis=1)
    nodes = (np.arange(_FIRST, _LAST + 2) << _SHIFT).view(np.float64)
    spline = interpolate.CubicSpline(np.log(ratio), np.log(columns))
    return _lines(np.exp(spline(np.log(nodes))))


@functools.cache
def _mixed_table() -> NDArray[np.float64]:
    """Return the factors on two columns of `_table`, by y / m from 1 up, and h."""
    shares = (_LEAST_SHARE + np.arange(_SHARES)) << _SHARE_SHIFT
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
    return _lines(np.exp(np.subtract(logs, logs[-1])).transpose(2, 0, 1))


def _lines(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return a flat table, in which each value is followed by its step to the next."""
    return np.stack([values[:-1], np.diff(values, axis=0)], axis=-1).ravel()


@fused_kernel
def _gaussian_field(
    sums: tuple[NDArray[np.float32], ...],
    table: NDArray[np.float64],
    mixed: NDArray[np.float64],
    result: NDArray[np.float32],
) -> None:
    """Fill in z. The last two of the ``sums`` may be one block that is repeated."""
    excess, mean, variance, third, heavy, factor = sums
    ratios, shares, wings = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    roots, dampings = np.empty(_BLOCK), np.empty(_BLOCK)
    bits, share_bits = ratios.view(np.int64), shares.view(np.int64)
    for start in range(0, excess.size, _BLOCK):
        d, k1, k2, k3 = excess[start:], mean[start:], variance[start:], third[start:]
        top, f = heavy[start % heavy.size :], factor[start % factor.size :]
        z = result[start : start + _BLOCK]
        for i in range(z.size):  # kept free of lookups, so that it is vectorised
            own = _match(d[i], k1[i], k2[i], k3[i], top[i], f[i])
            ratios[i], shares[i], wings[i], roots[i], dampings[i] = own
        for i in range(z.size):
            j, x = 3 * ((bits[i] >> _SHIFT) - _FIRST), _fraction(bits[i], _SHIFT)
            r, shift = _at(table, j, x), _at(table, j + 1, x)
            if share_bits[i] < _ONE:
                j = _SHARES * ((bits[i] - _ONE) >> _COARSE)
                j = 2 * (j + (share_bits[i] >> _SHARE_SHIFT) - _LEAST_SHARE)
                x = _fraction(bits[i], _COARSE)
                y = _fraction(share_bits[i], _SHARE_SHIFT)
                r *= (1 - y) * _at(mixed, j, x) + y * _at(mixed, j + 2, x)
                shift *= (1 - y) * _at(mixed, j + 1, x) + y * _at(mixed, j + 3, x)
            elif wings[i] < 1:
                r /= math.sqrt(wings[i] + (1 - wings[i]) * _at(table, j + 2, x))
            z[i] = min(r * roots[i] + shift * dampings[i], 1e9)


@helper
def _match(
    excess: Any, mean: Any, variance: Any, third: Any, heavy: Any, factor: Any
) -> tuple[float, float, float, float, float]:
    """Return y / m, h, the kernel's wings, and the factors on the two terms of z."""
    # The mean is scaled too, or a deficit could fall below no counts at all.
    gain, above = np.float32(1) / np.sqrt(factor), excess >= 0
    width, inverse = math.sqrt(2 * np.float64(variance)), 0.5 / np.float64(variance)
    skewed = max(3 * inverse * third, 1e-6 * width)
    unit = _pick(above, max(skewed, np.float64(heavy)), np.float64(mean))
    part, valid = 1 / unit, (variance > 0) & (unit > 0)
    ratio = 1 + excess * _pick(above, gain * unit * inverse, part)
    ratio = _pick(valid, min(max(_MIN_RATIO, ratio), _MAX_RATIO), 1.0)
    one, other = width * part, width * inverse * unit  # each is 1 over the other
    root = _pick(above, one, other * gain)  # of m
    damping = min(_pick(above, other, one * gain * factor), 1.0)
    share = max(skewed * part, _MIN_SHARE)
    mixes = (1 - share) * min(max(ratio - 1, 0), 1) > _NEGLIGIBLE
    # In a small region the kernel has no wings that must be empty too. The cumulants
    # show it: this is 1 for a Gaussian, and 0 for equal weights.
    wings = max(12 * (mean * inverse) * (third * inverse) * gain - 3, 0.0)
    return (
        ratio,
        _pick(mixes & (ratio < _MAX_MIXED), share, 1.0),
        _pick((wings < 0.999) & (ratio < 0.99), wings, 1.0),
        _pick(valid, root * (ratio - 1), 0.0),
        _pick(valid, damping, 0.0),
    )


@helper
def _pick(condition: bool, one: Any, other: Any) -> Any:
    """Choose between values that are both worked out, which needs no branch."""
    return one if condition else other


@helper
def _fraction(bits: int, shift: int) -> float:
    """Return how far a number lies between two nodes, from its last ``shift`` bits."""
    return (bits & ((1 << shift) - 1)) / (1 << shift)


@fused_kernel
def _at(lines: NDArray[np.float64], node: int, part: float) -> Any:
    """Interpolate in a table of `_lines`."""
    return lines[np.uint64(2 * node)] + part * lines[np.uint64(2 * node + 1)]
