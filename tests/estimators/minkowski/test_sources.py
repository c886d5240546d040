"""Seed shares, deblending and round windows, through the estimator."""

import logging

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from builders import ENERGY, D, dataset, filled, grid, point_source, poisson, run
from gammapy.irf import PSFMap
from numpy.testing import assert_allclose

from gammapy_minkowski import (
    DensityOfStates,
    MinkowskiMapEstimator,
    MinkowskiMaps,
    SourceTable,
)

GEOM = grid(npix=(60, 40))
Y, X = np.indices((40, 60))
ROUND = {"functionals": "area", "window_shape": "round"}


def blob(x, y, total, sigma=1.2):
    image = np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * sigma**2))
    return total * image / image.sum()


def pixels(table, geom=GEOM):
    return np.transpose(geom.wcs.world_to_pixel(SkyCoord(table["ra"], table["dec"])))


@pytest.fixture(scope="module")
def pair():
    mean = 1 + blob(26, 20, 600) + blob(33, 21, 300)
    return run(poisson(GEOM, mean), 11, background=1)


def test_rows_that_the_seed_made_have_a_small_share():
    background = filled(GEOM, np.where(X % 2, 0.02, 3))  # most events are added ones
    counts = poisson(GEOM, background.data + blob(10, 10, 300))
    table = run(counts, background=background).find_sources(1.8)
    assert table["seed_share"][0] == 1
    assert len(table) > 3
    assert np.median(table["seed_share"][1:]) < 0.3


def test_without_its_table_a_result_still_lists_its_sources(caplog):
    exact = DensityOfStates.bundled(4)
    columns = (exact.area, exact.perimeter, exact.euler, exact.n_microstates)
    own = DensityOfStates(4, *columns, method="wang-landau")
    maps = run(poisson(GEOM, 1 + blob(30, 20, 200)), 4, background=1, dos=own)
    maps.meta["table"]["fingerprint"] = own.fingerprint
    assert maps.find_sources(dos=own)["seed_share"].tolist() == [1]
    maps.meta["table"]["fingerprint"] = "of a table that is gone"
    with caplog.at_level(logging.WARNING):
        assert np.isnan(maps.find_sources()["seed_share"]).tolist() == [True]
    assert "dos=" in caplog.text
    with pytest.raises(ValueError, match="another table"):
        maps.find_sources(dos=exact)


@pytest.mark.parametrize(("psf", "size"), [(None, 0.06), ("0.06 deg", 0)])
def test_deblending_splits_a_pair(pair, psf, size):
    (whole,) = pair.find_sources()
    table = pair.find_sources(deblend=True, psf=psf)
    assert set(table.colnames) > set(whole.colnames)
    # The errors are about 0.08 pixels an axis, and the root of the counts.
    assert_allclose(pixels(table), [(26, 20), (33, 21)], atol=0.3)
    assert np.all(np.abs(table["excess"] - [600, 300]) < 3 * table["excess_error"])
    assert_allclose(table["excess_error"], np.sqrt([600, 300]), rtol=0.25)
    assert_allclose(table["size"], size, atol=0.01)
    assert_allclose(table["extent"], 1.51 * 0.06, rtol=0.15)
    assert table["detection"].tolist() == [0, 0]
    assert table[D].tolist() == [whole[D]] * 2
    assert table["seed_share"].tolist() == [1, 1]


def test_a_stored_result_remembers_the_psf_of_its_dataset(tmp_path):
    data = dataset(response=True)
    data.models = [point_source()]
    data.fake(random_state=0)
    data.models = None
    run(data).write(tmp_path / "maps.fits")
    maps = MinkowskiMaps.read(tmp_path / "maps.fits")
    narrow = PSFMap.from_gauss(data.exposure.geom.axes[0], sigma=0.03 * u.deg)
    (own,) = maps.find_sources(deblend=True)
    (given,) = maps.find_sources(deblend=True, psf=narrow)
    assert own["size"] < 0.025
    assert given["size"] == pytest.approx(np.sqrt(0.06**2 - 0.03**2), abs=0.012)


