"""Data that look ordinary, but would give a wrong result if taken at face value."""

import tracemalloc

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from builders import (
    CENTER,
    ENERGY,
    ENERGY_TRUE,
    dataset,
    filled,
    grid,
    on_off,
    point_source,
    poisson,
    summed,
    true_mask,
)
from gammapy.datasets import Datasets, MapDataset
from gammapy.irf import EDispKernel, EDispKernelMap, PSFMap
from gammapy.maps import HpxGeom, Map, MapAxis, WcsGeom
from gammapy.modeling import models
from numpy.testing import assert_allclose
from scipy import ndimage, special
from simulated_runs import real

from gammapy_minkowski import MultiscaleMapEstimator
from gammapy_minkowski.exceptions import IgnoredInputWarning, ImplausibleInputWarning
from gammapy_minkowski.inputs.arguments import read_planes

WIDE = grid(npix=(90, 80))
CUBE = WIDE.to_cube([ENERGY])


@pytest.mark.parametrize("level", [0.02, 1, 300])
@pytest.mark.parametrize("radius", [1, 6])
def test_counts_in_a_top_hat_are_refused(run, level, radius):
    disc = np.hypot(*np.indices((13, 13)) - 6) <= radius
    counts = ndimage.convolve(poisson(WIDE, level).data, 1 * disc, mode="wrap")
    with pytest.raises(ValueError, match="top hat"):
        run(filled(WIDE, counts), background=level * disc.sum())


def test_upsampled_counts_are_refused():
    counts = poisson(grid(npix=(45, 40)), 3).data.repeat(2, 0).repeat(2, 1)
    with pytest.raises(ValueError, match="upsampled"):
        read_planes(filled(WIDE, counts), background=3)


@pytest.mark.parametrize("level", [0.001, 0.1, 1e4])
@pytest.mark.filterwarnings("ignore:the background sums")
def test_poisson_and_noiseless_counts_pass(level):
    y, x = np.indices(WIDE.data_shape)
    mean = level + 1e5 * np.exp(-((x - 40) ** 2 + (y - 30) ** 2) / 50)
    for counts in (poisson(WIDE, mean), filled(WIDE, np.rint(mean))):
        assert (
            summed(counts, background=level, background_model="fixed").counts.sum()
            == counts.data.sum()
        )


@pytest.mark.parametrize("healpix", [False, True])
def test_a_wide_source_without_noise_passes(healpix):
    if healpix:
        pytest.importorskip("healpy")
    geom = HpxGeom.create(nside=64) if healpix else WcsGeom.create(npix=150, binsz=0.7)
    distance = geom.separation(SkyCoord(0, 0, unit="deg")).deg
    counts = filled(geom, np.rint(1 + 2 * np.exp(-((distance / 35) ** 2))))
    assert summed(counts).counts.sum() == counts.data.sum()


def test_events_that_are_given_twice_count_once(run):
    one, other = dataset(CUBE), dataset(CUBE, seed=1, name="other")
    both = one.copy(name="both")
    both.counts += other.counts
    both.background *= 2
    part = one.cutout(CENTER, 2 * u.deg, name="part")
    for twin, whole in ((one.copy(name="again"), one), (both, both), (part, one)):
        with pytest.warns(IgnoredInputWarning, match="holds the events"):
            maps = run([twin, one])
        assert maps["counts"].data.sum() == whole.counts.data.sum()
    assert run([one, other])["counts"].data.sum() == both.counts.data.sum()


def test_a_deep_and_a_shallow_run_are_distinct():
    deep = dataset(CUBE, name="deep", seed=1)
    deep.counts, deep.background = poisson(CUBE, 200, seed=1), filled(CUBE, 200)
    assert_allclose(summed([dataset(CUBE), deep]).background, 606)


def test_one_off_run_for_two_on_runs_is_refused():
    first = on_off(1.0)
    second = first.copy(name="second")
    second.counts = poisson(first.counts.geom, 2, seed=7)
    with pytest.raises(ValueError, match="holds the Off events"):
        read_planes([first, second])


def test_a_source_under_mask_fit_is_named():
    data = dataset(CUBE, mask_fit=filled(CUBE, WIDE.separation(CENTER).deg > 0.4) > 0)
    read_planes(data)
    data.counts.data[:, 38:42, 43:47] += 8
    with pytest.warns(IgnoredInputWarning, match=r"mask_fit hides.*RA 83\.[56]"):
        read_planes(data)


