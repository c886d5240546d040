"""The multiscale search on real H.E.S.S. data.

"empty" searches each run on an empty field. "thinned" removes events at random, and
finds the share of the observing time at which half of the skies give a detection with a
whole-map p-value of 0.01. Its rival is counting at 0.1, 0.2 and 0.4 deg.
"""

import argparse
import copy
import warnings

import astropy.units as u
import numpy as np
from gammapy.data import DataStore
from gammapy.datasets import MapDataset
from gammapy.makers import FoVBackgroundMaker, MapDatasetMaker, SafeMaskMaker
from gammapy.maps import MapAxis, WcsGeom

from benchmarks.multiscale.power import P_VALUE, Counting, half_point
from benchmarks.real_fields import dataset_named, gammapy_data
from gammapy_minkowski import MultiscaleMapEstimator
from gammapy_minkowski.exceptions import BackgroundModelWarning


def empty_runs():
    store = DataStore.from_dir(gammapy_data("hess-dl3-dr1"))
    table = store.obs_table
    ids = table["OBS_ID"][np.char.strip(table["TARGET_TAG"].astype(str)) == "offdata"]
    energy = MapAxis.from_energy_edges([0.3, 0.6, 1.2, 3, 10] * u.TeV)
    true = MapAxis.from_energy_bounds(0.15, 20, 8, unit="TeV", name="energy_true")
    cuts = SafeMaskMaker(["offset-max", "aeff-default"], offset_max="2.3 deg")
    for number in ids:
        if not gammapy_data(
            f"hess-dl3-dr1/data/hess_dl3_dr1_obs_id_{number:06d}.fits.gz"
        ).exists():
            continue
        run = store.obs(number)
        center = run.get_pointing_icrs(run.tmid)
        geom = WcsGeom.create(npix=230, binsz=0.02, skydir=center, axes=[energy])
        empty = MapDataset.create(geom, true, binsz_irf=1.0, name=str(number))
        dataset = cuts.run(MapDatasetMaker().run(empty, run), run)
        yield FoVBackgroundMaker(method="scale").run(dataset)


def empty():
    rows = []
    for dataset in empty_runs():
        results = [
            MultiscaleMapEstimator(background_uncertainty=value).run(dataset)
            for value in (0, 0.1)
        ]
        rows.append([[one.p_value, one.deficit_p_value] for one in results])
        print(dataset.name, *(f"{p:9.2g}" for p in np.ravel(rows[-1])), flush=True)
    for value, counts in zip((0, 0.1), (np.array(rows) <= 0.05).sum(0), strict=True):
        print(f"Of {len(rows)} runs at {value}, {counts} excesses, deficits: p <= 0.05")


def thinned(name, start, n_trials):
    dataset, rng = dataset_named(name), np.random.default_rng(1)
    estimator = MultiscaleMapEstimator()
    background = estimator.run(dataset)["background"].data[0]
    counts = np.rint(dataset.counts.data * dataset.mask_safe.data).astype(int)

    def multiscale(share):
        part = copy.copy(dataset)
        part.counts = dataset.counts.copy(data=rng.binomial(counts, share))
        part.background = dataset.background * share
        part.models = None
        return estimator.run(part).p_value <= P_VALUE

    ours = half_point(multiscale, start, n_trials)
    statistic, share = Counting(background), ours
    for n_null in (
        n_trials,
        8 * n_trials,
    ):  # its threshold depends a little on the time
        null = [
            statistic(rng.poisson(share * background), share) for _ in range(n_null)
        ]
        threshold = np.quantile(null, 1 - P_VALUE)

        def counting(share, threshold=threshold):
            return statistic(rng.binomial(counts.sum(0), share), share) > threshold

        share = half_point(counting, share, n_null // 4)
    print(f"{name}: {ours:.4f} of the time, counting {share:.4f}: {ours / share:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["empty", "thinned"])
    parser.add_argument("--trials", type=int, default=300)
    args = parser.parse_args()
    warnings.simplefilter("ignore", BackgroundModelWarning)
    if args.study == "empty":
        empty()
    else:
        thinned("hess-rxj1713", 0.06, args.trials)
        thinned("hess-crab", 0.012, args.trials)


if __name__ == "__main__":
    main()
