import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from builders import search
from gammapy.maps import HpxGeom, Map, MapAxis
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_minkowski import MultiscaleMaps
from gammapy_minkowski.geometry import healpix
from gammapy_minkowski.io.images import write_map
from gammapy_minkowski.io.map_files import read_map
from gammapy_minkowski.io.mask_files import read_mask

hp = pytest.importorskip("healpy")

ENERGY = MapAxis.from_energy_edges([1, 10, 100] * u.GeV)
VALUES = np.arange(192.0) % 5


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sky.fits"


@pytest.mark.parametrize("region", [None, "DISK(20,-30,50)"])
@pytest.mark.parametrize(
    ("axes", "options"),
    [
        ([], {}),
        ([], {"sparse": True}),
        ([ENERGY], {}),
        ([ENERGY], {"sparse": True}),
        ([ENERGY], {"format": "fgst-ccube"}),
        ([ENERGY, MapAxis.from_edges([0, 1, 2, 3], name="phase")], {}),
    ],
)
def test_gammapys_files(path, region, axes, options):
    geom = HpxGeom(4, False, "galactic", region, axes)
    data = np.random.default_rng(0).poisson(1, geom.data_shape)
    Map.from_geom(geom, data=data).write(path, **options)
    found = read_map(path)
    assert (found.geom, found.geom.region) == (geom, region)
    assert_array_equal(found.data, data)


def test_a_cube_of_gtbin(path):
    pixels = hp.query_disc(4, hp.ang2vec(0, 0, lonlat=True), np.radians(40), nest=True)
    columns = [fits.Column("PIX", "J", array=pixels)] + [
        fits.Column(f"CHANNEL{i}", "J", array=i * pixels) for i in (1, 2)
    ]
    table = fits.BinTableHDU.from_columns(columns, name="SKYMAP")
    table.header.update(PIXTYPE="HEALPIX", ORDERING="NESTED", ORDER=2, COORDSYS="GAL")
    table.header.update(INDXSCHM="EXPLICIT", HPX_REG="DISK(0,0,40)", RADECSYS="FK5")
    edges = {"E_MIN": [1e6, 1e7], "E_MAX": [1e7, 1e8]}
    bounds = [fits.Column(name, "E", "keV", array=row) for name, row in edges.items()]
    bounds = fits.BinTableHDU.from_columns(bounds, name="EBOUNDS")
    fits.HDUList([fits.PrimaryHDU(), table, bounds]).writeto(path)
    found = read_map(path)
    assert (found.geom.frame, found.geom.nest) == ("galactic", True)
    assert_allclose(found.geom.axes["energy"].edges.to_value("GeV"), [1, 10, 100])
    assert_array_equal(found.data, [pixels, 2 * pixels])

    fits.delval(path, "COORDSYS", ext=1)  # RADECSYS stands in Galactic maps too
    with pytest.raises(ValueError, match=r"no frame.*COORDSYS"):
        read_map(path)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("partial", [False, True])
def test_healpys_files(path, partial, dtype):
    values = np.arange(12 * 16**2) % 5.0  # long enough for rows of 1024 values
    values[::3] = hp.UNSEEN
    hp.write_map(path, values, nest=True, coord="C", partial=partial, dtype=dtype)
    found, seen = read_map(path), np.flatnonzero(values >= 0)
    assert (found.geom.frame, found.geom.nest, found.unit) == ("icrs", True, "")
    if partial:
        assert_array_equal(healpix.numbers_of(found.geom), seen)
    expected = values[seen] if partial else np.where(values < 0, np.nan, values)
    assert_array_equal(found.data, expected)


def test_one_of_several_columns(path):
    names = {"column_names": ["DATA", "BKG"]}
    hp.write_map(path, [VALUES, 2 * VALUES], coord="G", dtype=float, **names)
    with pytest.raises(ValueError, match=r"DATA, BKG.*file.fits\[COLUMN\]"):
        read_map(path)
    assert_array_equal(read_map(path.with_name("sky.fits[bkg]")).data, 2 * VALUES)
    assert_array_equal(
        read_mask(path.with_name("sky.fits[DATA]"), None, "").data, VALUES
    )


def write(path, columns, bands=None, name="SKYMAP", **cards):
    table = fits.table_to_hdu(Table(columns))
    header = {"ORDERING": "NESTED", "NSIDE": 4, "COORDSYS": "GAL", "EXTNAME": name}
    table.header.update({k: v for k, v in (header | cards).items() if v is not None})
    tables = [fits.table_to_hdu(Table(own)) for own in (bands or {}).values()]
    for hdu, label in zip(tables, bands or {}, strict=True):
        hdu.name = label
    fits.HDUList([fits.PrimaryHDU(), table, *tables]).writeto(path)
    return path


