"""Each plane's kernel, against the ideal likelihood ratio and against direct sums."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from gammapy_minkowski.stats.multiscale.flat import FlatGrid
from gammapy_minkowski.stats.multiscale.repeat import RepeatedSearch
from gammapy_minkowski.stats.multiscale.search import Channel, Plan, Search
from gammapy_minkowski.stats.multiscale.weighting import finest_width
from gammapy_minkowski.stats.planes import Planes
from gammapy_minkowski.stats.psf import Psf
from gammapy_minkowski.stats.response import Response

SIDE = 65
EDGES = 0.3 * 10 ** (np.arange(7) / 2)
WIDTHS = np.array([8, 3.3, 1.5, 0.85, 0.7, 0.66])
LEVELS = -np.diff(EDGES**-1.4)


def planes_of(levels, widths, signal, **more):
    ones = np.ones((len(levels), SIDE, SIDE))
    background = ones * np.reshape(levels, (-1, 1, 1))
    psfs = tuple(map(Psf.gaussian, widths))
    response = Response(ones * np.reshape(signal, (-1, 1, 1)), True, psfs)
    return Planes.of(background, background, response=response, **more)


def spectral():
    energies = np.column_stack([EDGES[:-1], EDGES[1:]])
    return planes_of(LEVELS, WIDTHS, -np.diff(1 / EDGES), energies=energies)


def search_of(planes, n_scales=3):
    sigmas = max(finest_width(planes, 1.0), 1) * 2.0 ** np.arange(n_scales)
    return Search([planes], Plan(FlatGrid((SIDE, SIDE)), tuple(sigmas), pixel_size=1.0))


def peak_over_ideal(planes, widths, shares):
    """Return the highest z of a noiseless point source, over the ideal 7 sigma."""
    edges = np.arange(SIDE + 1) - SIDE / 2
    rows = np.diff(special.ndtr(edges / np.array(widths)[:, None]))
    image, b = np.einsum("e,ey,ex->eyx", shares, rows, rows), planes.background
    flux = optimize.brentq(
        lambda f: 2 * special.kl_div(b + f * image, b).sum() - 49, 1e-3, 1e6
    )
    search, sky = (
        search_of(planes),
        dataclasses.replace(planes, counts=b + flux * image),
    )
    return max(search.z(channel, sky).max() for channel in search.rates) / 7


@pytest.mark.parametrize("index", [1.6, 2, 2.4, 3])
def test_a_point_reaches_nearly_the_ideal_under_a_psf_that_narrows(index):
    shares = -np.diff(EDGES ** (1.0 - index))
    assert 0.9 < peak_over_ideal(spectral(), WIDTHS, shares) < 1.04  # z has a skew term


@pytest.mark.parametrize(("level", "width"), [(1.5, 1.5), (0.05, 4.5), (50, 4.5)])
def test_a_poor_class_does_not_hide_a_source(level, width):
    planes = planes_of([0.05, level], [1.5, width], [1, 1], classes=np.arange(2))
    assert search_of(planes).plan.weightings(planes) == (1,)
    assert peak_over_ideal(planes, [1.5, width], [1, 1]) > 0.96


def test_at_many_counts_the_weights_are_signal_over_background():
    planes = planes_of([1e5, 4e5, 1e5], [2, 2, 2], [1, 1, 0])
    kernels = search_of(planes).kernels(Channel(0, 1, 1))
    assert_allclose(kernels.heights / kernels.heights[0], [1, 0.25, 0], atol=2e-3)
    assert list(kernels.groups) == [pytest.approx(4)]


def test_known_diffuse_emission_counts_as_background_but_a_bright_source_does_not():
    planes = spectral()
    known = 0.99 * planes.background
    known[:, 30:34, 30:34] += 1e4
    other = dataclasses.replace(
        planes, background=0.01 * planes.background, known=known
    )
    one, two = (search_of(own).kernels(Channel(0, 0, 1)) for own in (planes, other))
    assert_allclose(two.heights, one.heights, rtol=1e-3)


def test_the_correlation_of_two_fields_is_that_of_their_weights():
    search = search_of(spectral())
    pair = search.kernels(Channel(0, 0, 1)), search.kernels(Channel(0, 1, 2))
    squares = np.square(np.indices((161, 161)) - 80).sum(axis=0).ravel()
    weights = [
        (k.heights * k.levels.background**0.5)[:, None]
        * np.exp(-0.5 * squares / k.widths[:, None] ** 2)
        for k in pair
    ]
    expected = np.vdot(*weights) / np.prod([np.linalg.norm(w) for w in weights])
    assert pair[0].correlation(pair[1]) == pytest.approx(expected, rel=1e-3)


def test_where_only_a_poor_class_has_data_it_is_searched_as_if_alone():
    both = planes_of([0.05, 0.3], [1.2, 3], [30, 1], classes=np.arange(2))
    both = both.within(np.array([np.arange(SIDE) < 5, np.ones(SIDE, bool)])[:, None])
    both.counts[1, 30:35, 43:48] += 1
    search, channel = search_of(both), Channel(0, 1, 1)
    plan = Plan(search.plan.grid, (search.kernels(channel).widths[1],))
    alone = Search([Planes.of(both.counts[1], both.background[1])], plan)
    own, expected = search.rare_sets(channel, search.z(channel))[0], alone.sets[0]
    assert (own.peak, own.score) == pytest.approx((expected.peak, expected.score), 0.02)


def test_unlike_kernels_give_the_stated_false_alarms():
    repeated, rng = RepeatedSearch(search_of(spectral())), np.random.default_rng(0)
    skies = (rng.poisson(repeated.background) for _ in range(1000))
    log_p = np.array([repeated.log_p(sky, repeated.background) for sky in skies])
    # Such fields are counted cautiously: 50 to 100 alarms, which scatter by 10.
    assert 50 <= np.sum(log_p <= np.log(0.1)) <= 120
