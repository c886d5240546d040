"""What the statistical studies share: simulated windows, and where figures go."""

import os
from pathlib import Path

import numpy as np
from scipy import stats

from gammapy_minkowski.stats.minkowski import compatibility
from gammapy_minkowski.stats.minkowski.functionals import empty_windows, interior
from gammapy_minkowski.stats.minkowski.settings import FUNCTIONALS, ScanSettings
from gammapy_minkowski.stats.minkowski.statistic import VALUE, WindowStatistic

IMAGES = Path(__file__).parents[2] / "docs" / "images"
BATCH = 20_000


def shared_file(name):
    """Return a file of the folder that MINKOWSKI_DATASETS names."""
    if "MINKOWSKI_DATASETS" not in os.environ:
        raise SystemExit(f"set MINKOWSKI_DATASETS to the folder that holds {name}")
    return Path(os.environ["MINKOWSKI_DATASETS"], name)


def empty_sky(mean, window, n_windows, seed):
    """Yield batches of Poisson windows, from NumPy's random numbers.

    This inverts the distribution function, by a table where 16 bits decide.
    """
    rng = np.random.default_rng(seed)
    cdf = stats.poisson.cdf(np.arange(int(mean + 12 * mean**0.5) + 30), mean)
    edges = np.searchsorted(cdf, np.arange(2**16 + 1) / 2**16)
    table = np.where(edges[:-1] == edges[1:], edges[:-1], -1).astype(np.int32)
    for start in range(0, n_windows, BATCH):
        size = min(BATCH, n_windows - start) * window**2
        bits = rng.integers(2**16, size=size, dtype=np.uint16)
        counts = table.take(bits)
        open_ = np.flatnonzero(counts < 0)
        exact = (bits[open_] + rng.random(len(open_))) / 2**16
        counts[open_] = np.searchsorted(cdf, exact)
        yield counts.reshape(-1, window, window)


def framed(counts):
    windows = empty_windows(*counts.shape[:2])
    interior(windows)[:] = counts
    return windows


def statistic_of(window, statistic="max", functionals=FUNCTIONALS):
    """Return the function that gives -ln C of framed windows, as a scan does."""
    dos = ScanSettings(window, functionals).table(None)
    scorer = WindowStatistic(
        window, statistic, compatibility.prepare(window, functionals, dos)
    )
    return lambda windows, mean: scorer(windows, np.full(len(windows), mean))[:, VALUE]
