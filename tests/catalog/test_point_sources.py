"""The fit of point sources."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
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
from gammapy.irf import PSFKernel
from gammapy.maps import WcsGeom
from gammapy.modeling.models import PowerLawSpectralModel
from numpy.testing import assert_allclose

from gammapy_minkowski import fit_point_sources

NEIGHBOUR = CENTER.spherical_offsets_by(0.21 * u.deg, -0.13 * u.deg)
EMPTY = CENTER.spherical_offsets_by(-0.5 * u.deg, 0.3 * u.deg)
KERNEL = PSFKernel(filled(grid(npix=3), [[1, 2, 1], [2, 4, 2], [1, 2, 1]]))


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
        assert maps["known_sources"].data.sum() == pytest.approx(table["npred"].sum())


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


def test_exact_counts_are_recovered_from_a_source_table():
    counts = filled(grid(), 3)
    counts.data[9:12, 19:22] += np.rint(KERNEL.data * 320)
    table = run(counts, background=3).find_sources()
    fit = fit_point_sources(counts, table, psf=KERNEL, background=3)
    assert_allclose(fit.npred.data, counts.data - 3, atol=0.5)
    assert fit.table["npred_err"][0] == pytest.approx(np.sqrt(320), rel=0.1)
    assert fit.models is None


def test_a_faint_source_in_the_wing_of_a_bright_one():
    # The two are fitted apart, yet each must get its own counts.
    image = np.ones((9, 9))
    image[4, 4] = 920
    counts = filled(grid(), 1)
    counts.data[4:13, 4:13] += image
    counts.data[4:13, 8:17] += 30 * image
    positions = grid().wcs.pixel_to_world([8, 12], [8, 8])
    psf = PSFKernel(filled(grid(npix=9), image))
    fit = fit_point_sources(counts, positions, psf=psf, background=1)
    assert_allclose(fit.table["npred"], [1000, 30_000], rtol=3e-3)


def test_a_source_on_the_seam_keeps_both_halves():
    geom = WcsGeom.create(binsz=10)
    counts = filled(geom, 1)
    counts.data[8:11, [-1, 0, 1]] += 20
    kernel = PSFKernel(filled(grid(npix=3, binsz=10), 1))
    position = geom.wcs.pixel_to_world(0, 9)
    fit = fit_point_sources(counts, position, psf=kernel, background=1)
    assert_allclose(fit.npred.data, counts.data - 1, atol=0.2)


@pytest.mark.parametrize(
    ("positions", "options", "cause"),
    [
        ((83.6, 22), {}, "positions must be a SkyCoord"),
        ([], {}, "1 to 200"),
        (SkyCoord(np.arange(201), 0, unit="deg"), {}, "1 to 200"),
        ([CENTER, CENTER.galactic], {}, "the same"),
        (SkyCoord(83.6, 22 + np.arange(13) / 50, unit="deg"), {}, "13 sources overlap"),
        (SkyCoord(np.nan, 0, unit="deg"), {}, "finite"),
        (SkyCoord(90, 22, unit="deg"), {}, "off the map"),
        (SkyCoord(263, -22, unit="deg"), {}, "off the map"),
        (CENTER, {"psf": None}, "psf must be"),
        (CENTER, {"psf": PSFKernel(filled(grid(npix=3, binsz=1), 1))}, "pixels of 1"),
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
