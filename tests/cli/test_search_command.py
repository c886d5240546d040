"""The command ``gammapy-minkowski search``."""

import errno
import shlex
import shutil
from pathlib import Path
from unittest import mock

import astropy.units as u
import click
import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from builders import CENTER, assert_same, filled, grid, point_source
from click.testing import CliRunner
from gammapy.datasets import Datasets, MapDataset
from gammapy.maps import Map
from gammapy.modeling.models import GaussianSpatialModel, Models, PowerLawSpectralModel
from numpy.testing import assert_allclose
from regions import Regions
from simulated_runs import real

from gammapy_minkowski import (
    DetectionTable,
    MultiscaleMapEstimator,
    MultiscaleMaps,
    SourceTable,
)
from gammapy_minkowski.cli import main

pytestmark = pytest.mark.usefixtures("in_folder")


def invoke(line):
    arguments = ["search", *shlex.split(line)]
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def printed(line):
    result = invoke(line)
    assert (result.exit_code, result.stderr) == (0, ""), result.output
    return result.stdout


def result_of(line):
    assert printed(f"{line} -o out.fits --overwrite --quiet") == ""
    return MultiscaleMaps.read("out.fits")


def test_a_file_alone_prints_what_is_found():
    text = printed("$IN/dataset.fits.gz")
    assert "Detections at p = 0.01: 1" in text
    assert "Sources in them: 1" in text
    assert "--output-dir" in text
    assert not list(Path().iterdir())


def test_a_folder_gets_everything_and_its_sources_can_be_removed(data):
    printed("$IN/dataset.fits.gz --output-dir new/run")
    folder = Path("new/run")
    assert_same(
        MultiscaleMaps.read(folder / "maps.fits"), MultiscaleMapEstimator().run(data)
    )
    assert len(DetectionTable.read(folder / "detections.ecsv")) == 1
    assert len(Regions.read(folder / "detections.reg")) == 1
    (model,) = Models.read(folder / "models.yaml")
    assert model.position.separation(CENTER) < 0.02 * u.deg
    for name in ("overview.png", "detection-0.png"):
        assert plt.imread(folder / name).std() > 0.1
    SourceTable.read(folder / "sources.ecsv").write(folder / "sources.fits")
    for name in ("models.yaml", "sources.ecsv", "sources.fits", "sources.reg"):
        text = printed(f"$IN/dataset.fits.gz --known-sources new/run/{name}")
        assert "Detections at p = 0.01: 0" in text
    again = invoke("$IN/dataset.fits.gz --plot-detections new/run")
    assert "detection-0.png exists" in again.stderr
    known = "--known-sources new/run/models.yaml"
    printed(f"$IN/dataset.fits.gz --plot-detections new/run --overwrite {known}")
    assert not (folder / "detection-0.png").exists()


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_a_rerun_that_is_stopped_leaves_the_files_of_one_search(monkeypatch):
    line = "-o out/maps.fits --sources out/s.ecsv --detections out/d.ecsv --overwrite"
    printed(f"$IN/dataset.fits.gz {line}")
    before, replace = contents("out"), Path.replace
    with monkeypatch.context() as patch:  # while it works
        patch.setattr(SourceTable, "write", mock.Mock(side_effect=KeyboardInterrupt))
        assert invoke(f"$IN/quiet.fits {line}").exit_code != 0
    assert contents("out") == before

    def stop_at_the_last(draft, target):
        if target == Path("out/s.ecsv").resolve():
            raise KeyboardInterrupt
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", stop_at_the_last)
    assert invoke(f"$IN/quiet.fits {line}").exit_code != 0
    after = contents("out")
    assert after.keys() == {"maps.fits", "d.ecsv"}
    assert not set(after.values()) & set(before.values())


def test_a_full_disk_under_the_printout_costs_no_file(monkeypatch):
    full = OSError(errno.ENOSPC, "No space left on device")
    monkeypatch.setattr(click, "echo", mock.Mock(side_effect=full))
    result = invoke("$IN/dataset.fits.gz --sources s.ecsv")
    assert len(SourceTable.read("s.ecsv")) == 1
    assert "the printout is not: No space" in result.stderr


def test_no_output_replaces_a_file_that_an_input_lists(data):
    Datasets([data.copy(name="run1")]).write("list.yaml")
    (data.counts + 1).copy(unit="sr-1").write("shape.fits")
    template = "{type: TemplateSpatialModel, filename: shape.fits}"
    Path("m.yaml").write_text(f"components:\n- {{type: SkyModel, spatial: {template}}}")
    before = contents(".")
    for line in ("-o run1.fits", "--models m.yaml --sources shape.fits"):
        assert "part of the input" in invoke(f"list.yaml {line} --overwrite").stderr
    assert contents(".") == before


