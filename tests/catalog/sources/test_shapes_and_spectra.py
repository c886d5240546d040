"""Rows of all shapes and spectra, under responses that once gave false companions."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from builders import CENTER, dataset, filled, grid, point_source, poisson
from gammapy.irf import PSFMap
from gammapy.maps import HpxGeom, Map, MapAxis, WcsGeom
from gammapy.modeling import models
from numpy.testing import assert_allclose

from gammapy_minkowski import MinkowskiMapEstimator, MultiscaleMapEstimator

AXIS = MapAxis.from_energy_bounds("1 TeV", "100 TeV", 4)
TRUE = AXIS.copy(name="energy_true")
RAD = MapAxis.from_bounds(0, 1, 200, unit="deg", name="rad")
GEOM = grid([AXIS], npix=90, binsz=0.025)
LEVELS = np.array([1, 0.2, 0.04, 0.01])[:, None, None]
run = MultiscaleMapEstimator().run


def sky_model(counts, shape=None, index=2.3):
    """Return a source that gives `observed` about so many counts."""
    spectrum = models.PowerLawSpectralModel(index=index)
    spectrum.amplitude.value *= counts / 1e12 / spectrum.integral(*AXIS.bounds).value
    return models.SkyModel(spectrum, shape or point_source().spatial_model)


def observed(*sources, sigmas=0.04, levels=LEVELS, geom=GEOM, seed=0, psf=None):
    data = dataset(geom, response=True, background=filled(geom, levels))
    data.psf = psf or PSFMap.from_gauss(TRUE, RAD, sigmas * u.deg)
    data.models = list(sources)
    data.counts, data.models = poisson(geom, data.npred().data, seed), None
    return data


def photons(geom, places, sigma, n):
    rng, image = np.random.default_rng(1), Map.from_geom(geom)
    for one in places:
        angles, radii = rng.uniform(0, 360, n), rng.rayleigh(sigma, n)
        image.fill_by_coord(one.directional_offset_by(angles * u.deg, radii * u.deg))
    return image


def pulls(row, **truth):
    return np.array(
        [(row[k] - value) / row[f"{k}_error"] for k, value in truth.items()]
    )


def at_center(kind, **parameters):
    return kind.from_position(CENTER, **parameters)


SHAPES = {
    "gaussian": (
        at_center(models.GaussianSpatialModel, sigma="0.16 deg"),
        {"radius": 0.16, "size": 0.16},
    ),
    "ellipse": (
        at_center(
            models.GaussianSpatialModel, sigma="0.2 deg", e=0.84**0.5, phi="120 deg"
        ),
        {"radius": 0.2, "axis_ratio": 0.4, "position_angle": 120},
    ),
    "disk": (
        at_center(models.DiskSpatialModel, r_0="0.4 deg"),
        {"radius": 0.4, "size": 0.2},
    ),
    "shell": (
        at_center(models.ShellSpatialModel, radius="0.3 deg", width="0.1 deg"),
        {"radius": 0.4, "inner_ratio": 0.75},
    ),
}


@pytest.mark.parametrize("name", SHAPES)
def test_each_of_gammapys_shapes_is_one_row(name):
    shape, truth = SHAPES[name]
    (row,) = run(observed(sky_model(3000, shape))).find_sources()
    assert row["shape"] == name != row["runner_up"]
    assert row["shape_margin"] > 0
    assert np.abs(pulls(row, flux=3e-9, index=2.3, size_slope=0, **truth)).max() < 3.3
    assert row["size"] + 1.6 * row["size_error"] < row["size_ul"] < 1.2 * row["size"]
    assert row["name"].startswith("J0534.")
    assert not row["failed"]


def test_the_choice_of_shapes_can_be_narrowed():
    maps = run(observed(sky_model(1500, SHAPES["disk"][0])))
    (row,) = maps.find_sources(shapes=["gaussian", "point"])[:1]
    assert (row["shape"], row["runner_up"]) == ("gaussian", "point")
    (row,) = maps.find_sources(shapes="shell")
    assert (row["shape"], row["runner_up"]) == ("shell", "")
    assert set(maps.find_sources(shapes=["point"])["shape"]) == {"point"}


def test_a_shell_far_wider_than_the_scales_is_merged_from_its_pieces():
    shell = at_center(models.ShellSpatialModel, radius="0.75 deg", width="0.05 deg")
    estimator = MultiscaleMapEstimator([2, 4], background_model="fixed")
    (row,) = estimator.run(observed(sky_model(9000, shell))).find_sources()
    assert row["shape"] == "shell"
    assert np.abs(pulls(row, radius=0.8, flux=9e-9)).max() < 3.3


def test_a_lopsided_shell_is_one_row():
    data = observed(sky_model(6000, SHAPES["shell"][0]), levels=0)
    expected = np.random.default_rng(0).binomial(
        data.counts.data.astype(int), np.linspace(-0.1, 1.4, 90).clip(0, 1)
    )
    data.counts, data.background = (
        poisson(GEOM, LEVELS) + expected,
        filled(GEOM, LEVELS),
    )
    (row,) = run(data).find_sources()
    assert row["shape"] == "shell"
    assert row["tilt_east"] < -0.3 < -abs(row["tilt_north"])
    assert SkyCoord(row["ra"], row["dec"], unit="deg").separation(CENTER).deg < 0.03


def test_a_source_that_shrinks_with_energy_is_one_row_with_a_slope():
    counts = poisson(GEOM, LEVELS)
    for plane, (energy, n) in enumerate(
        zip(AXIS.center.value, (4000, 1265, 400, 126), strict=True)
    ):
        sigma = np.hypot(0.2 * energy**-0.3, 0.04)
        counts.data[plane] += photons(GEOM.to_image(), [CENTER], sigma, n).data
    data = observed()
    data.counts = counts
    (row,) = run(data).find_sources()
    assert row["size_slope_error"] < 0.03
    assert np.abs(pulls(row, size_slope=-0.3, index=2)).max() < 3.3


def test_a_soft_point_under_a_psf_that_narrows_is_a_point_with_its_flux():
    maps = run(observed(sky_model(10000, index=3.2), sigmas=[0.12, 0.08, 0.05, 0.03]))
    (row,) = table = maps.find_sources()
    assert (row["shape"], row["size"], row["e_min"], row["e_max"]) == (
        "point",
        0,
        1,
        pytest.approx(100),
    )
    assert np.abs(pulls(row, flux=1e-8, index=3.2)).max() < 3
    assert_allclose(table.to_models()[0].spectral_model.index.value, row["index"])
    (high,) = maps.find_sources(flux_range=["3 TeV", 3e4 * u.GeV])
    share = (3**-2.2 - 30**-2.2) / (1 - 100**-2.2)
    assert (high["e_min"], high["e_max"]) == (3, 30)
    assert abs(pulls(high, flux=1e-8 * share)[0]) < 3
    assert high["flux_error"] / high["flux"] > 2 * row["flux_error"] / row["flux"]


def test_a_spectrum_of_the_users_stays_fixed():
    spectrum = models.PowerLawSpectralModel(index=3)
    maps = MultiscaleMapEstimator(spectral_model=spectrum).run(observed(sky_model(900)))
    (row,), (high,) = (
        maps.find_sources(flux_range=r) for r in (None, [10, 100] * u.TeV)
    )
    assert row["index"] == 3
    assert np.isnan(row["index_error"])
    assert_allclose(high["flux"] / row["flux"], (1e-2 - 1e-4) / (1 - 1e-4))


@pytest.mark.parametrize("edges", [[10, 100], [1, 10, 100]])
def test_the_table_states_the_energies_of_its_fluxes(edges):
    estimator = MultiscaleMapEstimator(energy_edges=edges * u.TeV)
    (row,) = estimator.run(observed(sky_model(9000, index=2.6))).find_sources()
    assert_allclose([row["e_min"], row["e_max"]], [edges[0], 100])
    flux = 9e-9 * (edges[0] ** -1.6 - 100**-1.6) / (1 - 100**-1.6)
    assert np.abs(pulls(row, flux=flux, index=2.6)).max() < 3
    if len(edges) > 2:
        assert (np.abs(row["flux_by_bin"] - flux) < 3 * row["flux_by_bin_error"]).all()


def test_a_hard_source_has_the_significance_that_the_search_gave_it():
    levels = np.array([40, 4, 0.4, 0.04])[:, None, None]
    maps = run(observed(sky_model(130, index=1.01), levels=levels))
    (row,) = maps.find_sources()
    assert maps.whole_map_significance > 6
    assert 0.8 < row["significance"] / maps.whole_map_significance < 1.3


def test_a_point_where_the_psf_is_wider_is_one_point():
    psf = PSFMap.from_geom(grid([RAD, TRUE], npix=9, binsz=0.3))
    sigma = 0.04 + 0.03 * psf.psf_map.geom.separation(CENTER).deg ** 2
    shape = np.exp(-((RAD.center.value[:, None, None] / sigma) ** 2) / 2) / (
        2 * np.pi * sigma**2
    )
    psf.psf_map.quantity = np.ones((4, 1, 1, 1)) * shape / u.deg**2
    psf.exposure_map.data[:] = 1
    corner = models.PointSpatialModel.from_position(GEOM.wcs.pixel_to_world(80.5, 80.5))
    table = run(
        observed(sky_model(9000), sky_model(9000, corner), psf=psf)
    ).find_sources()
    assert list(table["shape"]) == ["point"] * 2
    assert_allclose(table["flux"], 9e-9, rtol=0.04)


@pytest.mark.parametrize("kind", ["elliptical", "ringed", "too narrow"])
def test_a_point_under_an_odd_psf_is_one_point(kind):
    y, x = np.indices((61, 61)) - 30
    radius = np.hypot(x, y)
    image = np.exp(-(radius**2) / 8)
    if kind == "elliptical":
        image = np.exp(-((x + y) ** 2) / 64 - (x - y) ** 2 / 16)
    elif kind == "ringed":
        image += 0.025 * np.exp(-((radius - 18) ** 2) / 20)
    geom = grid(npix=61, binsz=0.02)
    psf = 0.036 * u.deg if kind == "too narrow" else filled(geom, image / image.sum())
    counts = poisson(geom, 0.3 + 8000 * image / image.sum())
    (row,) = run(counts, background=0.3, psf=psf).find_sources()
    assert row["shape"] == "point"
    assert abs(pulls(row, excess=8000)[0]) < 3


def test_points_far_out_on_an_aitoff_map_and_on_its_seam():
    geom = WcsGeom.create(binsz=1, frame="galactic", proj="AIT")
    places = SkyCoord([170, 150, 180], [60, -50, 0], unit="deg", frame="galactic")
    on_sky = filled(geom, np.isfinite(geom.get_coord().lon))
    counts = (poisson(geom, 1) + photons(geom, places, 1.4, 10000)) * on_sky
    table = run(counts, background=on_sky, psf="1.4 deg").find_sources()
    assert list(table["shape"]) == ["point"] * 3
    assert len(set(table["detection"])) == 3


def test_healpix_pixels_that_are_wider_than_the_psf():
    pytest.importorskip("healpy")
    geom = HpxGeom.create(nside=32, frame="galactic")
    places = SkyCoord(
        np.arange(12) * 30 + 7.3,
        [-63.1, -20.4, 11.7, 55.2] * 3,
        unit="deg",
        frame="galactic",
    )
    counts = poisson(geom, 1) + photons(geom, places, 0.6, 3000)
    table = run(counts, background=1, psf="0.6 deg").find_sources()
    apart = SkyCoord(table["ra"], table["dec"]).match_to_catalog_sky(places)[1].deg
    assert list(table["shape"]) == ["point"] * 12
    # The mean square is 0.87, and that of 12 scatters by 0.25.
    assert 0.2 < np.mean((apart / table["position_error"]) ** 2) < 1.7


def test_the_flux_error_of_a_barely_resolved_source_allows_for_its_size():
    geom, found = grid(npix=40, binsz=0.02), []
    image = np.exp(-np.sum((np.indices((40, 40)) - 20.0) ** 2, axis=0) / 16)
    estimator = MultiscaleMapEstimator([2, 4], background_model="fixed")
    for seed in range(60):
        counts = poisson(geom, 1 + 120 * image / image.sum(), seed)
        row = estimator.run(counts, background=1, psf="0.04 deg").find_sources()[0]
        found += [*pulls(row, excess=120)]
    # Without that allowance it is 36%. Of 60, the share scatters by 6%.
    assert 0.55 <= np.mean(np.abs(found) < 1) <= 0.85


def test_angles_of_arcseconds_are_printed_with_their_digits():
    geom = grid(npix=40, binsz=0.5 / 3600)
    counts = poisson(geom, 0.2) + photons(geom, [CENTER], 1 / 3600, 900)
    table = run(counts, background=0.2, psf="1 arcsec").find_sources()
    printed = float(table["position_error"].pformat()[-1])
    assert_allclose(printed, table["position_error"][0], rtol=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"shapes": []},
        {"shapes": ["disc"]},
        {"shapes": 3},
        {"flux_range": [1, 10]},
        {"flux_range": [10, 1] * u.TeV},
        {"flux_range": [1, np.inf] * u.TeV},
        {"flux_range": 1 * u.TeV},
        {"flux_range": [1, 10] * u.TeV},  # these counts have no exposure
    ],
)
def test_bad_options_are_refused(options):
    maps = run(poisson(grid(), 2), background=2)
    with pytest.raises(ValueError, match=f"^{next(iter(options))} "):
        maps.find_sources(**options)


def test_a_point_keeps_to_the_shapes_that_are_allowed():
    (row,) = run(observed(sky_model(600))).find_sources(shapes="gaussian")
    assert row["shape"] == "gaussian"
    assert 0 < row["size_error"] < row["size_ul"] < 0.04


def test_a_row_has_no_flux_in_a_pointing_that_does_not_see_it():
    first = observed(sky_model(600))
    mask = filled(GEOM, np.arange(90) > 85).data > 0
    second = observed(seed=1).copy(name="second")
    second.mask_safe = Map.from_geom(GEOM, data=mask)
    (row,) = run([first, second], stack=False).find_sources()
    assert abs(row["flux_by_bin"][0] - row["flux"]) < 0.2 * row["flux_error"]
    assert row["flux_by_bin_error"][0] == pytest.approx(
        row["flux_error"], rel=0.2, abs=0
    )
    assert np.isnan([row["flux_by_bin"][1], row["flux_by_bin_error"][1]]).all()


def test_the_papers_estimator_takes_the_same_route():
    data = observed(sky_model(3000, SHAPES["shell"][0]))
    (row,) = (
        MinkowskiMapEstimator(9, functionals=["area"])
        .run(data)
        .find_sources(deblend=True)
    )
    assert row["shape"] == "shell"
    assert np.abs(pulls(row, flux=3e-9, index=2.3, radius=0.4)).max() < 3.3


def test_a_smooth_error_of_the_background_is_fitted_with_the_source():
    slope = 1 + 0.15 * np.sin(np.arange(90) / 25)
    data = observed(sky_model(4000, SHAPES["gaussian"][0]), levels=10 * LEVELS * slope)
    (exact,) = MultiscaleMapEstimator(background_model="fixed").run(data).find_sources()
    data.background = filled(GEOM, 10 * LEVELS)
    (row,) = run(data).find_sources()
    assert np.abs(pulls(row, flux=4e-9, radius=0.16)).max() < 3
    assert row["flux_error"] > 1.1 * exact["flux_error"]
    assert row["ts"] < exact["ts"]


def test_half_of_a_split_source_has_the_ts_of_the_split():
    geom, places = GEOM.to_image(), GEOM.wcs.pixel_to_world([42.8, 46.2], 44.5)
    counts = poisson(geom, 1) + photons(geom, places, 0.04, 250)
    maps = MultiscaleMapEstimator(background_model="fixed").run(
        counts, background=1, psf="0.04 deg"
    )
    first, second = maps.find_sources(shapes="point")
    # With its twin held, each of the two would have a TS of about 300.
    assert second["ts"] < 150 < first["ts"]


@pytest.mark.parametrize("exposure", [True, False])
def test_a_strongly_curved_spectrum_keeps_its_place_beside_a_neighbour(exposure):
    image, beside = GEOM.to_image(), CENTER.directional_offset_by(0, 0.13 * u.deg)
    data = observed()
    for plane, (own, other) in enumerate([(300, 90), (1400, 30), (800, 8), (55, 2)]):
        data.counts.data[plane] += photons(image, [CENTER], 0.04, own).data
        data.counts.data[plane] += photons(image, [beside], 0.04, other).data
    data.exposure = data.exposure if exposure else None
    table = run(data, psf="0.04 deg").find_sources()
    apart = SkyCoord(table["ra"], table["dec"]).separation(SkyCoord([CENTER, beside]))
    assert (apart.deg < 3 * table["position_error"]).all()
    assert_allclose(table["excess"], [2555, 130], atol=50)
