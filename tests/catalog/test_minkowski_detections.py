"""The table of detections."""

import io
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from builders import ENERGY, PHASE, D, filled, grid, peak, poisson, run
from gammapy.maps import WcsGeom
from numpy.testing import assert_allclose
from regions import Regions

from gammapy_minkowski import SourceTable

DATA = Path(__file__).parents[1] / "data"
GEOM = grid(npix=(60, 40))


def blob(x0, y0, total, sigma=1.0, shape=(40, 60)):
    y, x = np.indices(shape)
    image = np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * sigma**2))
    return total * image / image.sum()


def pixels(table, geom=GEOM):
    return np.transpose(geom.wcs.world_to_pixel(SkyCoord(table["ra"], table["dec"])))


@pytest.fixture(scope="module")
def maps():
    mean = 1 + blob(15.3, 20.6, 150) + blob(44, 10, 600)
    return run(poisson(GEOM, mean), 7, background=1)


def test_strongest_first_with_all_columns(maps):
    table = maps.find_sources()
    assert isinstance(table, Table)
    assert_allclose(pixels(table), [(44, 10), (15.3, 20.6)], atol=0.3)
    assert table[D][0] == peak(maps)
    assert table["significance"][0] == maps["significance"].data.max()
    assert table["n_pixels"].sum() == (maps[D].data > 6.2).sum()
    assert_allclose(table["excess"], [600, 150], atol=60)  # 3 sigma
    assert_allclose(np.pi * table["extent"] ** 2, table["n_pixels"] * 0.05**2, 1e-2)
    galactic = SkyCoord(table["glon"], table["glat"], frame="galactic")
    assert galactic.separation(SkyCoord(table["ra"], table["dec"])).deg.max() < 1e-9
    assert len(maps.find_sources(threshold=table[D][1])) == 1


@pytest.mark.parametrize("window", [4, 5, 8, 9])
@pytest.mark.parametrize("place", [(20, 17), (3, 36)])
def test_the_position_is_that_of_the_counts_for_any_window(window, place):
    counts = filled(GEOM, 0)
    counts.data[place[::-1]] = 50
    table = run(counts, window, background=0.01).find_sources()
    assert_allclose(pixels(table), [place], atol=0.01)


@pytest.mark.parametrize("seed", range(8))
def test_a_faint_source_gives_one_row(seed):
    # 70 counts of sigma 1.5 pixels fix a position to about 0.3 pixels an axis.
    counts = poisson(GEOM, 1 + blob(30, 20, 70, 1.5), seed)
    table = run(counts, 9, background=1).find_sources(4.5)
    assert_allclose(pixels(table), [(30, 20)], atol=1.2)


def test_a_masked_stripe_does_not_split_a_source():
    counts = poisson(GEOM, 1 + blob(30, 20, 400))
    counts.data[:, 33] = np.nan
    assert len(run(counts, 9, background=1).find_sources()) == 1


def test_a_shell_and_its_central_source_stay_apart():
    y, x = np.indices((40, 60))
    shell = 8 * (np.abs(np.hypot(x - 30, y - 20) - 15) < 1.5)
    counts = poisson(GEOM, 1 + shell + blob(30, 20, 100))
    table = run(counts, background=1).find_sources()
    assert_allclose(pixels(table), [(30, 20), (30, 20)], atol=1.5)
    assert table["extent"].max() > 3 * table["extent"].min()


def test_a_source_on_the_seam_gives_one_row():
    geom = WcsGeom.create(npix=(120, 20), binsz=3, frame="galactic")
    counts = filled(geom, 0)
    counts.data[9:11, [0, -1]] = 30
    (row,) = run(counts, background=0.01).find_sources()
    assert_allclose([row["glon"], row["glat"]], [180, 0], atol=0.01)
    assert row["excess"] == pytest.approx(120, abs=1.1)


def test_deficits_come_on_request():
    mean = 30 + blob(15, 20, 400) - blob(45, 20, 700, 2)
    maps = run(poisson(GEOM, mean), 7, background=30)
    assert_allclose(pixels(maps.find_sources()), [(15, 20)], atol=0.5)
    table = maps.find_sources(deficits=True)
    assert len(table) == 2
    deficit = table[table["significance"] < 0]
    assert_allclose(pixels(deficit), [(45, 20)], atol=0.5)
    assert deficit["excess"][0] < -400


def test_cubes_name_the_bins():
    counts = poisson(grid([ENERGY, PHASE]), 1)
    counts.data[1, 2, 10, 10], counts.data[0, 1, 10, 10] = 60, 30
    table = run(counts, background=1, energy_edges="all").find_sources()
    assert table["energy_bin"].tolist() == [2, 1]
    assert_allclose(table["energy_min"].quantity, [4, 2] * u.TeV)
    assert_allclose(table["energy_max"].quantity, [8, 4] * u.TeV)
    assert_allclose(table["phase_min"], [0.5, 0])


@pytest.mark.parametrize("threshold", [6.2, 1e9])
@pytest.mark.parametrize("name", ["a.ecsv", "a.fits", "a.fits.gz", "A.ECSV"])
def test_tables_are_written(maps, tmp_path, threshold, name):
    full, table = maps.find_sources(), maps.find_sources(threshold)
    assert len(table) == (2 if threshold < 10 else 0)
    table.write(tmp_path / name)
    read = Table.read(
        tmp_path / name, format="fits" if "fits" in name else "ascii.ecsv"
    )
    assert read.colnames == full.colnames
    for column in full.itercols():
        assert read[column.name].tolist() == table[column.name].tolist()
        assert read[column.name].unit == column.unit
        assert table[column.name].dtype == column.dtype
    with pytest.raises(FileExistsError):
        table.write(tmp_path / name)


@pytest.mark.parametrize("rows", [0, 1, 2])
def test_ds9_regions_are_written(maps, tmp_path, rows):
    table = maps.find_sources()[:rows]
    table.write(tmp_path / "a.reg")
    circles = Regions.read(tmp_path / "a.reg")
    assert_allclose([c.center.ra.deg for c in circles], table["ra"], atol=1e-6)
    assert_allclose([c.radius.value for c in circles], table["extent"], atol=1e-6)
    stream = io.StringIO()
    table.write(stream, format="ds9")
    assert stream.getvalue() == (tmp_path / "a.reg").read_text()


def test_bad_arguments_are_refused(maps, tmp_path):
    for threshold in (0, np.nan, "6"):
        with pytest.raises((TypeError, ValueError), match="threshold"):
            maps.find_sources(threshold)
    with pytest.raises(ValueError, match=r"a\.xyz.*\.ecsv"):
        maps.find_sources().write(tmp_path / "a.xyz")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "reg"])
def test_format_1_opens(suffix):
    table = SourceTable.read(DATA / f"sources-v1.{suffix}")
    (circle,) = table.to_regions()
    assert circle.center.ra.deg == pytest.approx(83.6)
    assert circle.radius.value == table["extent"][0]
    assert suffix == "reg" or table["n_pixels"][0] == 9
