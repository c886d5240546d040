"""The sensitivity, against injected sources and against how it must scale."""

import functools

import astropy.units as u
import numpy as np
import pytest
from builders import CENTER, ENERGY, dataset, filled, grid
from gammapy.datasets import Datasets
from gammapy.irf import PSFMap
from gammapy.maps import HpxGeom, Map, WcsGeom
from gammapy.modeling import models
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from gammapy_minkowski import MultiscaleMapEstimator
from gammapy_minkowski.estimators.multiscale.source_images import (
    Brightness,
    SourceImages,
)
from gammapy_minkowski.geometry.sky import sky_of
from gammapy_minkowski.stats.multiscale.repeat import RepeatedSearch
from gammapy_minkowski.stats.psf import Psf
from gammapy_minkowski.stats.sensitivity import flux as flux_module

GEOM = grid(npix=41)
EXPOSURE = filled(GEOM, 1, "cm2 s")  # so that fluxes are counts
PSF = "0.075 deg"  # 1.5 pixels
fixed = functools.partial(MultiscaleMapEstimator, background_model="fixed")
ESTIMATOR = fixed([1.5, 3])


@pytest.fixture
def quick(monkeypatch):
    """Inject into few skies. Their seeds are fixed, so ratios stay precise."""
    monkeypatch.setattr(flux_module, "_SKIES", 16)
    monkeypatch.setattr(flux_module, "_LEAST_SKIES", 16)


def sensitivity(level, estimator=ESTIMATOR, **arguments):
    arguments = {"exposure": EXPOSURE, "psf": PSF} | arguments
    counts = filled(GEOM, np.rint(level))
    return estimator.sensitivity(counts, background=level, **arguments).data


@pytest.mark.parametrize(("level", "size"), [(0.003, 0), (50, 0), (1, 3)])
def test_half_of_the_injected_sources_are_found(level, size):
    model = models.GaussianSpatialModel(sigma=0.05 * size * u.deg) if size else None
    flux = sensitivity(level, spatial_model=model)[20, 20]
    source = np.zeros((41, 41))
    source[20, 20] = flux
    source = ndimage.gaussian_filter(source, np.sqrt(1.5**2 + size**2 + 1 / 12))
    maps = ESTIMATOR.run(filled(GEOM, np.rint(level)), background=level)
    search, rng = RepeatedSearch(maps.search), np.random.default_rng(0)
    skies = (rng.poisson(level + source[None]) for _ in range(400))
    found = [search.log_p(sky, search.background) <= np.log(0.01) for sky in skies]
    assert 0.4 < np.mean(found) < 0.6  # 400 skies give it to 0.025, and so does the map


def test_the_map_follows_what_it_must(quick):
    plain = sensitivity(100)
    assert_array_equal(sensitivity(100), plain)
    middle = plain[20, 20]
    assert sensitivity(100, exposure=filled(GEOM, 2e-4, "m2 s")) == pytest.approx(
        plain / 2, rel=1e-3
    )
    assert sensitivity(400)[20, 20] == pytest.approx(2 * middle, rel=0.1)
    assert sensitivity(100, p_value=1e-6)[20, 20] > 1.25 * middle
    assert sensitivity(100, psf="0.15 deg")[20, 20] > 1.7 * middle
    assert plain[0, 0] == pytest.approx(1.6 * middle, rel=0.15)  # 40% of it is seen
    uncertain = fixed([1.5, 3], background_uncertainty=0.1)
    # To be seen at all, its peak must fill a tenth of the background.
    assert sensitivity(100, uncertain)[20, 20] > middle + 10 * 2 * np.pi * 1.5**2


