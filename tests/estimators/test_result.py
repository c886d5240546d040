"""The result, and its file."""

import copy
import pickle
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time
from builders import ENERGY, PHASE, D, assert_same, dataset, filled, grid, poisson, run
from gammapy.data import GTI
from gammapy.maps import LabelMapAxis, Map, MapAxis, Maps, TimeMapAxis, WcsGeom
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from gammapy_minkowski import DensityOfStates, MinkowskiMapEstimator, MinkowskiMaps
from gammapy_minkowski.estimators.minkowski.scan_inputs import scan_inputs
from gammapy_minkowski.estimators.result import EstimatorMaps
from gammapy_minkowski.exceptions import FileFormatError
from gammapy_minkowski.stats.minkowski.scan import scan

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
        [LabelMapAxis(["Gr\xf6\xdfe \u03b3", "=z ", "a\\xf6"], name="L\xe4ufe")],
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
            lambda data: data.replace(b"  3 / format v", b"  4 / format v"),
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
    assert maps.meta["estimator"] == "MinkowskiMapEstimator"


def test_format_2_opens():
    maps = MinkowskiMaps.read(DATA / "result-v2.fits.gz")
    assert maps.geom.axes["run"].center.tolist() == ["\u03b3", "b"]
    assert maps["counts"].data[1, 3, 4] == 40
    assert maps._outside_of_run().sum() == 2 * 6 * 9
    assert maps.whole_map_p_value(1).rescaled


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


class OtherMaps(EstimatorMaps):
    estimator = "OtherMapEstimator"


def test_the_wrong_class_names_the_right_one(maps, tmp_path):
    OtherMaps(**maps).write(tmp_path / "other.fits")
    with pytest.raises(FileFormatError, match=r"other\.fits.*read it with OtherMaps"):
        MinkowskiMaps.read(tmp_path / "other.fits")
    with pytest.raises(FileFormatError, match="read it with MinkowskiMaps"):
        OtherMaps.read(DATA / "result-v1.fits.gz")


def test_attachments_of_any_kind_are_stored_and_copied(maps, tmp_path):
    result = OtherMaps(counts=maps["counts"])
    result.attachments = {
        "flags": np.eye(3, dtype=bool)[::2],
        "Flags \u03b3": np.array(2**64 - 1, dtype=np.uint64),
        "none": np.zeros((0, 4), dtype=np.float16),
        "rows": np.array([(1, "\xe9")], dtype=[("n", "i2"), ("name", "U3")]),
    }
    result.write(tmp_path / "maps.fits")
    read = OtherMaps.read(tmp_path / "maps.fits")
    for other in (read, copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        assert list(other.attachments) == list(result.attachments)
        for name, array in result.attachments.items():
            assert_array_equal(other.attachments[name], array, strict=True)


@pytest.mark.parametrize("axes", [[], [PHASE, ENERGY]])
def test_gammapy_reads_all_maps(axes, tmp_path):
    maps = run(poisson(grid(axes, npix=6), 2), 3)
    maps.write(tmp_path / "maps.fits")
    read = Maps.read(tmp_path / "maps.fits")
    assert_same(read, maps)
    assert read.geom == maps.geom


def test_the_table_of_bins_can_be_named():
    maps = run(poisson(grid([PHASE], npix=6), 2), 3, background=2)
    hdus = maps.to_hdulist(hdu_bands="bins")
    tables = [hdu.name for hdu in hdus if not hdu.is_image]
    assert [name for name in tables if "ATTACHMENT" not in name] == ["BINS"]
    for kind, name in ((MinkowskiMaps, None), (MinkowskiMaps, "bins"), (Maps, "bins")):
        assert kind.from_hdulist(hdus, hdu_bands=name).geom == maps.geom
    with pytest.raises(ValueError, match="no extension 'other'"):
        MinkowskiMaps.from_hdulist(hdus, hdu_bands="other")
    with pytest.raises(ValueError, match="no map has"):
        maps.to_hdulist(hdu_bands="counts")


def test_checksums_can_be_left_out_or_ignored(maps, tmp_path):
    path = tmp_path / "maps.fits"
    maps.write(path)
    path.write_bytes(path.read_bytes().replace(b"83.6", b"93.6"))
    moved = MinkowskiMaps.read(path, checksum=False)
    assert moved.geom.center_skydir.ra.deg == pytest.approx(93.6)
    maps.write(path, overwrite=True, checksum=False)
    assert b"CHECKSUM" not in path.read_bytes()
    assert_same(MinkowskiMaps.read(path), maps)
    path.write_bytes(path.read_bytes().replace(b"(30,24)", b"id(3),2"))
    with pytest.raises(FileFormatError, match="no shape"):
        MinkowskiMaps.read(path)


def test_a_wrong_crc_is_refused(maps, tmp_path):
    path = tmp_path / "maps.fits.gz"
    maps.write(path)
    data = bytearray(path.read_bytes())
    data[-6] ^= 1
    path.write_bytes(data)
    with pytest.raises(FileFormatError, match=r"maps\.fits\.gz.*CRC"):
        MinkowskiMaps.read(path)


def test_a_stored_result_remembers_its_exclusion_mask(tmp_path):
    region = "icrs; circle(83.6, 22, 0.3)"
    maps = run(poisson(grid(), 2), exclusion_mask=region)
    maps.write(tmp_path / "maps.fits")
    read = MinkowskiMaps.read(tmp_path / "maps.fits")
    assert_array_equal(
        read.whole_map_p_value(2).simulated_peaks,
        maps.whole_map_p_value(2, exclusion_mask=region).simulated_peaks,
    )
    read.plot_null_check(n_simulations=1)
    lines = maps.plot_null_check(region, n_simulations=1).lines
    assert_array_equal(*np.split(np.array([line.get_ydata() for line in lines]), 2))


def test_the_null_check_leaves_sky_axes_alone(maps):
    overview = maps.peek()
    ax = maps.plot_null_check(n_simulations=0)
    assert ax.figure is not overview
    assert maps.plot_null_check(n_simulations=0) is ax


def test_plots_name_the_dataset_and_its_dates(tmp_path):
    gti = GTI.create(0 * u.h, 1 * u.h, Time("2006-07-29T23:30:00", scale="utc"))
    datasets = [dataset(name="quiet"), dataset(name="flare", gti=gti)]
    datasets[1].counts.data[:, 10:13, 10:13] += 9
    MinkowskiMapEstimator(5).run(datasets, stack=False).write(tmp_path / "maps.fits")
    maps = MinkowskiMaps.read(tmp_path / "maps.fits")
    label = "dataset flare (2006-07-29 23:30 to 2006-07-30 00:30)"
    assert maps.peek().get_suptitle().startswith(label)
    assert label in maps._repr_html_()
    assert maps.peek((0, 0)).get_suptitle().startswith("dataset quiet, energy")
