"""Scan whole images, tile by tile."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm.auto import tqdm

from ...dos.table import DensityOfStates
from ...exceptions import MissingMacrostateWarning, warn
from ...utils.parallel import run_tasks
from . import compatibility
from .calibration import calibrate, grid_points
from .scanner import Scanner, scan_tile
from .settings import ScanSettings
from .tile import Images

_NAMES = (
    "deviation_strength",
    "significance",
    "threshold",
    "coverage",
    "area",
    "perimeter",
    "euler",
)
_TILE_SIDE = 128
_SCORES_PER_TILE = 2**19  # bounds the memory of many realisations


def make_scanner(
    background: NDArray[Any],
    settings: ScanSettings,
    *,
    seed: int,
    dos: DensityOfStates | None = None,
    n_jobs: int = 1,
    backend: str | None = None,
    progress: bool = False,
) -> Scanner:
    """Prepare the table and the calibration that a background needs."""
    dos = settings.table(dos)
    prepared = compatibility.prepare(
        settings.window, settings.functionals, dos, settings.window_shape
    )
    global_targets = None
    if settings.acceptance_correction == "global":
        largest = background.max(axis=(1, 2)).astype(np.float64)
        global_targets = largest * (settings.target_acceptance or 1.0)
    calibration = None
    if settings.is_calibrated:
        targets = background if global_targets is None else global_targets
        calibration = calibrate(
            grid_points(targets, settings),
            settings,
            dos,
            n_jobs=n_jobs,
            backend=backend,
            progress=progress,
        )
    return Scanner(settings, seed, prepared, calibration, global_targets)


def scan(
    counts: NDArray[Any],
    background: NDArray[Any],
    known: NDArray[Any] | None,
    settings: ScanSettings,
    *,
    seed: int,
    dos: DensityOfStates | None = None,
    wrap: bool = False,
    n_jobs: int = 1,
    backend: str | None = None,
    progress: bool = False,
    tile_side: int | None = None,
) -> dict[str, NDArray[np.float64]]:
    """WindowStatistic the window of every unmasked pixel.

    The arrays have the shape (images, rows, columns), and the caller has checked them.
    ``background`` is 0 where a pixel is masked, and the results are NaN there. With
    ``wrap``, the last column is next to the first. No result depends on ``n_jobs``,
    ``backend`` or ``tile_side``.
    """
    parallel: dict[str, Any] = {"n_jobs": n_jobs, "backend": backend}
    scanner = make_scanner(
        background, settings, seed=seed, dos=dos, progress=progress, **parallel
    )
    images = Images(counts, background, known, wrap)
    side = tile_side or min(
        _TILE_SIDE, math.isqrt(_SCORES_PER_TILE // settings.n_realizations)
    )
    _, height, width = counts.shape
    places = itertools.product(
        range(len(counts)), _slices(height, side), _slices(width, side)
    )
    tiles = (
        images.tile(image, rows, columns, settings.window)
        for image, rows, columns in places
        if background[image, rows, columns].any()
    )

    names = _NAMES + ("deviation_strength_std",) * (settings.n_realizations > 1)
    maps = {name: np.full(counts.shape, np.nan) for name in names}
    n_missing = 0
    total = np.count_nonzero(background) if progress else None
    with tqdm(desc="Scan", total=total, unit=" windows", disable=not progress) as bar:
        for index, results, missing in run_tasks(
            scan_tile, tiles, shared=(scanner,), **parallel
        ):
            flat = np.ravel_multi_index(index, counts.shape)
            for name, values in results.items():
                maps[name].reshape(-1)[flat] = values
            n_missing += missing
            bar.update(len(flat))
    warn_of_missing(n_missing)
    return maps


def warn_of_missing(n_missing: int) -> None:
    """Warn if shapes were seen that the table lacks."""
    if n_missing:
        warn(
            f"{n_missing:,} shapes are not in the sampled table, and counted as one "
            "image each, which can overstate their deviation strength; sample the "
            "table to a finer precision",
            MissingMacrostateWarning,
        )


def _slices(length: int, longest: int) -> list[slice]:
    """Split a length into nearly equal parts."""
    n_parts = -(-length // longest)
    edges = [length * part // n_parts for part in range(n_parts + 1)]
    return [slice(*pair) for pair in itertools.pairwise(edges)]
