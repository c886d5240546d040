"""Rows of real H.E.S.S. data, against Gammapy's fit and the HGPS."""

import os

import astropy.units as u
import pytest
from astropy.coordinates import SkyCoord
from gammapy.data import DataStore
from gammapy.datasets import MapDataset
from gammapy.maps import MapAxis, WcsGeom
from gammapy.modeling import Fit
from gammapy.modeling.models import (
    FoVBackgroundModel,
    PointSpatialModel,
    PowerLawSpectralModel,
    SkyModel,
)
from simulated_runs import real

from gammapy_minkowski import MultiscaleMapEstimator, make_datasets


def shared(name):
    if "MINKOWSKI_DATASETS" not in os.environ:
        pytest.skip("needs MINKOWSKI_DATASETS")
    return MapDataset.read(f"$MINKOWSKI_DATASETS/{name}.fits.gz", name=name)


def crab():
    where = SkyCoord(83.63, 22.01, unit="deg")
    return shared("hess-crab").cutout(where, 2 * u.deg, name="crab"), where


def flare():
    where = SkyCoord(329.717, -30.226, unit="deg")
    runs = DataStore.from_dir(real("hess-dl3-dr1")).get_observations([33788, 33789])
    axis = MapAxis.from_energy_bounds("0.3 TeV", "10 TeV", 6)
    geom = WcsGeom.create(npix=80, binsz=0.025, skydir=where, axes=[axis])
    return make_datasets(runs, geom).stack_reduce(name="flare"), where


@pytest.mark.parametrize("field", [crab, flare])
def test_flux_and_index_are_those_of_gammapys_fit(field):
    data, where = field()
    (row,) = MultiscaleMapEstimator().run(data).find_sources()
    spectrum = PowerLawSpectralModel(index=3, amplitude="4e-11 cm-2 s-1 TeV-1")
    source = SkyModel(spectrum, PointSpatialModel.from_position(where))
    source.spatial_model.lon_0.error = source.spatial_model.lat_0.error = 0.003
    data.models = [source, FoVBackgroundModel(dataset_name=data.name)]
    assert Fit().optimize([data]).success
    flux = spectrum.integral(row["e_min"] * u.TeV, row["e_max"] * u.TeV)
    assert row["shape"] == "point"
    assert abs(flux.to_value("cm-2 s-1") - row["flux"]) < row["flux_error"]
    assert abs(spectrum.index.value - row["index"]) < row["index_error"]


def test_rx_j1713_is_one_remnant_with_the_flux_of_the_hgps():
    maps = MultiscaleMapEstimator().run(shared("hess-rxj1713"))
    (row,) = maps.find_sources(flux_range=[1, 1000] * u.TeV)
    hgps = SkyCoord(347.311, -0.457, unit="deg", frame="galactic")
    assert row["shape"] in ("disk", "shell")
    assert hgps.separation(SkyCoord(row["ra"], row["dec"], unit="deg")).deg < 0.06
    assert row["flux"] == pytest.approx(1.69e-11, rel=0.2, abs=0)
