"""The result, and its file."""

import copy
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time
from builders import ENERGY, PHASE, D, assert_same, filled, grid, poisson, run
from gammapy.maps import LabelMapAxis, Map, MapAxis, TimeMapAxis, WcsGeom
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from gammapy_minkowski import DensityOfStates, MinkowskiMaps
from gammapy_minkowski.estimators.minkowski.scan_inputs import scan_inputs
from gammapy_minkowski.exceptions import FileFormatError
from gammapy_minkowski.stats.windows.scan import scan

DATA = Path(__file__).parents[1] / "data"
TIME = TimeMapAxis([0, 2] * u.d, [1, 3] * u.d, Time("2020-01-01"))
LABELS = LabelMapAxis(["on", "off"], name="state")


@pytest.fixture(scope="module")
def maps():
    return run(poisson(grid(), 2), random_state=2**64 - 1, n_realizations=2)


@pytest.mark.parametrize(
    "axes",
    [
        [],
        [ENERGY],
        [PHASE, ENERGY],
        [ENERGY, TIME],
        [LABELS, ENERGY, PHASE],
        [MapAxis.from_edges([0, 1, 3], name="Zenith", unit="deg")],
    ],
)
def test_all_comes_back(axes, tmp_path):
    counts = poisson(grid(axes, npix=(7, 6)), 2)
    counts.data[..., 0, 0] = np.nan
    edges = "all" if "energy" in counts.geom.axes.names else None
    maps = run(counts, random_state=2**64 - 1, energy_edges=edges)
    maps.write(tmp_path / "maps.fits")
    read = MinkowskiMaps.read(tmp_path / "maps.fits")
    assert_same(read, maps)
    assert read.meta == maps.meta
    assert read.meta["seed"] == 2**64 - 1
    assert read.geom.axes.names == counts.geom.axes.names
    for name in maps:
        assert read[name].geom == counts.geom
        assert read[name].data.dtype == maps[name].data.dtype


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(
    npix=st.tuples(st.integers(1, 6), st.integers(1, 6)),
    skydir=st.tuples(st.floats(0, 359), st.floats(-80, 80)),
    frame=st.sampled_from(["icrs", "galactic"]),
    seed=st.integers(0, 2**64 - 1),
    note=st.text(st.sampled_from("a '\"&/\\\n\xe9"), max_size=200) | st.text(),
)
def test_any_result_comes_back(tmp_path_factory, npix, skydir, frame, seed, note):
    geom = grid(npix=npix, skydir=skydir, frame=frame)
    maps = run(poisson(geom, 2), 3, background=1.5, random_state=seed)
    maps.meta["note"] = note
    path = tmp_path_factory.mktemp("any") / "maps.fits.gz"
    maps.write(path)
    read = MinkowskiMaps.read(path)
    assert_same(read, maps)
    assert (read.meta, read.geom) == (maps.meta, geom)


def test_copies_and_hdu_lists_keep_everything(maps):
    for other in (copy.deepcopy(maps), MinkowskiMaps.from_hdulist(maps.to_hdulist())):
        assert_same(other, maps)
        assert other.meta == maps.meta


def test_gammapy_reads_single_maps(maps, tmp_path):
    maps.write(tmp_path / "maps.fits")
    single = Map.read(tmp_path / "maps.fits", hdu="significance")
    assert_array_equal(single.data, maps["significance"].data)


def test_paths_and_overwriting(maps, tmp_path, monkeypatch):
    monkeypatch.setenv("GAMMAPY_DATA", str(tmp_path))
    monkeypatch.setenv("HOME", str(tmp_path))
    maps.write("$GAMMAPY_DATA/new folder/cr\xe1b.fits")
    with pytest.raises(FileExistsError, match="overwrite"):
        maps.write("~/new folder/cr\xe1b.fits")
    maps.write("~/new folder/cr\xe1b.fits", overwrite=True)
    assert_same(MinkowskiMaps.read("~/new folder/cr\xe1b.fits"), maps)


def test_a_failed_write_keeps_the_old_file(maps, tmp_path, monkeypatch):
    def fail(self, path, **options):
        path.write_bytes(b"SIMPLE")
        raise OSError(28, "No space left on device")

    maps.write(tmp_path / "maps.fits")
    monkeypatch.setattr(fits.HDUList, "writeto", fail)
    with pytest.raises(OSError, match=r"maps\.fits: No space"):
        maps.write(tmp_path / "maps.fits", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["maps.fits"]
    assert_same(MinkowskiMaps.read(tmp_path / "maps.fits"), maps)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: data[:-5000], "cut short"),
        (lambda data: data[: data.rindex(b"XTENSION")], "cut short"),
        (lambda data: data[:-2500] + b"\7" + data[-2499:], "checksum"),
        (lambda data: data.replace(b"83.6", b"93.6", 1), "checksum"),
        (lambda data: data.replace(b"CHECKSUM=", b"CHECKSUN=", 1), "checksum"),
        (
            lambda data: data.replace(b"  2 / format v", b"  3 / format v"),
            "newer format",
        ),
        (lambda data: data.replace(b"'result", b"'table "), "not a result"),
        (lambda data: b"", "not FITS"),
    ],
)
def test_damaged_files_are_refused(maps, tmp_path, damage, cause):
    path = tmp_path / "maps.fits"
    maps.write(path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(FileFormatError, match=rf"maps\.fits.*{cause}"):
        MinkowskiMaps.read(path)


def test_format_1_opens():
    maps = MinkowskiMaps.read(DATA / "result-v1.fits.gz")
    assert maps.meta["seed"] == 2**64 - 1
    assert maps.geom.data_shape == (2, 7, 9)
    assert maps["counts"].data[1, 3, 4] == 40
    assert scan_inputs(maps).settings.window == 3
    assert maps.find_sources()["energy_bin"].tolist() == [1]


def test_a_stored_result_repeats_its_scan(tmp_path):
    geom = WcsGeom.create(binsz=15, axes=[ENERGY])
    maps = run(poisson(geom, 3), known_sources=filled(geom, 0.3), random_state=None)
    maps.write(tmp_path / "maps.fits")
    inputs = scan_inputs(MinkowskiMaps.read(tmp_path / "maps.fits"))
    assert inputs.wrap
    assert_array_equal(scan(**inputs._asdict())[D], maps[D].data)


def test_a_table_that_is_not_bundled_must_be_found_again(tmp_path):
    exact = DensityOfStates.bundled(3)
    columns = exact.area, exact.perimeter, exact.euler, exact.n_microstates * (1 + 1e-6)
    table = DensityOfStates(3, *columns, method="wang-landau")
    table.write(tmp_path / "table.fits")
    maps = run(poisson(grid(), 2), None, dos=tmp_path / "table.fits")
    assert scan_inputs(maps).dos.fingerprint == table.fingerprint
    (tmp_path / "table.fits").unlink()
    assert scan_inputs(maps, table).dos is table
    with pytest.raises(ValueError, match=r"another table.*dos="):
        scan_inputs(maps)
