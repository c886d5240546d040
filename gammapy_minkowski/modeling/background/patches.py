"""Overlapping patches of a mesh, in each of which the field has a small dense basis.

Lengths are in units of the field's correlation length. Patches keep the cost linear in
the area, and let the field's amplitude differ over a survey.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.spatial import KDTree, distance

from .mesh import Array

HALO = 2.0  # around a patch's core; data from further away hardly change the field
# The widths of the kernels for which the fit's effect on a variance is worked out.
RUNGS = np.array([1, 2, 4, 8]) / 6
_CORE = 4.0
_LOST_VARIANCE = 3e-5  # the share of the field's variance that the basis may miss
_FLOOR = -10.0  # of an exponent; powers of far smaller weights are slow subnormals

Matrix = NDArray[np.float32]


class NodePatch(NamedTuple):
    """Some ``nodes`` of a mesh at ``points``.

    The patch has ``shares`` in the result at the first of them, which are its core.
    """

    nodes: NDArray[np.intp]
    points: Array
    shares: Array


def kernels_at(points: Array) -> list[tuple[Matrix, Matrix]]:
    """Return each rung's exp(-d^2 / 2 sigma^2) between all points, and its square."""
    return _kernels(_shape(points))


def basis_at(points: Array) -> Array:
    """Return modes in columns, which standard normal factors make a random field.

    That has a unit variance, and the correlation exp(-d^2 / 2).
    """
    return _basis(_shape(points))


def split(points: Array) -> list[NodePatch]:
    """Cover nodes with boxes, whose shares fade over one length where they meet."""
    # At the rim of a plane, a core takes the place of the halo.
    borders, rim = [], 0.0 if np.ptp(points[:, 2]) else HALO
    for low, high in zip(points.min(axis=0), points.max(axis=0), strict=True):
        count = max(math.ceil((high - low - 2 * rim) / _CORE), 1)
        inner = np.linspace(low + rim, high - rim, count + 1)[1:-1]
        borders.append(np.hstack([-np.inf, inner, np.inf]))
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


@functools.lru_cache(maxsize=1)
def _squares(shape: bytes) -> Matrix:
    """Return the squared distances between all points."""
    points = np.frombuffer(shape, dtype=np.int32).reshape(-1, 3) / 2**16
    return np.asarray(distance.cdist(points, points, "sqeuclidean"), dtype=np.float32)


@functools.lru_cache(maxsize=1)
def _kernels(shape: bytes) -> list[tuple[Matrix, Matrix]]:
    exponents = _squares(shape) * np.float32(-0.25 / RUNGS[-1] ** 2)
    root, pairs = np.exp(np.maximum(exponents, _FLOOR)), []
    for _ in RUNGS:  # half the width is the fourth power
        kernel = np.square(root, out=root)
        pairs.append((kernel, np.square(kernel)))
        root = np.maximum(pairs[-1][1], np.float32(math.exp(_FLOOR)))
    return pairs[::-1]


@functools.lru_cache(maxsize=16)
def _basis(shape: bytes) -> Array:
    """Factor the correlations by Cholesky's method with pivots, which stops early."""
    correlations = np.exp(np.maximum(_squares(shape) / -2, 2 * _FLOOR))
    factor, order, rank, _ = lapack.spstrf(
        correlations.T, tol=_LOST_VARIANCE, lower=True, overwrite_a=True
    )
    return np.asarray(np.tril(factor[:, :rank])[np.argsort(order)], dtype=float)