def test_runs_are_chosen_from_a_data_store():
    store = real("hess-dl3-dr1")
    choice = "--target 'crab nebula' --obs-id 23523 --offset-max 1.2deg"
    result = invoke(f"{store} {choice} --sources s.ecsv")
    assert result.exit_code == 0, result.output
    row = SourceTable.read("s.ecsv")[0]
    assert_allclose([row["ra"], row["dec"]], [83.63, 22.01], atol=0.04)
    copy = shutil.copy(store / "data/hess_dl3_dr1_obs_id_023523.fits.gz", "run.fits.gz")
    assert "input" in invoke(f"{copy} -o {copy} --overwrite").stderr


def test_an_empty_field_gives_empty_files():
    printed("$IN/quiet.fits --sources s.fits --output-models m.yaml --p-value 1e-4")
    assert len(SourceTable.read("s.fits")) == len(Models.read("m.yaml")) == 0
    assert "p = 0.0001: 0" in printed("$IN/quiet.fits --models s.fits --p-value 1e-4")


def test_the_options_reach_the_estimator(data):
    maps = result_of(
        "$IN/dataset.fits.gz --scales '0.05,0.1 deg' --energy-weighting spectrum "
        "--spectral-index 3 --energy-edges '1,2,8 TeV' --background-uncertainty 0.1 "
        "--background-model fixed --psf 3arcmin --mask $IN/source.reg -j 2"
    )
    estimator = MultiscaleMapEstimator(
        [0.05, 0.1] * u.deg,
        energy_weighting="spectrum",
        spectral_model=PowerLawSpectralModel(index=3),
        energy_edges=[1, 2, 8] * u.TeV,
        background_uncertainty=0.1,
        background_model="fixed",
    )
    expected = estimator.run(data, psf=3 * u.arcmin, mask="$IN/source.reg")
    assert_same(maps, expected)
    assert maps.meta["psf"] == expected.meta["psf"]
    ring = result_of("$IN/ring.fits --off-counts correlated --scales 1,2")
    assert ring.meta["settings"]["off_counts"] == "correlated"
    assert ring.meta["settings"]["scales"] == [1, 2]


def test_counts_take_a_background_and_a_psf_file(data):
    kernel = data.psf.get_psf_kernel(data.exposure.geom)
    kernel.write("psf.fits")
    maps = result_of("$IN/counts.fits --background $IN/background.fits --psf psf.fits")
    expected = MultiscaleMapEstimator().run(data.counts, background=2, psf=kernel)
    assert maps.p_value == pytest.approx(expected.p_value, rel=1e-3)
    assert u.allclose(maps.scales, expected.scales)


def test_shapes_a_flux_range_and_counterparts_reach_the_table(data):
    Path("known.csv").write_text("Name;RA;Dec\nfar;10;0\nnear;83,6;22\n")
    text = printed(
        "$IN/dataset.fits.gz --shapes Point --flux-range '2,100 TeV' --sources s.ecsv "
        "--associate known.csv"
    )
    (row,) = SourceTable.read("s.ecsv")
    (expected,) = (
        MultiscaleMapEstimator().run(data).find_sources(0.01, "point", [2, 100] * u.TeV)
    )
    assert (row["association"], row["e_min"]) == ("near", 2)
    assert row["flux"] == pytest.approx(expected["flux"], rel=1e-4, abs=0)
    assert "near" in text


def test_an_alert_gives_its_coverage_and_a_limit(folder):
    prior = filled(grid(), 0.0)
    prior.data[8:14, 8:14] = 1
    prior.write("alert.fits")
    maps = MultiscaleMapEstimator().run(
        MapDataset.read(folder / "quiet.fits"), prior=prior
    )
    for file in ("", "limits.fits"):
        text = printed(f"$IN/quiet.fits --upper-limit {file} --prior alert.fits")
        assert "prior that was searched: 100.0%" in text
        assert f"limit at 95%: {maps.upper_limit().value:.3g}" in text
        assert "from 1 to 8 TeV" in text
    assert_allclose(Map.read("limits.fits").quantity, maps.upper_limit_map().quantity)
    shutil.copy(folder / "quiet.fits", "first.fits")
    mistake = invoke("--overwrite --upper-limit first.fits $IN/dataset.fits.gz")
    assert "put the option after the inputs" in mistake.stderr


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_a_stored_result_keeps_the_distortion_of_its_image(data):
    header = grid().wcs.to_header()
    header.update(CTYPE1="RA---TAN-SIP", CTYPE2="DEC--TAN-SIP", A_ORDER=2, B_ORDER=2)
    header.update(A_2_0=2e-3, B_0_2=-2e-3)
    counts = np.roll(data.counts.data.sum(axis=0), (6, 8), axis=(0, 1))
    fits.writeto("sip.fits", counts, header)
    maps = result_of("sip.fits --background 6 --psf 0.06deg --sources s.ecsv")
    truth = WCS(header).pixel_to_world(14.5 + 8, 11.5 + 6)
    stored = maps.geom.wcs.pixel_to_world(14.5 + 8, 11.5 + 6)
    assert stored.separation(truth).deg < 1e-8
    (before,), (after,) = SourceTable.read("s.ecsv"), maps.find_sources()
    assert_allclose(
        [after["ra"], after["dec"]], [before["ra"], before["dec"]], atol=1e-5
    )


