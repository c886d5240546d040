"""The whole search on HEALPix maps."""

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from builders import MISFIT
from click.testing import CliRunner
from gammapy.datasets import MapDataset, MapDatasetOnOff
from gammapy.irf import PSFMap
from gammapy.maps import HpxGeom, HpxNDMap, Map, MapAxis
from gammapy.modeling.models import (
    GaussianSpatialModel,
    PointSpatialModel,
    PowerLawSpectralModel,
    SkyModel,
)
from numpy.testing import assert_allclose, assert_array_equal
from regions import CirclePixelRegion, CircleSkyRegion, PixCoord

from gammapy_minkowski import (
    MinkowskiMapEstimator,
    MultiscaleMapEstimator,
    MultiscaleMaps,
    simulate_counts,
)
from gammapy_minkowski.cli import main
from gammapy_minkowski.geometry import healpix

hp = pytest.importorskip("healpy")

ENERGY = MapAxis.from_energy_edges([10, 30, 100] * u.GeV)
TRUE = ENERGY.copy(name="energy_true")
PLACE = SkyCoord(0.3, 40, unit="deg", frame="galactic")
PART = "DISK(0,42,12)"
SIGMA = 0.6 * u.deg  # at NSIDE 128 a pixel is 0.46 deg wide


def grid(region=PART, nside=128, nest=True, axes=(), frame="galactic"):
    return HpxGeom(nside, nest, frame, region, list(axes))


def source(geom, place=PLACE, events=150, sigma=SIGMA):
    sky = geom.to_image().get_coord().skycoord
    profile = np.exp(-0.5 * (sky.separation(place) / sigma).to_value("") ** 2)
    data = np.broadcast_to(events * profile / profile.sum(), geom.data_shape)
    return Map.from_geom(geom, data=data / geom.npix.size)


def observed(geom, level=2.0, **options):
    background = Map.from_geom(geom, data=np.full(geom.data_shape, level))
    counts = simulate_counts(background, source(geom, **options), random_state=1)
    return counts, background


def dataset(geom, name="first", kind=MapDataset):
    counts, background = observed(geom)
    exposure = Map.from_geom(geom.to_image().to_cube([TRUE]), data=1e11, unit="cm2 s")
    rad = MapAxis.from_edges(np.linspace(0, 3, 61), unit="deg", name="rad")
    parts = {"background": background}
    if kind is MapDatasetOnOff:
        off = simulate_counts(background * 5, random_state=2)
        parts = {
            "counts_off": off,
            "acceptance": background,
            "acceptance_off": background * 5,
        }
    psf = PSFMap.from_gauss(TRUE, rad, SIGMA)
    return kind(counts=counts, exposure=exposure, psf=psf, name=name, **parts)


def search(data, **options):
    return MultiscaleMapEstimator([1.3, 3]).run(data, **options)


def assert_found(maps, place=PLACE, within=0.25):
    (row,) = maps.find_sources()
    assert SkyCoord(row["ra"], row["dec"], unit="deg").separation(place).deg < within
    return row


def assert_same(maps, other):
    assert maps.meta["log_p"] == other.meta["log_p"]
    for name, value in maps.items():
        assert healpix.same_pixels(value.geom, other[name].geom)
        assert_array_equal(value.data, other[name].data)


@pytest.fixture(scope="module")
def data():
    return observed(grid())


@pytest.fixture(scope="module")
def maps(data):
    return search(data[0], background=data[1], psf=SIGMA)


def test_the_result_is_on_the_same_pixels(data, maps):
    for value in (*maps.values(), maps.at_scale(0)):
        assert isinstance(value, HpxNDMap)
        assert value.geom == data[0].geom
    assert_array_equal(maps["counts"].data, data[0].data)
    assert assert_found(maps)["excess"] == pytest.approx(150, abs=45)  # 3 sigma
    (detection,) = maps.find_detections()
    assert (detection["n_sources"], detection["euler"]) == (1, 1)
    assert maps.whole_map_p_value(4).n_exceeding == 0


