import math

import naive
import numpy as np
import pytest
from scipy import special, stats

from gammapy_minkowski.stats.minkowski.poisson import log_tails, union_trials
from gammapy_minkowski.stats.minkowski.trials import (
    correct_for_trials,
    gaussian_equivalent,
)

pytestmark = pytest.mark.kernel


def tails_of(thresholds, mean):
    shapes = np.zeros((len(thresholds), 4), dtype=np.int64)
    shapes[:, 0] = thresholds
    tails = np.empty((len(shapes), 2))
    log_tails(np.array([0, len(shapes)]), shapes, np.array([float(mean)]), tails)
    return tails


@pytest.mark.parametrize("mean", [1e-300, 1e-4, 0.3, 1, 7, 63.5, 900, 2100, 3e4])
def test_tails_equal_the_plain_sum(mean):
    sigmas = np.array([-150, -40, -30, -9, -3, -0.4, 0, 0.4, 1, 3, 9, 30, 40, 150])
    near = np.clip(mean + sigmas * math.sqrt(mean), 1, None).astype(int)
    thresholds = np.unique([*near, *(near + 1), *(near + 30), 1, 2, 2001, 50_000])
    expected = [naive.log_tails(threshold, mean) for threshold in thresholds]
    # The plain sum itself loses 1e-16 of terms as large as k ln k.
    np.testing.assert_allclose(tails_of(thresholds, mean), expected, 1e-10, 3e-10)


@pytest.mark.parametrize("mean", [1e6, 1e9])
def test_tails_of_huge_means_equal_scipy(mean):
    thresholds = (mean + np.linspace(-4, 4, 17) * math.sqrt(mean)).astype(int)
    expected = [special.gammainc(thresholds, mean), special.gammaincc(thresholds, mean)]
    np.testing.assert_allclose(np.exp(tails_of(thresholds, mean)).T, expected, 1e-9)


def test_tails_stay_finite_where_probabilities_underflow():
    (log_p, log_q), *_ = tails_of([10**7], 1.0)
    assert log_p == pytest.approx(stats.poisson.logpmf(10**7, 1.0), rel=1e-14)
    assert log_q == 0
    assert tails_of([1], 1e9).tolist() == [[0, -1e9]]


@pytest.mark.parametrize("mean", [1e-8, 0.01, 1, 12.5, 100, 700])
@pytest.mark.parametrize("value", [0, 0.5, 3, 6.2, 150])
def test_auto_trials_equal_the_plain_sum(mean, value):
    (trials,) = union_trials(
        np.array([-value * math.log(10)]), np.array([mean + 0.0]), 225
    )
    assert trials == pytest.approx(naive.auto_trials(value, mean, 225), rel=1e-8)


@pytest.mark.parametrize("n_trials", [1, 200, 10**30])
def test_trial_correction_equals_the_formula(n_trials):
    values = np.array([0, 1e-6, 0.3, 2, 6.2, 15, 17, 40, 400, 1e9])
    corrected = correct_for_trials(values * math.log(10), n_trials) / math.log(10)
    expected = [naive.corrected(value, n_trials) for value in values]
    np.testing.assert_allclose(corrected, expected, 1e-10, 1e-12)
    assert not np.signbit(corrected).any()


def test_gaussian_equivalent_is_two_sided_and_finite():
    sigmas = np.array([0, 1, 5, 40, 1e5])
    neg_log_p = -stats.norm.logsf(sigmas) - math.log(2)
    np.testing.assert_allclose(gaussian_equivalent(neg_log_p), sigmas, 1e-9, 1e-12)
    assert neg_log_p[2] / math.log(10) == pytest.approx(6.24, abs=0.005)
