"""Overlapping patches of a mesh, in each of which the field has a small dense basis.

Lengths are in units of the field's correlation length. Patches keep the cost linear in
the area, and let the field's amplitude differ over a survey.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.spatial import KDTree

from ...utils.jit import kernel
from .mesh import Array

HALO = 2.0  # around a patch's core; data from further away hardly change the field
# The widths of the kernels for which the fit's effect on a variance is worked out.
RUNGS = np.array([1, 2, 4, 8]) / 6
_CORE = 4.0
_SHAPES = 9  # of patches on a plane: the first, inner and last ones of each axis
_LOST_VARIANCE = 3e-5  # the share of the field's variance that the basis may miss
_FLOOR = 1e-9  # of a weight; powers of far smaller ones are slow subnormals

Matrix = NDArray[np.float32]


class NodePatch(NamedTuple):
    """Some ``nodes`` of a mesh at ``points``.

    The patch has ``shares`` in the result at the first of them, which are its core.
    """

    nodes: NDArray[np.intp]
    points: Array
    shares: Array


class NodeKernels:
    """Each rung's exp(-d^2 / 2 sigma^2) between some points.

    Only the widest is kept, since half the width is the fourth power.
    """

    def __init__(self, points: Array) -> None:
        self._widest = _widest(_shape(points))

    def sums(self, pair: Array) -> Array:
        """Sum two rows of values with the kernels, and the second with their squares.

        The result has these three along its first axis, and then the rungs.
        """
        unit = max(float(np.abs(pair).max()), 1e-300)
        first, second = (pair / unit).astype(np.float32)
        return _rung_sums(self._widest, first, second, len(RUNGS)) * unit

    def rows(self, count: int) -> Iterator[Matrix]:
        """Yield the first rows of the widest kernel, then of each square in turn.

        Each overwrites the one before.
        """
        rows = self._widest[:count].copy()
        for _ in range(2 * len(RUNGS)):
            yield rows
            _square(rows.ravel())


def basis_at(points: Array) -> Array:
    """Return modes in columns, which standard normal factors make a random field.

    That has a unit variance, and the correlation exp(-d^2 / 2).
    """
    return _basis(_shape(points))


def split(points: Array) -> list[NodePatch]:
    """Cover nodes with boxes, whose shares fade over one length where they meet."""
    # At the rim of a plane, a core takes the place of the halo.
    borders, rim = [], 0.0 if np.ptp(points[:, 2]) else HALO
    for places in points.T:
        low, span, steps = places.min(), np.ptp(places), np.diff(np.unique(places))
        count = max(math.ceil((span - 2 * rim) / _CORE), 1)
        width, start = (span - 2 * rim) / count, rim
        if rim and count > 1:  # whole steps of the mesh give the boxes the same shape
            width = steps[0] * round(width / steps[0])
            start = steps[0] * round((span - count * width) / 2 / steps[0])
        borders.append(
            np.r_[-np.inf, low + start + width * np.arange(1, count), np.inf]
        )
    # Each node has a share in the boxes that lie within half a length of it.
    boxes = set()
    for shift in itertools.product((-0.5, 0.5), repeat=3):
        pairs = zip(borders, (points + shift).T, strict=True)
        found = np.column_stack([np.searchsorted(*pair) for pair in pairs])
        boxes |= set(map(tuple, found[np.diff(found, axis=0, prepend=-1).any(axis=1)]))
    tree, patches = KDTree(points), []
    for box in sorted(boxes):
        low, high = np.array(
            [b[i - 1 : i + 1] for b, i in zip(borders, box, strict=True)]
        ).T
        ends = np.maximum(low - HALO, tree.mins), np.minimum(high + HALO, tree.maxes)
        near = tree.query_ball_point(sum(ends) / 2, _CORE / 2 + HALO + 1e-6, p=np.inf)
        nodes = np.sort(near)
        depth = np.minimum(points[nodes] - low, high - points[nodes])
        shares = np.clip(depth + 0.5, 0, 1).prod(axis=1)
        halo = nodes[
            (shares == 0) & (np.linalg.norm(depth.clip(max=0), axis=1) <= HALO)
        ]
        nodes = np.hstack([nodes[shares > 0], halo])
        patches += [NodePatch(nodes, points[nodes], shares[shares > 0])] * bool(
            shares.any()
        )
    # Patches of one shape follow each other, and so share their matrices.
    return sorted(patches, key=lambda patch: _shape(patch.points))


def around(points: Array, nodes: NDArray[np.intp]) -> Array:
    """Return the corners of a box around nodes and their halo, on a fixed lattice."""
    box = np.array([points.min(axis=0), points.max(axis=0)])
    cut = box[1] - box[0] > _CORE + 2 * HALO
    box[0, cut] = HALO * (np.floor(points[nodes].min(axis=0) / HALO - 0.75))[cut]
    box[1, cut] = HALO * (np.ceil(points[nodes].max(axis=0) / HALO + 0.75))[cut]
    return box


def _shape(points: Array) -> bytes:
    """Return a key that patches of one shape share, as most of a flat map's do."""
    return bytes(np.rint((points - points[0]) * 2**16).astype(np.int32).tobytes())


def _correlations(shape: bytes, sigma: float) -> Matrix:
    """Return exp(-d^2 / 2 sigma^2) between all points."""
    points = np.frombuffer(shape, dtype=np.int32).reshape(-1, 3) / (2**16 * sigma)
    halves, ones = (points**2).sum(axis=1) / -2, np.ones(len(points))
    left, right = (np.c_[points, a, b] for a, b in ((halves, ones), (ones, halves)))
    exponents: Matrix = (left @ right.T).astype(np.float32)
    return np.exp(exponents.clip(math.log(_FLOOR), 0, out=exponents), out=exponents)


@functools.lru_cache(maxsize=_SHAPES)
def _widest(shape: bytes) -> Matrix:
    return _correlations(shape, RUNGS[-1])


@functools.lru_cache(maxsize=_SHAPES)
def _basis(shape: bytes) -> Array:
    """Factor the correlations by Cholesky's method with pivots, which stops early."""
    correlations = _correlations(shape, 1.0)
    factor, order, rank, _ = lapack.spstrf(
        correlations.T, tol=_LOST_VARIANCE, lower=True, overwrite_a=True
    )
    return np.asarray(np.tril(factor[:, :rank])[np.argsort(order)], dtype=float)


@kernel
def _square(weights: Matrix) -> None:
    for i in range(len(weights)):
        weight = weights[i] if weights[i] > np.float32(_FLOOR) else np.float32(0)
        weights[i] = weight * weight


@functools.partial(kernel, fastmath={"contract", "reassoc"})  # vectorises the sums
def _rung_sums(widest: Matrix, first: Matrix, second: Matrix, n_rungs: int) -> Array:
    sums, row = np.empty((3, n_rungs, len(widest))), np.empty_like(first)
    for i in range(len(widest)):
        for j in range(len(row)):
            row[j] = widest[i, j]
        for rung in range(n_rungs - 1, -1, -1):
            one = two = three = np.float32(0)
            for j in range(len(row)):
                weight = row[j] if row[j] > np.float32(_FLOOR) else np.float32(0)
                square = weight * weight
                one, two = one + weight * first[j], two + weight * second[j]
                three += square * second[j]
                row[j] = square * square
            sums[0, rung, i], sums[1, rung, i], sums[2, rung, i] = one, two, three
    return sums
