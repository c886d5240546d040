"""The norms of the datasets and energy bins that make up one image."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from .mesh import Array

# The variances of ln(norm) before the data are seen. They matter only for a few counts.
PLANE, DATASET, DATASET_IN_PLANE = 1.0, 0.25, 0.04
_NODE_EVENTS = 10.0  # so many leave the correction at a node uncertain by 30%
_ROUNDS, _CONVERGED = 30, 1e-3


def fit_norms(
    counts: Array,
    expected: sparse.csr_array,
    node_counts: Array,
    groupings: Sequence[tuple[NDArray[np.intp], float]],
) -> Array:
    """Return the factor by which each layer of a background explains its counts.

    A layer is a plane, or one dataset's part of it. Layers are compared with each other
    where they overlap, since each node has a factor of its own beside theirs. So
    neither a source nor an error that they share makes their norms differ.

    Parameters
    ----------
    counts, node_counts : numpy.ndarray
        The counts of each layer, and of each node.
    expected : scipy.sparse.csr_array
        The background by layer and node.
    groupings : sequence of (numpy.ndarray, float)
        Each gives the layers' groups, which share a norm, and the variance of its
        logarithm. A layer's factor is the product of its groups' norms.
    """
    totals, total = expected.sum(axis=1), max(counts.sum(), 0.5)
    factors, by_node = np.full(len(counts), total / totals.sum()), expected.T.tocsr()
    norms = [np.ones(groups.max() + 1) for groups, _ in groupings]
    local = totals
    for _ in range(_ROUNDS if len(counts) > 1 else 0):
        before = factors
        for own, (groups, variance) in zip(norms, groupings, strict=True):
            factors = factors / own[groups]
            seen, due = (np.bincount(groups, a) for a in (counts, factors * local))
            own[:] = _most_probable(seen, due, variance)
            factors = factors * own[groups]
        factors *= total / (factors @ totals)
        if np.abs(factors / before - 1).max() < _CONVERGED and local is not totals:
            break
        events = np.maximum(node_counts, 0) + _NODE_EVENTS
        local = expected @ (events / (by_node @ factors + _NODE_EVENTS))
    return factors


def _most_probable(
    counts: NDArray[Any], expected: NDArray[Any], variance: float
) -> Array:
    """Solve counts - norm * expected = ln(norm) / variance for the norm."""
    scaled = np.maximum(variance * expected, 1e-30)
    exponent = np.log(scaled) + variance * np.maximum(counts, 0)
    return np.asarray(special.wrightomega(exponent) / scaled)
