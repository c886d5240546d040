"""The table of sources, on fields whose truth is known."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from builders import ENERGY, dataset, filled, grid, point_source, true_mask
from gammapy.datasets import MapDatasetOnOff
from gammapy.maps import MapAxis
from gammapy.modeling import Fit
from gammapy.modeling.models import (
    GaussianSpatialModel,
)
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from gammapy_minkowski import MultiscaleMapEstimator

GEOM = grid(npix=(64, 48))
PIXEL, PSF = 0.05, 1.5  # degrees, and pixels
ANGLE = PSF * PIXEL * u.deg


def image(x, y, counts, size=0.0, psf=PSF, shape=GEOM.data_shape):
    """Return a source's expected counts; lengths are in pixels."""
    rows, columns = (
        np.diff(special.ndtr((np.arange(n + 1) - 0.5 - center) / np.hypot(size, psf)))
        for n, center in zip(shape, (y, x), strict=True)
    )
    return counts * np.outer(rows, columns)


def observe(expected, geom=GEOM, seed=0):
    return filled(geom, np.random.default_rng(seed).poisson(expected))


def search(counts, background=2.0, psf=ANGLE, epsilon=0.0, edges=None, **arguments):
    estimator = MultiscaleMapEstimator(
        background_uncertainty=epsilon, energy_edges=edges, background_model="fixed"
    )
    return estimator.run(counts, background=background, psf=psf, **arguments)


def pixels(table, geom=GEOM):
    return np.transpose(geom.wcs.world_to_pixel(SkyCoord(table["ra"], table["dec"])))


