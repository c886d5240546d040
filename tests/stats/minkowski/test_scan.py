import math
import os
from pathlib import Path

import naive
import numpy as np
import pytest
from scipy import ndimage, stats

from gammapy_minkowski import DensityOfStates
from gammapy_minkowski.stats.minkowski.explain import explain_window
from gammapy_minkowski.stats.minkowski.scan import make_scanner, scan
from gammapy_minkowski.stats.minkowski.scanner import window_corners
from gammapy_minkowski.stats.minkowski.settings import ScanSettings
from gammapy_minkowski.stats.minkowski.statistic import SIGN, VALUE
from gammapy_minkowski.stats.minkowski.tile import Images

D = "deviation_strength"


def rough_field(shape=(2, 23, 31)):
    """Counts, background and known sources, with a gradient and a mask."""
    rng = np.random.default_rng(0)
    background = np.linspace(0.5, 6, shape[2]) * (rng.random(shape) > 0.1)
    known = np.zeros(shape)
    known[:, 8:11, 8:11] = 20
    return rng.poisson(background + known), background, known


@pytest.mark.parametrize("name", ["w5_lam0p3_blobs", "w9_lam2_ring", "w15_lam10_blobs"])
def test_reference_maps(name):
    if "MINKOWSKI_REFERENCE" not in os.environ:
        pytest.skip("needs MINKOWSKI_REFERENCE")
    with np.load(Path(os.environ["MINKOWSKI_REFERENCE"], f"case_{name}.npz")) as file:
        case = dict(file)
    counts, inside = case["counts"][None], np.isfinite(case["d_joint"])
    background = np.full(counts.shape, float(case["lam"]))

    def differences(key, **options):
        settings = ScanSettings(int(case["window"]), n_trials=200, **options)
        found = scan(counts, background, None, settings, seed=0)[D][0]
        return np.abs(found - np.abs(case[key]))[inside]

    assert differences("d_area", functionals="area").max() < 1e-6
    # The joint reference comes from sampled tables.
    assert differences("d_joint").max() < 0.06
    assert np.median(differences("d_joint")) < 3e-4


