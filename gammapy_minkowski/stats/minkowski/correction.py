"""Bring counts to a common expectation (Klatt & Mecke II, appendix).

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

from ...utils.jit import helper, kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_INVERT_BELOW = 24.0  # mean from which rejection beats inversion; it needs at least 10
_MAX_COUNT = 2.0**31 - 2
_CHUNK = 128  # pixels that are corrected together
# Where the rows of a chunk's work array start: three inputs, then scratch.
_EXPECTED, _TARGET, _UNIFORM, _COUNT, _MEAN, _ODDS, _TERM, _DRAWN, _END = range(
    0, 9 * _CHUNK, _CHUNK
)
_PIXEL_COUNTERS = 1 << 20  # a window's lower counters give 16 bits to each pixel
_GATHER_BITS, _DE_BRUIJN = np.uint64(0x0102040810204080), np.uint64(0x03F79D71B4CB0A89)
_BIT_PLACES = np.argsort(_DE_BRUIJN << np.arange(64, dtype=np.uint64) >> np.uint64(58))
_Range = tuple[float, float]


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
def _large_poisson(mean: float, key: np.uint64) -> float:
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
            return float(k)
        if k >= 0:
            hat = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            if math.log(hat) <= k * math.log(mean) - mean - math.lgamma(k + 1):
                return float(k)


@kernel
def _large_binomial(n: float, p: float, key: np.uint64) -> float:
    """Draw by transformed rejection, BTRS (Hörmann 1993, J. Stat. Comp. Sim. 46)."""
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
            return float(k)
        mode = np.floor((n + 1) * p)
        log_ratio = (k - mode) * math.log(p / (1 - p))
        log_ratio += math.lgamma(mode + 1) + math.lgamma(n - mode + 1)
        log_ratio -= math.lgamma(k + 1) + math.lgamma(n - k + 1)
        hat = v * (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)
        if math.log(hat) <= log_ratio:
            return float(k)


@helper
def _log_complement(p: float) -> float:
    """Return ln(1 - p) for p up to one half. Unlike the library's, it vectorises."""
    z, series = p / (2 - p), 0.0
    for j in range(15):
        series = series * (z * z) + 1 / (29 - 2 * j)
    return -2 * z * series


@helper
def _exp(x: float) -> float:
    """Return exp(x) to 1e-14, for x from -34 to 0. This too vectorises."""
    power = 1.0
    for j in range(13):
        power = 1 + power * (x * (1 / (64 * (13 - j))))
    for _ in range(6):
        power *= power
    return power


@kernel
def _correct_chunk(
    counts: NDArray[np.int32],
    places: NDArray[np.uint64],
    keys: NDArray[np.uint64],
    work: NDArray[np.float64],
    n: int,
) -> None:
    """Correct the first ``n`` pixels of a chunk, all in step, without branches.

    Pixel i is ``counts[places[i]]``, and has its inputs in the first rows of ``work``.
    It stays as it is if its uniform number exceeds the mean change.
    """
    for i in range(n):
        work[_COUNT + i] = counts[places[i]]
    for i in range(n):
        count, u = work[_COUNT + i], work[_UNIFORM + i]
        expected, target = work[_EXPECTED + i], work[_TARGET + i]
        added = max(target - expected, 0.0)
        keep = target / expected if expected > target else 1.0
        p = min(keep, 1 - keep)  # the rarer of kept and dropped events are drawn
        mean = added + count * p
        first = _exp(count * _log_complement(p) - added)
        work[_MEAN + i], work[_DRAWN + i] = mean, 0.0
        work[_TERM + i] = first if mean < _INVERT_BELOW else 0.0
        work[_ODDS + i] = p / (1 - p)
        work[_UNIFORM + i] = u if keep < 0.5 else 1 - u
    # Poisson and binomial terms obey one recurrence; the odds are 0 for the former.
    k, busy = 0.0, True
    while busy:
        busy, inverse = False, 1 / (k + 1)
        for i in range(n):
            term, odds = work[_TERM + i], work[_ODDS + i]
            more = (work[_UNIFORM + i] > term) & (term > 1e-18)
            following = term * (work[_MEAN + i] * (1 + odds) - odds * k) * inverse
            work[_DRAWN + i] += 1.0 if more else 0.0
            work[_UNIFORM + i] -= term
            work[_TERM + i] = following if more else 0.0
            busy |= more
        k += 1
    for i in range(n):
        count, drawn, mean = work[_COUNT + i], work[_DRAWN + i], work[_MEAN + i]
        expected, target = work[_EXPECTED + i], work[_TARGET + i]
        if mean >= _INVERT_BELOW:
            if expected > target:
                drawn = _large_binomial(count, mean / count, keys[i])
            else:
                drawn = _large_poisson(mean, keys[i])
        left = min(drawn, count) if 2 * target < expected else max(count - drawn, 0.0)
        total = left if expected > target else min(count + drawn, _MAX_COUNT)
        counts[places[i]] = int(total)


