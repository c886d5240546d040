"""The tables of sources and detections, and their files."""

import csv
import io
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table, vstack
from builders import CENTER, dataset, point_source, search
from gammapy.maps import LabelMapAxis, MapAxes, MapAxis, WcsGeom
from numpy.testing import assert_allclose, assert_array_equal
from regions import Regions

from gammapy_minkowski import SourceTable
from gammapy_minkowski.catalog import outlines
from gammapy_minkowski.catalog.columns import image_columns, position_columns
from gammapy_minkowski.catalog.detection_table import DetectionTable
from gammapy_minkowski.exceptions import FileFormatError

DATA = Path(__file__).parents[1] / "data"
POSITIONS = SkyCoord([83.6, 0.0, 200.0], [22.0, 0.0, -60.0], unit="deg")
LABELS = ["η Car; 50% «on»", "=1+1", "'=quoted"]


def square(ra, dec, half):
    return np.array([ra, dec]) + half * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])


def sources():
    table = SourceTable(position_columns(POSITIONS), meta={"PVALUE": 0.01})
    table["significance"] = [20.0, 10.0, 5.0]
    table["size"] = [0.2, 0, 0] * u.deg
    table["position_error"] = [0.01, 0.03, np.nan] * u.deg
    table["flux"] = [1e-11, 2e-12, np.nan] * u.Unit("cm-2 s-1")
    table["blended"] = [True, False, False]
    table["état"] = LABELS
    table.meta["RUNS"] = [{"name": "été", "start": None}]
    return table


def detections():
    table = DetectionTable(position_columns(POSITIONS))
    table["detection"] = [1, 2, 3]
    table["state"] = LABELS
    shapes = [
        [square(83.6, 22, 0.2)],
        [square(0, 0, 0.5), square(0, 0, 0.2)[::-1], square(1, 0, 0.2)],
        [square(200, -60, 0.1)],
    ]
    table["outline"] = [outlines.to_text(rings) for rings in shapes]
    return table


def assert_same(read, table):
    assert type(read) is type(table)
    assert read.colnames == table.colnames
    for column in table.itercols():
        other = read[column.name]
        assert (type(other), other.unit) == (type(column), column.unit)
        assert other.dtype.kind == column.dtype.kind
        assert_array_equal(other, column)
    assert {key: read.meta[key] for key in table.meta} == table.meta


@pytest.mark.parametrize("make", [sources, detections])
@pytest.mark.parametrize("rows", [[], [2, 0, 1]])
@pytest.mark.parametrize("name", ["a.ecsv", "a.fits", "a.fits.gz", "A.REG"])
def test_a_table_comes_back_whole(tmp_path, make, rows, name):
    table = make()[np.array(rows, dtype=int)]
    table.write(tmp_path / name)
    read = type(table).read(tmp_path / name)
    assert_same(read, table)
    assert_same(table, make()[np.array(rows, dtype=int)])
    assert read.meta["MINKVERS"] == 3
    assert read.to_regions().regions == table.to_regions().regions
    if name == "A.REG":
        assert len(Regions.read(tmp_path / name, format="ds9")) == len(rows)


@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.parametrize("bins", [1, 2])
def test_vectors_and_long_keywords_are_kept(tmp_path, rows, bins):
    table = sources()
    table["by_bin"] = np.arange(3.0 * bins).reshape(3, bins)
    table.meta["LONG"] = '{"it\'s": "a & b"}' * 20
    table = table[:rows]
    for name in ("a.ecsv", "a.fits", "a.reg"):
        table.write(tmp_path / name)
        assert_same(SourceTable.read(tmp_path / name), table)
    table.write(tmp_path / "a.csv")
    assert_array_equal(
        Table.read(tmp_path / "a.csv")["by_bin_0"], table["by_bin"][:, 0]
    )


def test_masked_cells_stay_masked(tmp_path):
    table = sources()
    table["redshift"] = MaskedColumn([0.1, 0.2, 0.3], mask=[False, True, False])
    table.write(tmp_path / "a.fits")
    assert SourceTable.read(tmp_path / "a.fits")["redshift"].tolist() == [
        0.1,
        None,
        0.3,
    ]


@pytest.mark.parametrize("name", ["a.ecsv", "a.fits"])
def test_astropy_alone_reads_the_labels(tmp_path, name):
    detections().write(tmp_path / name)
    assert list(Table.read(tmp_path / name)["state"]) == LABELS


def test_a_formula_stays_text_in_csv(tmp_path):
    detections().write(tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["state"] for row in rows] == [LABELS[0], "'=1+1", "''=quoted"]
    assert rows[2]["dec"] == "-60.0"
    read = DetectionTable.read(tmp_path / "a.csv")
    assert list(read["state"]) == LABELS
    assert read.to_regions().regions == detections().to_regions().regions


def test_astropys_help_works():
    for method in (SourceTable.write, sources().write, DetectionTable.read):
        for format, word in ((None, "DS9"), ("fits", "FITS")):
            out = io.StringIO()
            method.help(format, out=out)
            assert word in out.getvalue()
        out = io.StringIO()
        method.list_formats(out)
        assert "ascii.ecsv" in out.getvalue()


