"""Two identical runs at once, as when a cluster requeues a job."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

from gammapy_minkowski import DensityOfStates
from gammapy_minkowski.cli import main
from gammapy_minkowski.dos.checkpoint import claimed


def elsewhere(function, *args, **options):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *args, **options).result()


def count(path):
    words = ["dos", "-w", "3", "--method", "exact", "-q", "-o", str(path)]
    return CliRunner().invoke(main, words)


@pytest.mark.parametrize("make", [DensityOfStates.exact, DensityOfStates.wang_landau])
def test_a_checkpoint_in_use_is_refused_until_its_run_ends(make, tmp_path):
    with claimed(tmp_path), pytest.raises(OSError, match="checkpoint in use"):
        elsewhere(make, 2, checkpoint=tmp_path)
    assert make(2, checkpoint=tmp_path).n_microstates.sum() == 16


def test_the_second_command_leaves_the_first_ones_work_alone(tmp_path):
    folder = tmp_path / "table.fits.checkpoint"
    with claimed(folder):
        DensityOfStates.exact(3, checkpoint=folder)
        before = set(folder.iterdir())
        result = elsewhere(count, tmp_path / "table.fits")
        assert (result.exit_code, set(folder.iterdir())) == (1, before)
        assert "checkpoint in use" in result.output
    assert count(tmp_path / "table.fits").exit_code == 0
    assert [path.name for path in tmp_path.iterdir()] == ["table.fits"]


def test_a_long_name_gets_a_checkpoint_too(tmp_path):
    path = tmp_path / ("a" * 245 + ".fits")
    assert count(path).exit_code == 0
    assert list(tmp_path.iterdir()) == [path]
