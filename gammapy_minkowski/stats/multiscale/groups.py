"""Groups of pixels that touch, if only at a corner, by union and find."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...utils.jit import helper, kernel

Indices = NDArray[np.intp]
Numbers = NDArray[np.int32]

_CHUNK = 2**17  # pixels whose neighbours are looked up at once


class Runs(NamedTuple):
    """Rising runs of flat pixels, and their groups, which count from 0 in order."""

    starts: Indices
    sizes: Indices
    groups: Numbers

    @classmethod
    def in_rows(cls, selected: NDArray[np.bool_], wrap: bool) -> "Runs":
        """Group the pixels of a rectangle, whose rows may ``wrap`` around."""
        stride = selected.shape[1] + 1  # with a gap after each row
        padded = np.zeros(len(selected) * stride + 1, dtype=bool)
        padded[1:].reshape(-1, stride)[:, :-1] = selected
        starts, stops = (
            np.flatnonzero(padded[1:] != padded[:-1]).reshape(-1, 2).T.copy()
        )
        groups = _renumber(_join_rows(starts, stops, stride, bool(wrap)))
        return cls(starts - starts // stride, stops - starts, groups)

    @classmethod
    def of_pixels(
        cls, selected: NDArray[np.bool_], neighbours: Callable[[Indices], Indices]
    ) -> "Runs":
        """Group the pixels of any grid, each as a run of its own."""
        pixels = np.flatnonzero(selected)
        nodes = np.full(selected.size + 1, -1, np.int32)  # the last for no neighbour
        nodes[pixels] = parents = np.arange(len(pixels), dtype=np.int32)
        for start in range(0, len(pixels), _CHUNK):
            _join_all(parents, start, nodes[neighbours(pixels[start : start + _CHUNK])])
        return cls(pixels, np.ones_like(pixels), _renumber(parents))

    def pixels(self, chosen: Indices | slice = slice(None)) -> Indices:
        """Return the pixels of all runs, or of those that are ``chosen``."""
        sizes = self.sizes[chosen]
        return _spell_out(self.starts[chosen], sizes, np.empty(sizes.sum(), np.intp))

    def labels(self, selected: NDArray[np.bool_]) -> Numbers:
        """Return 1 more than the group where a pixel was ``selected``, and else 0."""
        image = np.zeros(selected.shape, dtype=np.int32)
        image[selected] = np.repeat(self.groups + 1, self.sizes)
        return image


@kernel
def _spell_out(starts: Indices, sizes: Indices, pixels: Indices) -> Indices:
    done = 0
    for run in range(len(starts)):
        for i in range(sizes[run]):
            pixels[np.uint64(done + i)] = starts[run] + i
        done += sizes[run]
    return pixels


@helper
def _root(parents: Numbers, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@helper
def _join(parents: Numbers, one: int, other: int) -> None:
    one, other = _root(parents, one), _root(parents, other)
    parents[max(one, other)] = min(one, other)


@kernel
def _join_rows(starts: Indices, stops: Indices, stride: int, wrap: bool) -> Numbers:
    """Return the parents of runs, each joined with those that it touches above it."""
    parents, low = np.arange(len(starts), dtype=np.int32), 0
    for run in range(len(starts)):
        while stops[low] < starts[run] - stride:
            low += 1
        for other in range(low, run):
            if starts[other] > stops[run] - stride:
                break
            _join(parents, run, other)
        if wrap and starts[run] % stride == 0:  # three rows may end beside it
            for other in range(low, len(starts)):
                if stops[other] >= starts[run] + 2 * stride:
                    break
                if stops[other] % stride == stride - 1:
                    _join(parents, run, other)
    return parents


@kernel
def _join_all(parents: Numbers, first: int, around: Numbers) -> None:
    """Join the nodes from ``first`` on with those in the columns of ``around``."""
    for i in range(around.shape[1]):
        for other in around[:, i]:
            if 0 <= other < first + i:
                _join(parents, first + i, np.int64(other))  # type: ignore[arg-type]


@kernel
def _renumber(parents: Numbers) -> Numbers:
    """Return each node's group. No parent is above its child."""
    groups, count = np.empty_like(parents), 0
    for node in range(len(parents)):
        if parents[node] == node:
            groups[node], count = count, count + 1
        else:
            groups[node] = groups[parents[node]]
    return groups
