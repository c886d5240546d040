"""Masks from maps, regions and DS9 files."""

import astropy.units as u
import numpy as np
import pytest
import regions as reg
from astropy.coordinates import SkyCoord
from builders import CENTER, filled, grid, poisson, used
from gammapy.maps import WcsGeom
from numpy.testing import assert_array_equal

GEOM = grid()
CIRCLE = reg.CircleSkyRegion(CENTER, 0.3 * u.deg)
BOX = reg.RectangleSkyRegion(CENTER, 1.02 * u.deg, 0.22 * u.deg)
IN_CIRCLE, IN_BOX = (GEOM.region_mask([shape]).data for shape in (CIRCLE, BOX))
CLEAN = "icrs\ncircle(83.6,22.0,0.3)\n"


@pytest.fixture
def mask_of(run):
    def pixels_used(mask, geom=GEOM):
        return used(run(poisson(geom, 2), background=2, mask=mask))

    return pixels_used


@pytest.mark.parametrize(
    "mask",
    [
        CIRCLE,
        [CIRCLE],
        reg.Regions([CIRCLE, reg.TextSkyRegion(CENTER, "a label")]),
        CIRCLE.to_pixel(GEOM.wcs),
        reg.CircleSkyRegion(CENTER.galactic, 18 * u.arcmin),
        reg.CircleSkyRegion(CENTER.fk4, 0.3 * u.deg),
        "icrs;circle(83.6, 22, 0.3)",
        GEOM.region_mask([CIRCLE]),
        filled(GEOM, IN_CIRCLE),
    ],
)
def test_each_form_gives_the_same_mask(mask_of, mask):
    assert_array_equal(mask_of(mask), IN_CIRCLE)


def test_compound_and_excluded_regions(mask_of):
    hole = CIRCLE.copy(meta=reg.RegionMeta(include=False))
    assert_array_equal(mask_of([CIRCLE, BOX.to_pixel(GEOM.wcs)]), IN_CIRCLE | IN_BOX)
    assert_array_equal(mask_of(CIRCLE & BOX), IN_CIRCLE & IN_BOX)
    assert_array_equal(mask_of((CIRCLE ^ BOX).to_pixel(GEOM.wcs)), IN_CIRCLE ^ IN_BOX)
    assert_array_equal(mask_of(hole), ~IN_CIRCLE)
    for mask in ([hole, BOX], hole & BOX, BOX & hole):
        assert_array_equal(mask_of(mask), IN_BOX & ~IN_CIRCLE)


@pytest.mark.parametrize(
    "text",
    [
        "annulus(83.6,22,0.2,0.4)",
        "ellipse(83.6,22,0.2,0.4,30)",
        "box(83.6,22,0.21,0.9,30)",
        "polygon(83.3,21.8,83.9,21.7,83.7,22.4)",
    ],
)
def test_shapes_equal_those_of_gammapy(mask_of, text):
    shapes = list(reg.Regions.parse(f"fk5\n{text}", format="ds9"))
    assert_array_equal(mask_of(f"fk5;{text}"), GEOM.region_mask(shapes).data)


@pytest.mark.parametrize("proj", ["CAR", "AIT"])
@pytest.mark.parametrize("center", [(180, 0), (179, 60), (30, 85), (20, 0)])
def test_circles_stay_circles_on_all_sky_maps(mask_of, proj, center):
    geom = WcsGeom.create(binsz=3, proj=proj, frame="galactic")
    center = SkyCoord(*center, unit="deg", frame="galactic")
    distance = geom.get_coord().skycoord.separation(center).deg
    mask = mask_of(reg.CircleSkyRegion(center.icrs, 14 * u.deg), geom)
    assert mask[distance < 13.8].all()
    assert not mask[distance > 14.2].any()


def test_regions_on_the_far_side_of_the_sky_cover_nothing(mask_of):
    far = reg.CircleSkyRegion(SkyCoord(263.6, -22, unit="deg"), 1 * u.deg)
    assert_array_equal(mask_of([far, CIRCLE]), IN_CIRCLE)
    with pytest.raises(ValueError, match="mask covers no pixel"):
        mask_of(far)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        f"# by Andr\xe9; see circle 2\n\n\n{CLEAN}\n \n".encode("cp1252"),
        CLEAN.upper().encode(),
        b"  icrs # the frame\n\tcircle ( 83.6 , 22.0 , 0.3 ) # Crab; a nebula",
        b"icrs circle 83.6 22 0.3",
        b'global color=green font="helvetica 10"\nicrs\n'
        b'circle(05:34:24.0,+22:00:00,1080") # text={a;b} width=2',
        "ICRS;circle(5h34m24s,\u00a022d00m00s,18\u2032)".encode(),
        b"image\ncircle(15.5,12.5,6)\npoint(1,1) # point=x\n# text(3,3) text={a}",
        b"icrs;circle(83.6,22,0.1) # color=red;circle(83.6,22,0.3)",
    ],
)
def test_ds9_files_as_people_save_them(mask_of, content, tmp_path, monkeypatch):
    (tmp_path / "r\xe9gion (1).txt").write_bytes(content)
    monkeypatch.setenv("FOLDER", str(tmp_path))
    assert_array_equal(mask_of("$FOLDER/r\xe9gion (1).txt"), IN_CIRCLE)


@pytest.mark.parametrize(
    "hole", ["-circle(83.6,22,.3)", "circle 83.6 22 .3 # include=0"]
)
def test_ds9_excludes(mask_of, hole):
    mask = mask_of(f"icrs\nbox(83.6,22,1.02,0.22)\n{hole}")
    assert_array_equal(mask, IN_BOX & ~IN_CIRCLE)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("circle(83.6,22,0.3)", "line 1.*frame is missing"),
        ("physical\ncircle(10,10,3)", "line 1.*no DS9 frame"),
        (f"My regions\n{CLEAN}", "line 1.*comment starts with"),
        (f"{CLEAN}cirle(83,22,1)", "line 3.*shape"),
        (f"{CLEAN}panda(83,22,0,360,4,1,2,1)", "line 3.*shape"),
        ("icrs\ncircle(83,6,22,0,0,3)", "line 2.*decimals with a point"),
        ("icrs\ncircle(05 34 24 +22 00 00 0.3)", "line 2.*sexagesimal"),
        ("icrs\ncircle(83.6,22,0.", "line 2.*cut short"),
        ("icrs\ncircle(83.6,122,0.3)", "line 2.*cannot read"),
        ("icrs\ncircle(83.6,22,3p)", "line 2.*cannot read"),
        ("icrs\ncircle(83.6,22,-1)", "line 2.*cannot read"),
        ("icrs\npoint(83.6,22)", "no region with an area"),
        ("", "no region with an area"),
        ("\0\1", "not a text file"),
    ],
)
def test_unclear_ds9_files_are_refused(mask_of, text, cause, tmp_path):
    (tmp_path / "mask.reg").write_text(text)
    with pytest.raises(ValueError, match=rf"mask\.reg.*{cause}"):
        mask_of(tmp_path / "mask.reg")


def test_a_mask_in_a_fits_file(mask_of, tmp_path):
    GEOM.region_mask([CIRCLE]).write(tmp_path / "mask.fits.gz")
    assert_array_equal(mask_of(tmp_path / "mask.fits.gz"), IN_CIRCLE)


@pytest.mark.parametrize(
    "mask", [filled(GEOM, 0.5), filled(GEOM, np.nan), IN_BOX, CENTER, []]
)
def test_what_is_no_mask_is_refused(mask_of, mask):
    with pytest.raises((TypeError, ValueError), match=r"^mask"):
        mask_of(mask)
