import errno
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_minkowski import DensityOfStates
from gammapy_minkowski.dos.table_file import COLUMNS
from gammapy_minkowski.exceptions import FileFormatError

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def path(tmp_path, sampled):
    sampled.write(tmp_path / "table.fits")
    return tmp_path / "table.fits"


def columns_of(table):
    return {name: getattr(table, name).copy() for name in COLUMNS}


def assert_same(found, expected):
    np.testing.assert_equal(columns_of(found), columns_of(expected))
    for name in ("window", "method", "meta", "fingerprint"):
        assert getattr(found, name) == getattr(expected, name)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@example(window=2, seed=0, error=0, suffix="", meta={"path": "'/"})
@given(
    window=st.integers(2, 5),
    seed=st.integers(0, 2**32),
    error=st.sampled_from([0, 1e-300, 0.1]),
    suffix=st.sampled_from([".fits", ".fits.gz", ""]),
    meta=st.dictionaries(
        st.text(max_size=10),
        st.text(max_size=150)
        | st.text(" '&/\\", max_size=150)
        | st.integers(0, 2**64)
        | st.floats(allow_nan=False),
        max_size=4,
    ),
)
def test_any_table_comes_back(tmp_path_factory, window, seed, error, suffix, meta):
    rng, exact = np.random.default_rng(seed), DensityOfStates.bundled(window)
    columns = columns_of(exact)
    columns["n_microstates"] *= rng.uniform(1, 1 + 1e-5, len(exact))
    columns["relative_error"] = error * rng.random(len(exact))
    order = rng.permutation(len(exact))
    shuffled = {name: column[order] for name, column in columns.items()}
    table = DensityOfStates(window, **shuffled, method="wang-landau", meta=meta)
    np.testing.assert_equal(columns_of(table), columns)
    path = tmp_path_factory.mktemp("table") / f"table{suffix}"
    table.write(path)
    assert_same(DensityOfStates.read(path), table)


def test_a_table_of_format_1_opens():
    table, exact = (
        DensityOfStates.read(DATA / "table-v1.fits.gz"),
        DensityOfStates.bundled(3),
    )
    assert (table.window, table.method) == (3, "wang-landau")
    assert table.meta["random_state"] == 2**64 - 1
    assert_array_equal(table.perimeter, exact.perimeter)
    assert_allclose(table.n_microstates, exact.n_microstates, rtol=0.05)
    assert 0 < table.relative_error.max() < 0.05


@pytest.mark.parametrize("name", ["table.fits", "table.fits.gz"])
def test_a_table_cut_anywhere_is_refused(name, sampled, tmp_path):
    path = tmp_path / name
    sampled.write(path)
    whole = path.read_bytes()
    for length in [*range(0, len(whole), 1440), 100, len(whole) - 20]:
        path.write_bytes(whole[:length])
        with pytest.raises(FileFormatError, match=f"{name}.*cut short"):
            DensityOfStates.read(path)


def test_no_altered_byte_changes_the_numbers_unnoticed(path, sampled):
    whole, n_refused = path.read_bytes(), 0
    used = [i for i, byte in enumerate(whole) if byte not in b" \0"]
    for place in np.random.default_rng(0).choice(used, 300):
        altered = bytearray(whole)
        altered[place] ^= 1
        path.write_bytes(altered)
        try:
            table = DensityOfStates.read(path)
        except FileFormatError:
            n_refused += 1
        else:
            assert (table.window, table.fingerprint) == (4, sampled.fingerprint)
    assert n_refused > 200


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("MINKVERS", 2, "newer format 2.*upgrade"),
        ("MINKKIND", "result", "not a table.*but a result"),
        ("WINDOW", 5, "5 x 5 window has 25 images of area 1"),
        ("WINDOW", 3, "area must hold integers from 0 to 9"),
        ("METHOD", "guess", "method must be one of"),
        ("META", "[1]", "altered"),
        ("SHA256", "0", "checksum"),
    ],
)
def test_an_altered_header_is_refused(path, key, value, message):
    fits.setval(path, key, value=value)
    with pytest.raises(FileFormatError, match=message):
        DensityOfStates.read(path)


def test_other_files_are_refused(tmp_path):
    fits.writeto(tmp_path / "image.fits", np.zeros((2, 2)))
    with pytest.raises(FileFormatError, match="not a table of gammapy-minkowski"):
        DensityOfStates.read(tmp_path / "image.fits")
    with pytest.raises(FileNotFoundError, match=r"none\.fits"):
        DensityOfStates.read(tmp_path / "none.fits")


def test_paths_are_expanded(sampled, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("TABLES", str(tmp_path / "my tables"))
    sampled.write("~/my tables/été.fits")
    assert_same(DensityOfStates.read("$TABLES/été.fits"), sampled)


def test_a_file_is_replaced_only_on_request(path):
    other = DensityOfStates.bundled(2)
    with pytest.raises(FileExistsError, match="overwrite"):
        other.write(path)
    other.write(path, overwrite=True)
    assert_same(DensityOfStates.read(path), other)


def test_a_failed_write_keeps_the_old_table(path, sampled, monkeypatch):
    def fill_disk(self, partial):
        partial.write_bytes(b"SIMPLE")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(fits.HDUList, "writeto", fill_disk)
    with pytest.raises(OSError, match=r"cannot write .*table\.fits: No space left"):
        DensityOfStates.bundled(2).write(path, overwrite=True)
    monkeypatch.setattr(
        "os.access", lambda path, mode: False
    )  # root may write anywhere
    with pytest.raises(PermissionError, match="read-only"):
        DensityOfStates.bundled(2).write(path, overwrite=True)
    monkeypatch.undo()
    assert list(path.parent.iterdir()) == [path]
    assert_same(DensityOfStates.read(path), sampled)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("area", 1, "missing or wrong"),
        ("euler", 99, "integers from -9 to 9"),
        ("n_microstates", 2, "1 images of area 0, but the table has 2"),
        ("n_microstates", 0, "positive"),
        ("relative_error", np.nan, "finite"),
    ],
)
def test_wrong_columns_are_refused(name, value, message):
    columns = columns_of(DensityOfStates.bundled(3))
    columns[name][0] = value
    with pytest.raises(ValueError, match=message):
        DensityOfStates(3, **columns, method="exact")


def test_a_table_cannot_be_changed():
    columns = columns_of(DensityOfStates.bundled(3))
    table = DensityOfStates(3, **columns, method="exact")
    columns["n_microstates"][:] = 0
    assert table.n_microstates.sum() == 512
    with pytest.raises(ValueError, match="read-only"):
        table.n_microstates[0] = 2
