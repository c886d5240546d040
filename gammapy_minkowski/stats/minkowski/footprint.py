"""Which pixels of its square a window uses."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

WINDOW_SHAPES = ("square", "round")


@functools.cache
def footprint(window: int, shape: str) -> NDArray[np.bool_]:
    """Return a window's pixels: if round, those centred within the inscribed circle."""
    offsets = np.arange(window) - (window - 1) / 2
    inside: NDArray[np.bool_] = np.hypot(offsets[:, None], offsets) <= window / 2
    inside |= shape == "square"
    inside.flags.writeable = False
    return inside


def n_pixels(window: int, shape: str) -> int:
    """Return the number of pixels in a window."""
    return int(footprint(window, shape).sum())


def window_sums(array: NDArray[Any], inside: NDArray[np.bool_]) -> NDArray[Any]:
    """Sum an image over the footprint at each place where that fits.

    The order of the terms is the same at every place, so no tiling changes a sum.
    """
    window = len(inside)
    height, width = (length - window + 1 for length in array.shape)
    total = np.zeros((height, width), dtype=array.dtype)
    column, taken = np.zeros_like(array[:height]), np.zeros(window, dtype=bool)
    # From the shortest of the footprint's columns up, each holds the one before.
    for x in np.argsort(inside.sum(axis=0), kind="stable"):
        for y in np.flatnonzero(inside[:, x] & ~taken):
            column += array[y : y + height]
        taken = inside[:, x]
        total += column[:, x : x + width]
    return total
