"""Datasets as input."""

import astropy.units as u
import builders
import numpy as np
import pytest
from builders import (
    CENTER,
    ENERGY,
    MISFIT,
    PHASE,
    assert_same,
    dataset,
    filled,
    grid,
    on_off,
    peak,
    point_source,
    poisson,
    strength,
    true_mask,
    used,
)
from gammapy.datasets import Datasets, MapDataset, MapDatasetOnOff, SpectrumDataset
from gammapy.maps import HpxGeom, HpxNDMap, MapAxis, RegionGeom
from gammapy.modeling.models import FoVBackgroundModel, Models, TemplateNPredModel
from numpy.testing import assert_allclose, assert_array_equal
from regions import CircleSkyRegion

GEOM = grid([ENERGY])


def total(cube):
    return np.asarray(cube.data).sum(axis=0, keepdims=True)


def test_a_bare_dataset_equals_its_maps(run):
    data = dataset()
    maps = run(data)
    assert_same(maps, run(data.counts, background=data.background))
    assert_array_equal(maps["counts"].data, total(data.counts))
    assert maps.geom == GEOM.squash("energy")
    assert used(maps).all()


def test_counts_in_a_masked_bin_have_no_effect(run):
    data = dataset(mask_safe=true_mask(GEOM))
    data.mask_safe.data[0, :12] = False
    expected = run(data)
    data.counts.data[0, 5, 5] = 1000
    assert_same(run(data), expected)
    assert_array_equal(expected["background"].data[0, 11:13, 0], [4, 6])


def test_mask_fit_cuts_an_energy_bin(run):
    data = dataset(mask_fit=GEOM.energy_mask(energy_min=2 * u.TeV))
    assert_array_equal(run(data)["counts"].data[0], data.counts.data[1:].sum(axis=0))
    assert not used(run(data, energy_edges="all"))[0].any()


@MISFIT
def test_all_masks_combine_though_one_is_an_image(run):
    data = dataset(response=True, mask_safe=true_mask(GEOM), models=[point_source()])
    data.mask_safe.data[:, 0] = False
    data.mask_fit, mask = true_mask(grid()), true_mask(grid())
    data.mask_fit.data[1] = mask.data[2] = False
    maps = run(data, mask=mask)
    assert not used(maps)[0, :3].any()
    assert used(maps)[0, 3:].all()
    assert maps["known_sources"].data.sum() == pytest.approx(875, rel=0.01)


def modelled():
    data = dataset(response=True)
    norm = FoVBackgroundModel(dataset_name="first")
    norm.spectral_model.norm.value = 1.5
    data.models = [
        point_source(datasets_names=["first"]),
        point_source(name="elsewhere", datasets_names=["second"]),
        norm,
    ]
    data.fake(0)
    return data


def test_sky_models_and_a_fitted_background_are_used(run):
    data = modelled()
    maps = run(data)
    assert_allclose(maps["background"].data, 9)
    assert_allclose(maps["known_sources"].data, total(data.npred_signal()), atol=1e-9)
    assert peak(maps) < 6.2
    assert peak(run(data.counts, background=data.npred_background())) > 50


def test_known_sources_in_each_form(run, tmp_path):
    data = modelled()
    expected, npred = run(data), data.npred_signal()
    models = Models([data.models["source"], data.background_model])
    models.write(tmp_path / "models.yaml", write_covariance=False)
    data.models = None
    for known in (models, list(models), tmp_path / "models.yaml", [npred, models[1]]):
        assert_same(run(data, known_sources=known), expected)
    for summed in (npred.sum_over_axes(), npred.sum_over_axes(keepdims=False)):
        maps = run(data, known_sources=summed)
        assert_allclose(maps["known_sources"].data, total(npred), atol=1e-9)
    assert data.models is None


@MISFIT
def test_known_sources_add_to_the_models(run):
    data = modelled()
    once = run(data)["known_sources"].data
    for extra in (data.npred_signal(), point_source(name="twin")):
        twice = run(data, known_sources=extra)["known_sources"].data
        assert_allclose(twice, 2 * once, atol=1e-9)


@pytest.mark.parametrize(
    ("known", "cause"),
    [
        (point_source(), "count twice"),
        (FoVBackgroundModel(dataset_name="first"), "count twice"),
        (point_source(name="other", datasets_names="second"), "no effect"),
        (CENTER, "fit_point_sources"),
        (filled(grid([ENERGY], npix=9), 1), "another grid"),
    ],
)
def test_known_sources_that_would_be_misread_are_refused(run, known, cause):
    with pytest.raises((TypeError, ValueError), match=f"known_sources.*{cause}"):
        run(modelled(), known_sources=known)


def test_sky_models_need_an_exposure(run):
    with pytest.raises(ValueError, match="need an exposure"):
        run(dataset(models=[point_source()]))
    with pytest.raises(TypeError, match="predicted counts"):
        run(dataset().counts, known_sources=point_source())


