"""The significance field, against tail probabilities that are computed another way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from gammapy_minkowski.stats.multiscale.field import Noise, SignificanceField
from gammapy_minkowski.stats.multiscale.flat import FlatGrid
from gammapy_minkowski.stats.multiscale.kernels import Kernels, weighted_sum
from gammapy_minkowski.stats.multiscale.saddlepoint import gaussian_field
from gammapy_minkowski.stats.multiscale.weighting import levels_of
from gammapy_minkowski.stats.planes import Planes

WHOLE = slice(None), slice(None)
Y, X = np.indices((31, 31)) - 15
KERNEL = np.exp(-(X**2 + Y**2) / 8)  # sigma = 2


def local(counts, background, sigmas=(2,), weights=(1,), uncertainty=0.0, **more):
    counts = np.broadcast_to(counts, (len(weights), *np.shape(counts)[-2:]))
    planes = Planes.of(counts, background, **more)
    kernels = Kernels(
        np.array(weights, float), np.array(sigmas, float), levels_of(planes)
    )
    sides = Noise.sides(planes, uncertainty, shared=False)
    grid = FlatGrid(counts.shape[1:])
    return SignificanceField(planes, sides, kernels, grid, sigmas[-1]).at(WHOLE)


def field(*arguments, **options):
    return local(*arguments, **options).z


def exact_distribution(weights, means, step, size=2**15):
    """Return a weighted Poisson sum's probabilities, with weights rounded to steps."""
    jumps = np.bincount(
        np.rint(weights / step).astype(int).ravel(), means.ravel(), size
    )
    return np.fft.irfft(np.exp(np.fft.rfft(jumps) - jumps.sum()))


def planes_of(*levels):
    return np.multiply.outer(levels, np.ones((31, 31)))


@pytest.mark.parametrize(
    ("background", "sigmas", "weights", "tolerance"),
    [
        (planes_of(0.05), [2], [1], 0.06),
        (planes_of(1.0), [2], [1], 0.02),
        (np.where(X > 1, 0.1, 1.4)[None], [2], [1], 0.15),
        (np.where(X > 0, 0, 0.5)[None], [2], [1], 0.06),
        (0.02 + 3e3 * ((X == 8) & (Y == 2))[None], [2], [1], 0.05),
        (planes_of(0.5, 0.1, 0.02), [2, 2, 2], [0.9, 1.6, 2.3], 0.05),
        (planes_of(3, 0.1, 0.01, 0.001), [4, 2, 1.4, 1], [0.1, 1.2, 3, 4.5], 0.12),
    ],
    ids=["few", "many", "step", "edge", "bright source", "weighted", "unlike planes"],
)
def test_z_has_the_exact_tail_probability(background, sigmas, weights, tolerance):
    # The family is exact for a flat background. For others it leaves a few percent.
    step = 2e-4 * max(weights)
    kernels = np.array(
        [w * KERNEL ** (4 / s**2) for w, s in zip(weights, sigmas, strict=True)]
    )
    masses = exact_distribution(kernels, background, step, 2**19)
    above = np.cumsum(masses[::-1])[::-1]
    rounding = np.vdot(kernels - step * np.rint(kernels / step), background)
    for target in (2, 3.5, 5, 6):
        total = step * np.argmax(above < stats.norm.sf(target)) + rounding
        counts = np.zeros(background.shape)
        counts[-1, 15, 15] = total / weights[-1]
        z = field(counts, background, sigmas, weights)[15, 15]
        assert z == pytest.approx(target, abs=tolerance)


@pytest.mark.kernel
@pytest.mark.parametrize("share", [1e-4, 0.03, 0.6])
@pytest.mark.parametrize("excess", [0.01, 0.7, 5.0, 1e4])
def test_the_table_for_light_and_heavy_events_gives_the_formula(share, excess):
    def cumulant(t):
        heavy = integrate.quad(lambda s: np.expm1(s) / s - 1, 0, t, epsrel=1e-13)[0]
        return share * heavy + (1 - share) * t**2 / 4

    best = optimize.minimize_scalar(
        lambda t: cumulant(t) - t * excess, bounds=(0, 30), options={"xatol": 1e-9}
    )
    t, root, m = best.x, np.sqrt(-2 * best.fun), 3.0
    q = t * np.sqrt(np.diff([cumulant(t + d) for d in (-1e-3, 0, 1e-3)], 2)[0]) / 1e-3
    expected = root * np.sqrt(m) + np.log(q / root) / root / np.sqrt(m)
    sums = np.array([[excess * m], [m], [m / 2], [share * m / 3], [1]])
    assert_allclose(gaussian_field(*sums), expected, rtol=3e-3, atol=3e-3)


