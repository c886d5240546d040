"""Small maps and datasets for the tests."""

from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from gammapy.datasets import MapDataset, MapDatasetOnOff
from gammapy.irf import PSFMap
from gammapy.maps import Map, MapAxis, WcsGeom
from gammapy.modeling.models import PointSpatialModel, PowerLawSpectralModel, SkyModel
from numpy.testing import assert_array_equal
from scipy.special import log_ndtr

from gammapy_minkowski import MinkowskiMapEstimator, MultiscaleMapEstimator
from gammapy_minkowski.geometry.grids import array_shape
from gammapy_minkowski.inputs.arguments import read_planes

CENTER = SkyCoord(83.6, 22.0, unit="deg")
ENERGY = MapAxis.from_energy_edges([1, 2, 4, 8] * u.TeV)
ENERGY_TRUE = ENERGY.copy(name="energy_true")
PHASE = MapAxis.from_edges([0, 0.5, 1], name="phase")
D = "deviation_strength"
# For tests whose counts do not follow their model, which the multiscale search notices.
MISFIT = pytest.mark.filterwarnings(
    "ignore::gammapy_minkowski.exceptions.BackgroundModelWarning",
    "ignore::gammapy_minkowski.exceptions.KnownSourcesWarning",
)


def grid(axes=(), npix=(30, 24), **options):
    options = {"skydir": CENTER, "binsz": 0.05, "proj": "TAN"} | options
    return WcsGeom.create(npix=npix, axes=list(axes), **options)


def altered(geom, **cards):
    """Return ``geom`` with other values in its FITS header."""
    header = geom.wcs.to_header()
    del header["LATPOLE"]
    header.update(cards)
    return WcsGeom(WCS(header), geom.data_shape[:-3:-1], axes=geom.axes)


def filled(geom, value, unit=""):
    return Map.from_geom(geom, data=np.zeros(geom.data_shape) + value, unit=unit)


def poisson(geom, mean, seed=0):
    return filled(geom, np.random.default_rng(seed).poisson(mean, geom.data_shape))


def true_mask(geom):
    return Map.from_geom(geom, data=np.ones(geom.data_shape, dtype=bool))


def dataset(geom=None, *, seed=0, name="first", response=False, **parts):
    """Return a dataset with 2 background counts in each bin."""
    geom = geom or grid([ENERGY])
    if response:
        parts["exposure"] = filled(geom.as_energy_true, 1e8, "m2 s")
        parts["psf"] = PSFMap.from_gauss(
            geom.as_energy_true.axes[0], sigma=0.06 * u.deg
        )
    parts = {"counts": poisson(geom, 2, seed), "background": filled(geom, 2)} | parts
    return MapDataset(name=name, **parts)


def on_off(alpha, background=2.0, geom=None, seed=0):
    geom = geom or grid([ENERGY])
    return MapDatasetOnOff(
        counts=poisson(geom, background, seed),
        counts_off=poisson(geom, background / alpha, seed=seed + 1),
        acceptance=filled(geom, 1),
        acceptance_off=filled(geom, 1 / alpha),
    )


def point_source(amplitude=1e-9, position=CENTER, index=2, name="source", **options):
    """Return a source of which `dataset` sees about 875 counts."""
    return SkyModel(
        PowerLawSpectralModel(index=index, amplitude=f"{amplitude} cm-2 s-1 TeV-1"),
        PointSpatialModel.from_position(position),
        name=name,
        **options,
    )


def run(data, window=5, **options):
    """Run the paper's estimator, with each option given to where it belongs.

    The background is fixed unless told otherwise, so that tests can predict it.
    """
    arguments = _arguments_of_run(options)
    return MinkowskiMapEstimator(window, **options).run(data, **arguments)


def search(data, **options):
    """Run the multiscale estimator in the same way."""
    arguments = _arguments_of_run(options)
    return MultiscaleMapEstimator(**options).run(data, **arguments)


def _arguments_of_run(options):
    options.setdefault("background_model", "fixed")
    names = (
        "background",
        "exposure",
        "known_sources",
        "mask",
        "exclusion_mask",
        "stack",
        "psf",
    )
    return {name: options.pop(name) for name in names if name in options}


def assert_same(maps, other):
    assert list(maps) == list(other)
    for name in maps:
        assert_array_equal(maps[name].data, other[name].data, err_msg=name)


def strength(maps):
    """Return each pixel's two-sided -log10 p, which in the paper is D."""
    if D in maps:
        return maps[D].data
    return -(log_ndtr(-np.abs(maps["significance"].data)) + np.log(2)) / np.log(10)


def used(maps):
    return np.isfinite(strength(maps))


def peak(maps):
    return np.nanmax(strength(maps))


def summed(data, **arguments):
    """Read planes, and return the sums of each image in the result's shape."""
    planes = read_planes(data, **arguments)
    shape = array_shape(planes.geom)
    return SimpleNamespace(
        planes=planes,
        geom=planes.geom,
        used=np.reshape([image.used for image in planes.images], shape),
        **{
            n: planes.summed(n).reshape(shape)
            for n in ("counts", "background", "known")
        },
    )
