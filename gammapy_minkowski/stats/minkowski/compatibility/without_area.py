"""C for the perimeter, the Euler characteristic or both, without the area.

A macrostate's probability is then a sum over areas, so the order of the macrostates
changes with p and nothing can be sorted ahead. `LikelyStates` rules most thresholds
out, and gives C where it is not small. For the rest, the whole distribution is summed
for each p, and shared by the rows of a batch that have the same.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ....dos.table import DensityOfStates
from ....utils.jit import kernel
from .likely_states import LOG_COMMON, LikelyStates

_TIE = 1e-9
_LOG_NEGLIGIBLE = -28.0
_LOG_CEILING = 50.0  # a term this far above the unit rules its macrostate out
_LOG_UNIT_STEP = 8.0


@kernel
def _observed(
    states: NDArray[np.int64],
    seen: NDArray[np.int64],
    logits: NDArray[np.float64],
    log_numbers: NDArray[np.float64],
    origins: NDArray[np.int64],
    log_own: NDArray[np.float64],
) -> None:
    """Find each macrostate's ln(probability), in units of one image at ``origins``.

    A shape that the table lacks counts as one image.
    """
    for row in range(len(states)):
        logs, logit = log_numbers[states[row]], logits[row]
        origin, peak = seen[row], max(logs[seen[row]], 0.0)
        for area in range(len(logs)):
            if logs[area] + (area - origin) * logit > peak:
                origin, peak = area, logs[area]
        total = 0.0
        for area in range(len(logs)):
            lacking = area == seen[row] and logs[area] == -np.inf
            term = (0.0 if lacking else logs[area]) - peak + (area - origin) * logit
            if term > _LOG_NEGLIGIBLE:
                total += math.exp(term)
        origins[row], log_own[row] = origin, peak + math.log(total)


@kernel
def _sum_states(
    order: NDArray[np.int64],
    logits: NDArray[np.float64],
    origins: NDArray[np.int64],
    log_units: NDArray[np.float64],
    own: NDArray[np.float64],
    numbers: NDArray[np.float64],
    spans: NDArray[np.int64],
    log_totals: NDArray[np.float64],
    sums: NDArray[np.float64],
) -> None:
    """Sum the probabilities up to ``own``, in each row's unit."""
    probabilities = np.zeros(numbers.shape[1])
    kept, n_kept = np.empty(numbers.shape[1] + 1), 0
    smallest = math.exp(_LOG_NEGLIGIBLE)
    last = -1
    for row in order:
        logit, origin, log_unit = logits[row], origins[row], log_units[row]
        if last < 0 or not (
            logit == logits[last]
            and origin == origins[last]
            and log_unit == log_units[last]
        ):
            low, high = len(probabilities), 0
            for area in range(len(numbers)):
                log_weight = (area - origin) * logit - log_unit
                if log_weight + log_totals[area] > _LOG_NEGLIGIBLE:
                    weight = math.exp(min(log_weight, _LOG_CEILING))
                    start, stop = spans[area, 0], spans[area, 1]
                    source, target = (
                        numbers[area, start:stop],
                        probabilities[start:stop],
                    )
                    for i in range(len(source)):
                        target[i] += weight * source[i]
                    low, high = min(low, start), max(high, stop)
            n_kept = 0
            for state in range(low, high):
                kept[n_kept] = probabilities[state]
                n_kept += probabilities[state] > smallest
                probabilities[state] = 0.0
        last, total, cut = row, 0.0, own[row] * (1 + _TIE)
        for i in range(n_kept):
            total += kept[i] if kept[i] <= cut else 0.0
        sums[row] = total