def test_nested_and_ring_agree_exactly(data, maps):
    geom = grid(nest=False)
    order = healpix.places_in(geom, data[0].geom)
    counts = Map.from_geom(geom, data=data[0].data[order])
    ring = search(counts, background=data[1], psf=SIGMA)
    assert ring.meta["log_p"] == pytest.approx(maps.meta["log_p"], rel=1e-12)
    assert_array_equal(ring["significance"].data, maps["significance"].data[order])


def test_a_source_is_as_significant_anywhere():
    values = []
    for lon, lat in [(30, 10), (0, 90), (180, 0), (90, 41.81)]:
        geom, place = grid(None, 16), SkyCoord(lon, lat, unit="deg", frame="galactic")
        counts = np.rint(1e4 + source(geom, place, 8000, 6 * u.deg).data)
        maps = search(Map.from_geom(geom, data=counts), background=1e4)
        values.append(maps["detection_significance"].data.max())
        assert_found(maps, place)
    # No pixel's centre is within 0.8 pixels of a pole, where z is down by 7%.
    assert max(values) / min(values) < 1.1


def test_unseen_nan_masks_and_regions_leave_out_the_same(data):
    counts, background = data
    circle = CircleSkyRegion(PLACE, 3 * u.deg, meta={"include": False})
    outside = counts.geom.separation(PLACE).deg > 3
    masked = search(counts, background=background, mask=circle)
    assert_array_equal(np.isfinite(masked["significance"].data), outside)
    assert masked.p_value > 0.01
    for blank in (np.nan, np.float32(hp.UNSEEN)):
        blanked = counts.copy(data=np.where(outside, counts.data, blank))
        assert_same(search(blanked, background=background), masked)
    mask = counts.copy(data=np.where(outside, 1, hp.UNSEEN))
    assert_same(search(counts, background=background, mask=mask), masked)
    with pytest.raises(TypeError, match="needs a WCS grid"):
        search(counts, mask=CirclePixelRegion(PixCoord(1, 1), 3))


def test_known_sources_are_removed(data, maps):
    for known in (source(grid()), maps.find_sources()):
        assert search(data[0], background=data[1], known_sources=known).p_value > 0.01


@pytest.mark.parametrize(
    "geom", [HpxGeom(32, False, "icrs"), Map.create(binsz=2, frame="icrs").geom]
)
def test_an_exposure_on_another_grid_shapes_the_background(geom):
    def exposure(geom):
        values = 3 + 2 * np.sin(geom.get_coord().skycoord.icrs.dec)
        return Map.from_geom(geom, data=1e10 * values.value, unit="cm2 s")

    expected = exposure(grid()).data / 1e10
    background = Map.from_geom(grid(), data=expected)
    counts = simulate_counts(background, source(grid()), random_state=0)
    circle = CircleSkyRegion(PLACE, 3 * u.deg)
    estimator = MultiscaleMapEstimator([1.3, 3], background_model="fixed")
    maps = estimator.run(
        counts, exposure=exposure(geom), exclusion_mask=circle, psf=SIGMA
    )
    ratio = maps["background"].data / expected
    assert_allclose(ratio, ratio.mean(), rtol=1e-3)
    assert ratio.mean() == pytest.approx(1, abs=0.04)  # of 7000 events
    there = 3 + 2 * np.sin(PLACE.icrs.dec.rad)
    row = assert_found(maps)
    assert row["flux"] == pytest.approx(row["excess"] / there / 1e10, rel=0.02)


@pytest.mark.parametrize("kind", [MapDataset, MapDatasetOnOff])
def test_a_dataset_with_energy_bins(kind):
    data = dataset(grid(axes=[ENERGY]), kind=kind)
    maps = MultiscaleMapEstimator().run(data)
    assert maps.scales[0].to_value("deg") == pytest.approx(0.6, rel=0.05)
    assert assert_found(maps)["flux"] == pytest.approx(150 / 1e11, rel=0.3)
    by_bin = MultiscaleMapEstimator([1.3], energy_edges="all").run(data)
    assert_array_equal(by_bin["counts"].data, data.counts.data)


