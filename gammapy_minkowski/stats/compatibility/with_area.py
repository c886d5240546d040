"""C for the area with the perimeter, the Euler characteristic, or both.

Within one area, probability goes with the number of microstates. So each area's numbers
are sorted once, with running sums, and C costs one look-up an area. The sum starts at
the likeliest area and has positive terms only: a threshold is given up as soon as its
partial sum passes the window's least C.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...dos.table import DensityOfStates
from ...jit import helper, kernel

_TIE = 1e-9
_NEGLIGIBLE = 1e-11
_BUCKETS_A_STATE = 4
_MISSING = -1e300
# The columns of ``areas``. An area's buckets divide ln(number) evenly, from the top.
_TOP, _BOTTOM, _TOTAL, _BUCKETS_A_UNIT, _FIRST_BUCKET = range(5)


@kernel
def _fill_buckets(
    bounds: NDArray[np.int64],
    ranked: NDArray[np.float64],
    areas: NDArray[np.float64],
    buckets: NDArray[np.uint32],
) -> None:
    """Point each bucket at the first row of ``ranked`` in it or after it."""
    for area in range(len(areas)):
        first = bucket = int(areas[area, _FIRST_BUCKET])
        for row in range(bounds[area], bounds[area + 1] - 1):
            depth = (areas[area, _TOP] - ranked[row, 0]) * areas[area, _BUCKETS_A_UNIT]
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
    depth = (areas[area, _TOP] - cut) * areas[area, _BUCKETS_A_UNIT]
    row = np.uint64(buckets[np.uint64(int(areas[area, _FIRST_BUCKET]) + int(depth))])
    # Two steps without a branch nearly always suffice, so cache misses can overlap.
    row += np.uint64(ranked[row, 0] > cut)
    row += np.uint64(ranked[row, 0] > cut)
    while ranked[row, 0] > cut:
        row += np.uint64(1)
    return float(ranked[row, 1])


@kernel
def _sum_areas(
    starts: NDArray[np.int64],
    shapes: NDArray[np.int64],
    tails: NDArray[np.float64],
    only_least: bool,
    log_c: NDArray[np.float64],
    use_perimeter: int,
    use_euler: int,
    runs: NDArray[np.int32],
    log_numbers: NDArray[np.float64],
    areas: NDArray[np.float64],
    buckets: NDArray[np.uint32],
    ranked: NDArray[np.float64],
    floor: float,
) -> int:
    size, n_missing = len(areas) - 1, 0
    for row in range(len(log_c)):  # ``log_c`` first holds the observed ln(number)
        area, half = shapes[row, 1], (shapes[row, 2] >> 1) * use_perimeter
        offset = shapes[row, 3] * use_euler - runs[area, half, 1]
        known = 0 <= offset < runs[area, half, 2]
        log_c[row] = log_numbers[runs[area, half, 0] + offset] if known else _MISSING

    odds, modes = np.empty(len(log_c)), np.empty(len(log_c), np.int64)
    for w in range(len(starts) - 1):
        # Begin with the shape that is rarest next to the likeliest of its threshold.
        first, rarest = starts[w], np.inf
        for row in range(starts[w], starts[w + 1]):
            logit = tails[row, 0] - tails[row, 1]
            odds[row] = math.exp(logit)
            mode = modes[row] = min(size, int((size + 1) / (1 + 1 / odds[row])))
            rarity = log_c[row] - areas[mode, _TOP] + (shapes[row, 1] - mode) * logit
            if rarity < rarest:
                first, rarest = row, rarity

        least = np.inf
        for turn in range(starts[w], starts[w + 1]):
            row = first if turn == starts[w] else starts[w] if turn == first else turn
            seen, logit = shapes[row, 1], tails[row, 0] - tails[row, 1]
            missing = log_c[row] == _MISSING
            own = (0.0 if missing else log_c[row]) + _TIE
            # An area counts up to ln(number) = own + (seen - area) logit. Terms are
            # in units of one image's probability at ``origin``, which is moved out of
            # the areas where nothing counts, so that none overflows.
            origin = modes[row]
            if own + (seen - origin) * logit < floor:
                origin = seen + int((own - floor) / logit)
            log_unit = origin * tails[row, 0] + (size - origin) * tails[row, 1]
            limit = math.exp(least - log_unit + 2 * _TIE) if only_least else np.inf
            cut = own + (seen - origin) * logit
            total = _number_below(np.uint64(origin), cut, areas, buckets, ranked)
            if missing:
                total += math.exp(cut - _TIE)
                n_missing += 1
            for step in (1, -1):
                factor, ratio = 1.0, odds[row] if step == 1 else 1 / odds[row]
                area = origin + step
                while 0 <= area <= size and total <= limit:
                    cut = own + (seen - area) * logit
                    factor *= ratio
                    index = np.uint64(area)
                    if (
                        cut < floor
                        or areas[index, _TOTAL] * factor < _NEGLIGIBLE * total
                    ):
                        break
                    total += factor * _number_below(index, cut, areas, buckets, ranked)
                    area += step
            log_c[row] = 0.0
            if total <= limit:
                log_c[row] = log_unit + math.log(total)
                least = min(least, log_c[row])
    return n_missing


class WithArea:
    """The `Compatibility` of the area and at least one more functional."""

    def __init__(self, dos: DensityOfStates, perimeter: bool, euler: bool) -> None:
        size = dos.window**2
        area, half, chi = dos.area, dos.perimeter // 2 * perimeter, dos.euler * euler
        numbers = dos.n_microstates
        if not (perimeter and euler):
            key = (area.astype(np.int64) * 4 * size + half) * 4 * size + chi
            _, rows, inverse = np.unique(key, return_index=True, return_inverse=True)
            area, half, chi = area[rows], half[rows], chi[rows]
            numbers = np.bincount(inverse, numbers)
        areas, buckets, ranked = _rank(size, area, numbers)
        self._arrays = (
            int(perimeter),
            int(euler),
            *_index_shapes(size, area, half, chi, np.log(numbers)),
            areas,
            buckets,
            ranked,
            min(0.0, float(areas[:, _BOTTOM].min())) - _TIE,
        )

    def __call__(
        self,
        starts: NDArray[np.int64],
        shapes: NDArray[np.int64],
        tails: NDArray[np.float64],
        only_least: bool,
        log_c: NDArray[np.float64],
    ) -> int:
        """Fill ``log_c``, and return the number of shapes that the table lacks."""
        return _sum_areas(starts, shapes, tails, only_least, log_c, *self._arrays)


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
    bounds = edges + np.arange(size + 2)
    ranked, areas = np.empty((bounds[-1], 2)), np.empty((size + 1, 5))
    n_buckets = 0
    for a in range(size + 1):
        rising = np.sort(numbers[edges[a] : edges[a + 1]])
        logs, sums = np.log(rising), np.cumsum(rising)
        rows = ranked[bounds[a] : bounds[a + 1]]
        rows[:-1, 0], rows[:-1, 1], rows[-1] = logs[::-1], sums[::-1], (-np.inf, 0.0)
        density = _BUCKETS_A_STATE * len(logs) / max(logs[-1] - logs[0], 1.0)
        areas[a] = logs[-1], logs[0], sums[-1], density, n_buckets
        n_buckets += _BUCKETS_A_STATE * len(logs) + 2
    buckets = np.zeros(n_buckets, dtype=np.uint32)
    _fill_buckets(bounds, ranked, areas, buckets)
    return areas, buckets, ranked
