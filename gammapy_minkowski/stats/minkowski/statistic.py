"""From corrected windows to one uncorrected score each."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...utils.jit import kernel
from .compatibility import Compatibility
from .footprint import footprint, n_pixels
from .functionals import Versions, empty_windows, interior, measure
from .poisson import log_tails
from .thresholds import MAX_NODES, choose_thresholds

# The columns of an array of scores. VALUE is -ln C, its largest or its sum, and the
# shape is that at the threshold with the least C.
VALUE, SIGN, THRESHOLD, AREA, PERIMETER, EULER = range(6)
N_COLUMNS = 6
_TIE = 1e-9
_PIXELS_PER_BATCH = 2**17  # keeps a batch in the CPU's cache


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
        *,
        window_shape: str = "square",
    ) -> None:
        self.batch_size = max(1, pixels_per_batch // max(window**2, 64))
        self.n_missing = 0
        self._n_pixels = n_pixels(window, window_shape)
        self._inside = None
        if self._n_pixels < window**2:  # the square's corners stay white
            self._inside = empty_windows(1, window)
            interior(self._inside)[:] = footprint(window, window_shape)
        self._for_sum = statistic == "sum"
        self._compatibility = compatibility
        self._level_starts = np.empty(1, dtype=np.int64)
        self._levels = np.empty((0, 4), dtype=np.int64)
        n_rows = self.batch_size * (self._n_pixels + 1)
        n_rows *= MAX_NODES if self._for_sum else 2
        self._rows = Thresholds(
            np.empty(self.batch_size + 1, dtype=np.int64),
            np.empty((n_rows, 4), dtype=np.int64),
            np.empty((n_rows, 2)),
            np.empty(n_rows),
            np.empty(n_rows),
        )

    def measure(
        self, windows: NDArray[np.int32], versions: Versions | None = None
    ) -> NDArray[np.int64]:
        """Measure a batch, and return a handle for each window, valid until the next.

        With ``versions``, which overwrite the windows, there is a row for each.
        """
        firsts, places, counts = versions or Versions.room(len(windows))
        if self._inside is not None:
            windows, used = windows * self._inside, slice(firsts[len(windows)])
            counts = counts[used] * self._inside.take(places[used])[:, None]
        n = len(windows) * counts.shape[1]
        if n >= len(self._level_starts):
            self._level_starts = np.empty(n + 1, dtype=np.int64)
            self._levels = np.empty((n * (self._n_pixels + 1), 4), dtype=np.int64)
        measure(windows, firsts, places, counts, self._level_starts, self._levels)
        handles = np.arange(n)
        return handles.reshape(len(windows), -1).T.copy() if versions else handles

    def thresholds(
        self,
        handles: NDArray[np.int64],
        means: NDArray[np.float64],
        enough: NDArray[np.float64] | None = None,
    ) -> Thresholds:
        """Return the thresholds of measured windows, valid until the next call.

        All their C are filled in, unless ``enough`` is given: see `Compatibility`.
        """
        starts, shapes, tails, weights, log_c = self._rows
        starts = starts[: len(handles) + 1]
        measured = (self._level_starts, self._levels, handles)
        choose_thresholds(
            *measured, means, self._n_pixels, self._for_sum, starts, shapes, weights
        )
        n = starts[-1]
        shapes, tails, log_c = shapes[:n], tails[:n], log_c[:n]
        log_tails(starts, shapes, means, tails)
        self.n_missing += self._compatibility(starts, shapes, tails, enough, log_c)
        return Thresholds(starts, shapes, tails, weights[:n], log_c)

    def scores(
        self,
        handles: NDArray[np.int64],
        means: NDArray[np.float64],
        enough: NDArray[np.float64],
    ) -> NDArray[np.float64]:
        """Return the scores of measured windows.

        A value above a window's ``enough`` may be a lower limit, with any shape.
        """
        scores = np.empty((len(handles), N_COLUMNS))
        if len(handles):
            rows = self.thresholds(handles, means, None if self._for_sum else enough)
            _combine(*rows, self._n_pixels, self._for_sum, scores)
        return scores

    def __call__(
        self, windows: NDArray[np.int32], means: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Return the scores of windows whose pixels should be Poisson(``means``)."""
        scores = np.empty((len(windows), N_COLUMNS))
        for start in range(0, len(windows), self.batch_size):
            part = slice(start, start + self.batch_size)
            handles = self.measure(windows[part])
            scores[part] = self.scores(
                handles, means[part], np.full(len(handles), np.inf)
            )
        return scores