def test_the_models_of_a_dataset_are_known_sources():
    data = dataset(grid(axes=[ENERGY]))
    data.models = search(data).find_sources().to_models()
    maps = search(data)
    assert maps["known_sources"].data.sum() == pytest.approx(150, abs=45)
    assert maps.p_value > 0.01


@pytest.mark.parametrize(
    ("nside", "region", "nest", "latitude", "size"),
    [
        (128, PART, True, 40, 0),
        (128, PART, False, 40, 0.1),  # far below a pixel
        (128, PART, True, 30.3, 1),  # half of it is off the map
        (128, PART, True, -40, 0),  # all of it is
        (64, None, False, 89.8, 0),
        (64, None, True, -60, 5),
    ],
)
@MISFIT
def test_a_sky_model_predicts_its_counts_in_each_pixel(
    nside, region, nest, latitude, size
):
    geom = grid(region, nside, nest, axes=[ENERGY])
    place = SkyCoord(0.3, latitude, unit="deg", frame="galactic")
    shape = PointSpatialModel.from_position(place)
    if size:
        shape = GaussianSpatialModel.from_position(place, sigma=size * u.deg)
    spectrum = PowerLawSpectralModel(amplitude="1e-13 cm-2 s-1 TeV-1")
    maps = search(dataset(geom), known_sources=SkyModel(spectrum, shape))

    fine = 8 * nside
    own = geom.to_image().get_coord()
    sky = np.transpose(hp.pix2vec(fine, np.arange(12 * fine**2), nest=True))
    angles = np.degrees(np.arccos(sky @ hp.ang2vec(0.3, latitude, lonlat=True)))
    profile = np.exp(-0.5 * angles**2 / (size**2 + SIGMA.value**2))
    shares = profile.reshape(-1, 64).sum(axis=1) / profile.sum()
    pixels = hp.ang2pix(nside, own.lon.value, own.lat.value, True, lonlat=True)
    events = 1e11 * 1e-13 * (1 / 0.01 - 1 / 0.1)
    # The flat map blurs by a fifth of a pixel, and the PSF is only 0.65 of one wide.
    assert_allclose(
        maps["known_sources"].data[0],
        events * shares[pixels],
        atol=0.08 * events * shares.max(),
    )
    total = maps["known_sources"].data.sum()
    assert total == pytest.approx(events * shares[pixels].sum(), rel=0.01, abs=1e-6)


def test_datasets_on_different_parts_of_the_sky(tmp_path):
    geoms = grid(axes=[ENERGY]), grid("DISK(5,36,9)", nest=False, axes=[ENERGY])
    datasets = [dataset(geom, f"part {i}") for i, geom in enumerate(geoms)]
    circle = CircleSkyRegion(PLACE, 13 * u.deg)
    maps = search(datasets, mask=circle)
    numbers = healpix.numbers_of(maps.geom)
    sky = SkyCoord(*hp.pix2ang(128, numbers, True, True), unit="deg", frame="galactic")
    expected = np.zeros(12 * 128**2)
    for data in datasets:
        own = data.counts.geom.to_image().get_coord()
        pixels = hp.ang2pix(128, own.lon.value, own.lat.value, True, lonlat=True)
        expected[pixels] += data.counts.data.sum(axis=0)
    inside = sky.separation(PLACE).deg < 13
    assert_array_equal(maps["counts"].data[0], expected[numbers] * inside)
    assert assert_found(maps)["flux"] == pytest.approx(150 / 1e11, rel=0.3)
    apart = search(datasets, stack=False)
    assert apart["counts"].data.sum() == expected.sum()
    apart.write(tmp_path / "apart.fits")
    assert_same(MultiscaleMaps.read(tmp_path / "apart.fits"), apart)
    with pytest.raises(ValueError, match=r"different grids.*NSIDE differs"):
        search([datasets[0], dataset(grid(nside=64, axes=[ENERGY]))])


