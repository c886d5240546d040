import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_minkowski.stats.multiscale.sphere.grid import HealpixGrid

hp = pytest.importorskip("healpy")


def smooth(grid, images, powers, sigma, used=None):
    used = np.ones(grid.shape, dtype=bool) if used is None else used
    result = np.full((len(images), *grid.shape), np.nan)
    images = [np.reshape(image, grid.shape) for image in images]
    for tile in grid.tiles(used, sigma):
        parts = grid.smooth(images, powers, sigma, tile)
        for target, part in zip(result, parts, strict=True):
            assert np.isnan(target[tile]).all()
            target[tile] = part
    assert_array_equal(np.isfinite(result[0]), used)
    return result[:, 0]


def distances(nside, pixel, pixels=None):
    """Return the distances on a RING map, in pixels."""
    pixels = np.arange(12 * nside**2) if pixels is None else pixels
    vectors = np.transpose(hp.pix2vec(nside, pixels))
    chords = np.linalg.norm(vectors - hp.pix2vec(nside, pixel), axis=1)
    return 2 * np.arcsin(np.minimum(chords / 2, 1)) / hp.nside2resol(nside)


@pytest.mark.parametrize(("nside", "sigma"), [(16, 0.5), (24, 1.3), (32, 3), (32, 12)])
def test_weights_are_powers_of_one_gaussian(nside, sigma):
    grid = HealpixGrid(nside, False, tile_side=12)
    seam = 8 * sigma * grid.pixel_size  # between a cap and the belt
    for theta, lon in [(0, 0), (seam, 0), (1.1 * seam, 2), (0.84, np.pi), (2.9, 6.28)]:
        pixel = hp.ang2pix(nside, min(theta, 1.6) if theta != 2.9 else theta, lon)
        image = (np.arange(12 * nside**2) == pixel).astype(float)
        weights = smooth(grid, [image] * 3, [1, 2, 3], sigma)
        gaussian = np.exp(-0.5 * (distances(nside, pixel) / sigma) ** 2)
        assert weights.min() >= 0
        # The bounds that the modules state for their approximations.
        assert_allclose(weights, gaussian ** np.c_[1:4], atol=0.006)


def test_a_kernel_of_hundreds_of_pixels():
    nside, sigma = 512, 200
    pixels = np.arange(0, 12 * nside**2, 211)
    values = np.random.default_rng(0).random(len(pixels))
    (sums,) = smooth(HealpixGrid(nside, False, pixels), [values], [1], sigma)
    for index in range(0, len(pixels), 1000):
        weights = np.exp(-0.5 * (distances(nside, pixels[index], pixels) / sigma) ** 2)
        assert sums[index] == pytest.approx(weights @ values, rel=0.01)


@pytest.mark.parametrize("theta", [0.02, 1.2])
def test_a_bright_pixel_leaves_no_trace_far_away(theta):
    grid, pixel = HealpixGrid(32, False), hp.ang2pix(32, theta, 1)
    flat = np.ones(grid.shape[1])
    bright = np.where(np.arange(len(flat)) == pixel, 1e7, flat)
    plain, with_source = smooth(grid, [flat, bright], [1, 1], 2)
    far = distances(32, pixel) > 12 * 2
    assert_array_equal(with_source[far], plain[far])
    weights = np.exp(-0.5 * (distances(32, pixel) / 2) ** 2)
    assert plain[pixel] == pytest.approx(weights.sum(), rel=0.002)


@pytest.mark.parametrize("sigma", [0.7, 2.5])
def test_sums_depend_neither_on_the_scheme_nor_on_what_else_is_stored(sigma):
    nside, random = 32, np.random.default_rng(1)
    disc = hp.query_disc(nside, hp.ang2vec(0.6, 0.1), 0.7)  # a pole and longitude 0
    image = np.zeros(12 * nside**2)
    image[disc] = random.random(len(disc))
    (whole,) = smooth(HealpixGrid(nside, False, tile_side=20), [image], [2], sigma)

    nested = pickle.loads(pickle.dumps(HealpixGrid(nside, True, tile_side=20)))
    (other,) = smooth(nested, [hp.reorder(image, r2n=True)], [2], sigma)
    assert_array_equal(hp.reorder(other, n2r=True), whole)

    numbers = np.sort(hp.ring2nest(nside, disc))
    rings = hp.nest2ring(nside, numbers)
    partial = HealpixGrid(nside, True, numbers, tile_side=20)
    used = random.random(partial.shape) < 0.1
    (part,) = smooth(partial, [image[rings]], [2], sigma, used)
    assert_allclose(part[used[0]], whole[rings][used[0]], rtol=1e-11)
    assert_array_equal(rings[partial.ordered(used)], np.sort(rings[used[0]]))


def test_a_small_part_of_a_very_fine_grid():
    nside = 2**17  # the whole sky would take 1.6 TB
    pixels = hp.query_disc(nside, hp.ang2vec(2, 0), 20 * hp.nside2resol(nside))
    grid, values = HealpixGrid(nside, False, pixels), np.arange(len(pixels)) % 7.0
    (sums,) = smooth(grid, [values], [1], 2)
    weights = np.exp(-0.5 * (distances(nside, pixels[600], pixels) / 2) ** 2)
    assert sums[600] == pytest.approx(weights @ values, rel=1e-3)
    assert_array_equal(grid.label(np.ones(grid.shape, dtype=bool)), 1)


@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("partial", [False, True])
def test_labels_join_pixels_that_share_a_corner(nest, partial):
    nside, random = 8, np.random.default_rng(2)
    pixels = np.flatnonzero(random.random(768) < (0.7 if partial else 1))
    selected = random.random(len(pixels)) < 0.35
    grid = HealpixGrid(nside, nest, pixels if partial else None)
    labels = grid.label(selected[None])[0]

    corners = np.swapaxes(hp.boundaries(nside, pixels[selected], nest=nest), 1, 2)
    joined = np.einsum("iak,jbk->ijab", corners, corners).max(axis=(2, 3)) > 1 - 1e-9
    for _ in range(9):
        joined = joined.astype(float) @ joined > 0
    assert_array_equal(labels[selected, None] == labels[selected], joined)
    assert_array_equal(labels > 0, selected)
    assert_array_equal(np.unique(labels), np.arange(labels.max() + 1))
