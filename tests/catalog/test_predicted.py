"""Tables of sources as ``known_sources``."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import vstack
from builders import CENTER, ENERGY, PHASE, dataset, filled, grid, point_source, poisson
from gammapy.maps import MapAxis
from gammapy.modeling import models as gm
from numpy.testing import assert_allclose
from scipy import special

from gammapy_minkowski import MinkowskiMapEstimator, MultiscaleMapEstimator, SourceTable
from gammapy_minkowski.catalog.columns import position_columns
from gammapy_minkowski.inputs.arguments import read_planes

GEOM = grid(npix=(64, 48))
PSF = "0.075 deg"
FLUX = u.Unit("cm-2 s-1")


def image(x, y, counts, size=0.0):
    """Return a source's expected counts behind `PSF`; lengths are in pixels."""
    rows, columns = (
        np.diff(special.ndtr((np.arange(n + 1) - 0.5 - center) / np.hypot(size, 1.5)))
        for n, center in zip(GEOM.data_shape, (y, x), strict=True)
    )
    return counts * np.outer(rows, columns)


def search(data, edges=None, spectrum=None, **arguments):
    options = {"energy_edges": edges, "spectral_model": spectrum}
    estimator = MultiscaleMapEstimator(background_model="fixed", **options)
    return estimator.run(data, **arguments)


def known(data, table, **arguments):
    """Return the table's counts in each plane of the first image."""
    return read_planes(data, known_sources=table, **arguments).images[0].known


def one_row(position=CENTER, **columns):
    table = SourceTable(position_columns(SkyCoord([position])))
    usual = {"size": 0.0, "flux": 1e-9, "index": 2.7, "e_min": 2.0, "e_max": 20.0}
    for name, value in (usual | columns).items():
        table[name] = [value]
    return table


def faked(*models, name="first", seed=0):
    data = dataset(grid([ENERGY], npix=40), response=True, name=name)
    data.models = list(models)
    data.counts = poisson(data.counts.geom, data.npred().data, seed)
    data.models = None
    return data


@pytest.mark.parametrize(
    "shape",
    [
        {"shape": "point"},
        {"shape": "gaussian", "radius": 0.15},
        {"shape": "ellipse", "radius": 0.2, "axis_ratio": 0.4, "position_angle": 30},
        {"shape": "disk", "radius": 0.4},
        {"shape": "shell", "radius": 0.5, "inner_ratio": 0.7},
    ],
    ids=lambda shape: shape["shape"],
)
def test_each_shape_gives_the_counts_that_gammapy_predicts(shape):
    data = dataset(grid([ENERGY], npix=81, binsz=0.02), response=True)
    table = one_row(**shape)
    own = known(data, table)
    data.models = table.to_models()
    theirs = data.npred_signal().data
    assert_allclose(own.sum(axis=(1, 2)), theirs.sum(axis=(1, 2)), rtol=0.01)
    assert np.abs(own - theirs).sum() < 0.03 * theirs.sum()


@pytest.mark.parametrize("x", [-2, 0, 63])
def test_a_row_on_the_rim_leaves_its_light_on_the_map(x):
    table = one_row(GEOM.wcs.pixel_to_world(x, 20), size=0.15, e_min=np.nan)
    exposure = filled(GEOM, 1e12, "cm2 s")
    inputs = {"background": 2, "exposure": exposure, "psf": PSF}
    truth = image(x, 20, 1000, size=3)
    assert_allclose(known(poisson(GEOM, 2), table, **inputs)[0], truth, atol=0.03)


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "reg", "csv"])
def test_a_stored_table_removes_its_sources_from_a_counts_map(suffix, tmp_path):
    expected = image(20, 24, 3000, size=3) + image(45, 12, 800) + image(0, 40, 2000)
    counts, inputs = poisson(GEOM, 2 + expected), {"background": 2, "psf": PSF}
    search(counts, **inputs).find_sources().write(tmp_path / f"sources.{suffix}")
    table = SourceTable.read(tmp_path / f"sources.{suffix}")
    again = search(counts, known_sources=table, **inputs)
    assert_allclose(again["known_sources"].data, expected, atol=0.1 * expected.max())
    assert again.p_value > 0.01
    for rows in (table[0], vstack([table[:1], table[:0]])):
        assert len(search(counts, known_sources=rows, **inputs).find_sources()) == 2
    assert not known(counts, table[:0], **inputs).any()
    scan = MinkowskiMapEstimator(background_model="fixed")
    if suffix == "csv":
        with pytest.raises(ValueError, match="neither it nor these data have a PSF"):
            scan.run(counts, background=2, known_sources=table)
    else:
        maps = scan.run(counts, background=2, known_sources=table)
        assert_allclose(maps["known_sources"].data, again["known_sources"].data)


