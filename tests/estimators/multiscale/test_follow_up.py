"""A search under a prior, and upper limits."""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from builders import CENTER, ENERGY, assert_same, dataset, filled, grid, on_off
from gammapy.maps import HpxGeom, Map, WcsGeom
from gammapy.modeling.models import DiskSpatialModel, GaussianSpatialModel
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from gammapy_minkowski import MultiscaleMapEstimator, MultiscaleMaps

GEOM = grid(npix=41)
PSF, EXPOSURE = 0.08, 1e12  # degrees, and cm2 s
RISE = stats.norm.ppf(0.95) ** 2 / 2


def bell(geom, sigma, center=CENTER):
    """Return a Gaussian's share in each pixel, which adds its own width."""
    area = geom.solid_angle().to_value("deg2").mean()
    variance = sigma**2 + area / 12
    distance = geom.get_coord().skycoord.separation(center).deg
    return np.exp(-0.5 * distance**2 / variance) * area / (2 * np.pi * variance)


def search(data, background_model="fixed", **options):
    names = options.keys() & {
        "background_scale",
        "background_uncertainty",
        "energy_edges",
    }
    settings = {name: options.pop(name) for name in names}
    estimator = MultiscaleMapEstimator(background_model=background_model, **settings)
    return estimator.run(data, **options)


def observe(mean, background, geom=GEOM, seed=0, **options):
    counts = filled(geom, np.random.default_rng(seed).poisson(mean, geom.data_shape))
    response = {"exposure": filled(geom, EXPOSURE, "cm2 s"), "psf": PSF * u.deg}
    return search(counts, background=filled(geom, background), **response | options)


def naive_limit(counts, background, shares):
    """Return the counts that the Poisson likelihood excludes, plus their purity."""

    def log_l(total):
        return stats.poisson.logpmf(counts, background + total * shares).sum()

    best = optimize.minimize_scalar(lambda n: -log_l(n), bounds=(0, 1e5))
    limit = optimize.brentq(lambda n: log_l(n) + best.fun + RISE, best.x, 1e6)
    chances = limit * shares / (background + limit * shares)
    purity = np.sum(counts * chances**2) / max(np.sum(counts * chances), 1e-30)
    return limit + purity / np.sum(shares)


@pytest.mark.parametrize("kind", ["tan", "sheared", "healpix"])
@pytest.mark.parametrize(("level", "total"), [(0.2, 0), (30, 0), (0.01, 9), (1, 3000)])
def test_the_map_holds_the_limits_of_the_plain_likelihood(kind, level, total):
    geom = GEOM
    if kind == "sheared":
        whole = WcsGeom.create(skydir=(0, 0), binsz=0.05, proj="AIT")
        geom = whole.cutout(CENTER, 2 * u.deg)
    elif kind == "healpix":
        pytest.importorskip("healpy")
        geom = HpxGeom.create(nside=1024, skydir=CENTER, width=1.1, frame="galactic")
    maps = observe(level + total * bell(geom, PSF), level, geom)
    limits, positions = maps.upper_limit_map(), geom.get_coord().skycoord.ravel()
    assert limits.unit == "cm-2 s-1"
    for pixel in positions.separation(CENTER).argsort()[[0, 7, 60, -1]]:
        shares = bell(geom, PSF, positions[pixel])
        expected = max(
            naive_limit(maps["counts"].data, level, shares),
            -np.log(0.05) / shares.sum(),
        )
        # The drawing of the source is good to about 1%, and ends at 98% of it.
        assert_allclose(limits.data.flat[pixel] * EXPOSURE, expected, rtol=0.03)


@pytest.mark.parametrize("healpix", [False, True])
def test_an_ellipse_keeps_its_direction(healpix):
    geom = grid(npix=61, frame="galactic")
    if healpix:
        pytest.importorskip("healpy")
        geom = HpxGeom.create(nside=1024, skydir=CENTER, width=3, frame="icrs")
    positions = geom.get_coord().skycoord.galactic
    middle = np.unravel_index(positions.separation(CENTER).argmin(), positions.shape)
    model = GaussianSpatialModel(
        sigma="0.4 deg", e=0.95, phi="30 deg", frame="galactic"
    )
    model.position = positions[middle]
    shares = model(positions.l, positions.b).value
    shares /= shares.sum()
    maps = observe(2 + 2000 * shares, 2, geom, psf="0.01 deg")
    expected = naive_limit(maps["counts"].data, 2, shares)
    assert_allclose(maps.upper_limit_map(model).data[middle] * EXPOSURE, expected, 0.03)


