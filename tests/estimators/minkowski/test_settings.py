"""The estimator's options."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from builders import (
    D,
    assert_same,
    dataset,
    filled,
    grid,
    point_source,
    poisson,
    run,
    used,
)
from gammapy.estimators import ESTIMATOR_REGISTRY, Estimator
from gammapy.maps import Map, Maps
from gammapy.utils import parallel, pbar
from numpy.testing import assert_array_equal

import gammapy_minkowski as gm
from gammapy_minkowski import DensityOfStates, MinkowskiMapEstimator
from gammapy_minkowski.estimators.minkowski import estimator as module

COUNTS = poisson(grid(), 2)
ALWAYS = {D, "significance", "threshold", "coverage"}
ALWAYS |= {"counts", "background", "known_sources"}


def test_it_is_a_gammapy_estimator():
    assert ESTIMATOR_REGISTRY.get_cls("MinkowskiMapEstimator") is MinkowskiMapEstimator
    estimator = MinkowskiMapEstimator(5, energy_edges=[1, 4] * u.TeV)
    before = str(estimator)
    maps = estimator.run(dataset())
    assert isinstance(estimator, Estimator)
    assert isinstance(maps, Maps)
    fitted = {"background_correction", "background_error", "exclusion_mask"}
    assert set(maps) == ALWAYS | fitted
    assert str(estimator) == before
    for other in (
        estimator.copy(),
        pickle.loads(pickle.dumps(estimator)),
        MinkowskiMapEstimator(**estimator.config_parameters),
    ):
        assert_same(other.run(dataset()), maps)


def test_the_default_window_is_that_of_the_table_or_15():
    assert MinkowskiMapEstimator(dos=DensityOfStates.bundled(4)).window == 4
    assert MinkowskiMapEstimator(functionals="area").window == 15


@pytest.mark.parametrize(
    "window", ["0.25 deg", 15 * u.arcmin, 0.23 * u.deg, np.int64(5)]
)
def test_a_window_is_pixels_or_an_angle(window):
    assert_same(run(COUNTS, window), run(COUNTS, 5))


def test_an_even_window_reaches_further_back():
    counts = filled(grid(), 0)
    counts.data[10, 20] = 50
    y, x = np.nonzero(run(counts, 4, background=0.1)[D].data > 20)
    assert (y.min(), y.max(), x.min(), x.max()) == (9, 12, 19, 22)


@pytest.mark.parametrize(
    "options", [{"window": 9}, {"window": 201, "functionals": "area"}]
)
def test_a_window_larger_than_the_map(options):
    maps = run(poisson(grid(npix=(4, 1)), 2), background=2, **options)
    assert used(maps).all()
    assert maps["coverage"].data == pytest.approx(4 / options["window"] ** 2)


def test_numpy_integers_serve_everywhere():
    options = {"n_trials": 200, "n_realizations": 2, "random_state": 3, "n_jobs": 2}
    maps = run(COUNTS, **{key: np.int64(value) for key, value in options.items()})
    assert_same(maps, run(COUNTS, **options))
    assert set(maps) == ALWAYS | {"deviation_strength_std"}
    assert maps.to_hdulist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 17}, r"2 to 1\d exist.*gammapy-minkowski dos --window 17"),
        ({"window": 1}, "window.*2 to 20"),
        ({"window": 21}, "window.*2 to 20"),
        ({"window": 202, "functionals": "area"}, "window.*2 to 201"),
        ({"window": 0.3}, "window.*angle"),
        ({"window": "wide"}, "window.*angle"),
        ({"window": 3 * u.TeV}, "window.*angle"),
        ({"window": "-1 deg"}, "window.*angle"),
        ({"window": True}, "window"),
        ({"functionals": "aera"}, "'area', 'perimeter', 'euler'"),
        ({"functionals": []}, "functionals"),
        ({"selection_optional": "eular"}, "'area', 'perimeter', 'euler', 'all'"),
        ({"n_realizations": 10_001}, "n_realizations.*10,000"),
        ({"n_trials": 200, "statistic": "sum"}, "n_trials"),
        ({"random_state": -1}, "random_state"),
        ({"random_state": 2**64}, "random_state"),
        ({"random_state": "random"}, "random_state"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"parallel_backend": "dask"}, "parallel_backend.*ray"),
        ({"energy_edges": [1, 10]}, "energy_edges.*unit"),
        ({"energy_edges": [10, 1] * u.TeV}, "energy_edges.*increasing"),
        ({"energy_edges": 1 * u.TeV}, "energy_edges.*two or more"),
        ({"energy_edges": "each"}, "energy_edges.*'all'"),
        ({"spectral_model": 2}, "spectral_model"),
        ({"dos": 5}, "dos"),
        ({"dos": DensityOfStates.bundled(4)}, "dos is for window 4"),
    ],
)
def test_bad_settings_are_refused_at_once(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MinkowskiMapEstimator(**{"window": 5} | options)


def test_an_angle_without_a_table_is_refused():
    with pytest.raises(ValueError, match=r"window 2\.0 deg is 40 pixels"):
        run(COUNTS, "2 deg")


def test_changed_attributes_count_and_are_checked():
    estimator = MinkowskiMapEstimator(5)
    estimator.window = 4
    assert_same(estimator.run(COUNTS), run(COUNTS, 4, background_model="fit"))
    estimator.n_trials = 0
    with pytest.raises(ValueError, match="n_trials"):
        estimator.run(COUNTS)


def test_too_many_pixels_are_refused_before_any_is_read():
    geom = grid(npix=(40_000, 25_001), binsz=1e-4)
    counts = Map.from_geom(geom, data=np.broadcast_to(1.0, (25_001, 40_000)))
    with pytest.raises(ValueError, match="1,000,040,000 pixels, over the limit"):
        run(counts, background=1)


@pytest.mark.parametrize(
    "state",
    [
        2**64 - 1,
        "random-seed",
        "global-rng",
        None,
        np.random.RandomState(1),
        np.random.default_rng(1),
    ],
)
def test_the_recorded_seed_repeats_the_map(state):
    maps = run(COUNTS, random_state=state)
    assert_same(run(COUNTS, random_state=maps.meta["seed"]), maps)
    assert (run(COUNTS)[D].data != maps[D].data).any()


def test_the_recorded_settings_repeat_the_map():
    maps = run(
        dataset(),
        "0.2 deg",
        functionals=["euler", "area"],
        acceptance_correction="global",
        target_acceptance=0.5,
        energy_edges=[1000, 4000, 8000] * u.GeV,
        selection_optional="area",
    )
    assert_same(MinkowskiMapEstimator(**maps.meta["settings"]).run(dataset()), maps)
    assert maps.meta["version"] == gm.__version__
    assert maps.meta["table"]["fingerprint"] == DensityOfStates.bundled(4).fingerprint


@pytest.mark.parametrize("edges", [None, "all", [1.5, 4, 7] * u.TeV])
def test_a_result_alone_repeats_the_map(edges):
    data = dataset(response=True, models=[point_source()])
    data.fake(random_state=0)
    maps = run(
        data, energy_edges=edges, random_state=None, mask="icrs;circle(83.6,22,.5)"
    )
    again = run(
        maps["counts"],
        background=maps["background"],
        known_sources=maps["known_sources"],
        random_state=maps.meta["seed"],
        **maps.meta["settings"],
    )
    assert_same(again, maps)


@pytest.mark.parametrize(
    ("selection", "names"),
    [
        ("euler", {"euler"}),
        ("all", {"area", "perimeter", "euler"}),
        (["area"], {"area"}),
    ],
)
def test_optional_maps(selection, names):
    assert set(run(COUNTS, selection_optional=selection)) == ALWAYS | names


def test_the_optional_maps_describe_the_window_at_the_threshold():
    maps = run(COUNTS, background=2, selection_optional="all", functionals="euler")
    image = COUNTS.data[8:13, 18:23] >= maps["threshold"].data[10, 20]
    found = [maps[name].data[10, 20] for name in ("area", "perimeter", "euler")]
    assert_array_equal(found, gm.minkowski_functionals(image))


def test_a_table_from_a_file(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    for window in (4, 3):
        DensityOfStates.bundled(window).write("~/t\xe1ble 1.fits", overwrite=True)
        maps = run(COUNTS, None, dos="~/t\xe1ble 1.fits")
        assert_same(maps, run(COUNTS, window))
    assert maps.meta["table"]["path"] == str(tmp_path / "t\xe1ble 1.fits")


def test_the_switches_of_gammapy_are_read_at_run_time(monkeypatch):
    calls, scan = [], module.scan
    monkeypatch.setattr(
        module, "scan", lambda *a, **k: calls.append(k) or scan(*a, **k)
    )
    estimator = MinkowskiMapEstimator(5)
    maps = estimator.run(COUNTS)
    monkeypatch.setattr(parallel, "N_JOBS_DEFAULT", 2)
    monkeypatch.setattr(pbar, "SHOW_PROGRESS_BAR", True)
    assert_same(estimator.run(COUNTS), maps)
    assert [(c["n_jobs"], c["progress"]) for c in calls] == [(1, False), (2, True)]
