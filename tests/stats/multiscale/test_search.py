"""The search on plain arrays: tiles, trials, false alarms and margins."""

import dataclasses
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from gammapy_minkowski.stats.multiscale.flat import FlatGrid
from gammapy_minkowski.stats.multiscale.margin import background_margins
from gammapy_minkowski.stats.multiscale.rates import Rates, _node_weights
from gammapy_minkowski.stats.multiscale.repeat import RepeatedSearch
from gammapy_minkowski.stats.multiscale.search import Plan, Search
from gammapy_minkowski.stats.off_counts import are_shared
from gammapy_minkowski.stats.planes import Planes
from gammapy_minkowski.stats.response import Response
from gammapy_minkowski.utils.parallel import Execution

Y, X = np.indices((60, 90))
SIGMAS = (1, 2, 4, 8)


def image_of(counts, background, alpha=None):
    return Planes.of(counts, background, **({} if alpha is None else {"alpha": alpha}))


def search_of(counts, background, sigmas=SIGMAS, alpha=None, **options):
    plan = Plan(FlatGrid(counts.shape), sigmas, **options)
    return Search([image_of(counts, background, alpha)], plan)


def two_sources(level=2.0):
    bar = (np.abs(Y - 15 - X / 9) < 2) & (np.abs(X - 45) < 35)
    blob = np.exp(-((X - 70) ** 2 + (Y - 48) ** 2) / 8)
    return np.random.default_rng(0).poisson(level + 3 * bar + 9 * blob)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_no_result_depends_on_the_tiles(n_jobs):
    whole = search_of(two_sources(), 2.0)
    plan = Plan(FlatGrid(X.shape, tile_side=13), SIGMAS)
    tiled = Search(whole.images, plan, execution=Execution(n_jobs))
    assert (tiled.log_p, tiled.deficit_log_p) == (whole.log_p, whole.deficit_log_p)
    for one, other in zip(whole.sets, tiled.sets, strict=True):
        assert_array_equal(one.pixels, other.pixels)
        assert one.log_p == other.log_p
    bar, blob = tiled.detections(1e-3)
    assert np.ptp(bar.pixels % 90) > 65  # one set through six tiles
    assert 48 * 90 + 70 in blob.pixels


def test_further_images_are_further_trials():
    one = search_of(two_sources(), 2.0)
    empty = image_of(np.full(X.shape, 2), 2.0)
    masked = image_of(0 * X, 0.0)
    ten = Search([*one.images, *[empty] * 9, masked], one.plan)
    assert ten.log_p - one.log_p == pytest.approx(math.log(10))


def test_a_repeated_search_gives_the_p_value_of_a_new_one():
    rng, weights = np.random.default_rng(2), np.array([0.3, 1])
    background = np.multiply.outer([1, 0.1], 1.0 + (X > 30)) * (Y > 4)
    known = np.multiply.outer([1, 1], np.hypot(X - 20, Y - 20) < 3)
    counts = rng.poisson(background * (1 + (np.hypot(X - 60, Y - 30) < 6)) + known)
    response = Response(weights[:, None, None] ** 2 * background)
    planes = Planes.of(counts, background, known, response=response)
    search = Search([planes], Plan(FlatGrid(X.shape), SIGMAS))
    assert search.log_p < -10
    for part in (None, (X > 58)[None]):
        repeated = RepeatedSearch(search, within=part)
        expected = search.within(part).log_p
        assert repeated.log_p(counts, background) == pytest.approx(expected, rel=1e-5)


def empty_p_values(n_skies, background, known=0.0, prior=None):
    planes = Planes.of(background + known, background, known)
    plan = Plan(FlatGrid(background.shape), SIGMAS, prior=prior)
    repeated, rng = RepeatedSearch(Search([planes], plan)), np.random.default_rng(3)
    skies = (rng.poisson(planes.counts) for _ in range(n_skies))
    return np.exp([repeated.log_p(sky, planes.background) for sky in skies])


def test_p_values_are_right_and_this_test_would_see_them_29_percent_too_small():
    def plausible(p_values):
        # Each count may be 0.75 to 1 of the stated one, give or take 2 of its sigmas.
        stated = len(p_values) * np.array([0.3, 0.1])
        alarms = (p_values[:, None] <= [0.3, 0.1]).sum(axis=0)
        return abs(alarms - 0.875 * stated) < 0.125 * stated + 2 * stated**0.5

    p_values = empty_p_values(3000, np.full((48, 48), 100.0))
    assert plausible(p_values).all()
    assert not plausible(0.71 * p_values).any()
    assert not plausible(p_values / 0.6).any()


BELL = np.exp(-((X - 20) ** 2 + (Y - 27) ** 2) / 8)[:48, :48] / (8 * np.pi)


@pytest.mark.parametrize(
    ("background", "more", "least"),
    [
        (np.full((48, 48), 0.05), {}, 0.6),
        (np.where(X < 45, 0.1, 1.4)[:48, 20:68] * (Y > 9)[:48, :48], {}, 0.5),
        (np.full((48, 48), 1e-4), {}, 0),
        (5.0 * (np.hypot(X - 9, Y - 9) < 2)[:20, :20], {}, 0),
        (np.full((48, 48), 0.02), {"known": 1e5 * BELL}, 0.5),
        (np.exp(X / 6 - 5)[:48, :48], {"prior": np.roll(BELL, 22, 1) + 1e-5}, 0.5),
    ],
    ids=["few", "step", "next to none", "island", "bright source", "prior"],
)
def test_false_alarms_are_as_stated(background, more, least):
    # At most 100 alarms are promised, whose count scatters by 10.
    alarms = np.sum(empty_p_values(1000, background, **more) <= 0.1)
    assert 100 * least - 15 <= alarms <= 100 + 20


