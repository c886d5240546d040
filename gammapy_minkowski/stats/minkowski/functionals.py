"""Area, perimeter and Euler characteristic of windows, at all thresholds in one pass.

Black pixels are closed squares. With the numbers of their pixels, edges and corners,
A = pixels, P = 2 edges - 4 pixels and Euler = corners - edges + pixels. An edge or
corner is black up to the largest count among its pixels, so it is booked to that
pixel, and a histogram over the counts serves every threshold.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...utils.jit import helper, kernel

_BITS = 20  # of each of the three numbers, which are summed in one integer
_MASK = (1 << _BITS) - 1
_N_BINS = 4096  # windows whose counts span more are sorted instead
_MAX_STEPS = 16  # events by which a version may differ, to be derived from another
_MAX_THRESHOLDS = 64  # and the counts that it may reach


class Versions(NamedTuple):
    """The few pixels in which several versions of framed windows may differ.

    Window w has the rows ``firsts[w]:firsts[w + 1]``. ``places`` indexes its flattened
    frame, and ``counts`` has a column for each version.
    """

    firsts: NDArray[np.int64]
    places: NDArray[np.int64]
    counts: NDArray[np.int32]

    @classmethod
    def room(cls, n_windows: int, n_versions: int = 1, n_pixels: int = 0) -> "Versions":
        """Return versions that do not differ yet, but may in so many pixels each."""
        places = np.empty(n_windows * n_pixels, dtype=np.int64)
        counts = np.empty((len(places), n_versions), dtype=np.int32)
        return cls(np.zeros(n_windows + 1, dtype=np.int64), places, counts)

    @classmethod
    def of(cls, windows: NDArray[np.int32]) -> "Versions":
        """Find the differences along the first axis of versions of framed windows."""
        flat = windows.reshape(*windows.shape[:2], -1)
        w, places = np.divmod(
            np.flatnonzero((flat[1:] != flat[0]).any(0)), flat.shape[2]
        )
        firsts = np.searchsorted(w, np.arange(flat.shape[1] + 1))
        return cls(firsts, places, np.ascontiguousarray(flat[:, w, places].T))


def empty_windows(n_windows: int, side: int) -> NDArray[np.int32]:
    """Return windows in a frame of zeros, so that all pixels have eight neighbours.

    In memory, the frame's one column lies to the right of a row too.
    """
    return np.zeros((n_windows, side + 3, side + 1), dtype=np.int32)


def interior(windows: NDArray[np.int32]) -> NDArray[np.int32]:
    """Return a view of framed windows without their frame."""
    return windows[:, 1:-2, 1:]


@helper
def _book(window: NDArray[np.int32], stride: int, shares: NDArray[np.int32]) -> None:
    """Find the edges and corners of each pixel; in a draw, the earlier pixel wins."""
    up_left, up, up_right = window, window[1:], window[2:]
    left, own, right = window[stride:], window[stride + 1 :], window[stride + 2 :]
    down_left, down = window[2 * stride :], window[2 * stride + 1 :]
    down_right = window[2 * stride + 2 :]
    for i in range(len(shares)):
        count = own[i]
        n, w = count > up[i], count > left[i]
        e, s = count >= right[i], count >= down[i]
        edges = np.int32(n) + np.int32(w) + np.int32(e) + np.int32(s)
        corners = (
            np.int32(n & w & (count > up_left[i]))
            + np.int32(n & e & (count > up_right[i]))
            + np.int32(s & w & (count >= down_left[i]))
            + np.int32(s & e & (count >= down_right[i]))
        )
        shares[i] = edges + (corners << _BITS)


@helper
def _sort_downwards(values: NDArray[np.int64]) -> None:
    """Shell sort, which compiles far quicker than Numba's own."""
    gap = len(values)
    while gap > 1:
        gap = gap * 5 // 11 if gap > 4 else 1
        for i in range(gap, len(values)):
            value, j = values[i], i
            while j >= gap and values[j - gap] < value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value


@helper
def _store(
    levels: NDArray[np.int64], row: int, count: int | np.int64, total: int
) -> None:
    edges, corners, pixels = total & _MASK, total >> _BITS & _MASK, total >> 2 * _BITS
    levels[row, 0] = count
    levels[row, 1] = pixels
    levels[row, 2] = 2 * edges - 4 * pixels
    levels[row, 3] = corners - edges + pixels