def test_a_psf_within_one_pixel_gives_the_limit_of_that_pixel():
    maps = observe(50, 50, psf="0.001 deg")
    counts, limits = maps["counts"].data[20], maps.upper_limit_map().data[20]
    expected = [naive_limit(n, 50, 1) for n in counts[:9]]
    assert_allclose(limits[:9] * EXPOSURE, np.maximum(expected, 3), rtol=0.05)


def test_without_any_event_the_limits_are_three_counts():
    prior = filled(GEOM, bell(GEOM, 0.1))
    maps = observe(0, 1e-5, prior=prior)
    limits = maps.upper_limit_map().data[20, 20], maps.upper_limit().value
    assert_allclose(np.multiply(limits, EXPOSURE), -np.log(0.05), rtol=0.02)


@pytest.mark.parametrize("events", [1, 2, 5])
def test_a_few_events_without_background_give_the_exact_poisson_limit(events):
    counts = filled(GEOM, 0)
    counts.data[20, 20] = events
    exposure = filled(GEOM, EXPOSURE, "cm2 s")
    maps = search(counts, background=1e-4, exposure=exposure, psf=PSF * u.deg)
    exact = stats.gamma.ppf(0.95, events + 1)
    assert_allclose(maps.upper_limit_map().data[20, 20] * EXPOSURE, exact, rtol=0.025)


def test_the_whole_limit_is_a_quantile_of_the_averaged_likelihood():
    prior = 0 * bell(GEOM, 1)
    places = ([10, 20, 30], [12, 20, 8])
    prior[places] = 0.7, 0.2, 0.1
    maps = observe(1 + 15 * bell(GEOM, PSF), 1, prior=filled(GEOM, prior))
    totals, mean = np.linspace(0, 100, 1001), 0
    for position, weight in zip(
        GEOM.get_coord().skycoord[places], prior[places], strict=True
    ):
        expected = 1 + totals[:, None, None] * bell(GEOM, PSF, position)
        logs = stats.poisson.logpmf(maps["counts"].data, expected).sum(axis=(1, 2))
        mean += weight * np.exp(logs - logs[0])
    for confidence in (0.9, 0.99):
        expected = np.interp(confidence, mean.cumsum() / mean.sum(), totals)
        limit = maps.upper_limit(confidence=confidence).to_value("cm-2 s-1")
        assert_allclose(limit * EXPOSURE, expected, rtol=0.02)


def test_a_sliver_without_exposure_does_not_set_the_whole_limit():
    exposure = filled(GEOM, EXPOSURE, "cm2 s")
    exposure.data[0] *= 1e-6
    exposure.data[1:4] = 0
    prior = filled(GEOM, bell(GEOM, 0.35))
    plain, ragged = (
        observe(1, 1, prior=prior, **o) for o in ({}, {"exposure": exposure})
    )
    assert 0.9 < ragged.upper_limit() / plain.upper_limit() < 1.4


def test_images_count_together_in_the_whole_limit():
    data = dataset(grid([ENERGY], npix=41), response=True)
    prior = filled(GEOM, bell(GEOM, 0.1))
    summed, cube = (search(data, prior=prior, energy_edges=e) for e in (None, "all"))
    assert_allclose(cube.upper_limit(), summed.upper_limit(), rtol=0.01)
    limits = cube.upper_limit_map().data
    assert np.median(limits[2]) > 2 * np.median(limits[0]) > 0


def test_the_noise_of_off_counts_raises_the_limits():
    data = on_off(1.0, 20.0, grid([ENERGY], npix=61))
    data.exposure = filled(data.counts.geom.as_energy_true, 1e8, "m2 s")
    exact = dataset(data.counts.geom, exposure=data.exposure)
    exact.counts, exact.background = data.counts, filled(data.counts.geom, 20)
    noisy, plain = (
        search(d, psf="0.05 deg").upper_limit_map().data for d in (data, exact)
    )
    # 300 independent positions give each median to 5%.
    assert_allclose(np.median(noisy) / np.median(plain), np.sqrt(2), rtol=0.15)