@pytest.mark.parametrize("n_trials", [1, 200, "auto"])
@pytest.mark.parametrize("window", [4, 5])
def test_each_pixel_equals_the_naive_score_on_its_window(window, n_trials):
    counts = np.random.default_rng(1).poisson(2.5, (1, 8, 9))
    settings = ScanSettings(window, n_trials=n_trials)
    maps = scan(counts, np.full(counts.shape, 2.0), None, settings, seed=0, wrap=True)
    for top, left in np.ndindex(9 - window, 9):
        pixels = np.roll(counts[0], -left, axis=1)[top : top + window, :window]
        score = naive.maximum(pixels, 2.0, DensityOfStates.bundled(window))
        n = n_trials
        if n == "auto":
            n = naive.auto_trials(score.value, 2.0, window**2)
        value = naive.corrected(score.value, n)
        at = (0, top + window // 2, (left + window // 2) % 9)
        assert maps[D][at] == pytest.approx(value, abs=1e-8)
        sigmas = score.sign * stats.norm.isf(10**-value / 2)
        assert maps["significance"][at] == pytest.approx(sigmas, abs=1e-7)
        assert maps["threshold"][at] == score.threshold
        assert [maps[name][at] for name in settings.functionals] == list(score.shape)


def test_masked_pixels_are_nan_and_their_counts_ignored():
    counts, background, known = rough_field()
    maps = scan(counts, background, known, ScanSettings(5), seed=0)
    loud = np.where(background > 0, counts, 1000)
    others = scan(loud, background, known, ScanSettings(5), seed=0)
    for name, values in maps.items():
        assert np.array_equal(np.isfinite(values), background > 0)
        np.testing.assert_array_equal(others[name], values)
    share = ndimage.uniform_filter(1.0 * (background > 0), (1, 5, 5), mode="constant")
    np.testing.assert_allclose(maps["coverage"][background > 0], share[background > 0])


OPTIONS = [
    {},
    {"functionals": ("perimeter", "euler")},
    {"n_realizations": 9, "background_uncertainty": 0.1},
    {"acceptance_correction": "global", "target_acceptance": 0.5, "n_realizations": 2},
    {"acceptance_correction": "global", "background_uncertainty": 0.2},
    {"functionals": "area", "window_shape": "round", "background_uncertainty": 0.1},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_tiles_and_threads_change_nothing(options):
    arguments = (*rough_field(), ScanSettings(6, **options))
    whole = scan(*arguments, seed=7, wrap=True)
    for tile_side, n_jobs in [(4, 1), (11, 2)]:
        maps = scan(*arguments, seed=7, wrap=True, tile_side=tile_side, n_jobs=n_jobs)
        for name, values in whole.items():
            np.testing.assert_array_equal(maps[name], values)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_an_explanation_repeats_the_map(options):
    arguments = (*rough_field(), ScanSettings(6, **options))
    maps = scan(*arguments, seed=7)
    for index in map(tuple, np.argwhere(arguments[1] > 0)[::97]):
        steps = explain_window(*arguments, index, seed=7)
        threshold = steps.thresholds[steps.winner]
        shape = [maps[name][index] for name in ("area", "perimeter", "euler")]
        assert threshold == maps["threshold"][index]
        assert list(naive.functionals(steps.corrected >= threshold)) == shape
        assert steps.strengths[steps.winner] == pytest.approx(steps.strengths.max())
        if "n_realizations" not in options:
            assert steps.deviation_strength == maps[D][index]


def test_seeds_and_images_draw_apart():
    twins = [np.repeat(array[:1], 2, axis=0) for array in rough_field()]
    first, second = (scan(*twins, ScanSettings(5), seed=seed)[D] for seed in (0, 1))
    used = twins[1][0] > 0
    assert np.mean(first[0][used] != first[1][used]) > 0.5
    assert np.mean(first[0][used] != second[0][used]) > 0.5


def test_the_global_correction_corrects_the_map_once():
    settings = ScanSettings(5, acceptance_correction="global", target_acceptance=0.5)
    left, right = (
        explain_window(*rough_field(), settings, (0, 1, x), seed=0) for x in (1, 2)
    )
    assert left.target == right.target == 3.0
    assert np.array_equal(left.corrected[:, 1:], right.corrected[:, :-1])


def test_two_realizations_give_their_mean_and_a_valid_significance():
    one = scan(*rough_field(), ScanSettings(5, n_trials=1), seed=0)
    two = scan(*rough_field(), ScanSettings(5, n_trials=1, n_realizations=2), seed=0)
    used = np.isfinite(one[D])
    first, mean = one[D][used], two[D][used]
    second = 2 * mean - first
    spread = np.std([first, second], axis=0, ddof=1)
    np.testing.assert_allclose(two[f"{D}_std"][used], spread, atol=1e-12)
    sigmas = stats.norm.isf(np.minimum(1, math.e * 10**-mean) / 2)
    np.testing.assert_allclose(np.abs(two["significance"][used]), sigmas, atol=1e-9)
    lower = first < second - 1e-9
    assert lower.any()
    for name in ("threshold", "area"):
        assert np.array_equal(two[name][used][lower], one[name][used][lower])


@pytest.mark.parametrize("options", [{"n_trials": "calibrated"}, {"n_trials": 200}, {}])
def test_the_short_cuts_between_norms_change_nothing(options):
    counts, background, known = rough_field((1, 40, 50))
    settings = ScanSettings(background_uncertainty=0.15, **options)
    scanner = make_scanner(background, settings, seed=5)
    tile = Images(counts, background, known, False).tile(
        0, np.s_[0:40], np.s_[0:50], 15
    )
    corners, statistic = window_corners(tile), scanner.statistic()
    norms = scanner.norms(tile, corners)
    each = np.array([scanner.scores(statistic, tile, corners, n, 0) for n in norms])
    expected = each[each[..., VALUE].argmin(axis=0), np.arange(len(corners))]
    expected[:, SIGN] = each[0, :, SIGN]
    found = scanner.least_scores(statistic, tile, corners, norms, 0)
    np.testing.assert_array_equal(found, expected)


def test_background_uncertainty_takes_the_least_of_four_norms():
    counts, background, known = rough_field((1, 12, 14))
    counts[0, 5, 5] += 30
    plain = ScanSettings(5)
    maps = scan(
        counts, background, known, ScanSettings(5, background_uncertainty=0.2), seed=3
    )
    at_one = scan(counts, background, known, plain, seed=3)
    for y, x in np.argwhere(background[0, 2:-2, 2:-2] > 0)[::3] + 2:
        window = np.s_[0, y - 2 : y + 3, x - 2 : x + 3]
        real = background[window] > 0
        own = (counts - known)[window][real].sum() / background[window].sum()
        values = [
            scan(counts, background * norm, known, plain, seed=3)[D][0, y, x]
            for norm in (1, 0.8, 1.2, np.clip(own, 0.8, 1.2))
        ]
        assert maps[D][0, y, x] == pytest.approx(min(values), abs=1e-9)
    assert not np.any(maps["significance"] * at_one["significance"] < 0)


@pytest.mark.parametrize("mean", [5e-324, 1e-30, 1e-4, 1e6, 1e9])
@pytest.mark.parametrize("functionals", [("area", "euler"), "area", "perimeter"])
def test_extremes_stay_finite(mean, functionals):
    counts = np.random.default_rng(2).poisson(mean, (1, 7, 7))
    counts[0, 0, 0], counts[0, 6, 6] = 10**9, 0
    settings = ScanSettings(4, functionals, background_uncertainty=0.9)
    maps = scan(counts, np.full(counts.shape, mean), None, settings, seed=0)
    assert all(np.isfinite(values).all() for values in maps.values())
    assert maps[D].min() >= 0
    assert maps[D].max() > 100


def test_progress_counts_windows(capsys):
    counts, background, known = rough_field()
    scan(counts, background, known, ScanSettings(3), seed=0, progress=True)
    total = np.count_nonzero(background)
    assert f"{total}/{total}" in capsys.readouterr().err
