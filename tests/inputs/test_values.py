"""What the pixels of counts and background may hold."""

import astropy.units as u
import builders
import numpy as np
import pytest
from builders import (
    ENERGY,
    MISFIT,
    assert_same,
    filled,
    grid,
    peak,
    poisson,
    strength,
    true_mask,
    used,
)
from gammapy.datasets import MapDataset
from gammapy.maps import Map, WcsGeom
from numpy.testing import assert_array_equal

from gammapy_minkowski.exceptions import LostEventsWarning

GEOM = grid()


@pytest.mark.parametrize(
    "dtype", [">f4", "<f4", ">f8", "<f2", ">i2", "<i2", ">i8", "<i8", "u1", ">u2", "u8"]
)
def test_any_number_type_gives_the_same_map(run, dtype):
    counts = poisson(GEOM, 2)
    other = Map.from_geom(GEOM, data=counts.data.astype(dtype))
    background = Map.from_geom(GEOM, data=np.full(GEOM.data_shape, 2, dtype))
    assert_same(run(other, background=background), run(counts, background=2))


def test_small_integers_do_not_overflow_in_the_sum(run):
    counts = Map.from_geom(grid([ENERGY]), data=np.full((3, 24, 30), 200, "u1"))
    assert (run(counts, background=200)["counts"].data == 600).all()


def test_views_and_read_only_arrays_give_the_same_map(run):
    counts = poisson(GEOM, 2)
    view = np.asfortranarray(np.repeat(counts.data[::-1], 2, axis=1))[::-1, ::2]
    view.setflags(write=False)
    other = Map.from_geom(GEOM, data=view)
    assert_same(run(other, background=2), run(counts, background=2))


@pytest.mark.parametrize(
    ("value", "cause"),
    [(1.5, "whole"), (2.002, "whole"), (-1, "negative"), (-np.inf, "negative")]
    + [(value, "limit") for value in (1e9 + 1, np.inf)],
)
def test_counts_that_cannot_be_poisson_are_refused(run, value, cause):
    counts = poisson(GEOM, 2)
    counts.data[3, 4] = value
    with pytest.raises(ValueError, match=f"counts.*{cause}"):
        run(counts, background=2)
    mask = true_mask(GEOM)
    mask.data[3, 4] = False
    assert_array_equal(used(run(counts, background=2, mask=mask)), mask.data)


def test_fractions_that_sum_to_a_whole_number_are_refused(run):
    with pytest.raises(ValueError, match="whole"):
        run(filled(grid([ENERGY]), 1 / 3), background=2)


def test_rounding_noise_is_accepted(run):
    counts = poisson(GEOM, 2)
    noise = np.random.default_rng(0).uniform(-9e-4, 9e-4, GEOM.data_shape)
    noisy = filled(GEOM, counts.data + noise)
    assert_same(run(noisy, background=2), run(counts, background=2))


@pytest.mark.parametrize("name", ["counts", "background", "known_sources"])
def test_nan_masks_its_pixel_alone(run, name):
    maps = {
        "counts": poisson(GEOM, 2),
        "background": filled(GEOM, 2),
        "known_sources": filled(GEOM, 0.1),
    }
    mask = true_mask(GEOM)
    mask.data[7, 8] = False
    counts, options = maps["counts"], {k: maps[k] for k in list(maps)[1:]}
    expected = run(counts, mask=mask, **options)
    maps[name].data[7, 8] = np.nan
    result = run(counts, **options)
    assert_same(result, expected)
    assert_array_equal(used(result), mask.data)


@pytest.mark.parametrize("corners", [np.nan, 0])
@pytest.mark.parametrize("options", [{}, {"background": 3}])
def test_the_corners_of_an_aitoff_map_are_masked(run, corners, options):
    geom = WcsGeom.create(binsz=6, proj="AIT")
    on_sky = np.isfinite(geom.get_coord().lon)
    counts = filled(geom, np.where(on_sky, poisson(geom, 3).data, corners))
    maps = run(counts, **options)
    assert_array_equal(used(maps), on_sky)
    assert peak(maps) < 6.2
    assert not maps.meta.get("wrap")


