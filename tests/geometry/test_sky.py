"""Directions, discs and tangent planes, against Astropy."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from gammapy.maps import WcsGeom
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_minkowski.geometry.sky import (
    TangentPlane,
    sky_of,
    to_directions,
    to_positions,
)

GEOMS = {
    "pole": WcsGeom.create(npix=(50, 37), binsz=1, skydir=(10, 85), proj="TAN"),
    "CAR": WcsGeom.create(binsz=4, frame="galactic", proj="CAR"),
    "AIT": WcsGeom.create(binsz=4, frame="galactic", proj="AIT"),
}


@pytest.mark.parametrize("name", GEOMS)
def test_a_disc_holds_the_pixels_within_its_radius(name):
    geom, rng = GEOMS[name], np.random.default_rng(0)
    sky, (y, x) = sky_of(geom), np.indices(geom.data_shape)
    positions = geom.wcs.pixel_to_world(x.ravel(), y.ravel())
    real = np.flatnonzero(np.isfinite(positions.spherical.lat))
    assert_array_equal(sky.pixels_at(sky.directions(real)), real)
    for pixel in rng.choice(real, 10):
        radius = rng.uniform(1, 40)
        near = np.flatnonzero(positions[real].separation(positions[pixel]).deg < radius)
        assert_array_equal(sky.disc(sky.directions(pixel), radius), real[near])


def test_the_pixels_of_the_whole_sky_add_up_to_the_sphere():
    areas = sky_of(GEOMS["CAR"]).solid_angles(np.arange(90 * 45))
    assert areas.sum() == pytest.approx(41253, rel=1e-3)


def test_a_direction_off_the_map_has_no_pixel():
    far = to_directions(SkyCoord([10], [-60], unit="deg"))
    assert sky_of(GEOMS["pole"]).pixels_at(far).tolist() == [-1]


@pytest.mark.parametrize("dec", [-89.9, 0, 40])
def test_a_plane_keeps_distances_and_position_angles(dec):
    center, angles = SkyCoord(359.9, dec, unit="deg"), np.arange(5, 360, 50) * u.deg
    points = center.directional_offset_by(angles, 7 * u.deg)
    plane = TangentPlane(to_directions(center))
    east, north = plane.project(to_directions(points))
    assert_allclose([east, north], [7 * np.sin(angles), 7 * np.cos(angles)], atol=1e-7)
    assert (
        to_positions(plane.deproject(east, north)).separation(points).deg.max() < 1e-9
    )
