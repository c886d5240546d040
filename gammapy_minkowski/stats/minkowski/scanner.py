"""Correct, score and combine the windows of one tile."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ...utils.parallel import stop_if_abandoned
from .calibration import Calibration, snap
from .compatibility import Compatibility
from .correction import correct_pixels, correct_windows, stream_key
from .footprint import window_sums
from .functionals import Versions, empty_windows, interior
from .settings import ScanSettings
from .statistic import (
    AREA,
    EULER,
    N_COLUMNS,
    PERIMETER,
    SIGN,
    THRESHOLD,
    VALUE,
    WindowStatistic,
)
from .tile import Tile
from .trials import (
    LN10,
    correct_by_union_bound,
    correct_for_trials,
    gaussian_equivalent,
)

Norm = float | NDArray[np.float64]  # of the background: one, or one for each window
_LOW, _HIGH, _OWN = 1, 2, 3  # their places in `Scanner.norms`
_CLEARLY_WORSE = 0.03  # in -ln C. It sets the speed, and no result.


@dataclass(frozen=True)
class Scanner:
    """All that the tiles of a scan share.

    ``global_targets`` has each image's target at norm 1, or is `None` for the local
    correction.
    """

    settings: ScanSettings
    seed: int
    compatibility: Compatibility
    calibration: Calibration | None
    global_targets: NDArray[np.float64] | None

    def statistic(self) -> WindowStatistic:
        """Return the statistic, with buffers for the calling thread."""
        return WindowStatistic(
            self.settings.window,
            self.settings.statistic,
            self.compatibility,
            window_shape=self.settings.window_shape,
        )

    def norms(self, tile: Tile, corners: NDArray[np.int64]) -> list[Norm]:
        """Return the norms to try, of which the first is 1."""
        error = self.settings.background_uncertainty
        if not error:
            return [1.0]
        y, x, inside = corners[:, 0], corners[:, 1], self.settings.footprint
        unexplained = window_sums(tile.counts - tile.known, inside)[y, x]
        with np.errstate(over="ignore"):
            own = unexplained / window_sums(tile.background, inside)[y, x]
        return [1.0, 1 - error, 1 + error, own.clip(1 - error, 1 + error)]

    def targets(
        self, tile: Tile, corners: NDArray[np.int64], norm: Norm
    ) -> NDArray[np.float64]:
        """Return the expectation to which each window is brought."""
        if self.global_targets is None:
            base = tile.own(tile.background)[corners[:, 0], corners[:, 1]]
        else:
            base = np.full(len(corners), self.global_targets[tile.image])
        targets: NDArray[np.float64] = base * norm
        if self.calibration is not None:
            return snap(targets, self.settings.window)
        return np.maximum(targets, np.finfo(float).tiny)

    def windows(
        self,
        tile: Tile,
        corners: NDArray[np.int64],
        norms: list[Norm],
        targets: NDArray[np.float64],
        realization: int,
        batch_size: int,
    ) -> Iterator[tuple[slice, NDArray[np.int32], Versions]]:
        """Yield batches of corrected, framed windows, in one buffer.

        ``targets`` has a row for each norm, and the windows have a version for each.
        """
        key = stream_key(self.seed, tile.image, realization)
        arrays = (tile.counts, tile.background, tile.known)
        each_norm = np.stack([np.full(len(corners), norm) for norm in norms], axis=1)
        each_target = np.ascontiguousarray(targets.T)
        whole_maps = {
            k: _correct_on_the_map(*arrays, tile.places, norm, targets[k, 0], key)
            for k, norm in enumerate(norms)
            if self.global_targets is not None and np.ndim(norm) == 0
        }
        size = min(batch_size, len(corners))
        buffer = empty_windows(size, tile.window)
        room = Versions.room(size, len(norms), tile.window**2 * (len(norms) > 1))
        for start in range(0, len(corners), batch_size):
            stop_if_abandoned()
            part = slice(start, start + batch_size)
            batch, scales = corners[part], (each_norm[part], each_target[part])
            windows = buffer[: len(batch)]
            if self.global_targets is None:
                correct_windows(
                    *arrays, batch, scales[0], scales[1], key, windows, *room
                )
                yield part, windows, room
                continue
            each = windows[None].repeat(len(norms), 0) if norms[1:] else windows[None]
            for k, pixels in enumerate(map(interior, each)):
                if k in whole_maps:
                    pixels[:] = _cut(whole_maps[k], batch, tile.window)
                    continue
                counts, background, known, places = (
                    _cut(array, batch, tile.window) for array in (*arrays, tile.places)
                )
                norm, target = (scale[:, k, None, None] for scale in scales)
                pixels[:] = _correct_on_the_map(
                    counts, background, known, places, norm, target, key
                )
            yield part, each[0], Versions.of(each) if norms[1:] else room

    def corrected_neg_log_p(
        self, values: NDArray[np.float64], targets: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Turn the statistic into -ln(p-value)."""
        values = np.ascontiguousarray(values)
        if self.calibration is not None:
            return self.calibration.neg_log_p(values, targets)
        if isinstance(self.settings.n_trials, int):
            return correct_for_trials(values, self.settings.n_trials)
        return correct_by_union_bound(values, targets, self.settings.n_pixels)

    def scores(
        self,
        statistic: WindowStatistic,
        tile: Tile,
        corners: NDArray[np.int64],
        norm: Norm,
        realization: int,
    ) -> NDArray[np.float64]:
        """Return the scores at one norm, corrected for trials."""
        targets = self.targets(tile, corners, norm)
        scores = np.empty((len(corners), N_COLUMNS))
        for part, windows, _ in self.windows(
            tile, corners, [norm], targets[None], realization, statistic.batch_size
        ):
            scores[part] = statistic(windows, targets[part])
        scores[:, VALUE] = self.corrected_neg_log_p(scores[:, VALUE], targets)
        return scores

    def least_scores(
        self,
        statistic: WindowStatistic,
        tile: Tile,
        corners: NDArray[np.int64],
        norms: list[Norm],
        realization: int,
    ) -> NDArray[np.float64]:
        """Return each window's least score over `norms`, with the sign at norm 1.

        A norm that is clearly worse than an earlier one gets a lower limit only. Where
        that wins all the same, by its correction for trials, it is scored in full.
        """
        if len(norms) == 1:
            return self.scores(statistic, tile, corners, norms[0], realization)
        targets = np.stack([self.targets(tile, corners, norm) for norm in norms])
        scores = np.empty((*targets.shape, N_COLUMNS))
        values, enough = np.full((2, *targets.shape), np.inf)
        own = np.asarray(norms[_OWN])
        inside = (own > norms[_LOW]) & (own < norms[_HIGH])  # else it repeats those
        for part, windows, versions in self.windows(
            tile, corners, norms, targets, realization, statistic.batch_size
        ):
            handles = statistic.measure(windows, versions)
            limit = np.full(len(windows), np.inf)
            for k in (0, _OWN, _LOW, _HIGH):
                some = np.flatnonzero(inside[part]) if k == _OWN else slice(None)
                found = statistic.scores(
                    handles[k][some], targets[k, part][some], limit[some]
                )
                scores[k, part][some], values[k, part][some] = found, found[:, VALUE]
                enough[k, part] = limit
                np.minimum(limit, values[k, part] + _CLEARLY_WORSE, out=limit)

        limited = values > enough
        for k in range(len(norms)):
            rest = np.flatnonzero(inside) if k == _OWN else slice(None)
            values[k][rest] = self.corrected_neg_log_p(
                values[k][rest], targets[k][rest]
            )
        every = np.arange(len(corners))
        while (doubt := limited[winners := values.argmin(axis=0), every]).any():
            for k in np.unique(winners[doubt]):
                rows = np.flatnonzero(doubt & (winners == k))
                norm = np.broadcast_to(norms[k], len(corners))[rows]
                found = self.scores(statistic, tile, corners[rows], norm, realization)
                scores[k, rows], values[k, rows] = found, found[:, VALUE]
                limited[k, rows] = False
        least = scores.reshape(-1, N_COLUMNS).take(winners * len(every) + every, axis=0)
        least[:, VALUE], least[:, SIGN] = values.min(axis=0), scores[0, :, SIGN]
        return np.asarray(least)