def test_negative_background(run):
    counts, background, mask = poisson(GEOM, 2), filled(GEOM, 2), true_mask(GEOM)
    mask.data[0] = False
    expected = run(counts, background=background, mask=mask)
    background.data[0] = -8e-18
    assert_same(run(counts, background=background, mask=mask), expected)
    counts.data[0] = 0
    assert_same(run(counts, background=background), expected)
    background.data[5, 5] = -0.01
    with pytest.raises(ValueError, match="background must not be negative"):
        run(counts, background=background, mask=mask)


def test_counts_without_background_are_masked_with_a_warning(run):
    counts, background = filled(GEOM, 2), filled(GEOM, 2)
    background.data[2, :7] = 0
    with pytest.warns(LostEventsWarning, match="^14 events") as caught:
        maps = run(counts, background=background)
    assert_array_equal(used(maps), background.data > 0)
    assert caught[0].filename.endswith("builders.py")


def test_an_energy_bin_without_background_adds_no_counts(run):
    geom = grid([ENERGY])
    background = filled(geom, 2)
    background.data[0] = 0
    with pytest.warns(LostEventsWarning, match="^1440 events"):
        maps = run(filled(geom, 2), background=background)
    assert (maps["counts"].data == 4).all()


def test_nothing_to_scan_is_refused(run):
    with pytest.raises(ValueError, match="every pixel is masked"):
        run(MapDataset.create(grid([ENERGY])))
    with pytest.raises(ValueError, match="every pixel is masked"):
        run(poisson(GEOM, 2), mask=~true_mask(GEOM))
    with pytest.raises(ValueError, match="background is zero"):
        run(poisson(GEOM, 2), background=filled(GEOM, 0))
    with pytest.raises(ValueError, match="no counts"):
        run(filled(GEOM, 0))


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, 2e9, True, "2", 2 * u.m])
def test_a_bad_number_as_background_is_refused(run, value):
    with pytest.raises((TypeError, ValueError), match="background"):
        run(poisson(GEOM, 2), background=value)


@pytest.mark.parametrize("value", [np.float32(2), np.int64(2), np.array(2), 2 * u.one])
def test_any_number_serves_as_background(run, value):
    counts = poisson(GEOM, 2)
    assert_same(run(counts, background=value), run(counts, background=2.0))


@pytest.mark.parametrize("level", [1e-4, 1, 100, 1e6])
def test_extreme_backgrounds_give_finite_maps(run, level):
    maps = run(poisson(GEOM, level), background=level)
    assert np.isfinite(maps["significance"].data).all()
    assert 0 <= strength(maps).min() <= strength(maps).max() < 6.2


def test_a_hot_pixel_is_finite_and_not_clipped(run):
    strengths = []
    for value in (1e5, 1e7, 1e9):
        counts = poisson(GEOM, 1)
        counts.data[12, 15] = value
        maps = run(counts, background=1)
        assert np.isfinite(maps["significance"].data).all()
        strengths.append(peak(maps))
    assert strengths[0] * 100 < strengths[1] < strengths[2] / 100


@MISFIT
def test_a_dead_pixel_is_a_finite_deficit(run):
    counts = poisson(GEOM, 100)
    counts.data[12, 15] = 0
    maps = run(counts, background=100)
    assert used(maps).all()
    # A Gaussian of one pixel expects 100 / sqrt(100 pi) = 5.6 sigma.
    low, high = (-20, -10) if run is builders.run else (-8, -4)
    assert low < maps["significance"].data[12, 15] < high


@pytest.mark.parametrize("factor", [2, 14, 0])
def test_steps_holes_and_edges_give_no_false_alarms(run, factor):
    # Every window holds a step or hole. At most 1% of pixels may pass D = 2: over
    # these 1,600 independent windows about 0.5% do, with a scatter of about 0.1%.
    geom = grid(npix=(200, 200), binsz=0.01)
    y, x = np.indices(geom.data_shape)
    background = filled(geom, np.where((x // 2 + y // 3) % 3, 1.0, factor))
    maps = run(poisson(geom, background.data), background=background)
    if run is builders.search:
        assert min(maps.p_value, maps.deficit_p_value) > 0.01
        return
    assert np.mean(strength(maps)[used(maps)] > 2) < 0.01
    assert maps["coverage"].data[used(maps)].min() < 0.5
