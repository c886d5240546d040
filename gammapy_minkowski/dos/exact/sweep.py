"""Add a row to a half-table, one area at a time and one pixel at a time.

The front between the old row and the new one has N + 1 pixels. Before step c, its bits
below c are new pixels, and bit j + 1 is the old pixel j. Step c sums out the old pixel
c - 1 and puts the new pixel c in its place, so the work is done in place. No step
changes bit N, so its two values take turns in one buffer.

A line of the buffer holds the cell (E, K) at E * stride + K + origin, which makes every
change of E and K a shift. Only ``spans[line]`` of it is in use.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ...utils.jit import helper, kernel
from ...utils.parallel import run_tasks
from .rows import Block, RowGroup

_STEPS_A_PASS = 5  # the 32 lines that these steps mix stay in the CPU's cache
_LINES_A_TASK = 2048


@kernel
def _load(
    buffer: NDArray[np.float64],
    spans: NDArray[np.int64],
    rows: NDArray[np.int64],
    places: NDArray[np.int64],
    ways: NDArray[np.float64],
    last: int,
) -> None:
    """Unpack a block into the lines of those old rows that end in ``last``."""
    n_lines = len(buffer)
    for i in range(len(rows)):
        if 2 * rows[i] // n_lines == last:
            line = 2 * rows[i] % n_lines
            spans[line, 0], spans[line, 1] = places[0], places[-1] + 1
            buffer[line, places[0] : places[-1] + 1] = 0.0
            for j in range(len(places)):
                buffer[line, places[j]] = ways[i, j]


@helper
def _copy_padded(
    copy: NDArray[np.float64],
    line: NDArray[np.float64],
    span: NDArray[np.int64],
    start: int,
    stop: int,
) -> None:
    """Copy a line's span, and clear the rest of ``start:stop``."""
    low, high = (span[0], span[1]) if span[0] < span[1] else (start, start)
    copy[start:low] = 0.0
    copy[high:stop] = 0.0
    source, target = line[low:high], copy[low:high]
    for i in range(len(source)):
        target[i] = source[i]


@helper
def _block_term(corner: int, above: int, left: int, new: int) -> int:
    """Return what a 2 x 2 block adds to K."""
    if corner == new and above == left:
        return 1 if new + left == 2 else -(new + left)
    return 0


@kernel
def _advance(
    task: tuple[int, int],
    buffer: NDArray[np.float64],
    spans: NDArray[np.int64],
    first: int,
    stop: int,
    last: int,
    stride: int,
) -> None:
    """Do the steps ``first:stop``, for a range of values of the other bits."""
    n_lines, width = buffer.shape
    copies = np.empty((2, width))
    for others in range(task[0], task[1]):
        base = (others & ((1 << first) - 1)) | (others >> first << stop)
        for c in range(first, stop):
            for mixed in range(1 << (stop - first)):
                white = base | (mixed << first)
                black = white | (1 << c)
                low = min(spans[white, 0], spans[black, 0])
                high = max(spans[white, 1], spans[black, 1])
                if white == black or low >= high:
                    continue
                _copy_padded(copies[0], buffer[white], spans[white], low - 2, high + 2)
                _copy_padded(copies[1], buffer[black], spans[black], low - 2, high + 2)
                above = ((white + last * n_lines) >> (c + 1)) & 1
                left = (white << 1 >> c) & 1
                for new in range(2):
                    k0 = _block_term(0, above, left, new) if c else 0
                    k1 = _block_term(1, above, left, new) if c else 0
                    start, end = low + min(k0, k1), high + max(k0, k1)
                    shift = above * new * stride
                    line = black if new else white
                    spans[line, 0], spans[line, 1] = start + shift, end + shift
                    target = buffer[line, start + shift : end + shift]
                    from0, from1 = copies[0, start - k0 :], copies[1, start - k1 :]
                    for i in range(len(target)):
                        target[i] = from0[i] + from1[i]


