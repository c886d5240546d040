"""Tables as people and spreadsheets save them."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose

from gammapy_minkowski import SourceTable
from gammapy_minkowski.exceptions import FileFormatError
from gammapy_minkowski.inputs.catalogs import source_list
from gammapy_minkowski.io.known_files import read_known

CLEAN = "name,ra,dec\nGröße,83.625,22.25\n023523,10.5,-5.5\n"
NAMES = [
    "a'/b",
    "two\nlines",
    " padded ",
    "#1",
    '"quoted"',
    '" x"',
    "023523",
    "a,b;c",
    "",
]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        *(CLEAN.replace(",", sign).encode() for sign in (";", "\t", " ", "|", " , ")),
        CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode(),
        f"sep=,\nMy sources, by RA and Dec,\n,,\n{CLEAN},,\n\n".encode(),
        f"{CLEAN}# by me\nTotal,94.125,16.75\n".encode(),
        CLEAN.replace("\n", ",,\n").replace("-", "\u2212").encode(),
        CLEAN.replace("name,ra,dec", "# Name,RA (deg),DEC [deg]").rstrip().encode(),
    ],
)
def test_each_form_gives_the_same_table(content):
    Path("a.csv").write_bytes(content)
    for table in (SourceTable.read("a.csv"), source_list("a.csv")):
        assert list(table["name"]) == ["Größe", "023523"]
        assert_allclose([table["ra"], table["dec"]], [[83.625, 10.5], [22.25, -5.5]])


@pytest.mark.parametrize(
    "text",
    [
        "RAJ2000,DEJ2000\n05:34:30,+22:15:00\n",
        "ra,dec\n05 34 30,22 15\n",
        "ra,dec\n5h34m30s,22d15m00s\n",
        "RA [h],Dec [arcmin]\n5.575,1335\n",
        "GLON;GLAT\n184,35380;-5,66418\n",
    ],
)
def test_positions_in_other_notations(text):
    Path("a.txt").write_text(text)
    (row,) = source_list("a.txt")
    assert_allclose([row["ra"], row["dec"]], [83.625, 22.25], atol=2e-3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ra,dec\n83,6,22,1\n", "line 2 has 4 cells.*decimal commas"),
        ("ra;dec\n83.6;22,125\n", "'22,125'.*one decimal sign"),
        ("ra,dec\n#DIV/0!,2\n", "ra is '#DIV/0!' in row 0"),
        ("", "it is empty"),
        ("ra,dec,ra\n1,2,3\n", "'ra' twice"),
        ("name,ra,dec\na,1,2\nb,3", "line 3.*cut short"),
        ("ra,dec\n1,2\n3,\n", "dec is blank in row 1"),
        ("ra,dec\n1,95\n", "dec is '95' in row 0"),
        ("ra,dec\n1,north\n", "dec is 'north' in row 0"),
        ("x,y\n1,2\n", "needs the columns ra and dec"),
    ],
)
def test_unclear_tables_are_refused(text, cause):
    Path("a.csv").write_text(text)
    with pytest.raises((TypeError, ValueError), match=rf"a\.csv.*{cause}"):
        source_list("a.csv")


def test_our_columns_are_known_in_any_case_and_must_hold_numbers():
    text = "RA;Dec;Shape;Position Error;FLUX\n83,6;22;Disk;0,1;2.5E-13\n"
    Path("a.csv").write_text(text)
    (row,) = SourceTable.read("a.csv")
    assert (row["shape"], row["position_error"], row["flux"]) == ("disk", 0.1, 2.5e-13)
    Path("a.csv").write_text(f"{text}1;2;point;0;n/a\n")
    with pytest.raises(
        FileFormatError, match=r"a\.csv: column flux has 'n/a' in row 1"
    ):
        SourceTable.read("a.csv")


def sources():
    table = SourceTable({"name": NAMES, "dataset": ["23523"] * len(NAMES)})
    table["ra"] = table["dec"] = np.arange(len(table)) / 7 * u.deg
    table["ra"].format = ".4f"
    table["blended"] = table["ra"] > 1
    table["flux"] = 2.5e-13
    table.meta["AXES"] = [{"name": "dataset", "labels": NAMES}]
    table.meta["NOTE"] = "a'/b "
    return table


@pytest.mark.parametrize("suffix", ["csv", "tsv", "ecsv", "fits", "reg"])
def test_any_name_comes_back_whole(suffix):
    table = sources()
    table.write(f"a.{suffix}")
    read = SourceTable.read(f"a.{suffix}")
    for name in table.colnames:
        assert np.ma.filled(read[name], "").tolist() == table[name].tolist()
    if not suffix.endswith("sv") or suffix == "ecsv":
        assert {key: read.meta[key] for key in table.meta} == table.meta
    assert list(table["name"]) == NAMES


@pytest.mark.parametrize("suffix", ["csv", "ecsv"])
def test_a_table_that_is_cut_anywhere_in_a_row_is_refused(suffix):
    path = Path(f"a.{suffix}")
    sources()[:1].write(path)
    text = path.read_text().rstrip()
    for end in range(text.rindex("\n") + 2, len(text)):
        path.write_text(text[:end])
        with pytest.raises(FileFormatError, match=path.name):
            SourceTable.read(path)
    path.write_text(text)
    assert SourceTable.read(path)["flux"][0] == 2.5e-13


def test_a_votable_and_a_fits_extension_are_read():
    table = Table({"RAJ2000": [83.625] * u.deg, "DEJ2000": [22.25] * u.deg})
    table.write("a.vot", format="votable")
    table.write("a.fits")
    for name in ("a.vot", "a.fits", "a.fits[1]"):
        assert source_list(name)["dec"][0] == 22.25


def test_known_sources_may_be_a_spreadsheets_unicode_text():
    Path("a.txt").write_text(CLEAN.replace(",", "\t"), encoding="utf-16")
    assert list(read_known(Path("a.txt"))["ra"]) == [83.625, 10.5]
