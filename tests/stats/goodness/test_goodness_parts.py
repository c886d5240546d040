"""The curves, the noise and the comparison behind the goodness of fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from gammapy_minkowski.stats.goodness import comparison
from gammapy_minkowski.stats.goodness.functionals import LEVELS, Functionals
from gammapy_minkowski.stats.goodness.noise import (
    OffCountsNoise,
    PoissonNoise,
    RingNoise,
)
from gammapy_minkowski.stats.goodness.residuals import Residuals
from gammapy_minkowski.stats.multiscale.flat import FlatGrid
from gammapy_minkowski.stats.multiscale.search import Plan, Search
from gammapy_minkowski.stats.multiscale.sphere.grid import HealpixGrid
from gammapy_minkowski.stats.planes import Planes


def obvious_functionals(above, used):
    """Count the pixels, their free sides, and the sets less their holes."""
    sides = sum(
        ((a[1:] != a[:-1]) & b[1:] & b[:-1]).sum()
        for a, b in ((above, used), (above.T, used.T))
    )
    holes = ndimage.label(~np.pad(above, 1))[1] - 1
    return above.sum(), sides, ndimage.label(above, np.ones((3, 3)))[1] - holes


@pytest.mark.kernel
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (17, 12)])
def test_functionals_agree_with_counting(shape):
    rng = np.random.default_rng(0)
    z = np.float32(np.round(rng.normal(0, 2.5, shape) * 4) / 4)  # many lie on a level
    used = rng.random(shape) > 0.15
    expected = [obvious_functionals((z > level) & used, used) for level in LEVELS]
    assert_array_equal(Functionals(FlatGrid(shape), used)(z).T, expected)


def test_a_band_around_the_sky_has_a_hole():
    z = np.full((5, 8), -9, dtype=np.float32)
    z[2] = 9
    used = np.ones(z.shape, dtype=bool)
    assert Functionals(FlatGrid(z.shape, wrap=True), used)(z)[:, 8].tolist() == [
        8,
        16,
        0,
    ]


@pytest.mark.parametrize("nest", [False, True])
def test_euler_characteristics_on_the_sphere(nest):
    healpy = pytest.importorskip("healpy")
    grid = HealpixGrid(8, nest)
    functionals = Functionals(grid, np.ones(grid.shape, dtype=bool))
    height = healpy.pix2vec(8, np.arange(768), nest=nest)[2]
    # The whole sphere, a belt, a cap, and two caps.
    for z, euler in ((0 * height + 1, 2), (0.5 - height**2, 0), (height - 0.3, 1)):
        assert functionals(np.float32(z))[2, 8] == euler
    assert functionals(np.float32(height**2 - 0.5))[2, 8] == 2
    for pixel in range(768):  # some lack a neighbour
        z = np.float32(np.arange(768) == pixel)
        assert functionals(z)[:, 8].tolist() == [1, 4, 1]


def draws(noise, number=2000):
    rng = np.random.default_rng(0)
    return np.array([noise.draw(rng) for _ in range(number)])


@pytest.mark.parametrize("level", [0.2, 30])
def test_poisson_noise_keeps_a_total_only_if_it_was_scaled(level):
    mean = level * (np.arange(24.0).reshape(2, 3, 4) + 1e-9) / 11.5
    planes, pixels = Planes.of(mean, mean), np.arange(12)
    free = draws(PoissonNoise(planes, pixels))
    # 2000 skies give a variance to 3%.
    assert_allclose(free.sum(axis=(1, 2, 3)).var(), mean.sum(), rtol=0.12)
    assert (np.abs(free.mean(axis=0)) <= 5 * np.sqrt(mean / 2000)).all()
    totals = draws(PoissonNoise(planes, pixels, scaled=True), 20).sum(axis=(1, 2, 3))
    assert np.ptp(totals) < 1e-9


def test_the_noise_of_off_counts_has_the_variance_of_on_less_off():
    rng, shape = np.random.default_rng(1), (1, 40, 40)
    alpha, known = np.full(shape, 0.4), np.zeros(shape)
    known[:, :20] = 5
    bins = Planes.of(
        rng.poisson(2 + known), alpha * rng.poisson(5, shape), known, alpha=alpha
    )
    residuals = draws(OffCountsNoise(bins, FlatGrid((40, 40)), 8), 50)
    # The 5600 events of each half fix its level to 1.3%.
    assert_allclose(residuals[:, :, :20].var(), 2 * 1.4 + 5, rtol=0.05)
    assert_allclose(residuals[:, :, 20:].var(), 2 * 1.4, rtol=0.05)
    assert abs(residuals.mean()) < 0.03


def test_the_noise_of_a_ring_is_shared_by_neighbours():
    mean = np.full((1, 30, 30), 4.0)
    bins = Planes.of(3 * mean, mean, 0 * mean, alpha=mean / 4000)
    noise = RingNoise(bins, np.arange(900), FlatGrid((30, 30)))
    assert noise.sigma == pytest.approx((1000 / 4 / np.pi) ** 0.5)
    means = draws(noise, 2000).mean(axis=(1, 2, 3))
    # Poisson noise alone gives 4 / 900, and 2000 skies a variance to 3%.
    assert 1.15 * 4 / 900 < means.var() < 4 / 900 + 4 / 1000


@pytest.fixture(scope="module")
def pool():
    mean = np.full((24, 24), 0.5)
    image = Planes.of(3 * mean, mean)
    residuals = Residuals(Search([image], Plan(FlatGrid(mean.shape), (1, 3))))
    rng = np.random.default_rng(0)
    return residuals.split(np.array([residuals.simulated(rng) for _ in range(600)]))[0]


def test_the_p_value_of_noise_is_uniform(pool):
    rng = np.random.default_rng(0)
    skies = (
        pool[np.r_[i, 1 + i + rng.permutation(599)[:99]] % 600] for i in range(400)
    )
    p_values = np.array([comparison.compare(curves).p_values[0] for curves in skies])
    for level in (0.5, 0.1, 0.02):  # to three binomial errors
        assert abs(np.mean(p_values <= level) - level) < 3 * (level / 400) ** 0.5


def test_the_p_value_goes_below_the_least_rank(pool):
    curves = pool[:100].copy()
    curves[0] = np.concatenate(
        [curves[0, ..., :1]] * 4 + [curves[0, ..., :-4]], axis=-1
    )
    result = comparison.compare(curves)  # everything is 2 sigma too high
    assert comparison.LEAST_P_VALUE <= result.p_values[0] < 1e-3
    assert comparison.TESTS[result.deviations[0].argmax()] == "peaks"


def test_skies_that_never_differ_give_no_evidence():
    assert comparison.compare(np.ones((100, 2, 3, len(LEVELS)))).p_values[0] == 1


def test_only_parts_that_can_fail_on_their_own_are_trials():
    p_values = np.random.default_rng(0).random((20_000, 3))
    for columns, distinct in (([0, 1, 2], 3), ([0, 1, 1], 2), ([0, 0, 0], 1)):
        trials = comparison.effective_trials(p_values[:, columns])
        assert trials == pytest.approx(distinct, rel=0.05)  # 3,000 alarms give 2%
    assert comparison.after_trials(np.log(0.5), 2) == pytest.approx(0.75)
    assert comparison.after_trials(-100, 3) == pytest.approx(3 * np.exp(-100), abs=0)
