"""The command ``gammapy-minkowski map``."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import astropy.units as u
import matplotlib
import matplotlib.pyplot as plt
import pytest
from astropy.io import fits
from astropy.table import Table
from builders import assert_same, peak, point_source, run
from click.testing import CliRunner
from gammapy.maps import Map
from gammapy.modeling.models import FoVBackgroundModel, Models, PowerLawSpectralModel
from regions import Regions

import gammapy_minkowski
from gammapy_minkowski import MinkowskiMapEstimator, MinkowskiMaps
from gammapy_minkowski.cli import main

pytestmark = pytest.mark.usefixtures("in_folder")


def invoke(line):
    usual = "map --window 5 --background-model fixed --output out.fits"
    arguments = shlex.split(f"{usual} {line}")
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def result_of(line):
    result = invoke(f"--overwrite {line}")
    assert result.exit_code == 0, result.output
    return MinkowskiMaps.read("out.fits")


def test_a_dataset_gives_maps_tables_and_a_plot(data):
    result = invoke("$IN/dataset.fits.gz --sources a.ecsv --sources a.reg --plot a.png")
    assert (result.exit_code, result.stderr) == (0, "")
    assert "Detections above D = 6.2: 1" in result.stdout
    assert_same(MinkowskiMaps.read("out.fits"), run(data))
    assert len(Table.read("a.ecsv")) == len(Regions.read("a.reg")) == 1
    assert plt.imread("a.png").std() > 0.1


def test_the_background_is_fitted_by_default(data):
    line = "map $IN/dataset.fits.gz --window 5 -o out.fits --background-scale 2deg"
    assert CliRunner().invoke(main, f"{line} --psf 0.06deg").exit_code == 0
    expected = MinkowskiMapEstimator(5, background_scale="2 deg").run(
        data, psf="0.06 deg"
    )
    assert_same(MinkowskiMaps.read("out.fits"), expected)


def test_the_options_reach_the_estimator(data):
    maps = result_of(
        "$IN/dataset.fits.gz --window '0.2 deg' --functionals Area,euler "
        "--n-trials 200 "
        "--acceptance-correction global --target-acceptance 0.5 --n-realizations 2 "
        "--seed 18446744073709551615 --energy-edges '1000 GeV, 2,8 TeV' --n-jobs 2 "
        "--selection-optional all --mask $IN/source.reg --background-uncertainty 0.1"
    )
    expected = run(
        data,
        4,
        functionals=["area", "euler"],
        n_trials=200,
        acceptance_correction="global",
        target_acceptance=0.5,
        n_realizations=2,
        random_state=2**64 - 1,
        energy_edges=[1, 2, 8] * u.TeV,
        selection_optional="all",
        mask="$IN/source.reg",
        background_uncertainty=0.1,
    )
    assert_same(maps, expected)


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("--statistic sum", {"statistic": "sum"}),
        ("--n-trials calibrated", {"n_trials": "calibrated"}),
    ],
)
def test_the_calibrated_statistics_reach_the_estimator(data, line, options):
    # The null distributions of the default window are bundled.
    maps = result_of(f"$IN/dataset.fits.gz --window 15 {line}")
    assert_same(maps, run(data, 15, **options))
    assert peak(maps) != peak(run(data, 15))


def test_a_round_window_and_deblending(data):
    maps = result_of(
        "$IN/counts.fits --background 2 --functionals area --window-shape round "
        "--deblend --psf 0.06deg --sources a.ecsv"
    )
    assert_same(maps, run(data, functionals="area", window_shape="round"))
    (row,) = Table.read("a.ecsv")
    assert row["size"] < 0.02
    result_of("$IN/counts.fits --background 2 --deblend --sources a.ecsv")
    assert Table.read("a.ecsv")["size"][0] > 0.02


def test_several_datasets_are_summed_or_kept_apart(data):
    both = "$IN/quiet.fits $IN/dataset.fits.gz --parallel-backend multiprocessing"
    assert result_of(both)["background"].data == pytest.approx(12)
    maps = result_of(f"{both} --no-stack")
    assert maps["background"].data == pytest.approx(6)
    assert maps.find_sources()["dataset_bin"].tolist() == [1]


def test_images_are_chosen_by_extension(data):
    maps = result_of(
        "$IN/dataset.fits.gz[COUNTS] --background $IN/dataset.fits.gz[BACKGROUND]"
    )
    assert_same(maps, run(data))


def test_counts_with_a_background_or_an_exposure(data):
    for background in ("$IN/background.fits", "2"):
        assert_same(result_of(f"$IN/counts.fits --background {background}"), run(data))
    maps = result_of(
        "$IN/counts.fits --exposure $IN/exposure.fits --spectral-index 3 "
        "--exclusion-mask $IN/source.reg"
    )
    expected = run(
        data.counts,
        exposure=data.exposure,
        exclusion_mask="$IN/source.reg",
        spectral_model=PowerLawSpectralModel(index=3),
    )
    assert maps["background"].data == pytest.approx(expected["background"].data)
    assert maps.meta == expected.meta


@pytest.mark.parametrize("named", [True, False])
def test_a_models_file_with_a_fitted_background(folder, named):
    norm = FoVBackgroundModel(dataset_name="first")
    norm.spectral_model.norm.value = 1.01
    Models([point_source(datasets_names=["first"]), norm]).write("models.yaml")
    with fits.open(folder / "dataset.fits.gz") as hdus:
        if not named:
            hdus[0].header.remove("NAME", ignore_missing=True)
        hdus.writeto("dataset.fits")
    maps = result_of("dataset.fits --models models.yaml")
    assert maps["background"].data == pytest.approx(6.06)
    assert len(maps.find_sources()) == 0


@pytest.mark.filterwarnings("default::gammapy_minkowski.exceptions.IgnoredInputWarning")
def test_an_on_off_file_is_recognised_and_warnings_are_one_line():
    Path("mask.reg").write_text("icrs;circle(83.6,22,1);-point(83.6,22)")
    result = invoke("$IN/ring.fits --quiet --mask mask.reg")
    assert (result.exit_code, result.stdout) == (0, "")
    (line,) = result.stderr.splitlines()
    assert line.startswith("Warning: mask")
    assert "points or lines" in line


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("missing.fits", ["missing.fits", "does not exist"]),
        ("$IN", ["not a data store"]),
        ("$IN/notes.txt", ["notes.txt", "not a FITS"]),
        ("$IN/short-dataset.fits.gz", ["short-dataset.fits.gz", "cannot read"]),
        ("$IN/short-counts.fits", ["short-counts.fits", "truncated"]),
        ("$IN/exposure.fits", ["exposure.fits", "counts"]),
        ("$IN/counts.fits --background $IN/ring.fits", ["ring.fits", "single map"]),
        ("$IN/dataset.fits.gz --background 2", ["dataset.fits.gz", "no effect"]),
        ("$IN/counts.fits --mask $IN/notes.txt", ["notes.txt", "line 1"]),
        ("$IN/dataset.fits.gz --models $IN/notes.txt", ["notes.txt", "components"]),
        ("$IN/counts.fits --dos $IN/counts.fits", ["counts.fits", "not a table"]),
        ("$IN/counts.fits --window 21", ["window", "2 to 20"]),
        ("$IN/counts.fits --window 0.3", ["window", "angle"]),
        ("$IN/counts.fits --energy-edges 1,10", ["--energy-edges", "TeV"]),
        ("$IN/counts.fits[0] -o $IN/counts.fits --overwrite", ["counts.fits", "input"]),
        ("$IN/counts.fits --threshold -1", ["--threshold"]),
        ("$IN/counts.fits --sources a.xyz", ["a.xyz", ".ecsv"]),
        ("$IN/counts.fits --sources out.fits", ["out.fits", "another output"]),
        ("$IN/counts.fits -o $IN/counts.fits --overwrite", ["counts.fits", "input"]),
        ("$IN/counts.fits -o $IN/ring.fits", ["ring.fits", "overwrite"]),
    ],
)
def test_errors_name_the_file_and_the_cause(line, words):
    result = invoke(line)
    assert result.exit_code != 0
    assert result.stdout == ""
    assert all(word in result.stderr for word in words), result.stderr
    assert not list(Path().iterdir())


def python(script, **environment):
    return subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )


def test_help_does_without_gammapy():
    result = python(
        "import sys; from gammapy_minkowski.cli import main\n"
        "main(['map', '--help'], standalone_mode=False)\n"
        "main(['search', '--help'], standalone_mode=False)\n"
        "assert 'gammapy' not in sys.modules"
    )
    assert result.returncode == 0, result.stderr
    assert "--exclusion-mask" in result.stdout


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on address space")
def test_inputs_past_the_limits_are_refused_under_a_memory_cap():
    # Sparse files: 1.6e9 pixels are past the limit, and 9e8 past the memory.
    header = Map.create(npix=2, binsz=1e-4).to_hdulist()[0].header
    for name, side in (("past.fits", 40_000), ("large.fits", 30_000)):
        header.update(NAXIS1=side, NAXIS2=side, WCSSHAPE=f"({side},{side})")
        header.tofile(name)
        os.truncate(name, Path(name).stat().st_size + -(-4 * side**2 // 2880) * 2880)
    result = python(
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))\n"
        "from click.testing import CliRunner; from gammapy_minkowski.cli import main\n"
        "for line in ['past.fits', 'large.fits', '$IN/counts.fits --window 99999',\n"
        "        '$IN/counts.fits --n-realizations 1000000000',\n"
        "        '$IN/counts.fits --background 1e12']:\n"
        "    line = 'map -o out.fits --window 5 ' + line\n"
        "    result = CliRunner().invoke(main, line, catch_exceptions=False)\n"
        "    print(result.stderr.strip())",
        OPENBLAS_NUM_THREADS="1",
    )
    causes = ["1,600,000,000 pixels", "memory", "2 to 20", "10,000", "1e+09"]
    lines = result.stdout.splitlines()
    assert len(lines) == len(causes), result.stderr
    for cause, line in zip(causes, lines, strict=True):
        assert cause in line


def test_a_read_only_installation_and_home_folder(data):
    # A file where a folder should be stops root too, which permissions do not.
    package = Path(gammapy_minkowski.__file__).parent
    skipped = shutil.ignore_patterns("__pycache__", "dos-1?.fits")
    copy = shutil.copytree(package, Path("site", package.name), ignore=skipped)
    for module in list(copy.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    Path("home").touch()
    names = ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "GAMMAPY_MINKOWSKI_CACHE")
    result = python(
        "from gammapy_minkowski import cli; print(cli.__file__)\n"
        "cli.main('map $IN/dataset.fits.gz --window 5 -o out.fits --quiet'.split())",
        PYTHONPATH=str(Path("site").resolve()),
        MPLCONFIGDIR=matplotlib.get_cachedir(),
        **dict.fromkeys(names, str(Path("home").resolve())),
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.startswith(str(copy.resolve()))
    assert_same(MinkowskiMaps.read("out.fits"), run(data, background_model="fit"))
