import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from gammapy.maps import HpxGeom, Map, MapAxis, WcsGeom
from gammapy.modeling import models as gm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gammapy_minkowski import make_source, minkowski_functionals, simulate_counts
from gammapy_minkowski.simulation.profiles import FWHM_PER_SIGMA, PIXEL_SHAPES

GEOM = WcsGeom.create(npix=(61, 41), binsz=0.02, skydir=(83, 22))
SKY_SHAPES = ("point", "gaussian", "ellipse", "disk", "projected_shell")


def source_profile(shape, image_shape, center=None, **options):
    geom = WcsGeom.create(npix=image_shape[::-1], binsz=0.02, proj="TAN")
    position = center and geom.wcs.pixel_to_world(*center[::-1])
    return make_source(geom, shape, 1, position=position, **options).data


@pytest.mark.parametrize("shape", SKY_SHAPES + PIXEL_SHAPES)
@pytest.mark.parametrize("center", [None, (20.3, 28.8)])
def test_a_profile_holds_all_events(shape, center):
    width = None if shape == "point" else 9
    profile = source_profile(shape, (41, 61), width=width, center=center)
    assert_allclose(
        np.abs(profile).sum(), 1, rtol=0.01 if shape in SKY_SHAPES else 1e-7
    )
    assert abs(profile.sum()) < 1e-12 if shape == "ripple" else profile.min() >= 0


def test_flat_fills_a_window_evenly():
    for side in (8, 15):
        assert_allclose(source_profile("flat", (side, side), width=side), side**-2.0)


def test_gaussian_equals_the_integrated_normal_distribution():
    profile = source_profile(
        "gaussian", (31, 31), width=2 * FWHM_PER_SIGMA, center=(14.2, 16.0)
    )
    y, x = (np.diff(stats.norm(c, 2).cdf(np.arange(32) - 0.5)) for c in (14.2, 16.0))
    assert_allclose(profile, np.outer(y, x), atol=1e-5)


@pytest.mark.parametrize("kind", ["wcs", "hpx"])
@pytest.mark.parametrize(
    ("shape", "options", "model"),
    [
        ("gaussian", {}, gm.GaussianSpatialModel(sigma=12 / FWHM_PER_SIGMA * u.deg)),
        (
            "ellipse",
            {"detail": "4.8 deg", "angle": 30},
            gm.GaussianSpatialModel(
                sigma=12 / FWHM_PER_SIGMA * u.deg, e=0.84**0.5, phi="30 deg"
            ),
        ),
        ("disk", {}, gm.DiskSpatialModel(r_0="6 deg")),
        (
            "projected_shell",
            {},
            gm.ShellSpatialModel(radius="4.5 deg", width="1.5 deg"),
        ),
    ],
)
def test_sky_shapes_are_gammapys(kind, shape, options, model):
    center = SkyCoord(40, 55, unit="deg")
    geom = WcsGeom.create(skydir=center.galactic, npix=100, binsz=0.5, frame="galactic")
    if kind == "hpx":
        pytest.importorskip("healpy")
        geom = HpxGeom.create(nside=128, frame="galactic")
    source = make_source(geom, shape, 1e5, position=center, width="12 deg", **options)
    model.position = center
    pixels = geom.get_coord().skycoord.icrs
    truth = 1e5 * (model(pixels.ra, pixels.dec) * geom.solid_angle()).to_value("")
    assert_allclose(source.data.sum(), 1e5, rtol=5e-3)
    # Gammapy's values are those at the pixels' centres, which tells at a sharp rim.
    assert np.abs(source.data - truth).sum() < 0.04e5
    counts = simulate_counts(Map.from_geom(geom, data=1e-9), source, random_state=0)
    assert_allclose(counts.data.sum(), 1e5, rtol=0.02)


def test_a_point_fills_one_pixel():
    assert source_profile("point", (4, 6))[2, 3] == 1
    assert source_profile("point", (5, 5), center=(0.6, 3.4))[1, 3] == 1


def test_shell_is_a_ring_of_the_given_radii():
    profile = source_profile("shell", (41, 41), width=30, detail=4)
    assert minkowski_functionals(profile > 0)[2] == 0
    assert_allclose(1 / profile.max(), np.pi * (15**2 - 11**2), rtol=0.01)


def test_filament_turns_counterclockwise():
    level = source_profile("filament", (15, 15), width=11, detail=1)
    assert_allclose(level[7, 2:13], 1 / 11)
    rising = source_profile("filament", (15, 15), width=11, detail=1, angle=45)
    assert rising[10, 10] > 0
    assert rising[4, 10] == 0