@helper
def _set_pixel(
    flat: NDArray[np.int32],
    w: int,
    i: int,
    new: int,
    stride: int,
    shapes: NDArray[np.int64],
) -> None:
    """Update the functionals at each threshold, for a new count in one pixel."""
    old = flat[w, i]
    sign = 1 if new > old else -1
    for t in range(min(old, new) + 1, max(old, new) + 1):
        # Its edges and corners are new where the neighbours are white.
        up, left = flat[w, i - stride] < t, flat[w, i - 1] < t
        down, right = flat[w, i + stride] < t, flat[w, i + 1] < t
        edges = int(up) + int(left) + int(down) + int(right)
        corners = (
            int(up & left & (flat[w, i - stride - 1] < t))
            + int(up & right & (flat[w, i - stride + 1] < t))
            + int(down & left & (flat[w, i + stride - 1] < t))
            + int(down & right & (flat[w, i + stride + 1] < t))
        )
        shapes[t, 1] += sign
        shapes[t, 2] += sign * (2 * edges - 4)
        shapes[t, 3] += sign * (corners - edges + 1)


@helper
def _spread(
    levels: NDArray[np.int64],
    start: int,
    stop: int,
    top: int,
    shapes: NDArray[np.int64],
) -> None:
    """Turn a window's rows into one for each threshold, to just past ``top``."""
    level = start - 1
    for threshold in range(top + 1, 0, -1):
        level += level + 1 < stop and levels[level + 1, 0] == threshold
        for j in range(1, 4):
            shapes[threshold, j] = levels[level, j] if level >= start else 0


@kernel
def measure(
    windows: NDArray[np.int32],
    firsts: NDArray[np.int64],
    places: NDArray[np.int64],
    versions: NDArray[np.int32],
    starts: NDArray[np.int64],
    levels: NDArray[np.int64],
) -> None:
    """List the positive counts of each framed window, from the largest down.

    The rows ``levels[starts[n]:starts[n + 1]]`` belong to number n. Each has a count,
    then the area, perimeter and Euler characteristic with that count as threshold.

    The three arrays after ``windows`` are its `Versions`, which are written into it.
    The numbers run through the versions of the first window, then those of the next.
    """
    stride, n_versions = windows.shape[2], versions.shape[1]
    size = (stride - 1) * stride
    flat = windows.reshape(len(windows), -1)
    shares, order = np.empty(size, np.int32), np.empty(size, np.int64)
    bins = np.zeros((_N_BINS + 1, 2), np.int64)  # two, so that updates can overlap
    shapes = np.empty((_MAX_THRESHOLDS, 4), np.int64)
    one_pixel = 1 << 2 * _BITS
    row, w, version = 0, -1, n_versions
    for number in range(len(windows) * n_versions):
        w, version = (w, version + 1) if version + 1 < n_versions else (w + 1, 0)
        starts[number], n_steps = row, 0
        for m in range(firsts[w], firsts[w + 1]):
            n_steps += abs(versions[m, version] - flat[w, places[m]])
        if version and n_steps <= _MAX_STEPS:  # start from the version before
            before = starts[number - 1]
            top = n_steps + (levels[before, 0] if before < row else 0)
            if top + 1 < _MAX_THRESHOLDS:
                _spread(levels, before, row, top, shapes)
                for m in range(firsts[w], firsts[w + 1] if n_steps else 0):
                    _set_pixel(flat, w, places[m], versions[m, version], stride, shapes)
                    flat[w, places[m]] = versions[m, version]
                for threshold in range(top, 0, -1):
                    levels[row, 0] = threshold
                    for j in range(1, 4):
                        levels[row, j] = shapes[threshold, j]
                    row += shapes[threshold, 1] > shapes[threshold + 1, 1]
                continue
        for m in range(firsts[w], firsts[w + 1]):
            flat[w, places[m]] = versions[m, version]
        _book(flat[w], stride, shares)
        counts = flat[w, stride + 1 :]
        highest, below = np.int32(0), np.uint32(2**32 - 1)
        for i in range(size):
            highest = max(highest, counts[i])
            below = min(below, np.uint32(np.int64(counts[i]) - 1 & 0xFFFFFFFF))
        if highest == 0:
            continue
        base, total = np.int64(below), 0  # one less than the least positive count
        if highest - base <= _N_BINS:
            for i in range(0, size, 2):
                for j in range(2):
                    k = np.uint64(i + j)
                    bins[np.uint64(max(counts[k] - base, 0)), j] += (
                        int(shares[k]) + one_pixel
                    )
            for b in range(highest - base, 0, -1):
                share = bins[b, 0] + bins[b, 1]
                bins[b, 0] = bins[b, 1] = 0
                total += share
                _store(levels, row, base + b, total)
                row += share > 0
            bins[0, 0] = bins[0, 1] = 0
        else:
            for i in range(size):
                order[i] = (np.int64(counts[i]) << 32) + shares[i]
            _sort_downwards(order)
            for i in range(size - 1):  # the last is part of the frame
                total += (order[i] & 0xFFFFFFFF) + one_pixel
                if order[i] >> 32 != order[i + 1] >> 32:
                    _store(levels, row, order[i] >> 32, total)
                    row += 1
    starts[len(windows) * n_versions] = row
