"""The counts around one place, against time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_MOST_BINS = 60


def draw_light_curve(
    ax: Any,
    times: NDArray[Any],
    field: NDArray[Any],
    steady: float,
    window: tuple[float, float],
    limits: tuple[float, float],
) -> None:
    """Bin ``times`` between ``limits``, in equal parts of the ``window``, and shade it.

    The ``steady`` counts are spread over the bins as the times of the ``field`` are.
    """
    length = max(window[1] - window[0], (limits[1] - limits[0]) / 1e4)
    width = length / np.clip(np.floor(_MOST_BINS * length / np.ptp(limits)), 1, 10)
    steps = np.arange(-_MOST_BINS, _MOST_BINS + 1)
    edges = np.unique(np.clip(window[0] + steps * width, *limits))
    widths, counts = np.diff(edges), np.histogram(times, edges)[0]
    expected = steady * np.histogram(field, edges)[0] / max(len(field), 1)
    whole = widths > width / 2  # a sliver at an end would set the scale
    middles = edges[:-1] + widths / 2
    points = np.array([middles, counts / widths, np.sqrt(counts) / widths])[:, whole]
    ax.axvspan(*window, color="C1", alpha=0.25, label="Strongest window")
    ax.errorbar(*points, fmt="k.", linewidth=0.8, label="Observed")
    ax.plot(middles[whole], (expected / widths)[whole], "C0", label="Steady sky")
    ax.set(xlabel="Seconds from the start of the run", ylabel="Counts per second")
    ax.set_ylim(bottom=0)
    ax.legend(fontsize="small")
