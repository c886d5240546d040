"""What a field holds besides its three images: alpha, finer bins, one image a run."""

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
)
from gammapy.data import GTI
from gammapy.maps import LabelMapAxis, MapAxis
from gammapy.modeling.models import Models, PowerLawSpectralModel
from numpy.testing import assert_allclose, assert_array_equal
from regions import CircleSkyRegion

from gammapy_minkowski.exceptions import LostEventsWarning
from gammapy_minkowski.inputs.arguments import make_field

ARRAYS = ("counts", "background", "known")


def test_with_off_noise_a_pixel_without_off_counts_keeps_its_events():
    data = on_off(0.5, background=0.1)
    field = make_field(data, off_noise=True)
    assert (field.background == 0).mean() > 0.3
    assert field.used.all()
    assert field.counts.sum() == data.counts.data.sum()
    assert_allclose(field.alpha, 0.5)
    assert make_field(dataset(), off_noise=True).alpha is None


def test_alpha_is_weighted_by_the_expected_background():
    parts = [on_off(0.5, background=2), on_off(0.1, background=4), dataset()]
    field = make_field(parts, off_noise=True, keep_bins=True)
    # The totals of the Off counts, which scale the weights, are good to 2%.
    for alpha in (field.alpha, field.bins.alpha):
        assert_allclose(alpha, (0.5 * 2 + 0.1 * 4) / 8, rtol=0.04)
    assert np.ptp(field.alpha) < 1e-12


def test_a_pixel_without_off_acceptance_holds_no_data():
    data = on_off(0.5)
    data.acceptance_off.data[:, 3, 4] = data.counts_off.data[:, 3, 4] = 0
    with pytest.warns(LostEventsWarning) as caught:
        field = make_field(data, off_noise=True, keep_bins=True)
    assert [item.filename for item in caught] == [__file__]
    assert np.argwhere(~field.used).tolist() == [[0, 3, 4]]
    assert not field.bins.counts[:, 3, 4].any()


@pytest.mark.parametrize(("edges", "n_bins"), [(None, 3), ([2, 8] * u.TeV, 2)])
def test_the_finer_bins_sum_to_the_field(edges, n_bins):
    options = {"known_sources": point_source(), "energy_edges": edges}
    data = dataset(response=True)
    field = make_field(
        data, keep_bins=True, spectral_model=PowerLawSpectralModel(), **options
    )
    plain = make_field(data, **options)
    assert field.bins.counts.shape == (n_bins, 24, 30)
    for name in ARRAYS:
        assert_array_equal(getattr(field, name), getattr(plain, name))
        assert_allclose(getattr(field.bins, name).sum(axis=0), getattr(field, name)[0])


def test_the_finer_bins_are_those_that_all_datasets_share():
    other = MapAxis.from_energy_edges([1, 1.5, 4, 8, 16] * u.TeV)
    field = make_field([dataset(), dataset(grid([other]))], keep_bins=True)
    assert_allclose(field.bins.geom.axes["energy"].edges.value, [1, 4, 8, 16])
    assert_allclose(field.bins.background[:, 0, 0], [8, 4, 2])


def test_there_are_no_finer_bins_without_a_finer_input():
    summed = filled(grid([ENERGY.squash()]), 0.1)
    assert make_field(dataset(), known_sources=summed, keep_bins=True).bins is None
    assert make_field(dataset(), energy_edges="all", keep_bins=True).bins is None
    assert make_field(poisson(grid(), 2), keep_bins=True).bins is None


def test_an_exposure_is_scaled_in_each_finer_bin_on_the_reference():
    counts = poisson(grid([ENERGY]), np.array([9, 3, 1])[:, None, None])
    field = make_field(
        counts,
        exposure=filled(grid([ENERGY_TRUE]), 1),
        exclusion_mask=CircleSkyRegion(CENTER, 0.2 * u.deg),
        keep_bins=True,
    )
    assert (~field.reference).sum() == 52
    for part in (field, field.bins):
        assert_allclose(
            (part.background - part.counts)[..., field.reference[0]].sum(-1),
            0,
            atol=1e-8,
        )
    assert make_field(counts, background=4).reference is None


def test_unstacked_datasets_have_an_image_each():
    start = Time("2006-07-29T21:00:00")
    gti = GTI.create(0 * u.s, 60 * u.s, reference_time=start)
    whole = dataset(name="b", response=True, gti=gti)
    cutout = dataset(seed=1, response=True).cutout(CENTER, 0.5 * u.deg, name="a")
    source = point_source(datasets_names=["a"])
    field = make_field(
        [whole, cutout], stack=False, keep_bins=True, known_sources=source
    )
    assert list(field.geom.axes["dataset"].center) == ["b", "a"]
    assert field.bins.counts.shape == (2, 3, 24, 30)
    assert_array_equal(field.counts[0], make_field(whole).counts)
    assert field.counts[1].sum() == cutout.counts.data.sum()
    assert not field.known[0].any()
    assert field.known[1].sum() > 800
    assert field.datasets == [
        {"name": "b", "start": start.isot, "stop": "2006-07-29T21:01:00.000"},
        {"name": "a", "start": None, "stop": None},
    ]


def test_unstacked_datasets_need_their_own_predicted_counts():
    parts = [dataset(name="a"), dataset(name="b")]
    geom = grid([ENERGY, LabelMapAxis(["b", "a"], name="dataset")])
    npred = filled(geom, np.array([1, 2])[:, None, None, None])
    field = make_field(parts, stack=False, known_sources=npred)
    assert_allclose(field.known[:, 0, 0, 0], [6, 3])
    with pytest.raises(ValueError, match="what dataset 'a' expects"):
        make_field(parts, stack=False, known_sources=filled(grid([ENERGY]), 1))


def test_what_cannot_stay_unstacked():
    with pytest.raises(ValueError, match="stack=False has no effect"):
        make_field(poisson(grid(), 2), stack=False)
    with pytest.raises(ValueError, match="several datasets are named 'first'"):
        make_field([dataset(), dataset()], stack=False)
    sparse = on_off(0.01, background=0.002)
    make_field([dataset(), sparse])
    with pytest.raises(ValueError, match="no Off counts"):
        make_field([dataset(), sparse], stack=False)


class _Catalogue:
    def as_known_sources(self, geom, can_fold):
        return Models([point_source()]) if can_fold else filled(geom, 1)


def test_a_list_of_sources_gives_models_only_where_they_can_be_folded():
    assert_allclose(make_field(dataset(), known_sources=[_Catalogue()]).known, 3)
    known = make_field(dataset(response=True), known_sources=_Catalogue()).known
    assert_allclose(known.sum(), 875, rtol=0.01)