def test_a_negative_model_is_followed_down_to_zero(run):
    maps = run(dataset(response=True, models=[point_source(-2e-11)]))
    assert maps["known_sources"].data.sum() == pytest.approx(-17.5, rel=0.01)
    with pytest.raises(ValueError, match="below zero"):
        run(dataset(response=True, models=[point_source(-1e-9)]))


@pytest.mark.parametrize("make", [dataset, modelled])
def test_the_dataset_is_never_written_to(run, make):
    data = make()
    data.mask_safe = true_mask(GEOM)
    data.mask_safe.data[0] = False
    parts = [data.counts, data.background, data.mask_safe, data.npred_background()]
    for part in parts:
        part.data.setflags(write=False)
    before = dict(vars(data))
    maps = run(data, energy_edges="all")
    assert all(value is before[key] for key, value in vars(data).items())
    for name in maps:
        assert not any(np.shares_memory(maps[name].data, part.data) for part in parts)


def test_on_off_uses_the_off_counts_alone(run):
    data = on_off(0.01)
    data.counts.data[:, 10, 10] = 100
    # 600 Off counts in a pixel give its background to 4%.
    assert_allclose(run(data)["background"].data, 6, rtol=0.2)


def test_unstacked_datasets_have_one_image_each(run):
    quiet, flare = dataset(name="quiet"), dataset(name="flare", seed=1)
    flare.counts.data[:, 10:13, 10:13] += 8
    maps = run(Datasets([quiet, flare]), stack=False)
    assert list(maps.geom.axes["dataset"].center) == ["quiet", "flare"]
    peaks = strength(maps).max(axis=(1, 2, 3))
    assert peaks[0] < 6.2 < peaks[1]


@pytest.mark.parametrize(("alpha", "level"), [(0.02, 2), (1, 2), (0.01, 0.003)])
def test_the_scan_smooths_noisy_off_counts(alpha, level):
    data = on_off(alpha, background=level)
    maps = builders.run(data)
    assert_allclose(
        maps["background"].data, 3 * level, rtol=0.4 if level < 1 else 0.15
    )  # 100 Off events give 10%
    assert_array_equal(maps["counts"].data, total(data.counts))
    assert peak(maps) < 6.2


def test_a_sparse_energy_bin_of_off_counts_keeps_its_on_counts(run):
    data = on_off(0.01)
    data.counts_off.data[2] = 0
    assert_array_equal(run(data)["counts"].data, total(data.counts))


@pytest.mark.parametrize("background", [None, filled(GEOM, 0)])
def test_a_background_that_is_a_sky_model_is_refused(run, background):
    data = dataset(background=background, models=[TemplateNPredModel(filled(GEOM, 2))])
    with pytest.raises(ValueError, match=r"background=dataset\.npred\(\)"):
        run(data)
    assert_same(run(data.counts, background=data.npred()), run(dataset()))


def test_a_missing_background_is_refused(run, tmp_path):
    on_off(0.01).write(tmp_path / "ring.fits")
    with pytest.raises(ValueError, match=r"no background.*MapDatasetOnOff\.read"):
        run(MapDataset.read(tmp_path / "ring.fits"))
    with pytest.raises(ValueError, match="no Off counts"):
        run(MapDatasetOnOff(counts=poisson(GEOM, 2)))


def test_datasets_are_masked_and_summed(run):
    first, second = modelled(), dataset(seed=1, name="b", mask_safe=true_mask(GEOM))
    second.mask_safe.data[1, :5] = False
    maps = run(Datasets([first, second]))
    for name in ("counts", "background", "known_sources"):
        assert_allclose(maps[name].data, run(first)[name].data + run(second)[name].data)


@MISFIT
def test_predicted_counts_for_datasets_hold_where_any_is_unmasked(run):
    both = [dataset(name=str(i), seed=i, mask_safe=true_mask(GEOM)) for i in (0, 1)]
    both[0].mask_safe.data[:2] = both[1].mask_safe.data[0] = False
    maps = run(both, known_sources=filled(GEOM, 1))
    assert (maps["known_sources"].data == 2).all()
    assert (maps["background"].data == 6).all()


def test_cutouts_of_one_grid(run):
    whole = dataset()
    parts = [
        dataset(seed=x).cutout(GEOM.wcs.pixel_to_world(x, y), 0.55 * u.deg, name=str(x))
        for x, y in [(20, 15), (12, 8)]
    ]
    maps = run(Datasets(parts))
    expected = np.zeros((1, 24, 30))
    expected[:, 10:21, 15:26] += total(parts[0].counts)
    expected[:, 3:14, 7:18] += total(parts[1].counts)
    assert_array_equal(maps["counts"].data, expected[:, 3:21, 7:26])
    corner = maps.geom.wcs.pixel_to_world(0, 0)
    assert corner.separation(GEOM.wcs.pixel_to_world(7, 3)).deg < 1e-9
    assert run([parts[0], whole]).geom.to_image() == grid()
    region = CircleSkyRegion(CENTER, 0.2 * u.deg)
    inside = maps.geom.region_mask([region]).data
    assert_array_equal(used(run(parts, mask=region)), inside & used(maps))


