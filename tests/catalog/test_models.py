"""Gammapy's models and DS9's regions of a table's rows."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import vstack
from builders import CENTER, ENERGY, grid
from gammapy.modeling import Parameter
from gammapy.modeling import models as gm
from numpy.testing import assert_allclose
from regions import Regions

from gammapy_minkowski import SourceTable
from gammapy_minkowski.catalog.columns import position_columns
from gammapy_minkowski.catalog.models import table_meta
from gammapy_minkowski.inputs.sky_planes import SkyPlanes

DATA = Path(__file__).parents[1] / "data"
FLUX = u.Unit("cm-2 s-1")
GEOM = grid(npix=201, binsz=0.01)
ANY = np.nan


def five_shapes():
    table = SourceTable(position_columns(SkyCoord([CENTER] * 5)))
    table["name"] = list("abcde")
    table["shape"] = ["point", "gaussian", "ellipse", "disk", "shell"]
    table["position_error"] = [0.015] * 5 * u.deg
    table["radius"] = [0, 0.1, 0.2, 0.3, 0.4] * u.deg
    table["radius_error"] = [ANY, 0.01, 0.02, 0.03, 0.04] * u.deg
    table["axis_ratio"] = [1, 1, 0.4, 1, 1]
    table["axis_ratio_error"] = [ANY, ANY, 0.05, ANY, ANY]
    table["position_angle"] = [0, 0, 30, 0, 0] * u.deg
    table["position_angle_error"] = [ANY, ANY, 4, ANY, ANY] * u.deg
    table["inner_ratio"] = [0, 0, 0, 0, 0.75]
    table["inner_ratio_error"] = [ANY, ANY, ANY, ANY, 0.05]
    shell = 0.4 * np.sqrt((1 - 0.75**5) / (1 - 0.75**3) / 5)
    table["size"] = [0, 0.1, 0.2 * np.sqrt(1.16 / 2), 0.15, shell] * u.deg
    table["ts"] = [10, 100, 100, 100, 100]
    table["index"], table["index_error"] = [1.2, 1.5, 2, 2.7, 3.5], 0.2
    table["flux"], table["flux_error"] = [2e-12] * 5 * FLUX, [3e-13] * 5 * FLUX
    table["e_min"], table["e_max"] = [0.5] * 5 * u.TeV, [30] * 5 * u.TeV
    table["blended"] = False
    return table


@pytest.mark.parametrize("suffix", ["fits", "csv"])
def test_each_shape_is_gammapys(suffix, tmp_path):
    table = five_shapes()
    table.write(tmp_path / f"a.{suffix}")
    models = SourceTable.read(tmp_path / f"a.{suffix}").to_models()
    assert models.names == list("abcde")
    kinds = [model.spatial_model.tag[-1] for model in models]
    assert kinds == ["point", "gauss", "gauss", "disk", "shell"]
    pixels = GEOM.get_coord().skycoord
    offsets = np.array([a.deg.ravel() for a in CENTER.spherical_offsets_to(pixels)])
    for row, model in zip(table[1:], models[1:], strict=True):
        image = model.spatial_model.evaluate_geom(GEOM).value.ravel()
        (short, long), axes = np.linalg.eigh(np.cov(offsets, aweights=image))
        assert_allclose(np.sqrt((short + long) / 2), row["size"], rtol=0.01)
        assert_allclose(np.sqrt(short / long), row["axis_ratio"], rtol=0.01)
        if row["shape"] == "ellipse":
            assert_allclose(np.degrees(np.arctan2(*axes[:, 1])) % 180, 30, atol=0.1)
    for parameter in models.parameters.free_parameters:
        assert parameter.min < parameter.value < parameter.max
        assert parameter.error > 0
    models.write(tmp_path / "models.yaml")
    assert gm.Models.read(tmp_path / "models.yaml").names == models.names


def test_spectra_have_the_rows_index_flux_and_errors():
    table = five_shapes()
    for row, model in zip(table, table.to_models(), strict=True):
        spectrum, ends = model.spectral_model, [0.5, 30] * u.TeV
        assert (spectrum.index.value, spectrum.index.error) == (row["index"], 0.2)
        assert spectrum.index.frozen == (row["ts"] < 25)
        flux = spectrum.integral(*ends)
        assert_allclose(flux.to_value(FLUX), 2e-12)
        assert_allclose(spectrum.amplitude.error / spectrum.amplitude.value, 0.15)
        # That ratio is the flux's only where the flux does not follow the index.
        spectrum.index.value += 0.01
        assert_allclose(spectrum.integral(*ends), flux, rtol=2e-4)


def test_without_a_flux_the_norm_has_no_error(caplog):
    table = five_shapes()
    table["flux"][0] = np.nan
    first, second = (model.spectral_model.amplitude for model in table.to_models()[:2])
    assert first.value > first.error == 0 < second.error
    assert "values to start a fit from" in caplog.text


class OwnSpectrum(gm.SpectralModel):
    tag = "a class that Gammapy does not know"
    height = Parameter("height", "1e-12 cm-2 s-1 TeV-1")

    @staticmethod
    def evaluate(energy, height):
        return height * np.exp(-energy / (5 * u.TeV))


@pytest.mark.parametrize(
    "spectrum",
    [
        gm.LogParabolaSpectralModel(alpha=2.3, beta=0.2),
        gm.PowerLawSpectralModel(index=3) + gm.PowerLawSpectralModel(index=1.5),
        gm.TemplateSpectralModel(
            [0.1, 2, 100] * u.TeV,
            [1e-10, 1e-12, 1e-15] * FLUX / u.TeV,
            interp_kwargs={"values_scale": "lin"},
        ),
        OwnSpectrum(),
    ],
    ids=["curved", "sum", "template", "own class"],
)
def test_models_have_the_searchs_spectrum(spectrum, tmp_path):
    table = five_shapes()[:1]
    table["index"] = table["index_error"] = np.nan
    table.meta.update(table_meta(SkyPlanes(grid([ENERGY]), [], spectrum)))
    table.write(tmp_path / "a.fits")
    own = SourceTable.read(tmp_path / "a.fits").to_models()[0].spectral_model
    assert_allclose(own.integral(0.5 * u.TeV, 30 * u.TeV).to_value(FLUX), 2e-12)
    energies = [0.6, 1, 3, 5, 20] * u.TeV
    ratios = (own(energies) / spectrum(energies)).to_value("")
    assert_allclose(ratios, ratios[0], rtol=1e-3)
    assert len(own.parameters.free_parameters) >= 1


def test_only_the_shapes_of_a_crowd_are_frozen():
    table = five_shapes()[[1] * 5 + [0, 1]]
    table["blended"], table["detection"] = True, [0] * 6 + [1]
    models = table.to_models()
    assert [model.spatial_model.frozen for model in models] == [True] * 6 + [False]
    assert models.names == ["b", "b-2", "b-3", "b-4", "b-5", "a", "b-6"]


def test_stacked_tables_keep_each_rows_range():
    other = five_shapes()[:1]
    other["e_min"] = 2 * u.TeV
    models = vstack([five_shapes()[:1], other]).to_models()
    for model, low in zip(models, [0.5, 2] * u.TeV, strict=True):
        assert_allclose(model.spectral_model.integral(low, 30 * u.TeV).value, 2e-12)


@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("dec", np.nan, r"row 2 .* dec"),
        ("shape", "ring", r"row 2 .* none of point"),
        ("axis_ratio", 1.5, r"row 2 .* out of its range"),
    ],
)
def test_damaged_rows_are_refused(column, value, cause):
    table = five_shapes()
    table[column][2] = value
    with pytest.raises(ValueError, match=cause):
        table.to_models()


def test_older_formats_give_models_and_regions():
    old = SourceTable.read(DATA / "sources-v2.fits")
    kinds = [model.spatial_model.tag[-1] for model in old.to_models()]
    assert kinds == ["gauss", "point", "point"]
    old.meta["AXES"] = [{"name": "energy", "nbin": 1, "edges": [1, 10]}]
    spectrum = old.to_models()[0].spectral_model
    assert_allclose(spectrum.integral(1 * u.TeV, 10 * u.TeV).value, 1e-11)
    oldest = SourceTable.read(DATA / "sources-v1.fits")
    assert_allclose(oldest.to_regions()[0].radius.value, oldest["extent"][0])
    with pytest.raises(ValueError, match=r"lacks the columns \['size'\]"):
        oldest.to_models()


def test_regions_are_those_of_gammapys_models(tmp_path):
    table = five_shapes()
    table.write(tmp_path / "a.reg")
    regions = Regions.read(tmp_path / "a.reg", format="ds9")
    assert_allclose(regions[0].radius.value, 0.015)
    for region, model in zip(regions[1:], table.to_models()[1:], strict=True):
        theirs = model.spatial_model.to_region()
        own, other = (GEOM.region_mask([one]).data for one in (region, theirs))
        assert (own != other).sum() < 0.03 * own.sum()
    regions[1:].write(tmp_path / "edited.reg", format="ds9")
    edited = SourceTable.read(tmp_path / "edited.reg")
    assert_allclose(edited["extent"], table["radius"][1:])


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "reg"])
def test_the_sample_of_format_3_works_with_all_methods(suffix):
    table = SourceTable.read(DATA / f"sources-v3.{suffix}")
    names = [name.strip() for name in table["name"]]
    assert table.to_models().names == names
    assert len(table.to_regions()) == len(table) > 1
    assert table.associate(table)["association"].tolist() == names
