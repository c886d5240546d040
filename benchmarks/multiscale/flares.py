"""Search the runs of the PKS 2155-304 flare one by one, then twenty empty runs."""

import argparse
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.data import DataStore
from gammapy.datasets import Datasets, MapDataset
from gammapy.makers import FoVBackgroundMaker, MapDatasetMaker, SafeMaskMaker
from gammapy.maps import MapAxis, WcsGeom
from regions import CircleSkyRegion

from benchmarks.real_fields import gammapy_data
from gammapy_minkowski import MinkowskiMapEstimator, MultiscaleMapEstimator

BLAZAR = SkyCoord(329.7169, -30.2256, unit="deg")
RUNS = range(33787, 33791)


def reduced_runs():
    energy = MapAxis.from_energy_bounds("0.4 TeV", "10 TeV", 3)
    true = MapAxis.from_energy_bounds("0.2 TeV", "20 TeV", 8, name="energy_true")
    geom = WcsGeom.create(
        skydir=BLAZAR, npix=120, binsz=0.025, axes=[energy], proj="TAN"
    )
    outside = ~geom.to_image().region_mask([CircleSkyRegion(BLAZAR, 0.5 * u.deg)])
    safe = SafeMaskMaker(methods=["offset-max"], offset_max="2.3 deg")
    scaling = FoVBackgroundMaker(method="scale", exclusion_mask=outside)
    datasets = Datasets()
    for run in DataStore.from_dir(gammapy_data("hess-dl3-dr1")).get_observations(RUNS):
        empty = MapDataset.create(geom, true, binsz_irf=0.5, name=str(run.obs_id))
        datasets.append(scaling.run(safe.run(MapDatasetMaker().run(empty, run), run)))
    return datasets


def flare(datasets):
    columns = ["ra", "dec", "significance", "dataset", "dataset_start"]
    for estimator in (MultiscaleMapEstimator(), MinkowskiMapEstimator()):
        table = estimator.run(datasets, stack=False).find_sources()
        offsets = SkyCoord(table["ra"], table["dec"], unit="deg").separation(BLAZAR)
        print(
            f"{estimator.tag}: rows at {np.round(offsets.deg, 3)} deg from the blazar"
        )
        print(table[[name for name in columns if name in table.colnames]], flush=True)


def empty_runs(datasets, n_nights, rng):
    """Print the false alarms in sets of twenty runs with the real backgrounds."""
    runs = Datasets()
    for number in range(20):
        run = datasets[number % 4].cutout(BLAZAR, 1.5 * u.deg, name=f"run-{number}")
        run.fake(random_state=number)
        runs.append(run)
    means, p_values = [run.npred().data for run in runs], []
    for _ in range(n_nights):
        for run, mean in zip(runs, means, strict=True):
            run.counts.data = rng.poisson(mean)
        p_values.append(MultiscaleMapEstimator().run(runs, stack=False).p_value)
    p_values = np.array(p_values)
    shares = ", ".join(
        f"{np.mean(p_values <= p):.1%} at {p}" for p in (0.1, 0.05, 0.01)
    )
    print(f"False alarms in {n_nights} sets of twenty empty runs: {shares}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--keep", type=Path, help="a YAML file for the reduced runs")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.keep and args.keep.exists():
        datasets = Datasets.read(args.keep, args.keep.with_suffix(".models.yaml"))
    else:
        datasets = reduced_runs()
        if args.keep:
            datasets.write(args.keep, args.keep.with_suffix(".models.yaml"))
    flare(datasets)
    empty_runs(datasets, args.sets, np.random.default_rng(0))


if __name__ == "__main__":
    main()
