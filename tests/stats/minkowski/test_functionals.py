import naive
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from gammapy_minkowski import minkowski_functionals
from gammapy_minkowski.stats.minkowski.functionals import (
    Versions,
    empty_windows,
    interior,
    measure,
)

pytestmark = pytest.mark.kernel

images = hnp.arrays(bool, hnp.array_shapes(min_dims=2, max_dims=2, max_side=9))
seeded = settings(derandomize=True, deadline=None, max_examples=100, database=None)


@pytest.mark.parametrize(
    ("image", "expected"),
    [
        ([[0]], (0, 0, 0)),
        ([[1]], (1, 4, 1)),
        ([[1, 0], [0, 1]], (2, 8, 1)),
        ([[1, 1, 1], [1, 0, 1], [1, 1, 1]], (8, 16, 0)),
        ([[0, 1, 0], [1, 0, 1], [0, 1, 0]], (4, 16, 0)),
    ],
)
def test_known_shapes(image, expected):
    assert minkowski_functionals(image) == expected


@seeded
@given(images)
def test_equals_labelling_under_every_symmetry(image):
    expected = naive.functionals(image)
    for turned in (image, image.T, image[::-1], np.rot90(image), np.pad(image, 2)):
        assert minkowski_functionals(turned) == expected


@seeded
@given(images, st.integers(0, 8))
def test_additive_over_parts_that_share_a_column(image, column):
    column %= image.shape[1]
    left, right = image[:, : column + 1], image[:, column:]
    parts = np.add(minkowski_functionals(left), minkowski_functionals(right))
    shared = minkowski_functionals(image[:, column : column + 1])
    assert tuple(parts - shared) == minkowski_functionals(image)


@pytest.mark.parametrize(
    ("image", "error", "cause"),
    [
        ([1, 0], ValueError, "2D"),
        ([[2, 0]], ValueError, "counts >= threshold"),
        ([[np.nan, 0]], ValueError, "only 0 and 1"),
        ([["a"]], TypeError, "numbers"),
        (np.ma.masked_equal([[1, 0]], 0), ValueError, "masked"),
    ],
)
def test_refuses_other_images(image, error, cause):
    with pytest.raises(error, match=cause):
        minkowski_functionals(image)


@pytest.mark.parametrize("side", [2, 3, 8, 15])
def test_all_thresholds_at_once(side):
    rng = np.random.default_rng(side)
    means = np.array([0, 0.02, 0.5, 5, 100, 1e7, 1, 1, 1])
    counts = rng.poisson(means[:, None, None], (len(means), side, side))
    # Spans that just fit the histogram, that just do not, and the largest.
    counts[-3:, 0, 0], counts[-3:, -1, -1] = 1, [4096, 4097, 2**31 - 2]
    windows = empty_windows(len(counts), side)
    interior(windows)[:] = counts
    starts = np.empty(len(counts) + 1, dtype=np.int64)
    levels = np.empty((counts.size + 1, 4), dtype=np.int64)
    measure(windows, *Versions.room(len(windows)), starts, levels)
    for w, window in enumerate(counts):
        expected = [
            [count, *naive.functionals(window >= count)]
            for count in np.unique(window[window > 0])[::-1]
        ]
        assert levels[starts[w] : starts[w + 1]].tolist() == expected


@pytest.mark.kernel
@pytest.mark.parametrize("mean", [0, 0.2, 3, 50, 1e9])
@pytest.mark.parametrize("side", [2, 5])
def test_versions_of_a_window_measure_as_they_do_alone(side, mean):
    rng = np.random.default_rng(side)
    shape = (4, 40, side, side)
    changes = rng.integers(-2, 3, shape) * (rng.random(shape) < rng.random((40, 1, 1)))
    changes[0] = 0
    counts = np.maximum(rng.poisson(mean, shape[1:]) + changes, 0)
    windows, results = empty_windows(160, side), []
    interior(windows)[:] = counts.reshape(-1, side, side)
    each = windows.reshape(4, 40, *windows.shape[1:])
    alone = each.swapaxes(0, 1).reshape(windows.shape)
    for batch, versions in (alone, Versions.room(160)), (each[0], Versions.of(each)):
        starts, levels = np.empty(161, int), np.empty((160 * (side**2 + 1), 4), int)
        measure(batch, *versions, starts, levels)
        results.append((starts.tolist(), levels[: starts[-1]].tolist()))
    assert results[0] == results[1]
