"""The search for bursts, from runs to rows."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import vstack
from astropy.time import Time
from click.testing import CliRunner
from gammapy.data import EventList
from gammapy.irf import EnergyDispersion2D, PSFMap
from gammapy.maps import Map, MapAxis
from numpy.testing import assert_array_equal
from simulated_runs import ALIVE, AREA, EPOCH, PSF, TARGET, real, simulate_run

from gammapy_minkowski.catalog.transient_table import TransientTable
from gammapy_minkowski.cli.transients import transients_command
from gammapy_minkowski.estimators.transients.estimator import TransientEstimator
from gammapy_minkowski.estimators.transients.result import TransientMaps
from gammapy_minkowski.exceptions import IgnoredInputWarning
from gammapy_minkowski.inputs.run_choice import read_observations
from gammapy_minkowski.utils.parallel import Execution

PLACE = TARGET.directional_offset_by(60 * u.deg, 0.6 * u.deg)
FAR = SkyCoord(92, 12, unit="deg")
STEADY = (TARGET, 400, 0, 1000)


def run(data, **arguments):
    return TransientEstimator().run(data, **arguments)


def position(row):
    return SkyCoord(row["ra"], row["dec"], unit="deg")


def blob(center, sigma):
    prior = Map.create(skydir=center, npix=100, binsz=sigma / 10, proj="TAN")
    prior.data = np.exp(-0.5 * (prior.geom.separation(center).deg / sigma) ** 2)
    return prior


@pytest.fixture(scope="module")
def runs():
    burst = simulate_run(2, sources=[STEADY, (PLACE, 400, 300, 340)])
    return [simulate_run(1, pointing=FAR), burst, simulate_run(3, sources=[STEADY])]


@pytest.fixture(scope="module")
def result(runs):
    return run(runs)


@pytest.fixture(scope="module")
def faint():
    return simulate_run(4, sources=[(PLACE, 7, 500, 520)])


def test_a_burst_gets_one_row_with_its_place_times_and_flux(result):
    (row,) = result.find_transients()
    assert row["obs_id"] == 2
    assert row["significance"] == result.whole_map_significance > 20
    assert row["position_error"] == pytest.approx(1.51 * PSF / 20, rel=0.2)
    assert position(row).separation(PLACE).deg < 2 * row["position_error"]
    # The ends move in steps of a twelfth of the events.
    ends = [(row[end] - EPOCH).sec for end in ("start", "stop")]
    assert ends == pytest.approx([4300, 4340], abs=3)
    assert row["excess"] == pytest.approx(400, rel=0.1)
    assert row["flux"] == pytest.approx(10 / AREA / ALIVE, rel=0.1)
    assert row["flux_error"] / row["flux"] == pytest.approx(0.053, rel=0.15)
    assert row["index"] == pytest.approx(2.7, abs=2.5 * row["index_error"])
    assert row["e_min"] == 0.4
    peak = result["significance"].data == np.nanmax(result["significance"].data)
    assert result.geom.get_coord().skycoord[peak][0].separation(PLACE).deg < 0.1


def test_the_flux_allows_for_a_dispersion_of_any_norm(runs, result):
    axes, migra = runs[1].aeff.axes, MapAxis.from_bounds(0, 3, 300, name="migra")
    edisp = EnergyDispersion2D.from_gauss(
        axes["energy_true"], migra, axes["offset"], bias=-0.2, sigma=0.03
    )
    edisp.data /= 100
    (row,) = run(runs[1].copy(in_memory=True, edisp=edisp)).find_transients()
    # The events are then those above 1.25 times the threshold.
    ratio = row["flux"] / result.find_transients()["flux"][0]
    assert ratio == pytest.approx(1.25 ** (row["index"] - 1), rel=0.05)


def test_a_flare_is_measured_above_its_steady_source():
    flare = simulate_run(sources=[(PLACE, 1000, 0, 1000), (PLACE, 200, 400, 500)])
    (row,) = run(flare).find_transients()
    assert row["background"] / row["duration"] == pytest.approx(0.93, rel=0.15)
    assert row["excess"] == pytest.approx(200, abs=2 * row["excess_error"])


def test_a_source_that_rises_through_the_run_gets_one_row():
    steps = [(PLACE, 1000, start, 1000) for start in range(0, 1000, 100)]
    (row,) = run(simulate_run(sources=steps)).find_transients()
    assert (row["stop"] - EPOCH).sec == pytest.approx(3000, abs=30)
    assert 0 < row["background"] < row["counts"] / 2


def test_events_that_are_listed_twice_count_once(runs):
    twice = runs[2].copy(
        in_memory=True, events=EventList(vstack([runs[2].events.table] * 2))
    )
    assert run(twice).p_value == run(runs[2]).p_value


def test_steady_runs_give_an_empty_table_and_still_a_plot(runs):
    gap = simulate_run(5, sources=[STEADY], keep=lambda t: (t < 100) | (t > 700))
    steady = run([runs[0], runs[2], gap])
    assert steady.p_value > 0.05
    assert len(steady.find_transients()) == 0
    assert steady.prior_coverage is None
    assert len(steady.peek().axes[1].lines) > 1
    assert "after trials" in steady._repr_html_()


def test_the_result_comes_back_from_a_file(runs, tmp_path):
    result = run(runs, prior=blob(PLACE, 0.3))
    result.write(tmp_path / "result.fits")
    back = TransientMaps.read(tmp_path / "result.fits")
    assert back.meta == result.meta
    assert back.p_value == result.p_value
    assert back.find_transients().pformat() == result.find_transients().pformat()
    assert_array_equal(back["significance"].data, result["significance"].data)
    sky, curve = back.peek().axes
    assert "searched" in sky.get_legend().get_title().get_text()
    assert curve.get_ylim()[1] > 9


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "reg"])
def test_the_table_comes_back_from_a_file(result, tmp_path, suffix):
    table = result.find_transients()
    table.write(tmp_path / f"bursts.{suffix}")
    back = TransientTable.read(tmp_path / f"bursts.{suffix}")
    assert back.colnames == table.colnames
    assert back["start"].isot == table["start"].isot
    assert back["flux"] == table["flux"]


def test_permutations_confirm_the_p_value(faint):
    result = run(faint)
    check = result.whole_map_p_value(59)
    assert check.peak == pytest.approx(result.whole_map_significance)
    # Half of them should be above 0 sigma, less the search's caution.
    assert 12 < (check.simulated_peaks > 0).sum() < 36
    threads = result.whole_map_p_value(25, n_jobs=2)
    assert_array_equal(threads.simulated_peaks, check.simulated_peaks[:25])


def test_threads_and_other_processes_give_the_same(runs, result, monkeypatch):
    def like_ray(self, function, tasks, shared=()):
        for task in tasks:
            work, *arguments = pickle.loads(pickle.dumps((function, task, *shared)))
            yield pickle.loads(pickle.dumps(work(*arguments)))

    assert TransientEstimator(n_jobs=2).run(runs).meta == result.meta
    monkeypatch.setattr(Execution, "run", like_ray)
    assert run(runs).meta == result.meta


def test_each_run_is_a_trial(faint, runs):
    alone, among = run(faint).p_value, run([faint, runs[0], runs[2]]).p_value
    assert 1 - among == pytest.approx((1 - alone) ** 3)


def test_a_time_range_and_a_prior_save_trials(faint, runs):
    blind = run(faint)
    start = EPOCH + 8000 * u.s
    during = run([faint, *runs], time_range=start + [470, 570] * u.s)
    assert len(during.meta["runs"]) == 1
    assert during.p_value < blind.p_value / 5
    assert run(faint, time_range=(start + [0, 490] * u.s).utc.isot).p_value > 0.1
    near = run(faint, prior=blob(PLACE, 0.1))
    assert near.p_value < blind.p_value / 20
    assert near.prior_coverage == pytest.approx(1, abs=0.01)
    (row,) = near.find_transients(0.1)
    level = -np.expm1(-0.5 * (position(row).separation(PLACE).deg / 0.1) ** 2)
    assert row["credible_level"] == pytest.approx(level, abs=0.1)


def test_a_flat_prior_changes_nothing_and_a_wrong_one_hides_no_bright_burst(
    runs, result
):
    flat = run(runs, prior=Map.create(binsz=5) + 1)
    assert flat.whole_map_significance == pytest.approx(result.whole_map_significance)
    radii = {tuple(one["center"]): one["offset_max"] for one in flat.meta["runs"]}
    area = np.pi * np.square(list(radii.values())).sum()
    assert flat.prior_coverage == pytest.approx(area / 41253, rel=0.05)
    (row,) = run(runs, prior=blob(FAR, 0.2)).find_transients()
    assert row["credible_level"] == 1
    with pytest.raises(ValueError, match="off the searched sky"):
        run(runs[1], prior=blob(FAR, 0.2))


def test_the_durations_limit_the_windows(runs):
    short = TransientEstimator("2 s", "5 s").run(runs[1])
    assert np.nanmax(short["duration"].data) <= 5
    assert len(short.find_transients()) == 1


def test_an_event_list_needs_a_psf_and_a_gti(runs):
    events, gti = runs[1].events, runs[1].gti
    axis = MapAxis.from_energy_bounds(0.1, 100, 3, unit="TeV", name="energy_true")
    for psf in ("0.06 deg", runs[1].psf, PSFMap.from_gauss(axis, sigma=PSF * u.deg)):
        (row,) = run(events, psf=psf, gti=gti).find_transients()
        assert position(row).separation(PLACE).deg < 0.01
        assert np.isnan(row["flux"])
    with pytest.raises(ValueError, match="has no PSF; give psf="):
        run(events, gti=gti)
    with pytest.raises(TypeError, match="needs gti="):
        run(events, psf="0.06 deg")
    with pytest.raises(ValueError, match="check psf and offset_max"):
        run(events, psf="1 deg", gti=gti)


def test_data_whose_field_moves_are_refused(runs):
    first, second = runs[2], simulate_run(7, pointing=PLACE)
    both = EventList(
        vstack([first.events.table, second.events.table], metadata_conflicts="silent")
    )
    gti = first.gti.copy()
    gti.stack(second.gti)
    with pytest.raises(ValueError, match="move across the sky"):
        run(both, psf="0.06 deg", gti=gti)
    for header in ({"TELESCOP": "GLAST"}, {"OBS_MODE": "DRIFT"}):
        events = first.events.copy()
        events.table.meta.update(header)
        with pytest.raises(ValueError, match="does not point at a fixed place"):
            run(events, psf="0.06 deg", gti=gti)


def test_runs_that_cannot_be_searched_are_named(runs):
    with pytest.raises(ValueError, match=r"runs 2 and 8 overlap in time"):
        run([runs[1], simulate_run(8, start=4900.0)])
    with pytest.warns(IgnoredInputWarning, match="run 9 has fewer than 30 safe events"):
        assert len(run([runs[0], simulate_run(9, rate=0.01)]).meta["runs"]) == 1
    with pytest.raises(ValueError, match="run 1 lasts 1000 s, under twice"):
        TransientEstimator("10 min").run(runs[0])
    with pytest.raises(ValueError, match="no run lies in the time_range"):
        run(runs, time_range=Time(["2001-01-01", "2001-01-02"]))
    for dates in ("2020-01-01", ["2020-01-02", "2020-01-01"], [1, 2] * u.s):
        with pytest.raises(ValueError, match="time_range must be a start"):
            run(runs, time_range=dates)


@pytest.mark.parametrize(
    "durations",
    [
        (10,),
        ("0 s",),
        ("-1 s",),
        ("3 m",),
        (None,),
        ("nan s",),
        ("1 min", "10 s"),
        ("1 s", [1, 2] * u.s),
    ],
)
def test_durations_that_make_no_sense_are_refused(durations):
    with pytest.raises(ValueError, match=r"(min|max)_duration"):
        TransientEstimator(*durations)


def test_the_crab_is_steady_and_pks_2155_flares():
    store = [real("hess-dl3-dr1")]
    steady, _ = read_observations(store, [20283, 23523, 23526, 23559, 23592])
    assert run(steady).p_value > 0.05
    flaring, _ = read_observations(store, [33787, 33788, 33789, 33790])
    row = run(flaring).find_transients()[0]
    assert position(row).separation(SkyCoord(329.7169, -30.2256, unit="deg")).deg < 0.03


def test_the_command_prints_and_writes_the_bursts(tmp_path):
    arguments = [real("hess-dl3-dr1"), "--obs-id", 33788, "--output-dir", tmp_path]
    arguments += ["--min-duration", "1min", "--time-range", "2006-07-29", "2006-07-30"]
    done = CliRunner().invoke(transients_command, list(map(str, arguments)))
    assert done.exit_code == 0, done.output
    assert "Bursts at p = 0.01: 1" in done.output
    assert TransientTable.read(tmp_path / "transients.ecsv")["obs_id"] == [33788]
    stored = TransientMaps.read(tmp_path / "transient-maps.fits")
    assert stored.meta["settings"]["min_duration"] == 60
    assert (tmp_path / "transients.png").exists()
