"""DS9, CRTF and FITS regions: what the regions package wrote, and damaged text."""

import re
import warnings

import astropy.units as u
import numpy as np
import pytest
import regions as reg
from astropy.io import fits
from builders import CENTER, grid
from damage import damaged
from gammapy.maps import HpxGeom, WcsGeom
from numpy.testing import assert_array_equal

from gammapy_minkowski.geometry.canvas import NO_AREA, GridCanvas
from gammapy_minkowski.inputs.masks import to_mask
from gammapy_minkowski.io.regions.read import parse_regions

GEOM = grid()
OFF = CENTER.directional_offset_by(40 * u.deg, 0.113 * u.deg)
CORNERS = CENTER.directional_offset_by([0, 100, 170, 250] * u.deg, 0.47 * u.deg)
SHAPES = [
    reg.CircleSkyRegion(OFF, 0.21 * u.deg),
    reg.EllipseSkyRegion(OFF, 0.83 * u.deg, 0.31 * u.deg, 25 * u.deg),
    reg.RectangleSkyRegion(OFF, 0.73 * u.deg, 0.21 * u.deg, 70 * u.deg),
    reg.CircleAnnulusSkyRegion(OFF, 0.12 * u.deg, 0.33 * u.deg),
    reg.PolygonSkyRegion(CORNERS),
    reg.PolygonSkyRegion(CORNERS[:3].galactic),
]
FIELD = reg.CircleSkyRegion(CENTER, 0.55 * u.deg)


def mask(value):
    return to_mask("mask", value, GEOM)


def hole(shape):
    return shape.copy(meta=reg.RegionMeta(include=False))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("suffix", ["reg", "crtf", "fits"])
def test_a_file_gives_the_mask_of_the_objects(shape, suffix, tmp_path):
    path = tmp_path / f"mask.{suffix}"
    for shapes in ([shape], [hole(shape)], [FIELD, hole(shape)], [SHAPES[4], shape]):
        if suffix == "fits":
            shapes = [own.to_pixel(GEOM.wcs) for own in shapes]
        expected = mask(shapes)
        reg.Regions([own.copy() for own in shapes]).write(str(path), overwrite=True)
        assert_array_equal(mask(path), expected)


@pytest.mark.parametrize(
    "text",
    [
        "icrs;circle(83.6,22,.55);circle(83.6,22,.2) # include=False",
        'icrs;circle(83.6,22,.55);circle(83.6,22,.2) # color=red INCLUDE = "no"',
        "global include=0\nicrs\n+circle(83.6,22,.55)\ncircle(83.6,22,.2)",
        "global include=1\nicrs\ncircle(83.6,22,.55) # text={include=0}\n"
        "-circle(83.6,22,.2)",
        'icrs;annulus(83.6,22,0,.3,.55);-annulus(83.6,22,0",.2)',
        "icrs;ellipse(83.6,22,0,0,.55,.55,0);-circle(83.6,22,.2)",
        "#CRTFv0\nannulus[[83.6deg, 22deg], [0deg, 33arcmin]] coord=ICRS\n"
        "-circle [[05:34:24.0, +022.00.00.0], 2e-1deg] coord=ICRS, label='a, b=[[1]]'",
        "global coord=ICRS\nann circle[[83.6deg,22deg],5deg]\n"
        "annulus[[5h34m24s, 22d00m00s], [12', 1980\"]]",
        "#CRTF\nglobal coord=J2000\nannulus[[14.5pix, 11.5pix], [4pix, 11pix]]",
    ],
)
def test_holes_and_rings_in_any_spelling(text):
    ring = reg.CircleAnnulusSkyRegion(CENTER, 0.2 * u.deg, 0.55 * u.deg)
    assert_array_equal(mask(text), mask(ring))


def test_a_crtf_box_runs_from_corner_to_corner():
    assert mask("#CRTF\nbox[[2pix,3pix],[11pix,7pix]]").sum() == 50
    geom = grid(skydir=(0, 60))
    text = "#CRTF\nbox[[359.5deg,59.8deg],[0.5deg,60.2deg]] coord=ICRS"
    assert to_mask("mask", text, geom).sum() == 10 * 8


