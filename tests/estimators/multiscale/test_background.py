"""The fitted background, as a user meets it."""

import pickle
from unittest import mock

import astropy.units as u
import numpy as np
import pytest
from builders import CENTER, ENERGY, assert_same, dataset, filled, grid, on_off, poisson
from gammapy.data import DataStore
from gammapy.datasets import Datasets
from gammapy.maps import HpxGeom, Map, WcsGeom
from gammapy.modeling.models import FoVBackgroundModel
from numpy.testing import assert_allclose, assert_array_equal
from regions import CircleSkyRegion
from simulated_runs import real

from gammapy_minkowski import (
    MultiscaleMapEstimator,
    MultiscaleMaps,
    make_datasets,
    make_source,
    simulate_counts,
)
from gammapy_minkowski.exceptions import BackgroundModelWarning, ImplausibleInputWarning
from gammapy_minkowski.modeling.background import exclusion, passes

GEOM = grid(npix=80)
Y, X = np.indices((80, 80))
WRONG = 20 * np.exp(0.15 + 0.1 * np.sin(X / 25) * np.cos(Y / 30))
PSF = {"psf": "0.05 deg"}
run = MultiscaleMapEstimator().run


def blob(total, sigma=1.0, x=40, y=40):
    return (
        total
        * np.exp(-((X - x) ** 2 + (Y - y) ** 2) / 2 / sigma**2)
        / (2 * np.pi * sigma**2)
    )


def search(mean, seed=0, **inputs):
    return run(poisson(GEOM, mean, seed), **{"background": 20} | PSF | inputs)


def test_a_wrong_model_is_corrected_within_the_stated_error():
    maps = search(WRONG)
    assert maps.p_value > 0.05
    pulls = np.log(maps["background"].data / WRONG) / maps["background_error"].data
    assert 0.4 < pulls.std() < 1.6  # the map holds about ten independent values
    assert_allclose(
        maps["background_correction"].data * 20, maps["background"].data, 1e-6
    )
    assert maps["exclusion_mask"].data.all()
    fit = maps.background_fit
    assert fit.norm == pytest.approx(WRONG.mean() / 20, rel=0.01)
    assert fit.scale == 24 * 0.05 * u.deg
    assert f"norm is {fit.norm:.3g}" in str(fit)
    assert f"amplitude of {fit.amplitude:.1%} on a scale of 1.2 deg" in str(fit)
    assert_allclose(maps.scales.value / 0.05, [1, 2, 4, 8, 16])


def test_false_alarms_are_nominal_under_errors_and_under_a_mask():
    rng, waves, masked = np.random.default_rng(0), [], []
    mask = CircleSkyRegion(CENTER, 1 * u.deg)
    for seed in range(40):
        phases = rng.uniform(0, 7, 2)
        mean = 20 * np.exp(
            0.1 * np.sin(X / 30 + phases[0]) * np.sin(Y / 30 + phases[1])
        )
        maps = search(mean, seed, exclusion_mask=mask)
        waves.append(maps.p_value)
        masked.append(maps.search.log_p)
    assert np.sum(np.less(waves, 0.1)) <= 8  # at 10%, more has a chance of 2%
    assert_allclose(np.exp(masked), waves)
    assert not maps["exclusion_mask"].data[40, 40]
    assert (
        maps["background_error"].data[40, 40]
        > 1.5 * search(mean)["background_error"].data[40, 40]
    )


