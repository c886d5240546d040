"""Shapes and holes, on plain scattered pixels."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gammapy_minkowski.catalog.morphology.brightness import Brightness
from gammapy_minkowski.catalog.morphology.contours import Contours
from gammapy_minkowski.catalog.morphology.holes import hole_significance
from gammapy_minkowski.catalog.morphology.measure import level_curves, measure_shape
from gammapy_minkowski.catalog.morphology.patch import Patch

# Pixels of side 1, on a grid that is turned against east and north.
PLACE = (np.arange(-25, 26) + 1j * np.arange(-25, 26)[:, None]).ravel() * np.exp(0.3j)
RADIUS = np.abs(PLACE)
SCALE = 2.0


def gaussian(long, short, angle=0, center=0):
    turned = (PLACE - center) * np.exp(1j * np.radians(angle - 90))
    return np.exp(-0.5 * ((turned.real / long) ** 2 + (turned.imag / short) ** 2))


def patch(source, own=RADIUS < 15, *, background=1.0, seed=None, keep=..., **more):
    ones = np.ones(len(PLACE))
    counts = (1 + source) * background
    if seed is not None:
        counts = np.random.default_rng(seed).poisson(counts) * 1.0
    arrays = {
        "east": PLACE.real,
        "north": PLACE.imag,
        "solid_angle": ones,
        "counts": counts,
        "expected": background * ones,
        "acceptance": background * ones,
        "own": own,
        "foreign": ones < 0,
    } | more
    return Patch(scale=SCALE, **{name: data[keep] for name, data in arrays.items()})


def shape(*args, **options):
    return measure_shape(Brightness(patch(*args, **options)))


def test_the_smoothing_equals_a_sum_over_pixels():
    data = patch(5 * gaussian(4, 2), background=1.5 + PLACE.real / 40, seed=0)
    brightness = Brightness(data)
    nodes = brightness.x + 1j * brightness.y[:, None]
    near = np.abs(nodes) < 15
    weights = np.exp(-0.5 * (np.abs(nodes[near][:, None] - PLACE) / SCALE) ** 2)
    direct = weights @ data.excess / (weights @ data.acceptance)
    image = brightness.image[near]
    assert_allclose(image / image.max(), direct / direct.max(), atol=1e-3)


def test_the_functionals_equal_those_of_fine_pixels():
    x, y = np.linspace(-2, 3, 401), np.linspace(-2, 2, 321)
    east, north = np.meshgrid(x, y)
    ring = 0.8 - 2 * np.abs(np.hypot(east, north) - 1)  # from 0.85 to 1.15
    spot = 1 - np.hypot(east - 2, north - 1)  # of radius 0.5
    images = np.array([ring, np.maximum(ring, spot), 0 * ring, spot])
    found = Contours(images, x, y).functionals(0.5)
    assert found.euler.tolist() == [0, 1, 0, 1]
    assert_allclose(found.perimeter / np.pi, [4, 5, 0, 1], rtol=1e-3)
    assert_allclose(found.area / np.pi, [0.6, 0.85, 0, 0.25], rtol=1e-3)
    inside = images[1] > 0.5
    (short, long), axes = np.linalg.eigh(np.cov(east[inside], north[inside]))
    expected = np.log(long / short) / 2 * np.exp(2j * np.arctan2(*axes[:, 1]))
    assert_allclose(found.stretch[1], expected, rtol=0.01)
    assert_allclose(found.centroid[3], 2 + 1j, atol=1e-3)


@pytest.mark.parametrize("angle", [0.5, 30, 90, 160])
@pytest.mark.parametrize("height", [10, 1e7])
def test_a_gaussian_has_the_shape_of_its_formula(angle, height):
    found = shape(height * gaussian(5, 2, angle, 0.3 + 0.4j), background=100)
    a, b = np.sqrt(2 * np.log(2) * (np.array([5, 2]) ** 2 + SCALE**2))
    perimeter = np.pi * (3 * (a + b) - np.sqrt((3 * a + b) * (a + 3 * b)))
    truths = [np.pi * a * b, perimeter, 1, a / b, angle]
    for (value, error), truth in zip(found, truths, strict=False):
        assert abs(value - truth) <= error < 0.03 * max(truth, 30)
        assert value == pytest.approx(truth, rel=0.01, abs=0.1)
    assert_allclose(found.centroid, (0.3, 0.4), atol=0.01)
    assert not found.truncated


def test_the_acceptance_and_a_masked_stripe_leave_the_shape():
    source = 10 * gaussian(4, 4)
    area = shape(source, background=100).area.value
    sloping = shape(source, background=100 + 2 * PLACE.real)
    striped = shape(source, background=100, keep=np.abs(PLACE.real - 4) > 0.5)
    for found in (sloping, striped):
        assert found.area.value == pytest.approx(area, rel=0.04)
        assert (found.euler.value, found.truncated) == (1, False)


def test_an_edge_cuts_the_outline_and_is_flagged():
    found = shape(50 * gaussian(4, 4), keep=PLACE.real < 0)
    assert found.truncated
    assert 0 < found.rings[0][:, 0].max() < SCALE
    assert found.euler.value == 1


def test_a_brighter_neighbour_is_left_out():
    source = 10 * gaussian(1.5, 1.5)
    alone = shape(source, RADIUS < 6)
    foreign = (np.abs(PLACE - 15) < 9) & (RADIUS >= 6)
    found = shape(source + 200 * gaussian(1.5, 1.5, 0, 15), RADIUS < 6, foreign=foreign)
    assert found.euler.value == 1
    assert found.area.value == pytest.approx(alone.area.value, rel=0.01)


@pytest.mark.parametrize("keep", [..., RADIUS == 0, np.abs(PLACE.imag) < 0.5])
@pytest.mark.parametrize("counts", [3, 1e7])
def test_one_pixel_has_a_finite_shape(keep, counts):
    data = patch(1e3 * counts * (RADIUS == 0), RADIUS == 0, background=1e-3, keep=keep)
    found = measure_shape(Brightness(data))
    assert np.isfinite([*found[:5], found.centroid]).all()
    assert hole_significance(data) == 0
    if keep is ...:
        # The maximum of three events is lowered a little, as if noise had raised it.
        tolerance = 0.05 if counts == 3 else 0.01
        assert found.area.value == pytest.approx(8 * np.pi * np.log(2), rel=tolerance)


def test_a_pixel_among_those_of_a_neighbour_keeps_an_outline():
    found = shape(50 * gaussian(1, 1), RADIUS == 0, foreign=RADIUS > 0)
    assert len(found.rings) == 1
    assert np.isfinite(found[:5]).all()


def test_without_an_excess_the_pixels_are_outlined():
    data = patch(np.full(len(PLACE), -0.5))
    found = measure_shape(Brightness(data))
    assert found.area.value == pytest.approx(np.pi * 15**2, rel=0.05)
    assert np.isnan(found.area.error)
    assert hole_significance(data) == 0


def test_a_huge_detection_gets_a_coarser_grid():
    data = dataclasses.replace(patch(50 * (RADIUS < 15)), scale=0.01)
    assert Brightness(data).image.size < 450_000


def test_the_errors_are_the_scatter_between_fields():
    found = np.array([shape(4 * gaussian(5, 2, 60), seed=i)[:5] for i in range(50)])
    ratios = found[..., 1].mean(axis=0) / (found[..., 0].std(axis=0) + 1e-9)
    assert_allclose(ratios[[0, 1, 3, 4]], 1, atol=0.3)  # 3 sigma of 50 fields
    assert shape(4 * gaussian(5, 2, 60), seed=0)[:5] == tuple(map(tuple, found[0]))


def test_noisy_off_counts_widen_the_errors():
    plain, noisy = (
        patch(gaussian(4, 3), background=50, **more)
        for more in ({}, {"off_variance": np.full(len(PLACE), 200.0)})
    )
    errors = [measure_shape(Brightness(one)).elongation.error for one in (plain, noisy)]
    assert 1.4 < errors[1] / errors[0] < 2.6  # the root of (75 + 200) / 75
    assert noisy.own_excess()[1] > 2 * plain.own_excess()[1]
    shared = dataclasses.replace(noisy, correlated_off=True)
    assert shared.own_excess()[1] > 10 * noisy.own_excess()[1]


def test_the_curves_pass_through_the_shape():
    brightness = Brightness(patch(30 * np.exp(-((RADIUS - 9) ** 2) / 4), seed=0))
    curves = level_curves(brightness, np.array([0.2, 0.5, 0.7]))
    found = measure_shape(brightness)
    assert found.euler == (0, 0)
    assert len(found.rings) == 2
    assert curves["area"][0, 1] == found.area.value
    assert (np.diff(curves["area"][0]) < 0).all()
    assert (curves["perimeter"][1] > 0).all()


def holes(source, n_fields):
    return np.array([hole_significance(patch(source, seed=i)) for i in range(n_fields)])


def test_a_thick_shell_has_a_hole_that_half_maximum_misses():
    shell = 4 * (RADIUS < 13) - 1.6 * (RADIUS < 8)
    assert shape(shell).euler.value == 1
    assert (holes(shell, 10) > 3).all()
    assert np.isfinite(holes(1e6 * shell, 1)).all()


def test_filled_sources_and_pairs_have_none():
    # At 5%, more than 7 of 60 come once in 100 tries.
    assert (holes(2 * (RADIUS < 13), 60) > 1.645).sum() <= 7
    assert (holes(80 * gaussian(4, 4), 10) < 0).all()
    pair = 30 * (gaussian(1.5, 1.5, 0, 6) + gaussian(1.5, 1.5, 0, -6))
    assert (holes(pair, 10) < 1).all()
