"""Join the half-tables above and below a row into the table of the window."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...utils.jit import kernel
from ...utils.parallel import run_tasks
from .rows import Block, RowGroup

_CELLS_A_PRODUCT = 384  # keeps a product in the CPU's cache


class Histogram:
    """The colourings of the window, as ``ways[A, E, Euler + euler_origin]``."""

    def __init__(self, window: int) -> None:
        self.euler_origin = window**2 // 2
        n_euler = self.euler_origin + ((window + 1) // 2) ** 2 + 1
        self.ways = np.zeros((window**2 + 1, 2 * window * (window - 1) + 1, n_euler))

    def offsets(self, area: int, cells: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return how far a part of the image moves it in a flat plane of ``ways``."""
        offsets: NDArray[np.int64] = (
            cells[0] * self.ways.shape[2] + area - cells[0] + cells[1]
        )
        return offsets


@kernel
def _add_product(
    plane: NDArray[np.float64],
    product: NDArray[np.float64],
    row_offsets: NDArray[np.int64],
    column_offsets: NDArray[np.int64],
    factor: float,
) -> None:
    """Add each entry of ``product`` at the sum of its row's and column's offset."""
    for i in range(len(row_offsets)):
        offset, values = row_offsets[i], product[i]
        for j in range(len(column_offsets)):
            plane[np.uint64(offset + column_offsets[j])] += factor * values[j]


def join_group(
    histogram: Histogram,
    group: RowGroup,
    above: Sequence[Block],
    below: Sequence[Block],
    n_jobs: int,
) -> None:
    """Add the colourings whose middle row is in ``group``.

    ``above`` and ``below`` hold the group's block for each area.
    """
    shared = (histogram, group, above, below)
    areas = range(len(above) + len(below) - 1)
    list(run_tasks(_join_area, areas, shared=shared, n_jobs=n_jobs))


def _join_area(
    area: int,
    histogram: Histogram,
    group: RowGroup,
    above: Sequence[Block],
    below: Sequence[Block],
) -> None:
    """Fill one plane of the histogram, which no other task touches."""
    plane = histogram.ways[area + group.pixels].reshape(-1)
    own = histogram.offsets(group.pixels, np.array([[group.pairs], [0]]))
    multiplicity = np.where(group.rows == group.mirrors, 1.0, 2.0)[:, None]
    # A flip swaps the areas of the window's two halves, so only images whose upper
    # half is not the fuller are counted. In an even window the row is in the lower.
    row_in_lower = group.pixels if len(above) != len(below) else 0
    for upper_area in range(max(0, area + 1 - len(below)), min(area + 1, len(above))):
        lower_area = area - upper_area
        excess = lower_area + row_in_lower - upper_area
        if excess < 0:
            break
        upper, lower = above[upper_area], below[lower_area]
        rows = histogram.offsets(upper_area, upper.cells) + own + histogram.euler_origin
        columns = histogram.offsets(lower_area, lower.cells)
        for start in range(0, len(rows), _CELLS_A_PRODUCT):
            part = slice(start, start + _CELLS_A_PRODUCT)
            product = (upper.ways[:, part] * multiplicity).T @ lower.ways
            _add_product(plane, product, rows[part], columns, 2.0 if excess else 1.0)
