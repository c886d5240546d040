"""Bring counts to a common expectation (Klatt & Mecke II, sections 4 and 5).

A pixel that expects more than the target keeps each event with probability target over
expected (postselection). One that expects less gains a Poisson number of events (Monte
Carlo observation). Poisson counts stay exactly Poisson under both.

Random numbers are SplitMix64 outputs (Steele, Lea & Flood 2014) at a counter that names
their use, so no order of the work changes them. A pixel's change is the inverse
distribution function of one uniform number wherever it is small: a slightly different
target then gives nearly the same window.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..jit import helper, kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_INVERT_BELOW = 24.0  # mean from which rejection beats inversion; it needs at least 10
_MAX_COUNT = 2**31 - 2
_PIXEL_COUNTERS = 1 << 20  # a window's lower counters give 16 bits to each pixel


@helper
def _bits(key: np.uint64, counter: int) -> np.uint64:
    """Return 64 random bits, which also serve as the key of a further stream."""
    z = key + np.uint64(counter + 1) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@helper
def _unit(bits: np.uint64) -> float:
    """Turn bits into a number strictly between 0 and 1."""
    return (float(np.int64(bits >> np.uint64(12))) + 0.5) * 2.0**-52


@kernel
def _large_poisson(mean: float, key: np.uint64) -> int:
    """Draw by transformed rejection, PTRS (Hörmann 1993, Insurance Math. Econ. 12)."""
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    counter = 0
    while True:
        u, v = _unit(_bits(key, counter)) - 0.5, _unit(_bits(key, counter + 1))
        counter += 2
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return int(k)
        if k >= 0:
            hat = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            if math.log(hat) <= k * math.log(mean) - mean - math.lgamma(k + 1):
                return int(k)


@kernel
def _large_binomial(n: int, p: float, key: np.uint64) -> int:
    """Draw by transformed rejection, BTRS (Hörmann 1993, J. Stat. Comput. Simul. 46)."""
    spread = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    counter = 0
    while True:
        u, v = _unit(_bits(key, counter)) - 0.5, _unit(_bits(key, counter + 1))
        counter += 2
        edge = 0.5 - abs(u)
        k = np.floor((2 * a / edge + b) * u + n * p + 0.5)
        if k < 0 or k > n:
            continue
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return int(k)
        mode = np.floor((n + 1) * p)
        log_ratio = (k - mode) * math.log(p / (1 - p))
        log_ratio += math.lgamma(mode + 1) + math.lgamma(n - mode + 1)
        log_ratio -= math.lgamma(k + 1) + math.lgamma(n - k + 1)
        hat = v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)
        if math.log(hat) <= log_ratio:
            return int(k)


@helper
def _poisson(mean: float, quantile: float, key: np.uint64) -> int:
    if mean >= _INVERT_BELOW:
        return _large_poisson(mean, key)
    k, term = 0, math.exp(-mean)
    while quantile > term > 1e-18:
        quantile -= term
        k += 1
        term *= mean / k
    return k


@helper
def _binomial(n: int, p: float, quantile: float, key: np.uint64) -> int:
    """Draw for p up to one half."""
    if n * p >= _INVERT_BELOW:
        return _large_binomial(n, p, key)
    k, term, odds = 0, (1 - p) ** n, p / (1 - p)
    while quantile > term > 1e-18 and k < n:
        quantile -= term
        k += 1
        term *= odds * (n + 1 - k) / k
    return k


@kernel
def _corrected(
    count: int, expected: float, target: float, u: float, key: np.uint64
) -> int:
    """Correct one pixel. It stays as it is if ``u`` exceeds the mean change."""
    if expected <= target:
        return min(count + _poisson(target - expected, 1 - u, key), _MAX_COUNT)
    keep = target / expected
    few_stay = keep < 0.5
    drawn = _binomial(count, min(keep, 1 - keep), u if few_stay else 1 - u, key)
    return drawn if few_stay else count - drawn


@kernel
def correct_pixels(
    counts: NDArray[np.int32],
    expected: NDArray[np.float64],
    targets: NDArray[np.float64],
    places: NDArray[np.int64],
    key: np.uint64,
) -> None:
    """Correct ``counts`` in place; a pixel's draws follow from its place and the key."""
    for i in range(len(counts)):
        own = _bits(key, places[i])
        counts[i] = _corrected(
            np.int64(counts[i]), expected[i], targets[i], _unit(own), own
        )


