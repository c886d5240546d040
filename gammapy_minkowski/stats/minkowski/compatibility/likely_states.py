"""Short cuts to C without the area, from a grid over ln(p / (1 - p)).

Each cell of the grid holds a strict lower bound of every macrostate's C, which rules
most thresholds out. It also lists the macrostates that can be likely there. Where C is
not small, it is one minus the few of those that are likelier than the observed one.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ....utils.jit import helper, kernel

LOG_COMMON = -7.0  # from this ln C up, a complement is right to 1e-10
_TIE = 1e-9
_LOGIT_RANGE, _LOGIT_STEP = 12.0, 1 / 64
_N_CELLS = int(2 * _LOGIT_RANGE / _LOGIT_STEP)
_CELLS_PER_BLOCK = 32
_BOUND_STEP = 1 / 16  # of ln C. A bound is one byte, and 0 stands for none.
_NEGLIGIBLE_AREA = 1e-18
_NEGLIGIBLE_STATE = 1e-11


@helper
def _dot(
    numbers: NDArray[np.float64], weights: NDArray[np.float64], start: int, stop: int
) -> float:
    """Add up products in four sums, which overlap. Both arrays have room to spare."""
    a = b = c = d = 0.0
    for i in range(start, stop, 4):
        a += numbers[np.uint64(i)] * weights[np.uint64(i)]
        b += numbers[np.uint64(i + 1)] * weights[np.uint64(i + 1)]
        c += numbers[np.uint64(i + 2)] * weights[np.uint64(i + 2)]
        d += numbers[np.uint64(i + 3)] * weights[np.uint64(i + 3)]
    return (a + b) + (c + d)


@kernel
def _complements(
    order: NDArray[np.int64],
    cells: NDArray[np.int64],
    states: NDArray[np.int64],
    tails: NDArray[np.float64],
    numbers: NDArray[np.float64],
    spans: NDArray[np.int64],
    totals: NDArray[np.float64],
    areas: NDArray[np.int64],
    firsts: NDArray[np.int64],
    likely: NDArray[np.int64],
    ceilings: NDArray[np.float64],
    log_c: NDArray[np.float64],
) -> None:
    """Fill ``log_c``. Rows that follow each other with one p share their work."""
    size = len(totals) - 1
    weights, probabilities = np.zeros(numbers.shape[1]), np.empty(len(numbers))
    log_p = log_q = total = np.nan
    low = high = n_done = 0
    for row in order:
        first, last = firsts[cells[row]], firsts[cells[row] + 1]
        if tails[row, 0] != log_p or tails[row, 1] != log_q:
            log_p, log_q = tails[row, 0], tails[row, 1]
            weights[low:high] = 0.0
            low, high = areas[cells[row], 0], areas[cells[row], 1]
            weight = math.exp(low * log_p + (size - low) * log_q)
            odds, total, n_done = math.exp(log_p - log_q), 0.0, 0
            for area in range(low, high):
                weights[area] = weight
                total += weight * totals[area]
                weight *= odds
        state = states[row]
        start, stop = max(low, spans[state, 0]), min(high, spans[state, 1])
        cut, likelier = _dot(numbers[state], weights, start, stop) * (1 + _TIE), 0.0
        for j in range(last - first):
            if ceilings[first + j] < cut:
                break
            if j == n_done:
                state = likely[first + j]
                start, stop = max(low, spans[state, 0]), min(high, spans[state, 1])
                probabilities[j] = _dot(numbers[state], weights, start, stop)
                n_done += 1
            likelier += probabilities[j] if probabilities[j] > cut else 0.0
        log_c[row] = math.log(total - likelier)


class LikelyStates:
    """The grid for ``numbers[area, macrostate]``, the numbers of microstates."""

    def __init__(self, numbers: NDArray[np.float64]) -> None:
        size, totals = len(numbers) - 1, numbers.sum(axis=1)
        self._bounds = np.zeros((_N_CELLS, numbers.shape[1]), dtype=np.uint8)
        logits = np.arange(_N_CELLS + 1)[:, None] * _LOGIT_STEP - _LOGIT_RANGE
        edges = np.exp(np.arange(size + 1) * logits - size * np.logaddexp(0, logits))
        # ln(an image's probability) is concave in the logit, and bends by up to size/4.
        bulge = math.exp(size * _LOGIT_STEP**2 / 32)
        least = np.minimum(edges[:-1], edges[1:]) * (1 - 1e-6)
        most = np.maximum(edges[:-1], edges[1:]) * (bulge + 1e-6)
        matters = most * totals > _NEGLIGIBLE_AREA

        likely, ceilings = [], []
        for start in range(0, _N_CELLS, _CELLS_PER_BLOCK):
            block = slice(start, start + _CELLS_PER_BLOCK)
            areas = matters[block].any(axis=0)
            reach = (most[block].max(axis=0) * areas) @ numbers
            states = np.flatnonzero(reach > _NEGLIGIBLE_STATE)
            part = numbers[np.ix_(areas, states)]
            lows, highs = (w[block, areas] @ part for w in (least, most))
            for bounds, low, high in zip(self._bounds[block], lows, highs, strict=True):
                bounds[states], order = _bound_cell(low, high + size * _NEGLIGIBLE_AREA)
                likely.append(states[order])
                ceilings.append(high[order])

        self._arrays = (
            np.pad(numbers.T, ((0, 0), (0, 3))).copy(order="C"),
            _spans(numbers.T > 0),
            totals,
            _spans(matters),
            np.cumsum([0, *map(len, likely)]),
            np.concatenate(likely),
            np.concatenate(ceilings),
        )

    def lower_bounds(
        self, states: NDArray[np.int64], tails: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Return a value below each row's ln C, which is -inf if the grid has none."""
        logits = tails[:, 0] - tails[:, 1]
        steps = self._bounds[_cells(logits), states] * (np.abs(logits) < _LOGIT_RANGE)
        return np.where(steps > 0, -_BOUND_STEP * steps, -np.inf)

    def log_c(
        self, states: NDArray[np.int64], tails: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Return ln C of rows whose lower bound is above `LOG_COMMON`."""
        logits, log_c = tails[:, 0] - tails[:, 1], np.empty(len(states))
        order = np.argsort(logits)
        _complements(order, _cells(logits), states, tails, *self._arrays, log_c)
        return log_c


def _cells(logits: NDArray[np.float64]) -> NDArray[np.int64]:
    places = (logits + _LOGIT_RANGE) / _LOGIT_STEP
    return places.clip(0, _N_CELLS - 1).astype(np.int64)


def _spans(flags: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Return where each row's flags start and stop."""
    stops = flags.shape[1] - flags[:, ::-1].argmax(axis=1)
    return np.stack([flags.argmax(axis=1), stops], axis=1).astype(np.int64)


def _bound_cell(
    low: NDArray[np.float64], high: NDArray[np.float64]
) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
    """Bound C, for macrostates whose probabilities lie from ``low`` to ``high``.

    Also list those that can be likelier than a common one, from the likeliest down.
    """
    order = np.argsort(high)
    rarer = np.concatenate([[0.0], np.cumsum(low[order])])
    least_c = low + rarer[np.searchsorted(high[order], low)]
    steps = np.ceil(-np.log(least_c.clip(1e-300, 1 - 1e-6)) / _BOUND_STEP)
    rarest = low[-_BOUND_STEP * steps > LOG_COMMON].min(initial=np.inf)
    likely = order[high[order] >= rarest][::-1]
    return np.where(steps < 256, steps, 0).astype(np.uint8), likely