def test_a_row_is_the_maximum_of_the_likelihood():
    counts = observe(2 + image(30.3, 20.6, 1500, size=3))
    (row,) = table = search(counts).find_sources()

    def cash(values):
        return -2 * stats.poisson.logpmf(counts.data, 2 + image(*values)).sum()

    best = optimize.minimize(cash, [30, 20, 1400, 2.5], method="Nelder-Mead")
    found = [*pixels(table)[0], row["excess"], row["size"] / PIXEL]
    errors = np.array(
        [*[row["position_error"] / 1.515 / PIXEL] * 2, row["excess_error"], 0.0]
    )
    errors[3] = row["size_error"] / PIXEL
    assert (np.abs(found - best.x) < 0.1 * errors).all()
    assert_allclose(row["ts"], cash([30, 20, 0, 1]) - best.fun, rtol=2e-3)
    steps = np.diag(errors / 10)
    curvature = [
        [
            sum(s * t * cash(best.x + s * a + t * b) for s in (1, -1) for t in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    # The observed information scatters around the expected one by a few per cent.
    assert_allclose(np.linalg.inv(np.divide(curvature, 8)).diagonal(), 100, rtol=0.15)
    assert 0 < row["significance"] < np.sqrt(row["ts"])
    assert np.isnan(row["flux"])
    assert not any(row[flag] for flag in ("blended", "edge", "at_limit", "failed"))


def test_two_points_three_sigma_apart_are_two_blended_rows():
    truth = [[30, 24], [33.6, 26.7]]
    counts = observe(2 + image(*truth[0], 300) + image(*truth[1], 200))
    table = search(counts).find_sources()
    assert_allclose(pixels(table), truth, atol=0.6)
    assert table["blended"].all()
    assert list(table["size"]) == list(table["detection"]) == [0, 0]


def test_a_point_on_a_wide_source_and_one_far_away():
    expected = image(20, 24, 4000, size=5) + image(24, 27, 250) + image(55, 10, 120)
    table = search(observe(2 + expected)).find_sources()
    table.sort("excess", reverse=True)
    assert_allclose(pixels(table), [[20, 24], [24, 27], [55, 10]], atol=0.7)
    assert (
        np.abs(table["excess"] - [4000, 250, 120]) < 3 * table["excess_error"]
    ).all()
    assert list(table["blended"]) == [True, True, False]


@pytest.mark.parametrize(("psf", "counts"), [(PSF, 1e7), (0.3, 1e4), (0.01, 1e7)])
def test_a_very_bright_point_is_one_row(psf, counts):
    data = observe(2 + image(30.2, 20.1, counts, psf=psf))
    (row,) = search(data, psf=psf * PIXEL * u.deg).find_sources()
    assert row["size"] == 0
    assert_allclose(row["excess"], counts, rtol=0.03)


def test_without_a_psf_its_tail_makes_no_second_row():
    expected = image(30, 20, 6000) + image(30, 20, 3000, psf=4)
    (row,) = search(observe(2 + expected), psf=None).find_sources()
    assert_allclose(row["excess"], 9000, rtol=0.04)
    assert PSF < row["size"] / PIXEL < 4
    assert not row["blended"]


def test_a_source_at_the_edge_of_a_mask_is_flagged_and_keeps_its_place():
    mask = true_mask(GEOM)
    mask.data[:, 31:] = False
    table = search(observe(2 + image(30, 20, 2000)), mask=mask).find_sources()
    assert list(table["edge"]) == [True]
    assert_allclose(pixels(table), [[30, 20]], atol=0.4)
    assert_allclose(table["excess"] / table["coverage"], 2000, rtol=0.2)


def test_emission_wider_than_the_map_hits_a_limit():
    table = search(observe(np.full(GEOM.data_shape, 2.6))).find_sources()
    assert table["at_limit"][0]


def test_a_source_on_the_seam_of_an_all_sky_map():
    geom = grid(npix=(180, 90), binsz=2, skydir=(0, 0), proj="CAR", frame="galactic")
    expected = np.roll(image(89.5, 45, 500, shape=geom.data_shape), 90, axis=1)
    (row,) = search(observe(2 + expected, geom), psf=3 * u.deg).find_sources()
    assert_allclose([row["glon"], row["glat"]], [180, 1], atol=0.6)
    assert not row["edge"]


def test_an_empty_table_has_the_same_columns_and_no_models():
    counts = observe(np.full(GEOM.data_shape, 2))
    empty = search(counts).find_sources()
    full = search(observe(2 + image(30, 20, 300))).find_sources()
    assert len(empty) == len(empty.to_models()) == 0
    assert empty.colnames == full.colnames
    assert all(
        empty[name].dtype.kind == full[name].dtype.kind for name in full.colnames
    )
    assert not search(counts, known_sources=empty)["known_sources"].data.any()


def test_an_uncertain_background_biases_no_source_and_widens_its_errors():
    expected = image(30, 24, 8000, size=3)
    (plain,) = search(observe(50 + expected), 50).find_sources()
    for norm in (0.92, 1, 1.08):
        (row,) = search(observe(50 * norm + expected), 50, epsilon=0.1).find_sources()
        assert_allclose([row["excess"], row["size"]], [8000, 3 * PIXEL], rtol=0.1)
        assert row["excess_error"] > 2 * plain["excess_error"]
    assert search(observe(50 + expected), 50, epsilon=0.1).find_sources()["ts"] < (
        0.8 * plain["ts"]
    )


def test_the_errors_include_the_noise_of_off_counts():
    geom, pulls = GEOM.to_cube([ENERGY.squash()]), []
    for seed in range(40):
        data = MapDatasetOnOff(
            counts=observe(4 + image(30, 24, 300), geom, seed),
            counts_off=observe(np.full(geom.data_shape, 2), geom, 100 + seed),
            acceptance=filled(geom, 2),
            acceptance_off=filled(geom, 1),
        )
        row = MultiscaleMapEstimator([PSF]).run(data, psf=ANGLE).find_sources()[0]
        pulls.append((row["excess"] - 300) / row["excess_error"])
    # Three times the scatter of 40 values. Poisson errors would give a width of 1.4.
    assert abs(np.mean(pulls)) < 0.5
    assert 0.67 < np.std(pulls) < 1.3


@pytest.mark.parametrize(
    "axis", [ENERGY, MapAxis.from_edges([0, 0.2, 0.6, 1], name="phase")]
)
def test_a_source_in_several_images_is_one_row(axis):
    truth = np.array([[200, 900, 30], [0, 0, 250]])
    expected = [image(20, 24, a) + image(45, 12, b) for a, b in truth.T]
    geom, edges = GEOM.to_cube([axis]), "all" if axis is ENERGY else None
    counts = observe(2 + np.array(expected), geom)
    table = search(counts, edges=edges).find_sources()
    assert list(table[f"{axis.name}_bin"]) == [1, 2]
    assert (np.abs(table["excess_by_bin"] - truth) < 3 * np.sqrt(truth + 60)).all()
    assert len(search(counts, edges=edges, known_sources=table).find_sources()) == 0


def faked(*models, name="first", seed=0):
    data = dataset(grid([ENERGY], npix=40), response=True, name=name)
    data.models = list(models)
    data.counts = observe(data.npred().data, data.counts.geom, seed)
    data.models = None
    return data


def test_a_hard_source_that_only_the_energy_weights_show_gets_a_row():
    geom, background = GEOM.to_cube([ENERGY]), np.array([40, 2, 0.1])[:, None, None]
    soft, hard = image(20, 24, 20000, size=4), image(33, 24, 60)
    data = dataset(
        geom,
        counts=observe(background + np.array([soft, 0 * soft, hard]), geom, seed=1),
        background=filled(geom, background),
        exposure=filled(geom.as_energy_true, 1e8, "m2 s"),
    )
    table = MultiscaleMapEstimator().run(data, psf=ANGLE).find_sources()
    # The fit sums the bins, where it has under 2 sigma: good to the PSF's width only.
    assert_allclose(pixels(table), [[20, 24], [33, 24]], atol=2 * PSF)
    assert list(table["detection"]) == [0, 0]


def test_a_flare_names_its_dataset():
    datasets = [
        faked(point_source(amplitude), name=name, seed=seed)
        for seed, (name, amplitude) in enumerate({"low": 2e-10, "high": 1e-9}.items())
    ]
    estimator = MultiscaleMapEstimator()
    (row,) = table = estimator.run(datasets, stack=False).find_sources()
    assert row["dataset"] == "high"
    assert_allclose(row["flux_by_bin"], [1.75e-10, 8.75e-10], rtol=0.3)
    assert estimator.run(datasets, stack=False, known_sources=table).p_value > 0.01


def test_fluxes_and_models_agree_with_a_fit_in_gammapy():
    source = point_source(2e-9)
    source.spatial_model = GaussianSpatialModel.from_position(source.position)
    source.spatial_model.sigma.value = 0.15
    data = faked(source)
    (row,) = table = MultiscaleMapEstimator().run(data).find_sources()
    assert abs(row["flux"] - 1.75e-9) < 3 * row["flux_error"]
    assert MultiscaleMapEstimator().run(data, known_sources=table).p_value > 0.01
    data.models = (model,) = table.to_models()
    for parameter in model.parameters.free_parameters:
        assert parameter.min < parameter.value < parameter.max
    assert Fit().optimize([data]).success
    flux = model.spectral_model.integral(1 * u.TeV, 8 * u.TeV).to_value("cm-2 s-1")
    assert abs(flux - row["flux"]) < 0.5 * row["flux_error"]
    assert abs(model.spatial_model.sigma.value - row["size"]) < row["size_error"]
