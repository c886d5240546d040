from pathlib import Path

import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from gammapy_minkowski import DensityOfStates, merge_dos_parts, sample_dos_part
from gammapy_minkowski.exceptions import FileFormatError

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def make(tmp_path):
    def make(start, stop, window=4, **settings):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.fits"
        settings = {"precision": 0.05, **settings}
        sample_dos_part(window, range(start, stop), path, **settings)
        return path

    return make


def test_merged_parts_equal_a_whole_run(make, sampled):
    # One part is wholly exact, and two split a pair of areas.
    merged = merge_dos_parts([make(8, 17), make(0, 2), make(7, 8), make(2, 7)])
    assert merged.fingerprint == sampled.fingerprint
    assert (merged.method, merged.meta) == (sampled.method, sampled.meta)


def test_gaps_and_overlaps_are_refused(make):
    with pytest.raises(ValueError, match=r"no part holds the areas 0, 3-13, 16$"):
        merge_dos_parts([make(1, 3), make(14, 16)])
    with pytest.raises(ValueError, match=r"area 3 is in both .*2\.fits and .*3\.fits"):
        merge_dos_parts([make(0, 4), make(3, 17)])
    with pytest.raises(ValueError, match="no part holds the areas 3-16"):
        merge_dos_parts(make(0, 3))
    with pytest.raises(ValueError, match="paths is empty"):
        merge_dos_parts([])


@pytest.mark.parametrize(
    "change",
    [
        {"window": 5},
        {"precision": 0.1},
        {"n_runs": 4},
        {"random_state": 1},
        {"schedule": "paper"},
    ],
)
def test_mismatches_are_refused(make, change):
    with pytest.raises(ValueError, match=f"do not match.* has {next(iter(change))}="):
        merge_dos_parts([make(2, 4), make(0, 2, **change)])


def test_parts_and_tables_are_not_mistaken(make, sampled, tmp_path):
    with pytest.raises(FileFormatError, match=r"not a table of .* but a table part"):
        DensityOfStates.read(make(0, 3))
    sampled.write(tmp_path / "whole.fits")
    with pytest.raises(FileFormatError, match="not a table part"):
        merge_dos_parts([tmp_path / "whole.fits"])


def test_damaged_parts_are_refused(make):
    path = make(0, 6)
    whole = path.read_bytes()
    for length in range(0, len(whole), 2880):
        path.write_bytes(whole[:length])
        with pytest.raises(FileFormatError, match=r"0\.fits is cut short"):
            merge_dos_parts([path])
    for key, value, message in [("WINDOW", 5, "altered"), ("MINKVERS", 2, "newer")]:
        path.write_bytes(whole)
        fits.setval(path, key, value=value)
        with pytest.raises(FileFormatError, match=message):
            merge_dos_parts([path])


@pytest.mark.parametrize(
    "areas", [(0, 5), range(0), range(-1, 3), range(400, 402), range(0, 9, 2)]
)
def test_bad_areas_are_refused(areas, tmp_path):
    with pytest.raises((TypeError, ValueError), match="areas must be"):
        sample_dos_part(20, areas, tmp_path / "part.fits")


def test_work_that_could_not_be_kept_does_not_start(tmp_path):
    with pytest.raises(TypeError, match="random_state, which all parts share"):
        sample_dos_part(20, range(401), tmp_path / "part.fits", random_state=None)
    (tmp_path / "part.fits").touch()
    with pytest.raises(FileExistsError):
        sample_dos_part(20, range(401), tmp_path / "part.fits")


def test_parts_do_not_share_a_checkpoint(make, tmp_path):
    make(0, 2, checkpoint=tmp_path / "work")
    with pytest.raises(FileFormatError, match=r"areas=\[0, 1\], not \[2, 3\]"):
        make(2, 4, checkpoint=tmp_path / "work")


def test_parts_of_format_1_merge():
    table = merge_dos_parts(DATA.glob("table-part-v1-*.fits.gz"))
    assert_allclose(table.n_microstates, DensityOfStates.bundled(3).n_microstates, 0.05)
