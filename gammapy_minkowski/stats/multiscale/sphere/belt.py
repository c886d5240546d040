"""Gaussian sums away from the poles, in three steps of one dimension each.

Each ring is smoothed onto nodes at common longitudes, with half of the variance. The
nodes are then summed across the rings, and the other half takes them to the pixels.
That is the Gaussian on the sphere, to second order in the change of the rings' radii
under it: from `CAP` sigma off a pole, no weight is wrong by 0.5% of the peak.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ....utils.jit import helper, kernel
from .rings import Array, Rings, Rows

CAP = 8.0  # sigma
_ACROSS = 6.0  # sigma; the weight there is 2e-8
_ALONG = 3.4  # sigma, in each of the two steps
_NODE_SPACING = 0.72  # sigma; the weights then ripple by 1e-4

# For each pixel its place among the nodes, the bounds of the rings, and on each ring
# the distance between the nodes in sigma.
_Places = tuple[Array, NDArray[np.int64], Array]
_Work = tuple[NDArray[np.uint64], Array]


class Belt:
    """The sums for ``targets``, which lie between ``north`` and ``south``."""

    def __init__(
        self, rings: Rings, targets: Rows, sigma: float, north: float, south: float
    ) -> None:
        reach = _ACROSS * sigma
        self._targets, self._sigma = targets, sigma
        # The nodes follow from the band alone, so that no sum depends on the targets.
        widest = min(max(math.pi / 2, north - reach), south + reach)
        self._radius = math.sin(widest)
        near = rings.between(targets.theta[0] - reach, targets.theta[-1] + reach)
        stretch = 1 / np.sin(rings.theta[near]) + 1 / np.sin(targets.theta).min()
        margin = (_ALONG + _NODE_SPACING) * sigma * stretch
        west, east = targets.lon.min() - margin, targets.lon.max() + margin
        self._sources = rings.box(near, west, east)
        self._span = west.min() - margin.max(), east.max() + margin.max()

    def sums(self, images: Sequence[Array], power: int) -> Array:
        """Return the sums of flat images, a row for each."""
        sources, targets = self._sources, self._targets
        sigma = self._sigma / math.sqrt(power)
        step = _NODE_SPACING * sigma / self._radius
        first, last = (math.floor(lon / step) for lon in self._span)
        down, up = (
            (
                rows.lon / step - (first - 2),
                rows.bounds,
                np.sin(rows.theta) * step / sigma,
            )
            for rows in (sources, targets)
        )
        longest = max(np.diff(rows.bounds).max() for rows in (sources, targets))
        taps = 2 * math.ceil(_ALONG / min(down[2].min(), up[2].min())) + 1
        work = np.empty(longest, dtype=np.uint64), np.empty((taps + 2, longest + 8))
        nodes = np.zeros((len(images), len(sources.theta), last - first + 5))
        _to_nodes(sources.take(images), down, nodes, work)
        distance = (sources.theta - targets.theta[:, None]) / sigma
        across = np.exp(-0.5 * np.minimum(distance**2, 99)) * math.sqrt(2 / math.pi)
        across[np.abs(distance) > _ACROSS] = 0
        result = np.empty((len(images), len(targets.pixels)))
        _to_pixels(nodes, across, up, result, work, np.empty(nodes.shape[2]))
        return result


@helper
def _exp(x: float) -> float:
    """Return exp(x) for x within 0.6 of 0, in a form that is vectorised."""
    tail = 1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040)))
    return 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * tail)))


@kernel
def _weights(places: Array, spacing: float, work: _Work) -> int:
    """Fill in each place's first node, and its weights from there on; count these."""
    nodes, weights = work
    a, half = spacing * spacing, math.ceil(_ALONG / spacing - 0.5)
    center, up, down, root = weights[half], weights[-1], weights[-2], math.sqrt(spacing)
    for i in range(len(places)):
        nearest = np.floor(places[i] + 0.5)
        center[i] = places[i] - nearest
        nodes[i] = np.uint64(nearest - half)
    for i in range(len(places)):
        offset = center[i]
        up[i], down[i] = _exp(2 * a * offset), _exp(-2 * a * offset)
        center[i] = root * _exp(-a * offset * offset)
    for j in range(2 * half):  # each weight follows from its inner neighbour's
        side, ratio = (1, up) if j % 2 else (-1, down)
        inner, outer = (
            weights[half + side * (j // 2)],
            weights[half + side * (j // 2 + 1)],
        )
        factor = math.exp(-a * (2 * (j // 2) + 1))
        for i in range(len(places)):
            outer[i] = inner[i] * ratio[i] * factor
    return 2 * half + 1


@kernel
def _to_nodes(values: Array, rings: _Places, sums: Array, work: _Work) -> None:
    """Smooth each ring onto its row of nodes."""
    (places, bounds, spacings), (nodes, weights) = rings, work
    for ring in range(len(spacings)):
        start, stop = bounds[ring], bounds[ring + 1]
        taps = _weights(places[start:stop], spacings[ring], work)
        for image in range(len(values)):
            row, own = sums[image, ring], values[image, start:stop]
            for i in range(len(own)):
                value, node = own[i], nodes[i]
                for j in range(taps):
                    row[node + np.uint64(j)] += value * weights[j, i]


@kernel
def _to_pixels(
    sums: Array, across: Array, rings: _Places, result: Array, work: _Work, row: Array
) -> None:
    """Sum the rows of nodes ``across`` each ring, and smooth that onto its pixels."""
    (places, bounds, spacings), (nodes, weights) = rings, work
    for ring in range(len(spacings)):
        start, stop = bounds[ring], bounds[ring + 1]
        if start == stop:
            continue
        taps = _weights(places[start:stop], spacings[ring], work)
        low, high = np.int64(nodes[0]), np.int64(nodes[stop - start - 1]) + taps
        for image in range(len(result)):
            part, out = row[low:high], result[image, start:stop]
            part[:] = 0
            for other in range(across.shape[1]):
                factor = across[ring, other]
                if factor > 0:
                    own = sums[image, other, low:high]
                    for i in range(len(part)):
                        part[i] += factor * own[i]
            out[:] = 0
            for j in range(taps):
                shifted, weight = row[j:], weights[j]
                for i in range(len(out)):
                    out[i] += shifted[nodes[i]] * weight[i]
