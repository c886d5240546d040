import sys

import numpy as np
import pytest
from gammapy.maps import HpxGeom, Map
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_minkowski.geometry import alignment, healpix
from gammapy_minkowski.geometry.sky import separation, sky_of, to_directions

hp = pytest.importorskip("healpy")

PART = "DISK(350,60,40)"


@pytest.mark.parametrize("region", [None, PART])
@pytest.mark.parametrize(("nest", "frame"), [(True, "galactic"), (False, "icrs")])
def test_the_sky_agrees_with_gammapys_coordinates(nest, frame, region):
    geom = HpxGeom(8, nest, frame, region)
    sky, expected = sky_of(geom), to_directions(geom.get_coord().skycoord)
    pixels = np.arange(len(expected))
    assert_allclose(sky.directions(pixels), expected, atol=1e-12)
    assert_array_equal(sky.pixels_at(expected), pixels)
    assert sky.pixels_at(np.full(3, np.nan)) == -1
    assert (sky.pixels_at(-expected) == -1).all() == (region is not None)
    assert_allclose(sky.solid_angles(pixels), geom.solid_angle().to_value("deg2")[0])
    assert sky.width * sky.pixel_size == pytest.approx(85 if region else 180, abs=5)
    for radius in (0.1, 21, 131):
        near = np.flatnonzero(separation(expected, expected[9]) <= radius)
        assert_array_equal(sky.disc(expected[9], radius), near)


@pytest.mark.parametrize("nside", [8, 32])
@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("target", [HpxGeom(8, True), HpxGeom(8, False, region=PART)])
def test_counts_are_reordered_cut_and_summed(nside, nest, target):
    geom = HpxGeom(nside, nest)
    counts = Map.from_geom(geom, data=np.random.default_rng(0).random(geom.data_shape))
    holders = hp.ang2pix(
        8, *hp.pix2ang(nside, np.arange(12 * nside**2), nest), target.nest
    )
    expected = np.bincount(holders, counts.data)[target.get_idx()[0]]
    assert_allclose(alignment.in_counts("background", counts, target), [expected])


def test_a_mask_of_another_resolution():
    coarse = Map.from_geom(HpxGeom(2, True), data=np.arange(48) % 3 == 0)
    fine = Map.from_geom(
        HpxGeom(8, False), data=hp.reorder(coarse.data.repeat(16), n2r=True)
    )
    assert_array_equal(
        alignment.aligned("mask", coarse, fine.geom, repeat=True), [fine.data]
    )
    assert_array_equal(
        alignment.aligned("mask", fine, coarse.geom, repeat=True), [coarse.data]
    )
    fine.data[0] ^= True
    with pytest.raises(ValueError, match="splits some"):
        alignment.aligned("mask", fine, coarse.geom, repeat=True)


@pytest.mark.parametrize(
    ("geom", "cause"),
    [
        (HpxGeom(4), "NSIDE 4, NESTED.*NSIDE 8, NESTED.*resolution is coarser"),
        (HpxGeom(24, nest=False), "NSIDE 24, RING.*power of 2"),
        (HpxGeom(8, frame="galactic"), "another frame"),
        (HpxGeom(8, region=PART), "lacks some"),
        (Map.create(npix=5).geom, "only one of them is HEALPix"),
    ],
)
def test_what_cannot_be_converted_exactly(geom, cause):
    with pytest.raises(ValueError, match=f"background.*{cause}"):
        alignment.in_counts("background", Map.from_geom(geom), HpxGeom(8))


def test_a_missing_healpy_is_named(monkeypatch):
    geom = HpxGeom(8)
    monkeypatch.setitem(sys.modules, "healpy", None)
    with pytest.raises(ImportError, match=r"pip install healpy.*\[healpix\]"):
        healpix.check_geom("counts", geom)
