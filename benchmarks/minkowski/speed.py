"""Time the estimator, as ratios within one run. Use a quiet machine.

With --quick, give only the times of the slower settings over that of the defaults. With
--against, also time the defaults of another checkout of the package.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from gammapy.datasets import MapDataset
from gammapy.estimators import ExcessMapEstimator
from gammapy.maps import Map

from benchmarks.minkowski.studies import shared_file
from gammapy_minkowski import MinkowskiMapEstimator, simulate_counts

FIRST_CALL = """
import time, numpy as np
from gammapy_minkowski.stats.minkowski.scan import make_scanner, scan
from gammapy_minkowski.stats.minkowski.settings import ScanSettings
ones = np.ones((1, 20, 20))
scan(ones, ones, None, ScanSettings(2), seed=0)
start = time.perf_counter()
make_scanner(ones, ScanSettings(), seed=0)
print(time.perf_counter() - start)
"""
SURVEY = """
import resource, time, numpy as np
from gammapy.maps import Map
from gammapy_minkowski import MinkowskiMapEstimator
counts, background = (Map.create(npix=(10_000, 500), binsz=0.02) for _ in range(2))
rng = np.random.default_rng(0)
for row in range(500):
    background.data[row] = np.exp(-((row - 250) / 150) ** 2) * (
        2 + np.sin(np.arange(10_000) / 40)
    )
    counts.data[row] = rng.poisson(background.data[row])
before, start = resource.getrusage(0).ru_maxrss, time.perf_counter()
MinkowskiMapEstimator(n_jobs=1).run(counts, background=background)
print(time.perf_counter() - start, (resource.getrusage(0).ru_maxrss - before) / 1e6)
"""


DEFAULTS = """
import sys, time
from gammapy.datasets import MapDataset
from gammapy_minkowski import MinkowskiMapEstimator
dataset, estimator = MapDataset.read(sys.argv[1]), MinkowskiMapEstimator(n_jobs=1)
estimator.background_model = "fixed"
for line in sys.stdin:
    start = time.process_time()
    estimator.run(dataset)
    print(time.process_time() - start, flush=True)
"""
FIELD = "hess-rxj1713.fits.gz"


def medians(calls, repeats, clock=time.perf_counter):
    """Time warm calls in turns."""
    times = np.empty((repeats + 1, len(calls)))
    for row in times:
        for column, call in enumerate(calls.values()):
            start = clock()
            call()
            row[column] = clock() - start
    return dict(zip(calls, np.median(times[1:], axis=0), strict=True))


def run(data, background=None, n_jobs=1, **options):
    estimator = MinkowskiMapEstimator(n_jobs=n_jobs, **options)
    return lambda: estimator.run(data, background=background)


def in_new_process(code, **variables):
    """Return the time that ``code`` takes, and the numbers that it prints."""
    start = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, "-c", code], env=os.environ | variables
    )
    return time.perf_counter() - start, *map(float, output.split())


def slower_settings(dataset):
    return {
        "background_uncertainty=0.1": run(dataset, background_uncertainty=0.1),
        'functionals="euler"': run(dataset, functionals="euler"),
        'functionals=("perimeter", "euler")': run(
            dataset, functionals=("perimeter", "euler")
        ),
    }


def quick(dataset):
    calls = {"defaults": run(dataset)} | slower_settings(dataset)
    times = medians(calls, 7, time.process_time)
    print("CPU times on RX J1713.7-3946, and over that of the defaults")
    for name, seconds in times.items():
        print(
            f"  {name:34} {seconds * 1e3:7.0f} ms {seconds / times['defaults']:6.2f} x"
        )


def against(other, repeats=31):
    """Time a fixed scan here and in another checkout, in two processes, in turns."""
    with contextlib.ExitStack() as stack:
        workers = [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-c", DEFAULTS, shared_file(FIELD).resolve()],
                    cwd=folder,  # which comes first in the search for the package
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    text=True,
                )
            )
            for folder in (Path(__file__).parents[2], other)
        ]
        times = np.empty((repeats + 1, 2))
        for row, column in np.ndindex(times.shape):
            print(file=workers[column].stdin, flush=True)
            times[row, column] = workers[column].stdout.readline()
    here, there = np.median(times[1:], axis=0) * 1e3
    ratio = np.median(times[1:, 0] / times[1:, 1])
    print(f"Fixed: {here:.0f} ms here, {there:.0f} ms in {other}; {ratio:.2f} x")


def everything(dataset):
    background = MinkowskiMapEstimator().run(dataset)["background"]
    n_windows = np.count_nonzero(background.data)
    level = background.data.sum() / n_windows
    deep = dataset.copy()
    deep.background = dataset.npred_background() * (100 / level)
    deep.counts = simulate_counts(deep.background, random_state=0)

    excess = ExcessMapEstimator("0.169 deg")
    calls = {
        "ExcessMapEstimator": lambda: excess.run(dataset),
        "defaults, one thread": run(dataset),
        'background_model="fixed"': run(dataset, background_model="fixed"),
        "defaults, two threads": run(dataset, n_jobs=2),
        "100 counts a pixel": run(deep),
        'n_trials="calibrated"': run(dataset, n_trials="calibrated"),
        'statistic="sum"': run(dataset, statistic="sum"),
        'acceptance_correction="global"': run(dataset, acceptance_correction="global"),
        'functionals="area"': run(dataset, functionals="area"),
        'the same, window_shape="round"': run(
            dataset, functionals="area", window_shape="round"
        ),
    }
    times = medians(calls | slower_settings(dataset), 7)
    print(f"RX J1713.7-3946: {n_windows:,} windows, {level:.2f} counts a pixel")
    for name, seconds in times.items():
        ratio = seconds / times["ExcessMapEstimator"]
        print(f"  {name:34} {seconds * 1e3:7.0f} ms {ratio:6.2f} x")

    print("The same field, scaled")
    for mean in (0.01, 0.1, 1, 5, 10, 100, 1000, 10_000):
        scaled = background * (mean / level)
        call = run(simulate_counts(scaled, random_state=0), scaled)
        seconds = medians({"scan": call}, 3)["scan"]
        print(
            f"  {mean:6g} counts a pixel {seconds / n_windows * 1e6:6.1f} µs a window"
        )

    sizes = {}
    for copies in (1, 10):
        wide = Map.create(npix=(250 * copies, 250), binsz=0.02)
        wide.data = np.tile(background.data[0], copies)
        sizes[copies] = run(simulate_counts(wide, random_state=0), wide)
    times = medians(sizes, 5)
    print(f"Ten times the pixels take {times[10] / times[1]:.1f} times as long")

    _, seconds, gigabytes = in_new_process(SURVEY)
    print(f"10,000 x 500 pixels take {seconds:.1f} s, and add {gigabytes:.2f} GB")
    with tempfile.TemporaryDirectory() as cache:
        for name in ("An empty Numba cache", "The next process"):
            total, table = in_new_process(FIRST_CALL, NUMBA_CACHE_DIR=cache)
            print(f"{name}: {total:.1f} s, of which {table:.2f} s for the table")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    arguments = parser.parse_args()
    (quick if arguments.quick else everything)(MapDataset.read(shared_file(FIELD)))
    if arguments.against:
        against(arguments.against)
