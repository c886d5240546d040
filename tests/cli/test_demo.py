import numpy as np
import pytest
from astropy.table import Table
from click.testing import CliRunner
from matplotlib.image import imread
from numpy.testing import assert_allclose

from gammapy_minkowski import MinkowskiMaps
from gammapy_minkowski.cli import main
from gammapy_minkowski.cli.demo_field import DemoField, source_peaks
from gammapy_minkowski.cli.demo_search import name_rows, search_field


def test_the_field_shows_the_papers_effect():
    expected = {"filling": [12, 6, 3], "target": [6, 10, 6], "local": [12, 11, 10]}
    fields = [DemoField(seed) for seed in range(16)]
    for correction, peaks in expected.items():
        found = np.array([source_peaks(field.scan(correction)) for field in fields])
        error = found.std(axis=0, ddof=1) / np.sqrt(len(fields))
        # The expected peaks are rounded to whole numbers.
        assert np.all(np.abs(found.mean(axis=0) - peaks) < 0.5 + 3 * error)


def test_the_field_is_as_described():
    field = DemoField(0)
    assert_allclose(field.background.data[44, 74], 50, rtol=0.03)
    stamps = field.sources.reshape(3, 30, 3, 30).sum(axis=(1, 3))
    peaks = stamps / (2 * np.pi * 2**2)
    assert_allclose(peaks[[1, 0, 0], [1, 1, 0]], 26 / np.sqrt([1, 0.5, 0.25]))


@pytest.mark.parametrize("seed", [0, 1])
def test_the_search_tells_the_three_shapes_apart(seed):
    maps = search_field(seed)
    table, rows = name_rows(maps.find_detections()), name_rows(maps.find_sources())
    assert rows[rows["nearest"] == "shell"]["shape"].tolist() == ["shell"]
    assert table["nearest"].tolist() == ["shell", "filament", "point"]
    shell, filament, point = table
    assert shell["hole_significance"] > 5 > point["hole_significance"]
    assert filament["elongation"] > 5 > 1.5 > point["elongation"]


def test_the_command_writes_results_and_a_figure(tmp_path):
    folder = tmp_path / "new folder"
    arguments = ["demo", "--output", str(folder), "--n-realizations", "2"]
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 0, result.output
    assert len(list(folder.glob("*.fits"))) == 6
    assert imread(folder / "demo.png").shape[:2] == (1040, 1200)
    maps = MinkowskiMaps.read(folder / "demo-target-mean.fits")
    assert maps.meta["settings"]["target_acceptance"] == 0.5
    assert maps.meta["settings"]["n_realizations"] == 2
    assert f"{source_peaks(maps)[1]:.1f}" in result.output

    assert imread(folder / "demo-search.png").std() > 0.1
    assert len(Table.read(folder / "demo-search.ecsv")) == 3

    before = (folder / "demo.png").read_bytes()
    again = CliRunner().invoke(main, [*arguments, "--seed", "1"])
    assert again.exit_code == 1
    assert "demo.png exists" in again.stderr
    assert (folder / "demo.png").read_bytes() == before


@pytest.mark.parametrize("option", ["--n-realizations", "--random-state", "--n-jobs"])
def test_bad_options_are_refused_before_any_work(tmp_path, option):
    result = CliRunner().invoke(main, ["demo", "-o", str(tmp_path), option, "-1"])
    assert result.exit_code == 1
    assert f"{option} must be" in result.stderr
    assert not list(tmp_path.iterdir())
