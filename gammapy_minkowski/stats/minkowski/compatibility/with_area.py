"""C for the area with the perimeter, the Euler characteristic, or both.

Within one area, probability goes with the number of microstates. So each area's numbers
are sorted once, with running sums, and C costs one look-up an area. The sum starts at
the likeliest area and has positive terms only.

Most thresholds need no sum. A grid holds strict lower bounds of C, and a threshold is
given up if its bound, or its partial sum, passes the window's least C so far. Upper
bounds spare the sums of a window that only has to be shown to deviate enough.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

from ....dos.closed_forms import binomials
from ....dos.table import DensityOfStates
from ....utils.jit import helper, kernel

_TIE = 1e-9
_NEGLIGIBLE = 1e-11
_BUCKETS_PER_STATE = 4
_MISSING = -1e300
_LOG_COMMON = -7.0  # from this ln C up, a complement is right to 1e-10
# The columns of ``areas``. An area's buckets divide ln(number) evenly, from the top.
# _HULL is a concave function of the area that is nowhere below _TOP.
_TOP, _BOTTOM, _TOTAL, _BUCKETS_PER_UNIT, _FIRST_BUCKET, _HULL = range(6)
# The grid of bounds runs over ln(p / (1 - p)), and over the rarity: ln of the observed
# macrostate's probability over that of the likeliest one at the reference area.
_LOGIT_RANGE, _LOGIT_STEP = 12.0, 1 / 64
_RARITY_RANGE, _RARITY_STEP = 12.0, 1 / 8
_LEFT_OUT = 1e-8  # areas less probable than this do not enter the bounds
_N_LOGITS = int(2 * _LOGIT_RANGE / _LOGIT_STEP)
_N_RARITIES = int((_RARITY_RANGE + 4) / _RARITY_STEP)


@kernel
def _fill_buckets(
    firsts: NDArray[np.int64],
    ranked: NDArray[np.float64],
    areas: NDArray[np.float64],
    buckets: NDArray[np.uint32],
) -> None:
    """Point each bucket at the first row of ``ranked`` in it or after it."""
    for area in range(len(areas)):
        first = bucket = int(areas[area, _FIRST_BUCKET])
        for row in range(firsts[area], firsts[area + 1] - 1):
            depth = (areas[area, _TOP] - ranked[row, 0]) * areas[
                area, _BUCKETS_PER_UNIT
            ]
            while bucket <= first + int(depth):
                buckets[bucket] = row
                bucket += 1


@helper
def _number_below(
    area: np.uint64,
    cut: float,
    areas: NDArray[np.float64],
    buckets: NDArray[np.uint32],
    ranked: NDArray[np.float64],
) -> float:
    """Count the images of an area whose macrostate has ln(number) up to ``cut``."""
    if cut >= areas[area, _TOP]:
        return float(areas[area, _TOTAL])
    if cut < areas[area, _BOTTOM]:
        return 0.0
    depth = (areas[area, _TOP] - cut) * areas[area, _BUCKETS_PER_UNIT]
    row = np.uint64(buckets[np.uint64(int(areas[area, _FIRST_BUCKET]) + int(depth))])
    # Two steps without a branch nearly always suffice, so cache misses can overlap.
    row += np.uint64(ranked[row, 0] > cut)
    row += np.uint64(ranked[row, 0] > cut)
    while ranked[row, 0] > cut:
        row += np.uint64(1)
    return float(ranked[row, 1])


@helper
def _by_complement(
    seen: int,
    own: float,
    log_p: float,
    log_q: float,
    areas: NDArray[np.float64],
    buckets: NDArray[np.uint32],
    ranked: NDArray[np.float64],
    rows: NDArray[np.uint64],
) -> float:
    """Return ln C as one minus the likelier macrostates, which lie in few areas.

    This is `_number_below` in short loops, whose cache misses overlap.
    """
    size, logit = len(areas) - 1, log_p - log_q
    low = high = seen
    while low > 0 and own + (seen - low + 1) * logit <= areas[low - 1, _HULL]:
        low -= 1
    while high < size and own + (seen - high - 1) * logit <= areas[high + 1, _HULL]:
        high += 1
    for area in range(low, high + 1):
        i = np.uint64(area)
        cut = max(own + (seen - area) * logit, areas[i, _BOTTOM])
        depth = max(areas[i, _TOP] - cut, 0.0) * areas[i, _BUCKETS_PER_UNIT]
        rows[i] = buckets[np.uint64(int(areas[i, _FIRST_BUCKET]) + int(depth))]
    for area in range(low, high + 1):
        i = np.uint64(area)
        rows[i] += np.uint64(ranked[rows[i], 0] > own + (seen - area) * logit)
    odds, total = math.exp(logit), 0.0
    for step in (1, -1):
        ratio = odds if step == 1 else 1 / odds
        area, factor = (seen, 1.0) if step == 1 else (seen - 1, ratio)
        while low <= area <= high:
            i, cut = np.uint64(area), own + (seen - area) * logit
            row = rows[i] + np.uint64(ranked[rows[i], 0] > cut)
            while ranked[row, 0] > cut:
                row += np.uint64(1)
            total += factor * (areas[i, _TOTAL] - ranked[row, 1])
            area, factor = area + step, factor * ratio
    return math.log(1 - total * math.exp(seen * log_p + (size - seen) * log_q))


@helper
def _by_terms(
    seen: int,
    log_number: float,
    log_p: float,
    log_q: float,
    least: float,
    floor: float,
    areas: NDArray[np.float64],
    buckets: NDArray[np.uint32],
    ranked: NDArray[np.float64],
) -> float:
    """Return ln C as a sum of positive terms, or 0 once that passes ``least``."""
    size, logit = len(areas) - 1, log_p - log_q
    own = (0.0 if log_number == _MISSING else log_number) + _TIE
    # Terms are in units of one image's probability at ``origin``: the likeliest area,
    # or the nearest one in which anything counts, so that no term overflows.
    odds = math.exp(min(max(logit, -700.0), 700.0))  # beyond, one area is all of C
    origin = min(size, int((size + 1) / (1 + 1 / odds)))
    if own + (seen - origin) * logit < floor:
        origin = seen + int((own - floor) / logit)
    log_unit = origin * log_p + (size - origin) * log_q
    limit = math.exp(least - log_unit + 2 * _TIE)
    total = math.exp((seen - origin) * logit) if log_number == _MISSING else 0.0
    for step in (1, -1):
        ratio = odds if step == 1 else 1 / odds
        area, factor = (origin, 1.0) if step == 1 else (origin - 1, ratio)
        while 0 <= area <= size and total <= limit:
            index, cut = np.uint64(area), own + (seen - area) * logit
            if (
                cut < floor - _TIE
                or areas[index, _TOTAL] * factor < _NEGLIGIBLE * total
            ):
                break
            total += factor * _number_below(index, cut, areas, buckets, ranked)
            area, factor = area + step, factor * ratio
    return log_unit + math.log(total) if total <= limit else 0.0


@kernel
def _fill_bounds(
    references: NDArray[np.int64],
    areas: NDArray[np.float64],
    buckets: NDArray[np.uint32],
    ranked: NDArray[np.float64],
    bounds: NDArray[np.float64],
) -> None:
    """Sum C for each cell, with each area's least weight and cut, and its largest."""
    size = len(areas) - 1
    bulge = size * _LOGIT_STEP**2 / 32  # of ln(weight), which is concave, in a cell
    for cell in range(_N_LOGITS):
        low = cell * _LOGIT_STEP - _LOGIT_RANGE
        high, reference = low + _LOGIT_STEP, references[cell]
        for area in range(size + 1):
            at_low = area * low - size * math.log1p(math.exp(low))
            at_high = area * high - size * math.log1p(math.exp(high))
            weights = (min(at_low, at_high), max(at_low, at_high) + bulge)
            left, right = (reference - area) * low, (reference - area) * high
            shifts = (min(left, right), max(left, right) + _RARITY_STEP + 2 * _TIE)
            for side in range(2):
                weight = math.exp(weights[side])
                if weight * areas[area, _TOTAL] < _LEFT_OUT:
                    continue
                lowest = areas[reference, _TOP] - _RARITY_RANGE + shifts[side]
                for i in range(_N_RARITIES):
                    cut = lowest + i * _RARITY_STEP
                    number = _number_below(np.uint64(area), cut, areas, buckets, ranked)
                    bounds[side, cell, i] += weight * number


