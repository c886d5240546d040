import itertools
import math

import naive
import numpy as np
import pytest

from gammapy_minkowski import DensityOfStates, deviation_strength
from gammapy_minkowski.exceptions import MissingMacrostateWarning
from gammapy_minkowski.stats.minkowski import compatibility
from gammapy_minkowski.stats.minkowski.functionals import empty_windows, interior
from gammapy_minkowski.stats.minkowski.settings import FUNCTIONALS, ScanSettings
from gammapy_minkowski.stats.minkowski.statistic import (
    AREA,
    SIGN,
    THRESHOLD,
    VALUE,
    WindowStatistic,
)

SUBSETS = [s for n in (1, 2, 3) for s in itertools.combinations(FUNCTIONALS, n)]


def statistic_for(window, names=FUNCTIONALS, statistic="max", dos=None):
    dos = ScanSettings(window, names).table(dos)
    return WindowStatistic(window, statistic, compatibility.prepare(window, names, dos))


def framed(counts, mean):
    windows = empty_windows(*counts.shape[:2])
    interior(windows)[:] = counts
    return windows, np.full(len(counts), float(mean))


def varied_windows(window, mean, seed):
    """Plain background, an excess, a deficit, stripes, a hot and a dead pixel."""
    scale = np.ones((8, window, window))
    step = min(0.9, 1 / math.sqrt(mean))
    scale[3], scale[4], scale[5, ::2] = 1 + step, 1 - step, 1 + 3 / math.sqrt(mean)
    counts = np.random.default_rng(seed).poisson(mean * scale)
    counts[6, 0, 1], counts[7, 1, 1] = mean + 12 * math.sqrt(mean) + 9, 0
    return counts


def assert_equals_naive(counts, mean, names):
    window = counts.shape[1]
    scores = statistic_for(window, names)(*framed(counts, mean))
    for score, one in zip(scores, counts, strict=True):
        expected = naive.maximum(one, mean, DensityOfStates.bundled(window), names)
        value = score[VALUE] / math.log(10)
        assert value == pytest.approx(expected.value, abs=1e-8, rel=1e-11)
        assert (score[SIGN], score[THRESHOLD]) == expected[1:3]
        assert tuple(score[AREA:]) == expected.shape


@pytest.mark.kernel
@pytest.mark.parametrize("names", SUBSETS, ids="+".join)
@pytest.mark.parametrize("mean", [1e-4, math.log(2), 5, 1000])
@pytest.mark.parametrize("window", [2, 5])
def test_maximum_equals_the_naive_one(window, mean, names):
    assert_equals_naive(varied_windows(window, mean, seed=window), mean, names)


@pytest.mark.parametrize(("window", "mean"), [(8, 0.05), (8, 100), (11, 2), (15, 0.7)])
def test_maximum_in_large_windows_equals_the_naive_one(window, mean):
    assert_equals_naive(varied_windows(window, mean, seed=1), mean, FUNCTIONALS)


@pytest.mark.parametrize("names", [("euler",), ("perimeter",), FUNCTIONALS[1:]])
@pytest.mark.parametrize(("window", "mean"), [(8, 0.05), (8, 30), (10, 1.5)])
def test_large_windows_without_the_area_equal_the_naive_one(window, mean, names):
    assert_equals_naive(varied_windows(window, mean, seed=1)[2:], mean, names)


@pytest.mark.parametrize("mean", [0.02, 1, 40])
@pytest.mark.parametrize("window", [2, 7, 15])
def test_a_value_that_is_enough_is_a_lower_limit(window, mean):
    counts = np.random.default_rng(6).poisson(mean, (280, window, window))
    scorer, n_limits = statistic_for(window), 0
    for shift in np.linspace(0.7, 1.3, 20):
        windows, means = framed(counts, mean * shift)
        true = scorer(windows, means)[:, VALUE]
        enough = np.full(len(true), 0.5)
        values = scorer.scores(scorer.measure(windows), means, enough)[:, VALUE]
        assert np.all((values == true) | (values > 0.5) & (values < true))
        n_limits += np.count_nonzero(values != true)
    assert n_limits > 100


@pytest.mark.parametrize("names", [FUNCTIONALS, ("area",), ("perimeter", "euler")])
def test_a_million_counts_in_a_pixel(names):
    counts = np.ones((1, 3, 3), dtype=int)
    counts[0, 1, 1] = 10**6
    assert_equals_naive(counts, 1.0, names)


