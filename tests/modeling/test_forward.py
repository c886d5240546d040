"""The forward model, against events that are drawn one by one and against Gammapy."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from builders import CENTER, altered, dataset, grid, point_source
from gammapy.irf import EDispKernel, EDispKernelMap
from gammapy.maps import HpxGeom, Map, MapAxis, WcsGeom
from numpy.testing import assert_allclose
from scipy import signal, special

from gammapy_minkowski.geometry.sky import sky_of, to_directions
from gammapy_minkowski.inputs.arguments import read_planes
from gammapy_minkowski.modeling.forward import ForwardModel, spread
from gammapy_minkowski.modeling.source import Source
from gammapy_minkowski.stats.planes import Planes
from gammapy_minkowski.stats.psf import Psf
from gammapy_minkowski.stats.response import Response

pytestmark = pytest.mark.kernel

TWO = Psf((0.7, 0.3), (0.02, 0.06))
RINGED = Psf((0.7, 0.3), (0.03, 0.04), (0, 0.2))
NPIX, PIXEL, FINE = 31, 0.04, 15


def drawn(geom, source, psf=None):
    image = np.zeros(geom.data_shape)
    pixels, shares = spread(sky_of(geom), source, psf, lost=1e-6)
    image.ravel()[pixels] = shares
    return image


def brightness(source, east, north):
    """Return a shape's surface brightness, from its definition."""
    squares = (east**2 + north**2) / source.radius**2
    if source.shape == "disk":
        return 1.0 * (squares < 1)
    if source.shape == "shell":
        outer, inner = ((r**2 - squares).clip(0) for r in (1, source.inner_ratio))
        return np.sqrt(outer) - np.sqrt(inner)
    angle = np.radians(source.position_angle)
    along = east * np.sin(angle) + north * np.cos(angle)
    across = (east * np.cos(angle) - north * np.sin(angle)) / source.axis_ratio
    return np.exp(-(along**2 + across**2) / (2 * source.radius**2))


@pytest.mark.parametrize("psf", [TWO, RINGED])
@pytest.mark.parametrize(
    "shape",
    [
        {"shape": "gaussian", "radius": 0.01},
        {"shape": "ellipse", "radius": 0.1, "axis_ratio": 0.3, "position_angle": 25},
        {"shape": "disk", "radius": 0.25},
        {"shape": "disk", "radius": 0.2, "tilt": (0.2, -0.1)},
        {"shape": "shell", "radius": 0.25, "inner_ratio": 0.95},
        {"shape": "shell", "radius": 0.04, "inner_ratio": 0.6},
    ],
)
def test_a_shape_is_its_brightness_folded_and_summed_in_pixels(shape, psf):
    geom = grid(npix=NPIX, binsz=PIXEL, skydir=(30, 0))
    source = Source(to_directions(geom.wcs.pixel_to_world(15.3, 14.8)), **shape)
    steps = (np.arange(NPIX * FINE) - (NPIX * FINE - 1) / 2) * PIXEL / FINE
    east, north = 0.3 * PIXEL - steps, steps[:, None] + 0.2 * PIXEL
    sky, kernel = (
        brightness(source, east, north),
        psf.density(np.hypot(steps, steps[:, None])),
    )
    slow = signal.fftconvolve(sky / sky.sum(), kernel / kernel.sum(), "same")
    slow *= 1 + (source.tilt[0] * east + source.tilt[1] * north) / source.radius
    slow = slow.reshape(NPIX, FINE, NPIX, FINE).sum(axis=(1, 3))
    # A pixel that is taken for a Gaussian costs up to 1% at a sharp peak or rim.
    assert_allclose(drawn(geom, source, psf), slow, atol=0.012 * slow.max())
    assert_allclose(drawn(geom, source, psf).sum(), slow.sum(), atol=2e-3)


