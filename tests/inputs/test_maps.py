"""Counts maps as input, with a background or an exposure."""

import astropy.units as u
import builders
import numpy as np
import pytest
from builders import (
    CENTER,
    ENERGY,
    ENERGY_TRUE,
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
from gammapy.maps import Map, MapAxis, WcsGeom
from gammapy.modeling.models import PowerLawSpectralModel
from numpy.testing import assert_allclose, assert_array_equal
from regions import CirclePixelRegion, CircleSkyRegion, PixCoord

from gammapy_minkowski.exceptions import LostEventsWarning
from gammapy_minkowski.geometry import grids
from gammapy_minkowski.stats.minkowski import scan

GEOM = grid()
SLOPE = np.linspace(1, 3, 30)


def scaled(shape, counts):
    """Return the background that an exposure should give, by Gammapy's solid angle."""
    shape = shape * counts.geom.solid_angle().value
    return shape * counts.data.sum() / shape.sum()


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
def test_images_give_images_with_the_source_in_place(run, frame):
    geom = grid(frame=frame)
    counts = poisson(geom, 1)
    counts.data[5, 22] = 60
    maps = run(counts, background=filled(geom, 1))
    assert all(value.geom == geom for value in maps.values())
    expected = np.zeros(geom.data_shape, dtype=bool)
    reach = 2 if run is builders.run else 1  # half a window, or the finest scale
    expected[5 - reach : 6 + reach, 22 - reach : 23 + reach] = True
    assert_array_equal(strength(maps) > 20, expected)


def test_a_cube_of_one_bin_goes_with_an_image(run):
    counts, cube = poisson(GEOM, 2), grid([ENERGY.squash()])
    expected = run(counts, background=2)
    assert_same(run(counts, background=filled(cube, 2), mask=true_mask(cube)), expected)
    maps = run(filled(cube, counts.data), background=filled(GEOM, 2))
    assert maps.geom == cube
    assert_array_equal(strength(maps)[0], strength(expected))


@pytest.mark.parametrize(
    "other",
    [
        grid(skydir=CENTER.spherical_offsets_by(0 * u.deg, 0.05 * u.deg)),
        grid(npix=(32, 24)).cutout(GEOM.wcs.pixel_to_world(15.5, 11.5), (1.5, 1.2)),
        grid(frame="galactic"),
        grid(skydir=(83.6, 22.0), frame="galactic"),
        grid(npix=(24, 30)),
        grid(binsz=0.051),
    ],
)
@pytest.mark.parametrize("name", ["background", "known_sources", "mask"])
def test_maps_on_another_grid_are_refused(run, other, name):
    with pytest.raises(ValueError, match=f"{name} is on another grid"):
        run(poisson(GEOM, 2), **{name: filled(other, 1)})


def test_a_grid_that_went_through_a_file_is_the_same(run, tmp_path):
    geom = grid([ENERGY], skydir=(1 / 3, 2 / 7), binsz=1 / 30)
    filled(geom, 2).write(tmp_path / "background.fits")
    counts, background = poisson(geom, 2), Map.read(tmp_path / "background.fits")
    assert_same(run(counts, background=background), run(counts, background=2))


@pytest.mark.parametrize(
    ("counts", "background", "cause"),
    [
        (grid([ENERGY]), filled(GEOM, 2), "energy bins"),
        (grid([ENERGY]), filled(grid([ENERGY.slice(slice(2))]), 2), "energy bins"),
        (GEOM, filled(grid([ENERGY]), 2), "axis 'energy'"),
        (GEOM, filled(GEOM, 2, "m2 s"), "exposure="),
        (GEOM, true_mask(GEOM), "boolean"),
        (GEOM, np.ones((24, 30)), "WcsNDMap"),
    ],
)
def test_a_background_of_unclear_meaning_is_refused(run, counts, background, cause):
    with pytest.raises((TypeError, ValueError), match=f"background.*{cause}"):
        run(poisson(counts, 2), background=background)


@pytest.mark.parametrize(("size", "unit"), [(1e7, "m2 s"), (1e11, "cm2 s"), (1, "")])
def test_exposure_in_any_unit(run, size, unit):
    counts = poisson(GEOM, SLOPE)
    maps = run(counts, exposure=filled(GEOM, SLOPE * size, unit))
    assert_allclose(maps["background"].data, scaled(SLOPE, counts), rtol=1e-5)


def test_counts_alone_have_a_flat_exposure(run):
    counts = poisson(GEOM, 2)
    assert_allclose(run(counts)["background"].data, scaled(1, counts), rtol=1e-5)


@pytest.mark.parametrize("index", [None, 3])
@pytest.mark.parametrize("axes", [[], [ENERGY.squash()]])
@MISFIT
def test_exposure_in_true_energy_is_weighted_by_a_spectrum(run, index, axes):
    planes = np.array([SLOPE, SLOPE[::-1], SLOPE**2])[:, None]
    exposure = filled(grid([ENERGY_TRUE]), planes, "m2 s")
    weights = -np.diff(np.array([1.0, 2, 4, 8]) ** (1 - (index or 2)))
    counts = poisson(grid(axes), 2)
    model = index and PowerLawSpectralModel(index=index)
    maps = run(counts, exposure=exposure, spectral_model=model)
    expected = scaled(np.tensordot(weights, planes, 1), counts)
    assert_allclose(maps["background"].data, expected, rtol=1e-5)


@MISFIT
def test_each_energy_bin_has_its_own_exposure_and_scale(run):
    axis = MapAxis.from_energy_edges([0.1, 2, 100] * u.TeV, name="energy_true")
    exposure = filled(grid([axis]), np.array([SLOPE, SLOPE[::-1]])[:, None])
    counts = poisson(grid([ENERGY]), np.array([9, 3, 1])[:, None, None])
    maps = run(counts, exposure=exposure, energy_edges="all")
    for k, shape in enumerate([SLOPE, SLOPE[::-1], SLOPE[::-1]]):
        expected = scaled(shape, counts.get_image_by_idx([k]))
        assert_allclose(maps["background"].data[k], expected, rtol=1e-5)


def test_an_energy_bin_without_counts_is_masked(run):
    counts = poisson(grid([ENERGY]), np.array([2, 1, 0])[:, None, None])
    maps = run(counts, energy_edges="all")
    assert used(maps).all(axis=(1, 2)).tolist() == [True, True, False]


def test_exposure_follows_a_mask_that_varies_with_energy(run):
    geom = grid([ENERGY])
    counts, mask = filled(geom, np.array([9, 3, 1])[:, None, None]), true_mask(geom)
    mask.data[0, :10] = False
    maps = run(counts, exposure=filled(GEOM, 1), mask=mask)
    assert_allclose(maps["background"].data, maps["counts"].data, rtol=1e-3)


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
def test_exposure_on_a_coarser_grid_is_interpolated(run, frame):
    def exposure(geom):
        return filled(geom, geom.get_coord().skycoord.icrs.dec.deg - 19)

    counts = poisson(GEOM, 2)
    maps = run(counts, exposure=exposure(grid(npix=8, binsz=0.4, frame=frame)))
    expected = scaled(exposure(GEOM).data, counts)
    assert_allclose(maps["background"].data, expected, rtol=1e-3)


def test_counts_beyond_the_exposure_are_lost_with_a_warning(run):
    with pytest.warns(LostEventsWarning):
        maps = run(poisson(GEOM, 2), exposure=filled(grid(npix=10), 1))
    assert 100 <= used(maps).sum() <= 144


@pytest.mark.parametrize(
    ("exposure", "cause"),
    [
        (filled(grid(skydir=(10, 10)), 1), "covers"),
        (filled(GEOM, 0), "zero"),
        (filled(GEOM, SLOPE - 2), "negative"),
        (filled(GEOM, np.inf), "infinite"),
        (filled(GEOM, 1, "TeV"), "m2 s"),
        (filled(grid([ENERGY_TRUE.slice(slice(2))]), 1), "energy_edges"),
        (1e10, "WcsNDMap"),
    ],
)
def test_a_bad_exposure_is_refused(run, exposure, cause):
    with pytest.raises((TypeError, ValueError), match=f"exposure.*{cause}"):
        run(poisson(grid([ENERGY]), 2), exposure=exposure)


def test_scaling_leaves_out_excluded_and_known_counts(run):
    counts, region = filled(GEOM, 3), CircleSkyRegion(CENTER, 0.3 * u.deg)
    counts.data[10:14, 13:17] = 40
    for exclusion in (region, GEOM.region_mask([region], inside=False)):
        maps = run(counts, exclusion_mask=exclusion, known_sources=filled(GEOM, 1))
        assert_allclose(maps["background"].data, 2, rtol=1e-3)
        assert used(maps).all()
        assert peak(maps) > 50
    with pytest.raises(ValueError, match="exclusion_mask leaves no pixel"):
        run(counts, exclusion_mask=CircleSkyRegion(CENTER, 3 * u.deg))
    with pytest.raises(ValueError, match="known_sources predicts"):
        run(counts, known_sources=filled(GEOM, 9))


def test_arguments_without_effect_are_refused(run):
    with pytest.raises(ValueError, match=r"energy_edges.* has no effect"):
        run(poisson(GEOM, 2), background=2, energy_edges=[1, 2] * u.TeV)
    with pytest.raises(ValueError, match=r"target_acceptance.* has no effect"):
        builders.run(poisson(GEOM, 2), background=2, target_acceptance=0.5)


def test_beside_a_background_an_exposure_gives_the_fluxes(run):
    exposure = filled(GEOM, 1e7, "m2 s")
    maps = run(poisson(GEOM, 2), background=2, exposure=exposure)
    assert_allclose(maps["background"].data, 2)
    assert_allclose(maps.planes.images[0].response.signal, 1e11)


def test_an_all_sky_map_wraps_and_follows_the_pixel_area(run):
    geom = WcsGeom.create(binsz=1, frame="galactic")
    area = np.cos(geom.get_coord().lat).value
    counts = poisson(geom, 3 * area)
    counts.data[90, 0] = 80
    maps = run(counts)
    background = maps["background"].data
    assert background.max() / background.min() > 100
    assert_allclose(background, area * counts.data.sum() / area.sum(), rtol=1e-3)
    columns = np.flatnonzero(strength(maps)[90] > 20).tolist()
    if run is builders.search:
        assert columns == [0, 1, 359]
        return
    assert columns == [0, 1, 2, 358, 359]
    assert (maps["coverage"].data[2:-2] == 1).all()
    assert np.mean(strength(maps) > 2) < 0.01


@pytest.mark.parametrize(
    ("npix", "binsz", "wrap"),
    [((360, 8), 1, True), ((359, 8), 1, False), ((4, 2), 90, False)],
)
def test_a_band_wraps_only_if_it_closes(npix, binsz, wrap):
    counts = poisson(WcsGeom.create(npix=npix, binsz=binsz), 2)
    assert builders.run(counts, background=2).meta["wrap"] is wrap


@pytest.mark.parametrize("proj", ["TAN", "CAR", "AIT", "SIN"])
def test_solid_angles_equal_those_of_gammapy(proj):
    geom = grid(binsz=1, proj=proj)
    box = slice(2, 20), slice(5, 30)
    assert_allclose(grids.solid_angle(geom, box), geom.solid_angle().value[box], 1e-3)


def test_pixels_that_are_not_square():
    counts = poisson(builders.altered(GEOM, CDELT2=0.1), 2)
    square = builders.run(poisson(GEOM, 2), background=2)
    assert_same(builders.run(counts, background=2), square)
    assert used(builders.search(counts, background=2, scales=[2])).all()
    with pytest.raises(ValueError, match=r"not square.*in pixels"):
        builders.run(counts, window="0.3 deg")


def test_work_follows_the_unmasked_area(monkeypatch):
    sizes, tiles = [], []
    directions, scan_tile = grids.directions, scan.scan_tile

    def counted(geom, x, y):
        sizes.append(np.size(y))
        return directions(geom, x, y)

    monkeypatch.setattr(grids, "directions", counted)
    monkeypatch.setattr(scan, "scan_tile", lambda *a: tiles.append(1) or scan_tile(*a))
    counts = filled(grid(npix=1500, binsz=0.002), 1)
    maps = builders.run(counts, mask=CirclePixelRegion(PixCoord(700, 700), 10))
    assert 300 < used(maps).sum() < 320
    assert sum(sizes) < 2000
    assert 1 <= len(tiles) <= 4