@kernel
def _sum_areas(
    starts: NDArray[np.int64],
    shapes: NDArray[np.int64],
    tails: NDArray[np.float64],
    only_least: bool,
    enough: NDArray[np.float64],
    log_c: NDArray[np.float64],
    use_perimeter: int,
    use_euler: int,
    runs: NDArray[np.int32],
    log_numbers: NDArray[np.float64],
    areas: NDArray[np.float64],
    buckets: NDArray[np.uint32],
    ranked: NDArray[np.float64],
    references: NDArray[np.int64],
    log_bounds: NDArray[np.float32],
    floor: float,
) -> int:
    n_missing, size, log_n_states = 0, len(areas) - 1, math.log(len(ranked))
    for row in range(len(log_c)):  # ``log_c`` first holds the observed ln(number)
        area, half = shapes[row, 1], (shapes[row, 2] >> 1) * use_perimeter
        offset = shapes[row, 3] * use_euler - runs[area, half, 1]
        known = 0 <= offset < runs[area, half, 2]
        log_c[row] = log_numbers[runs[area, half, 0] + offset] if known else _MISSING

    lower, guesses = np.empty(len(log_c)), np.empty(len(log_c))
    places, scratch = np.empty(len(log_c), np.int64), np.empty(len(areas), np.uint64)
    for row in range(len(log_c)):
        logit = tails[row, 0] - tails[row, 1]
        cell = int(min(max((logit + _LOGIT_RANGE) / _LOGIT_STEP, 0), _N_LOGITS - 1))
        reference = references[cell]
        rarity = log_c[row] - areas[reference, _TOP]
        rarity += (shapes[row, 1] - reference) * logit
        i = int(min(max((rarity + _RARITY_RANGE) / _RARITY_STEP, 0), _N_RARITIES - 1))
        on_grid = (abs(logit) < _LOGIT_RANGE) & (rarity >= -_RARITY_RANGE)
        place = cell * _N_RARITIES + i
        lower[row] = log_bounds[0, place] if on_grid else -np.inf
        places[row] = place if abs(logit) < _LOGIT_RANGE else -1
        guesses[row] = max(lower[row], rarity - 1)

    for w in range(len(starts) - 1):
        first, least = starts[w], np.inf
        for row in range(starts[w], starts[w + 1]):
            first = row if guesses[row] < least else first
            least = min(least, guesses[row])
        if only_least and enough[w] < np.inf:
            area = shapes[first, 1]
            log_image = area * tails[first, 0] + (size - area) * tails[first, 1]
            # Off the grid, each macrostate adds at most the observed one's probability.
            upper = max(log_c[first], 0.0) + log_image * (1 - _TIE) + log_n_states
            upper = min(upper, log_bounds[1, places[first]])
            if -upper > enough[w]:
                for row in range(starts[w], starts[w + 1]):
                    log_c[row] = upper if row == first else 0.0
                continue
        least = np.inf
        for turn in range(starts[w], starts[w + 1]):
            row = first if turn == starts[w] else starts[w] if turn == first else turn
            if only_least and (lower[row] > least or -least > enough[w]):
                log_c[row] = 0.0
                continue
            seen, log_p, log_q = shapes[row, 1], tails[row, 0], tails[row, 1]
            if lower[row] > _LOG_COMMON:
                own = log_c[row] + _TIE
                value = _by_complement(
                    seen, own, log_p, log_q, areas, buckets, ranked, scratch
                )
            else:
                n_missing += log_c[row] == _MISSING
                limit = least if only_least else np.inf
                value = _by_terms(
                    seen, log_c[row], log_p, log_q, limit, floor, areas, buckets, ranked
                )
            log_c[row], least = value, min(least, value)
    return n_missing