def test_a_stored_result_gives_the_same_sources(maps, tmp_path):
    maps.write(tmp_path / "result.fits.gz")
    stored = MultiscaleMaps.read(tmp_path / "result.fits.gz")
    assert_same(stored, maps)
    assert stored.geom.region == PART
    assert stored.find_sources()["ts"] == maps.find_sources()["ts"]


def test_threads_change_nothing(data, maps):
    estimator = MultiscaleMapEstimator([1.3, 3], n_jobs=2)
    assert_same(estimator.run(data[0], background=data[1], psf=SIGMA), maps)


@pytest.mark.parametrize(("radius", "projection"), [(170, "AIT"), (30, "ZEA")])
def test_peek_shows_what_is_covered_and_keeps_a_single_pixel(radius, projection):
    geom = grid(None, 128, frame="icrs")
    counts = Map.from_geom(geom, data=np.ones(geom.data_shape))
    counts.set_by_coord(PLACE.reshape(1), 40)
    mask = CircleSkyRegion(PLACE, radius * u.deg)
    maps = MultiscaleMapEstimator([0.5]).run(counts, background=1, mask=mask)
    ax = maps.peek().axes[4]
    picture = ax.images[0].get_array()
    plt.close(ax.figure)
    assert ax.wcs.wcs.ctype[0] == f"RA---{projection}"
    assert picture.max() == np.nanmax(maps["significance"].data)
    y, x = np.unravel_index(picture.argmax(), picture.shape)
    assert ax.wcs.pixel_to_world(x, y).separation(PLACE).deg < 1
    assert picture.count() / picture.size == pytest.approx(np.pi / 4, abs=0.08)


def test_the_papers_estimator_points_to_the_multiscale_one(data):
    for given in (data[0], dataset(grid(axes=[ENERGY]))):
        with pytest.raises(TypeError, match=r"HEALPix.*MultiscaleMapEstimator"):
            MinkowskiMapEstimator().run(given)


def test_the_goodness_of_fit_sees_a_source_unless_it_is_known(data, maps):
    seen = maps.goodness_of_fit()
    assert seen.excess_p_value < 1e-6
    assert seen.p_value < 0.02
    known = search(data[0], background=data[1], known_sources=source(grid()))
    check = known.goodness_of_fit()
    assert min(check.p_value, check.structure_p_value) > 0.05
    check.plot()
    plt.close("all")


def test_the_sensitivity_is_a_healpix_map():
    data = dataset(grid(axes=[ENERGY]))
    flux = MultiscaleMapEstimator([1.3]).sensitivity(data)
    assert healpix.same_pixels(flux.geom, data.counts.geom)
    # About 4.5 sigma over 4 counts in each of the 21 pixels of a resel.
    assert np.nanmedian(flux.data) * 1e11 == pytest.approx(45, rel=0.25)


@pytest.mark.parametrize("writer", ["healpy", "dataset"])
def test_the_command_line(writer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = dataset(grid(axes=[ENERGY]))
    words = ["search", "counts.fits", "--scales", "1.3", "-o", "maps.fits"]
    if writer == "dataset":
        data.write("counts.fits")
    else:
        for name in ("counts", "background"):
            whole = np.full(12 * 128**2, hp.UNSEEN)
            whole[healpix.numbers_of(grid())] = getattr(data, name).data.sum(axis=0)
            options = {"coord": "G", "dtype": float, "partial": True}
            hp.write_map(f"{name}.fits", whole, nest=True, **options)
        words += ["--background", "background.fits", "--psf", "0.6 deg"]
        words += ["--plot", "maps.png", "--sources", "sources.ecsv"]
    result = CliRunner().invoke(main, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    stored = MultiscaleMaps.read("maps.fits")
    assert healpix.same_pixels(stored.geom, grid())
    assert stored["counts"].data.sum() == data.counts.data.sum()
    assert_found(stored)