@pytest.mark.parametrize(
    ("bands", "cards"),
    [
        ({"ENERGIES": {"Energy": ENERGY.center}}, {}),
        ({"ENERGIES": {"energy": ENERGY.center.to_value("MeV")}}, {}),
        ({"EBOUNDS": {"e_min": [1e6, 1e7], "e_max": [1e7, 1e8]}}, {}),
        *(
            (
                {"BANDS": {"NSIDE": [4, 4], "E_MIN": [1e6, 1e7], "E_MAX": [1e7, 1e8]}},
                {"NSIDE": nside, "BANDSHDU": "BANDS"},
            )
            for nside in (None, 8)
        ),
    ],
)
def test_bins_as_the_formats_specify(path, bands, cards):
    columns = {"channel0": VALUES, "channel1": 2 * VALUES}
    found = read_map(write(path, columns, bands, **cards))
    assert_allclose(found.geom.axes["energy"].edges.to_value("GeV"), [1, 10, 100])
    assert_array_equal(found.data, [VALUES, 2 * VALUES])


def test_sparse_columns_in_lower_case(path):
    columns = {"pix": [5, 7], "channel": [1, 0], "value": [2.0, 3.0]}
    bands = {"EBOUNDS": {"E_MIN": [1e6, 1e7], "E_MAX": [1e7, 1e8]}}
    data = read_map(
        write(path, columns, bands, INDXSCHM="SPARSE", BANDSHDU="EBOUNDS")
    ).data
    assert (data[1, 5], data[0, 7], data.sum()) == (2, 3, 5)


@pytest.mark.parametrize("region", ["DISK(0,0,40)", "DISK_INC(0,0,40)"])
def test_local_rows_in_any_order(path, region):
    disc = hp.query_disc(4, (1, 0, 0), np.radians(40), "INC" in region, nest=True)
    rows = np.random.default_rng(0).permutation(len(disc))
    columns = {"PIX": rows, "VALUE": disc[rows]}
    found = read_map(write(path, columns, INDXSCHM="LOCAL", HPX_REG=region))
    assert_array_equal(healpix.numbers_of(found.geom), disc)
    assert_array_equal(found.data, disc)


def test_blanks_named_in_bad_data_and_a_leftover_region(path):
    columns = {"T": np.where(VALUES > 0, VALUES, -999).astype(int)}
    found = read_map(write(path, columns, BAD_DATA=-999, HPX_REG="DISK(0,0,40)"))
    assert_array_equal(found.data, np.where(VALUES > 0, VALUES, np.nan))


@pytest.mark.parametrize("region", ["DISK(0,0,60)", "HPX_PIXEL(RING,1,0)"])
def test_a_region_past_the_limit_is_refused_at_once(path, region):
    columns = {"PIX": [1000], "VALUE": [1.0]}
    write(path, columns, NSIDE=2**22, INDXSCHM="SPARSE", HPX_REG=region)
    with pytest.raises(ValueError, match="too many pixels"):
        read_map(path)


def test_an_exposure_cube_without_a_frame_gets_its_own_advice(path):
    write(path, {"ENERGY1": VALUES}, name="HPXEXPOSURES", COORDSYS=None)
    with pytest.raises(ValueError, match=r"COORDSYS.*gtexpcube2"):
        read_map(path)


@pytest.mark.parametrize(
    ("keyword", "value", "message"),
    [
        ("ORDERING", None, "no keyword ORDERING"),
        ("ORDERING", "NUNIQ", "multi-order.*prior"),
        ("COORDSYS", None, r"no frame \(keyword COORDSYS\)"),
        ("COORDSYS", "E", "COORDSYS = 'E'"),
        ("NSIDE", None, "NSIDE = None"),
        ("NSIDE", 8, "192 pixels.*768"),
        ("NSIDE", 2**20, "too many pixels"),
    ],
)
def test_a_header_that_would_need_a_guess(path, keyword, value, message):
    hp.write_map(path, VALUES, coord="G", dtype=float)
    fits.delval(path, keyword, ext=1)
    if value is not None:
        fits.setval(path, keyword, value=value, ext=1)
    with pytest.raises(ValueError, match=f"sky.fits.*{message}"):
        read_map(path)


@pytest.mark.parametrize("axes", [[], [ENERGY]])
@pytest.mark.parametrize("region", [None, "DISK(20,-30,50)", "listed"])
def test_our_tables_are_exact_and_others_can_read_them(path, region, axes):
    if region == "listed":
        geom = healpix.listed_geom(4, True, "icrs", np.array([3, 50, 51]), axes)
    else:
        geom = HpxGeom(4, True, "icrs", region, axes)
    data = np.random.default_rng(0).random(geom.data_shape)
    write_map(Map.from_geom(geom, data=data, unit="deg"), path)
    found = read_map(path)
    assert healpix.same_pixels(found.geom, geom)
    assert (found.unit, found.geom.axes) == ("deg", geom.axes)
    assert_array_equal(found.data, data)
    whole = hp.read_map(path, nest=True)
    assert_array_equal(whole[whole >= 0], data[0] if axes else data)
    if region != "listed":
        assert_allclose(Map.read(path).data, data, rtol=1e-6)


def test_a_result_without_bins_comes_back(path):
    counts = Map.from_geom(HpxGeom(4, frame="galactic"), data=VALUES)
    search(counts, background=2).write(path)
    assert_array_equal(MultiscaleMaps.read(path)["counts"].data, VALUES)