def test_other_ways_to_call_write_and_read(tmp_path, monkeypatch):
    monkeypatch.setenv("FOLDER", str(tmp_path))
    table = sources()
    table.write(tmp_path / "1", "ascii.ecsv")
    table.write(output="$FOLDER/2", format="ascii.ecsv", delimiter=",")
    stream = io.StringIO()
    table.write(stream, format="ascii.ecsv")
    text = stream.getvalue()
    for source in (tmp_path / "1", "$FOLDER/2", text, text.splitlines()):
        assert_same(SourceTable.read(source, format="ascii.ecsv"), table)
    table.write(tmp_path / "a.fits")
    with fits.open(tmp_path / "a.fits") as hdus:
        assert SourceTable.read(hdus[1]).colnames == table.colnames


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a.reg"
    path.write_text("old")
    with pytest.raises(ValueError, match="need the columns outline"):
        detections()["ra", "dec"].write(path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "reg"])
def test_other_kinds_newer_formats_and_damage_are_refused(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    with pytest.raises(FileNotFoundError):
        SourceTable.read(path)
    sources().write(path)
    with pytest.raises(FileFormatError, match="holds sources, not detections"):
        DetectionTable.read(path)
    whole = path.read_bytes()
    old = {"ecsv": b"MINKVERS: 3", "fits": b"MINKVERS=" + b"3".rjust(21)}
    old = old.get(suffix, b"format 3")
    path.write_bytes(whole.replace(old, old[:-1] + b"4"))
    with pytest.raises(FileFormatError, match="newer format 4"):
        SourceTable.read(path)
    path.write_bytes(whole[: -2800 if suffix == "fits" else -70])
    with pytest.raises(FileFormatError, match=f"a.{suffix}"):
        SourceTable.read(path)


def test_edited_regions_win_over_the_comments(tmp_path):
    path = tmp_path / "a.reg"
    for table in (sources(), detections()):
        table.write(path, overwrite=True)
        lines = path.read_text().splitlines()
        path.write_text("\n".join(line for line in lines if "(83." not in line))
        read = type(table).read(path)
        assert SkyCoord(read["ra"], read["dec"]).separation(POSITIONS[1:]).deg.max() < 1
        assert len(read.to_regions()) == 2


def test_the_circle_of_a_source_shows_its_size_or_error():
    regions = sources().to_regions()
    assert_allclose([circle.radius.value for circle in regions], [0.2, 0.03, 0.01])
    assert regions[0].meta["text"] == "20.0 sigma"


def test_a_polygon_keeps_holes_and_pieces():
    table = vstack([detections()[2:], detections()[:2]])
    table.sort("detection")
    wcs = WcsGeom.create(skydir=(0, 0), npix=10, binsz=0.1).wcs
    points = SkyCoord([0, 0.35, -0.35, 0.65, 1, 1.3], [0.01] * 6, unit="deg")
    inside = table.to_regions()[1].contains(points, wcs)
    assert inside.tolist() == [False, True, True, False, True, False]
    assert [len(curves) for curves in table.outlines()] == [1, 3, 1]


def test_outlines_are_not_printed():
    table = detections()
    assert "outline" not in repr(table) + str(table[0]) + table._repr_html_()
    assert not table.meta
    table.pprint_exclude_names = ["ra"]
    assert "outline" in "".join(table.pformat(max_width=-1))


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "reg"])
def test_the_stored_samples_open(suffix):
    old = SourceTable.read(DATA / f"sources-v1.{suffix}")
    assert old.meta["MINKVERS"] == 1
    assert len(old.colnames) == (6 if suffix == "reg" else 12)
    values = [old[name][0] for name in ("ra", "deviation_strength", "extent")]
    assert_allclose(values, [83.6, 38.9, 0.169257], rtol=2e-3)
    for table in (sources(), detections()):
        assert_same(type(table).read(DATA / f"{table.kind}-v2.{suffix}"), table)
    new = SourceTable.read(DATA / f"sources-v3.{suffix}")
    assert (new.meta["MINKVERS"], new["name"][-1]) == (3, " a\nb")
    assert list(new["shape"]) == ["shell", "ellipse", "point"]
    tags = [model.spatial_model.tag[1] for model in new.to_models()]
    assert tags == ["shell", "gauss", "point"]
    assert_same(DetectionTable.read(DATA / f"detections-v3.{suffix}"), detections())


def test_stacked_tables_are_the_known_sources_of_both(tmp_path):
    second = point_source(
        position=CENTER.directional_offset_by(0, 0.4 * u.deg), name="b"
    )
    data = dataset(response=True, models=[point_source(), second])
    data.fake(0)
    data.models = None
    rows = search(data).find_sources()
    assert len(rows) == 2
    vstack([rows[:1], rows[1:]]).write(tmp_path / "a.fits")
    expected = search(data, known_sources=rows)["known_sources"].data
    for stacked in (vstack([rows[:1], rows[1:]]), tmp_path / "a.fits"):
        assert_allclose(
            search(data, known_sources=stacked)["known_sources"].data, expected
        )


def test_rows_name_their_bins_and_datasets():
    energy = MapAxis.from_energy_edges([1, 2, 4, 8] * u.TeV)
    axes = MapAxes([energy, LabelMapAxis(["b", "a"], name="dataset")])
    datasets = [
        {"name": "b", "start": "2006-07-29T21:00:00", "stop": "2006-07-29T21:28:00"},
        {"name": "a", "start": None, "stop": None},
    ]
    table = Table(image_columns(axes, [5, 1], datasets))
    assert table["energy_min"].tolist() == [pytest.approx(4), pytest.approx(2)]
    assert table["dataset"].tolist() == ["a", "b"]
    assert table["dataset_stop"].tolist() == ["", "2006-07-29T21:28:00"]
    assert Table(image_columns(axes, [], datasets)).colnames == table.colnames
    assert image_columns(MapAxes([]), [0]) == []
