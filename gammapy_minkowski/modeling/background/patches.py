"""Overlapping patches of a mesh, in each of which the field has a small dense basis.

Lengths are in units of the field's correlation length. Patches keep the cost linear in
the area, and let the field's amplitude differ over a survey.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.spatial import KDTree

from .mesh import Array

HALO = 2.0  # around a patch's core; data from further away hardly change the field
_CORE = 4.0
_LOST_VARIANCE = 3e-5  # the share of the field's variance that the basis may miss


@dataclass(frozen=True, eq=False)
class Patch:
    """Some ``nodes`` of a mesh at ``points``, with the patch's ``shares`` in them."""

    nodes: NDArray[np.intp]
    points: Array
    shares: Array

    def kernel(self, sigma: float) -> NDArray[np.float32]:
        """Return exp(-d^2 / 2 sigma^2) for all pairs of nodes."""
        return _kernel(_squares(_shape(self.points)), sigma)


def basis_at(points: Array) -> Array:
    """Return modes in columns, which standard normal factors make a random field.

    That has a unit variance, and the correlation exp(-d^2 / 2).
    """
    return _basis(_shape(points))


def split(points: Array) -> Iterator[Patch]:
    """Cover nodes with boxes, whose shares fade over one length where they meet."""
    borders = []
    for low, high in zip(points.min(axis=0), points.max(axis=0), strict=True):
        count = max(math.ceil((high - low - 2 * HALO) / _CORE), 1)
        inner = np.linspace(low + HALO, high - HALO, count + 1)[1:-1]
        borders.append(np.hstack([-np.inf, inner, np.inf]))
    # Each node has a share in the boxes that lie within half a length of it.
    boxes = set()
    for shift in itertools.product((-0.5, 0.5), repeat=3):
        pairs = zip(borders, (points + shift).T, strict=True)
        found = np.column_stack([np.searchsorted(*pair) for pair in pairs])
        boxes |= set(map(tuple, found[np.diff(found, axis=0, prepend=-1).any(axis=1)]))
    tree = KDTree(points)
    for box in sorted(boxes):
        low, high = np.array(
            [b[i - 1 : i + 1] for b, i in zip(borders, box, strict=True)]
        ).T
        ends = np.maximum(low - HALO, tree.mins), np.minimum(high + HALO, tree.maxes)
        near = tree.query_ball_point(sum(ends) / 2, _CORE / 2 + HALO + 1e-6, p=np.inf)
        nodes = np.sort(near)
        depth = np.minimum(points[nodes] - low, high - points[nodes])
        inside = depth.min(axis=1) >= -HALO
        shares = np.clip(depth[inside] + 0.5, 0, 1).prod(axis=1)
        yield Patch(nodes[inside], points[nodes[inside]], shares)


def around(points: Array, nodes: NDArray[np.intp]) -> Array:
    """Return the corners of a box around nodes and their halo, on a fixed lattice."""
    box = np.array([points.min(axis=0), points.max(axis=0)])
    cut = box[1] - box[0] > _CORE + 2 * HALO
    box[0, cut] = HALO * (np.floor(points[nodes].min(axis=0) / HALO - 0.75))[cut]
    box[1, cut] = HALO * (np.ceil(points[nodes].max(axis=0) / HALO + 0.75))[cut]
    return box


def _shape(points: Array) -> bytes:
    """Return a key that patches of one shape share, as most of a flat map's do."""
    return np.rint((points - points[0]) * 2**16).astype(np.int32).tobytes()


@functools.lru_cache(maxsize=8)
def _squares(shape: bytes) -> NDArray[np.float32]:
    points = np.frombuffer(shape, dtype=np.int32).reshape(-1, 3) / 2**16
    lengths = np.square(points).sum(axis=1)
    squares = points @ (-2 * points.T)
    squares += lengths
    squares += lengths[:, None]
    return np.asarray(squares, dtype=np.float32)


def _kernel(squares: NDArray[np.float32], sigma: float) -> NDArray[np.float32]:
    exponents = squares * np.float32(-0.5 / sigma**2)
    # Far smaller weights would be subnormal numbers, which are very slow.
    return np.exp(np.maximum(exponents, -20, out=exponents), out=exponents)


@functools.lru_cache(maxsize=16)
def _basis(shape: bytes) -> Array:
    """Factor the correlations by Cholesky's method with pivots, which stops early."""
    correlations = _kernel(_squares(shape), 1.0)
    factor, order, rank, _ = lapack.spstrf(
        correlations.T, tol=_LOST_VARIANCE, lower=True, overwrite_a=True
    )
    return np.tril(factor[:, :rank]).astype(float)[np.argsort(order)]
