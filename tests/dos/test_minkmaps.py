import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_minkowski import DensityOfStates
from gammapy_minkowski.exceptions import FileFormatError

NAME = "DoS_averaged_A_{}_PC_pix_wbc_{}_seed_0_seedwght_0.dat"
EXACT = DensityOfStates.bundled(3)


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "my tablés" / "structure_3x3"
    folder.mkdir(parents=True)
    rows = zip(
        EXACT.area, EXACT.perimeter, EXACT.euler, EXACT.n_microstates, strict=True
    )
    for area, perimeter, euler, ways in rows:
        with (folder / NAME.format(area, "3x3")).open("a") as stream:
            stream.write(f"{perimeter:6} {euler} {ways:.6e}\n")
    return folder


@pytest.fixture
def path(folder):
    return folder / NAME.format(4, "3x3")


@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(" ", "\t").encode("utf-16"),
        lambda text: f"# P χ Ω\n\n{text}\n  \n".encode(),
        lambda text: "\n".join(text.splitlines()[::-1]).encode(),
        lambda text: f"{text}2 2 0\n".encode(),
    ],
)
def test_files_as_people_save_them_give_the_table(folder, path, save, monkeypatch):
    path.write_bytes(save(path.read_text()))
    (folder / "README.txt").touch()
    (folder / f"._{path.name}").touch()
    monkeypatch.setenv("TABLES", str(folder.parent))
    table = DensityOfStates.read_minkmaps("$TABLES/structure_3x3")
    assert (table.window, table.method) == (3, "minkmaps")
    assert table.fingerprint == EXACT.fingerprint


def test_only_sampled_areas_get_an_error(folder):
    (folder / NAME.format(8, "3x3")).write_text("12 1 4.01\n14 1 3.99\n16 0 1.0\n")
    table = DensityOfStates.read_minkmaps(folder)
    assert_allclose(table.n_microstates[table.area == 8], [4.01, 3.99, 1])
    assert_array_equal(table.relative_error, (table.area == 8) * 1e-3)


@pytest.mark.parametrize(
    "line",
    ["8 1", "8 1 4 0", "8.5 1 4", "8 1 4,5", "8 1 nan", "8 1 -4", "1e9 1 4", "P X N"],
)
def test_a_bad_line_is_named(folder, path, line):
    path.write_text(f"\n{line}\n{path.read_text()}")
    with pytest.raises(FileFormatError, match=f"line 2 of .*A_4_.* but is '{line}'"):
        DensityOfStates.read_minkmaps(folder)


@pytest.mark.parametrize("n_lines", [0, 3])
def test_a_cut_file_is_refused(folder, path, n_lines):
    path.write_text("\n".join(path.read_text().splitlines()[:n_lines]))
    with pytest.raises(FileFormatError, match="126 images of area 4"):
        DensityOfStates.read_minkmaps(folder)


def test_wrong_folders_are_refused(folder, path):
    with pytest.raises(FileFormatError, match="holds no file like DoS_averaged"):
        DensityOfStates.read_minkmaps(folder.parent)
    with pytest.raises(NotADirectoryError, match="give the folder"):
        DensityOfStates.read_minkmaps(path)
    for name, message in [
        (NAME.format(4, "4x4"), r"the windows \[3, 4\]"),
        (NAME.format(4, "3x3_again"), "area 4 twice"),
    ]:
        (folder / name).touch()
        with pytest.raises(FileFormatError, match=message):
            DensityOfStates.read_minkmaps(folder)
        (folder / name).unlink()
    path.unlink()
    with pytest.raises(FileFormatError, match=r"lacks the files of the areas 4$"):
        DensityOfStates.read_minkmaps(folder)
