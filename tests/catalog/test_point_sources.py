"""The fit of point sources."""

import os
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from builders import (
    CENTER,
    ENERGY,
    dataset,
    filled,
    grid,
    on_off,
    peak,
    point_source,
    poisson,
    run,
)
from gammapy.datasets import Datasets
from gammapy.estimators.parameter import ParameterEstimator
from gammapy.irf import PSFKernel
from gammapy.maps import HpxGeom, WcsGeom
from gammapy.modeling.models import PowerLawSpectralModel
from numpy.testing import assert_allclose
from scipy import special

from gammapy_minkowski import fit_point_sources

NEIGHBOUR = CENTER.spherical_offsets_by(0.21 * u.deg, -0.13 * u.deg)
EMPTY = CENTER.spherical_offsets_by(-0.5 * u.deg, 0.3 * u.deg)
KERNEL = PSFKernel(filled(grid(npix=3), [[1, 2, 1], [2, 4, 2], [1, 2, 1]]))


def csv(rows):
    return Table.read(f"ra,dec\n{rows}\n", format="ascii.csv")


def observed(seed=0, name="first"):
    """Return a dataset with two sources that it does not know of, and their counts."""
    models = [point_source(index=2.6), point_source(4e-10, NEIGHBOUR, name="b")]
    data = dataset(response=True, models=models, name=name)
    data.fake(seed)
    truth = [data.npred_signal([model.name]).data.sum() for model in models]
    data.models = None
    return data, np.array(truth)


def assert_counts(found, truth):
    # Four times the Poisson error, which the background raises by about a quarter.
    assert (np.abs(found - truth) < 4 * 1.25 * np.sqrt(truth)).all()


def test_a_dataset_gives_fluxes_and_loses_its_sources():
    data, truth = observed()
    fit = fit_point_sources(data, [CENTER, NEIGHBOUR.galactic, EMPTY])
    table = fit.table
    assert_counts(table["npred"][:2], truth)
    assert abs(table["index"][0] - 2.6) < 3 * table["index_err"][0] < 0.4
    flux = 1e-9 / 1.6 * (1 - 8**-1.6)
    assert abs(table["flux"][0] - flux) < 3 * table["flux_err"][0] < 0.2 * flux
    assert table["ts"][2] < 9 < 100 < table["ts"][1]
    assert table["index"][2] == 2
    assert "83.6000" in repr(fit)
    assert "<table" in fit._repr_html_()
    assert data.models is None
    assert peak(run(data)) > 50
    for known in (fit, fit.models, fit.npred):
        maps = run(data, known_sources=known)
        assert peak(maps) < 6.2
        assert maps["known_sources"].data.sum() == pytest.approx(
            table["npred"].sum(), rel=5e-3
        )


def test_the_models_of_the_dataset_stay_fixed():
    data, truth = observed()
    data.models = [point_source(index=2.6)]
    spectrum = PowerLawSpectralModel(index=2.1)
    before = data.models.to_dict(), spectrum.to_dict()
    fit = fit_point_sources(data, NEIGHBOUR, spectral_model=spectrum)
    assert_counts(fit.table["npred"], truth[1])
    assert fit.models[0].spectral_model.index.value == 2.1
    assert (data.models.to_dict(), spectrum.to_dict()) == before
    assert peak(run(data, known_sources=fit)) < 6.2


@pytest.mark.parametrize("own_psf", [True, False])
def test_datasets_are_fitted_jointly(own_psf):
    (first, truth), (second, _) = observed(), observed(1, "second")
    both = Datasets([first, second])
    fit = fit_point_sources(
        both, [CENTER, NEIGHBOUR], psf=None if own_psf else first.psf
    )
    assert_counts(fit.table["npred"].sum(), 2 * truth.sum())
    for known in (fit, fit.npred):
        assert peak(run(both, known_sources=known)) < 6.2


def test_an_on_off_dataset():
    data, truth = observed()
    ring = on_off(0.005)
    ring.counts, ring.exposure, ring.psf = data.counts, data.exposure, data.psf
    fit = fit_point_sources(ring, [CENTER, NEIGHBOUR])
    assert_counts(fit.table["npred"], truth)
    assert peak(run(ring, known_sources=fit)) < 6.2