@pytest.mark.filterwarnings("ignore:the counts show a deficit")
def test_a_fitted_background_costs_what_the_search_loses(quick):
    geom, model = grid(npix=64), models.GaussianSpatialModel(sigma="0.4 deg")
    inputs = {
        "background": 300,
        "exposure": filled(geom, 1, "cm2 s"),
        "psf": "0.05 deg",
    }
    fitted, rng = MultiscaleMapEstimator(), np.random.default_rng(0)
    empty = Map.from_geom(geom, data=rng.poisson(300, (64, 64)))
    exact, flux = (
        one.sensitivity(empty, spatial_model=model, **inputs).data[32, 32]
        for one in (fixed(), fitted)
    )
    assert flux > 1.3 * exact
    source = np.zeros((64, 64))
    source[32, 32] = flux
    source = 300 + ndimage.gaussian_filter(source, np.hypot(8, 1))
    skies = (Map.from_geom(geom, data=rng.poisson(source)) for _ in range(40))
    found = [fitted.run(sky, **inputs).p_value <= 0.01 for sky in skies]
    assert 0.25 < np.mean(found) < 0.75  # 40 skies give it to 0.08


def test_a_prior_lowers_the_flux_where_it_is_high(quick):
    prior = filled(GEOM, 1e-9)
    prior.data[16:25, 16:25] = 1
    ratio = sensitivity(100, prior=prior) / sensitivity(100)
    # The threshold of z^2, about 18, changes by -2 ln w, where w is 20 or 0.05. The
    # noise around the source supplies about 0.5 of z.
    inside, outside = (np.sqrt([12, 24]) - 0.5) / (18**0.5 - 0.5)
    assert ratio[20, [20, 8]] == pytest.approx([inside, outside], abs=0.06)


def test_masks_and_known_sources_act_locally(quick):
    mask, known = filled(GEOM, 1).copy(data=np.ones((41, 41), bool)), filled(GEOM, 0)
    mask.data[:, :10], known.data[28:, 28:] = False, 300
    flux = sensitivity(100, mask=mask, known_sources=known)
    assert_array_equal(np.isnan(flux), ~mask.data)
    assert flux[15, 10] > 1.15 * flux[15, 20]
    assert flux[34, 34] == pytest.approx(2 * flux[15, 20], rel=0.1)


def test_a_dataset_gives_fluxes_for_each_run_and_is_not_changed(quick):
    first, second = (dataset(name=name, response=True) for name in "ab")
    second.exposure.data /= 4
    counts = first.counts.data.copy()
    flux = ESTIMATOR.sensitivity(Datasets([first, second]), stack=False)
    assert flux.unit == "cm-2 s-1"
    assert flux.geom.axes.names == ["energy", "dataset"]
    assert_allclose(flux.data[1], 4 * flux.data[0], rtol=1e-3)
    assert_array_equal(first.counts.data, counts)
    flat = fixed([1.5, 3], energy_weighting="none")
    hard = fixed([1.5, 3], spectral_model=models.PowerLawSpectralModel(index=-3))
    assert hard.sensitivity(first).data.min() < 0.8 * flat.sensitivity(first).data.min()


def test_a_planned_observation_needs_no_counts(quick):
    data = dataset(response=True)
    observed = ESTIMATOR.sensitivity(data)
    data.counts.data[:] = 0
    assert_array_equal(ESTIMATOR.sensitivity(data).data, observed.data)


def test_a_wider_psf_off_the_axis_needs_more_flux(quick):
    data = dataset(grid([ENERGY], npix=(60, 20)), response=True)
    cells = WcsGeom.create(skydir=CENTER, npix=(4, 2), binsz=0.8)
    axis = data.exposure.geom.axes[0]
    data.psf, wide = (
        PSFMap.from_gauss(axis, sigma=sigma * u.deg, geom=cells)
        for sigma in (0.06, 0.09)
    )
    data.psf.psf_map.data = data.psf.psf_map.data.copy()
    data.psf.psf_map.data[..., 2:] = wide.psf_map.data[..., 2:]
    flux = fixed([1.5], energy_weighting="none").sensitivity(data).data[0, 10]
    kernel = 0.075**2
    expected = (kernel + 0.09**2) / (kernel + 0.06**2)  # of the share under the kernel
    assert flux[50] / flux[9] == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
