"""A search over runs, from the datasets to the table and the plot."""

import astropy.units as u
import pytest
from astropy.coordinates import SkyCoord
from astropy.time import Time
from builders import CENTER, dataset, point_source
from gammapy.data import GTI
from gammapy.datasets import Datasets

from gammapy_minkowski import MinkowskiMapEstimator, MultiscaleMapEstimator


def nights(amplitudes):
    runs = Datasets()
    for number, amplitude in enumerate(amplitudes):
        run = dataset(name=f"night-{number}", response=True)
        start = Time("2020-05-01T22:00:00") + number * u.day
        run.gti = GTI.create(0 * u.s, 30 * u.min, start)
        run.models = [point_source(amplitude)]
        run.fake(random_state=number)
        run.models = None
        runs.append(run)
    return runs


@pytest.mark.parametrize(
    "estimator",
    [MultiscaleMapEstimator([1.2]), MinkowskiMapEstimator(5)],
    ids=["multiscale", "paper"],
)
def test_a_flare_is_one_row_with_its_best_night(estimator, tmp_path):
    maps = estimator.run(nights([0, 2e-10, 6e-10, 0]), stack=False)
    maps.write(tmp_path / "maps.fits")
    maps = type(maps).read(tmp_path / "maps.fits")
    (row,) = maps.find_sources()
    assert SkyCoord(row["ra"], row["dec"], unit="deg").separation(CENTER).deg < 0.1
    assert row["dataset"] == "night-2"
    assert row["dataset_start"].startswith("2020-05-03T22:00")
    assert row["dataset_stop"].startswith("2020-05-03T22:30")
    assert "night-2 (2020-05-03 22:00 to 22:30)" in maps.peek().get_suptitle()


def test_each_night_is_a_trial():
    runs, estimator = nights([5e-11, 0, 0, 0, 0]), MultiscaleMapEstimator([1.2])
    alone = estimator.run(runs[0]).p_value
    assert alone < 1e-3
    assert estimator.run(runs, stack=False).p_value / alone == pytest.approx(
        5, rel=0.01
    )