def test_ripple_changes_sign_after_half_a_wavelength():
    profile = source_profile("ripple", (12, 12), width=12, detail=3)
    assert_allclose(profile[3:], -profile[:-3])
    assert_allclose(profile.std(axis=1), 0, atol=1e-15)


def test_the_seed_places_the_clumps():
    first, again, other = (
        source_profile("clumpy", (15, 15), width=13, random_state=seed)
        for seed in (1, 1, 2)
    )
    assert_array_equal(first, again)
    assert np.abs(first - other).sum() > 0.5


def test_position_and_angles_on_the_sky():
    position = SkyCoord(83.2, 22.1, unit="deg")
    source = make_source(GEOM, "gaussian", 50, position=position.galactic, width=4)
    y, x = np.indices(source.data.shape)
    centroid = [np.average(axis, weights=source.data) for axis in (x, y)]
    assert GEOM.wcs.pixel_to_world(*centroid).separation(position).deg < 1e-5
    assert_allclose(
        make_source(GEOM, "filament", 1, width="0.3 deg", angle=0.5 * u.rad).data,
        make_source(GEOM, "filament", 1, width=15, angle=np.degrees(0.5)).data,
    )


def test_events_leave_at_an_edge_but_not_at_the_seam_of_the_sky():
    edge = GEOM.wcs.pixel_to_world(-0.5, 20)
    source = make_source(GEOM, "flat", 10, position=edge, width=6)
    assert_allclose(source.data.sum(), 5)
    sky = WcsGeom.create(binsz=5, proj="CAR")
    seam = SkyCoord(180, 0, unit="deg")
    source = make_source(sky, "flat", 10, position=seam, width=6)
    assert_allclose([source.data[:, :3].sum(), source.data[:, -3:].sum()], 5)


def test_a_cube_takes_one_number_for_each_bin():
    cube = GEOM.to_cube([MapAxis.from_energy_bounds("1 TeV", "10 TeV", 2)])
    assert_allclose(make_source(cube, "point", [3, 4]).data.sum(axis=(1, 2)), [3, 4])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shape": "disc"}, "shape must be one of"),
        ({"width": None}, "width"),
        ({"width": 1e6}, "width"),
        ({"width": "3 m"}, "width must be.* angle such as"),
        ({"detail": 9}, "detail"),
        ({"angle": 10}, "angle has no effect"),
        ({"counts": np.nan}, "counts must be finite"),
        ({"counts": [1, 2]}, "one for each image"),
        ({"position": SkyCoord(90, 22, unit="deg")}, "off the map"),
        ({"position": (83, 22)}, "one SkyCoord"),
        ({"geom": Map.from_geom(GEOM)}, "WcsGeom"),
        ({"shape": "disk", "position": SkyCoord(263, -22, unit="deg")}, "off the map"),
    ],
)
def test_bad_sources_are_refused(arguments, message):
    good = {"geom": GEOM, "shape": "shell", "counts": 1, "width": 10}
    with pytest.raises((TypeError, ValueError), match=message):
        make_source(**good | arguments)


def test_counts_are_poisson_and_repeatable():
    background = Map.from_geom(GEOM, data=3.0)
    source = make_source(GEOM, "flat", 2 * 101**2, width=101)
    counts = simulate_counts(background, source, random_state=4).data
    # 2501 pixels of mean 5: standard errors of 0.045 and 0.15, and we allow four.
    assert abs(counts.mean() - 5) < 0.18
    assert abs(counts.var() - 5) < 0.6
    assert_array_equal(simulate_counts(background, source, random_state=4).data, counts)
    assert (simulate_counts(background).data != simulate_counts(background).data).any()
    assert_array_equal(background.data, 3)


def test_unobserved_pixels_stay_empty():
    background = Map.from_geom(GEOM, data=1.0)
    background.data[20, 30:32] = 0, np.nan
    source = make_source(GEOM, "flat", 1e4, width=5)
    counts = simulate_counts(background, source, random_state=0)
    assert_array_equal(counts.data[20, 30:32], [0, np.nan])


def test_bad_expectations_are_refused():
    background = Map.from_geom(GEOM, data=1.0)
    with pytest.raises(ValueError, match="runs from -"):
        simulate_counts(background, make_source(GEOM, "ripple", 1e4, width=15))
    with pytest.raises(ValueError, match="another grid"):
        simulate_counts(background, Map.create(npix=5))
    with pytest.raises(TypeError, match="WcsNDMap"):
        simulate_counts(np.ones((5, 5)))
