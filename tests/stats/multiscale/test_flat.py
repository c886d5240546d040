"""Smoothing and labels on a rectangular grid, against slow and obvious versions."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_minkowski.stats.multiscale.flat import FlatGrid
from gammapy_minkowski.stats.multiscale.sets import Sets

WHOLE = slice(None), slice(None)


def slow_sum(image, sigma, power, wrap, aspect):
    y, x = np.indices(image.shape)
    result = np.empty(image.shape)
    for row, column in np.ndindex(image.shape):
        across = np.abs(x - column)
        if wrap:
            across = np.minimum(across, image.shape[1] - across)
        squared = across**2 * aspect + (y - row) ** 2 / aspect
        result[row, column] = np.sum(image * np.exp(-squared / 2 / sigma**2) ** power)
    return result


def slow_sets(z, wrap):
    """Return the sets of z > 1.5, by flooding from each pixel that is left."""
    left, sets = set(map(tuple, np.argwhere(z > 1.5))), []
    while left:
        found = [left.pop()]
        for y, x in found:
            for dy, dx in itertools.product((-1, 0, 1), repeat=2):
                other = y + dy, (x + dx) % z.shape[1] if wrap else x + dx
                if other in left:
                    left.remove(other)
                    found.append(other)
        sets.append(frozenset(found))
    return sets


@pytest.mark.kernel
@pytest.mark.parametrize("sigma", [0.5, 1.3, 2.0, 3.7, 30])
@pytest.mark.parametrize(("wrap", "aspect"), [(False, 1), (True, 1), (False, 2.5)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_smoothing_is_the_weighted_sum(sigma, wrap, aspect, dtype):
    image = np.random.default_rng(0).random((9, 53), dtype)
    sums = FlatGrid(image.shape, wrap, aspect).smooth([image] * 2, [1, 3], sigma, WHOLE)
    for power, result in zip((1, 3), sums, strict=True):
        # The two steps of a wide kernel ripple by 2e-6 along each axis.
        assert_allclose(result, slow_sum(image, sigma, power, wrap, aspect), rtol=1e-5)


@pytest.mark.kernel
def test_long_rows_are_smoothed_in_blocks_without_a_seam():
    image = np.random.default_rng(0).random((2, 1100))
    (result,) = FlatGrid(image.shape).smooth([image], [1], 2.5, WHOLE)
    assert_allclose(result, slow_sum(image, 2.5, 1, False, 1), rtol=1e-5)


@pytest.mark.parametrize("sigma", [1.0, 5.0])
def test_a_bright_pixel_leaves_no_trace_far_away(sigma):
    image = np.full((20, 120), 1e-6)
    grid = FlatGrid(image.shape)
    (plain,) = grid.smooth([image], [1], sigma, WHOLE)
    image[10, 10] = 1e9
    (result,) = grid.smooth([image], [1], sigma, WHOLE)
    assert_array_equal(result[:, 55:], plain[:, 55:])
    assert (result >= plain).all()


@pytest.mark.parametrize("wrap", [False, True])
@pytest.mark.parametrize("sigma", [1.0, 3.0])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tiles_cover_the_used_pixels_once_and_change_no_bit(sigma, wrap, dtype):
    rng = np.random.default_rng(1)
    image, used = rng.random((50, 70), dtype), rng.random((50, 70)) < 0.02
    grid, covered = FlatGrid(image.shape, wrap, tile_side=16), np.zeros(image.shape)
    (whole,) = grid.smooth([image], [2], sigma, WHOLE)
    for tile in grid.tiles(used, sigma):
        covered[tile] += 1
        assert_array_equal(grid.smooth([image], [2], sigma, tile)[0], whole[tile])
    assert covered.max() == 1
    assert covered[used].all()


@pytest.mark.kernel
@pytest.mark.parametrize("wrap", [False, True])
@pytest.mark.parametrize("level", [-9, 0, 0.7, 1.5, 9])
@pytest.mark.parametrize("shape", [(17, 12), (40, 5), (9, 2), (9, 1), (1, 9)])
def test_sets_are_those_of_a_flood_fill(shape, level, wrap):
    rng, grid = np.random.default_rng(0), FlatGrid(shape, wrap)
    z = rng.normal(level, 1.3, shape).astype(np.float32)
    areas = rng.random(shape).astype(np.float16)
    sets, plain = Sets.of(z, 2.0, grid, areas), Sets.of(z, 2.0, grid)
    expected, labels = sorted(map(sorted, slow_sets(z, wrap))), np.zeros(shape)
    found = sets.pixels_of(np.arange(len(sets.scores)))
    assert [[divmod(i, shape[1]) for i in own.tolist()] for own in found] == expected
    for number, pixels in enumerate(expected):
        own = tuple(np.transpose(pixels))
        parts = (z[own].astype(float) ** 2 - 2.25) / (32 * np.pi)
        assert plain.scores[number] == pytest.approx(parts.sum())
        assert sets.scores[number] == pytest.approx(parts @ areas[own])
        assert sets.peaks[number] == z[own].max()
        labels[own] = number + 1
    assert_array_equal(grid.label(z > 1.5), labels)
    assert_array_equal(sets.pixels, np.flatnonzero(labels))
    assert_array_equal(sets.members + 1, labels[labels > 0])
    some = sets.pixels_of(np.arange(len(found))[1::2])
    assert list(map(list, some)) == list(map(list, found[1::2]))
