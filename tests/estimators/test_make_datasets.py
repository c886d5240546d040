"""From runs to datasets."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from gammapy.data import FixedPointingInfo
from gammapy.makers import MapDatasetMaker
from gammapy.maps import HpxGeom, MapAxis, WcsGeom
from numpy.testing import assert_allclose, assert_array_equal
from simulated_runs import ALIVE, AREA, EPOCH, FIELD, TARGET, real, simulate_run

from gammapy_minkowski import MultiscaleMapEstimator
from gammapy_minkowski.estimators.make_datasets import make_datasets
from gammapy_minkowski.exceptions import IgnoredInputWarning
from gammapy_minkowski.inputs.run_choice import read_observations
from gammapy_minkowski.io.run_files import holds_runs

COARSE = WcsGeom.create(skydir=TARGET, npix=40, binsz=0.1)
BESIDE = TARGET.directional_offset_by(0 * u.deg, 0.5 * u.deg)


def safe_sum(dataset, name):
    return getattr(dataset, name).data[dataset.mask_safe.data].sum()


def test_each_run_is_a_named_cutout_with_its_own_threshold():
    runs = [simulate_run(7), simulate_run(3, pointing=BESIDE, threshold=0.7)]
    before = runs[0].bkg.data.copy()
    datasets = make_datasets(runs, n_jobs=2)
    assert datasets.names == ["7", "3"]
    assert_array_equal(runs[0].bkg.data, before)
    for dataset, run, first in zip(datasets, runs, (0.4217, 0.7499), strict=True):
        geom, mask = dataset.counts.geom, dataset.mask_safe
        lowest = geom.axes["energy"].edges[mask.data.any(axis=(1, 2)).argmax()]
        assert lowest.value == pytest.approx(first, rel=1e-3)
        # The acceptance is Gaussian, so 90% lie within 2.15 sigma.
        radius = geom.separation(run.pointing.fixed_icrs).deg[mask.data[-1]].max()
        assert radius == pytest.approx(2.15 * FIELD, abs=0.12)
        events = run.events
        offsets = events.radec.separation(run.pointing.fixed_icrs).deg
        inside = (offsets < radius) & (events.energy >= lowest)
        assert safe_sum(dataset, "counts") == pytest.approx(inside.sum(), abs=6)
        # Three Poisson errors of the 1000 events above the higher threshold.
        assert safe_sum(dataset, "background") == pytest.approx(inside.sum(), rel=0.1)
        assert dataset.exposure.quantity.max().to_value("cm2 s") == pytest.approx(
            AREA * 1000 * ALIVE, rel=1e-4
        )
    assert MultiscaleMapEstimator().run(datasets).p_value > 0.01


def test_time_without_events_gives_no_exposure():
    run = simulate_run(keep=lambda t: (t < 200) | ((t > 300) & (t < 700)))
    (dataset,) = make_datasets(run, COARSE)
    assert dataset.gti.time_sum.value == pytest.approx(600, abs=4)
    assert dataset.exposure.quantity.max().to_value("cm2 s") == pytest.approx(
        AREA * 600 * ALIVE, rel=0.01
    )


def test_parts_of_one_run_are_numbered_and_may_not_overlap():
    run = simulate_run(5, start=0.0)
    parts = [run.select_time(EPOCH + span * u.s) for span in ([0, 400], [400, 1000])]
    first, second = make_datasets(parts, COARSE, "1.5 deg")
    assert [first.name, second.name] == ["5-1", "5-2"]
    assert_allclose(second.exposure.data, 1.5 * first.exposure.data, rtol=1e-4)
    with pytest.raises(ValueError, match=r"5-\d and 5-\d hold the same events"):
        make_datasets([run, parts[0]], COARSE)
    assert len(make_datasets([run, simulate_run(6, start=0.0, irfs=())], COARSE)) == 2


def test_without_a_stated_threshold_the_effective_area_sets_one():
    axis = MapAxis.from_energy_edges([0.1, 0.2, 0.4, 10] * u.TeV)
    (dataset,) = make_datasets(simulate_run(threshold=None), COARSE.to_cube([axis]))
    assert dataset.mask_safe.data.any(axis=(1, 2)).tolist() == [False, False, True]


def test_a_radial_background_leaves_a_bright_source_out():
    pointings = [TARGET.directional_offset_by(a * u.deg, 0.5 * u.deg) for a in (0, 180)]
    runs = [
        simulate_run(i, rate=rate, pointing=at, sources=[(TARGET, 3000, 0, 1000)])
        for i, rate, at in zip((1, 2), (6, 12), pointings, strict=True)
    ]
    geom = WcsGeom.create(skydir=TARGET, npix=100, binsz=0.04)
    exact = make_datasets(runs, geom, "1.5 deg")
    for run in runs:
        run.bkg = None
    for fitted, true in zip(make_datasets(runs, geom, "1.5 deg"), exact, strict=True):
        images = [(d.background * d.mask_safe).data.sum(axis=0) for d in (fitted, true)]
        ratio = images[0][images[1] > 0] / images[1][images[1] > 0]
        # With the source in the fit, the ring at its offset is 50% too high.
        assert np.abs(ratio - 1).mean() < 0.04
        assert np.quantile(ratio, 0.99) < 1.12


def test_a_radial_background_follows_an_oval_field():
    run = simulate_run(rate=20, irfs=())
    run.events.table["DEC"] = 22 + 0.8 * (run.events.table["DEC"] - 22)
    (dataset,) = make_datasets(run, COARSE, "1.3 deg")
    image = dataset.background.sum_over_axes(keepdims=False)
    rim = TARGET.directional_offset_by([0, 90] * u.deg, 0.95 * u.deg)
    north, east = image.get_by_coord(rim)
    # Its logarithm has an error of about 0.03.
    expected = np.exp(-0.5 * (0.95 / FIELD) ** 2 * (0.8**-2 - 1))
    assert north / east == pytest.approx(expected, rel=0.08)


def test_runs_along_the_galaxy_share_a_map_and_far_ones_are_refused():
    def at(*places):
        places = SkyCoord(list(places), unit="deg", frame="galactic").icrs
        return [
            simulate_run(i, pointing=place, irfs=("bkg",), length=200.0)
            for i, place in enumerate(places)
        ]

    runs = at((345, 1), (20, -1))
    for dataset, run in zip(make_datasets(runs), runs, strict=True):
        geom = dataset.counts.geom
        assert geom.frame == "galactic"
        assert geom.center_skydir.separation(run.pointing.fixed_icrs).deg < 0.03
    with pytest.raises(ValueError, match="too far for one map"):
        make_datasets(at((0, 40), (90, -40)))


def test_a_run_off_the_map_is_left_out():
    far = simulate_run(2, pointing=SkyCoord(260, -20, unit="deg"))
    with pytest.warns(IgnoredInputWarning, match="run 2 has no events"):
        assert make_datasets([simulate_run(1), far], COARSE).names == ["1"]
    with pytest.raises(ValueError, match="no run has events"):
        make_datasets(far, COARSE)


def test_bad_arguments_are_refused():
    run = simulate_run(length=50.0)
    with pytest.raises(ValueError, match="all-optional"):
        make_datasets([])
    with pytest.raises(TypeError, match="got str"):
        make_datasets("folder")
    with pytest.raises(TypeError, match="must be a WcsGeom"):
        make_datasets(run, HpxGeom(4))
    for offset in (2.5, "-1 deg", "3 s"):
        with pytest.raises(ValueError, match="offset_max must be an angle"):
            make_datasets(run, offset_max=offset)
    up = SkyCoord(az=0, alt=80, unit="deg", frame="altaz")
    drift = run.copy(in_memory=True, pointing=FixedPointingInfo(fixed_altaz=up))
    with pytest.raises(ValueError, match="does not point at a fixed place"):
        make_datasets(drift)


def test_a_real_run_is_reduced_as_gammapy_does():
    store = real("hess-dl3-dr1")
    (stored,), files = read_observations([store], [23523])
    file = store / "data/hess_dl3_dr1_obs_id_023523.fits.gz"
    assert {file, store / "hdu-index.fits.gz"} <= set(files)
    (ours,) = make_datasets(read_observations([file])[0], COARSE)
    theirs = MapDatasetMaker(background_oversampling=2).run(ours, stored)
    assert np.abs(ours.counts.data - theirs.counts.data).sum() < 10  # outside the GTI
    assert_allclose(ours.exposure.data, theirs.exposure.data, rtol=1e-4)
    assert_allclose(ours.background.data, theirs.background.data, rtol=1e-4)


def test_the_run_that_ends_without_events_is_cut_short():
    (run,), _ = read_observations([real("hess-dl3-dr1")], [20283])
    geom = WcsGeom.create(skydir=run.pointing.fixed_icrs, npix=20, binsz=0.2)
    (dataset,) = make_datasets(run, geom)
    assert (run.gti.time_sum - dataset.gti.time_sum).value == pytest.approx(503, abs=1)


def test_point_like_responses_give_a_radial_background_and_no_exposure():
    datasets = make_datasets(read_observations([real("magic/rad_max/data")])[0])
    assert datasets.names == ["5029747", "5029748"]
    assert datasets[0].exposure is None
    sources = MultiscaleMapEstimator().run(datasets, psf="0.07 deg").find_sources()
    (strongest,) = sources[sources["significance"] > 3]
    assert strongest["significance"] > 25
    assert [strongest["ra"], strongest["dec"]] == pytest.approx(
        [83.63, 22.02], abs=0.02
    )


def test_runs_are_chosen_by_number_name_or_position(tmp_path):
    store, crab = real("hess-dl3-dr1"), ["23523", "23526", "23559", "23592"]
    for target in ("crab_nebula", "83.6,22"):
        assert read_observations([store], target=target)[0].ids == crab
    index = store / "hdu-index.fits.gz"
    assert holds_runs(index)
    assert not holds_runs(store / "README.md")
    assert read_observations([index], [23526, 20275], "Crab")[0].ids == ["23526"]
    with pytest.warns(IgnoredInputWarning, match="57 runs are left out"):
        assert len(read_observations([store])[0]) == 48
    with pytest.raises(ValueError, match=r"targets, which are .*Crab Nebula"):
        read_observations([store], target="Vela")
    with pytest.raises(ValueError, match="has no run 1"):
        read_observations([store], [1])
    with pytest.raises(FileNotFoundError, match="20136, but files are missing"):
        read_observations([store], [20136])
    with pytest.raises(ValueError, match="is not a data store"):
        read_observations([tmp_path])
