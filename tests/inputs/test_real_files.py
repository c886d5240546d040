"""Public files from other tools, which must be read without a warning."""

import os
from pathlib import Path

import pytest
from builders import summed
from gammapy.datasets import Datasets
from numpy.testing import assert_allclose

from gammapy_minkowski.cli.from_files import read_inputs
from gammapy_minkowski.exceptions import IgnoredInputWarning

FERMI = "fermi-3fhl-gc/fermi-3fhl-gc"


def found(name, variable="GAMMAPY_DATA"):
    path = Path(os.environ.get(variable, "missing"), name)
    if not path.exists():
        pytest.skip(f"needs ${variable}/{name}")
    return path


def field_of(path, energy_edges=None, **options):
    data, arguments, _ = read_inputs([path], options)
    return summed(data, energy_edges=energy_edges, **arguments)


@pytest.mark.parametrize(
    "name", ["cta-gc", "hess-crab", "hess-off", "hess-rxj1713", "hess-rxj1713-ring"]
)
def test_real_backgrounds_are_plausible(name):
    field = field_of(found(f"{name}.fits.gz", "MINKOWSKI_DATASETS"))
    assert field.counts.sum() == pytest.approx(field.background.sum(), rel=0.15)


def test_gammapys_example_of_datasets_and_models():
    models = found("tests/models/gc_example_models.yaml")
    path = found("tests/models/gc_example_datasets.yaml")
    with pytest.warns(IgnoredInputWarning, match="holds the events"):
        field = field_of(path, known_sources=models)
    # The datasets are cutouts of one map, which share half of their columns.
    assert field.counts.shape == (1, 20, 30)
    assert field.counts.sum() == 31362
    first, second = Datasets.read(path, filename_models=models, checksum=False)
    theirs = (
        first.npred_signal().data.sum() + second.npred_signal().data[..., :10].sum()
    )
    # Gammapy leaves out the light that comes in over the rim.
    assert theirs <= field.known.sum() < 1.06 * theirs


def test_fermis_healpix_exposure_equals_its_wcs_cube():
    pytest.importorskip("healpy")
    names = "fermi_3fhl/fermi_3fhl_exposure_cube_hpx", f"{FERMI}-exposure-cube"
    healpix, wcs = (
        field_of(
            found(f"{FERMI}-counts-cube.fits.gz"), exposure=found(f"{name}.fits.gz")
        )
        for name in names
    )
    assert_allclose(healpix.background, wcs.background, rtol=0.01)
