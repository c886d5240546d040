"""Published catalogues as lists of sources and as sky models."""

import os
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from gammapy.maps import HpxGeom, WcsGeom
from numpy.testing import assert_allclose

from gammapy_minkowski.exceptions import IgnoredInputWarning
from gammapy_minkowski.inputs.catalogs import catalog_models, reaching, source_list
from gammapy_minkowski.io.known_files import read_known

FERMI = "fermi/gll_psch_v13.fit.gz"


def published(name):
    path = Path(os.environ.get("GAMMAPY_DATA", ""), "catalogs", name)
    if not path.exists():
        pytest.skip("needs GAMMAPY_DATA")
    return read_known(path)


def field(ra, dec):
    return WcsGeom.create(skydir=(ra, dec), width=1, binsz=0.05)


@pytest.mark.parametrize(
    ("file", "name", "place", "error", "size"),
    [
        # Errors of 68%, 95% and one axis; a shell's radius, and a disc's.
        ("hgps_catalog_v1.fits.gz", "HESS J1713-397", (258.36, -39.77), None, 0.289),
        (FERMI, "3FHL J1745.8-3028e", (266.45, -30.47), None, 0.264),
        ("3HWC.ecsv", "3HWC J0534+220", (83.63, 22.02), 0.0573 * 1.51, 0),
        ("1LHAASO_catalog.fits", "1LHAASO J0007+7303u", (1.91, 73.07), 0.0432, 0.17),
    ],
)
def test_a_file_gives_its_list_and_the_models_nearby(file, name, place, error, size):
    catalog = published(file)
    (row,) = (table := source_list(catalog))[table["name"] == name]
    assert_allclose([row["ra"], row["dec"], row["size"]], [*place, size], atol=0.01)
    assert error is None or row["position_error"] == pytest.approx(error, rel=0.01)
    models = {model.name: model for model in catalog_models(catalog, field(*place))}
    assert len(models) < 15
    expected = catalog[name].sky_model().parameters.value
    assert_allclose(models[name].parameters.value, expected)


def test_a_source_without_a_model_is_named(monkeypatch):
    with pytest.warns(IgnoredInputWarning, match=r"no model for 3HWC J0659\+147"):
        assert len(catalog_models(published("3HWC.ecsv"), field(104.85, 14.75))) == 1
    catalog = published(FERMI)
    monkeypatch.setenv("GAMMAPY_DATA", "nowhere")
    with pytest.raises(ValueError, match=r"J1713\.5-3945e reaches.*GAMMAPY_DATA"):
        catalog_models(catalog, field(258.4, -39.8))


@pytest.mark.parametrize("healpix", [False, True])
def test_a_source_reaches_as_far_as_its_size_and_the_margin(healpix):
    geom = WcsGeom.create(width=(200, 4), binsz=0.05, frame="galactic")
    if healpix:
        pytest.importorskip("healpy")
        geom = HpxGeom(512, frame="galactic", region="DISK(90,0,2)")
    sources = {"l": [90] * 5, "b": [0, 2.9, 3.5, 3.5, 50], "size": [0, 0, 0, 0.2, 1]}
    found = reaching(source_list(Table(sources)), geom)
    assert np.flatnonzero(found).tolist() == [0, 1, 3]


def test_an_xml_model_is_named_with_the_way_on(tmp_path):
    (tmp_path / "a.txt").write_text('<?xml version="1.0"?><source_library title="a"/>')
    with pytest.raises(ValueError, match=r"XML model.*gtmodel"):
        read_known(tmp_path / "a.txt")
