"""Planes: their energy bins and classes, alpha, and one image for each run."""

import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time
from builders import (
    CENTER,
    ENERGY,
    ENERGY_TRUE,
    dataset,
    filled,
    grid,
    on_off,
    point_source,
    poisson,
    summed,
)
from gammapy.data import GTI
from gammapy.maps import LabelMapAxis, MapAxis
from gammapy.modeling.models import PowerLawSpectralModel
from numpy.testing import assert_allclose, assert_array_equal
from regions import CircleSkyRegion

from gammapy_minkowski.exceptions import LostEventsWarning
from gammapy_minkowski.inputs.arguments import read_planes

ARRAYS = ("counts", "background", "known")


def test_with_off_noise_a_pixel_without_off_counts_keeps_its_events():
    data = on_off(0.5, background=0.1)
    field = summed(data)
    assert (field.background == 0).mean() > 0.3
    assert field.used.all()
    assert field.counts.sum() == data.counts.data.sum()
    assert_allclose(field.planes.images[0].alpha, 0.5)
    assert summed(dataset()).planes.images[0].alpha is None


def test_alpha_is_weighted_by_the_expected_background():
    parts = [on_off(0.5, background=2), on_off(0.1, background=4), dataset(seed=2)]
    (planes,) = summed(parts).planes.images
    assert planes.classes.tolist() == [0] * 3 + [1] * 3 + [2] * 3
    assert_allclose(np.unique(planes.alpha.round(6)), [0, 0.1, 0.5])
    # The totals of the Off counts, which scale the weights, are good to 2%.
    assert_allclose(planes.total.alpha, (0.5 * 2 + 0.1 * 4) / 8, rtol=0.04)
    assert np.ptp(planes.total.alpha) < 1e-12


def test_a_pixel_without_off_acceptance_holds_no_data():
    data = on_off(0.5)
    data.acceptance_off.data[:, 3, 4] = data.counts_off.data[:, 3, 4] = 0
    with pytest.warns(LostEventsWarning) as caught:
        read_planes(data)
    with pytest.warns(LostEventsWarning):
        field = summed(data)
    assert [item.filename for item in caught] == [__file__]
    assert np.argwhere(~field.used).tolist() == [[0, 3, 4]]
    assert not field.planes.images[0].mask[:, 3, 4].any()


@pytest.mark.parametrize(("edges", "n_bins"), [(None, 3), ([2, 8] * u.TeV, 2)])
def test_the_finer_bins_sum_to_the_field(edges, n_bins):
    options = {"known_sources": point_source(), "energy_edges": edges}
    data = dataset(response=True)
    field = summed(data, spectral_model=PowerLawSpectralModel(), **options)
    plain = summed(data, **options)
    (planes,) = field.planes.images
    assert planes.counts.shape == (n_bins, 24, 30)
    for name in ARRAYS:
        assert_array_equal(getattr(field, name), getattr(plain, name))
        assert_allclose(getattr(planes, name).sum(axis=0), getattr(field, name)[0])


def test_the_finer_bins_are_those_that_all_datasets_share():
    other = MapAxis.from_energy_edges([1, 1.5, 4, 8, 16] * u.TeV)
    field = summed([dataset(), dataset(grid([other]), seed=1)])
    (planes,) = field.planes.images
    assert_allclose(planes.energies, [[1, 4], [4, 8], [8, 16]])
    assert_allclose(planes.background[:, 0, 0], [8, 4, 2])


def test_there_are_no_finer_bins_without_a_finer_input():
    whole = filled(grid([ENERGY.squash()]), 0.1)
    assert len(summed(dataset(), known_sources=whole).planes.images[0]) == 1
    assert len(summed(dataset(), energy_edges="all").planes.images[0]) == 1
    assert len(summed(poisson(grid(), 2)).planes.images[0]) == 1


def test_an_exposure_is_scaled_in_each_finer_bin_on_the_reference():
    counts = poisson(grid([ENERGY]), np.array([9, 3, 1])[:, None, None])
    field = summed(
        counts,
        exposure=filled(grid([ENERGY_TRUE]), 1),
        exclusion_mask=CircleSkyRegion(CENTER, 0.2 * u.deg),
    )
    (planes,) = field.planes.images
    assert planes.scaled
    assert (~planes.outside).sum() == 52
    excess = (planes.counts - planes.background)[:, planes.outside]
    assert_allclose(excess.sum(axis=1), 0, atol=1e-8)
    assert not summed(counts, background=4).planes.images[0].scaled


def test_unstacked_datasets_have_an_image_each():
    start = Time("2006-07-29T21:00:00")
    gti = GTI.create(0 * u.s, 60 * u.s, reference_time=start)
    whole = dataset(name="b", response=True, gti=gti)
    cutout = dataset(seed=1, response=True).cutout(CENTER, 0.5 * u.deg, name="a")
    source = point_source(datasets_names=["a"])
    field = summed([whole, cutout], stack=False, known_sources=source)
    assert list(field.geom.axes["dataset"].center) == ["b", "a"]
    assert [one.counts.shape for one in field.planes.images] == [(3, 24, 30)] * 2
    assert_array_equal(field.counts[0], summed(whole).counts)
    assert field.counts[1].sum() == cutout.counts.data.sum()
    assert not field.known[0].any()
    assert field.known[1].sum() > 800
    assert field.planes.datasets == [
        {"name": "b", "start": start.isot, "stop": "2006-07-29T21:01:00.000"},
        {"name": "a", "start": None, "stop": None},
    ]


def test_unstacked_datasets_need_their_own_predicted_counts():
    parts = [dataset(name="a"), dataset(name="b")]
    geom = grid([ENERGY, LabelMapAxis(["b", "a"], name="dataset")])
    npred = filled(geom, np.array([1, 2])[:, None, None, None])
    field = summed(parts, stack=False, known_sources=npred)
    assert_allclose(field.known[:, 0, 0, 0], [6, 3])
    with pytest.raises(ValueError, match="what dataset 'a' expects"):
        summed(parts, stack=False, known_sources=filled(grid([ENERGY]), 1))


def test_what_cannot_stay_unstacked():
    with pytest.raises(ValueError, match="stack=False has no effect"):
        summed(poisson(grid(), 2), stack=False)
    with pytest.raises(ValueError, match="several datasets are named 'first'"):
        summed([dataset(), dataset()], stack=False)


class _Catalogue:
    def counts_on(self, planes):
        return [np.ones(image.counts.shape) for image in planes.images]


def test_a_list_of_sources_draws_itself_before_an_exposure_is_scaled():
    assert_allclose(summed(dataset(), known_sources=[_Catalogue()]).known, 3)
    field = summed(poisson(grid(), 5), known_sources=_Catalogue())
    assert_allclose(field.background.sum(), field.counts.sum() - field.known.sum())
