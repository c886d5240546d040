"""The likelihood and the optimiser, against sums over pixels and SciPy's minimiser."""

from dataclasses import replace

import numpy as np
import pytest
from builders import CENTER, grid
from numpy.testing import assert_allclose
from scipy import optimize, stats

from gammapy_minkowski.geometry.sky import sky_of, to_directions
from gammapy_minkowski.modeling import kernels
from gammapy_minkowski.modeling.fit import Fit, upper_limit
from gammapy_minkowski.modeling.forward import ForwardModel
from gammapy_minkowski.modeling.likelihood import Likelihood
from gammapy_minkowski.modeling.source import Source
from gammapy_minkowski.stats.planes import Planes
from gammapy_minkowski.stats.psf import Psf
from gammapy_minkowski.stats.response import Response

SKY, HERE = sky_of(grid(npix=60, binsz=0.03)), to_directions(CENTER)
ENERGIES = np.array([[1.0, 3], [3, 10], [10, 30]])
PSFS = tuple(Psf((0.8, 0.2), (sigma, 2.5 * sigma)) for sigma in (0.06, 0.04, 0.02))
BACKGROUND = np.array([2, 0.4, 0.05])[:, None, None] * np.ones((60, 60))
PLAIN = frozenset({"curvature", "size_slope", "psf_scale", "tilt"})


def model_of(*sources, seed=0, **more):
    def model(counts):
        response = Response(psfs=PSFS)
        planes = Planes.of(
            counts, BACKGROUND, energies=ENERGIES, response=response, **more
        )
        return ForwardModel(SKY, planes)

    expected = BACKGROUND + model(BACKGROUND).counts(sources)
    return model(
        expected if seed is None else np.random.default_rng(seed).poisson(expected)
    )


def cash(model, *sources):
    expected = BACKGROUND + model.counts(sources)
    return -2 * stats.poisson.logpmf(model.planes.counts, expected).sum()


@pytest.mark.kernel
@pytest.mark.parametrize(
    "shape",
    [
        {"psf_scale": 0.1},
        {"shape": "gaussian", "radius": 0.1},
        {"shape": "ellipse", "radius": 0.15, "axis_ratio": 0.5, "position_angle": 70},
        {"shape": "disk", "radius": 0.3, "tilt": (0.2, 0.1)},
        {"shape": "disk", "radius": 0.02},
        {"shape": "shell", "radius": 0.3, "inner_ratio": 0.7, "tilt": (0.1, -0.3)},
    ],
)
def test_the_gradient_is_that_of_the_likelihood(shape):
    source = Source(HERE, 900, index=2.6, curvature=0.1, size_slope=-0.1, **shape)
    model = model_of(Source(HERE, 1000, "gaussian", 0.12, index=2))
    window = Likelihood(model, 0.05).window([source])
    fit = Fit(window, [source], tolerance=np.inf)
    slope, state = fit._derivatives(), fit._state
    errors = 1 / np.sqrt(fit._matrix.diagonal())
    for number, step in enumerate(np.diag(1e-4 * errors)):
        change = np.zeros(state.values.shape)
        change[fit._free] = step[:-1]
        high, low = (
            fit._evaluate(
                state.values + sign * change, state.modes + sign * step[-1]
            ).gain
            for sign in (1, -1)
        )
        assert_allclose(
            (high - low) / 4e-4, slope[number] * errors[number], atol=0.02, rtol=2e-3
        )


def test_a_fit_on_merged_pixels_is_the_maximum_over_all_pixels():
    truth = Source(HERE, 4000, "gaussian", 0.22, index=2.7, held=PLAIN | {"position"})
    model = model_of(truth)
    start = replace(truth, flux=2000, radius=0.15, index=2.0)
    window = Likelihood(model).window([truth])
    assert len(window.cells.middles) < len(window.cells.pixels) / 4
    fit = Fit(window, [start], tolerance=1e-3)
    (own,), covariance = fit.sources, fit.covariance(0)
    errors = np.sqrt(
        covariance.diagonal()[[kernels.NORM, kernels.VARIANCE, kernels.INDEX]]
    )
    found = np.array([own.flux, own.radius**2, own.index])

    def cost(pulls):
        flux, variance, index = found + pulls * errors
        source = replace(truth, flux=flux, radius=variance**0.5, index=index)
        return cash(model, source) + (index - 2.3) ** 2

    slow = optimize.minimize(cost, np.zeros(3), options={"eps": 1e-2, "gtol": 0.05})
    assert fit.converged
    assert own.direction is HERE
    # The cells lose a few per cent of the information, so a fifth of an error.
    assert np.abs(slow.x).max() < 0.4
    assert_allclose(fit.gain, cash(model) - slow.fun, rtol=0.02)


def test_a_noiseless_blend_is_recovered_from_a_poor_start():
    there = to_directions(SKY.geom.wcs.pixel_to_world(36, 31))
    truth = [
        Source(HERE, 9000, "shell", 0.4, inner_ratio=0.75, index=2.3, significance=50),
        Source(there, 500, index=2.3, significance=15),
    ]
    start = [
        replace(truth[0], flux=5000, radius=0.34, inner_ratio=0.6),
        replace(truth[1], flux=0),
    ]
    window = Likelihood(model_of(*truth, seed=None)).window(truth)
    shell, point = Fit(window, start, tolerance=1e-3).sources
    assert_allclose(
        [shell.flux, shell.radius, shell.inner_ratio], [9000, 0.4, 0.75], rtol=5e-3
    )
    assert_allclose([point.flux, point.index], [500, 2.3], rtol=0.01)


@pytest.mark.parametrize("flux", [0, 40])
def test_an_upper_limit_is_where_the_likelihood_has_fallen(flux):
    point = Source(HERE, flux, index=2.0, held=PLAIN | {"position", "index"})
    model = model_of(point, seed=3)
    fit = Fit(Likelihood(model).window([point]), [point], tolerance=1e-3)
    limit = upper_limit(fit, 0, 2)
    rise = cash(model, replace(point, flux=limit)) - cash(model, *fit.sources)
    assert_allclose(rise, 4, atol=0.15)  # the wings' pixels are merged


def test_shared_off_counts_widen_the_errors_as_one_common_shift():
    source = Source(
        HERE,
        3000,
        "gaussian",
        0.2,
        index=2.0,
        held=PLAIN | {"position", "shape", "index"},
    )
    variances = []
    for more in ({}, {"alpha": 0.01, "shared_off": True}):
        model = model_of(source, seed=None, **more)
        window = Likelihood(model).window([source])
        variances.append(Fit(window, [source]).covariance(0)[0, 0])
    pixels = window.cells.pixels
    image = model.counts([source]).reshape(3, -1)[:, pixels] / 3000
    background = BACKGROUND.reshape(3, -1)[:, pixels]
    mean, shift = background + 3000 * image, np.sqrt(0.01 * background)
    taken = np.sum(image * shift / mean, 1) ** 2 / (1 + np.sum(shift**2 / mean, 1))
    information = np.sum(image**2 / mean)
    assert_allclose(
        variances, 1 / (information - np.array([0, taken.sum()])), rtol=0.03
    )
