"""Gaussian sums over a whole image."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .multiscale.grid import Grid


def smooth(grid: Grid, image: NDArray[Any], sigma: float) -> NDArray[np.float64]:
    """Sum an image around every pixel, with the weights exp(-r^2 / 2 sigma^2)."""
    image, result = np.ascontiguousarray(image, np.float64), np.zeros(grid.shape)
    for tile in grid.tiles(np.ones(grid.shape, dtype=bool), sigma):
        (result[tile],) = grid.smooth([image], [1], sigma, tile)
    return result


def smoothed(
    grid: Grid, image: NDArray[Any], weights: NDArray[Any], sigma: float
) -> NDArray[np.float64]:
    """Return the local mean of an image; it is 0 where the pixels' ``weights`` are."""
    total = np.maximum(smooth(grid, weights, sigma), 1e-300)
    return np.where(weights > 0, smooth(grid, image * weights, sigma) / total, 0)
