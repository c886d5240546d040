"""From corrected windows to one uncorrected score each."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...utils.jit import kernel
from .compatibility import Compatibility
from .functionals import measure
from .poisson import log_tails
from .thresholds import MAX_NODES, choose_thresholds

# The columns of an array of scores. VALUE is -ln C, its largest or its sum, and the
# shape is that at the threshold with the least C.
VALUE, SIGN, THRESHOLD, AREA, PERIMETER, EULER = range(6)
N_COLUMNS = 6
_TIE = 1e-9
_PIXELS_PER_BATCH = 2**16  # keeps a batch in the CPU's cache


class Thresholds(NamedTuple):
    """The rows that a `Compatibility` takes and fills, and their weights in the sum."""

    starts: NDArray[np.int64]
    shapes: NDArray[np.int64]
    tails: NDArray[np.float64]
    weights: NDArray[np.float64]
    log_c: NDArray[np.float64]


@kernel
def _sign(area: int, log_p: float, n_pixels: int) -> float:
    """Tell a deficit of black pixels from an excess, also if p underflows."""
    expected = n_pixels * math.exp(log_p - 1e-12)  # rounding makes no deficit
    return -1.0 if area == 0 or area < expected else 1.0


@kernel
def _combine(
    starts: NDArray[np.int64],
    shapes: NDArray[np.int64],
    tails: NDArray[np.float64],
    weights: NDArray[np.float64],
    log_c: NDArray[np.float64],
    n_pixels: int,
    for_sum: bool,
    scores: NDArray[np.float64],
) -> None:
    for w in range(len(scores)):
        best, total, signed = starts[w], 0.0, 0.0
        for row in range(starts[w], starts[w + 1]):
            if log_c[row] > -_TIE:  # C is 1, but for rounding
                log_c[row] = 0.0
            if log_c[row] < log_c[best] - _TIE:
                best = row
            if for_sum:
                term = -weights[row] * log_c[row]
                total += term
                signed += term * _sign(shapes[row, 1], tails[row, 0], n_pixels)
        if not for_sum:
            total = 0.0 - log_c[best]
            signed = _sign(shapes[best, 1], tails[best, 0], n_pixels)
        scores[w, VALUE] = total
        scores[w, SIGN] = -1.0 if signed < 0 else 1.0
        for column in range(4):
            scores[w, THRESHOLD + column] = shapes[best, column]


class WindowStatistic:
    """Scores batches of framed windows. It holds buffers: use one for each thread."""

    def __init__(
        self,
        window: int,
        statistic: str,
        compatibility: Compatibility,
        pixels_per_batch: int = _PIXELS_PER_BATCH,
    ) -> None:
        self.batch_size = max(1, pixels_per_batch // max(window**2, 64))
        self.n_missing = 0
        self._n_pixels = window**2
        self._for_sum = statistic == "sum"
        self._compatibility = compatibility
        n_levels = self.batch_size * (self._n_pixels + 1)
        n_rows = n_levels * (MAX_NODES if self._for_sum else 2)
        self._level_starts = np.empty(self.batch_size + 1, dtype=np.int64)
        self._levels = np.empty((n_levels, 4), dtype=np.int64)
        self._rows = Thresholds(
            np.empty(self.batch_size + 1, dtype=np.int64),
            np.empty((n_rows, 4), dtype=np.int64),
            np.empty((n_rows, 2)),
            np.empty(n_rows),
            np.empty(n_rows),
        )

    def thresholds(
        self, windows: NDArray[np.int32], means: NDArray[np.float64], *, complete: bool
    ) -> Thresholds:
        """Return one batch's thresholds, valid until the next call.

        Unless ``complete``, only each window's least C is sure to be filled in.
        """
        starts, shapes, tails, weights, log_c = self._rows
        starts = starts[: len(windows) + 1]
        levels = (self._level_starts, self._levels)
        measure(windows, *levels)
        choose_thresholds(
            *levels, means, self._n_pixels, self._for_sum, starts, shapes, weights
        )
        n = starts[-1]
        shapes, tails, log_c = shapes[:n], tails[:n], log_c[:n]
        log_tails(starts, shapes, means, tails)
        self.n_missing += self._compatibility(
            starts, shapes, tails, not complete, log_c
        )
        return Thresholds(starts, shapes, tails, weights[:n], log_c)

    def __call__(
        self, windows: NDArray[np.int32], means: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Return the scores on windows whose pixels should be Poisson(``means``)."""
        scores = np.empty((len(windows), N_COLUMNS))
        for start in range(0, len(windows), self.batch_size):
            part = slice(start, start + self.batch_size)
            rows = self.thresholds(windows[part], means[part], complete=self._for_sum)
            _combine(*rows, self._n_pixels, self._for_sum, scores[part])
        return scores
