"""Round windows, against a version that visits one pixel after another."""

import math

import naive
import numpy as np
import pytest
from scipy import stats

from gammapy_minkowski.stats.minkowski.footprint import footprint, window_sums
from gammapy_minkowski.stats.minkowski.scan import scan
from gammapy_minkowski.stats.minkowski.settings import ScanSettings


def disc(window):
    """List the offsets of the pixels that are centred within the inscribed circle."""
    return [
        (y, x)
        for y, x in np.ndindex(window, window)
        if (2 * y + 1 - window) ** 2 + (2 * x + 1 - window) ** 2 <= window**2
    ]


def strongest_binomial_test(pixels, mean):
    """Return the largest D over the thresholds, and the lowest threshold with it."""
    found = {}
    for threshold in sorted((set(pixels) | {k + 1 for k in pixels}) - {0}):
        n_black = sum(count >= threshold for count in pixels)
        p = stats.poisson.sf(threshold - 1, mean)
        chances = stats.binom.pmf(np.arange(len(pixels) + 1), len(pixels), p)
        no_likelier = chances[chances <= chances[n_black] * (1 + 1e-9)]
        found[threshold] = max(-math.log10(no_likelier.sum()), 0)
    best = max(found.values())
    return best, min(key for key, value in found.items() if value > best - 4e-10)


@pytest.mark.parametrize(("window", "mean"), [(4, 6.0), (7, 0.4), (10, 2.0), (15, 1.0)])
def test_a_round_window_equals_the_naive_one(window, mean):
    shape = (1, window + 1, window + 2)
    counts = np.random.default_rng(window).poisson(1.2 * mean, shape)
    counts[0, 0, 0] += 9  # in the corner of one square, and of no disc
    settings = ScanSettings(window, "area", window_shape="round")
    maps = scan(counts, np.full(shape, mean), None, settings, seed=0, wrap=True)
    for top, left in np.ndindex(2, shape[2]):
        pixels = [counts[0, top + y, (left + x) % shape[2]] for y, x in disc(window)]
        value, threshold = strongest_binomial_test(pixels, mean)
        value = naive.corrected(value, naive.auto_trials(value, mean, len(pixels)))
        at = (0, top + window // 2, (left + window // 2) % shape[2])
        assert maps["deviation_strength"][at] == pytest.approx(value, abs=1e-8)
        assert maps["threshold"][at] == threshold
        assert maps["area"][at] == sum(count >= threshold for count in pixels)
        assert maps["coverage"][at] == 1
    on_map = [y >= window // 2 for y, _ in disc(window)]
    assert maps["coverage"][0, 0, 0] == pytest.approx(np.mean(on_map))


@pytest.mark.parametrize("window", [2, 3, 4, 9, 12])
def test_sums_over_a_disc_equal_a_loop(window):
    array = np.random.default_rng(0).integers(100, size=(15, 17))
    sums = window_sums(array, footprint(window, "round"))
    assert sums.shape == (16 - window, 18 - window)
    for (top, left), total in np.ndenumerate(sums):
        assert total == sum(array[top + y, left + x] for y, x in disc(window))


def test_only_the_area_has_round_windows():
    with pytest.raises(ValueError, match="needs functionals='area'"):
        ScanSettings(window_shape="round")
    with pytest.raises(ValueError, match=r"window_shape.*square.*round"):
        ScanSettings(functionals="area", window_shape="disc")