def test_a_prior_divides_the_p_value_by_its_weight():
    counts, prior = two_sources(), np.where(Y > 35, 9.0, 1.0)
    plain, flat, weighted = (
        search_of(counts, 2.0, prior=one) for one in (None, 3.0 + 0 * X, prior)
    )
    assert [one.log_p for one in flat.sets] == [one.log_p for one in plain.sets]
    assert weighted.deficit_log_p == pytest.approx(plain.deficit_log_p, rel=1e-3)
    weights = np.log(np.array([1, 9]) / prior.mean())
    gains = np.subtract(
        *(
            [one.log_p for one in search.detections(1e-3)]
            for search in (plain, weighted)
        )
    )
    assert_allclose(gains, weights, atol=0.1)  # it also weights the edges otherwise
    peaks = [
        one.log_p_of_peak(6, 0, 0, np.array([0, 5000])) for one in (plain, weighted)
    ]
    assert_allclose(np.subtract(*peaks), weights, atol=0.1)
    repeated = RepeatedSearch(weighted)
    assert repeated.log_p(counts[None], 2.0) == pytest.approx(weighted.log_p, rel=1e-5)


def test_an_empty_small_region_is_no_rarer_than_poisson_says():
    background = 0.2 * (np.hypot(X - 40, Y - 30) < 2.5)
    search = search_of(0 * X, background, (1, 4, 16))
    assert search.deficit_log_p >= -background.sum()


@pytest.mark.kernel
def test_the_weights_of_nodes_give_the_mean_of_an_interpolation():
    rng = np.random.default_rng(0)
    nodes, values = np.sort(rng.normal(size=7)), rng.normal(0, 2, 200)
    expected = [np.interp(values, nodes, own).mean() for own in np.eye(7)]
    assert_allclose(_node_weights(nodes, values), expected)


def test_a_plan_that_has_served_another_mask_gives_the_same_result():
    plan = Plan(FlatGrid(X.shape), SIGMAS)
    for background in (2.0 * (X > 30), 2.0 * (X % 4 > 0), 2.1 * (X % 4 > 0)):
        again = Search([image_of(two_sources(), background)], plan)
        assert again.log_p == search_of(two_sources(), background).log_p


def test_rates_have_the_known_gaussian_limits():
    ones = np.ones(10)
    rates = Rates.of(20.0, round(4 * np.pi * 400), 1e9 * ones, ones)  # one resel
    z = np.array([3.0, 4, 5, 6])
    euler = z * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    # Pixels miss a peak's very top: about 10% at the table's widest kernel.
    assert_allclose(np.exp(rates.peaks(z)), 0.9 * euler, rtol=0.15)
    slopes = np.diff(rates.sets(np.arange(4.0, 100)))
    assert slopes.min() > -1.35
    assert slopes.max() < -0.95
    assert slopes[-1] == pytest.approx(-1)


@pytest.mark.parametrize("alpha", [None, 0.3])
def test_a_detection_drops_out_at_its_margin(alpha):
    counts, rng = two_sources(), np.random.default_rng(1)
    background = (
        2.0 if alpha is None else alpha * rng.poisson(2 / alpha, X.shape) + 1e-9
    )
    search = search_of(counts, background, alpha=alpha)
    detections = search.detections(0.01)
    margins = background_margins(search, detections, 0.01)
    assert len(margins) == 2
    for one, margin in zip(detections, margins, strict=True):
        for factor, survives in ((0.97, True), (1.03, False)):
            plan = dataclasses.replace(
                search.plan, background_uncertainty=factor * margin
            )
            left = Search(search.images, plan).detections(0.01)
            assert any(np.isin(s.pixels, one.pixels).any() for s in left) == survives


@pytest.mark.parametrize("level", [0.02, 1, 1e4])
def test_a_ring_is_told_from_independent_off_counts(level):
    rng = np.random.default_rng(4)
    counts = rng.poisson(level * (1 + X / 30))
    ring = np.abs(np.hypot(*np.indices((25, 25)) - 12) - 10) < 2
    assert not are_shared(counts)
    off = signal.convolve2d(counts, ring, "same", "symm")
    assert are_shared(off)


@pytest.mark.parametrize(("level", "alpha"), [(0.01, 0.2), (0.3, 1.0)])
def test_sparse_off_counts_give_no_false_alarms(level, alpha):
    rng, alarms = np.random.default_rng(5), np.zeros(2)
    for _ in range(100):
        counts, off = rng.poisson(level, (40, 40)), rng.poisson(level / alpha, (40, 40))
        image = image_of(counts, alpha * off, alpha)
        search = Search([image], Plan(FlatGrid(counts.shape), SIGMAS))
        alarms += np.array([search.log_p, search.deficit_log_p]) < math.log(0.02)
    assert alarms.max() <= 5  # 2 are expected, and 6 happen in 1.5% of cases