def test_a_model_is_drawn_as_gammapy_draws_it(frame):
    model = models.GaussianSpatialModel.from_position(
        CENTER.transform_to(frame), sigma="0.25 deg", e=0.95, phi="30 deg"
    )
    sky = sky_of(GEOM)
    expected = model.integrate_geom(GEOM, oversampling_factor=4).data
    expected = ndimage.gaussian_filter(expected, 1.5)
    model.lat_0.quantity = -70 * u.deg  # its position does not matter
    source = SourceImages(Brightness.of(model, sky), [Psf.gaussian(0.075)], sky)
    assert_allclose(source.images(20)[0], expected, atol=0.01 * expected.max())


def test_a_template_is_like_the_model_that_it_shows(quick):
    shell = models.ShellSpatialModel.from_position(
        CENTER, radius="0.2 deg", width="0.1 deg"
    )
    image = shell.integrate_geom(grid(npix=41, binsz=0.02))
    template = models.TemplateSpatialModel(image, filename="shell.fits")
    fluxes = [sensitivity(10, spatial_model=model) for model in (shell, template)]
    assert_allclose(*fluxes, rtol=0.05)  # 16 skies each, with other events


def test_healpix_needs_as_many_counts_as_a_flat_map(quick):
    pytest.importorskip("healpy")
    sphere = HpxGeom.create(nside=16)
    size = np.sqrt(4 * np.pi / 3072) * u.rad
    flat = WcsGeom.create(npix=55, binsz=size.to_value("deg") / 100)
    fluxes = [
        ESTIMATOR.sensitivity(
            Map.from_geom(geom) + 5,
            exposure=Map.from_geom(geom, unit="cm2 s") + 1 * u.Unit("cm2 s"),
            psf=1.5 * pixel,
        ).data
        for geom, pixel in ((sphere, size), (flat, size / 100))
    ]
    assert_allclose(fluxes[0], fluxes[1][27, 27], rtol=0.04)


def test_the_curve_rises_with_the_size_and_agrees_with_the_map(quick):
    data = dataset(GEOM.to_cube([ENERGY]), response=True)
    curve = ESTIMATOR.sensitivity_curve(data, sizes=[0, 0.1 * u.deg, "12 arcmin"])
    assert_allclose(curve["size"], [0, 0.1, 0.2])
    assert (np.diff(curve["flux"]) > 0).all()
    assert curve["flux"][0] == pytest.approx(
        ESTIMATOR.sensitivity(data).data[0, 20, 20], rel=0.05, abs=0
    )
    assert_allclose(curve["excess"], 1e12 * curve["flux"], rtol=1e-5)
    assert (curve.meta["ra"], curve.meta["dec"]) == pytest.approx((83.6, 22))
    assert_array_equal(curve.plot().lines[0].get_ydata(), curve["flux"])


def without(name):
    data = dataset(response=True)
    setattr(data, name, None)
    return data


COUNTS = filled(GEOM, 2)
FAR = CENTER.directional_offset_by(0 * u.deg, 5 * u.deg)


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (without("exposure"), {}, "needs an exposure.*each have one"),
        (without("psf"), {}, "needs a PSF.*psf="),
        (COUNTS, {"background": 2, "psf": PSF}, "needs an exposure.*exposure="),
        (COUNTS, {"exposure": EXPOSURE}, "needs a PSF.*psf="),
        (COUNTS, {"exposure": filled(GEOM, 1), "psf": PSF}, "area times a time"),
        (None, {"p_value": 1}, "p_value"),
        (None, {"spatial_model": "shell"}, "must be a Gammapy SpatialModel"),
        (None, {"spatial_model": models.ConstantSpatialModel()}, "has no extent"),
        (None, {"window": 3}, "unexpected keyword argument 'window'"),
        (None, {"shape": "ring"}, "shape must be one of"),
        (None, {"sizes": [0.1]}, "must be an angle"),
        (None, {"sizes": []}, "sizes must number"),
        (None, {"position": (1, 2)}, "one SkyCoord"),
        (None, {"position": FAR}, "off the map"),
    ],
)
def test_refusals(data, arguments, message):
    of_curve = arguments.keys() & {"shape", "sizes", "position"}
    call = ESTIMATOR.sensitivity_curve if of_curve else ESTIMATOR.sensitivity
    with pytest.raises((TypeError, ValueError), match=message):
        call(dataset(response=True) if data is None else data, **arguments)
