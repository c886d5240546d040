import errno
import json
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_minkowski import DensityOfStates
from gammapy_minkowski.dos.checkpoint import Checkpoint
from gammapy_minkowski.exceptions import FileFormatError

DATA = Path(__file__).parents[1] / "data"
RUNS = {
    "exact": partial(DensityOfStates.exact, 5),
    "sampled": partial(DensityOfStates.wang_landau, 4, precision=0.05),
    "paper": partial(
        DensityOfStates.wang_landau, 3, precision=0.5, n_runs=3, schedule="paper"
    ),
}
KILL_HALFWAY = """
import os, pathlib, signal, sys
from gammapy_minkowski.cli import main
from gammapy_minkowski.dos.sampling import run

run.SECONDS_A_TURN[None] = run.SECONDS_BETWEEN_SAVES = 0
replace, saves = pathlib.Path.replace, []

def die_while_saving(self, target):
    saves.append(target)
    if len(saves) == (6 if "exact" in sys.argv else 30):
        os.kill(os.getpid(), signal.SIGKILL)
    return replace(self, target)

pathlib.Path.replace = die_while_saving
main(sys.argv[1:])
"""


def interrupt(kind, folder, saves, n_saves):
    saves.clear()
    saves.last = n_saves
    with pytest.raises(KeyboardInterrupt):
        RUNS[kind](checkpoint=folder)
    saves.clear()
    saves.last = None


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("kind", RUNS)
def test_a_resumed_run_equals_an_unbroken_one(kind, tmp_path, saves, short_turns):
    expected = RUNS[kind](checkpoint=tmp_path / "unbroken")
    n_saves = len(saves)
    for stop in [n_saves // 2] if kind == "paper" else range(1, n_saves, n_saves // 5):
        interrupt(kind, tmp_path / str(stop), saves, stop)
        table = RUNS[kind](checkpoint=tmp_path / str(stop), n_jobs=2)
        assert table.fingerprint == expected.fingerprint
        assert len(saves) <= n_saves - stop + 1, "finished work was done again"


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("exact", "--window 5 --method exact"),
        ("sampled", "--window 4 --method wang-landau --precision 0.05"),
    ],
)
def test_the_command_resumes_after_a_kill(kind, options, tmp_path):
    from click.testing import CliRunner

    from gammapy_minkowski.cli import main

    arguments = ["dos", *options.split(), "--output", str(tmp_path / "table.fits")]
    killed = subprocess.run(
        [sys.executable, "-c", KILL_HALFWAY, *arguments], check=False
    )
    assert killed.returncode == -signal.SIGKILL
    assert list((tmp_path / "table.fits.checkpoint").glob(".partial-*"))
    assert CliRunner().invoke(main, arguments).exit_code == 0
    table = DensityOfStates.read(tmp_path / "table.fits")
    assert table.fingerprint == RUNS[kind]().fingerprint
    assert [path.name for path in tmp_path.iterdir()] == ["table.fits"]


@pytest.mark.parametrize("how", ["foreseen", "while writing"])
@pytest.mark.parametrize("kind", ["exact", "sampled"])
def test_a_full_disk_loses_no_work(kind, how, tmp_path, saves, monkeypatch):
    def fill_disk(path, **record):
        path.write_bytes(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    interrupt(kind, tmp_path, saves, 6)
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        if how == "foreseen":
            patch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=10))
        else:
            patch.setattr(np, "savez", fill_disk)
        with pytest.raises(OSError, match=r"make room|No space left") as caught:
            RUNS[kind](checkpoint=tmp_path)
    assert caught.value.errno == errno.ENOSPC
    assert str(tmp_path) in str(caught.value)
    assert contents(tmp_path) == before
    assert RUNS[kind](checkpoint=tmp_path).fingerprint == RUNS[kind]().fingerprint


def test_a_count_that_cannot_fit_on_the_disk_does_not_start(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1e7))
    with pytest.raises(OSError, match=r"GB more, and the disk has 0.01 GB free"):
        DensityOfStates.exact(15, checkpoint=tmp_path)
    assert set(contents(tmp_path)) <= {".lock", "run.npz"}


@pytest.mark.parametrize(
    ("kind", "pattern", "advice"),
    [
        ("exact", "joined.npz", "restore it"),
        ("sampled", "run.npz", "restore it"),
        ("sampled", "area-4.npz", "delete that file"),
        ("sampled", "state-*.npz", "delete that file"),
    ],
)
def test_a_cut_record_is_named_and_the_others_are_kept(
    kind, pattern, advice, tmp_path, saves, short_turns
):
    interrupt(kind, tmp_path, saves, 6 if kind == "exact" else 25)
    (path,) = tmp_path.glob(pattern)
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    before = contents(tmp_path)
    with pytest.raises(FileFormatError, match=rf"{path.name}.*cut short.*{advice}"):
        RUNS[kind](checkpoint=tmp_path)
    assert before.keys() <= contents(tmp_path).keys()
    if advice == "restore it":
        path.write_bytes(whole)
    else:
        path.unlink()
    assert RUNS[kind](checkpoint=tmp_path).fingerprint == RUNS[kind]().fingerprint


