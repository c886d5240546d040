"""The source table on four stretches of CTA's simulated survey of the Galactic plane.

MINKOWSKI_CTA_PLANE names the folder with the sky model and its ``simulate.py``.
Usage: python -m benchmarks.catalog.cta_plane [--seeds N] [--background-model fixed]
"""

import argparse
import itertools
import os
import sys
import time
import warnings

import numpy as np
from gammapy.estimators import ExcessMapEstimator

from gammapy_minkowski import MultiscaleMapEstimator

LONGITUDES = (7.5, 22.5, 37.5, 52.5)
SHARES = (
    "found above 10 sigma",
    "real rows",
    "flux within 15% above 20 sigma",
    "right shape, if also wider than 0.04 deg",
)


def score(rows, truth, pairs):
    """Return the hits and the totals behind each of `SHARES`."""
    row_of = dict(zip(*pairs[::-1], strict=True))
    bright = np.flatnonzero(truth["sigma"] > 20)
    fluxes = [
        k in row_of and abs(rows["flux"][row_of[k]] / truth["flux"][k] - 1) < 0.15
        for k in bright
    ]
    shapes = [
        k in row_of
        and rows["shape"][row_of[k]].replace("ellipse", "gaussian") == truth["shape"][k]
        for k in bright[truth["size"][bright] > 0.04]
    ]
    found = [k in row_of for k in np.flatnonzero(truth["sigma"] > 10)]
    real = np.isin(np.arange(len(rows)), pairs[0])
    return np.array([[sum(hits), len(hits)] for hits in (found, real, fluxes, shapes)])


def timed(job, *arguments):
    start = time.process_time()
    return job(*arguments), time.process_time() - start


def main(options):
    if "MINKOWSKI_CTA_PLANE" not in os.environ:
        raise SystemExit("set MINKOWSKI_CTA_PLANE to the folder that holds simulate.py")
    sys.path.insert(0, os.environ["MINKOWSKI_CTA_PLANE"])
    import simulate

    estimator = MultiscaleMapEstimator(background_model=options.background_model)
    rival = ExcessMapEstimator("0.1 deg", sum_over_energy_groups=True)
    estimator.run(simulate.plane(22.5, width=2)[0]).find_sources()  # loads the kernels
    total = np.zeros((len(SHARES), 2), dtype=int)
    for seed, longitude in itertools.product(range(options.seeds), LONGITUDES):
        dataset, truth = simulate.plane(longitude, seed=seed)
        maps, search = timed(estimator.run, dataset)
        rows, fit = timed(maps.find_sources)
        excess = timed(rival.run, dataset)[1]
        total += (own := score(rows, truth, simulate.pairs(rows, truth)))
        print(
            f"l = {longitude}, seed {seed}: {', '.join(f'{a}/{b}' for a, b in own)}; "
            f"search {search:.1f} s and sources {fit:.1f} s, "
            f"{(search + fit) / excess:.0f} times an excess map",
            flush=True,
        )
    for name, (hits, number) in zip(SHARES, total, strict=True):
        print(f"{name}: {hits} of {number}, {hits / number:.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--background-model", default="fit")
    main(parser.parse_args())