@helper
def _new_chunk() -> tuple[NDArray[np.uint64], NDArray[np.uint64], NDArray[np.float64]]:
    return np.empty(_CHUNK, np.uint64), np.empty(_CHUNK, np.uint64), np.empty(_END)


@kernel
def correct_pixels(
    counts: NDArray[np.int32],
    expected: NDArray[np.float64],
    targets: NDArray[np.float64],
    names: NDArray[np.int64],
    key: np.uint64,
) -> None:
    """Correct ``counts`` in place. A pixel's draws follow from its name and the key."""
    places, keys, work = _new_chunk()
    for start in range(0, len(counts), _CHUNK):
        n = min(_CHUNK, len(counts) - start)
        for j in range(n):
            places[j], keys[j] = start + j, _bits(key, names[start + j])
            work[_EXPECTED + j] = expected[start + j]
            work[_TARGET + j] = targets[start + j]
            work[_UNIFORM + j] = _unit(keys[j])
        _correct_chunk(counts, places, keys, work, n)


@helper
def _list_flags(flags: NDArray[np.uint64], chosen: NDArray[np.uint32]) -> int:
    """List the bytes of ``flags`` that are 1, and return their number.

    Eight bytes become eight bits by one product, and a lone bit's place comes from a
    de Bruijn sequence.
    """
    n = 0
    for start in range(0, len(flags), 8):
        bits = np.uint64(0)
        for j in range(8):
            eight = flags[np.uint64(start + j)] * _GATHER_BITS >> np.uint64(56)
            bits |= eight << np.uint64(8 * j)
        while bits:
            rest = bits & (bits - np.uint64(1))
            place = _BIT_PLACES[(bits ^ rest) * _DE_BRUIJN >> np.uint64(58)]
            chosen[np.uint64(n)], bits = 8 * start + place, rest
            n += 1
    return n


