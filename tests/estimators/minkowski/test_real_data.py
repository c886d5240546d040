"""H.E.S.S., CTA and Fermi-LAT fields; skipped unless the environment names them."""

import functools
import os
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from builders import D, peak, run
from gammapy.data import DataStore
from gammapy.datasets import MapDataset, MapDatasetOnOff
from gammapy.irf import PSFKernel
from gammapy.maps import Map

from gammapy_minkowski import MinkowskiMapEstimator, fit_point_sources, make_datasets

CRAB = SkyCoord(83.6331, 22.0145, unit="deg")
RXJ1713 = SkyCoord(258.388, -39.762, unit="deg")
FERMI_SOURCES = SkyCoord([272.459, 266.419], [-23.539, -29.011], unit="deg")


def find(variable, name):
    path = Path(os.environ.get(variable, "")) / name
    if variable not in os.environ or not path.exists():
        pytest.skip(f"needs ${variable}/{name}")
    return path


def read(name, kind=MapDataset):
    return kind.read(find("MINKOWSKI_DATASETS", f"{name}.fits.gz"))


@functools.cache
def reduced(*runs):
    """Reduce public H.E.S.S. runs, which need no more than Gammapy's data."""
    store = DataStore.from_dir(find("GAMMAPY_DATA", "hess-dl3-dr1"))
    return make_datasets(store.get_observations(runs))


def fermi(name):
    return Map.read(find("GAMMAPY_DATA", f"fermi-3fhl-gc/fermi-3fhl-gc-{name}.fits.gz"))


def scan(data, **options):
    return run(data, None, **options)


def distances(table, position):
    return SkyCoord(table["ra"], table["dec"]).separation(position).deg


# The peaks are those of an independent implementation, at window 15 and 200 trials.
# The ranges add the scatter between seeds, which grows with the peak.
def test_peak_of_rxj1713_is_on_the_shell():
    maps = scan(read("hess-rxj1713"), n_trials=200)
    assert 19.5 < peak(maps) < 23.5
    _, y, x = np.unravel_index(np.nanargmax(maps[D].data), maps[D].data.shape)
    assert 0.2 < maps.geom.wcs.pixel_to_world(x, y).separation(RXJ1713).deg < 0.6


def test_peak_of_the_crab_with_and_without_its_model():
    crab = read("hess-crab")
    assert 144 < peak(scan(crab, n_trials=200)) < 157
    models = find("MINKOWSKI_DATASETS", "hess-crab-models.yaml")
    assert 1.5 < peak(scan(crab, n_trials=200, known_sources=models)) < 4.5


def test_peak_of_an_empty_field():
    assert 1.5 < peak(scan(read("hess-off"), n_trials=200)) < 4.5


def test_peak_of_the_fermi_galactic_centre():
    maps = scan(fermi("counts"), background=fermi("background"), n_trials=200)
    assert 92 < peak(maps) < 102


def test_the_crab_is_found_and_gone_after_a_fit():
    crab, estimator = reduced(23523, 23526), MinkowskiMapEstimator()
    (distance,) = distances(estimator.run(crab).find_sources(), CRAB)
    assert distance < 0.03
    fit = fit_point_sources(crab, CRAB)
    assert len(estimator.run(crab, known_sources=fit).find_sources(deficits=True)) == 0


def test_an_empty_field_gives_an_empty_table():
    maps = MinkowskiMapEstimator().run(reduced(20275, 25345))
    assert len(maps.find_sources(deficits=True)) == 0


def test_a_ring_background_works_as_it_is():
    table = scan(read("hess-rxj1713-ring", MapDatasetOnOff)).find_sources()
    assert table[D][0] > 15
    assert distances(table, RXJ1713)[0] < 0.6


def test_the_simulated_cta_field_works_as_it_is():
    table = scan(read("cta-gc")).find_sources()
    assert distances(table, SkyCoord(266.417, -29.008, unit="deg"))[0] < 0.03


def test_the_seed_made_the_second_detection_near_rxj1713():
    maps = scan(read("hess-rxj1713"))
    remnant, stray = maps.find_sources(threshold=6.2)
    assert maps.find_sources()["ra"].tolist() == [remnant["ra"]]
    assert (remnant["seed_share"], stray["n_pixels"]) == (1, 1)
    assert stray["seed_share"] < 0.3


def test_deblending_gives_g0_9_its_own_row():
    table = scan(read("cta-gc")).find_sources(deblend=True)
    for position in [(266.849, -28.152), (266.417, -29.008)]:
        assert distances(table, SkyCoord(*position, unit="deg")).min() < 0.03


def test_the_exposure_stands_in_for_a_cherenkov_background():
    crab = reduced(23523, 23526)[0]
    inputs = {"exposure": crab.exposure, "mask": crab.mask_safe}
    (row,) = MinkowskiMapEstimator().run(crab.counts, **inputs).find_sources()
    assert distances(row.table, CRAB)[0] < 0.04


def test_a_fermi_point_source_is_removed():
    counts, background = fermi("counts"), fermi("background")
    psf = PSFKernel(fermi("psf"))
    fit = fit_point_sources(counts, FERMI_SOURCES, psf=psf, background=background)
    before = scan(counts, background=background).find_sources()
    after = scan(counts, background=background, known_sources=fit).find_sources()
    assert distances(before, FERMI_SOURCES[0]).min() < 0.03
    assert distances(after, FERMI_SOURCES[0]).min() > 1


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_the_fermi_cubes_go_together():
    counts = fermi("counts-cube")
    maps = scan(counts, exposure=fermi("exposure-cube"))
    assert maps["background"].data.sum() == pytest.approx(counts.data.sum())