class WithoutArea:
    """The `Compatibility` of functionals that leave the area out."""

    def __init__(self, dos: DensityOfStates, perimeter: bool, euler: bool) -> None:
        self._size = dos.window**2
        self._factors = (4 * self._size * perimeter, int(euler))
        self._keys, states = np.unique(
            self._key(dos.perimeter, dos.euler), return_inverse=True
        )
        # The last column stays empty, for the macrostates that the table lacks.
        self._numbers = np.zeros((self._size + 1, len(self._keys) + 1))
        np.add.at(self._numbers, (dos.area, states), dos.n_microstates)
        with np.errstate(divide="ignore"):
            self._log_numbers = np.ascontiguousarray(np.log(self._numbers).T)
        used = [np.flatnonzero(row) for row in self._numbers]
        self._spans = np.array([(row[0], row[-1] + 1) for row in used])
        self._log_totals = np.log(self._numbers.sum(axis=1))
        self._likely = LikelyStates(self._numbers)

    def _key(
        self, perimeter: NDArray[np.integer], euler: NDArray[np.integer]
    ) -> NDArray[np.int64]:
        key = perimeter * self._factors[0] + euler * self._factors[1]
        return key.astype(np.int64)

    def __call__(
        self,
        starts: NDArray[np.int64],
        shapes: NDArray[np.int64],
        tails: NDArray[np.float64],
        enough: NDArray[np.float64] | None,
        log_c: NDArray[np.float64],
    ) -> int:
        """Fill ``log_c``, and return how many shapes the table lacks."""
        keys, seen = self._key(shapes[:, 2], shapes[:, 3]), shapes[:, 1].copy()
        states = np.searchsorted(self._keys, keys)
        states[self._keys.take(states, mode="clip") != keys] = len(self._keys)
        missing = self._numbers[seen, states] == 0
        lower = self._likely.lower_bounds(states, tails)
        lower[missing] = -np.inf
        common = lower > LOG_COMMON

        def fill(chosen: NDArray[np.bool_]) -> None:
            if (rows := np.flatnonzero(chosen & common)).size:
                log_c[rows] = self._likely.log_c(states[rows], tails[rows])
            if (rows := np.flatnonzero(chosen & ~common)).size:
                log_c[rows] = self._by_terms(states[rows], seen[rows], tails[rows])

        if enough is None:
            fill(np.ones(len(log_c), dtype=bool))
            return int(missing.sum())

        if (rare := np.flatnonzero(lower == -np.inf)).size:
            # C is at least the probability of the observed macrostate.
            origins, log_own = self._own(states[rare], seen[rare], tails[rare])
            log_own += self._log_image(origins, tails[rare])
            lower[rare] = log_own * (1 + _TIE) - 1e-4

        def least(values: NDArray[np.float64]) -> NDArray[np.float64]:
            return np.repeat(np.minimum.reduceat(values, starts[:-1]), np.diff(starts))

        log_c[:] = 0.0
        fill(first := lower == least(lower))
        fill(~first & (lower <= least(log_c)))
        return int(missing.sum())

    def _log_image(
        self, areas: NDArray[np.int64], tails: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        return areas * tails[:, 0] + (self._size - areas) * tails[:, 1]

    def _own(
        self,
        states: NDArray[np.int64],
        seen: NDArray[np.int64],
        tails: NDArray[np.float64],
    ) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        origins, log_own = np.empty_like(seen), np.empty(len(seen))
        logits = tails[:, 0] - tails[:, 1]
        _observed(states, seen, logits, self._log_numbers, origins, log_own)
        return origins, log_own

    def _by_terms(
        self,
        states: NDArray[np.int64],
        seen: NDArray[np.int64],
        tails: NDArray[np.float64],
    ) -> NDArray[np.float64]:
        """Return ln C as a sum of positive terms, which is right however small."""
        origins, log_own = self._own(states, seen, tails)
        logits = tails[:, 0] - tails[:, 1]
        # Rows share a unit where they can. It depends on the row alone, as must its C.
        modes = np.rint(self._size * np.exp(tails[:, 0])).astype(np.int64)
        shifts = (origins - modes) * logits
        near = np.abs(shifts) < 200
        origins[near] = modes[near]
        log_own[near] += shifts[near]
        log_units = np.floor(log_own / _LOG_UNIT_STEP) * _LOG_UNIT_STEP
        own, sums = np.exp(log_own - log_units), np.empty(len(seen))
        order = np.lexsort((log_units, origins, logits))
        arrays = (self._numbers, self._spans, self._log_totals)
        _sum_states(order, logits, origins, log_units, own, *arrays, sums)
        sums += np.where(self._numbers[seen, states] == 0, own, 0.0)
        return np.log(sums) + log_units + self._log_image(origins, tails)