@pytest.mark.parametrize("kind", ["map", "kernel"])
@pytest.mark.parametrize("name", ["background", "exposure"])
def test_a_cube_of_counts_is_fitted_bin_by_bin(kind, name):
    data, truth = observed()
    psf = data.psf if kind == "map" else data.psf.get_psf_kernel(data.exposure.geom)
    options = {name: getattr(data, name)}
    fit = fit_point_sources(data.counts, [CENTER, NEIGHBOUR], psf=psf, **options)
    assert fit.table["energy_bin"].tolist() == [0, 1, 2] * 2
    assert_counts(np.reshape(fit.table["npred"], (2, 3)).sum(axis=1), truth)
    maps = run(data.counts, known_sources=fit, energy_edges="all", **options)
    assert_allclose(maps["background"].data, 2, rtol=0.1)
    assert peak(maps) < 6.2


def gaussian(geom, position, counts, sigma, long=None):
    """Return a Gaussian's counts; the widths are in degrees, across and along a row."""
    east, north = position.spherical_offsets_to(geom.get_coord().skycoord)
    image = np.exp(
        -0.5 * ((east.deg / (long or sigma)) ** 2 + (north.deg / sigma) ** 2)
    )
    return counts * image / image.sum()


def test_a_faint_source_in_the_wing_of_a_bright_one():
    geom = grid(npix=60, binsz=0.02)
    positions = geom.wcs.pixel_to_world([25, 34], [30, 30])
    sky = gaussian(geom, positions[0], 1000, 0.06) + gaussian(
        geom, positions[1], 3e4, 0.06
    )
    counts = poisson(geom, 1 + sky)
    fit = fit_point_sources(counts, positions, psf="0.0597 deg", background=1)
    assert (np.abs(fit.table["npred"] - [1000, 3e4]) < 3 * fit.table["npred_err"]).all()
    assert_allclose(fit.npred.data, sky, atol=0.02 * sky.max())
    assert fit.models is None


@pytest.mark.parametrize("long", [0.16, 0.5], ids=["halo", "ridge"])
def test_a_point_on_diffuse_emission_takes_only_its_own_events(long):
    geom = grid(npix=120, binsz=0.02)
    diffuse = gaussian(geom, CENTER, 15_000 * long, 0.12 if long > 0.2 else long, long)
    counts = poisson(geom, 2 + diffuse + gaussian(geom, CENTER, 600, 0.04))
    (row,) = fit_point_sources(counts, CENTER, psf="0.04 deg", background=2).table
    # A point alone would take about 1100 and 1400 events.
    assert abs(row["npred"] - 600) < 3 * row["npred_err"] < 180


def test_a_position_that_is_slightly_off_still_takes_the_source():
    geom = grid(npix=60, binsz=0.02)
    counts = poisson(geom, 2 + gaussian(geom, CENTER, 5000, 0.04))
    near = CENTER.spherical_offsets_by(0.015 * u.deg, 0 * u.deg)
    fit = fit_point_sources(counts, near, psf="0.04 deg", background=2)
    assert fit.table["npred"][0] == pytest.approx(5000, rel=0.1)


@pytest.mark.parametrize("kind", ["wcs", "hpx"])
def test_a_source_on_the_seam_keeps_both_halves(kind):
    geom = WcsGeom.create(binsz=2)
    if kind == "hpx":
        pytest.importorskip("healpy")
        geom = HpxGeom.create(nside=32)
    position = SkyCoord(180, 0.5, unit="deg")
    sky = gaussian(geom, position, 1e4, 4)
    counts = poisson(geom, 20 + sky)
    fit = fit_point_sources(counts, position, psf="3.96 deg", background=20)
    assert_allclose(fit.npred.data, sky, atol=0.04 * sky.max())


