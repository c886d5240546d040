"""Time the first and the second calibrated run on a real field, from an empty cache."""

import os
import tempfile
import time

from gammapy.datasets import MapDataset

from benchmarks.minkowski.studies import shared_file
from gammapy_minkowski import MinkowskiMapEstimator

CASES = [
    {"window": 8},
    {"window": 13},
    {"window": 13, "statistic": "sum"},
    {"window": 51, "functionals": "area"},
    {"functionals": ("area", "perimeter")},
    {"functionals": "euler"},
    {"functionals": ("perimeter", "euler")},
]

if __name__ == "__main__":
    dataset = MapDataset.read(shared_file("hess-rxj1713.fits.gz"))
    with tempfile.TemporaryDirectory() as cache:
        os.environ["GAMMAPY_MINKOWSKI_CACHE"] = cache
        for options in CASES:
            estimator = MinkowskiMapEstimator(n_trials="calibrated", **options)
            seconds = []
            for _ in range(2):
                start = time.process_time()
                estimator.run(dataset)
                seconds.append(time.process_time() - start)
            print(options, "{:.0f} s, then {:.2f} s".format(*seconds), flush=True)
