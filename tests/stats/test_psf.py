"""The PSF as a sum of Gaussians."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gammapy_minkowski.stats.psf import Psf

TWO = Psf((0.7, 0.3), (0.02, 0.08))


def pixel_sums(density, npix, sides, shift=(0, 0), fine=25):
    """Integrate a radial density over pixels by the midpoint rule."""
    x, y = (
        (np.arange(npix * fine) - (npix * fine - 1) / 2) * side / fine - offset
        for side, offset in zip(sides, shift, strict=True)
    )
    values = density(np.hypot(x, y[:, None])).reshape(npix, fine, npix, fine)
    return values.mean(axis=(1, 3)) * sides[0] * sides[1]


def king(radius, sigma=0.04, gamma=3):
    core = (1 - 1 / gamma) / (2 * np.pi * sigma**2)
    return core * (1 + radius**2 / (2 * gamma * sigma**2)) ** -gamma


def test_a_gaussian_has_its_textbook_radii():
    psf = Psf.gaussian(0.1)
    assert psf.width == 0.1
    assert_allclose(psf.containment_radius(0.95), 0.24477, rtol=1e-4)
    assert_allclose(psf.folded(0.1).sigmas, 0.1 * np.sqrt(2))


def test_containment_is_the_integral_of_the_density():
    radii = (np.arange(2000) + 0.5) / 2000 * 1.51 * TWO.width
    integral = 2 * np.pi * radii @ TWO.density(radii) * (radii[1] - radii[0])
    assert_allclose(integral, 0.68, rtol=1e-5)


def test_json_round_trip():
    psf = Psf((1, 2, 4), (0.01, 0.03, 0.1))
    assert Psf.from_dict(json.loads(json.dumps(psf.to_dict()))) == psf


@pytest.mark.parametrize(
    "parts", [((), ()), ((1,), (0,)), ((1,), (np.nan,)), ((1, 1), (0.1,))]
)
def test_bad_parts_are_refused(parts):
    with pytest.raises(ValueError, match="positive, finite"):
        Psf(*parts)


@pytest.mark.parametrize("sigma", [0.015, 0.037, 0.11])
def test_a_kernel_gives_its_gaussian_without_the_pixel(sigma):
    image = pixel_sums(Psf.gaussian(sigma).density, 31, (0.05, 0.04))
    psf = Psf.from_image(image, (0.05, 0.04))
    assert_allclose(psf.sigmas, [sigma], rtol=0.01)


def test_a_kernel_of_one_pixel_is_much_narrower_than_it():
    assert Psf.from_image(np.ones((1, 1)), (0.1, 0.1)).width < 0.03


def test_the_fit_of_a_king_profile_leaves_nothing_of_a_source_of_300_sigma():
    radii = (np.arange(100) + 0.5) * 0.01
    psf = Psf.from_profile(radii, 7 * king(radii))
    misfit = (psf.density(radii) - king(radii)) ** 2 / king(radii)
    assert 300**2 * (2 * np.pi * radii @ misfit * 0.01) < 25


def test_a_mixture_weights_its_parts():
    mixed = Psf.mixture([Psf.gaussian(0.02), Psf.gaussian(0.08)], [7, 3])
    assert_allclose([mixed.weights, mixed.sigmas], [TWO.weights, TWO.sigmas], rtol=0.02)


def ringed(radius):
    core = np.exp(-((radius / 0.05) ** 2) / 2) / (2 * np.pi * 0.05**2)
    ring = np.exp(-(((radius - 0.45) / 0.08) ** 2) / 2) / (2 * np.pi) ** 1.5 / 0.036
    return 0.7 * core + 0.3 * ring


@pytest.mark.parametrize("as_image", [False, True])
def test_an_outer_ring_is_kept(as_image):
    radii = (np.arange(200) + 0.5) * 0.005
    psf = Psf.from_profile(radii, ringed(radii))
    if as_image:
        psf = Psf.from_image(pixel_sums(ringed, 81, (0.02, 0.02), fine=3), (0.02, 0.02))
    misfit = (psf.density(radii) - ringed(radii)) ** 2 / (ringed(radii) + 0.01)
    assert 2 * np.pi * radii @ misfit * 0.005 < 2e-3  # TS per event
    assert_allclose(psf.containment([0.2, 0.45, 1]), [0.7, 0.829, 1], atol=0.005)
    assert_allclose(psf.containment(psf.containment_radius(0.9)), 0.9)
    assert Psf.from_dict(json.loads(json.dumps(psf.to_dict()))) == psf
    assert Psf.mixture([psf, Psf.gaussian(0.1)], [1, 1]).radii


def test_an_elliptical_kernel_gives_its_covariance():
    y, x = (np.indices((41, 41)) - 20) * 0.02
    covariance = np.array([[0.004, 0.0015], [0.0015, 0.002]])
    (a, b), (_, c) = np.linalg.inv(covariance + np.eye(2) * 0.02**2 / 12)
    image = np.exp(-(a * x**2 + 2 * b * x * y + c * y**2) / 2)
    psf = Psf.from_image(image, (0.02, 0.02))
    for own in (psf, Psf.mixture([psf, TWO], [1, 0])):
        moments = own.gaussians[:, 0] @ own.gaussians[:, 3:]
        assert_allclose(moments, [0.004, 0.0015, 0.002], rtol=0.01)
    assert Psf.from_dict(json.loads(json.dumps(psf.to_dict()))) == psf