def test_a_map_of_psf_radii_is_refused(run):
    with pytest.raises(ValueError, match="map of radii"):
        run(poisson(WIDE, 1), background=1, psf=filled(WIDE, 2.0, "arcmin"))


def test_a_dispersion_in_other_bins_is_used():
    true = ENERGY_TRUE.upsample(4)
    signals = []
    for bins in (ENERGY, MapAxis.from_energy_bounds(0.5, 16, 10, unit="TeV")):
        data = dataset(exposure=filled(grid([true]), 1, "cm2 s"))
        kernel = EDispKernel.from_gauss(true, bins, sigma=0.3, bias=0.2)
        data.edisp = EDispKernelMap.from_edisp_kernel(kernel)
        signals.append(read_planes(data).images[0].response.signal[:, 0, 0])
    assert_allclose(*signals, rtol=1e-3)


def test_a_psf_that_cannot_be_read_gives_a_warning():
    data = dataset(response=True)
    data.psf.psf_map = data.psf.psf_map.rename_axes(["energy_true"], ["other"])
    with pytest.warns(IgnoredInputWarning, match="PSF of dataset 'first' is not used"):
        assert read_planes(data).images[0].psf is None


def test_coarse_bins_without_a_dispersion_give_gammapys_counts():
    true = MapAxis.from_energy_bounds(0.5, 16, 2, unit="TeV", name="energy_true")
    data = dataset(exposure=filled(grid([true]), 1e8, "m2 s"))
    ours = read_planes(data).images[0].response.signal[:, 12, 15]
    data.models = [source := point_source()]
    flux = source.spectral_model.integral(1 * u.TeV, 8 * u.TeV).to_value("cm-2 s-1")
    assert_allclose(flux * ours, data.npred_signal().data.sum(axis=(1, 2)), rtol=1e-4)


def test_spectra_that_gammapy_stumbles_over():
    with pytest.raises(ValueError, match="only a norm"):
        MultiscaleMapEstimator(spectral_model=models.PowerLawNormSpectralModel())
    exposure = filled(grid([ENERGY_TRUE.squash()]), 3, "cm2 s")
    broken = models.BrokenPowerLawSpectralModel(index2=3, ebreak="2 TeV")
    planes = read_planes(poisson(grid(), 2), exposure=exposure, spectral_model=broken)
    assert_allclose(planes.images[0].response.signal, 3)


def test_a_variable_source_needs_a_gti(run):
    source = point_source(temporal_model=models.ExpDecayTemporalModel())
    with pytest.raises(ValueError, match="has no GTI"):
        run(dataset(response=True), known_sources=source)


def test_a_healpix_mask_for_a_projection(run):
    pytest.importorskip("healpy")
    sphere = HpxGeom.create(nside=512, frame="galactic", region="DISK(184.5,-5.8,4)")
    inside = Map.from_geom(sphere, data=sphere.separation(CENTER).deg < 1)
    used = run(poisson(WIDE, 1), background=1, mask=inside)["background"].data > 0
    distance = WIDE.separation(CENTER).deg
    assert used[distance < 0.85].all()
    assert not used[distance > 1.15].any()


@pytest.mark.parametrize("x", [-2, 0])
def test_light_comes_in_over_the_rim(x):
    data, source = dataset(response=True), point_source()
    total = summed(data, known_sources=source).known.sum()
    source.spatial_model.position = grid().wcs.pixel_to_world(x, 12)
    inside = special.ndtr((x + 0.5) * 0.05 / 0.06)
    # Gammapy's kernel is cut at 99.9%, and sampled at the centres of finer pixels.
    assert_allclose(
        summed(data, known_sources=source).known.sum() / total, inside, atol=0.02
    )


def test_an_isotropic_model_is_as_bright_at_the_rim():
    flat = models.ConstantSpatialModel(value="1e4 sr-1")
    source = models.SkyModel(models.PowerLawSpectralModel(), flat)
    known = summed(dataset(response=True), known_sources=source).known
    assert_allclose(known, known[0, 12, 15], rtol=0.01)