@pytest.mark.parametrize("threshold", [6.2, 1e9])
def test_deblending_keeps_deficits_and_bins(tmp_path, threshold):
    mean = np.full((3, 40, 60), 30.0)
    mean[1] += blob(15, 20, 400)
    mean[2] -= blob(45, 20, 720, 2)
    maps = run(
        poisson(grid([ENERGY], (60, 40)), mean), 7, background=30, energy_edges="all"
    )
    maps.find_sources(threshold, deficits=True, deblend=True).write(tmp_path / "a.fits")
    table = SourceTable.read(tmp_path / "a.fits")
    if threshold > 10:
        assert len(table) == 0
        return
    assert_allclose(pixels(table), [(15, 20), (45, 20)], atol=0.6)
    assert table["energy_bin"].tolist() == [1, 2]
    assert np.sign(table["significance"]).tolist() == [1, -1]
    whole = maps.find_sources(deficits=True)
    assert whole[D][table["detection"]].tolist() == table[D].tolist()


def test_a_source_in_several_datasets_has_the_row_of_its_best():
    datasets = [
        dataset(grid([ENERGY], (60, 40)), seed=n, name=f"run {n}") for n in (0, 1)
    ]
    datasets[0].counts.data[0, 10, [10, 40]] += [60, 40]
    datasets[1].counts.data[0, 10, 10] += 90
    table = MinkowskiMapEstimator(5).run(datasets, stack=False).find_sources()
    assert table["dataset"].tolist() == ["run 1", "run 0"]
    assert_allclose(pixels(table), [(10, 10), (40, 10)], atol=0.5)


def test_bad_arguments_are_refused(pair):
    with pytest.raises(ValueError, match="without deblend=True"):
        pair.find_sources(psf="0.1 deg")
    with pytest.raises(TypeError, match="deblend must be"):
        pair.find_sources(deblend="no")
    with pytest.raises(TypeError, match="psf must be"):
        pair.find_sources(1e9, deblend=True, psf=3)


@pytest.mark.parametrize("window", [9, 10])
def test_a_round_window_shows_a_bright_pixel_as_a_disc(window, tmp_path):
    counts = filled(GEOM, 0)
    counts.data[20, 30] = 50
    counts.data[20 + window - 1, 30 + window - 1] = 1  # under a square's corner only
    run(counts, window, background=0.01, **ROUND).write(tmp_path / "maps.fits")
    maps = MinkowskiMaps.read(tmp_path / "maps.fits")
    shift = (1 - window % 2) / 2
    disc = np.hypot(X - 30 - shift, Y - 20 - shift) <= window / 2
    assert np.array_equal(maps[D].data > 6.2, disc)

    (row,) = maps.find_sources()
    assert_allclose(pixels(row.table), [(30, 20)], atol=0.01)
    assert row["excess"] == pytest.approx(
        50 - 0.01 * np.pi * (window - 0.6) ** 2, abs=0.3
    )
    assert row["seed_share"] == 1
    assert f"round window {window}" in maps._repr_html_()
    figure = maps.plot_window((30, 20))
    assert figure.axes[0].images[0].get_array().count() == disc.sum()
    plt.close(figure)
    assert maps.whole_map_p_value(3).p_value == 0.25


@pytest.mark.parametrize("options", [{"n_trials": "calibrated"}, {"statistic": "sum"}])
def test_calibrated_p_values_reach_the_maps(options):
    geom = grid(npix=(300, 300))
    counts = poisson(geom, 1)
    counts.data[149:152, 149:152] += 8
    maps, bound = (
        run(counts, 15, background=1, **options),
        run(counts, 15, background=1),
    )
    assert maps.meta["settings"].items() >= options.items()
    # Some 400 clumps pass p = 0.1; the default is a bound, and stays well below that.
    assert 0.08 < np.mean(maps[D].data > 1) < 0.125
    assert np.mean(bound[D].data > 1) < 0.08
    (row,) = maps.find_sources()
    assert_allclose(pixels(row.table, geom), [(150, 150)], atol=0.3)
    assert row["seed_share"] == 1
