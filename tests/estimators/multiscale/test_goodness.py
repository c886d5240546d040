"""The goodness of fit, as a user meets it."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from builders import CENTER, dataset, filled, grid, on_off, point_source, poisson
from gammapy.datasets import Datasets
from gammapy.maps import HpxGeom, Map
from regions import CircleSkyRegion
from scipy import ndimage

from gammapy_minkowski import MultiscaleMapEstimator, MultiscaleMaps
from gammapy_minkowski.exceptions import BackgroundModelWarning

GEOM = grid(npix=40)
QUICK = {"n_simulations": 99}


def search(counts, background=2.0, **options):
    return MultiscaleMapEstimator([1, 3], **options).run(counts, background=background)


def modelled(factor):
    data = dataset(response=True)
    data.models = [point_source()]
    data.fake(random_state=0)
    data.models = [point_source(factor * 1e-9)]
    return MultiscaleMapEstimator([1, 3]).run(data)


def test_a_right_model_passes_and_the_check_repeats(tmp_path):
    maps = modelled(1)
    check = maps.goodness_of_fit(**QUICK)
    assert check.p_value > 0.05
    assert str(check).startswith("The model describes the data")
    assert check.excess_p_value == maps.p_value
    assert check.deficit_p_value == maps.deficit_p_value
    least = min(check.excess_p_value, check.deficit_p_value, check.structure_p_value)
    assert least < check.p_value <= 1 - (1 - least) ** 3 + 1e-12
    maps.write(tmp_path / "maps.fits")
    again = MultiscaleMaps.read(tmp_path / "maps.fits").goodness_of_fit(
        n_jobs=2, **QUICK
    )
    again = pickle.loads(pickle.dumps(again))
    assert (again.p_value, str(again)) == (check.p_value, str(check))
    other = maps.goodness_of_fit(random_state=5, **QUICK)
    assert other.seed == 5
    assert other.p_value != check.p_value


def test_a_source_that_is_too_bright_is_named_and_shown():
    with pytest.warns(BackgroundModelWarning):
        check = modelled(1.5).goodness_of_fit(**QUICK)
    assert check.p_value < 1e-10
    assert check.deficit_position.separation(CENTER) < 0.1 * u.deg
    text = " ".join(str(check).split())
    assert text.startswith("The model fails")
    assert "Too few counts at RA 83." in text
    assert "A known source is too bright" in text
    sky, *curves = check.plot().axes
    assert [line.get_label() for line in sky.lines][-1] == "Strongest deficit"
    assert np.nanmin(sky.images[0].get_array()) < -7
    assert len(curves) == 6


def test_a_mask_limits_the_check():
    counts = poisson(GEOM, 2)
    counts.data[3:6, 3:6] += 20
    maps = search(counts)
    whole = maps.goodness_of_fit(**QUICK)
    assert whole.p_value < 1e-10
    assert "A source is missing" in " ".join(str(whole).split())
    check = maps.goodness_of_fit(mask=CircleSkyRegion(CENTER, 0.7 * u.deg), **QUICK)
    assert check.p_value > 0.05
    assert np.isnan(check.residuals.data[4, 4])
    assert np.nanmax(check.residuals.data) < 4


def test_many_faint_sources_show_in_the_structure_alone():
    rng, sources = np.random.default_rng(0), np.zeros((100, 100))
    sources[tuple(rng.integers(100, size=(2, 150)))] = 1.5 * np.sqrt(4 * np.pi * 10)
    counts = poisson(grid(npix=100), 10 + ndimage.gaussian_filter(sources, 1))
    maps = MultiscaleMapEstimator([1]).run(counts, background=10)
    check = maps.goodness_of_fit(**QUICK)
    assert check.structure_p_value < 0.003 < check.excess_p_value
    assert check.p_value < 0.01


def test_with_an_uncertain_background_the_structure_is_only_shown():
    maps = search(
        poisson(GEOM, 108), 100.0, background_model="fixed", background_uncertainty=0.1
    )
    check = maps.goodness_of_fit(**QUICK)
    assert check.structure_p_value < 1e-3
    assert not check.structure_counts
    assert check.p_value > 0.5
    assert "background_uncertainty" in str(check)


@pytest.mark.filterwarnings("ignore:the counts show a deficit")
def test_the_noise_of_off_counts_is_no_structure():
    data = on_off(1.0, background=20)
    assert MultiscaleMapEstimator([1]).run(data).goodness_of_fit(**QUICK).p_value > 0.05
    maps = MultiscaleMapEstimator([1]).run(
        data.counts, background=data.background + 1e-3
    )
    assert maps.goodness_of_fit(**QUICK).structure_p_value < 1e-3


def test_the_run_that_is_wrong_is_named():
    runs = Datasets([dataset(name="quiet"), dataset(seed=1, name="flare")])
    runs["flare"].counts.data[:, 10:13, 10:13] += 10
    check = MultiscaleMapEstimator([1]).run(runs, stack=False).goodness_of_fit(**QUICK)
    assert "dataset flare" in " ".join(str(check).split())
    assert "dataset flare" in check.plot().axes[0].get_title()


def test_an_empty_map_and_a_single_pixel_pass():
    assert search(filled(GEOM, 0), 1e-5).goodness_of_fit(**QUICK).p_value > 0.5
    mask = Map.from_geom(GEOM, data=np.arange(1600).reshape(40, 40) == 820)
    assert search(filled(GEOM, 2)).goodness_of_fit(mask, **QUICK).p_value > 0.5


def test_healpix_maps_give_one_answer_in_both_schemes():
    pytest.importorskip("healpy")
    ring = Map.from_geom(HpxGeom.create(nside=8, nest=False))
    ring.data += np.random.default_rng(0).poisson(5, 768)
    first, second = (
        MultiscaleMapEstimator([1]).run(counts, background=5).goodness_of_fit(**QUICK)
        for counts in (ring, ring.to_swapped())
    )
    assert first.p_value == pytest.approx(second.p_value, rel=1e-4)
    assert first.p_value > 0.05
    assert len(first.plot().axes) == 7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_simulations": 20}, "n_simulations must be an integer from 99"),
        ({"mask": filled(GEOM, 0).copy(data=np.zeros((40, 40), bool))}, "no pixel"),
        ({"random_state": "now"}, "random_state"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        search(poisson(GEOM, 2)).goodness_of_fit(**arguments)