@pytest.mark.kernel
def test_planes_are_summed_with_their_weights():
    planes = np.random.default_rng(0).random((3, 50, 50))
    for data in (planes, planes > 0.5, np.float32(planes * 256 // 1)):
        total = weighted_sum(np.array([2, 0, -0.5]), data)
        assert_allclose(total, 2.0 * data[0] - 0.5 * data[2], atol=1e-15)


def test_the_disc_that_a_bright_source_rules_counts_as_one_resel_at_most():
    y, x = np.indices((101, 101)) - 50
    areas = local(0 * x, 0.02, (6,), known=1e6 * ((x == 0) & (y == 0))).areas
    ruled = np.hypot(x, y) < 6 * 3.2  # its events give over 90% of the variance
    assert 0.5 < areas[ruled].sum() / (4 * np.pi * 36) < 1
    assert_allclose(areas[np.hypot(x, y) > 6 * 5], 1, atol=1e-3)  # also at the edge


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


@pytest.mark.kernel
@pytest.mark.parametrize("wings", [0, 0.4])
@pytest.mark.parametrize("ratio", [1e-3, 0.3, 0.98])
def test_a_deficit_under_equal_weights_has_the_root_of_poisson(ratio, wings):
    mean = 1e8  # so high that only the root counts
    cumulants = np.array([[ratio - 1], [1], [1], [1 + wings / 3]]) * mean
    poisson = 2 * mean * (1 - ratio + ratio * np.log(ratio))
    gaussian = gaussian_field(*cumulants[:3], 2 * cumulants[3]) ** 2
    expected = -((wings / gaussian + (1 - wings) / poisson) ** -0.5)
    assert_allclose(gaussian_field(*cumulants), expected, rtol=1e-4)


@pytest.mark.kernel
def test_a_factor_on_the_variance_divides_the_excess_and_the_mean_by_its_root():
    rng = np.random.default_rng(0)
    mean, heavy, factor = rng.uniform(0.2, 3, (3, 1500))  # more than one block
    excess, rest = mean * rng.uniform(-0.9, 3, 1500), (mean / 2, mean / 3)
    for given in ((heavy, factor), (2.0, 0.3)):
        top, root = given[0] + 0 * mean, np.sqrt(given[1])
        expected = gaussian_field(excess / root, mean / root, *rest, top)
        z = gaussian_field(excess, mean, *rest, *given)
        assert_allclose(z, expected, rtol=1e-5, atol=1e-5)


def test_the_heavy_weight_of_a_pixel_is_that_of_its_planes():
    mask = np.random.default_rng(0).random((3, 6, 9)) < 0.7
    mask[0] = True
    levels = levels_of(Planes.of(mask, mask * 1.0))
    heights, widths = np.array([0.5, 2, 4]), np.full(3, 2.0)
    heavy = Kernels(heights, widths, levels).heavy(mask)
    for y, x in np.ndindex(heavy.shape):
        alone = Kernels(heights * mask[:, y, x], widths, levels)
        assert heavy[y, x] == pytest.approx(alone.heavy(np.ones((3, 1, 1), bool)))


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


@pytest.mark.parametrize("level", [1e-25, 0.003, 0.1, 1e7])
@pytest.mark.parametrize("sigma", [1, 5])
def test_single_precision_changes_z_only_where_there_are_next_to_no_events(
    level, sigma
):
    y, x = np.indices((90, 90))
    background = level * (1 + x / 9 + 1e4 * (np.hypot(x - 20, y - 20) < 2)) * (y > 5)
    counts = np.random.default_rng(0).poisson(background) * 1.0
    images, grid = [counts - background, *[background] * 3], FlatGrid(x.shape)
    sums = grid.smooth(images, [1, 1, 2, 3], sigma, WHOLE)
    z, exact = field(counts, background, (sigma,)), gaussian_field(*sums, heavy=1.0)
    # The events are the sum of an excess and a mean that cancel, each good to 3e-7.
    empty = sums[0] + sums[1] < 0.01 * sums[1]
    assert_allclose(z[~empty & (y > 5)], exact[~empty & (y > 5)], rtol=2e-5, atol=2e-5)
    assert_allclose(z[empty & (y > 5)], exact[empty & (y > 5)], rtol=5e-3)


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
