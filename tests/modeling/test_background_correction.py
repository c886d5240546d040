"""The fit of one image's background, against dense algebra on all of its pixels."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from gammapy_minkowski.modeling.background import amplitude
from gammapy_minkowski.modeling.background.correction import Layout, correct
from gammapy_minkowski.modeling.background.mesh import Mesh
from gammapy_minkowski.modeling.background.passes import Strongest
from gammapy_minkowski.modeling.background.patches import RUNGS, NodeKernels
from gammapy_minkowski.stats.multiscale.flat import FlatGrid
from gammapy_minkowski.stats.multiscale.search import Channel
from gammapy_minkowski.stats.multiscale.sphere.grid import HealpixGrid
from gammapy_minkowski.stats.planes import DatasetPart, Planes

AMPLITUDE = 0.05
ENERGIES = np.array([[1.0, 2], [2, 4], [4, 8]])


def fit(planes, grid, scale, fitted=None):
    fitted = np.ones(grid.shape, dtype=bool) if fitted is None else fitted
    with mock.patch.object(amplitude, "assumed", return_value=AMPLITUDE):
        return correct(planes, Layout(grid, scale), fitted)


def flat(shape):
    return FlatGrid(shape), np.indices(shape).reshape(2, -1).T


def cylinder():
    y, x = np.indices((8, 120)).reshape(2, -1)
    turn = 60 / np.pi * np.exp(1j * x * np.pi / 60)
    return FlatGrid((8, 120), wrap=True), np.column_stack([y, turn.real, turn.imag])


def sphere(nside, nest, part=False):
    healpy = pytest.importorskip("healpy")
    points = np.column_stack(healpy.pix2vec(nside, np.arange(12 * nside**2), nest=nest))
    pixels = np.flatnonzero(points @ [0.6, 0, 0.8] > 0.7) if part else None
    grid = HealpixGrid(nside, nest, pixels)
    return grid, points[... if pixels is None else pixels] / grid.pixel_size


GRIDS = {
    "one patch": lambda: flat((30, 36)),
    "many patches": lambda: flat((7, 200)),
    "cylinder": cylinder,
    "sphere": lambda: sphere(10, False),
    "part of a sphere": lambda: sphere(16, True, part=True)[:2],
}


@pytest.mark.kernel
@pytest.mark.parametrize("name", GRIDS)
def test_the_mesh_sums_as_it_interpolates(name):
    (grid, points), rng = GRIDS[name](), np.random.default_rng(0)
    mesh = Mesh.of(grid, 3.0)
    image, values = rng.random(grid.shape), rng.random(len(mesh.points))
    spread = mesh.spread(values)
    assert_allclose(mesh.gather(image) @ values, np.vdot(image, spread))
    assert_allclose(mesh.overlaps(image) @ values, mesh.gather(image * spread))
    assert_allclose(
        mesh.gather(image, where=image > 0.5), mesh.gather(image * (image > 0.5))
    )
    nodes, weights = mesh.weights(np.arange(image.size))
    assert_allclose((values[nodes] * weights).sum(axis=1), spread.ravel(), atol=1e-6)
    # The nodes interpolate to the pixels' own places, but for the grid's curvature.
    places = np.column_stack([mesh.spread(own).ravel() for own in mesh.points.T])
    assert_allclose(cdist(places[:99], places), cdist(points[:99], points), atol=0.9)


@pytest.mark.kernel
def test_the_kernels_between_nodes_are_gaussians():
    rng = np.random.default_rng(0)
    points, pair = rng.uniform(0, 3, (40, 3)), 1e30 * rng.random((2, 40))
    kernels = NodeKernels(points)
    sums, rows = kernels.sums(pair), kernels.rows(7)
    for rung in reversed(range(len(RUNGS))):
        plain = np.exp(-cdist(points, points, "sqeuclidean") / 2 / RUNGS[rung] ** 2)
        # The places are rounded to 2^-16 lengths.
        expected = [*(pair @ plain), pair[1] @ plain**2]
        assert_allclose(sums[:, rung], expected, rtol=1e-3)
        assert_allclose(next(rows), plain[:7], atol=1e-4)
        assert_allclose(next(rows), plain[:7] ** 2, atol=1e-4)


@pytest.mark.kernel
def test_each_pixel_keeps_its_strongest_field():
    fields = np.random.default_rng(0).normal(size=(5, 6, 7)).astype(np.float32)
    strongest = Strongest((2, 6, 7))
    for scale, z in enumerate(fields):
        strongest.add(Channel(1, scale, 0), z)
    best = np.abs(fields).argmax(axis=0)
    assert (strongest.scale[1] == best).all()
    assert (strongest.z[1] == np.take_along_axis(fields, best[None], 0)[0]).all()
    assert not strongest.z[0].any()


@pytest.mark.parametrize("shape", [(300, 350), (90, 611), (217, 193)])
def test_patches_share_out_every_node_and_have_few_shapes(shape):
    layout = Layout(FlatGrid(shape), 12.0)
    shares, shapes = np.zeros(len(layout.points)), set()
    for patch in layout.patches:
        shares[patch.nodes[: len(patch.shares)]] += patch.shares
        shapes.add((patch.points - patch.points[0] + 99).round(5).tobytes())
    assert_allclose(shares, 1)
    assert len(shapes) <= 9


@pytest.mark.kernel
def test_the_evidence_on_an_amplitude_is_that_of_a_normal_distribution():
    rng = np.random.default_rng(0)
    basis, expected = rng.normal(size=(30, 8)), rng.uniform(50, 500, 30)
    counts, calm = rng.poisson(expected * np.exp(0.05 * basis[:, 0])), np.arange(30) > 9
    with mock.patch.object(amplitude, "assumed") as asked:
        asked.return_value = 0.0
        amplitude.choose_amplitudes(basis, counts[None], expected[None], calm)
    evidence = asked.call_args.args[0]

    expected *= counts[calm].sum() / expected[calm].sum()
    slopes = np.where(calm, expected, np.sqrt(expected * np.maximum(counts, expected)))
    residuals, terms = (counts - expected) / slopes, []
    for size in amplitude.AMPLITUDES:
        whole = np.diag(1 / slopes) + size**2 * basis @ basis.T + 1e3  # a free norm
        part = whole[calm][:, calm]
        inner = residuals[calm] @ np.linalg.solve(part, residuals[calm])
        outer = residuals @ np.linalg.solve(whole, residuals) - inner
        terms.append([-(inner + np.linalg.slogdet(part)[1]) / 2, outer])
    log_likelihood, misfit = np.transpose(terms)
    found = evidence.log_likelihood
    assert_allclose(found - found[0], log_likelihood - log_likelihood[0], atol=1e-3)
    assert_allclose(evidence.misfit, misfit - misfit[-1], atol=1e-3)


def test_a_doubtful_excess_gets_the_mean_p_value_and_a_certain_one_no_say():
    sizes = amplitude.AMPLITUDES
    calm = -3 * np.log1p((sizes / 0.01) ** 2)  # six modes, none of which stands out
    weights = np.exp(calm) * sizes / (1 + (sizes / amplitude.PRIOR) ** 2)
    weights /= weights.sum()

    def misfit(height, size):
        return height**2 / (size**2 + 0.01**2)

    none, doubtful, certain = (
        amplitude.assumed(amplitude.Evidence(calm, misfit(height, sizes), 1.0))
        for height in (0, 0.08, 1.5)
    )
    assert weights[sizes < none].sum() == pytest.approx(0.5, abs=0.05)
    mean = weights @ np.exp(-misfit(0.08, sizes) / 2)
    assert np.exp(-misfit(0.08, doubtful) / 2) == pytest.approx(mean, rel=0.05)
    assert certain == none < doubtful / 3


@pytest.mark.parametrize("name", GRIDS)
def test_the_field_and_its_error_are_those_of_kriging(name):
    (grid, points), rng, scale = GRIDS[name](), np.random.default_rng(1), 12.0
    squares = cdist(points, points, "sqeuclidean")
    prior = AMPLITUDE**2 * np.exp(-squares / 2 / scale**2)
    model = 10 + 5 * np.cos(points[:, 1] / 9)
    known = 30 * np.exp(-squares[len(points) // 3] / 8)
    fitted = squares[len(points) // 2 + 12] > 25
    truth = np.linalg.cholesky(prior + 1e-9 * np.eye(len(prior))) @ rng.normal(
        size=len(prior)
    )
    counts = rng.poisson(1.1 * model * np.exp(truth) + known)
    images = (own.reshape(grid.shape) for own in (counts, model, known))
    planes = fit(Planes.of(*images), grid, scale, fitted.reshape(grid.shape))

    # At the best fit, the field is the prior's covariance times the data's pull.
    prior, field = prior + 1, np.zeros(len(prior))
    for _ in range(4):
        background = model * np.exp(field)
        variance = background + known
        information = fitted * background**2 / variance
        error = np.linalg.solve(np.eye(len(prior)) + prior * information, prior)
        pulls = fitted * background / variance * (counts - variance)
        field = error @ (pulls + information * field)
    sizes = np.sqrt(np.diag(error))
    # The mesh and the patches may add a tenth to the variance of the fit's own error.
    misses = (np.log(planes.background.ravel() / model) - field) / sizes
    assert np.mean(misses**2) < 0.1
    modes = planes.error.modes(np.arange(40))[0]
    assert_allclose(modes @ modes.T, error[:40, :40], atol=0.15 * sizes.max() ** 2)
    # Each patch has a norm of its own, which the widest kernels notice.
    for sigma in (1.0, 2.0, 3.0, 4.0, 8.0, 16.0)[: 4 if name == "many patches" else 6]:
        kernel = np.exp(-squares / 2 / sigma**2)
        whole, part = kernel * background, kernel * background * fitted
        change = np.einsum("ij,ij->i", whole @ error, whole - 2 * part)
        expected = 1 + change / (kernel**2 @ variance)
        found = planes.error.variance_factor(np.ones(1), sigma, ...).ravel()
        assert np.median(np.abs(np.log(found / expected.clip(0.02)))) < 0.12


@pytest.mark.parametrize("alpha", [0, 0.5])
def test_the_variance_holds_for_weighted_bands_and_off_counts(alpha):
    """Each band has an error of its own, on top of one that they share."""
    (grid, points), rng = flat((16, 16)), np.random.default_rng(2)
    squares = cdist(points, points, "sqeuclidean")
    sizes, modes = np.linalg.eigh(np.exp(-squares / 2 / 12**2))
    root = AMPLITUDE * modes * np.sqrt(sizes.clip(0))
    levels, weights = np.array([60.0, 30, 10])[:, None], np.array([0.2, 1.0, 3.0])
    patterns = np.array([[1, 0.4, 0], [1, -0.6, 0.25], [1, -0.6, -0.75]])
    kernel, pulls = np.exp(-squares[::5] / 2 / 4**2), []
    for _ in range(120):
        counts = rng.poisson(
            levels * np.exp(patterns @ rng.normal(size=(3, 256)) @ root.T)
        )
        given = (
            alpha * rng.poisson(levels / alpha, counts.shape)
            if alpha
            else levels + 0 * counts
        )
        more = {"alpha": alpha} if alpha else {}
        planes = Planes.of(counts.reshape(3, 16, 16), given.reshape(3, 16, 16), **more)
        planes = fit(replace(planes, energies=ENERGIES), grid, 12.0)
        excess = kernel @ (weights @ (planes.counts - planes.background).reshape(3, -1))
        variance = (1 + alpha) * (weights**2 @ levels) * (kernel**2).sum(axis=1)
        factor = planes.error.variance_factor(weights, 4.0, ...).ravel()[::5]
        pulls.append(excess / np.sqrt(variance * factor))
    assert factor.mean() < 0.5  # so that a wrong factor would show
    # Each sky holds about three independent values, which fixes the width to 0.04.
    assert np.std(pulls) == pytest.approx(1, abs=0.12)


def test_the_variance_holds_where_patches_are_blended():
    grid, rng, x = FlatGrid((7, 400)), np.random.default_rng(5), np.arange(400)
    sizes, modes = np.linalg.eigh(np.exp(-((x - x[:, None]) ** 2) / 2 / 12**2))
    root, pulls = AMPLITUDE * modes * np.sqrt(sizes.clip(0)), []
    kernel = np.exp(-((x - x[:, None]) ** 2) / 2 / 8**2)
    rows = np.exp(-((np.arange(7) - 3) ** 2) / 2 / 8**2)
    for _ in range(15):
        counts = rng.poisson(10 * np.exp(root @ rng.normal(size=400)), grid.shape)
        planes = fit(Planes.of(counts, 10.0), grid, 12.0)
        factor = planes.error.variance_factor(np.ones(1), 8.0, ...)[3]
        variance = factor * (rows**2 @ planes.background[0] @ kernel**2)
        pulls.append(
            rows @ (counts - planes.background[0]) @ kernel / np.sqrt(variance)
        )
    # Some 300 independent values fix the width to 0.04.
    assert np.std(pulls) == pytest.approx(1, abs=0.12)


def test_each_dataset_and_energy_gets_its_norm_beside_a_source_and_a_gradient():
    grid, rng = FlatGrid((40, 90)), np.random.default_rng(3)
    sky = 1 + np.linspace(0, 0.3, 90) + (np.hypot(*np.ogrid[-20:20, -10:80]) < 6)
    norms = {"a": np.array([1.3, 1.1]), "b": np.array([0.8, 0.9]), "c": np.full(2, 3.0)}
    parts, (counts, model) = [], np.zeros((2, 2, 40, 90))
    for start, (name, own) in zip((0, 20, 40), norms.items(), strict=True):
        for plane, place in enumerate([np.s_[:, start : start + 50]] * 2):
            given = np.full((40, 50), 50.0)
            events = rng.poisson(own[plane] * given * sky[place]).astype("f4")
            parts.append(
                DatasetPart(name, plane, place, events, given.astype("f4"), None)
            )
            counts[plane][place] += events
            model[plane][place] += given
    layers = fit(Planes.of(counts, model, parts=tuple(parts)), grid, 24.0).error.layers
    ratios = np.array([norm / norms[name][plane] for name, plane, norm in layers])
    # The gradient alone would make them differ by 12%. They share 60,000 events.
    assert_allclose(ratios, ratios.mean(), rtol=0.02)


def test_a_refit_takes_the_sources_out_of_the_background():
    grid, source = (
        FlatGrid((50, 50)),
        8 * np.exp(-(np.hypot(*np.ogrid[-25:25, -25:25]) ** 2) / 200),
    )
    planes = fit(Planes.of(22 + source, 20.0), grid, 24.0)
    assert planes.background[0, 25, 25] > 24
    again = planes.error.refit(planes, source[None])
    assert_allclose(again.background, 22, rtol=2e-3)
    assert not again.known.any()


def test_the_amplitude_follows_the_error_but_not_a_source():
    (grid, points), rng = flat((100, 100)), np.random.default_rng(4)
    layout, everywhere = Layout(grid, 24.0), np.ones(grid.shape, dtype=bool)
    y, x = points.T.reshape(2, 100, 100)
    source = 0.5 * np.exp(-((x - 40) ** 2 + (y - 50) ** 2) / 200)
    wave = 0.2 * np.sin(x / 20) * np.cos(y / 25)
    exact, with_source, wrong = (
        correct(
            Planes.of(rng.poisson(30 * (1 + own)), 30.0), layout, everywhere
        ).error.field.amplitudes.max()
        for own in (0 * x, source, wave)
    )
    assert exact < 0.015
    assert with_source < 0.03
    assert 0.07 < wrong < 0.3


def test_a_model_that_is_too_low_all_around_its_rim_raises_the_amplitude():
    x, y = np.ogrid[-40:40, -40:40]
    radius, rng = np.hypot(x, y), np.random.default_rng(6)
    lobes = 1 + np.cos(3 * np.arctan2(y, x))
    model = 50.0 * (radius < 39)
    counts = rng.poisson(model * (1 + 0.15 * lobes * (radius / 39) ** 6))
    planes = correct(
        Planes.of(counts, model), Layout(FlatGrid((80, 80)), 24.0), model > -1
    )
    assert planes.error.field.amplitudes.max() > 0.08