@pytest.mark.parametrize("case", ["aitoff", "oblong", "healpix", "pole"])
def test_a_point_fills_any_pixels_as_its_events_do(case):
    where, sigma = SkyCoord(168, 58, unit="deg", frame="galactic"), 0.6
    if case == "aitoff":
        geom = WcsGeom.create(binsz=1, frame="galactic", proj="AIT")
    elif case == "oblong":
        geom = WcsGeom.create(npix=21, binsz=(0.5, 1.5), skydir=where.icrs)
    else:
        pytest.importorskip("healpy")
        geom = HpxGeom.create(nside=32, frame="galactic")
        where = (
            SkyCoord(90, 88.7, unit="deg", frame="galactic")
            if case == "pole"
            else where
        )
    rng, n, events = np.random.default_rng(0), 200_000, Map.from_geom(geom)
    radii = rng.rayleigh(sigma, n) * u.deg
    events.fill_by_coord(
        where.directional_offset_by(rng.uniform(0, 360, n) * u.deg, radii)
    )
    expected = n * drawn(geom, Source(to_directions(where)), Psf.gaussian(sigma))
    # Noise gives about 1 for each of a few dozen pixels; the source has 450 sigma.
    assert np.nansum((events.data - expected) ** 2 / (expected + 3)) < 120


def test_an_elliptical_psf_turns_with_the_map():
    geom = altered(
        grid(npix=41, binsz=0.02), PC1_1=0.8, PC1_2=-0.6, PC2_1=0.6, PC2_2=0.8
    )
    y, x = np.indices((41, 41)) - 20
    kernel = np.exp(-((x + y / 2) ** 2) / 32 - y**2 / 8)
    psf = Psf.from_image(kernel, (0.02, 0.02))
    image = drawn(geom, Source(to_directions(CENTER)), psf)
    assert_allclose(image, kernel / kernel.sum(), atol=0.01 * image.max())


def test_the_exposure_counts_where_an_event_came_from():
    geom, columns = grid(npix=(41, 21), binsz=0.04), np.arange(41)
    exposure = np.exp(0.08 * (columns - 20)) * np.ones((1, 21, 1))
    response = Response(exposure, psfs=(Psf.gaussian(0.1),))
    model = ForwardModel(sky_of(geom), Planes.of(exposure, 1, response=response))
    for size in (0, 0.12):
        source = Source(to_directions(CENTER), 1, "gaussian", size)
        profile = model.counts([source]).sum(axis=(0, 1))
        # The exposure shifts the source itself, and the PSF adds nothing to that.
        shift = profile @ (columns - 20) / profile.sum()
        assert_allclose(shift, 0.08 * (size / 0.04) ** 2, atol=0.03)


def test_light_comes_in_over_the_rim_and_is_lost_under_a_mask():
    geom, background = grid(npix=30), np.ones((30, 30))
    background[16:] = 0
    response = Response(psfs=(Psf.gaussian(0.1),))
    model = ForwardModel(
        sky_of(geom), Planes.of(background, background, response=response)
    )
    image = model.draw(Source(to_directions(geom.wcs.pixel_to_world(-2.5, 15.5)), 1000))
    assert_allclose(image.counts.sum(), 500 * special.ndtr(-1), rtol=3e-3)
    assert_allclose(image.coverage, special.ndtr(-1) / 2, rtol=3e-3)
    far = model.draw(Source(-to_directions(CENTER)))
    assert far.counts.size == far.coverage == 0


@pytest.mark.parametrize("index", [1.1, 2.0, 3.7])
def test_a_spectrum_is_folded_as_gammapy_does(index):
    axis = MapAxis.from_energy_bounds("1 TeV", "30 TeV", 3)
    true = MapAxis.from_energy_bounds("0.3 TeV", "90 TeV", 12, name="energy_true")
    data = dataset(grid([axis]))
    data.exposure = Map.from_geom(grid([true]), unit="m2 s")
    data.exposure.data[:] = 1e8 * np.linspace(0.2, 1, 12)[:, None, None]
    data.edisp = EDispKernelMap.from_edisp_kernel(
        EDispKernel.from_gauss(true, axis, sigma=0.3, bias=0)
    )
    forward = ForwardModel.of(read_planes(data, psf="0.06 deg"))
    data.models = [sky_model := point_source(index=index)]
    flux = sky_model.spectral_model.integral(*axis.bounds).to_value("cm-2 s-1")
    counts = forward.counts([Source(to_directions(CENTER), flux, index=index)])
    assert_allclose(
        counts.sum(axis=(1, 2)), data.npred_signal().data.sum(axis=(1, 2)), rtol=2e-3
    )
