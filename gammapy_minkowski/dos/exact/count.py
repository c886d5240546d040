"""Count all colourings of a window with a transfer matrix, from a checkpoint.

The join needs the half-tables of one group of middle rows at a time, but a sweep makes
those of all groups, which take 14 GB at 15 x 15. So the count goes in passes: each
sweeps anew, and keeps only as many groups as fit in `BYTES_A_PASS`. The only record of
the checkpoint, ``joined``, holds the sum over the groups so far.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from ...utils.files import PathLike
from ..checkpoint import Checkpoint
from .join import Histogram, join_group
from .rows import Block, RowGroup, row_groups
from .sweep import Sweep

MAX_WINDOW = 15
BYTES_A_PASS = 5e9

Halves = dict[int, list[Block]]  # a group's blocks, by depth and area


def count_exactly(
    window: int,
    *,
    n_jobs: int = 1,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any], NDArray[np.float64]]:
    """Return the area, perimeter, Euler characteristic and size of all macrostates."""
    groups, histogram = row_groups(window), Histogram(window)
    flat, done, store = histogram.ways.reshape(-1), 0, None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, {"method": "exact", "window": window})
        if store.has("joined"):
            record = store.load("joined")
            flat[record["places"]], done = record["ways"], int(record["n_groups"])
        # Two copies of 16 bytes a macrostate, of which there are under 0.1 N^6.
        store.require_space(2 * 16 * 0.1 * window**6)

    sizes = [len(group.rows) for group in groups]
    bar = tqdm(
        desc="Join", total=sum(sizes), initial=sum(sizes[:done]), disable=not progress
    )
    with bar, threadpool_limits(1, user_api="blas"):
        while done < len(groups):
            kept = _next_pass(window, groups[done:])
            halves = _sweep(window, groups, kept, n_jobs, progress)
            for group in kept:
                _join(histogram, window, group, halves.pop(0), n_jobs)
                done += 1
                if store is not None:
                    places = np.flatnonzero(flat)
                    record = {"places": places, "ways": flat[places]}
                    store.save("joined", {**record, "n_groups": np.array(done)})
                bar.update(len(group.rows))
    area, pairs, euler = np.nonzero(histogram.ways)
    ways = histogram.ways[area, pairs, euler]
    return area, 4 * area - 2 * pairs, euler - histogram.euler_origin, ways


def _depths(window: int) -> tuple[int, int]:
    """Return the numbers of rows above and below the middle row."""
    return window // 2, (window - 1) // 2


def _next_pass(window: int, remaining: Sequence[RowGroup]) -> Sequence[RowGroup]:
    """Return the first of the fewest equal shares of ``remaining`` that fit."""
    # A half-table of n pixels has about 0.09 n^3 cells for each row.
    cells = sum(0.09 * (depth * window) ** 3 for depth in set(_depths(window)))
    ends = 8 * cells * np.cumsum([len(group.rows) for group in remaining])
    share = ends[-1] / np.ceil(ends[-1] / BYTES_A_PASS)
    return remaining[: np.searchsorted(ends, share) + 1]


def _sweep(
    window: int,
    groups: Sequence[RowGroup],
    kept: Sequence[RowGroup],
    n_jobs: int,
    progress: bool,
) -> list[Halves]:
    """Return the half-tables of the groups ``kept``, which are a slice of ``groups``.

    All depths rise through the areas together, so a block lives only until the next
    depth has reached the area to which it adds.
    """
    upper, lower = _depths(window)
    keys = [group.key for group in kept]
    halves: list[Halves] = [{upper: [], lower: []} for _ in kept]
    waiting: dict[tuple[int, int], list[tuple[RowGroup, Block]]] = defaultdict(list)
    sweep = Sweep(window, n_jobs)
    areas = range(upper * window + 1)
    for area in tqdm(areas, "Sweep", leave=False, disable=not progress):
        for depth in range(-(-area // window), upper + 1):
            rows = kept if depth == upper else groups
            if depth == 0:
                blocks = [Block.without_rows(group) for group in rows]
            else:
                blocks = sweep(waiting.pop((depth, area)), rows)
            for group, block in zip(rows, blocks, strict=True):
                if depth < upper:
                    waiting[depth + 1, area + group.pixels].append((group, block))
                if depth >= lower and group.key in keys:
                    halves[keys.index(group.key)][depth].append(block)
    return halves


def _join(
    histogram: Histogram, window: int, group: RowGroup, halves: Halves, n_jobs: int
) -> None:
    above, below = (halves[depth] for depth in _depths(window))
    join_group(histogram, group, above, below, n_jobs)