@pytest.mark.parametrize(
    ("left", "right", "half_width"), [(60, 300, 60), (-60, 60, 60), (180, -180, 180)]
)
def test_a_wide_crtf_box_follows_its_latitudes(left, right, half_width):
    geom = WcsGeom.create(width=(360, 40), binsz=2, frame="galactic")
    where = geom.get_coord().skycoord
    inside = (abs(where.l.wrap_at("180d").deg) < half_width) & (abs(where.b.deg) < 6)
    text = f"box[[{left}deg,-6deg],[{right}deg,6deg]], coord=GALACTIC\n"
    assert_array_equal(to_mask("mask", text, geom), inside)
    assert_array_equal(to_mask("mask", f"-{text}", geom), ~inside)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("circle[[83.6deg,22deg],1deg]", "frame is missing"),
        ("circle[[83.6deg,22deg],1deg] cord=ICRS", "no CRTF property"),
        ("circle[[83.6deg,22deg],1deg] coord=AZEL", "none of ICRS"),
        ("circle[[83.6deg,22deg],1] coord=ICRS", "with a unit"),
        ("circle[[83.6deg,22deg],3pix] coord=ICRS", "mixes pixels"),
        ("circle[[83,6deg,22deg],1deg] coord=ICRS", "decimals with a point"),
        ("circle[[05:34:24,-05:00:00],1deg] coord=ICRS", "colons mean hours"),
        ("circle[[83.6deg,22deg],1d", "cut short"),
        ("cirle[[83.6deg,22deg],1deg]", "no CRTF shape"),
    ],
)
def test_unclear_crtf_is_refused(line, cause):
    with pytest.raises(ValueError, match=f"mask, line 2.*{cause}"):
        mask(f"#CRTFv0\n{line}")


def ciao_table(rows):
    """Return regions on a grid of 0.01 degrees, whose pixel 4096.5 is the centre."""
    shape, x, y, r, component = zip(*rows, strict=True)
    sky = {"coord_ref_point": 4096.5, "unit": "pixel", "format": "D"}
    columns = [
        fits.Column("SHAPE", "16A", array=shape),
        fits.Column(
            "X",
            array=x,
            coord_type="RA---TAN",
            coord_ref_value=83.6,
            coord_inc=-0.01,
            **sky,
        ),
        fits.Column(
            "Y",
            array=y,
            coord_type="DEC--TAN",
            coord_ref_value=22.0,
            coord_inc=0.01,
            **sky,
        ),
        fits.Column("R", "2D", array=r),
        fits.Column("COMPONENT", "I", array=component),
        fits.Column("NET_COUNTS", "D", array=np.ones(len(rows))),
    ]
    return fits.BinTableHDU.from_columns(columns, name="REGION")


def test_a_table_of_ciao_is_placed_by_its_own_wcs(tmp_path):
    rows = [
        ("!Circle", 4096.5, 4096.5, (20, 0), 1),
        ("Annulus", 4096.5, 4096.5, (0, 55), 1),
        ("Box", 4096.5, 4096.5, (102, 12), 2),
    ]
    ciao_table(rows).writeto(tmp_path / "source.fits")
    ring = "icrs;annulus(83.6,22,.2,.55);box(83.6,22,1.02,.12,0)"
    assert_array_equal(mask(tmp_path / "source.fits"), mask(ring))
    ciao_table([("Pie", 4096.5, 4096.5, (1, 2), 1)]).writeto(tmp_path / "pie.fits")
    with pytest.raises(ValueError, match=r"pie\.fits: row 1.*'pie' is none of"):
        mask(tmp_path / "pie.fits")