@helper
def _sure_step(lead: float, rise: _Range, fall: _Range) -> int:
    """Return 1 or -1 if a pixel gains or loses just one event, and 0 if in doubt.

    Its mean gain is within ``rise``, and its mean loss within ``fall``. At the mean m,
    one event or more has a probability over m - m²/2, and two or more under m²/2.
    """
    low, high = max(rise[0], fall[0]), max(rise[1], fall[1])
    some = lead + 1 < 65536 * low * (1 - low / 2)
    sure = some & (lead > 32768 * high * high) & (high < 0.5)
    return int(sure) * (1 if rise[0] > 0 else -1)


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
    firsts: NDArray[np.int64],
    differing: NDArray[np.int64],
    versions: NDArray[np.int32],
) -> None:
    """Cut framed windows out of a tile, and correct each with draws of its own.

    A row of ``corners`` has a window's first row and column in the tile, and its place
    in the map. Windows in one column share a strip of the tile as wide as the frame, in
    which each is one contiguous run: so sort them by column, then row.

    ``norms`` and ``targets`` have a row for each window and a column for each norm of
    the background. Several norms share their random numbers and most of the work: the
    pixels that may differ go into the last three arrays, which are `Versions`.
    """
    stride = windows.shape[2]
    side = stride - 1
    size = side * stride
    n_cells = len(counts) * stride
    strip_counts = np.zeros(n_cells, np.int32)
    strip_background, strip_known = np.zeros(n_cells), np.zeros(n_cells)
    # The least and the most that a pixel expects, over the norm. The frame never rises.
    strip_floor, strip_top = np.full(n_cells, np.inf), np.zeros(n_cells)
    low, high = norms.min(), norms.max()
    words = np.empty(size // 4 + 1, np.uint64)
    leading = words.view(np.uint16)
    flags, chosen = np.zeros(8 * (size // 64 + 1), np.uint64), np.empty(size, np.uint32)
    may_change = flags.view(np.uint8)
    flat = windows.reshape(-1)
    places, keys, work = _new_chunk()
    column, next_row, n = -1, 0, 0
    n_norms, n_differing = norms.shape[1], 0
    drawn = flat if n_norms == 1 else versions.reshape(-1)

    for w in range(len(corners)):
        y, x = corners[w, 0], corners[w, 1]
        for row in range(max(y, next_row) if x == column else y, y + side):
            for c in range(side):
                cell, source = np.uint64(row * stride + 1 + c), np.uint64(x + c)
                level = background[np.uint64(row), source]
                extra = known[np.uint64(row), source]
                strip_counts[cell] = counts[np.uint64(row), source]
                strip_background[cell], strip_known[cell] = level, extra
                one, other = level + extra * (1 / low), level + extra * (1 / high)
                strip_floor[cell] = max(min(one, other), 0.0)
                strip_top[cell] = max(one, other, 0.0)
        column, next_row = x, y + side
        origin, first = y * stride, (w * windows.shape[1] + 1) * stride
        least, most = np.inf, 0.0  # of the targets, over their norms
        for k in range(n_norms):
            least = min(least, targets[w, k] / norms[w, k])
            most = max(most, targets[w, k] / norms[w, k])
        for i in range(size):
            flat[np.uint64(first + i)] = strip_counts[np.uint64(origin + i)]

        # The leading 16 bits of each pixel's number rule out most changes at once,
        # and settle most of the others.
        window_key = _bits(key, corners[w, 2])
        for i in range(len(words)):
            words[i] = _bits(window_key, i)
        for i in range(size):
            cell, lead = np.uint64(origin + i), float(leading[i]) * (1 / 65536)
            top, count = strip_top[cell], strip_counts[cell]
            rises = lead < high * (most - strip_floor[cell])
            may_change[i] = rises | (lead * top < (top - least) * count)
        for j in range(_list_flags(flags, chosen)):
            i = int(chosen[j])
            cell, lead = np.uint64(origin + i), float(leading[i])
            floor, top, count = strip_floor[cell], strip_top[cell], strip_counts[cell]
            rise = (low * (least - top), high * (most - floor))
            fall = (
                count * (floor - most) / max(floor, most),
                count * (top - least) / max(top, least),
            )
            step = _sure_step(lead, rise, fall)
            if step:
                flat[np.uint64(first + i)] = count + step
                continue
            place = first + i
            if n_norms > 1:
                differing[n_differing], place = stride + i, n_differing * n_norms
                n_differing += 1
            own = _bits(window_key, _PIXEL_COUNTERS + i)
            uniform = (lead + _unit(own)) / 65536.0
            for k in range(n_norms):
                slot = n & (_CHUNK - 1)
                places[slot], keys[slot], drawn[place + k] = place + k, own, count
                expected = norms[w, k] * strip_background[cell] + strip_known[cell]
                work[_EXPECTED + slot] = max(expected, 0.0)
                work[_TARGET + slot], work[_UNIFORM + slot] = targets[w, k], uniform
                n = slot + 1
                if n == _CHUNK:
                    _correct_chunk(drawn, places, keys, work, n)
        firsts[w + 1] = n_differing
    _correct_chunk(drawn, places, keys, work, n % _CHUNK)


@kernel
def correct_evenly(
    windows: NDArray[np.int32], expected: float, target: float, key: np.uint64
) -> None:
    """Take all pixels of framed windows from one expectation to another, in place."""
    n_rows, stride = windows.shape[1:]
    flat = windows.reshape(-1)
    places, keys, work = _new_chunk()
    work[_EXPECTED:_TARGET], work[_TARGET:_UNIFORM] = expected, target
    added = max(target - expected, 0.0)
    dropped = 1 - target / expected if expected > target else 0.0
    n = 0
    for w in range(len(windows)):
        for row in range(w * n_rows + 1, w * n_rows + stride):
            for place in range(row * stride + 1, (row + 1) * stride):
                own = _bits(key, place)
                places[n], keys[n], work[_UNIFORM + n] = place, own, _unit(own)
                n += _unit(own) < added + dropped * flat[place]
                if n == _CHUNK:
                    _correct_chunk(flat, places, keys, work, n)
                    n = 0
    _correct_chunk(flat, places, keys, work, n)


def stream_key(seed: int, *position: int) -> np.uint64:
    """Derive the key of one stream from the root seed and the position of the work."""
    sequence = np.random.SeedSequence(seed, spawn_key=position)
    return np.uint64(sequence.generate_state(1, np.uint64)[0])
