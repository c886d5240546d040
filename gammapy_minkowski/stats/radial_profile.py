"""A background that follows the offset from the pointing."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

Array = NDArray[np.float64]

_RINGS = 100
_DEGREE = 4  # of the logarithm of the profile, in the squared offset
_SPREAD = 0.5  # by how much each coefficient may change from one energy bin to the next
_PRIOR_COUNTS = (
    10  # a run's own spectrum may differ from the mean by about 1 / sqrt(10)
)


def radial_backgrounds(
    counts: Sequence[NDArray[Any]],
    used: Sequence[NDArray[np.bool_]],
    places: Sequence[NDArray[np.complex128]],
    areas: Sequence[Array],
) -> Iterator[Array]:
    """Yield each run's background: a common radial profile, made slightly elliptical.

    Two telescopes see an elliptical field, which turns with their direction. So each
    run gets the factor exp(a r^2 cos 2 phi + b r^2 sin 2 phi), with its own a and b.

    Parameters
    ----------
    counts, used : sequence of numpy.ndarray
        For each run, by energy bin and pixel: the events, and where to fit them.
    places, areas : sequence of numpy.ndarray
        For each run, by pixel: the offset as r exp(i phi), with r below 1 where it is
        used, and the solid angle.
    """
    sums, shapes = np.zeros((2, len(counts), len(counts[0]), _RINGS)), []
    for i, (own, mask, place, area) in enumerate(
        zip(counts, used, places, areas, strict=True)
    ):
        rings = np.minimum(np.abs(place) * _RINGS, _RINGS - 1).astype(int)
        shapes.append(
            area * _ellipse((own * mask).sum(0), area * mask.any(0), place, rings)
        )
        for j, part in enumerate(mask):
            sums[:, i, j] = [
                np.bincount(rings[part], a[part], _RINGS) for a in (own[j], shapes[i])
            ]
    norms, profiles = _fit_profiles(*sums)
    middles = (np.arange(_RINGS) + 0.5) / _RINGS
    for norm, place, shape in zip(norms, places, shapes, strict=True):
        radial = [np.interp(np.abs(place), middles, profile) for profile in profiles]
        yield norm[:, None, None] * radial * shape


def _ellipse(counts: Array, areas: Array, place: Any, rings: NDArray[Any]) -> Array:
    """Fit the elliptical factor by Newton's method, with a free norm for each ring."""
    terms, best = np.array([(place**2).real, (place**2).imag]), np.zeros(2)
    totals = np.bincount(rings.ravel(), counts.ravel())
    for _ in range(5):
        shape = areas * np.exp(np.tensordot(best, terms, 1))
        model = (
            shape
            * (totals / (np.bincount(rings.ravel(), shape.ravel()) + 1e-300))[rings]
        )
        # A prior of width 1 on a and b keeps a run with few events round.
        curvature = np.einsum("iyx,jyx,yx", terms, terms, model) + np.eye(2)
        best += np.linalg.solve(curvature, np.tensordot(terms, counts - model) - best)
    return np.asarray(np.exp(np.tensordot(best, terms, 1)))


def _fit_profiles(counts: Array, areas: Array) -> tuple[Array, Array]:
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
