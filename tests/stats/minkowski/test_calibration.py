import logging
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy import stats

from gammapy_minkowski import DensityOfStates
from gammapy_minkowski.exceptions import FileFormatError
from gammapy_minkowski.stats.minkowski import compatibility
from gammapy_minkowski.stats.minkowski.calibration import (
    calibrate,
    grid,
    grid_points,
    store,
)
from gammapy_minkowski.stats.minkowski.calibration.curves import Calibration
from gammapy_minkowski.stats.minkowski.calibration.splitting import simulate_curve
from gammapy_minkowski.stats.minkowski.functionals import empty_windows, interior
from gammapy_minkowski.stats.minkowski.scan import scan
from gammapy_minkowski.stats.minkowski.settings import FUNCTIONALS, ScanSettings
from gammapy_minkowski.stats.minkowski.statistic import VALUE, WindowStatistic

DATA = Path(__file__).parents[2] / "data"
SMALL_KEY = store.CalibrationKey(3, FUNCTIONALS, "max", "exact", "square", 1)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache, and small simulations."""
    monkeypatch.setenv(store.CACHE_VARIABLE, str(tmp_path / "cache"))
    monkeypatch.setattr(store, "_in_memory", {})
    monkeypatch.setattr(store, "_MAX_CHAIN_PIXELS", 2000)
    return tmp_path / "cache"


def forbid_simulation(monkeypatch):
    monkeypatch.setattr(store, "_in_memory", {})
    monkeypatch.setattr(store, "simulate_point", lambda *_: pytest.fail("simulated"))


def statistic_for(window, statistic):
    dos = DensityOfStates.bundled(window)
    return WindowStatistic(
        window, statistic, compatibility.prepare(window, FUNCTIONALS, dos)
    )


@pytest.mark.parametrize("statistic", ["max", "sum"])
def test_the_far_tail_equals_the_sum_over_all_windows(statistic):
    """A 2 x 2 window is small enough to list, down to a probability of 1e-15."""
    mean, scorer = grid.point_mean(8), statistic_for(2, statistic)
    counts = np.indices((27,) * 4).reshape(4, -1).T
    windows = empty_windows(len(counts), 2)
    interior(windows)[:] = counts.reshape(-1, 2, 2)
    means = np.full(len(counts), mean)
    values = scorer(windows, means)[:, VALUE]
    weights = stats.poisson.pmf(np.arange(27), mean)[counts].prod(axis=1)

    curve = simulate_curve(scorer, 2, mean, seed=1, n_chains=12_000, depth=15)
    calibration = Calibration(2, statistic, {8: curve})
    neg_log_p = calibration.neg_log_p(values, means)
    for level in np.arange(2.0, 30):
        first = neg_log_p[neg_log_p >= level].min()
        ratio = weights[neg_log_p >= first].sum() / math.exp(-first)
        # The estimate scatters by 10% at the end, and then follows a cautious bound.
        assert ratio < 1.2
        assert ratio > 0.6 or first > 15


@pytest.mark.parametrize("statistic", ["max", "sum"])
def test_past_its_end_a_curve_rises_more_slowly_than_the_truth(statistic):
    scorer = statistic_for(6, statistic)
    short = simulate_curve(scorer, 6, 1.0, seed=2, n_chains=4000, depth=10)
    deep = simulate_curve(scorer, 6, 1.0, seed=3, n_chains=16_000, depth=26)
    beyond = deep.values > short.values[-1]
    continued = Calibration(6, statistic, {0: short}).neg_log_p(
        deep.values[beyond], np.ones(beyond.sum())
    )
    assert np.all(np.diff(continued) > 0)
    assert np.all(continued < deep.neg_log_p[beyond] + 0.5)  # the scatter of ``deep``
    assert continued[-1] > 0.5 * deep.neg_log_p[-1]


@pytest.mark.parametrize("options", [{"n_trials": "calibrated"}, {"statistic": "sum"}])
def test_default_maps_are_calibrated_without_simulation(options, monkeypatch):
    forbid_simulation(monkeypatch)
    settings = ScanSettings(**options)
    everything = np.geomspace(1e-9, 1000, 1000)
    calibrate(grid_points(everything, settings), settings, settings.table(None))

    background = np.geomspace(0.3, 10, 700) * np.ones((1, 700, 1))
    counts = np.random.default_rng(3).poisson(background)
    strength = scan(counts, background, None, settings, seed=0)["deviation_strength"]
    # In clumps of some 20 pixels, the shares scatter by 2% and 6%.
    assert 0.09 < np.mean(strength > 1) < 0.107
    assert 0.008 < np.mean(strength > 2) < 0.012


def test_the_grid_covers_every_norm():
    settings = ScanSettings(background_uncertainty=0.5)
    points = grid_points(np.array([[0.0, 1.0], [1000.0, 0.0]], np.float32), settings)
    assert points == [*range(-5, 4), *range(43, 52)]
    means = np.geomspace(1e-3, 1e9, 999)
    assert np.abs(grid.snap(means, 15) / means - 1).max() < 0.075


def small_scan(**options):
    background = np.linspace(1, 1.3, 9) * np.ones((1, 9, 1))
    counts = np.random.default_rng(4).poisson(background)
    settings = ScanSettings(3, n_trials="calibrated")
    return scan(counts, background, None, settings, seed=0, **options)["significance"]


def test_a_missing_calibration_is_made_once(cache, monkeypatch, capsys):
    first = small_scan(progress=True)
    assert "Calibrate" in capsys.readouterr().err
    shutil.rmtree(cache)
    monkeypatch.setattr(store, "_in_memory", {})
    np.testing.assert_array_equal(small_scan(n_jobs=2), first)
    forbid_simulation(monkeypatch)
    np.testing.assert_array_equal(small_scan(), first)


def test_a_cache_that_cannot_be_written_costs_only_time(cache, caplog):
    cache.write_text("a file in the folder's place")
    with caplog.at_level(logging.WARNING):
        assert np.isfinite(small_scan()).all()
    assert store.CACHE_VARIABLE in caplog.text


@pytest.mark.parametrize("damage", ["cut short", "altered", "newer format"])
def test_a_damaged_cache_file_is_named(cache, monkeypatch, damage):
    small_scan()
    path = min(cache.glob("*/*.fits"))
    content = bytearray(path.read_bytes())
    if damage == "newer format":
        fits.setval(path, "MINKVERS", value=store.FORMAT_VERSION + 1)
    else:
        content[2 * 2880 + 20] ^= 1
        path.write_bytes(content[: 2 * 2880 + 10] if damage == "cut short" else content)
    forbid_simulation(monkeypatch)
    with pytest.raises(FileFormatError, match=f"{damage}.*delete it"):
        small_scan()


def test_a_sampled_table_has_calibrations_of_its_own():
    exact = DensityOfStates.bundled(3)
    columns = (exact.area, exact.perimeter, exact.euler, exact.n_microstates)
    sampled = DensityOfStates(3, *columns, method="wang-landau")
    keys = [store.CalibrationKey.of(ScanSettings(3), dos) for dos in (exact, sampled)]
    assert not set(keys[0].names) & set(keys[1].names)


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_opens(version):
    path, key = DATA / f"calibration-format-{version}.fits", SMALL_KEY
    curves = store.read_curves(path, key)
    assert list(curves) == [0]
    # With nine pixels at one count each, 1% of windows reach about D = 2.6.
    value = np.interp(math.log(100), curves[0].neg_log_p, curves[0].values)
    assert value / math.log(10) == pytest.approx(2.6, abs=0.2)
    for change in ({"statistic": "sum"}, {"window_shape": "round"}, {"algorithm": 2}):
        with pytest.raises(FileFormatError, match="is not of"):
            store.read_curves(path, key._replace(**change))


def test_a_cache_of_format_1_is_used_until_the_algorithm_changes(cache, monkeypatch):
    folder = cache / "03-area-perimeter-euler-max-exact"
    folder.mkdir(parents=True)
    old = shutil.copy(DATA / "calibration-format-1.fits", folder / "+000.fits")
    stored = store.read_curves(old, SMALL_KEY)[0]
    arguments = ([0], ScanSettings(3), DensityOfStates.bundled(3))
    np.testing.assert_array_equal(calibrate(*arguments).curves[0], stored)
    assert list(cache.iterdir()) == [folder]

    monkeypatch.setattr(store, "ALGORITHM_VERSION", 2)
    assert not np.array_equal(calibrate(*arguments).curves[0], stored)
    assert (cache / f"{folder.name}-square-v2" / "+000.fits").is_file()


@pytest.mark.parametrize("options", [{"n_trials": "calibrated"}, {"statistic": "sum"}])
def test_round_windows_have_calibrations_of_their_own(cache, monkeypatch, options):
    monkeypatch.setattr(store, "_MAX_CHAIN_PIXELS", 16_000)
    background = np.full((1, 300, 300), 10.0)
    counts = np.random.default_rng(5).poisson(background)
    settings = ScanSettings(4, "area", window_shape="round", **options)
    strength = scan(counts, background, None, settings, seed=0)["deviation_strength"]
    # The values are discrete, and the margin of two standard errors is up to 12%.
    assert 0.07 < np.mean(strength > 1) < 0.105
    assert 0.006 < np.mean(strength > 2) < 0.011
    (folder,) = cache.iterdir()
    assert "round" in folder.name
