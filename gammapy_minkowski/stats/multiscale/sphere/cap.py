"""Gaussian sums around a pole, through a coarse net of nodes.

A Gaussian is the convolution of two narrower ones. The first takes the pixels to the
nodes of a quadrature rule on the sphere, and the second takes these back to the pixels.
So each pixel meets about 70 nodes, at any width. A ring with many pixels to a sigma
is first shared out between fewer points.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ....utils.jit import kernel
from .rings import Array, Rings, Rows

_REACH = 3.4  # sigma, in each of the two steps
_NODE_SPACING = 0.72  # sigma
_POINT_SPACING = 0.125  # sigma; that moves no weight by more than 0.4% of the peak
_MAX_ORDER = 128
# exp(-x), less its value at the reach, for linear interpolation.
_PER_UNIT = 128
_FALL = np.exp(-np.arange(12 * _PER_UNIT + 2) / _PER_UNIT) - math.exp(-(_REACH**2))
_FALL = np.maximum(_FALL, 0)


class _Nodes(NamedTuple):
    """Rings of nodes, as in `Rows`, with the area that each node stands for."""

    cos_lon: Array
    sin_lon: Array
    bounds: NDArray[np.int64]
    theta: Array
    areas: Array


class Cap:
    """The sums for ``targets``, which lie within ``radius`` of one pole."""

    def __init__(
        self, rings: Rings, targets: Rows, sigma: float, radius: float, south: bool
    ) -> None:
        reach = 2.1 * _REACH * sigma
        near = rings.between(targets.theta[0] - reach, targets.theta[-1] + reach)
        self._sources, self._targets = (
            rows._replace(theta=math.pi - rows.theta) if south else rows
            for rows in (rings.box(near), targets)
        )
        self._sigma, self._radius = sigma, radius

    def sums(self, images: Sequence[Array], power: int) -> Array:
        """Return the sums of flat images, a row for each."""
        # The convolution of exp(-k c^2) with itself, for the chord c, has the area of
        # exp(-(k - 1/3) r^2 / 2), and its shape to 0.5% up to a sigma of 25 degrees.
        k = power / self._sigma**2 + 1 / 3
        nodes = _nodes(k**-0.5, self._radius)
        norm = 2 * k / (math.pi * -math.expm1(-8 * k))
        result = np.zeros((len(images), len(self._targets.pixels)))
        for values, row in zip(self._sources.take(images), result, strict=True):
            sums = np.zeros(len(nodes.areas))
            _step(values, self._sources[1:], sums, nodes[:4], k, True)
            _step(
                row, self._targets[1:], sums * nodes.areas * norm, nodes[:4], k, False
            )
        return result


@functools.lru_cache(maxsize=64)
def _nodes(sigma: float, radius: float) -> _Nodes:
    """Return a Gauss-Legendre rule, as far as the pixels within ``radius`` need it."""
    spacing = _NODE_SPACING * sigma
    order = math.ceil(math.pi / spacing) + 2
    z, weights = special.roots_legendre(min(order, _MAX_ORDER))
    # Near a pole, the rule of a higher order is that of a lower one, shrunk.
    shrink, wide = (len(z) + 0.5) / (order + 0.5), np.arccos(z[::-1])
    theta = shrink * wide
    weights = weights * shrink * np.sin(theta) / np.sin(wide)
    needed = theta < radius + 1.1 * _REACH * sigma
    theta, weights = theta[needed], weights[needed]
    sizes = np.ceil(2 * math.pi * np.sin(theta) / spacing).astype(np.int64) + 4
    lon = np.hstack([2 * math.pi * np.arange(size) / size for size in sizes])
    areas = np.repeat(2 * math.pi * weights / sizes, sizes)
    return _Nodes(np.cos(lon), np.sin(lon), np.append(0, sizes.cumsum()), theta, areas)


@kernel
def _exchange(
    values: Array,
    lon: Array,
    theta: float,
    sums: Array,
    nodes: tuple[Array, Array, NDArray[np.int64], Array],
    k: float,
    down: bool,
) -> None:
    """Add the points of one ring to the nodes' ``sums``, or else the other way."""
    cos_lon, sin_lon, bounds, node_theta = nodes
    cosines, sines = np.empty(len(lon)), np.empty(len(lon))
    for i in range(len(lon)):
        cosines[i], sines[i] = math.cos(lon[i]), math.sin(lon[i])
    for ring in range(len(node_theta)):
        nearest = 4 * k * math.sin((theta - node_theta[ring]) / 2) ** 2
        if nearest >= _REACH**2:
            continue
        slope = k * math.sin(theta) * math.sin(node_theta[ring])
        half = math.asin(math.sqrt(min((_REACH**2 - nearest) / (4 * slope), 1.0)))
        start, size = bounds[ring], bounds[ring + 1] - bounds[ring]
        for i in range(len(lon)):
            first = math.ceil((lon[i] / 2 - half) / math.pi * size)
            last = math.floor((lon[i] / 2 + half) / math.pi * size)
            count, one = min(last - first + 1, size), start + first % size
            for j in range(count):
                node = np.uint64(one + j if one + j < start + size else one + j - size)
                x, y = cosines[i] - cos_lon[node], sines[i] - sin_lon[node]
                place = min(nearest + slope * (x * x + y * y), 12.0) * _PER_UNIT
                low = np.uint64(place)
                part = place - low
                weight = (1 - part) * _FALL[low] + part * _FALL[low + np.uint64(1)]
                if down:
                    sums[node] += weight * values[i]
                else:
                    values[i] += weight * sums[node]


@kernel
def _step(
    values: Array,
    rows: tuple[Array, NDArray[np.int64], Array, NDArray[np.int64]],
    sums: Array,
    nodes: tuple[Array, Array, NDArray[np.int64], Array],
    k: float,
    down: bool,
) -> None:
    """Add pixels to the nodes' ``sums``, or else the other way."""
    lon, bounds, theta, sizes = rows
    for ring in range(len(theta)):
        start, stop = bounds[ring], bounds[ring + 1]
        size = int(2 * math.pi * math.sin(theta[ring]) * k**0.5 / _POINT_SPACING) + 24
        if start == stop:
            continue
        if size >= sizes[ring]:
            size = 2 * sizes[ring]  # every pixel then lies on a point
        own, own_lon = values[start:stop], lon[start:stop]
        # Each pixel shares its value between two points, which are kept in order.
        left, shares = np.empty(len(own), np.int64), np.zeros(len(own))
        points, count = np.empty(2 * len(own) + 1), 0
        for i in range(len(own)):
            place = own_lon[i] * size / (2 * math.pi)
            low = math.floor(place + 1e-6)
            if count > 1 and points[count - 2] == low:
                left[i] = count - 2
            else:
                if count == 0 or points[count - 1] != low:
                    points[count], count = low, count + 1
                left[i] = count - 1
            if place - low > 1e-6:
                shares[i] = place - low
                points[left[i] + 1], count = low + 1, left[i] + 2
        for i in range(count):
            points[i] *= 2 * math.pi / size
        few = np.zeros(count + 1)
        for i in range(len(own) if down else 0):
            few[left[i]] += (1 - shares[i]) * own[i]
            few[left[i] + 1] += shares[i] * own[i]
        _exchange(few, points[:count], theta[ring], sums, nodes, k, down)
        for i in range(0 if down else len(own)):
            own[i] = (1 - shares[i]) * few[left[i]] + shares[i] * few[left[i] + 1]
