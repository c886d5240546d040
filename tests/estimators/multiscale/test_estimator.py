"""The multiscale estimator's own options, and what it finds."""

import copy
import warnings

import astropy.units as u
import numpy as np
import pytest
from builders import CENTER, ENERGY, assert_same, dataset, filled, grid, on_off, poisson
from gammapy.datasets import Datasets
from gammapy.estimators import ESTIMATOR_REGISTRY, Estimator
from gammapy.irf import PSFKernel, PSFMap
from gammapy.maps import WcsGeom
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_minkowski import MultiscaleMapEstimator, make_source, simulate_counts
from gammapy_minkowski.exceptions import BackgroundModelWarning

GEOM = grid(npix=(90, 70), binsz=0.02)
EMPTY = poisson(GEOM, 2)
run = MultiscaleMapEstimator().run
fixed = MultiscaleMapEstimator(background_model="fixed").run


def test_it_is_a_gammapy_estimator_that_keeps_only_settings():
    estimator = MultiscaleMapEstimator(["0.1 deg", 2])
    assert isinstance(estimator, Estimator)
    assert (
        ESTIMATOR_REGISTRY.get_cls("MultiscaleMapEstimator") is MultiscaleMapEstimator
    )
    before = str(estimator)
    assert_same(
        estimator.run(EMPTY, background=2), estimator.copy().run(EMPTY, background=2)
    )
    assert str(estimator) == before


@pytest.mark.parametrize(
    ("shape", "events", "width", "pixel"),
    [
        ("point", 50, None, (35, 45)),
        ("gaussian", 500, 30, (35, 45)),
        ("shell", 450, 40, (35, 63)),
        ("filament", 350, 50, (35, 45)),
    ],
)
def test_a_source_of_any_shape_is_one_detection(shape, events, width, pixel):
    source = make_source(GEOM, shape, events, width=width)
    counts = simulate_counts(filled(GEOM, 2), source, random_state=0)
    maps = fixed(counts, background=2)
    assert maps.p_value < 3e-7
    assert maps["detection_significance"].data[pixel] > 5
    assert maps["detection_significance"].data[0, 0] == 0
    assert maps["detection_significance"].data.max() == maps.whole_map_significance
    assert len(maps.search.detections(1e-3)) == 1
    again = run(counts, background=2, known_sources=source)
    assert again.p_value > 0.01


def test_the_maps_show_each_pixels_strongest_scale():
    maps = run(dataset(response=True))
    fields = np.array([maps.at_scale(i).data for i in range(len(maps.scales))])
    best = np.abs(fields).argmax(axis=0)
    assert_array_equal(maps["significance"].data, np.choose(best, fields))
    assert_allclose(maps["scale"].quantity, maps.scales[best])
    with pytest.raises(ValueError, match="index"):
        maps.at_scale(len(maps.scales))


def test_z_is_standard_normal_on_empty_sky():
    z = run(poisson(grid(npix=300), 3), background=3).at_scale(0).data
    # 7,000 resels fix the mean to 0.012, and the width to 0.006.
    assert z.mean() == pytest.approx(0, abs=0.04)
    assert z.std() == pytest.approx(1, abs=0.02)


def gaussian_kernel(sigma):
    geom = GEOM.to_odd_npix("0.4 deg").to_cube([ENERGY.copy(name="energy_true")])
    return PSFKernel.from_gauss(geom, sigma * u.deg)


@pytest.mark.parametrize(
    ("psf", "pixels"),
    [
        (None, [1, 2, 4, 8, 16]),
        ("0.05 deg", [2.5, 5, 10, 20]),
        (0.08 * u.deg, [4, 8, 16]),
        (0.001 * u.deg, [1, 2, 4, 8]),
        (
            PSFMap.from_gauss(ENERGY.copy(name="energy_true"), sigma=0.04 * u.deg),
            [2, 4, 8, 16],
        ),
        (gaussian_kernel(0.04), [2, 4, 8, 16]),
    ],
)
def test_the_default_scales_follow_the_psf(psf, pixels):
    maps = fixed(EMPTY, background=2, psf=psf)
    assert_allclose(maps.scales, np.multiply(pixels, 0.02) * u.deg, rtol=0.04)


