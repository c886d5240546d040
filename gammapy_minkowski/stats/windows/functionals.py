"""Area, perimeter and Euler characteristic of windows, at all thresholds in one pass.

Black pixels are closed squares. With the numbers of their pixels, edges and corners,
A = pixels, P = 2 edges - 4 pixels and Euler = corners - edges + pixels. An edge or
corner is black up to the largest count among its pixels, so it is booked to that
pixel, and a histogram over the counts serves every threshold.
"""

import numpy as np
from numpy.typing import NDArray

from ...utils.jit import helper, kernel

_BITS = 20  # of each of the three numbers, which are summed in one integer
_MASK = (1 << _BITS) - 1
_N_BINS = 4096  # windows whose counts span more are sorted instead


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


@kernel
def find_originals(windows: NDArray[np.int32], period: int) -> NDArray[np.int64]:
    """Return each window's index, or that less whole periods if the two are equal."""
    flat, originals = windows.reshape(len(windows), -1), np.arange(len(windows))
    for w in range(period, len(windows)):
        first, difference = w % period, np.int32(0)
        for i in range(flat.shape[1]):
            difference |= flat[w, i] ^ flat[first, i]
        originals[w] = w if difference else first
    return originals


@kernel
def measure(
    windows: NDArray[np.int32],
    originals: NDArray[np.int64],
    starts: NDArray[np.int64],
    levels: NDArray[np.int64],
) -> None:
    """List the positive counts of each framed window, from the largest down.

    The rows ``levels[starts[w]:starts[w + 1]]`` belong to window w. Each has a count,
    then the area, perimeter and Euler characteristic with that count as threshold.
    A window that is not its own original gets no rows.
    """
    stride = windows.shape[2]
    size = (stride - 1) * stride
    flat = windows.reshape(len(windows), -1)
    shares, order = np.empty(size, np.int32), np.empty(size, np.int64)
    bins = np.zeros((_N_BINS + 1, 2), np.int64)  # two, so that updates can overlap
    one_pixel = 1 << 2 * _BITS
    row = 0
    for w in range(len(windows)):
        starts[w] = row
        if originals[w] != w:
            continue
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
    starts[len(windows)] = row