def test_on_off_data_give_limits_that_allow_for_the_off_counts():
    def limit(alpha):
        data, response = on_off(alpha), dataset(response=True)
        near = grid().separation(CENTER).deg < 0.3  # here On equals Off
        data.counts.data[:, near], data.counts_off.data[:, near] = 2, 2 / alpha
        data.exposure, data.psf = response.exposure, response.psf
        return fit_point_sources(data, CENTER, background_model="fixed").table[0]

    exact, noisy = limit(0.001), limit(1)
    assert exact["is_ul"]
    # The variance of On less Off doubles, and the limits are nearly Gaussian.
    for name in ("npred_ul", "flux_ul"):
        assert noisy[name] / exact[name] == pytest.approx(np.sqrt(2), rel=0.06)


def test_an_exposure_gives_a_counts_map_its_fluxes():
    counts = poisson(grid(), 2 + gaussian(grid(), CENTER, 500, 0.1))
    inputs = {"background": 2, "exposure": filled(grid(), 1e11, "cm2 s")}
    (row,) = fit_point_sources(counts, CENTER, psf="0.1 deg", **inputs).table
    assert row["flux"] == pytest.approx(row["npred"] / 1e11, rel=0.01, abs=0)


@pytest.mark.skipif("GAMMAPY_DATA" not in os.environ, reason="needs GAMMAPY_DATA")
def test_of_a_catalogue_the_sources_on_the_map_are_fitted():
    crab = SkyCoord(83.635, 22.019, unit="deg")
    counts = poisson(grid(), 2 + gaussian(grid(), crab, 500, 0.1))
    path = next(Path(os.environ["GAMMAPY_DATA"]).rglob("gll_psch_v13.fit*"))
    (row,) = fit_point_sources(counts, path, psf="0.1 deg", background=2).table
    assert row["name"] == "3FHL J0534.5+2201"
    assert_counts(row["npred"], 500)