def window_corners(tile: Tile) -> NDArray[np.int64]:
    """List the windows of a tile's unmasked pixels, as `correct_windows` takes them."""
    x, y = np.nonzero(tile.own(tile.background).T)
    return corners_at(tile, y, x)


def corners_at(
    tile: Tile, y: NDArray[np.intp], x: NDArray[np.intp]
) -> NDArray[np.int64]:
    """List the windows of some of a tile's own pixels, sorted by column, then row."""
    return np.stack([y, x, tile.own(tile.places)[y, x]], axis=1)


def median_realization(values: NDArray[np.float64]) -> NDArray[np.int64]:
    """Return the index of the median along the first axis: the lower of two."""
    index: NDArray[np.int64] = np.argsort(values, axis=0, kind="stable")[
        (len(values) - 1) // 2
    ]
    return index


def scan_tile(
    tile: Tile, scanner: Scanner
) -> tuple[tuple[Any, ...], dict[str, NDArray[np.float64]], int]:
    """Return where results belong, their values, and the number of unknown shapes."""
    corners, statistic = window_corners(tile), scanner.statistic()
    results = score_windows(scanner, statistic, tile, corners)
    y, x = corners[:, 0], corners[:, 1]
    real = window_sums(
        (tile.background > 0).astype(np.uint16), scanner.settings.footprint
    )
    results["coverage"] = real[y, x] / scanner.settings.n_pixels
    index = (tile.image, y + tile.rows.start, x + tile.columns.start)
    return index, results, statistic.n_missing