@pytest.mark.parametrize("rounding", [-1e-14, 1e-14])
def test_rounding_does_not_decide_on_a_scale_of_a_quarter_of_the_map(rounding):
    counts = poisson(grid(npix=64, binsz=0.02), 2)
    maps = fixed(counts, background=2, psf=0.04 * (1 + rounding) * u.deg)
    assert len(maps.scales) == 4


@pytest.mark.parametrize(
    "scales",
    [
        [4, 2],
        np.array([2, 4]),
        [0.04, 0.08] * u.deg,
        ("2.4 arcmin", 4 * u.pix),
        [2, 4, 2],
    ],
)
def test_scales_are_angles_or_pixels(scales):
    maps = MultiscaleMapEstimator(scales).run(EMPTY, background=2)
    assert_same(maps, MultiscaleMapEstimator([2.0, 4.0]).run(EMPTY, background=2))


@pytest.mark.parametrize(
    ("scale", "degrees"), [(3, 0.06), ("0.1 deg", 0.1), (0.1, 0.01)]
)
def test_one_scale_needs_no_list(scale, degrees):
    maps = MultiscaleMapEstimator(scale).run(EMPTY, background=2)
    assert_allclose(maps.scales.value, [degrees])


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"scales": s}
            for s in (0, [1, -2], [], range(1, 34), [np.nan], "1 TeV", [True])
        ),
        {"scales": [[1, 2]]},
        {"energy_weighting": "flat"},
        {"off_counts": "ring"},
        {"background_uncertainty": -0.1},
        {"background_uncertainty": 10},
        {"n_jobs": 0},
    ],
    ids=str,
)
def test_bad_options_are_refused_at_once(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        MultiscaleMapEstimator(**options)


@pytest.mark.parametrize("scale", [91, "2 deg"])
def test_a_scale_wider_than_the_map_is_refused(scale):
    with pytest.raises(ValueError, match=r"scales.*wider than the map"):
        MultiscaleMapEstimator([1, scale]).run(EMPTY, background=2)


@pytest.mark.parametrize("value", [0, np.nan])
def test_an_empty_psf_is_refused(value):
    with pytest.raises(ValueError, match="psf"):
        run(EMPTY, background=2, psf=filled(GEOM.to_odd_npix("0.2 deg"), value))


def hard_source():
    """Return a dataset whose steep background hides a source in the top bin."""
    data = dataset(grid([ENERGY], npix=50), response=True)
    data.background.data *= np.array([4, 0.5, 0.05])[:, None, None]
    source = make_source(data.counts.geom, "gaussian", [0, 10, 40], width=4)
    data.counts = simulate_counts(data.background, source, random_state=0)
    return data


def test_energy_weights_find_a_hard_source_and_count_as_a_trial():
    data = hard_source()
    flat, weighted, both = (
        MultiscaleMapEstimator(energy_weighting=name, background_model="fixed").run(
            data
        )
        for name in ("none", "spectrum", "both")
    )
    assert weighted.p_value < 1e-3 * flat.p_value
    assert 1 < both.p_value / weighted.p_value <= 2
    assert_array_equal(both.at_scale(1, "none").data, flat.at_scale(1).data)
    assert_array_equal(both.at_scale(1, "spectrum").data, weighted.at_scale(1).data)
    with pytest.raises(ValueError, match="weighting"):
        flat.at_scale(0, "spectrum")


def test_without_an_exposure_there_are_no_weights():
    maps = MultiscaleMapEstimator(energy_weighting="spectrum").run(dataset())
    assert_same(maps, MultiscaleMapEstimator(energy_weighting="none").run(dataset()))


def test_each_image_of_a_cube_is_that_of_its_own_search():
    data, edges = hard_source(), [1, 2, 8] * u.TeV
    cube = MultiscaleMapEstimator([1, 3], energy_edges=edges).run(data)
    top = MultiscaleMapEstimator([1, 3], energy_edges=edges[1:]).run(data)
    assert_allclose(cube["significance"].data[1:], top["significance"].data, rtol=1e-5)
    assert 1.3 < cube.p_value / top.p_value < 2
    other = dataset(grid([ENERGY], npix=50), name="second", response=True)
    runs = MultiscaleMapEstimator([1, 3]).run(Datasets([other, data]), stack=False)
    alone = MultiscaleMapEstimator([1, 3]).run(data)
    assert_allclose(runs["significance"].data[1], alone["significance"].data, rtol=1e-5)


def test_a_wrong_background_warns_and_an_uncertainty_absorbs_it():
    counts = poisson(GEOM, 50 * np.linspace(0.92, 1.08, 90))
    with pytest.warns(BackgroundModelWarning, match="background_uncertainty") as caught:
        maps = fixed(counts, background=50)
    assert caught[0].filename == __file__
    assert max(maps.p_value, maps.deficit_p_value) < 1e-9
    options = {"background_model": "fixed", "background_uncertainty": 0.1}
    maps = MultiscaleMapEstimator(**options).run(counts, background=50)
    assert min(maps.p_value, maps.deficit_p_value) > 0.1


def test_a_source_on_the_seam_is_found_as_anywhere_else():
    geom = WcsGeom.create(binsz=3, proj="CAR", frame="galactic")
    source = make_source(geom, "gaussian", 400, width=10)
    counts = simulate_counts(filled(geom, 2), source, random_state=0)
    middle = fixed(counts, background=2)
    seam = fixed(counts.copy(data=np.roll(counts.data, 60, axis=1)), background=2)
    for name in ("significance", "detection_significance"):
        rolled = np.roll(middle[name].data, 60, axis=1)
        assert_allclose(np.abs(seam[name].data), np.abs(rolled), atol=1e-3)


def test_an_angle_is_round_on_pixels_that_are_not_square():
    geom = WcsGeom.create(npix=(81, 41), binsz=(0.01, 0.02), skydir=CENTER, proj="TAN")
    counts = filled(geom, 100)
    counts.data[20, 40] += 1000
    z = MultiscaleMapEstimator("0.05 deg").run(counts, background=100).at_scale(0).data
    assert z[20, 46] == pytest.approx(z[23, 40], rel=1e-3)


@pytest.mark.parametrize("alpha", [0.01, 1.0, 5.0])
def test_on_off_data_of_any_alpha_hold_no_false_source(alpha):
    maps = run(on_off(alpha))
    assert maps.meta["settings"]["off_counts"] == "independent"
    assert np.isfinite(maps["significance"].data).all()
    assert maps.p_value > 0.01


def test_off_counts_are_taken_as_told_and_only_for_on_off_data():
    data, estimator = on_off(0.1), MultiscaleMapEstimator(off_counts="correlated")
    widths = [m.at_scale(-1).data.std() for m in (estimator.run(data), run(data))]
    assert widths[0] < widths[1] / 2
    with pytest.raises(ValueError, match="off_counts"):
        estimator.run(dataset())


@pytest.mark.parametrize(
    "options", [{"n_jobs": 2}, {"parallel_backend": "multiprocessing"}]
)
def test_threads_change_nothing(options):
    data = hard_source()
    before = copy.deepcopy(data)
    assert_same(MultiscaleMapEstimator(**options).run(data), run(data))
    assert_array_equal(data.background.data, before.background.data)


@pytest.mark.parametrize("npix", [(1, 1), (1, 30), (3, 2)])
def test_the_smallest_maps_work(npix):
    counts = filled(grid(npix=npix), 1)
    counts.data[0, 0] = 40
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the totals look implausible
        assert fixed(counts, background=1).p_value < 1e-9
        # A few pixels tell little more than their own norm.
        assert (run(counts, background=1).p_value < 1e-6) == (npix == (1, 30))