def test_no_altered_byte_changes_a_record_unnoticed(tmp_path):
    store, record = Checkpoint(tmp_path, {}), {"a": np.arange(5.0), "b": np.array(3)}
    store.save("record", record)
    path = tmp_path / "record.npz"
    whole, n_refused = path.read_bytes(), 0
    for place in range(len(whole)):
        for bits in (0x01, 0x08, 0xFF):
            altered = bytearray(whole)
            altered[place] ^= bits
            path.write_bytes(altered)
            try:
                found = store.load("record", record)
            except FileFormatError:
                n_refused += 1
            else:
                np.testing.assert_equal(found, record)
    assert n_refused > len(whole)


@pytest.mark.parametrize(
    "change",
    [
        {"window": 3},
        {"precision": 0.1},
        {"n_runs": 4},
        {"random_state": 1},
        {"schedule": "paper"},
    ],
)
def test_the_checkpoint_of_another_run_is_refused(change, tmp_path, saves):
    interrupt("sampled", tmp_path, saves, 2)
    settings = {"window": 4, "precision": 0.05, **change}
    with pytest.raises(FileFormatError, match=f"run with {next(iter(change))}="):
        DensityOfStates.wang_landau(**settings, checkpoint=tmp_path)
    with pytest.raises(FileFormatError, match="method='wang-landau', not 'exact'"):
        DensityOfStates.exact(4, checkpoint=tmp_path)


def test_an_exact_checkpoint_of_another_window_is_refused(tmp_path):
    DensityOfStates.exact(3, checkpoint=tmp_path)
    with pytest.raises(FileFormatError, match="window=3, not 4"):
        DensityOfStates.exact(4, checkpoint=tmp_path)


def test_a_run_without_a_seed_resumes_with_the_stored_one(tmp_path):
    first, again = (
        DensityOfStates.wang_landau(3, random_state=None, checkpoint=tmp_path)
        for _ in range(2)
    )
    assert (first.meta, first.fingerprint) == (again.meta, again.fingerprint)


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ({"settings": json.dumps({"format": 2})}, "newer format 2; upgrade"),
        ({"settings": "[1"}, "not a checkpoint"),
        ({"settings": "{}"}, "not a checkpoint"),
        ({"other": 1}, "cut short or altered"),
    ],
)
def test_newer_and_foreign_checkpoints_are_refused(record, message, tmp_path):
    np.savez(tmp_path / "run.npz", **record)
    with pytest.raises(FileFormatError, match=message):
        RUNS["exact"](checkpoint=tmp_path)


def test_other_files_are_not_taken_for_a_checkpoint(tmp_path):
    np.savez(tmp_path / "joined.npz", mine=1)
    with pytest.raises(FileFormatError, match="give an empty folder"):
        RUNS["exact"](checkpoint=tmp_path)
    with pytest.raises(NotADirectoryError, match="must be a folder"):
        RUNS["exact"](checkpoint=tmp_path / "joined.npz")


@pytest.mark.parametrize("kind", ["exact", "sampled"])
def test_a_read_only_checkpoint_is_refused_at_once(kind, tmp_path, saves, monkeypatch):
    interrupt(kind, tmp_path, saves, 1)
    monkeypatch.setattr(
        "os.access", lambda path, mode: False
    )  # root may write anywhere
    for folder in (tmp_path, tmp_path / "new"):
        with pytest.raises(PermissionError, match="read-only"):
            Checkpoint(folder, {})


def test_checkpoint_paths_are_expanded(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("RUN", "été [1]")
    DensityOfStates.exact(3, checkpoint="~/my runs/$RUN")
    assert (tmp_path / "my runs" / "été [1]" / "run.npz").exists()


@pytest.mark.parametrize("schedule", ["exact", "transition-matrix", "paper"])
def test_checkpoints_of_format_1_resume(schedule, tmp_path, saves):
    folder = shutil.copytree(DATA / f"checkpoint-v1-{schedule}", tmp_path / "copy")
    if schedule == "exact":
        table = DensityOfStates.exact(3, checkpoint=folder)
        assert 0 < len(saves) < 5, "of five groups of rows, some were joined already"
    else:
        assert (folder / "state-4.npz").exists()
        table = DensityOfStates.wang_landau(
            3, precision=0.05, n_runs=3, schedule=schedule, checkpoint=folder
        )
    exact = DensityOfStates.bundled(3)
    assert_array_equal(table.euler, exact.euler)
    assert_allclose(table.n_microstates, exact.n_microstates, rtol=0.05)