class WithArea:
    """The `Compatibility` of the area and at least one more functional."""

    def __init__(self, dos: DensityOfStates, perimeter: bool, euler: bool) -> None:
        size = dos.window**2
        area, half, chi = dos.area, dos.perimeter // 2 * perimeter, dos.euler * euler
        # Complements need sums right to the last digit, also in a rounded table.
        sums = np.add.reduceat(
            dos.n_microstates, np.searchsorted(area, range(size + 1))
        )
        numbers = dos.n_microstates * (binomials(dos.window) / sums)[area]
        if not (perimeter and euler):
            key = (area.astype(np.int64) * 4 * size + half) * 4 * size + chi
            _, rows, inverse = np.unique(key, return_index=True, return_inverse=True)
            area, half, chi = area[rows], half[rows], chi[rows]
            numbers = np.bincount(inverse, numbers).astype(np.float64)
        areas, buckets, ranked = _rank(size, area, numbers)
        logits = (np.arange(_N_LOGITS) + 0.5) * _LOGIT_STEP - _LOGIT_RANGE
        references = np.rint(size / (1 + np.exp(-logits))).astype(np.int64)
        bounds = np.full((2, _N_LOGITS, _N_RARITIES), 1e-300)  # lower, then upper
        _fill_bounds(references, areas, buckets, ranked, bounds)
        bounds[1] += size * _LEFT_OUT
        bounds[1, :, -1] = 1.0  # the last rarity stands for all beyond it
        margins = np.array([[-1e-4], [1e-4]])  # for the rounding
        self._arrays = (
            int(perimeter),
            int(euler),
            *_index_shapes(size, area, half, chi, np.log(numbers)),
            areas,
            buckets,
            ranked,
            references,
            (np.log(bounds).reshape(2, -1) + margins).astype(np.float32),
            min(0.0, float(areas[:, _BOTTOM].min())) - _TIE,
        )

    def __call__(
        self,
        starts: NDArray[np.int64],
        shapes: NDArray[np.int64],
        tails: NDArray[np.float64],
        enough: NDArray[np.float64] | None,
        log_c: NDArray[np.float64],
    ) -> int:
        """Fill ``log_c``, and return the number of shapes that the table lacks."""
        only_least, limits = (False, np.empty(0)) if enough is None else (True, enough)
        return _sum_areas(
            starts, shapes, tails, only_least, limits, log_c, *self._arrays
        )