@pytest.mark.parametrize("mean", [0.03, 1, 30])
@pytest.mark.parametrize(
    ("window", "names"),
    [*((n, FUNCTIONALS) for n in (3, 8, 15)), (15, ("euler",)), (8, FUNCTIONALS[1:])],
)
def test_no_winner_is_given_up(window, names, mean):
    counts = np.random.default_rng(2).poisson(mean, (280, window, window))
    scorer = statistic_for(window, names)
    for shift in np.linspace(0.8, 1.2, 30):
        windows, means = framed(counts, mean * shift)
        rows = scorer.thresholds(scorer.measure(windows), means)
        least = np.minimum.reduceat(rows.log_c, rows.starts[:-1])
        np.testing.assert_allclose(scorer(windows, means)[:, VALUE], -least, atol=2e-9)


@pytest.mark.kernel
@pytest.mark.parametrize("names", [FUNCTIONALS, ("area",), ("euler",)], ids="+".join)
@pytest.mark.parametrize("mean", [0.01, 1, 20])
def test_sum_equals_the_naive_one(mean, names):
    counts = varied_windows(4, mean, seed=3)
    scores = statistic_for(4, names, "sum")(*framed(counts, mean))
    for w, (score, one) in enumerate(zip(scores, counts, strict=True)):
        total, signed = naive.total(one, mean, DensityOfStates.bundled(4), names)
        # The long run up to a hot pixel is interpolated; D is nearly linear there.
        tolerance = 5e-3 if w == 6 else 1e-9
        value = score[VALUE] / math.log(10)
        assert value == pytest.approx(total, abs=1e-8, rel=tolerance)
        assert total < 1e-8 or score[SIGN] == np.sign(signed)


def test_area_alone_in_the_largest_window():
    from scipy.stats import binomtest

    counts = np.random.default_rng(4).poisson(0.2, (3, 201, 201))
    scorer = statistic_for(201, ("area",))
    for one in counts:
        windows, means = framed(one[None], 0.195)
        rows = scorer.thresholds(scorer.measure(windows), means)
        for area, log_p, log_c in zip(
            rows.shapes[:, 1], rows.tails[:, 0], rows.log_c, strict=True
        ):
            expected = binomtest(area, 201**2, math.exp(log_p)).pvalue
            assert log_c == pytest.approx(math.log(expected), abs=1e-7)


@pytest.mark.parametrize("p", [1e-200, 0.01, 0.5, 0.7, 1 - 1e-12])
def test_deviation_strength_of_one_image(p):
    dos = DensityOfStates.bundled(6)
    for image in np.random.default_rng(5).random((9, 6, 6)) < np.c_[0:1:9j][..., None]:
        shape = naive.functionals(image)
        expected = naive.deviation(shape, math.log(p), math.log1p(-p), dos)
        assert deviation_strength(image, p) == pytest.approx(expected, 1e-11, 1e-8)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.ones((2, 3)), 0.5), "square"),
        ((np.ones((3, 3)), 1.0), "p must be"),
        ((np.ones((16, 16)), 0.5), "gammapy-minkowski dos"),
        ((np.ones((3, 3)), 0.5, "table.fits"), "DensityOfStates.read"),
    ],
)
def test_deviation_strength_refuses(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        deviation_strength(*arguments)


def test_a_macrostate_that_the_table_lacks_counts_as_one_image():
    board = np.indices((7, 7)).sum(axis=0) % 2 == 0  # the only image of its shape
    full = DensityOfStates.bundled(7)
    columns = np.array([full.area, full.perimeter, full.euler])
    kept = np.any(naive.functionals(board) != columns.T, axis=1)
    lacking = DensityOfStates(
        7, *columns[:, kept], full.n_microstates[kept], method="wang-landau"
    )
    with pytest.warns(MissingMacrostateWarning, match="counted as one"):
        value = deviation_strength(board, 0.4, lacking)
    assert value == pytest.approx(deviation_strength(board, 0.4), abs=1e-9)

    names, batch = ("perimeter", "euler"), framed(board[None], 0.5)
    scorer = statistic_for(7, names, dos=lacking)
    np.testing.assert_allclose(
        scorer(*batch), statistic_for(7, names)(*batch), atol=1e-9
    )
    assert scorer.n_missing == 1