def test_a_fitted_or_uncertain_background_raises_the_limit_of_a_wide_source():
    geom, disk = grid(npix=60), DiskSpatialModel(r_0="0.6 deg")
    fit = {"background_model": "fit", "background_scale": "0.8 deg"}
    widths = []
    for options in ({}, fit, {"background_uncertainty": 0.02}):
        maps = observe(30, 30, geom, **options)
        low, high = (maps.upper_limit_map(disk, c).data[30, 30] for c in (0.99, 0.9999))
        widths.append((high - low) / np.diff(special.ndtri([0.99, 0.9999]))[0])
    # The disk holds 14000 counts, of which 2% are 2.4 times their noise.
    assert widths[1] > 1.15 * widths[0]
    assert_allclose(widths[2] / widths[0], np.hypot(1, 2.5), rtol=0.15)


def test_masked_pixels_have_no_limit():
    mask = Map.from_geom(GEOM, data=bell(GEOM, 0.3) < bell(GEOM, 0.3).mean())
    limits = observe(1, 1, mask=mask).upper_limit_map().data
    assert np.array_equal(np.isfinite(limits), mask.data)


@pytest.mark.parametrize("method", ["upper_limit", "upper_limit_map"])
def test_a_limit_is_refused_without_its_needs(method):
    with pytest.raises(ValueError, match="an upper limit needs an exposure"):
        getattr(observe(1, 1, exposure=None), method)()
    limit = getattr(observe(1, 1), method)
    with pytest.raises(ValueError, match="confidence"):
        limit(confidence=95)
    with pytest.raises(TypeError, match="spatial_model must be"):
        limit("point")


@pytest.mark.parametrize("model", ["fixed", "fit"])
def test_a_flat_prior_gives_the_result_of_none(model):
    mean = 1 + 40 * bell(GEOM, PSF)
    plain = observe(mean, 1, background_model=model)
    flat = observe(mean, 1, background_model=model, prior=Map.create(binsz=5) + 1)
    assert (flat.p_value, plain.prior_coverage) == (plain.p_value, None)
    assert_allclose(flat.prior_coverage, (41 * 0.05) ** 2 / 41253, rtol=0.01)
    assert flat.upper_limit().value == pytest.approx(plain.upper_limit().value)
    del flat["prior"], flat["credible_level"]
    assert_same(flat, plain)


@pytest.mark.parametrize("model", ["fixed", "fit"])
def test_a_prior_weights_the_trials_and_is_stored(model, tmp_path):
    far = CENTER.directional_offset_by(45 * u.deg, 1 * u.deg)
    mean = 1 + 40 * bell(GEOM, PSF) + 90 * bell(GEOM, PSF, far)
    prior = filled(GEOM, bell(GEOM, 0.2) * (bell(GEOM, 0.2) > 1e-4))
    blind = observe(mean, 1, background_model=model).find_detections(0.5)
    observe(mean, 1, background_model=model, prior=prior).write(tmp_path / "maps.fits")
    maps = MultiscaleMaps.read(tmp_path / "maps.fits")
    assert_allclose(maps.prior_coverage, 1)
    for table in (maps.find_sources(), maps.find_detections()):
        assert table["credible_level"][0] == pytest.approx(1)
        assert table["credible_level"][1] < 0.2
    assert "credible_level" not in blind.colnames
    gains = maps.find_detections()["significance"] - blind["significance"][:2]
    assert gains[0] < 0 < gains[1]
    assert maps.upper_limit() > 30 / EXPOSURE * u.Unit("cm-2 s-1")
    legends = [ax.get_legend() for ax in maps.peek().axes if ax.get_legend()]
    assert [one.get_title().get_text() for one in legends] == ["Prior: 100% searched"]
    plt.close("all")


def test_the_prior_holds_in_simulations_and_in_the_sensitivity():
    prior = filled(GEOM, bell(GEOM, 0.05))
    maps = observe(3 + 25 * bell(GEOM, PSF), 3, prior=prior, seed=2)
    assert (
        0.005
        < maps.p_value
        < 0.2 * observe(3 + 25 * bell(GEOM, PSF), 3, seed=2).p_value
    )
    simulated = maps.whole_map_p_value(399, random_state=0).p_value
    assert 0.3 < simulated / maps.p_value < 2
    estimator, data = (
        MultiscaleMapEstimator(),
        dataset(grid([ENERGY], 41), response=True),
    )
    blind, guided = (
        estimator.sensitivity(data, prior=p).data[0] for p in (None, prior)
    )
    assert guided[20, 20] < 0.85 * blind[20, 20]
    assert guided[8, 8] > blind[8, 8]
