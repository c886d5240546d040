"""Scan the windows of detections again, with other seeds."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .correction import stream_key
from .scanner import Scanner, corners_at, score_windows
from .tile import Images

N_SEEDS = 16
_STREAM = 0x5EED  # keeps these seeds apart from the streams of the scan itself
_N_FIRST = 16  # a detection's strongest windows, which settle most seeds
_TILE_SIDE = 128


class Windows(NamedTuple):
    """The pixels of one detection, strongest first, and its sign."""

    image: int
    y: NDArray[np.intp]
    x: NDArray[np.intp]
    sign: int


def further_seeds(seed: int) -> list[int]:
    """Return the seeds with which the detections of a scan are repeated."""
    return [int(stream_key(seed, _STREAM, number)) for number in range(N_SEEDS)]


def seed_shares(
    images: Images, scanner: Scanner, detections: Sequence[Windows], threshold: float
) -> NDArray[np.float64]:
    """Return the share of `further_seeds` for which each detection remains.

    It remains if one of its windows passes the threshold, with the same sign.
    """
    scanners = [
        dataclasses.replace(scanner, seed=seed) for seed in further_seeds(scanner.seed)
    ]
    statistic = scanner.statistic()
    negative = np.array([one.sign < 0 for one in detections], dtype=bool)
    passed = np.zeros((N_SEEDS, len(detections)), dtype=bool)
    for part in (slice(_N_FIRST), slice(_N_FIRST, None)):
        left = np.flatnonzero(~passed.all(axis=0)).tolist()
        for image, y, x, owners in _by_tile({n: detections[n] for n in left}, part):
            rows, columns = slice(y.min(), y.max() + 1), slice(x.min(), x.max() + 1)
            tile = images.tile(image, rows, columns, scanner.settings.window)
            corners = corners_at(tile, y - rows.start, x - columns.start)
            for other, done in zip(scanners, passed, strict=True):
                if (todo := np.flatnonzero(~done[owners])).size:
                    maps = score_windows(other, statistic, tile, corners[todo])
                    same = np.signbit(maps["significance"]) == negative[owners[todo]]
                    above = maps["deviation_strength"] > threshold
                    done[owners[todo[above & same]]] = True
    return np.asarray(passed.mean(axis=0))


def _by_tile(
    detections: dict[int, Windows], part: slice
) -> Iterator[tuple[int, NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]]:
    """Yield a ``part`` of each detection's pixels, by tile, with their detection."""
    pieces = [
        np.stack(np.broadcast_arrays(one.image, one.y[part], one.x[part], number))
        for number, one in detections.items()
    ]
    image, y, x, owners = np.hstack([np.empty((4, 0), dtype=np.intp), *pieces])
    tiles = np.stack([image, y // _TILE_SIDE, x // _TILE_SIDE])
    order = np.lexsort((y, x, *tiles))
    edges = np.flatnonzero(np.diff(tiles[:, order]).any(axis=0)) + 1
    for own in np.split(order, edges) if len(order) else ():
        yield int(image[own[0]]), y[own], x[own], owners[own]
