"""Grids in any frame, orientation and order of axes."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import FK5, SkyCoord
from builders import altered, filled, grid, poisson, summed
from numpy.testing import assert_allclose
from regions import CirclePixelRegion, PixCoord

from gammapy_minkowski.geometry import frames, grids

SWAPPED = {
    "CTYPE1": "DEC--TAN",
    "CTYPE2": "RA---TAN",
    "CRVAL1": 22.0,
    "CRVAL2": 83.6,
}
ECLIPTIC = {"CTYPE1": "ELON-TAN", "CTYPE2": "ELAT-TAN"}
FK4 = {"RADESYS": "FK4", "EQUINOX": 1950.0}


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({}, "icrs"),
        (SWAPPED, "icrs"),
        (FK4, "fk4"),
        ({"RADESYS": "FK5", "EQUINOX": 1975.0}, FK5(equinox="J1975")),
        (ECLIPTIC, "barycentricmeanecliptic"),
    ],
)
def test_positions_and_solid_angles(cards, frame):
    geom = altered(grid(), **cards)
    center = SkyCoord(83.6, 22, unit="deg", frame=frame).galactic
    assert frames.sky_coords(geom, 14.5, 11.5).galactic.separation(center).arcsec < 1e-3
    assert_allclose(frames.pixel_coords(geom, center), (14.5, 11.5), atol=1e-4)
    areas = grids.solid_angle(geom, (slice(0, 24), slice(0, 30)))
    assert_allclose(areas, np.radians(0.05) ** 2, rtol=1e-3)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        (FK4, "frame is fk4, not icrs"),
        (ECLIPTIC, "frame is ecliptic, not icrs"),
        ({"RADESYS": "FK5", "EQUINOX": 1975.0}, "frame is fk5 of 1975"),
        (SWAPPED, "first axis is latitude"),
        ({"CDELT1": 0.05}, "flipped along x"),
        ({"CDELT2": -0.05}, "flipped along y"),
        ({"CROTA2": 30.0}, "rotated by -?30 deg"),
        ({"CRPIX1": 16.5}, r"shifted by \(-1.00, -?0.00\) pixels"),
        ({"CDELT2": 0.051}, "pixels are 0.05 x 0.051 deg"),
    ],
)
def test_the_error_says_how_another_grid_differs(cards, cause):
    with pytest.raises(ValueError, match=f"background is on another grid.*{cause}"):
        summed(poisson(grid(), 2), background=filled(altered(grid(), **cards), 2))


def test_fk5_of_2000_passes_for_icrs():
    background = filled(altered(grid(), RADESYS="FK5", EQUINOX=2000.0), 2)
    assert_allclose(summed(poisson(grid(), 2), background=background).background, 2)


@pytest.mark.parametrize("cards", [FK4, ECLIPTIC, SWAPPED])
def test_an_exposure_is_taken_from_the_same_sky(cards):
    geom, sky = altered(grid(), **cards), grid(npix=(120, 120), binsz=0.5)
    exposure = filled(sky, sky.get_coord().lon.value - 40)
    field = summed(poisson(geom, 2), exposure=exposure)
    ratio = field.background / (
        frames.sky_coords(geom, *np.indices((24, 30))[::-1]).icrs.ra.deg - 40
    )
    assert_allclose(ratio, ratio.mean(), rtol=1e-3)


def test_a_frame_that_is_not_fixed_on_the_sky_keeps_its_pixels():
    geom = altered(grid(), CTYPE1="TLON-TAN", CTYPE2="TLAT-TAN", RADESYS="ITRS")
    circle = CirclePixelRegion(PixCoord(9, 9), 1.1)
    assert summed(poisson(geom, 2), mask=circle).used.sum() == 5
    with pytest.raises(ValueError, match=r"mask.*frame \(TLON-TAN"):
        summed(poisson(geom, 2), mask="icrs;circle(83.6,22,0.3)")


def test_angles_become_pixels():
    assert grids.as_angle("scale", 2.5) is None
    for angle in ("0.1 deg", "6'", "0d6m", 360 * u.arcsec):
        pixels = grids.to_pixels("scale", grids.as_angle("scale", angle), grid())
        assert pixels == pytest.approx(2)
    for angle in ("2", "-1 deg", "3 m", 1 * u.h, 1 * u.m, [1, 2] * u.deg, "wide"):
        with pytest.raises(ValueError, match="scale must be"):
            grids.as_angle("scale", angle)
