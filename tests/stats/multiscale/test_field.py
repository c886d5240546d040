"""The significance field, against tail probabilities that are computed another way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from gammapy_minkowski.stats.multiscale.field import SignificanceField
from gammapy_minkowski.stats.multiscale.flat import FlatGrid
from gammapy_minkowski.stats.multiscale.saddlepoint import gaussian_field
from gammapy_minkowski.stats.multiscale.weighting import energy_weights
from gammapy_minkowski.stats.planes import Planes

WHOLE = slice(None), slice(None)
Y, X = np.indices((31, 31)) - 15
KERNEL = np.exp(-(X**2 + Y**2) / 8)  # sigma = 2


def field(counts, background, sigma=2, *, weights=(1,), alpha=None, **options):
    shape = (len(weights), *np.shape(counts)[-2:])
    arrays = [np.broadcast_to(a, shape).astype(float) for a in (counts, background, 0)]
    bins = Planes(
        *arrays, arrays[1] > 0, None if alpha is None else np.full(shape, alpha)
    )
    options = {"uncertainty": 0.0, "correlated": False} | options
    result = SignificanceField(bins, np.array(weights, dtype=float), **options)
    return result.at(FlatGrid(shape[1:]), sigma, WHOLE)[0]


def exact_distribution(weights, means, step, size=2**15):
    """Return a weighted Poisson sum's probabilities, with weights rounded to steps."""
    jumps = np.bincount(
        np.rint(weights / step).astype(int).ravel(), means.ravel(), size
    )
    return np.fft.irfft(np.exp(np.fft.rfft(jumps) - jumps.sum()))


@pytest.mark.parametrize(
    ("background", "weights", "tolerance"),
    [
        (np.full((1, 31, 31), 0.05), [1], 0.06),
        (np.full((1, 31, 31), 1.0), [1], 0.02),
        (np.where(X > 1, 0.1, 1.4)[None], [1], 0.15),
        (np.where(X > 0, 0, 0.5)[None], [1], 0.06),
        (np.multiply.outer([0.5, 0.1, 0.02], np.ones((31, 31))), [0.4, 0.7, 1], 0.15),
    ],
    ids=["few", "many", "step", "edge", "weighted"],
)
def test_z_has_the_exact_tail_probability(background, weights, tolerance):
    # Three cumulants fix a flat background's sum. For others they leave a few percent.
    step, kernels = 2e-3, np.multiply.outer(weights, KERNEL)
    masses = exact_distribution(kernels, background, step)
    above = np.cumsum(masses[::-1])[::-1]
    for target in (2, 3.5, 5):
        total = step * np.argmax(above < stats.norm.sf(target))
        counts = np.zeros(background.shape)
        counts[-1, 15, 15] = total / weights[-1]
        z = field(counts, background, weights=weights)[15, 15]
        assert z == pytest.approx(target, abs=tolerance)


@pytest.mark.parametrize("level", [0.3, 3.0])
@pytest.mark.parametrize("radius", [2, 4, 30])
def test_deficits_have_the_exact_tail_probability_in_small_regions_too(level, radius):
    background = level * (np.hypot(X, Y) <= radius)
    step = 5e-3
    below = np.cumsum(exact_distribution(KERNEL, background, step))
    for target in (-2, -3, -4):
        if below[0] > stats.norm.cdf(target):  # no sky is so rare
            assert field(0 * X, background)[15, 15] > target - 0.5
            continue
        counts = (X**2 + Y**2 == 0) * step * np.argmax(below > stats.norm.cdf(target))
        assert field(counts, background)[15, 15] == pytest.approx(target, abs=0.3)


@pytest.mark.kernel
@pytest.mark.parametrize("m", [0.02, 5.0, 1e9])
@pytest.mark.parametrize("ratio", [0.01, 0.6, 1.002, 3.0, 1e7])
def test_the_table_gives_the_formula(m, ratio):
    t = optimize.brentq(lambda t: np.expm1(t) / t - ratio, -1e3, 50, xtol=1e-15)
    ein = integrate.quad(lambda s: np.expm1(s) / s, 0, t, epsrel=1e-13)[0]
    root = np.sign(t) * np.sqrt(2 * (t * ratio - ein))
    q = np.sign(t) * np.sqrt(t * np.exp(t) - np.expm1(t))
    expected = root * np.sqrt(m) + np.log(q / root) / root / np.sqrt(max(m, 1))
    sums = np.array([[ratio - 1], [1], [1 / 2], [1 / 3]]) * m
    assert_allclose(gaussian_field(*sums), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("level", [1e-30, 1e-4, 1.0, 1e9])
def test_z_is_finite_and_rises_with_the_counts(level):
    counts = np.zeros((31, 31))
    peaks = []
    for counts[15, 15] in (0, 1, 1e3, 1e7, 1e9):
        z = field(counts, level)
        assert np.isfinite(z).all()
        peaks.append(z[15, 15])
    assert (np.diff(peaks) >= 0).all()
    assert peaks[-1] > peaks[0]


def test_an_uncertain_background_moves_each_sign_towards_zero():
    counts = np.random.default_rng(0).poisson(20 * (1 + X / 40))
    z = field(counts, 20, uncertainty=0.1)
    high, low = field(counts, 22), field(counts, 18)
    assert_allclose(z[high > 0.1], high[high > 0.1], rtol=1e-5)
    assert_allclose(z[low < 0], low[low < 0], rtol=1e-5)
    assert not z[(high < 0) & (low > 0)].any()
    assert min((z > 0).sum(), (z < 0).sum(), (z == 0).sum()) > 50


@pytest.mark.parametrize("alpha", [0.05, 0.5, 1.0, 3.0])
def test_the_noise_of_independent_off_counts_is_in_z(alpha):
    rng = np.random.default_rng(1)
    counts, off = rng.poisson(5, (400, 400)), rng.poisson(5 / alpha, (400, 400))
    z = field(counts, alpha * off, alpha=alpha)
    # 3,200 resels fix the upper half's width to 2%. Deficits are cautious.
    assert np.sqrt(np.mean(z[z > 0] ** 2)) == pytest.approx(1, abs=0.06)
    assert np.sqrt(np.mean(z[z < 0] ** 2)) < 1.06


def test_energy_weights_are_the_root_of_signal_over_background():
    weights = energy_weights(np.array([4.0, 4, 1, 5]), np.array([16.0, 4, 1, 0]))
    assert_allclose(weights, [0.5, 1, 1, 0])
    assert energy_weights(np.array([1.0, 1]), np.array([1.0, 0])) is None


def test_a_bin_with_next_to_no_background_gets_a_limited_weight():
    weights = energy_weights(np.array([1, 1e-6]), np.array([1, 1e-10]))
    assert weights[1] / weights[0] == pytest.approx(3, rel=1e-3)