def test_datasets_with_different_energy_axes(run):
    upper = dataset(
        grid([MapAxis.from_energy_edges([4, 8, 16] * u.TeV)]), name="b", seed=1
    )
    both = [dataset(), upper]
    assert (run(both)["background"].data == 10).all()
    maps = run(both, energy_edges="all")
    assert_allclose(maps.geom.axes["energy"].edges.value, [1, 2, 4, 8, 16])
    assert_array_equal(maps["background"].data[:, 0, 0], [2, 2, 4, 2])
    both[1] = dataset(
        grid([MapAxis.from_energy_edges([1, 3.5, 8] * u.TeV)]), name="b", seed=1
    )
    maps = run(both, energy_edges=[1, 4, 8] * u.TeV)
    assert_array_equal(maps["background"].data[:, 0, 0], [6, 4])
    with pytest.raises(ValueError, match="different energy bins"):
        run(both, energy_edges="all")


@pytest.mark.parametrize(
    ("others", "cause"),
    [
        ([dataset(grid([ENERGY], binsz=0.06), name="b")], "different grids"),
        ([dataset(grid([ENERGY, PHASE]), name="b")], "other axes"),
        (None, "empty"),
    ],
)
def test_datasets_that_cannot_be_summed_are_refused(run, others, cause):
    with pytest.raises(ValueError, match=cause):
        run(Datasets([dataset(), *others] if others else []))


@pytest.mark.parametrize("edges", [[1.1, 3, 7], [0.95, 2.7], [2, 2.1, 8], [1, 2, 4, 8]])
def test_energy_edges_snap_as_in_gammapy(run, edges):
    data = dataset()
    expected = data.counts.geom.resample_axis(MapAxis.from_energy_edges(edges * u.TeV))
    maps = run(data, energy_edges=(edges * u.TeV).to("GeV"))
    assert maps.geom == expected
    limits = np.rint(np.log2(expected.axes["energy"].edges.value)).astype(int)
    sums = np.add.reduceat(data.counts.data[: limits[-1]], limits[:-1])
    assert_array_equal(maps["counts"].data, sums)


@pytest.mark.parametrize("edges", [[20, 50], [0.1, 0.5], [1, 100], [2.1, 2.2]])
def test_energy_edges_off_the_axis_are_refused(run, edges):
    with pytest.raises(ValueError, match=r"energy_edges.*\[1\., 2\., 4\., 8\.\] TeV"):
        run(dataset(), energy_edges=edges * u.TeV)


def test_a_source_in_the_top_bin_is_seen_there_only(run):
    data = dataset()
    data.counts.data[2, 10:13, 10:13] += 15
    for edges in ("all", [1, 4, 8] * u.TeV):
        peaks = strength(run(data, energy_edges=edges)).max(axis=(1, 2))
        assert peaks[:-1].max() < 6.2 < peaks[-1]


@pytest.mark.parametrize("axes", [[ENERGY, PHASE], [PHASE, ENERGY]])
def test_a_further_axis_gives_one_image_a_bin(run, axes):
    geom = grid(axes)
    data = dataset(geom, mask_safe=GEOM.energy_mask(energy_min=2 * u.TeV))
    place = geom.axes.index_data("energy")
    cube = np.moveaxis(data.counts.data, place, 0)
    cube[2, 1, 10:13, 10:13] += 20
    maps = run(data)
    assert maps.geom == geom.squash("energy")
    assert_array_equal(maps["counts"].data.squeeze(place), cube[1:].sum(axis=0))
    peaks = strength(maps).squeeze(place).max(axis=(1, 2))
    assert peaks[0] < 6.2 < peaks[1]


@MISFIT
def test_a_background_with_its_axes_in_another_order(run):
    levels = np.arange(1.0, 7).reshape(2, 3, 1, 1)
    background = filled(grid([ENERGY, PHASE]), levels)
    counts = poisson(grid([PHASE, ENERGY]), 2)
    maps = run(counts, background=background, energy_edges="all")
    assert_array_equal(maps["background"].data[..., 0, 0], levels[..., 0, 0].T)


def test_other_kinds_of_data_are_refused(run):
    region = RegionGeom.create("icrs;circle(0, 0, 1)", axes=[ENERGY])
    spectrum = SpectrumDataset.create(region)
    for data in (spectrum, Datasets([spectrum]), spectrum.counts, np.ones((9, 9)), "a"):
        with pytest.raises(TypeError, match=r"MapDataset"):
            run(data)
    with pytest.raises(ValueError, match="no counts"):
        run(dataset(counts=None))


def test_healpix_maps_are_refused():
    counts = HpxNDMap.__new__(HpxNDMap)  # a whole one needs the optional healpy
    counts._geom = HpxGeom.__new__(HpxGeom)
    with pytest.raises(TypeError, match=r"HEALPix.*WcsNDMap"):
        builders.run(counts)


@pytest.mark.parametrize("name", ["background", "exposure"])
def test_arguments_for_maps_are_refused_with_a_dataset(run, name):
    with pytest.raises(ValueError, match=f"{name} has no effect on a dataset"):
        run(dataset(), **{name: filled(GEOM, 1)})
