"""Repeat the work on one window, and keep the steps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dos.table import DensityOfStates
from .functionals import interior
from .scan import make_scanner
from .scanner import median_realization, window_corners
from .settings import ScanSettings
from .statistic import THRESHOLD, VALUE
from .tile import Images
from .trials import LN10


@dataclass(frozen=True)
class Explanation:
    """One window, in the realisation and at the norm that the maps report.

    ``counts`` is the window as observed and ``corrected`` as tested, against the
    expectation ``target``. Both are 0 outside the ``footprint``.

    ``thresholds`` are those that were tried. For each,
    ``shapes`` has a row of area, perimeter and Euler characteristic, ``probabilities``
    the chance of a black pixel, and ``strengths`` D before the trial correction.
    ``winner`` indexes the threshold of the maps, and ``deviation_strength`` is this
    realisation's corrected value.
    """

    footprint: NDArray[np.bool_]
    counts: NDArray[np.int32]
    corrected: NDArray[np.int32]
    target: float
    thresholds: NDArray[np.int64]
    shapes: NDArray[np.int64]
    probabilities: NDArray[np.float64]
    strengths: NDArray[np.float64]
    winner: int
    deviation_strength: float


def explain_window(
    counts: NDArray[Any],
    background: NDArray[Any],
    known: NDArray[Any] | None,
    settings: ScanSettings,
    index: tuple[int, int, int],
    *,
    seed: int,
    dos: DensityOfStates | None = None,
    wrap: bool = False,
) -> Explanation:
    """Explain the pixel (image, row, column) of a `scan` with these arguments."""
    image, y, x = index
    if not background[index] > 0:
        raise ValueError(
            f"the pixel at x={x}, y={y} is masked or has no background, so it has no "
            "window; choose one where the maps are not NaN"
        )
    scanner = make_scanner(background, settings, seed=seed, dos=dos)
    tile = Images(counts, background, known, wrap).tile(
        image, slice(y, y + 1), slice(x, x + 1), settings.window
    )
    corners, statistic = window_corners(tile), scanner.statistic()
    norms = scanner.norms(tile, corners)
    scores = np.array(
        [
            [scanner.scores(statistic, tile, corners, norm, r)[0] for norm in norms]
            for r in range(settings.n_realizations)
        ]
    )
    realization = int(median_realization(scores[..., VALUE].min(axis=1)))
    least = int(scores[realization, :, VALUE].argmin())
    score, norm = scores[realization, least], norms[least]
    targets = scanner.targets(tile, corners, norm)
    ((_, windows, _),) = scanner.windows(
        tile, corners, [norm], targets[None], realization, 1
    )
    rows = statistic.thresholds(statistic.measure(windows), targets)
    return Explanation(
        footprint=settings.footprint,
        counts=tile.counts * settings.footprint,
        corrected=interior(windows)[0] * settings.footprint,
        target=float(targets[0]),
        thresholds=rows.shapes[:, 0].copy(),
        shapes=rows.shapes[:, 1:].copy(),
        probabilities=np.exp(rows.tails[:, 0]),
        strengths=np.maximum(-rows.log_c / LN10, 0),
        winner=int(np.searchsorted(rows.shapes[:, 0], score[THRESHOLD])),
        deviation_strength=float(score[VALUE] / LN10),
    )