def test_sizes_that_hold_the_psf_are_not_folded_again():
    expected = image(30, 20, 3000)
    counts = poisson(GEOM, 2 + expected)
    table = search(counts, background=2).find_sources()
    own = known(counts, table, background=2, psf=PSF)[0]
    assert_allclose(own, expected, atol=0.08 * expected.max())


def test_a_deeper_map_with_another_psf_gets_the_flux():
    def inputs(times, psf):
        return {"exposure": filled(GEOM, times * 1e11, "cm2 s"), "psf": psf}

    shallow = poisson(GEOM, 1 + image(30, 20, 3000))
    table = search(shallow, background=1, **inputs(1, PSF)).find_sources()
    wider = np.hypot(1.5, 2) * 0.05 * u.deg
    deep = known(poisson(GEOM, 3), table, background=3, **inputs(3, wider))[0]
    expected = image(30, 20, 3 * table["excess"][0], size=2)
    assert_allclose(deep, expected, atol=0.04 * expected.max())


def test_the_searchs_own_spectrum_is_kept():
    spectrum = gm.ExpCutoffPowerLawSpectralModel(
        index=1.5, amplitude="5e-8 cm-2 s-1 TeV-1", lambda_="0.5 TeV-1"
    )
    source = point_source()
    source.spectral_model = spectrum
    data = faked(source)
    table = search(data, spectrum=spectrum).find_sources()
    own = known(data, table).sum(axis=(1, 2))
    data.models = [source]
    assert_allclose(own, data.npred_signal().data.sum(axis=(1, 2)), rtol=0.03)


@pytest.mark.parametrize("suffix", ["fits", "csv"])
@pytest.mark.parametrize("axis", [ENERGY, PHASE], ids=["energy", "phase"])
def test_each_image_of_a_cube_gets_its_own_counts(axis, suffix, tmp_path):
    truth = np.array([[2000, 900, 30], [0, 2500, 250]])[:, : axis.nbin]
    expected = np.array([image(20, 24, a) + image(45, 12, b) for a, b in truth.T])
    counts = poisson(GEOM.to_cube([axis]), 2 + expected)
    inputs = {"background": 2, "psf": PSF, "edges": "all" if axis is ENERGY else None}
    search(counts, **inputs).find_sources().write(tmp_path / f"a.{suffix}")
    table = SourceTable.read(tmp_path / f"a.{suffix}")
    again = search(counts, known_sources=table, **inputs)
    assert_allclose(again["known_sources"].data, expected, atol=0.1 * expected.max())
    if suffix == "fits" and axis is ENERGY:
        summed = known(counts, table, background=2, psf=PSF)
        assert_allclose(summed.sum(), table["excess_by_bin"].sum(), rtol=0.01)
    other = GEOM.to_cube([MapAxis.from_energy_edges([1, 3, 8] * u.TeV)])
    with pytest.raises(ValueError, match=r"bins of .*(energy|phase)"):
        search(poisson(other, 2), "all", background=2, psf=PSF, known_sources=table)


def test_fluxes_follow_the_bins_of_energy_and_the_datasets():
    curved = point_source()
    curved.spectral_model = gm.LogParabolaSpectralModel(
        amplitude="1e-8 cm-2 s-1 TeV-1", reference="2 TeV", alpha=2, beta=1
    )
    data = faked(curved)
    table = search(data, "all").find_sources()
    own = known(data, table).sum(axis=(1, 2))
    assert_allclose(own, table["excess_by_bin"][0], rtol=0.02)
    runs = [faked(point_source(2e-10), name="low"), faked(point_source(), seed=1)]
    table = search(runs, stack=False).find_sources()
    maps = search(runs[::-1], stack=False, known_sources=table)
    own = maps["known_sources"].data.sum(axis=(1, 2, 3))
    assert_allclose(own, table["excess_by_bin"][0][::-1], rtol=0.02)
    with pytest.raises(ValueError, match="2 bins of 'dataset', which these data lack"):
        search(runs, known_sources=table)


def test_tables_that_are_no_fit_are_refused():
    table, counts = one_row(size=0.1), poisson(GEOM, 2)
    with pytest.raises(ValueError, match=r"row 0 .* excess"):
        known(counts, table, background=2)
    del table["size"]
    with pytest.raises(ValueError, match=r"lacks the columns \['size'\]"):
        known(counts, table, background=2)
