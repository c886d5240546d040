"""Atomic writes, among links, long names and killed writers."""

import os
import subprocess
import sys

import pytest

from gammapy_minkowski.utils.files import atomic_write

KILLED = """
import os, sys
from gammapy_minkowski.utils.files import atomic_write
with atomic_write(sys.argv[1], overwrite=True) as partial:
    partial.write_text("half")
    os._exit(9)
"""


def write(path, text="new"):
    with atomic_write(path, overwrite=True) as partial:
        assert partial.name == path.name
        partial.write_text(text)


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("exists", [True, False])
def test_the_target_of_a_link_is_written(tmp_path, exists):
    target, link = tmp_path / "store" / "data", tmp_path / "out.fits"
    if exists:
        write(target, "old")
    link.symlink_to("store/data")
    write(link)
    assert link.is_symlink()
    assert target.read_text() == "new"
    assert names(target.parent) == ["data"]


def test_what_is_no_file_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    for name in ("pipe", "loop"):
        with pytest.raises(OSError, match="give the name of a file"):
            write(tmp_path / name)


@pytest.mark.parametrize("name", ["a" * 250 + ".fits", "\xe9" * 125 + ".fits"])
def test_the_longest_name_works(tmp_path, name):
    write(tmp_path / name)
    assert names(tmp_path) == [name]


def test_the_next_write_removes_what_a_kill_left(tmp_path):
    path = tmp_path / "out.fits"
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == 9
    assert len(names(tmp_path)) == 1
    (tmp_path / ".partial-notes").write_text("not ours")
    write(path)
    assert names(tmp_path) == [".partial-notes", "out.fits"]


def test_a_write_under_way_is_left_alone(tmp_path):
    with atomic_write(tmp_path / "out.fits", overwrite=True) as partial:
        partial.write_text("slow")
        write(tmp_path / "out.fits", "quick")
    assert (tmp_path / "out.fits").read_text() == "slow"
    assert names(tmp_path) == ["out.fits"]


def test_of_two_writers_of_a_new_file_one_succeeds(tmp_path):
    path = tmp_path / "out.fits"
    slow = atomic_write(path, overwrite=False)
    slow.__enter__().write_text("slow")
    with atomic_write(path, overwrite=False) as partial:
        partial.write_text("quick")
    with pytest.raises(FileExistsError, match=r"out\.fits"):
        slow.__exit__(None, None, None)
    assert (path.read_text(), names(tmp_path)) == ("quick", ["out.fits"])


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_mode(tmp_path, mode):
    path, plain = tmp_path / "out.fits", tmp_path / "plain"
    write(path, "old")
    plain.touch()
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(mode)
    write(path)
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", mode)