def all_sky_dataset(image):
    geom = image.to_cube([ENERGY.squash()])
    true = ENERGY_TRUE.squash()
    rad = MapAxis.from_bounds(0, 15, 100, unit="deg", name="rad")
    return MapDataset(
        counts=poisson(geom, 1),
        background=filled(geom, 1),
        exposure=filled(image.to_cube([true]), 1e12, "cm2 s"),
        psf=PSFMap.from_gauss(true, rad, 2.5 * u.deg),
    )


@pytest.mark.parametrize(
    ("image", "lon", "lat"),
    [
        ({"binsz": 2, "frame": "galactic"}, 180, 10),
        ({"binsz": 2, "frame": "galactic"}, 30, 89),
        ({"nside": 24, "nest": False, "frame": "galactic"}, 30, 10),
    ],
)
def test_a_source_keeps_its_counts_anywhere_on_the_sphere(image, lon, lat):
    if "nside" in image:
        pytest.importorskip("healpy")
    image = (HpxGeom if "nside" in image else WcsGeom).create(**image)
    source, where = point_source(), SkyCoord(lon, lat, unit="deg", frame="galactic")
    source.spatial_model = models.PointSpatialModel.from_position(where)
    known = summed(all_sky_dataset(image), known_sources=source).known.ravel()
    flux = source.spectral_model.integral(1 * u.TeV, 8 * u.TeV).to_value("cm-2 s-1")
    assert_allclose(known.sum(), flux * 1e12, rtol=0.02)
    assert known[image.separation(where).deg.ravel() < 8].sum() > 0.97 * known.sum()


def test_a_published_catalogue_gives_the_sources_that_reach_the_field():
    path = real("catalogs") / "hgps_catalog_v1.fits.gz"
    geom = WcsGeom.create(skydir=(347.3, -0.47), npix=40, binsz=0.06, frame="galactic")
    data = dataset(geom.to_cube([ENERGY]), response=True)
    # The HGPS lists 1.688e-11 cm-2 s-1 above 1 TeV for the remnant, and the exposure is
    # 1e12 cm2 s, in 1 to 8 TeV. Its model is a shell, and neighbours add a little.
    assert 10 < summed(data, known_sources=path).known.sum() < 30


def test_a_fixed_background_in_the_wrong_unit_is_refused(run):
    counts = poisson(WIDE, 10)
    for factor in (1e-3, 30):
        with pytest.raises(ValueError, match="not a rate or a flux"):
            run(counts, background=10 * factor, background_model="fixed")
        with pytest.warns(ImplausibleInputWarning, match="not a rate or a flux"):
            read_planes(counts, background=10 * factor, background_model="fit")


@pytest.mark.filterwarnings("ignore:.* encountered in divide:RuntimeWarning")
@pytest.mark.parametrize("summed_by", ["energy", "stack"])
def test_alpha_does_not_follow_the_off_events_of_a_sum(summed_by):
    def part(alpha, seed):
        data = on_off(alpha, background=0.1, geom=CUBE, seed=seed)
        data.mask_safe = true_mask(CUBE)
        return data.copy(name=str(seed))

    if summed_by == "energy":
        data, expected = part(0.5, 0).to_image(), 0.5
    else:  # the variance of the background is (0.1 + 1) / 2 times itself
        data, expected = Datasets([part(0.1, 0), part(1.0, 5)]).stack_reduce(), 0.55
    (planes,) = read_planes(data).images
    assert planes.mask.all()
    assert_allclose(planes.counts.sum(), data.counts.data.sum())
    assert_allclose(planes.alpha.mean(), expected, rtol=0.05)
    assert planes.alpha.std() < 0.15 * expected


def test_unstacked_pointings_need_memory_for_their_own_pixels_only():
    def held(number):
        whole = grid([ENERGY], npix=(30 * number, 30))
        parts = [
            dataset(
                whole.cutout(
                    whole.to_image().wcs.pixel_to_world(30 * i + 14.5, 14.5),
                    1.5 * u.deg,
                ),
                name=str(i),
                seed=i,
            )
            for i in range(number)
        ]
        tracemalloc.start()
        planes = read_planes(parts, stack=False)
        size = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        assert planes.images[1].counts.sum() == parts[1].counts.data.sum()
        return size

    assert held(20) < 8 * held(4)
