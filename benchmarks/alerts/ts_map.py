"""`upper_limit_map` against the limits of Gammapy's `TSMapEstimator`, on the Crab.

Both take a point source of index 2, a fixed background, and 95% one-sided. Gammapy's
best flux may be negative and ours may not, so only pixels with a positive one compare.
It pads the map, so the rim is left out too.
"""

import argparse
import functools
import time
import warnings

import astropy.units as u
import numpy as np
from gammapy.datasets import MapDataset
from gammapy.estimators import TSMapEstimator
from scipy import stats

from gammapy_minkowski import MultiscaleMapEstimator

RIM = 0.2 * u.deg


def timed(function):
    start = time.process_time()
    return function(), time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("width", type=float, help="of the cutout, in degrees")
    dataset = MapDataset.read("$MINKOWSKI_DATASETS/hess-crab.fits.gz")
    center = dataset.counts.geom.center_skydir
    dataset = dataset.cutout(center, parser.parse_args().width * u.deg)
    warnings.simplefilter("ignore")
    estimator = MultiscaleMapEstimator(background_model="fixed")
    estimator.run(dataset.cutout(center, 0.5 * u.deg)).upper_limit_map()  # compiles
    ours, our_time = timed(lambda: estimator.run(dataset).upper_limit_map())
    fitted_time = timed(
        lambda: (
            MultiscaleMapEstimator(background_model="fit")
            .run(dataset)
            .upper_limit_map()
        )
    )[1]
    print(
        f"ours, with the search: {our_time:.1f} s, and {fitted_time:.1f} s with the fit"
    )
    inner = ours.geom.separation(center) < (dataset.counts.geom.width.min() / 2 - RIM)
    for summed in (True, False):
        rival = TSMapEstimator(
            kernel_width="0.8 deg",
            n_sigma_ul=stats.norm.ppf(0.95),
            selection_optional=["ul"],
            sum_over_energy_groups=summed,
        )
        theirs, their_time = timed(functools.partial(rival.run, dataset))
        ratio = (ours.quantity / theirs["flux_ul"].quantity).to_value("")
        source = ratio.flat[np.nanargmax(theirs["ts"].data)]
        low, middle, high = np.nanpercentile(
            ratio[inner & (theirs["flux"].data > 0)], [5, 50, 95]
        )
        print(
            f"Gammapy, energies {'summed' if summed else 'apart'}: {their_time:.1f} s; "
            f"ours over theirs is {source:.3f} on the Crab, and {middle:.3f} "
            f"({low:.3f} to {high:.3f}) over the map"
        )


if __name__ == "__main__":
    main()
