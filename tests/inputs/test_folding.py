"""Sky models on HEALPix, against counts that are known in closed form."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.utils import minversion
from gammapy.datasets import MapDataset
from gammapy.irf import EDispKernelMap, PSFMap
from gammapy.maps import HpxGeom, Map, MapAxis, WcsGeom
from gammapy.modeling import models
from numpy.testing import assert_allclose

from gammapy_minkowski import MultiscaleMapEstimator, simulate_counts
from gammapy_minkowski.inputs.folding import fold

pytest.importorskip("healpy")

ENERGY = MapAxis.from_energy_edges([10, 30, 100] * u.GeV)
TRUE = ENERGY.copy(name="energy_true")
SPECTRUM = models.PowerLawSpectralModel(amplitude="1e-13 cm-2 s-1 TeV-1")
EXPOSURE = 1e11
EVENTS = EXPOSURE * 1e-13 * -np.diff(1 / ENERGY.edges.to_value("TeV"))  # by bin
RAD = MapAxis.from_edges(np.linspace(0, 8, 161), unit="deg", name="rad")
HPX_TEMPLATES = pytest.mark.skipif(
    not minversion("gammapy", "2.1"), reason="Gammapy 2.0 has no HEALPix templates"
)


def dataset(nside, region=None, nest=True, sigma=0.6, **more):
    geom = HpxGeom(nside, nest, "galactic", region, [ENERGY])
    coarse = HpxGeom(4, True, "galactic", None, [TRUE])
    parts = {
        "counts": Map.from_geom(geom),
        "background": Map.from_geom(geom, data=1.0),
        "exposure": Map.from_geom(coarse, data=EXPOSURE, unit="cm2 s"),
        "psf": PSFMap.from_gauss(TRUE, RAD, sigma * u.deg),
    }
    return MapDataset(**parts | more, name="sky")


def folded(data, shape):
    mask = Map.from_geom(data.counts.geom, data=True)
    return fold(data, [models.SkyModel(SPECTRUM, shape)], mask)[:, 0]


def centers(data):
    return data.counts.geom.to_image().get_coord().skycoord


def template(geom, data):
    values = Map.from_geom(geom, data=data, unit="sr-1")
    return models.TemplateSpatialModel(values, normalize=False, filename="unused.fits")


@pytest.mark.parametrize(
    ("nside", "shape"),
    [
        (1, models.ConstantSpatialModel()),
        (8, models.ConstantSpatialModel()),
        pytest.param(8, template(HpxGeom(4, True, "icrs"), 1.0), marks=HPX_TEMPLATES),
        (8, template(WcsGeom.create(binsz=10, frame="galactic"), 1.0)),
    ],
)
def test_an_even_sky_is_even_in_all_tiles_and_at_all_poles(nside, shape):
    edisp = EDispKernelMap.from_diagonal_response(ENERGY, TRUE)
    counts = folded(dataset(nside, edisp=edisp), shape)
    per_pixel = EVENTS[:, None] * np.pi / 3 / nside**2
    assert_allclose(counts / per_pixel, 1, rtol=1e-3)


@pytest.mark.parametrize("nest", [True, False])
def test_a_wide_gaussian_keeps_its_profile_across_tiles(nest):
    data = dataset(32, "DISK(120,30,40)", nest)
    place = SkyCoord(10, 80, unit="deg")
    shape = models.GaussianSpatialModel.from_position(place, sigma=15 * u.deg)
    own = centers(data).icrs
    expected = shape(own.ra, own.dec).to_value("sr-1") * np.pi / 3 / 32**2
    # The pixels and the PSF widen it by a quarter of a per cent.
    assert_allclose(
        folded(data, shape)[0] / EVENTS[0], expected, atol=0.01 * expected.max()
    )


def test_each_tile_has_its_own_psf():
    widths = np.where(np.arange(18) < 9, 0.5, 2.0)  # south and north
    geom = WcsGeom.create(binsz=10, frame="galactic")
    psf = PSFMap.from_gauss(TRUE, RAD, 1 * u.deg, geom=geom)
    for row, width in enumerate(widths):
        own = PSFMap.from_gauss(TRUE, RAD, width * u.deg).psf_map.data[..., 0, :1]
        psf.psf_map.data[..., row, :] = own
    data = dataset(64, "DISK(45,0,48)", psf=psf)
    flat = WcsGeom.create(binsz=0.5, width=(10, 100), frame="galactic", skydir=(45, 0))
    spots = np.abs(flat.get_coord().lat.value) - 40, flat.get_coord().lon.value - 45
    counts = folded(data, template(flat, 1e-9 + (np.hypot(*spots) < 0.5)))[0]
    for latitude, width in ((-40, 0.5), (40, 2.0)):
        place = SkyCoord(45, latitude, unit="deg", frame="galactic")
        offsets = centers(data).separation(place).deg
        near = offsets < 7.5
        square = np.average(offsets[near] ** 2, weights=counts[near]) / 2
        # Spot and pixel add 0.1. At a tile's rim, its projection is 3% off one way.
        assert np.sqrt(square) == pytest.approx(np.sqrt(width**2 + 0.1), abs=0.08)


def test_a_template_keeps_its_corners():
    flat = WcsGeom.create(npix=40, binsz=0.25, frame="galactic", skydir=(30, 0))
    counts = folded(dataset(128, "DISK(30,0,12)", sigma=0.2), template(flat, 1.0))
    # Gammapy's interpolation ends between the outer pixels' centres and their edges.
    side = np.degrees(np.sqrt(counts[0].sum() / EVENTS[0]))
    assert 9.7 < side < 10.05


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
@pytest.mark.parametrize("latitude", [90, -89.8])
def test_a_point_at_a_pole_keeps_its_counts(frame, latitude):
    place = SkyCoord(10, latitude, unit="deg", frame=frame)
    counts = folded(dataset(64), models.PointSpatialModel.from_position(place))
    assert_allclose(counts.sum(axis=1), EVENTS, rtol=0.005)


@pytest.mark.parametrize("radius", [0.01, 0.05, 0.5] * u.deg)
def test_a_small_shell_or_disc_keeps_its_counts(radius):
    data, place = dataset(256, "DISK(30,0,5)"), {"lon_0": "30 deg", "frame": "galactic"}
    shell = models.ShellSpatialModel(radius=0.75 * radius, width=radius / 4, **place)
    for shape in (shell, models.DiskSpatialModel(r_0=radius, **place)):
        assert_allclose(folded(data, shape).sum(axis=1), EVENTS, rtol=0.005)


def test_a_search_takes_an_isotropic_model_as_known():
    data = dataset(8)
    glow = Map.from_geom(data.counts.geom, data=50.0)
    glow.data *= (EVENTS / EVENTS[0])[:, None]
    data.counts = simulate_counts(data.background, glow, random_state=0)
    shape = models.ConstantSpatialModel(value=50 / EVENTS[0] * 192 / np.pi / u.sr)
    data.models = [models.SkyModel(SPECTRUM, shape)]
    maps = MultiscaleMapEstimator([1]).run(data)
    assert_allclose(maps["known_sources"].data[0], glow.data.sum(axis=0), rtol=1e-3)
    assert min(maps.p_value, maps.deficit_p_value) > 0.01


@pytest.mark.parametrize("shape", [None, models.ConstantFluxSpatialModel()])
def test_a_flux_for_each_pixel_is_refused(shape):
    with pytest.raises(ValueError, match=r"HEALPix map of dataset 'sky'; give it a"):
        folded(dataset(2), shape)


def test_a_template_of_counts_is_refused():
    data = dataset(2)
    model = models.TemplateNPredModel(data.background, name="glow", filename="a.fits")
    with pytest.raises(ValueError, match=r"'glow'.*as a Map in known_sources"):
        MultiscaleMapEstimator([1]).run(data, known_sources=model)