def test_a_flare_is_listed_with_its_dataset():
    text = printed("$IN/quiet.fits $IN/dataset.fits.gz --no-stack --sources s.ecsv")
    assert SourceTable.read("s.ecsv")["dataset_bin"].tolist() == [1]
    assert "dataset" in text.partition("Sources in them")[2].splitlines()[1]


def test_the_goodness_of_fit_is_that_of_the_known_sources(data):
    Models([point_source()]).write("model.yaml")
    text = printed(
        "$IN/dataset.fits.gz --models model.yaml --plot-goodness-of-fit check.png "
        "--goodness-of-fit-mask $IN/source.reg"
    )
    maps = MultiscaleMapEstimator().run(data, known_sources=point_source())
    assert str(maps.goodness_of_fit("$IN/source.reg")) in text
    assert plt.imread("check.png").std() > 0.1


def test_the_sensitivity_is_written_and_plotted(data):
    text = printed(
        "$IN/counts.fits --background $IN/background.fits --exposure $IN/exposure.fits "
        "--psf 0.06deg --sensitivity flux.fits --sensitivity-size 6arcmin --p-value 0.1"
    )
    expected = MultiscaleMapEstimator().sensitivity(
        data.counts,
        0.1,
        GaussianSpatialModel(sigma="0.1 deg"),
        background=data.background,
        exposure=data.exposure,
        psf="0.06 deg",
    )
    assert f"{expected.data.min():.2g}" in text
    assert_allclose(Map.read("flux.fits").quantity, expected.quantity, rtol=1e-3)
    printed("$IN/quiet.fits --plot-sensitivity flux.png --scales 1")
    assert plt.imread("flux.png").std() > 0.05


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", ["INPUT"]),
        ("$IN/counts.fits --psf 0.1", ["--psf", "unit"]),
        ("$IN/counts.fits --psf 1TeV", ["psf", "TeV"]),
        ("$IN/counts.fits --psf none.fits", ["none.fits", "does not exist"]),
        ("$IN/counts.fits --psf $IN/notes.txt", ["notes.txt", "FITS"]),
        ("$IN/counts.fits --scales big", ["--scales", "1,2,4"]),
        ("$IN/counts.fits --scales 1,-2", ["scales", "-2"]),
        ("$IN/counts.fits --target Crab", ["--target", "data store"]),
        ("$IN/counts.fits --shapes blob", ["shapes", "shell"]),
        ("$IN/counts.fits --flux-range 1TeV", ["flux_range", "two"]),
        ("$IN --obs-id one", ["--obs-id", "23523"]),
        ("$IN/counts.fits --p-value 5", ["--p-value"]),
        ("$IN/counts.fits --output-models m.fits", ["m.fits", ".yaml"]),
        ("$IN/counts.fits --plot-detections d.png", ["d.png", "folder"]),
        ("$IN/counts.fits --sources a.reg --detections a.reg", ["another output"]),
        ("$IN/counts.fits --output-dir $IN/notes.txt", ["notes.txt", "not a folder"]),
        ("$IN/ring.fits --sensitivity f.fits -o m.fits", ["ring.fits", "exposure"]),
        ("$IN/counts.fits --sensitivity-size 0.1deg", ["without --sensitivity"]),
        ("$IN/counts.fits $IN/background.fits", ["counts.fits", "--background"]),
    ],
)
def test_errors_name_the_option_and_the_cause(line, words):
    result = invoke(line)
    assert result.exit_code != 0
    assert result.stdout == ""
    assert all(word in result.stderr for word in words), result.stderr
    assert not list(Path().iterdir())