def _index_shapes(
    size: int,
    area: NDArray[np.int32],
    half: NDArray[np.int32],
    euler: NDArray[np.int32],
    log_numbers: NDArray[np.float64],
) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
    """Lay sorted macrostates out in runs of the Euler characteristic.

    ``runs[area, half the perimeter]`` has a run's place, lowest value and length.
    """
    pair = area * (2 * size + 1) + half
    first = np.flatnonzero(np.diff(pair, prepend=-1))
    n_states = np.diff(first, append=len(pair))
    lengths = euler[first + n_states - 1] - euler[first] + 1
    places = np.cumsum(lengths) - lengths
    runs = np.zeros((size + 1, 2 * size + 1, 3), dtype=np.int32)
    runs[area[first], half[first]] = np.stack([places, euler[first], lengths], axis=1)
    laid_out = np.full(lengths.sum(), _MISSING)
    laid_out[np.repeat(places - euler[first], n_states) + euler] = log_numbers
    return runs, laid_out


def _rank(
    size: int, area: NDArray[np.int32], numbers: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.uint32], NDArray[np.float64]]:
    """Sort each area's numbers downwards, and index them by their logarithm.

    A row of ``ranked`` has ln(number), and the sum of that number and all smaller ones.
    Each area ends in a row that stops every search.
    """
    edges = np.searchsorted(area, np.arange(size + 2))
    firsts = edges + np.arange(size + 2)
    ranked, areas = np.empty((firsts[-1], 2)), np.empty((size + 1, 6))
    n_buckets = 0
    for a in range(size + 1):
        rising = np.sort(numbers[edges[a] : edges[a + 1]])
        logs, sums = np.log(rising), np.cumsum(rising)
        rows = ranked[firsts[a] : firsts[a + 1]]
        rows[:-1, 0], rows[:-1, 1], rows[-1] = logs[::-1], sums[::-1], (-np.inf, 0.0)
        density = _BUCKETS_PER_STATE * len(logs) / max(logs[-1] - logs[0], 1.0)
        areas[a, :_HULL] = logs[-1], logs[0], sums[-1], density, n_buckets
        n_buckets += _BUCKETS_PER_STATE * len(logs) + 2
    slopes = isotonic_regression(np.diff(areas[:, _TOP]), increasing=False).x
    areas[:, _HULL] = areas[0, _TOP] + np.cumsum([0, *slopes]) + _TIE
    buckets = np.zeros(n_buckets, dtype=np.uint32)
    _fill_buckets(firsts, ranked, areas, buckets)
    return areas, buckets, ranked
