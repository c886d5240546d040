import errno
import subprocess
import sys
from pathlib import Path

import pytest
from astropy.io import fits
from click.testing import CliRunner

from gammapy_minkowski import DensityOfStates
from gammapy_minkowski.cli import main

SAMPLE = "dos --window 4 --method wang-landau --precision 0.05"


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return CliRunner().invoke(main, line, catch_exceptions=False)


def names():
    return sorted(path.name for path in Path().iterdir())


def test_an_exact_table(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    result = run("dos --window 4 --method exact --output '~/é 4.fits' --n-jobs 2")
    assert "4 x 4, exact, 257 macrostates" in result.stdout
    assert "Join" in result.stderr
    assert names() == ["é 4.fits"]
    table = DensityOfStates.read("é 4.fits")
    assert table.fingerprint == DensityOfStates.bundled(4).fingerprint


def test_parts_are_made_and_merged(sampled):
    for areas in ("0-6", "7", "8-16"):
        result = run(f"{SAMPLE} --areas {areas} -o {areas}.fits --quiet")
        assert (result.exit_code, result.stderr) == (0, "")
    result = run("merge-dos 0-6.fits 8-16.fits -o all.fits")
    assert (result.exit_code, result.stderr) == (
        1,
        "Error: no part holds the areas 7\n",
    )
    assert run("merge-dos 0-6.fits 8-16.fits 7.fits -o all.fits").exit_code == 0
    assert DensityOfStates.read("all.fits").fingerprint == sampled.fingerprint


def test_settings_reach_the_table_and_a_named_checkpoint_stays():
    options = "--n-runs 3 --random-state 7 --schedule paper --checkpoint work"
    run(f"dos -w 2 --method wang-landau --precision 0.1 {options} -o table.fits")
    expected = {"schedule": "paper", "precision": 0.1, "n_runs": 3, "random_state": 7}
    assert DensityOfStates.read("table.fits").meta == expected
    assert Path("work/run.npz").exists()


def test_a_full_disk_at_the_last_write_loses_no_work(sampled, saves, monkeypatch):
    def fill_disk(self, path):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(fits.HDUList, "writeto", fill_disk)
        assert "table.fits: No space left" in run(f"{SAMPLE} -o table.fits").stderr
    saves.clear()
    assert run(f"{SAMPLE} -o table.fits").exit_code == 0
    assert not saves
    assert DensityOfStates.read("table.fits").fingerprint == sampled.fingerprint


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-w 16 --method exact -o new.fits", "from 2 to 15, got 16"),
        ("-w 21 --method wang-landau -o new.fits", "from 2 to 20, got 21"),
        ("-w 15 --method exact -o old.fits", "old.fits exists"),
        ("-w 15 --method exact -o .", "is a folder"),
        ("-w 15 --method exact --n-runs 4 -o new.fits", "--n-runs has no effect"),
        ("-w 20 --method wang-landau --precision 5 -o new.fits", "precision must"),
        ("-w 20 --method wang-landau --areas 5:9 -o new.fits", "give FIRST-LAST"),
        ("-w 20 --method wang-landau --areas 9-5 -o new.fits", "give FIRST-LAST"),
        (
            "-w 20 --method wang-landau --areas 0-401 -o new.fits",
            "0 to 400, got 0 to 401",
        ),
    ],
)
def test_bad_input_is_refused_before_any_work(line, message):
    Path("old.fits").touch()
    result = run(f"dos {line}")
    assert result.exit_code > 0
    assert message in result.stderr
    assert names() == ["old.fits"]


def test_tables_are_made_without_gammapy():
    script = (
        "import sys; from gammapy_minkowski.cli import main\n"
        "for method in ('exact', 'wang-landau'):\n"
        "    line = f'dos -w 3 --method {method} -o {method}'\n"
        "    main(line.split(), standalone_mode=False)\n"
        "assert 'gammapy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    assert names() == ["exact", "wang-landau"]


def test_a_lack_of_memory_gives_one_line(monkeypatch):
    def fail(*args, **options):
        raise MemoryError("Unable to allocate 1.7 GiB")

    monkeypatch.setattr(DensityOfStates, "exact", fail)
    result = run("dos --window 15 --method exact --output table.fits")
    assert result.exit_code == 1
    assert result.stderr == "Error: not enough memory. Unable to allocate 1.7 GiB\n"