def test_a_rotated_table_of_the_chandra_source_catalog(tmp_path):
    table = ciao_table([("Box", 4096.5 + 30, 4096.5, (42, 12), 1)])
    table.columns["X"].coord_type, table.columns["Y"].coord_type = (
        "XLON-TAN",
        "XLAT-TAN",
    )
    table.header.update(TCNAM2="RA_SRC", TCNAM3="DEC_SRC", TCROT3=30.0)
    table.writeto(tmp_path / "source.fits")
    # By the FITS standard, this turns the x axis from west to 30 degrees south of it.
    center = CENTER.directional_offset_by(240 * u.deg, 0.3 * u.deg)
    box = reg.RectangleSkyRegion(center, 0.42 * u.deg, 0.12 * u.deg, -30 * u.deg)
    assert_array_equal(mask(tmp_path / "source.fits"), mask(box))


def test_rows_without_a_component_are_intersected(tmp_path):
    table = ciao_table([("Circle", 4096.5 + x, 4096.5, (33, 0), 1) for x in (-20, 20)])
    table.columns.del_col("COMPONENT")
    table.writeto(tmp_path / "lens.fits")
    east, west = (
        reg.CircleSkyRegion(CENTER.directional_offset_by(a, 0.2 * u.deg), 0.33 * u.deg)
        for a in [90, 270] * u.deg
    )
    assert_array_equal(mask(tmp_path / "lens.fits"), mask(east) & mask(west))


@pytest.mark.parametrize("ordering", ["NUNIQ", "RANGE"])
def test_a_moc_covers_its_cells_on_any_grid(ordering, tmp_path):
    hp = pytest.importorskip("healpy")
    cells = {
        order: hp.ang2pix(2**order, ra, 22, nest=True, lonlat=True)
        for order, ra in ((7, 83.3), (9, 84.1), (0, 250))
    }
    values = [4 ** (order + 1) + cell for order, cell in cells.items()]
    if ordering == "RANGE":
        values = [(c + n) * 4 ** (29 - o) for o, c in cells.items() for n in (0, 1)]
    table = fits.BinTableHDU.from_columns([fits.Column(ordering, "K", array=values)])
    table.header.update(ORDERING=ordering, COORDSYS="C")
    table.writeto(tmp_path / "moc.fits")
    for geom in (GEOM, HpxGeom(16, frame="galactic")):
        sky = geom.get_coord().skycoord.icrs
        inside = sum(
            hp.ang2pix(2**order, sky.ra.deg, sky.dec.deg, True, True) == cell
            for order, cell in cells.items()
        )
        assert inside.any()
        for used in (True, False):
            found = to_mask("mask", tmp_path / "moc.fits", geom, inside=used)
            assert_array_equal(found.ravel(), (inside.ravel() > 0) == used)


SAMPLES = {
    "ds9": "global color=green\nfk5\ncircle(83.61,22.02,0.41) # text={a b}\n"
    "-box(05:34:24.3,+22:01:00,910\",5.1',20)\n",
    "crtf": "#CRTFv0\nglobal coord=J2000\nellipse[[83.61deg, 22.02deg], "
    "[0.52deg, 0.23deg], 30deg]\n-circle[[05:34:24.3, +22.01.00], 7.1arcmin]\n",
}


def librarys_answer(text, kind):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            return list(reg.Regions.parse(text, format=kind))
        except Exception:  # whatever it raises, it has no answer
            return None


def drawn(shapes):
    return GridCanvas(GEOM).draw_all([s for s in shapes if not isinstance(s, NO_AREA)])


@pytest.mark.parametrize("kind", SAMPLES)
def test_damaged_text_gives_the_librarys_answer_or_a_refusal(kind):
    compared, refusals = 0, []
    for text in damaged(SAMPLES[kind], 200):
        try:
            shapes = parse_regions(text, "mask")
        except ValueError as error:
            refusals.append(str(error))
            continue
        if (expected := librarys_answer(text, kind)) is not None:
            assert_array_equal(drawn(shapes), drawn(expected), err_msg=text)
            compared += 1
    assert all(re.match(r"mask, line \d+, .*: \S+", text) for text in refusals)
    assert min(compared, len(refusals)) > 30
