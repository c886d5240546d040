"""Simulate the null distributions that ship with the package.

Each grid point is kept in a scratch folder as it is done, so a killed run resumes.
"""

import argparse
from pathlib import Path

from tqdm import tqdm

import gammapy_minkowski.stats.minkowski
from gammapy_minkowski.stats.minkowski import compatibility
from gammapy_minkowski.stats.minkowski.calibration import grid, store
from gammapy_minkowski.stats.minkowski.settings import ScanSettings
from gammapy_minkowski.utils.parallel import run_tasks

LARGEST_MEAN = 1000


def n_chains(point):
    """Spend most on the backgrounds of real maps."""
    mean = grid.point_mean(point)
    return store.N_CHAINS * (1 if mean > 120 else 2 if mean > 12 else 3)


def one_point(point, key, prepared, scratch):
    path = scratch / key.names[0] / f"{point}.fits"
    if not path.exists():
        curve = store.simulate_point(point, key, prepared, n_chains(point))
        store.write_curves(path, key, {point: curve})
    return point, store.read_curves(path, key)[point]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path)
    parser.add_argument("--n-jobs", type=int, default=1)
    arguments = parser.parse_args()
    data = Path(gammapy_minkowski.stats.minkowski.__file__).parent / "data"
    for statistic in ("max", "sum"):
        settings = ScanSettings(statistic=statistic)
        dos = settings.table(None)
        key = store.CalibrationKey.of(settings, dos)
        prepared = compatibility.prepare(settings.window, settings.functionals, dos)
        first, last = grid.nearest_point([0, LARGEST_MEAN], settings.window)
        points = range(first, last + 1)
        shared = (key, prepared, arguments.scratch)
        made = run_tasks(one_point, points, shared=shared, n_jobs=arguments.n_jobs)
        curves = dict(tqdm(made, statistic, len(points)))
        for stale in data.glob(f"*-{statistic}-*.fits"):
            stale.unlink()
        store.write_curves(data / f"{key.names[0]}.fits", key, curves)


if __name__ == "__main__":
    main()
