"""What is known of every table without counting."""

import math

import numpy as np
from numpy.typing import NDArray


def binomials(window: int) -> NDArray[np.float64]:
    """Return the number of images of each area."""
    size = window**2
    return np.array([float(math.comb(size, area)) for area in range(size + 1)])
