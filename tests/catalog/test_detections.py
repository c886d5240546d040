"""The table of detections, from whole searches."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from builders import CENTER, ENERGY, filled, grid, on_off, poisson
from gammapy.maps import Map, WcsGeom
from numpy.testing import assert_allclose

from gammapy_minkowski import DetectionTable, MultiscaleMapEstimator
from gammapy_minkowski.catalog.morphology.brightness import Brightness
from gammapy_minkowski.catalog.morphology.cutout import EqualAreaPlane, patches
from gammapy_minkowski.catalog.morphology.measure import measure_shape
from gammapy_minkowski.geometry.sky import to_directions

GEOM = grid(npix=(60, 50))
SCALE = 0.05


def ellipse(geom, center=CENTER, long=0.2, short=0.08, angle=40):
    """Return a Gaussian of height 1, with its long axis east of ICRS north."""
    pixels = geom.to_image().get_coord().skycoord.icrs
    radius = center.separation(pixels).deg
    turn = center.position_angle(pixels).rad - np.radians(angle)
    return np.exp(
        -0.5 * radius**2 * ((np.cos(turn) / long) ** 2 + (np.sin(turn) / short) ** 2)
    )


def search(counts, background=1, scales=(f"{SCALE} deg",), **options):
    estimator = MultiscaleMapEstimator(scales, background_model="fixed", **options)
    return estimator.run(counts, background=background)


def positions(table):
    return SkyCoord(table["ra"], table["dec"])


def turned():
    wcs = GEOM.wcs.deepcopy()
    wcs.wcs.pc = [[-0.8, 0.6], [0.6, 0.8]]  # mirrored too
    return WcsGeom(wcs, npix=(60, 50))


def assert_ellipse(row, center, size=1):
    a, b = size * np.sqrt(2 * np.log(2) * (np.array([0.2, 0.08]) ** 2 + SCALE**2))
    assert positions(row.table)[row.index].separation(center).deg < 0.003 * size
    assert row["area"] == pytest.approx(np.pi * a * b, rel=0.02)
    assert row["elongation"] == pytest.approx(a / b, rel=0.02)
    assert row["position_angle"] == pytest.approx(40, abs=0.5)
    assert (row["euler"], row["truncated"]) == (1, False)


@pytest.fixture(scope="module")
def maps():
    """Two sources, found with the default, fitted background."""
    point = ellipse(
        GEOM, CENTER.spherical_offsets_by(1 * u.deg, -0.7 * u.deg), 0.05, 0.05
    )
    counts = poisson(GEOM, 1 + 20 * ellipse(GEOM) + 15 * point)
    return MultiscaleMapEstimator([f"{SCALE} deg"]).run(counts, background=1)


def test_rows_have_their_sources_counts_and_outlines(maps):
    table, sources = maps.find_detections(), maps.find_sources()
    assert table["detection"].tolist() == [0, 1]
    assert table["significance"][0] == pytest.approx(maps.whole_map_significance)
    assert table["n_sources"].tolist() == np.bincount(sources["detection"]).tolist()
    totals = 2 * np.pi * np.array([20 * 0.2 * 0.08, 15 * 0.05**2]) / 0.05**2
    assert (np.abs(table["excess"] - totals) < 3 * table["excess_error"]).all()
    assert table["background_margin"][0] > table["background_margin"][1] > 1
    assert table["elongation"][0] > 1 + 5 * table["elongation_error"][0]
    assert table["elongation"][1] < 1 + 3 * table["elongation_error"][1]
    for row, region in zip(table, table.to_regions(), strict=True):
        inside = region.contains(positions(table), GEOM.wcs)
        assert np.flatnonzero(inside).tolist() == [row["detection"]]
        area = region.to_pixel(GEOM.wcs).area * 0.05**2
        assert area == pytest.approx(row["area"], rel=1e-3)
    assert (maps.find_detections() == table).all()


@pytest.mark.parametrize("name", ["a.ecsv", "a.fits", "a.reg"])
def test_full_and_empty_tables_are_stored(maps, tmp_path, name):
    full = maps.find_detections()
    empty = search(filled(GEOM, 1)).find_detections()
    assert (len(empty), empty.colnames) == (0, full.colnames)
    for table in (full, empty):
        table.write(tmp_path / name, overwrite=True)
        read = DetectionTable.read(tmp_path / name)
        for column in table.itercols():
            assert read[column.name].tolist() == column.tolist()
            assert read[column.name].unit == column.unit
            assert read[column.name].dtype.kind == full[column.name].dtype.kind


@pytest.mark.parametrize(
    ("geom", "center"),
    [
        (turned(), CENTER),
        (grid(npix=50, frame="galactic", skydir=CENTER.galactic), CENTER),
        (grid(npix=50, skydir=(0, 90)), SkyCoord(0, 89.5, unit="deg")),
        (grid(npix=(50, 70), binsz=(0.05, 0.03)), CENTER),
    ],
    ids=["turned", "galactic", "pole", "oblong pixels"],
)
def test_the_shape_is_that_on_the_sky(geom, center):
    counts = filled(geom, np.rint(100 + 1e4 * ellipse(geom, center)))
    scales = [SCALE / np.sqrt(np.prod(geom.pixel_scales.deg))]
    (row,) = search(counts, 100, scales).find_detections()
    assert_ellipse(row, center)


@pytest.mark.parametrize("kind", ["wcs", "hpx"])
def test_a_source_on_the_seam_is_whole(kind):
    if kind == "hpx":
        pytest.importorskip("healpy")
        geom = Map.create(map_type="hpx", nside=32).geom
    else:
        geom = WcsGeom.create(npix=(180, 30), binsz=2)
    center = SkyCoord(180, 0, unit="deg")
    counts = poisson(geom, 100 + 1e4 * ellipse(geom, center, 8, 3.2))
    (row,) = search(counts, 100, ["2 deg"]).find_detections()
    assert_ellipse(row, center, size=40)


def test_a_band_around_the_sky_and_a_hot_pixel_are_measured():
    geom = WcsGeom.create(npix=(72, 36), binsz=5)
    band = filled(geom, 10)
    band.data[17:19] = 20
    even = search(band, 10, [1]).find_detections()
    assert len(even) == 1
    assert np.abs(even.to_regions()[0].vertices.dec.deg).max() < 30
    band.data[18, 5] = 3000
    (row,) = search(band, 10, [1]).find_detections()
    assert row["area"] == pytest.approx(2 * np.pi * np.log(2) * 5**2, rel=0.05)
    assert row["elongation"] < 1.05
    hot = filled(GEOM, 1)
    hot.data[0, 20] = 1e7
    row = search(hot).find_detections()[0]
    assert row["truncated"]
    assert np.isfinite([row[name] for name in row.colnames[:-1]]).all()


def test_each_image_of_a_cube_has_its_row():
    geom = grid([ENERGY])
    heights = np.array([30, 0, 60])[:, None, None]
    counts = poisson(geom, 1 + heights * ellipse(geom, long=0.08))
    table = search(counts, energy_edges="all").find_detections()
    assert table["energy_bin"].tolist() == [2, 0]
    assert table["n_sources"].tolist() == [1, 1]
    assert_allclose(table["energy_min"].quantity, [4, 1] * u.TeV)


def test_off_counts_reach_the_shapes():
    dataset = on_off(alpha=0.5, background=20)
    dataset.counts.data += np.rint(30 * ellipse(dataset.counts.geom))
    maps = MultiscaleMapEstimator([1], background_model="fixed").run(dataset)
    ((_, patch),) = patches(maps, maps.search.detections(0.01))
    assert_allclose(patch.off_variance, 0.5 * patch.expected, rtol=1e-6)
    assert not patch.correlated_off


def test_an_angle_is_counted_from_the_north_at_its_own_place():
    plane = EqualAreaPlane(to_directions(SkyCoord(0, 89, unit="deg")))
    # One degree to the east, the pole lies 45 degrees to the west of "up".
    assert plane.position_angle((1, 0), 0) == pytest.approx(45, abs=0.05)


def test_the_plot_shows_data_model_residual_and_curves(maps):
    sky, model, residual, *curves = maps.plot_detection(1).axes
    assert sky.xaxis_inverted()
    assert len(sky.lines[0].get_xydata()) == len(
        maps.find_detections().outlines()[1][0]
    )
    rows = np.flatnonzero(maps.find_sources()["detection"] == 1)
    assert [text.get_text() for text in model.texts] == [str(row) for row in rows]
    data, fitted, rest = (ax.images[0].get_array() for ax in (sky, model, residual))
    assert np.abs(data - fitted).max() < 0.25
    assert 0.6 < rest.std() < 1.3  # of some thirty independent places
    row = maps.find_detections()[1]
    for ax, name in zip(curves, ("area", "perimeter", "euler"), strict=True):
        assert np.interp(0.5, *ax.lines[0].get_data()) == pytest.approx(row[name])
        assert len(ax.collections) == 1
    sky.figure.canvas.draw()
    with pytest.raises(ValueError, match="index must be an integer from -2 to 1"):
        maps.plot_detection(2)
    with pytest.raises(ValueError, match="no detection to plot"):
        search(filled(GEOM, 1)).plot_detection()


def test_area_and_perimeter_of_a_faint_disc_are_honest():
    offsets = (np.arange(60) - 29.5) * 0.05
    fine = np.linspace(-1.5, 1.5, 301)
    disc = 0.62 * (np.hypot(offsets[:, None] / 0.45, offsets / 0.8) < 1)  # 12 sigma
    estimator, ratios, pulls = MultiscaleMapEstimator(background_model="fixed"), [], []
    for seed in range(40):
        counts = poisson(grid(npix=60), 1 + disc, seed)
        maps = estimator.run(counts, background=1, psf="0.07 deg")
        ((_, patch),) = patches(maps, maps.search.detections(0.01), 0)
        found = measure_shape(Brightness(patch))
        kernel = np.exp(-0.5 * ((fine[:, None] - offsets) / patch.scale) ** 2)
        smooth = kernel @ disc @ kernel.T
        inside = smooth > smooth.max() / 2
        a, b = (inside.any(axis=axis).sum() * 0.01 / 2 for axis in (0, 1))
        truth = (
            inside.sum() * 0.01**2,
            np.pi * (3 * (a + b) - np.sqrt((3 * a + b) * (a + 3 * b))),
        )
        ratios.append(found.area.value / truth[0])
        pulls.append([(v - t) / e for (v, e), t in zip(found, truth, strict=False)])
    # The areas scatter by 0.15, and a share of 68% in 40 fields by 7%.
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)
    assert_allclose(np.mean(np.abs(pulls) < 1, axis=0), 0.68, atol=0.2)


def test_pixels_of_arcseconds_are_printed_with_enough_digits():
    geom = grid(npix=40, binsz=0.5 / 3600)
    counts = poisson(geom, 1 + 50 * ellipse(geom, long=3e-4, short=3e-4))
    table = search(counts, scales=[2]).find_detections()
    for name in ("scale", "area", "area_error", "perimeter", "perimeter_error"):
        shown = float(table[name].pformat()[-1])
        assert shown == pytest.approx(table[name][0], rel=0.01, abs=0)
    centre = SkyCoord(
        *(float(table[n].pformat()[-1]) for n in ("ra", "dec")), unit="deg"
    )
    assert centre.separation(positions(table)[0]).arcsec < 0.05


def test_a_barely_exposed_corner_does_not_set_the_position():
    geom, (y, x) = grid(npix=80, binsz=0.02), np.indices((80, 80))
    background = 8 * np.exp(-np.maximum(x - 30, 0) / 9)
    corner = 3 * background * np.exp(-((x - 80) ** 2) / 800) * (abs(y - 40) < 10)
    centre = geom.wcs.pixel_to_world(22, 40)
    counts = poisson(
        geom, background + corner + 10 * ellipse(geom, centre, 0.1, 0.1), 1
    )
    estimator = MultiscaleMapEstimator(background_model="fixed")
    maps = estimator.run(counts, background=filled(geom, background), psf="0.04 deg")
    # The corner lies a degree away.
    assert positions(maps.find_detections())[0].separation(centre).deg < 0.35
