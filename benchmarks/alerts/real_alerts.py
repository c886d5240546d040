"""Search a simulated field at the peak of each real alert in $MINKOWSKI_ALERTS.

The memory is the most that Python allocates during the run, with and without the prior.
"""

import os
import time
import tracemalloc
from pathlib import Path

import numpy as np
from gammapy.maps import HpxGeom, Map

from gammapy_minkowski import MultiscaleMapEstimator, simulate_counts
from gammapy_minkowski.geometry.sky import sky_of, to_positions
from gammapy_minkowski.inputs.prior import read_prior


def field_at_peak(path):
    """Return the arguments of a run on 8 x 8 degrees."""
    sky = sky_of(HpxGeom.create(nside=64))
    density = read_prior(path, sky, np.ones(sky.grid.shape, bool)).density
    peak = to_positions(sky.directions(density.argmax()))
    background = Map.create(skydir=peak, width=8, binsz=0.04, proj="TAN") + 1
    return {
        "dataset": simulate_counts(background, random_state=0),
        "background": background,
        "exposure": background.copy(unit="cm2 s") * 1e12,
        "psf": "0.06 deg",
    }


def main():
    for path in sorted(Path(os.environ["MINKOWSKI_ALERTS"]).glob("*.fits*")):
        inputs, estimator = field_at_peak(path), MultiscaleMapEstimator()
        estimator.run(**inputs)
        costs = []
        for prior in (None, path):
            tracemalloc.start()
            start = time.process_time()
            maps = estimator.run(**inputs, prior=prior)
            costs.append(
                (time.process_time() - start, tracemalloc.get_traced_memory()[1])
            )
            tracemalloc.stop()
        seconds, memory = np.subtract(*costs[::-1])
        print(
            f"{path.name}: adds {seconds:.1f} s and {memory / 1e6:.0f} MB; coverage "
            f"{maps.prior_coverage:.3f}, p = {maps.p_value:.2f}, "
            f"limit {maps.upper_limit():.2g}"
        )


if __name__ == "__main__":
    main()
