"""Count all colourings of a window with a transfer matrix, from a checkpoint.

The half-table of ``depth`` rows is stored as one record for each area. The record
``swept`` names the last of them that is whole, and ``joined`` holds the sum so far.
"""

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from ...files import PathLike
from ..checkpoint import Checkpoint, Record
from .join import Histogram, join_group
from .rows import Block, RowGroup, row_groups
from .sweep import Sweep

MAX_WINDOW = 15


def scratch_bytes(window: int) -> float:
    """Estimate, from above, the largest size of the checkpoint."""
    # A half-table of n pixels has about 0.1 n^3 cells for each row.
    depths = {window // 2, (window - 1) // 2}
    cells = sum(0.1 * (depth * window + 2) ** 3 for depth in depths)
    return 8 * cells * 2.0 ** (window - 1)


def count_exactly(
    window: int,
    *,
    n_jobs: int = 1,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any], NDArray[np.float64]]:
    """Return the area, perimeter, Euler characteristic and size of all macrostates."""
    groups = row_groups(window)
    with ExitStack() as stack:
        if checkpoint is None:
            checkpoint = stack.enter_context(tempfile.TemporaryDirectory())
        store = Checkpoint(checkpoint, {"method": "exact", "window": window})
        if not store.has("joined"):
            store.require_space(scratch_bytes(window) - store.n_bytes())
            _sweep_all(store, window, groups, n_jobs, progress)
        with threadpool_limits(1, user_api="blas"):
            histogram = _join_all(store, window, groups, n_jobs, progress)
    area, pairs, euler = np.nonzero(histogram.ways)
    ways = histogram.ways[area, pairs, euler]
    return area, 4 * area - 2 * pairs, euler - histogram.euler_origin, ways


def _name(depth: int, area: int) -> str:
    return f"half-{depth}-{area}"


def _read_block(store: Checkpoint, depth: int, area: int, group: RowGroup) -> Block:
    if depth == 0:
        return Block(np.zeros((2, 1), dtype=np.int64), np.ones((len(group.rows), 1)))
    return Block(*store.load(_name(depth, area), group.keys).values())


def _sweep_all(
    store: Checkpoint,
    window: int,
    groups: Sequence[RowGroup],
    n_jobs: int,
    progress: bool,
) -> None:
    jobs = [
        (depth, area)
        for depth in range(1, window // 2 + 1)
        for area in range(depth * window + 1)
    ]
    done = int(store.load("swept")["n_records"]) if store.has("swept") else 0
    sweep = Sweep(window, groups, n_jobs)
    bar = tqdm(jobs[done:], "Sweep", len(jobs), initial=done, disable=not progress)
    for n_done, (depth, area) in enumerate(bar, start=done + 1):
        sources = [
            (group, _read_block(store, depth - 1, area - group.pixels, group))
            for group in groups
            if 0 <= area - group.pixels <= (depth - 1) * window
        ]
        record: Record = {}
        for group, block in zip(groups, sweep(sources), strict=True):
            record.update(zip(group.keys, block, strict=True))
        store.save(_name(depth, area), record)
        store.save("swept", {"n_records": np.array(n_done)})
        if depth - 1 < (window - 1) // 2:  # else the join needs it
            store.delete(_name(depth - 1, area - window))


def _join_all(
    store: Checkpoint,
    window: int,
    groups: Sequence[RowGroup],
    n_jobs: int,
    progress: bool,
) -> Histogram:
    histogram, done = Histogram(window), 0
    flat = histogram.ways.reshape(-1)
    if store.has("joined"):
        record = store.load("joined")
        flat[record["places"]], done = record["ways"], int(record["n_groups"])
    upper, lower = window // 2, (window - 1) // 2
    sizes = [len(group.rows) for group in groups]
    with tqdm(
        desc="Join", total=sum(sizes), initial=sum(sizes[:done]), disable=not progress
    ) as bar:
        for n_done, group in enumerate(groups[done:], start=done + 1):
            halves = {
                depth: [
                    _read_block(store, depth, area, group)
                    for area in range(depth * window + 1)
                ]
                for depth in {upper, lower}
            }
            join_group(histogram, group, halves[upper], halves[lower], n_jobs)
            del halves
            places = np.flatnonzero(flat)
            store.save(
                "joined",
                {"places": places, "ways": flat[places], "n_groups": np.array(n_done)},
            )
            bar.update(len(group.rows))
    for depth in range(1, upper + 1):
        for area in range(depth * window + 1):
            store.delete(_name(depth, area))
    return histogram