@kernel
def _collect(
    buffer: NDArray[np.float64],
    spans: NDArray[np.int64],
    rows: NDArray[np.int64],
    places: NDArray[np.int64],
    ways: NDArray[np.float64],
) -> None:
    """Add the lines of the new rows to ``ways``."""
    for i in range(len(rows)):
        line, low, high = buffer[rows[i]], spans[rows[i], 0], spans[rows[i], 1]
        for j in range(len(places)):
            if low <= places[j] < high:
                ways[i, j] += line[places[j]]


def _reachable_cells(cells: NDArray[np.int64], window: int) -> NDArray[np.int64]:
    """Return, sorted, all cells to which contact with a new row may lead."""
    # A black pair across the rows spoils a diagonal block; n pairs make n - 1 blocks.
    contacts = [
        (pairs, blocks)
        for pairs in range(window + 1)
        for blocks in range(min(0, pairs + 1 - window), max(1, pairs))
    ]
    corner = cells.min(axis=1, keepdims=True) - [[0], [window]]
    size = cells.max(axis=1) - corner[:, 0] + window + 1
    present = np.zeros(size, dtype=bool)
    present[tuple(cells - corner)] = True
    reached = np.zeros_like(present)
    for contact in contacts:
        reached |= np.roll(present, contact, axis=(0, 1))
    return np.asarray(np.array(np.nonzero(reached), dtype=np.int64) + corner)


class Sweep:
    """Makes the blocks of the next row, and keeps its large buffer between areas."""

    def __init__(self, window: int, n_jobs: int) -> None:
        self._window, self._n_jobs = window, n_jobs
        self._memory = np.empty(0)

    def __call__(
        self, sources: Sequence[tuple[RowGroup, Block]], groups: Sequence[RowGroup]
    ) -> list[Block]:
        """Return one area's blocks of ``groups``, from the old blocks that reach it."""
        old_cells = [
            block.cells + np.array([[group.pairs], [0]]) for group, block in sources
        ]
        cells = _reachable_cells(np.hstack(old_cells), self._window)
        # The smallest stride at which the sorted cells get rising places.
        step_e, step_k = np.diff(cells)
        stride = int(np.max(-step_k[step_e > 0], initial=0)) + 1
        margin = self._window + 2
        origin = margin - int(cells[0, 0] * stride + cells[1, 0])
        places = cells[0] * stride + cells[1] + origin
        buffer = self._buffer(int(places[-1]) + margin + 1)

        totals = [np.zeros((len(group.rows), len(places))) for group in groups]
        for last in (0, 1):
            spans = np.tile(np.array([buffer.shape[1], 0]), (len(buffer), 1))
            for (group, block), (e, k) in zip(sources, old_cells, strict=True):
                for rows in (group.rows, group.mirrors):
                    _load(
                        buffer, spans, rows, e * stride + k + origin, block.ways, last
                    )
            self._do_all_steps(buffer, spans, last, stride)
            for group, ways in zip(groups, totals, strict=True):
                _collect(buffer, spans, group.rows, places, ways)

        used = [ways.any(axis=0) for ways in totals]
        return [
            Block(cells.compress(keep, axis=1), ways.compress(keep, axis=1))
            for ways, keep in zip(totals, used, strict=True)
        ]

    def _buffer(self, width: int) -> NDArray[np.float64]:
        size = width << self._window
        if size > self._memory.size:
            self._memory = np.empty(size + size // 8)
        return self._memory[:size].reshape(-1, width)

    def _do_all_steps(
        self,
        buffer: NDArray[np.float64],
        spans: NDArray[np.int64],
        last: int,
        stride: int,
    ) -> None:
        window = self._window
        for first, stop in pairwise([*range(0, window, _STEPS_A_PASS), window]):
            n_others = len(buffer) >> (stop - first)
            chunk = _LINES_A_TASK >> (stop - first)
            tasks = pairwise([*range(0, n_others, chunk), n_others])
            shared = (buffer, spans, first, stop, last, stride)
            list(run_tasks(_advance, tasks, shared=shared, n_jobs=self._n_jobs))
