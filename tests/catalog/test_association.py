"""The counterparts of a table's rows."""

import os
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose

from gammapy_minkowski import SourceTable

DATA = Path(__file__).parents[1] / "data"
NAMES = ("name", "ra", "dec", "position_error", "size")


def counterpart(error, size, *others):
    """Return the match of a row at the origin; others are (name, ra, error, size)."""
    table = SourceTable(rows=[("own", 0.0, 0.0, error, size)], names=NAMES)
    catalog = Table(rows=[(n, ra, 0.0, e, s) for n, ra, e, s in others], names=NAMES)
    return table.associate(catalog)["association"][0]


def test_the_reach_grows_with_either_error_and_either_size():
    assert counterpart(0.01, 0, ("a", 0.2, 0.01, 0)) == ""
    assert counterpart(0.1, 0, ("a", 0.2, 0.01, 0)) == "a"
    assert counterpart(0.01, 0, ("a", 0.2, 0.1, 0)) == "a"
    assert counterpart(0.01, 0.3, ("a", 359.8, 0.01, 0)) == "a"
    assert counterpart(0.01, 0, ("a", 0.2, 0.01, 0.3)) == "a"
    assert counterpart(0.01, 0.3, ("a", 0.6, 0.01, 0.3)) == ""


def test_a_like_size_beats_a_nearer_centre():
    assert (
        counterpart(0.01, 0.3, ("star", 0, 0, 0), ("nebula", 0.1, 0, 0.3)) == "nebula"
    )
    assert counterpart(0.01, 0, ("star", 0.03, 0, 0), ("nebula", 0, 0, 0.3)) == "star"


def test_true_pairs_are_found_and_few_by_chance():
    rng = np.random.default_rng(0)
    ra, dec = rng.uniform(0, 20, 400), rng.uniform(-10, 10, 400)
    catalog = Table({"ra": ra, "dec": dec, "position_error": np.full(400, 0.0302)})
    scatter = np.hypot(0.02, 0.03) * rng.standard_normal((2, 400))
    table = SourceTable({"ra": ra + scatter[0], "dec": dec + scatter[1]})
    table["position_error"] = 0.0453 * u.deg
    found = table.associate(catalog)
    assert np.mean(found["association"] == np.arange(400).astype(str)) > 0.98
    table["dec"] = -table["dec"]
    # One source in a square degree, and a circle of 0.13 degrees: 5.4% +- 1.1%.
    assert np.mean(table.associate(catalog)["association"] != "") < 0.09
    assert "association" not in table.colnames


@pytest.mark.parametrize("name", ["sources-v1.fits", "sources-v2.ecsv"])
def test_stored_tables_are_associated_with_a_file(name, tmp_path):
    (tmp_path / "a.csv").write_text("Name,RAJ2000,DEJ2000\nnear,83.6,22.05\nfar,9,9\n")
    table = SourceTable.read(DATA / name)
    found = table.associate(table[:0]).associate(tmp_path / "a.csv")
    assert found["association"].tolist() == ["near", "", ""][: len(table)]
    assert_allclose(found["separation"], [0.05, np.nan, np.nan][: len(table)])
    found.write(tmp_path / "a.fits")
    again = SourceTable.read(tmp_path / "a.fits")
    assert again["association"].tolist() == found["association"].tolist()
    assert len(table[:0].associate(tmp_path / "a.csv")) == 0


@pytest.mark.skipif("GAMMAPY_DATA" not in os.environ, reason="needs GAMMAPY_DATA")
def test_a_remnant_finds_its_name_in_the_hgps():
    table = SourceTable({"ra": [258.45, 83.6], "dec": [-39.7, 22], "size": [0.3, 0]})
    found = table.associate("$GAMMAPY_DATA/catalogs/hgps_catalog_v1.fits.gz")
    assert found["association"].tolist() == ["HESS J1713-397", ""]
