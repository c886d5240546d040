"""A background that depends only on the offset from the pointing."""

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

Array = NDArray[np.float64]

_DEGREE = 4  # of the logarithm of the profile, in the squared offset
_SPREAD = 0.5  # by how much each coefficient may change from one energy bin to the next
_PRIOR_COUNTS = (
    10  # a run's own spectrum may differ from the mean by about 1 / sqrt(10)
)


def fit_radial_profile(counts: Array, areas: Array) -> tuple[Array, Array]:
    """Fit one smooth profile for each energy bin to the counts of all runs.

    The profile's logarithm is a polynomial, and each run has its own norm. Bins with
    few events borrow their shape from their neighbours, and their norm from all runs.

    Parameters
    ----------
    counts, areas : numpy.ndarray
        By run, energy bin and ring: the events, and the solid angle that they were
        counted in. The rings are equal steps in offset, from the pointing outwards.

    Returns
    -------
    norms : numpy.ndarray
        By run and energy bin.
    profiles : numpy.ndarray
        By energy bin and ring. Times the norms, they are counts per solid angle.
    """
    _, n_bins, n_rings = counts.shape
    squares = ((np.arange(n_rings) + 0.5) / n_rings) ** 2
    basis = np.polynomial.legendre.legvander(2 * squares - 1, _DEGREE)[:, 1:].T
    totals = counts.sum(axis=2)

    def cost(flat: Array) -> tuple[float, Array]:
        """Return the negative log-likelihood, at the best norms, and its gradient."""
        terms = flat.reshape(n_bins, _DEGREE)
        logs = terms @ basis
        shapes = areas * np.exp(logs - logs.max(axis=1, keepdims=True))
        shares = shapes / np.maximum(shapes.sum(axis=2, keepdims=True), 1e-300)
        steps = np.diff(terms, axis=0) / _SPREAD
        value = -special.xlogy(counts, np.maximum(shares, 1e-300)).sum()
        slope = (totals[..., None] * shares - counts).sum(axis=0) @ basis.T
        slope -= np.diff(steps, axis=0, prepend=0, append=0) / _SPREAD
        return value + (steps**2).sum() / 2, slope.ravel()

    start = np.zeros(n_bins * _DEGREE)
    best = optimize.minimize(cost, start, jac=True, method="BFGS").x
    profiles = np.exp(best.reshape(n_bins, _DEGREE) @ basis)

    sums = (areas * profiles).sum(axis=2)
    runs = np.ones((len(counts), 1))
    for _ in range(20):
        spectrum = (totals.sum(axis=0) + 0.5) / np.maximum((runs * sums).sum(0), 1e-300)
        spectrum[~sums.any(axis=0)] = 0
        expected = np.maximum((spectrum * sums).sum(axis=1, keepdims=True), 1e-300)
        runs = totals.sum(axis=1, keepdims=True) / expected
    mean = runs * spectrum
    return mean * (totals + _PRIOR_COUNTS) / (mean * sums + _PRIOR_COUNTS), profiles
