"""Choose the thresholds at which each window is tested.

All thresholds above one count of a window and up to the next give the same image. The
maximum looks at the two ends of each such run, and the sum at all of it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...utils.jit import kernel

MAX_NODES = 16  # a longer run is summed by linear interpolation between these


@kernel
def choose_thresholds(
    level_starts: NDArray[np.int64],
    levels: NDArray[np.int64],
    chosen: NDArray[np.int64],
    means: NDArray[np.float64],
    n_pixels: int,
    for_sum: bool,
    starts: NDArray[np.int64],
    shapes: NDArray[np.int64],
    weights: NDArray[np.float64],
) -> None:
    """Expand the output of `measure` into rows of the same kind, thresholds rising.

    The windows are those measured at ``chosen``, with the expectations ``means``.
    ``weights`` gets the number of thresholds that a row stands for in the sum.
    """
    row = 0
    log_size = math.log(2.0 * n_pixels)
    for w in range(len(means)):
        starts[w] = row
        # Further from the mean, a one-coloured window has more than half of the
        # probability (Bernstein's inequality), and so adds nothing to the sum.
        sigma = math.sqrt(means[w])
        reach = sigma * math.sqrt(2 * log_size) + log_size * 2 / 3
        previous, top = 0, level_starts[chosen[w]]
        for level in range(level_starts[chosen[w] + 1] - 1, top - 2, -1):
            low = previous + 1
            if level < top:
                area = perimeter = euler = 0
                high = max(low, int(means[w] + reach)) if for_sum else low
            else:
                high, area = levels[level, 0], levels[level, 1]
                perimeter, euler = levels[level, 2], levels[level, 3]
                if area == n_pixels:
                    low = min(high, max(1, int(means[w] - reach))) if for_sum else high
            previous, span = high, high - low
            n_steps = min(span, 1)
            if for_sum:
                enough = 1 + int(min(MAX_NODES * (span + 1) / sigma, MAX_NODES - 2))
                n_steps = min(span, enough)
            threshold, gap = low, 1
            for step in range(1, n_steps + 2):
                following = threshold + 1
                if step <= n_steps:
                    following = (
                        high if step == n_steps else low + span * step // n_steps
                    )
                shapes[row, 0], shapes[row, 1] = threshold, area
                shapes[row, 2], shapes[row, 3] = perimeter, euler
                weights[row] = 0.5 * (gap + following - threshold)
                threshold, gap = following, following - threshold
                row += 1
    starts[len(means)] = row