@pytest.mark.parametrize(
    ("positions", "options", "cause"),
    [
        ((83.6, 22), {}, "positions must be a SkyCoord"),
        ([], {}, "positions is empty"),
        ([CENTER, CENTER.galactic], {}, "the same"),
        (SkyCoord(np.nan, 0, unit="deg"), {}, "finite"),
        (SkyCoord(90, 22, unit="deg"), {}, "off the map"),
        (SkyCoord(263, -22, unit="deg"), {}, "off the map"),
        (CENTER, {"psf": None}, "psf must be"),
        (CENTER, {"psf": 0.1}, "psf must be"),
        (csv("83.6,22\n83.5,"), {}, "column dec is blank in row 1"),
        (QTable(csv(",22\n83,21"), units=["deg"] * 2), {}, "ra is blank in row 0"),
        (csv("83.6,22\n679.8,44"), {}, "ra is '679.8' in row 1"),
        (csv("83.6,122"), {}, "dec is '122' in row 0"),
        (Table({"ra;dec": ["83.6;22"]}), {}, "it has .'ra;dec'"),
        (csv("83.6,22\nnan,22"), {}, "ra is 'nan' in row 1"),
        (csv("83.6,22\n83.5,n/a"), {}, "dec is 'n/a' in row 1"),
        (Table(csv("83.6,22"), units=["deg", "m"]), {}, "dec must be an angle"),
        (CENTER, {"spectral_model": PowerLawSpectralModel()}, "no effect"),
    ],
)
def test_bad_arguments_are_refused(positions, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        fit_point_sources(
            poisson(grid([ENERGY]), 2), positions, **{"psf": KERNEL} | options
        )


@pytest.mark.parametrize("position", [(90, 22), (263, -22)])
def test_a_position_off_a_dataset_is_refused(position):
    with pytest.raises(ValueError, match="off the map"):
        fit_point_sources(observed()[0], SkyCoord(*position, unit="deg"))


@pytest.mark.parametrize("names", [("RA", "Dec"), ("RAJ2000", "DEJ2000")])
def test_the_columns_of_catalogues_are_found(names):
    table = Table([[83.6 / 15] * u.hourangle, [22]], names=names)
    fit = fit_point_sources(filled(grid(), 1), table, psf=KERNEL, background=1)
    assert_allclose(list(fit.table[0]["ra", "dec"]), [83.6, 22])


def test_no_counts_give_a_limit_of_two_events():
    # The statistic is twice the expected counts, so it rises by 4 at 2 of them.
    fit = fit_point_sources(filled(grid(), 0), CENTER, psf=KERNEL, background=0.01)
    row = fit.table[0]
    assert (row["npred"], row["ts"], row["is_ul"]) == (0, 0, True)
    assert_allclose([row["npred_err"], row["npred_ul"]], [0.5, 2], rtol=1e-3)


def test_the_upper_limit_of_a_flux_is_gammapys():
    # On a pixel's centre, since Gammapy widens a point that lies between pixels.
    geom = grid([ENERGY], npix=25)
    data = dataset(geom, response=True, models=[point_source(4e-11)])
    data.fake(0)
    data.models = None
    fit = fit_point_sources(data, CENTER, background_model="fixed")
    data.models = fit.models.copy()
    amplitude = data.models.parameters["amplitude"]
    estimator = ParameterEstimator(selection_optional=["ul"], reoptimize=False)
    result = estimator.run(Datasets([data]), amplitude)
    row, per_norm = (
        fit.table[0],
        fit.table["flux"][0] / fit.models.parameters["amplitude"].value,
    )
    assert row["flux_ul"] == pytest.approx(
        result["amplitude_ul"] * per_norm, rel=0.02, abs=0
    )
    assert row["npred_ul"] / row["npred"] == pytest.approx(row["flux_ul"] / row["flux"])


def test_a_flux_at_zero_is_an_upper_limit():
    data = dataset(response=True, counts=filled(grid([ENERGY]), 2))
    data.counts.data[:, 10:14, 13:17] = 1
    row = fit_point_sources(data, CENTER).table[0]
    assert (row["flux"], row["is_ul"], row["index_at_limit"]) == (0, True, False)
    assert 0 < row["flux_err"] < row["flux_ul"] < 4 * row["flux_err"]


def test_an_index_at_its_limit_is_flagged():
    data = dataset(response=True, models=[point_source(2e-8, index=9)])
    data.fake(0)
    data.models = None
    row = fit_point_sources(data, CENTER).table[0]
    assert row["index"] == pytest.approx(6, abs=0.01)
    assert row["index_at_limit"]
    assert np.isnan(row["index_err"])


def test_a_source_in_several_bins_of_a_table_is_fitted_once():
    data = dataset(
        response=True, models=[point_source(), point_source(name="b", position=EMPTY)]
    )
    data.fake(0)
    data.models = None
    table = run(data, energy_edges="all").find_sources()
    assert len(table) == 6
    fit = fit_point_sources(data, table)
    assert_counts(fit.table["npred"], np.array([875, 875]))
    assert len(fit_point_sources(data, fit.table).table) == 2
    assert len(fit_point_sources(data, table[0]).table) == 1


@pytest.mark.parametrize("form", ["angle", "text", "image", "file", "finer"])
def test_every_form_of_psf_gives_the_counts(form, tmp_path):
    def image(npix, binsz, x, y):
        edges = [(np.arange(npix + 1) - 0.5 - at) * binsz / 0.06 for at in (y, x)]
        shares = np.outer(*(np.diff(special.ndtr(edge)) for edge in edges))
        return filled(grid(npix=npix, binsz=binsz), shares)

    kernel = image(13, 0.05, 6, 6)
    kernel.write(tmp_path / "psf.fits")
    psf = {
        "angle": 0.06 * u.deg,
        "text": "3.6 arcmin",
        "image": kernel,
        "file": tmp_path / "psf.fits",
        "finer": PSFKernel(image(31, 0.02, 15, 15)),
    }[form]
    counts = image(21, 0.05, 8, 12)
    counts.data = np.rint(1e5 * counts.data) + 50
    position = counts.geom.wcs.pixel_to_world(8, 12)
    fit = fit_point_sources(counts, position, psf=psf, background=50)
    assert_allclose(fit.npred.data + 50, counts.data, rtol=0.02, atol=2)
