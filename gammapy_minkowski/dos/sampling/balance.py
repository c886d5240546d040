"""Turn the possible flips of two neighbouring areas into the sizes of macrostates.

Every flip from a macrostate m to m' is the reverse of one from m' to m. If an image of
m has n(m -> m') such flips on average, then Omega(m) n(m -> m') = Omega(m') n(m' -> m)
(the broad-histogram relation). A macrostate has up to twelve such links, and
ln Omega is their weighted least-squares solution.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.special import softmax

from .lattice import Lattice


class Solution(NamedTuple):
    """ln Omega up to a constant, and how each run alone would change it.

    The changes are to first order, and after each area has been scaled to its sum.
    """

    logs: NDArray[np.float64]
    deviations: NDArray[np.float64]  # (macrostate, run)

    @property
    def errors(self) -> NDArray[np.float64]:
        """The standard errors of `logs`."""
        n_runs = self.deviations.shape[1]
        return np.asarray(self.deviations.std(axis=1, ddof=1) / np.sqrt(n_runs))


def solve(
    lattice: Lattice, cells: NDArray[np.int64], tallies: NDArray[np.float64]
) -> Solution:
    """Pool the ``tallies`` that each run of `flips.walk` has made for ``cells``."""
    is_lower = cells < lattice.n_cells
    # A flip adds 0 to 4 pairs, so in this order the matrix has the narrowest band.
    order = np.argsort(
        np.where(is_lower, cells + 2 * lattice.stride, cells - lattice.n_cells),
        kind="stable",
    )
    rank = np.argsort(order)
    pooled = tallies.sum(axis=0)
    lower, upper, kind = _links(lattice, cells, pooled)
    up, down = pooled[lower, kind], pooled[upper, kind]
    weights = up * down / (up + down)  # the inverse variance, if both were Poisson
    ends = np.stack([rank[lower], rank[upper]], axis=1)

    # The unknowns are ln(time / Omega), which differ by ln(up / down) across a link.
    changes = tallies[:, lower, kind] / up - tallies[:, upper, kind] / down
    differences = np.vstack([np.log(up / down), changes]).T
    incidence = sparse.csr_array(
        (np.outer(weights, [1, -1]).ravel(), ends.ravel(), 2 * np.arange(len(up) + 1)),
        shape=(len(up), len(cells)),
    )
    unknowns = linalg.solveh_banded(
        _laplacian(ends, weights, len(cells)),
        incidence.T @ differences,
        overwrite_ab=True,
        lower=True,
        check_finite=False,
    )[rank]
    logs = np.log(pooled[:, -1]) - unknowns[:, 0]
    deviations = len(tallies) * (tallies[:, :, -1].T / pooled[:, -1:] - unknowns[:, 1:])
    for area in (is_lower, ~is_lower):
        deviations[area] -= softmax(logs[area]) @ deviations[area]
    return Solution(logs, deviations)


def _links(
    lattice: Lattice, cells: NDArray[np.int64], pooled: NDArray[np.float64]
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]:
    """Return the two macrostates and the kind of each link seen from both ends."""
    state_of_cell = np.full(2 * lattice.n_cells, -1)
    state_of_cell[cells] = np.arange(len(cells))
    possible = pooled[:, :-1] > 0
    lower, kind = np.nonzero(possible & (cells < lattice.n_cells)[:, None])
    upper = state_of_cell[cells[lower] + lattice.shifts[kind] + lattice.n_cells]
    seen = (upper >= 0) & possible[upper, kind]
    return lower[seen], upper[seen], kind[seen]


def _laplacian(
    ends: NDArray[np.int64], weights: NDArray[np.float64], n_states: int
) -> NDArray[np.float64]:
    """Return the lower band of the normal equations, with one unknown tied to 0."""
    first, distance = ends.min(axis=1), np.ptp(ends, axis=1)
    band = np.zeros((distance.max() + 1, n_states), order="F")
    band[distance, first] = -weights
    band[0] = np.bincount(ends.ravel(), weights.repeat(2), n_states)
    band[0, band[0].argmax()] *= 2
    return band
