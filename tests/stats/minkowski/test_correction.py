import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from gammapy_minkowski import correct_counts
from gammapy_minkowski.stats.minkowski.correction import (
    correct_evenly,
    correct_windows,
    stream_key,
)
from gammapy_minkowski.stats.minkowski.functionals import (
    Versions,
    empty_windows,
    interior,
)

# The file makes about 100 chi-squared tests, so one in a thousand seeds would fail.
LEAST_P_VALUE = 1e-5

# The generator's integers are meant to overflow, of which uncompiled NumPy warns.
WRAPS_AROUND = pytest.mark.filterwarnings("ignore:overflow encountered in scalar")


def assert_follows(sample, distribution):
    levels = [1e-4, 1e-3, 1e-2, *np.linspace(0.05, 0.95, 19), 0.99, 0.999, 0.9999]
    edges = np.unique(distribution.ppf(levels))
    expected = np.diff([0, *distribution.cdf(edges), 1]) * sample.size
    seen = np.bincount(np.searchsorted(edges, sample.ravel()), minlength=len(expected))
    assert not seen[expected == 0].any()
    used = expected > 0
    assert stats.chisquare(seen[used], expected[used]).pvalue > LEAST_P_VALUE


@pytest.mark.parametrize("mean", [1e-3, 0.3, 5, 23.9, 24, 100, 1e4, 1e9])
def test_added_events_are_poisson(mean):
    added = correct_counts(np.zeros(400_000), 0, mean, random_state=1)
    assert_follows(added, stats.poisson(mean))


@pytest.mark.parametrize("count", [1, 3, 47, 49, 1000, 10**9])
@pytest.mark.parametrize("keep", [0.01, 0.3, 0.5, 0.9, 0.999])
def test_kept_events_are_binomial(count, keep):
    kept = correct_counts(np.full(200_000, count), 1, keep, random_state=2)
    assert_follows(kept, stats.binom(count, keep))


def corrected_windows(counts, background, known, target, norm=1.0):
    """Correct a stack of separate windows."""
    n, side, _ = counts.shape
    corners = np.arange(n)[:, None] * np.array([side, 0, 1])
    arrays = [
        np.broadcast_to(array, counts.shape).reshape(-1, side).astype(dtype)
        for array, dtype in [(counts, np.int32), (background, float), (known, float)]
    ]
    windows = empty_windows(n, side)
    each = np.ones((n, 1))
    correct_windows(
        *arrays,
        corners,
        each * norm,
        each * target,
        stream_key(3),
        windows,
        *Versions.room(n),
    )
    assert windows.sum() == interior(windows).sum(), "the frame stays empty"
    return interior(windows)


@pytest.mark.parametrize("target", [0.01, 1.0, 30.0, 1e4])
def test_every_pixel_of_a_window_becomes_poisson(target):
    background = target * np.array([[0, 0.1, 0.9], [0.999, 1, 1.01], [1.5, 2, 14]])
    known = target * np.array([[0, 0, 3], [0, 0, 0], [-1, 0, 0]])
    rng = np.random.default_rng(4)
    counts = rng.poisson(1.1 * background + known, (100_000, 3, 3))
    windows = corrected_windows(counts, background, known, target, norm=1.1)
    pixels = windows.reshape(-1, 9).T
    for pixel in pixels:
        assert_follows(pixel, stats.poisson(target))
    # Correlations between pixels, and with the next window, scatter by 0.0032.
    correlations = np.corrcoef(np.vstack([pixels, np.roll(pixels, 1, axis=1)]))
    assert np.abs(correlations - np.eye(18)).max() < 4.5 * 0.0032


def test_changes_rarer_than_the_first_16_bits_keep_their_rate():
    added = corrected_windows(np.zeros((50_000, 15, 15)), 0, 0, 4e-6).sum()
    assert abs(added - 45) < 4 * np.sqrt(45)  # it would be 172 or 0 with 16 bits


@pytest.mark.kernel
@WRAPS_AROUND
def test_a_nearby_target_changes_few_events():
    counts = np.zeros((20, 5, 5))
    change = corrected_windows(counts, 0, 0, 2.1) - corrected_windows(counts, 0, 0, 2.0)
    assert change.min() == 0
    assert 0 < change.mean() < 0.2


@pytest.mark.parametrize(("before", "after"), [(0.5, 2.0), (40.0, 36.0), (3.0, 0.5)])
def test_even_correction_keeps_windows_poisson(before, after):
    windows = empty_windows(20_000, 3)
    interior(windows)[:] = np.random.default_rng(5).poisson(before, (20_000, 3, 3))
    correct_evenly(windows, before, after, stream_key(6))
    assert windows.sum() == interior(windows).sum()
    assert_follows(interior(windows), stats.poisson(after))


@pytest.mark.kernel
@WRAPS_AROUND
@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(
    st.lists(st.integers(0, 10**9), min_size=1, max_size=5),
    st.floats(0, 1e9),
    st.floats(0, 1e9),
    st.integers(0, 2**64 - 1),
)
def test_events_are_only_added_or_only_dropped(counts, expected, target, seed):
    counts = np.array(counts)
    counts.setflags(write=False)
    result = correct_counts(counts, expected, target, seed)
    assert np.all(result >= 0)
    assert set(np.sign(result - counts)) <= {0, np.sign(target - expected)}
    assert np.array_equal(result, correct_counts(counts, expected, target, seed))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0.5], 1, 1), "whole"),
        (([-1], 1, 1), "counts must be finite and from 0"),
        (([1], np.nan, 1), "expected must be finite"),
        (([1], 1, -1), "target must be finite"),
        (([1, 2], [1, 2, 3], 1), "expected has the shape"),
        (([1], 1, 1, "seed"), "random_state"),
    ],
)
def test_refuses_bad_input(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        correct_counts(*arguments)
