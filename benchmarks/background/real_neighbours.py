"""False detections and rows beside a source, in real stacks of empty H.E.S.S. runs.

The passes after the first judge the sky around an excluded source. Each random stack of
6 to 24 runs gets one Gaussian, with a sigma of up to 0.3 deg and 300 to 5000 events.
Whatever lies beyond three widths of its image is false.
"""

import argparse
import warnings

import numpy as np
from astropy.coordinates import SkyCoord

from benchmarks.background.false_alarms import PSF, least_p
from benchmarks.background.real_power import profile, stacked
from benchmarks.background.stacks import cached, empty_runs
from gammapy_minkowski import MultiscaleMapEstimator

CENTER = SkyCoord(0.4, 0.3, unit="deg")  # that of `profile`


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stacks", type=int, default=100)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    runs = cached("empty-runs-coarse", lambda: empty_runs(0.04))
    rng, p_values, strays = np.random.default_rng(0), [], []
    for _ in range(args.stacks):
        picks = rng.choice(len(runs), rng.integers(6, 25), replace=False)
        dataset, size = stacked([runs[i] for i in picks]), rng.uniform(0.01, 0.3)
        events = np.exp(rng.uniform(*np.log([300, 5000])))
        dataset.counts.data += rng.poisson(events * profile(dataset, size))
        maps, reach = MultiscaleMapEstimator().run(dataset), 3 * np.hypot(size, PSF)
        near = dataset.counts.geom.separation(CENTER).deg < reach
        p_values.append(least_p(maps, near))
        rows = maps.find_sources()
        away = SkyCoord(rows["ra"], rows["dec"], unit="deg").separation(CENTER).deg
        strays.append(np.max(rows["significance"][away > reach].data, initial=0))
    p, sigmas = np.array(p_values), np.array(strays)
    print(
        f"Detections in {len(p)} stacks: {np.sum(p <= 0.1)} at p <= 0.1, "
        f"{np.sum(p <= 0.01)} at 0.01; the least is {p.min():.2g}\n"
        f"Rows: {np.sum(sigmas > 0)} stacks have a false one, {np.sum(sigmas > 3)} "
        f"above 3 sigma; the highest has {sigmas.max():.1f}"
    )


if __name__ == "__main__":
    main()