@kernel
def correct_windows(
    counts: NDArray[np.int32],
    background: NDArray[np.float64],
    known: NDArray[np.float64],
    corners: NDArray[np.int64],
    norms: NDArray[np.float64],
    targets: NDArray[np.float64],
    key: np.uint64,
    windows: NDArray[np.int32],
) -> None:
    """Cut framed windows out of a tile, and correct each with draws of its own.

    A row of ``corners`` has a window's first row and column in the tile, and its place
    in the map. Windows in one column share a strip of the tile as wide as the frame, in
    which each is one contiguous run: so sort them by column, then row.
    """
    stride = windows.shape[2]
    side = stride - 1
    size = side * stride
    n_cells = len(counts) * stride
    strip_counts = np.zeros(n_cells, np.int32)
    strip_background, strip_known = np.zeros(n_cells), np.zeros(n_cells)
    scale = np.empty(size)
    for i in range(size):
        scale[i] = 65536.0 if i % stride else 0.0  # the frame never changes
    words = np.empty(size // 4 + 1, np.uint64)
    leading = words.view(np.uint16)
    may_change, chosen = np.empty(size, np.uint8), np.empty(size, np.uint32)
    flat = windows.reshape(len(windows), -1)
    column, next_row = -1, 0

    for w in range(len(corners)):
        y, x = corners[w, 0], corners[w, 1]
        for row in range(max(y, next_row) if x == column else y, y + side):
            for c in range(side):
                cell, source = np.uint64(row * stride + 1 + c), np.uint64(x + c)
                strip_counts[cell] = counts[np.uint64(row), source]
                strip_background[cell] = background[np.uint64(row), source]
                strip_known[cell] = known[np.uint64(row), source]
        column, next_row = x, y + side
        seen = strip_counts[y * stride :]
        backgrounds, knowns = strip_background[y * stride :], strip_known[y * stride :]
        norm, target, window = norms[w], targets[w], flat[w, stride:]

        # The leading 16 bits of each pixel's number rule out most changes at once.
        window_key = _bits(key, corners[w, 2])
        for i in range(len(words)):
            words[i] = _bits(window_key, i)
        for i in range(size):
            window[i] = seen[i]
        for i in range(size):
            expected = norm * backgrounds[i] + knowns[i]
            gap, lead = (target - max(expected, 0.0)) * scale[i], float(leading[i])
            may_change[i] = (lead < gap) | (lead * abs(expected) < -gap * seen[i])
        n_chosen = np.uint64(0)
        for i in range(size):
            chosen[n_chosen] = i
            n_chosen += np.uint64(may_change[i])
        for j in range(n_chosen):
            i = chosen[j]
            own = _bits(window_key, _PIXEL_COUNTERS + int(i))
            u = (float(leading[i]) + _unit(own)) / 65536.0
            expected = max(norm * backgrounds[i] + knowns[i], 0.0)
            window[i] = _corrected(np.int64(seen[i]), expected, target, u, own)


@kernel
def renew_events(
    windows: NDArray[np.int32], mean: float, share: float, key: np.uint64
) -> None:
    """Replace each event of framed Poisson windows with probability ``share``.

    This move is reversible with respect to the Poisson distribution.
    """
    side = windows.shape[2] - 1
    for w in range(len(windows)):
        window_key = _bits(key, w)
        for row in range(1, side + 1):
            for c in range(1, side + 1):
                count = np.int64(windows[w, row, c])
                drop = _bits(window_key, 2 * (row * side + c))
                add = _bits(window_key, 2 * (row * side + c) + 1)
                if _unit(drop) < count * share:
                    count = _corrected(count, 1.0, 1 - share, _unit(drop), drop)
                if _unit(add) < mean * share:
                    count = _corrected(count, 0.0, mean * share, _unit(add), add)
                windows[w, row, c] = count


@kernel
def renew_pixels(
    windows: NDArray[np.int32], mean: float, n_pixels: int, key: np.uint64
) -> None:
    """Draw ``n_pixels`` random pixels of framed Poisson windows anew; also reversible."""
    side = windows.shape[2] - 1
    for w in range(len(windows)):
        window_key = _bits(key, w)
        for i in range(n_pixels):
            pixel = int(_unit(_bits(window_key, 2 * i)) * side * side)
            own = _bits(window_key, 2 * i + 1)
            count = _corrected(np.int64(0), 0.0, mean, _unit(own), own)
            windows[w, 1 + pixel // side, 1 + pixel % side] = count


def stream_key(seed: int, *position: int) -> np.uint64:
    """Derive the key of one stream from the root seed and the position of the work."""
    sequence = np.random.SeedSequence(seed, spawn_key=position)
    return np.uint64(sequence.generate_state(1, np.uint64)[0])