def score_windows(
    scanner: Scanner, statistic: WindowStatistic, tile: Tile, corners: NDArray[np.int64]
) -> dict[str, NDArray[np.float64]]:
    """Return what the maps hold for these windows, but for the coverage."""
    norms = scanner.norms(tile, corners)
    scores = np.empty((scanner.settings.n_realizations, len(corners), N_COLUMNS))
    for realization, least in enumerate(scores):
        least[:] = scanner.least_scores(statistic, tile, corners, norms, realization)
    return _combine_realizations(scores)


def _combine_realizations(
    scores: NDArray[np.float64],
) -> dict[str, NDArray[np.float64]]:
    results = {}
    typical = scores[0]
    mean = neg_log_p = typical[:, VALUE]
    if len(scores) > 1:
        values = scores[:, :, VALUE]
        typical = scores[median_realization(values), np.arange(values.shape[1])]
        by_window = np.ascontiguousarray(values.T)  # sums in one order for any tile
        mean = by_window.mean(axis=1)
        results["deviation_strength_std"] = by_window.std(axis=1, ddof=1) / LN10
        # e times the geometric mean of p-values is a p-value (Vovk & Wang 2020).
        neg_log_p = np.maximum(mean - 1, 0)
    return results | {
        "deviation_strength": mean / LN10,
        "significance": typical[:, SIGN] * gaussian_equivalent(neg_log_p) + 0.0,
        "threshold": typical[:, THRESHOLD],
        "area": typical[:, AREA],
        "perimeter": typical[:, PERIMETER],
        "euler": typical[:, EULER],
    }


def _cut(array: NDArray[Any], corners: NDArray[np.int64], window: int) -> NDArray[Any]:
    return sliding_window_view(array, (window, window))[corners[:, 0], corners[:, 1]]


def _correct_on_the_map(
    counts: NDArray[np.int32],
    background: NDArray[np.float64],
    known: NDArray[np.float64],
    places: NDArray[np.int64],
    norm: Norm,
    target: Norm,
    key: np.uint64,
) -> NDArray[np.int32]:
    """Correct with draws that belong to the map's pixels, whatever the window."""
    corrected = counts.flatten()
    expected = np.maximum(norm * background + known, 0).ravel()
    targets = np.broadcast_to(target, counts.shape).flatten()
    correct_pixels(corrected, expected, targets, places.ravel(), key)
    return corrected.reshape(counts.shape)
