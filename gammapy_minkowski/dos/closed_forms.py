"""What is known of every table without counting."""

import math

import numpy as np
from numpy.typing import NDArray


def binomials(window: int) -> NDArray[np.float64]:
    """Return the number of images of each area."""
    size = window**2
    return np.array([float(math.comb(size, area)) for area in range(size + 1)])


def mean_perimeter(window: int) -> NDArray[np.float64]:
    """Return the mean perimeter of the images of each area: 4 A - 2 E."""
    return 4 * np.arange(window**2 + 1) - 2 * _mean_pairs(window)


def mean_euler(window: int) -> NDArray[np.float64]:
    """Return the mean Euler characteristic of the images of each area: A - E + K.

    E counts black pairs that share an edge, and K the all-black 2 x 2 blocks less
    those with just a black diagonal.
    """
    blocks = (window - 1) ** 2 * (_chance(window, 4, 0) - 2 * _chance(window, 2, 2))
    return np.arange(window**2 + 1) - _mean_pairs(window) + blocks


def _mean_pairs(window: int) -> NDArray[np.float64]:
    return 2 * window * (window - 1) * _chance(window, 2, 0)


def _chance(window: int, n_black: int, n_white: int) -> NDArray[np.float64]:
    """Return, for each area, how likely some given pixels are black, others white."""
    size = window**2
    ways = [
        math.perm(area, n_black) * math.perm(size - area, n_white)
        for area in range(size + 1)
    ]
    return np.array([n / math.perm(size, n_black + n_white) for n in ways])
