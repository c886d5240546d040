"""Regions on any grid, against a slow test of each pixel's direction."""

import astropy.units as u
import numpy as np
import pytest
import regions as reg
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from gammapy.maps import HpxGeom, WcsGeom
from numpy.testing import assert_array_equal

from gammapy_minkowski.geometry.canvas import GridCanvas, canvas_of

FRAMES = {
    "icrs": ("RA--", "DEC-"),
    "fk4": ("RA--", "DEC-"),
    "galactic": ("GLON", "GLAT"),
    "barycentricmeanecliptic": ("ELON", "ELAT"),
}
ALL_SKY = ("AIT", "CAR", "MOL", "ZEA", "HPX", "SFL")


def random_sky(rng):
    """Return a grid, and its pixels' positions from the WCS library alone."""
    frame, projection = rng.choice(list(FRAMES)), rng.choice([*ALL_SKY, "TAN", "SIN"])
    scale = 2.5 if projection in ALL_SKY else rng.choice([0.01, 0.7])
    order = slice(None, None, rng.choice([1, 1, -1]))
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"{axis}-{projection}" for axis in FRAMES[frame]][order]
    wcs.wcs.crval = [rng.uniform(0, 360), rng.choice([0, 0, 35, -89.9])][order]
    wcs.wcs.crpix = 72.5, 36.5
    wcs.wcs.cdelt = scale * rng.choice([-1, 1], 2) * [1, rng.choice([1, 1.2])]
    turn = rng.choice([0, rng.uniform(0, 7)])
    wcs.wcs.pc = [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    if frame == "fk4":
        wcs.wcs.radesys, wcs.wcs.equinox = "FK4", 1950
    lon, lat = wcs.wcs_pix2world(*np.indices((72, 144))[::-1], 0)[order]
    lat[np.abs(lat) > 90] = np.nan
    return (
        WcsGeom(wcs, (144, 72)),
        SkyCoord(lon, lat, unit="deg", frame=str(frame)),
        scale,
    )


def random_center(rng, sky):
    """Return a pixel, the map's rim, a pole or the far side, in any frame."""
    on_sky = sky[np.isfinite(sky.data.lat)]
    middle = sky[36, 72]
    places = [
        on_sky[rng.integers(len(on_sky))],
        on_sky[np.argmax(on_sky.separation(middle))],
        middle,
        SkyCoord(10, rng.choice([-90, 90]), unit="deg", frame=sky.frame.name),
        middle.directional_offset_by(0, 180 * u.deg),
    ]
    center = places[rng.choice(5, p=[0.4, 0.25, 0.15, 0.1, 0.1])]
    return center.transform_to(str(rng.choice(list(FRAMES))))


def random_shape(rng, center, size, sky):
    """Return a shape, and for each pixel a number that is below 1 inside."""
    sky = sky.transform_to(center.frame.name)
    distance, bearing = center.separation(sky).deg, center.position_angle(sky).rad
    kind = rng.choice(["Circle", "Ellipse", "Rectangle", "Polygon"])
    if kind == "Polygon":
        return random_star(rng, center, min(size, 80), distance, bearing)
    width, height, angle = size, size * rng.uniform(0.2, 1), rng.uniform(-4, 4)
    # An angle of 0 puts the height along north, and the width along west.
    along, across = (
        distance * np.sin(bearing - angle),
        distance * np.cos(bearing - angle),
    )
    if kind == "Circle":
        level, sizes, rest = distance / size, [size], []
    else:
        norm = np.hypot if kind == "Ellipse" else np.maximum
        level = norm(np.abs(along) / width, np.abs(across) / height)
        sizes, rest = [2 * width, 2 * height], [angle * u.rad]
    if rng.random() < 0.3:
        kind, level = f"{kind}Annulus", np.maximum(level, 0.5 / (level + 1e-12))
        sizes = [factor * value for value in sizes for factor in (0.5, 1)]
    return getattr(reg, f"{kind}SkyRegion")(center, *(sizes * u.deg), *rest), level


def random_star(rng, center, size, distance, bearing):
    """Return a concave polygon; great circles are straight in a gnomonic plane."""
    bearings = (np.arange(7) + rng.uniform(0, 0.9, 7)) * 2 * np.pi / 7
    reaches = size * rng.uniform(0.3, 1, 7)
    corners = center.directional_offset_by(bearings * u.rad, reaches * u.deg)
    points = np.tan(np.radians(reaches)) * np.exp(1j * bearings)
    end = np.searchsorted(bearings, bearing) % 7
    edge = points[end] - points[end - 1]
    rim = (points[end].conj() * edge).imag / (np.exp(-1j * bearing) * edge).imag
    level = distance / np.degrees(np.arctan(rim))
    return reg.PolygonSkyRegion(corners[:: rng.choice([1, -1])]), level


@pytest.mark.parametrize("seed", range(30))
def test_each_pixel_is_inside_if_its_direction_is(seed):
    rng = np.random.default_rng(seed)
    geom, sky, scale = random_sky(rng)
    canvas = GridCanvas(geom)
    covered = 0
    for _ in range(5):
        size = scale * rng.choice([4, 12, 45])
        shape, level = random_shape(rng, random_center(rng, sky), size, sky)
        image = canvas.draw_all([shape])
        clear = ~(np.abs(level - 1) < 1e-4)  # FK4 is no exact rotation of the others
        assert_array_equal(image[clear], (level < 1)[clear])
        covered += image.sum()
    assert covered > 20


@pytest.mark.parametrize("seed", range(8))
def test_regions_on_healpix(seed):
    pytest.importorskip("healpy")
    rng, region = np.random.default_rng(seed), "DISK(10,70,60)" if seed > 3 else None
    geom = HpxGeom(16, seed % 2 == 0, ("icrs", "galactic")[seed // 2 % 2], region)
    sky, covered = geom.get_coord().skycoord[None], 0
    for size in (8, 20, 45):
        center = sky[0, rng.choice(sky.size)].directional_offset_by(
            1 * u.deg, 1 * u.deg
        )
        shape, level = random_shape(rng, center, size, sky)
        image, clear = canvas_of(geom).draw_all([shape]), ~(np.abs(level - 1) < 1e-4)
        assert_array_equal(image[clear], (level < 1)[clear])
        covered += image.sum()
    assert covered > 20


def draw(shape, **options):
    geom = WcsGeom.create(binsz=1, frame="galactic", **options)
    return GridCanvas(geom).draw_all([shape]), geom.get_coord()


def polygon(lon, lat):
    return reg.PolygonSkyRegion(SkyCoord(lon, lat, unit="deg", frame="galactic"))


def test_a_polygon_across_the_seam():
    shape = polygon([175, 185, 185, 175], [-4, -4, 4, 4])
    assert draw(shape, proj="CAR")[0].sum() == 80
    # On the rim of AIT, each half is 3.5 x 11.3 pixels, and holds 4 x 12 centres.
    assert draw(shape, proj="AIT")[0].sum() == 96


@pytest.mark.parametrize("step", [1, -1])
def test_a_polygon_longer_than_half_the_sky(step):
    lon = np.arange(-150, 151, 5)
    shape = polygon(np.r_[lon, lon[::-1]][::step], np.repeat([5, -5], len(lon))[::step])
    image, coords = draw(shape, proj="CAR")
    inside = (np.abs(coords.lat.value) < 5) & (np.abs(coords.lon.value - 180) > 30)
    assert_array_equal(image, inside)


def test_a_polygon_around_the_pole():
    image, coords = draw(polygon(np.arange(0, 360, 5), np.full(72, -70)), proj="CAR")
    assert_array_equal(image, coords.lat.value < -70)


@pytest.mark.parametrize(
    ("lon", "cause"), [([0, 180, 90], "opposite"), ([0, np.nan, 9], "NaN")]
)
def test_a_polygon_without_a_meaning_is_refused(lon, cause):
    with pytest.raises(ValueError, match=cause):
        draw(polygon(lon, [0, 0, 40]))


def test_a_hole_does_not_depend_on_what_contains_makes_of_include(monkeypatch):
    def plain_contains(self, pixels):
        return self.center.separation(pixels) < self.radius

    hole = reg.CirclePixelRegion(reg.PixCoord(9, 9), 1.1, meta={"include": False})
    before = draw(hole)[0]
    monkeypatch.setattr(reg.CirclePixelRegion, "contains", plain_contains)
    assert_array_equal(draw(hole)[0], before)
    assert (~before).sum() == 5
    assert hole.meta == {"include": False}
