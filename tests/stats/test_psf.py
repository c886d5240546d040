"""The PSF as a sum of Gaussians, and its image in pixels."""

import json

import numpy as np
import pytest
from builders import CENTER, grid
from numpy.testing import assert_allclose

from gammapy_minkowski.geometry.footprint import Footprint, reach
from gammapy_minkowski.geometry.sky import sky_of, to_directions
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


@pytest.mark.parametrize("sides", [(0.05, 0.05), (0.04, 0.06)])
@pytest.mark.parametrize("size", [0, 0.05])
def test_a_footprint_integrates_over_turned_pixels(sides, size):
    geom = grid(npix=21, binsz=sides, frame="galactic")
    sky, shift = sky_of(geom), (0.3 * sides[0], -0.2 * sides[1])
    center = to_directions(geom.wcs.pixel_to_world(10.3, 9.8))
    footprint = Footprint.around(sky, center, reach(TWO, size**2, 1e-4))
    image = np.zeros(21 * 21)
    image[footprint.pixels] = footprint.image(TWO, size**2)[:, 0]
    slow = pixel_sums(TWO.folded(size).density, 21, sides, shift)
    # Wide Gaussians take a pixel for a Gaussian, which is right to 0.5% of their peak.
    assert_allclose(image, slow.ravel(), atol=0.004 * slow.max())


@pytest.mark.parametrize("variance", [1e-4, 1e-2])
def test_the_derivatives_are_those_of_the_image(variance):
    footprint = Footprint.around(sky_of(grid()), to_directions(CENTER), 0.5)
    values = np.array([variance, 0.01, -0.02])
    image = footprint.image(TWO, *values)
    for column, step in zip((3, 1, 2), 1e-7 * np.eye(3), strict=True):
        high, low = (footprint.image(TWO, *(values + s))[:, 0] for s in (step, -step))
        slope = (high - low) / 2e-7
        assert_allclose(image[:, column], slope, atol=1e-4 * np.abs(slope).max())
