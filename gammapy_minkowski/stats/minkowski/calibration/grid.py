"""The backgrounds at which null distributions are simulated.

The correction reaches any target exactly, so a window is simply brought to the nearest
point of a logarithmic grid. That changes up to 7.5% of its events.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..settings import ScanSettings

POINTS_PER_DECADE = 16
_FEWEST_EVENTS = 0.02  # expected in a whole window; emptier ones are filled to this
_CHUNK = 2**20


def nearest_point(means: NDArray[Any], window: int) -> NDArray[np.int64]:
    """Return the index of the grid point for each expectation."""
    floored = np.maximum(means, _FEWEST_EVENTS / window**2, dtype=np.float64)
    points: NDArray[np.int64] = np.rint(POINTS_PER_DECADE * np.log10(floored))
    return points.astype(np.int64)


def point_mean(point: int) -> float:
    """Return the expected counts a pixel at a grid point."""
    return math.pow(10.0, point / POINTS_PER_DECADE)


def snap(means: NDArray[np.float64], window: int) -> NDArray[np.float64]:
    """Move expectations to the grid."""
    points = nearest_point(means, window)
    lowest = int(points.min())
    table = np.array([point_mean(p) for p in range(lowest, points.max() + 1)])
    return table[points - lowest]


def grid_points(targets: NDArray[Any], settings: ScanSettings) -> list[int]:
    """List the points that the positive ``targets`` reach, at any norm allowed."""
    error, points = settings.background_uncertainty, set[int]()
    flags = ("external_loop", "buffered", "zerosize_ok")
    for chunk in np.nditer(targets, flags, buffersize=_CHUNK):  # type: ignore[arg-type]
        values = np.asarray(chunk, dtype=np.float64)
        values = values[values > 0]
        low = nearest_point(values * (1 - error), settings.window)
        high = nearest_point(values * (1 + error), settings.window) if error else low
        for step in range(np.max(high - low, initial=-1) + 1):
            points.update(np.unique(np.minimum(low + step, high)).tolist())
    return sorted(points)