def test_a_wide_source_is_kept_out_of_the_background():
    maps = search(20 + blob(9000, 10))
    assert maps.whole_map_significance > 10
    assert not maps["exclusion_mask"].data[40, 55]
    assert maps["background"].data[40, 40] == pytest.approx(20, rel=0.1)
    (detection,) = maps.find_detections()
    assert detection["significance"] == pytest.approx(maps.whole_map_significance)
    assert maps.find_sources()["excess"].sum() == pytest.approx(9000, rel=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_one_bump_of_the_background_in_a_calm_field_is_no_source(seed):
    """A model that is off by 10% may be off by 20% in one place and right elsewhere."""
    mean = 20 * np.exp(0.2 * np.exp(-((X - 55) ** 2 + (Y - 65) ** 2) / 2 / 22**2))
    maps = search(mean, seed)
    assert maps.p_value > 0.01
    assert np.log(maps["background"].data / mean).std() < 0.015


def test_the_row_of_a_doubtful_wide_detection_is_no_more_significant_than_that():
    maps = search(20 + blob(3000, 13), seed=1)
    (detection,), (row,) = maps.find_detections(), maps.find_sources()
    assert 2.3 < detection["significance"] < 5
    assert row["ts"] > 49  # 7 sigma before trials
    assert row["significance"] == pytest.approx(detection["significance"])


def test_the_wings_of_a_source_are_excluded_between_whole_searches():
    ridge = 9 * np.exp(-((X - 40) ** 2) / 2 / 22**2 - (Y - 40) ** 2 / 2 / 7**2)
    mean = 20 * np.exp(0.08 * np.sin(Y / 14)) + blob(4000, 2) + ridge
    with (
        mock.patch.object(passes, "search_planes", wraps=passes.search_planes) as whole,
        mock.patch.object(exclusion, "correct", wraps=exclusion.correct) as fits,
    ):
        maps = search(mean)
    assert maps["exclusion_mask"].data[ridge > 4].mean() < 0.1
    assert whole.call_count < fits.call_count


def test_a_bright_source_is_not_scaled_into_an_exposure():
    counts = poisson(GEOM, 1 + blob(5000, x=20, y=60) + blob(300, 5, x=55, y=25))
    maps = run(counts, exposure=filled(GEOM, 1e11, "cm2 s"), **PSF)
    assert maps["background"].data.mean() == pytest.approx(1, abs=0.05)
    bright, wide = maps.search.detections(1e-4)
    assert 60 * 80 + 20 in bright.pixels
    assert 25 * 80 + 55 in wide.pixels
    outline = maps["detection_significance"].data > bright.significance - 1
    assert np.hypot(X - 20, Y - 60)[outline].max() < 8


def test_two_wide_sources_do_not_hide_each_other():
    maps = search(20 + blob(6000, 7, 20, 20) + blob(6000, 7, 60, 58))
    assert (maps["detection_significance"].data[[20, 58], [20, 60]] > 5).all()
    assert maps.background_fit.norm == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("total", [1e4, 1e7])
def test_a_source_that_outshines_all_background_is_one_detection(total):
    wings = blob(0.8 * total, 2) + blob(0.2 * total, 4)
    maps = search(0.1 + wings, background=0.1, psf="0.1 deg")
    assert len(maps.search.detections(0.01)) == 1
    assert maps.background_fit.norm == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("shape", ["shell", "disk"])
def test_a_source_that_covers_much_of_a_small_map_is_found(shape):
    model = filled(grid(npix=40), 1)
    source = make_source(model.geom, shape, 2000, width=30)
    maps = run(simulate_counts(model, source, random_state=0), background=model)
    (found,) = maps.search.detections(0.01)
    assert found.significance > 10


def test_a_hole_is_excluded_and_makes_no_source_around_it():
    with pytest.warns(BackgroundModelWarning, match="deficit"):
        maps = search(20 - blob(2500, 5))
    assert maps.p_value > 0.01
    assert_allclose(maps["background"].data, 20, rtol=0.05)


def test_a_known_source_that_is_too_bright_is_excluded_and_reported():
    with pytest.warns(BackgroundModelWarning, match="known source"):
        maps = search(20 + blob(3000, 6), known_sources=filled(GEOM, blob(7000, 6)))
    assert maps.p_value > 0.01
    assert not maps["exclusion_mask"].data[40, 40]
    assert_allclose(maps["background"].data, 20, rtol=0.06)


def test_a_model_of_the_wrong_shape_is_refused_but_any_norm_is_fitted():
    with pytest.raises(ValueError, match=r"wrong shape.*background_model='fixed'"):
        search(20 * np.exp((X - 40) / 25))
    with pytest.raises(ValueError, match="wrong shape"):  # a round field, with no model
        run(
            poisson(
                GEOM,
                3
                * np.exp(-((X - 40) ** 2 + (Y - 40) ** 2) / 1500)
                * (np.hypot(X - 40, Y - 40) < 37),
            )
        )
    with pytest.warns(BackgroundModelWarning, match="fills the map"):
        search(20 * np.exp((X - 40) / 70))
    with pytest.raises(ValueError, match="exclusion_mask"):
        search(WRONG, exclusion_mask=Map.from_geom(GEOM, data=X < 0))
    with pytest.warns(ImplausibleInputWarning):
        maps = search(20 + 0 * X, background=2e-5)
    assert maps.background_fit.norm == pytest.approx(1e6, rel=0.01)
    assert maps.p_value > 0.05


def test_a_source_that_fills_the_map_is_found_under_a_mask():
    mask = CircleSkyRegion(CENTER, 1.8 * u.deg)
    maps = search(20 + blob(60000, 13), exclusion_mask=mask)
    assert maps.whole_map_significance > 5
    assert maps.background_fit.norm == pytest.approx(1, abs=0.15)


def runs(norms=(1.25, 1.1, 0.9)):
    geom, listed = grid([ENERGY], npix=60), Datasets()
    for number, norm in enumerate(norms):
        one = dataset(geom, name=f"run-{number}", response=True)
        tilt = np.array([1.2, 1, 0.8])[:, None, None]
        one.counts = poisson(geom, 2 * norm * tilt, number)
        center = geom.wcs.pixel_to_world(19.5 + 10 * number, 29.5)
        listed.append(one.cutout(center, 2 * u.deg, name=one.name))
    return listed


@pytest.mark.parametrize(
    ("options", "stack"), [({}, True), ({}, False), ({"energy_edges": "all"}, True)]
)
def test_gammapy_gets_the_background_that_was_searched(options, stack):
    given = runs()
    given[0].models = [FoVBackgroundModel(dataset_name="run-0")]
    given[0].background_model.parameters["norm"].value = 1.5
    before = [one.npred_background().data.copy() for one in given]
    maps = MultiscaleMapEstimator(**options).run(given, stack=stack)
    assert maps.p_value > 0.01
    applied = maps.apply_background(given)
    assert applied.names == given.names
    for one, own, old in zip(applied, given, before, strict=True):
        assert_array_equal(own.npred_background().data, old)
        totals = (m.data.sum(axis=(1, 2)) for m in (one.npred_background(), one.counts))
        assert_allclose(*totals, rtol=0.02)
    fixed = MultiscaleMapEstimator(background_model="fixed", **options)
    again = fixed.run(applied, stack=stack)
    assert_allclose(again["background"].data, maps["background"].data, rtol=1e-5)
    assert set(maps.background_fit.norms["e_min"]) == {1, 2, 4}
    with pytest.raises(ValueError, match="'other' is not among"):
        maps.apply_background(given[0].copy(name="other"))
    with pytest.raises(ValueError, match="fixed"):
        again.apply_background(given)
    assert again.background_fit is None


def test_a_wrong_alpha_of_on_off_data_is_corrected():
    data = on_off(0.5, 20, grid([ENERGY], npix=50))
    data.acceptance.data *= np.linspace(0.8, 0.95, 50)
    maps = run(data)
    assert maps.p_value > 0.01
    assert_allclose(maps.apply_background(data).alpha.data, 0.5, rtol=0.06)


def test_the_sphere_is_corrected_around_a_source():
    pytest.importorskip("healpy")
    geom = HpxGeom.create(nside=32)
    places = geom.get_coord().skycoord
    mean = 30 * np.exp(
        0.1
        * np.sin(places.dec.rad + 1)
        * np.cos(places.ra.rad)
        * np.cos(places.dec.rad)
    )
    counts = poisson(geom, mean)
    counts.data[5000] += 200
    maps = run(counts, background=25, psf="1 deg")
    (found,) = maps.search.detections(0.01)
    assert 5000 in found.pixels
    assert_allclose(maps["background"].data, mean, rtol=0.03)
    assert len(maps.peek().axes) == 6


def test_a_stored_result_keeps_its_fit_and_its_passes(tmp_path):
    mask = CircleSkyRegion(GEOM.wcs.pixel_to_world(10, 10), 0.3 * u.deg)
    maps = search(WRONG + blob(3000, 6), exclusion_mask=mask)
    maps.write(tmp_path / "maps.fits")
    rows, check = maps.find_sources(), maps.whole_map_p_value(2)
    for other in (
        MultiscaleMaps.read(tmp_path / "maps.fits"),
        pickle.loads(pickle.dumps(maps)),
    ):
        assert_same(other, maps)
        assert str(other.background_fit) == str(maps.background_fit)
        assert other.search.log_p == maps.search.log_p
        assert_array_equal(other.at_scale(3).data, maps.at_scale(3).data)
        assert_allclose(other.find_sources()["excess"], rows["excess"])
        assert_array_equal(
            other.whole_map_p_value(2).simulated_peaks, check.simulated_peaks
        )


def test_the_checks_allow_for_the_fit():
    maps = search(WRONG + blob(400, x=15, y=15))
    calm = Map.from_geom(GEOM, data=np.hypot(X - 15, Y - 15) > 8)
    assert maps.goodness_of_fit(calm, n_simulations=99).p_value > 0.05
    check = maps.whole_map_p_value(40, mask=calm)
    assert check.p_value > 0.05
    assert check.at(1.28).p_value < 0.2
    ax = maps.plot_null_check(n_simulations=2)
    assert np.interp(5, *ax.lines[0].get_data()) == 0


def test_peek_shows_the_fit_and_the_scale_that_resolves_a_shell():
    ring = 8 * np.exp(-0.5 * (np.hypot(X - 40, Y - 40) - 9) ** 2 / 4)
    _, _, factor, error, z, _ = search(WRONG + ring).peek().axes
    assert "excluded" in factor.get_title()
    assert len(factor.collections) == len(error.collections) == 1
    image = z.images[0].get_array()
    assert image[40, 40] < 0.4 * image[40, 49]


def test_a_planned_observation_keeps_its_model():
    data = dataset(grid([ENERGY], npix=60), response=True)
    data.counts.data[:] = 0
    fit, fixed = (
        MultiscaleMapEstimator(background_model=model).sensitivity(data).data[0, 30, 30]
        for model in ("fit", "fixed")
    )
    assert fixed < fit < 1.1 * fixed


@pytest.mark.parametrize("scale", ["0.2 deg", "-1 deg", 3])
def test_a_scale_that_would_swallow_sources_is_refused(scale):
    with pytest.raises((TypeError, ValueError), match="background_scale"):
        MultiscaleMapEstimator(background_scale=scale).run(poisson(GEOM, 2), **PSF)


def test_a_scale_beyond_the_map_leaves_the_norm_alone():
    estimator = MultiscaleMapEstimator(background_scale="100 deg")
    maps = estimator.run(poisson(GEOM, 3), background=2.5)
    assert_allclose(maps["background"].data, maps["counts"].data.mean(), rtol=2e-3)


def test_real_empty_runs_hold_no_source():
    store = DataStore.from_dir(real("hess-dl3-dr1"))
    observations = store.get_observations([20275, 25345, 25443])
    center = observations[0].get_pointing_icrs(observations[0].tmid)
    datasets = make_datasets(
        observations, WcsGeom.create(width=5, binsz=0.05, skydir=center)
    )
    p_values = [run(data).p_value for data in (*datasets, datasets)]
    assert min(p_values) > 1e-3
    assert np.sum(np.less(p_values, 0.1)) <= 1


def test_empty_patches_of_a_sparse_sky_are_no_deficit():
    geom = grid(npix=150)
    for seed in range(6):
        counts = poisson(geom, 0.016, seed)
        fitted = run(counts, background=0.016)
        fixed = MultiscaleMapEstimator(fitted.scales, background_model="fixed")
        plain = fixed.run(counts, background=fitted["background"])
        # At the scale of 4 pixels, the fit changes the variance by a few per cent.
        lowest = [np.nanmin(maps.at_scale(2).data) for maps in (fitted, plain)]
        assert lowest[0] == pytest.approx(lowest[1], rel=0.1)
