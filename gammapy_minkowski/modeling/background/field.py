"""The smooth fields that correct a background, fitted to the sums at a mesh's nodes.

The background of each band of energy is multiplied by exp f. The bands share one field.
A model's error changes with energy, though, so further fields let each band differ from
those above it. In a patch, every field is a sum of modes with standard normal factors.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from .amplitude import calm_sky, choose_amplitudes
from .mesh import Array
from .patches import RUNGS, Matrix, NodeKernels, NodePatch, basis_at

_CONVERGED = 1e-2  # the gain in 2 ln L that a further step promises
_MAX_STEPS = 50
_FAINT = 0.03  # the squared signal-to-noise ratio, and the variance, of a useless mode
_STALE = 0.05  # the change in f after which the errors are worked out anew


class NodeSums(NamedTuple):
    """What the fit needs of an image. The last axis runs over the nodes.

    Attributes
    ----------
    bands : numpy.ndarray
        The band of each plane.
    counts, expected : numpy.ndarray
        By band: the fitted pixels' counts less their known sources, and their
        background. Both are weighted so that the counts' variance equals their mean.
    overlaps : scipy.sparse.csr_array
        `Mesh.overlaps` of that background, in all bands.
    fitted_slopes : numpy.ndarray
        By band: how fast the search's excess falls with f, in the fitted pixels.
    slopes, variances : numpy.ndarray
        By plane: the same in all pixels, and the variance of that excess.
    suspect : numpy.ndarray
        The nodes where the user expects sources.
    """

    bands: NDArray[np.intp]
    counts: Array
    expected: Array
    overlaps: sparse.csr_array
    fitted_slopes: Array
    slopes: Array
    variances: Array
    suspect: NDArray[np.bool_]


class FittedField(NamedTuple):
    """The result of the fit. The last axis runs over the nodes.

    Attributes
    ----------
    values : numpy.ndarray
        By band: f.
    amplitudes : numpy.ndarray
        The amplitude that was assumed for each field, the shared one first.
    information : numpy.ndarray
        By band: the inverse variance with which each node alone gives f.
    errors : numpy.ndarray
        The error of the shared field.
    slopes, variances : numpy.ndarray
        By rung and plane: those of `NodeSums`, summed with the rung's kernel.
    followed : numpy.ndarray
        By rung, a matrix over the bands. Between the bands' slopes, it gives the
        variance that the fit takes out of a smoothed excess. That is negative in
        excluded parts.
    """

    values: Array
    amplitudes: Array
    information: Array
    errors: Array
    slopes: Array
    variances: Array
    followed: Array


def fit_field(
    patches: list[NodePatch], sums: NodeSums, limits: tuple[Any, Any]
) -> FittedField:
    """Fit each patch, with amplitudes between two ``limits``, and blend the results."""
    low, high = (np.broadcast_to(own, sums.counts.shape) for own in limits)
    (n_bands, size), n_rungs = sums.counts.shape, len(RUNGS)
    by_plane = n_rungs, len(sums.slopes)
    shapes = [*[(n_bands,)] * 3, (), by_plane, by_plane, (n_rungs, n_bands, n_bands)]
    whole = FittedField._make(np.zeros((*shape, size)) for shape in shapes)
    for patch in patches:
        core, shares = patch.nodes[: len(patch.shares)], patch.shares
        if sums.slopes[:, core].any():
            own = _fit_patch(patch, sums, low[:, core].max(1), high[:, core].max(1))
            for target, values in zip(whole, own, strict=True):
                target[..., core] += values * shares
    return whole


class Design(NamedTuple):
    """The fields of all bands, as a linear function of standard normal factors.

    Attributes
    ----------
    basis : numpy.ndarray
        The modes of one field at the nodes, in columns; the first is a constant.
    loadings : numpy.ndarray
        By band, field and mode: how much a factor adds to that mode of the band's f.
    """

    basis: Array
    loadings: Array

    @classmethod
    def of(cls, basis: Array, amplitudes: Array, totals: Array) -> "Design":
        """Combine fields whose differences cancel in the sum of the bands' ``totals``.

        The constants leave the bands' norms all but free.
        """
        above = np.maximum(np.cumsum(totals[::-1])[::-1], 1e-300)
        patterns = np.eye(len(totals), k=1) + np.eye(len(totals))[0]
        for band in range(len(totals) - 1):
            patterns[band:, band + 1] -= totals[band] / above[band]
        sizes = np.insert(np.outer(amplitudes, np.ones(basis.shape[1])), 0, 1, axis=1)
        return cls(np.insert(basis, 0, 1, axis=1), patterns[..., None] * sizes)

    def useful(self, information: Array) -> "Design":
        """Drop the last modes, which are the smallest, where they cannot matter."""
        squares = self.basis**2
        signal = np.einsum("bfk,bk->fk", self.loadings**2, information @ squares)
        sizes = np.maximum(signal.max(axis=0), squares.max(axis=0))
        size = np.flatnonzero(sizes > _FAINT)[-1] + 1
        return Design(self.basis[:, :size].copy(), self.loadings[..., :size])

    def coefficients(self, factors: Array) -> Array:
        """Return how much of each mode a band's f has, for each column of factors."""
        factors = factors.reshape(*self.loadings.shape[1:], -1)
        return np.asarray(np.einsum("bfk,fkm->bkm", self.loadings, factors))

    def fields(self, factors: Array) -> Array:
        """Return each band's f. Each column of ``factors`` gives one."""
        return np.asarray(self.basis @ self.coefficients(factors))

    def error_modes(self, information: Array) -> Array:
        """Return the factors' independent errors in columns, given bands by nodes."""
        n_fields, n_modes = self.loadings.shape[1:]
        precision = np.eye(n_fields * n_modes)
        for loadings, own in zip(self.loadings, information, strict=True):
            weighted, flat = self.basis * np.sqrt(own)[:, None], loadings.ravel()
            block = np.tile(weighted.T @ weighted, (n_fields, n_fields))
            precision += block * flat * flat[:, None]
        root = linalg.cholesky(precision, check_finite=False)
        return np.asarray(linalg.lapack.dtrtri(root)[0])

    def maximise(self, counts: Array, expected: Array) -> tuple[Array, Array]:
        """Return the most probable factors, by Newton's method, and their errors."""
        factors, values = np.zeros(self.loadings[0].size), np.zeros(counts.shape)
        errors, settled = self.error_modes(expected), values
        for _ in range(_MAX_STEPS):
            scores = (counts - expected * np.exp(values)) @ self.basis
            gradient = np.einsum("bfk,bk->fk", self.loadings, scores).ravel() - factors
            pulls = gradient @ errors
            change = self.fields(step := errors @ pulls)[..., 0]
            # Beyond a factor e, the quadratic model of the likelihood is too poor.
            damping = max(np.abs(change).max(), 1)
            factors, values = factors + step / damping, values + change / damping
            if np.abs(values - settled).max() > _STALE:
                errors, settled = self.error_modes(expected * np.exp(values)), values
            if pulls @ pulls < _CONVERGED:
                break
        return factors, errors


def _fit_patch(
    patch: NodePatch, sums: NodeSums, low: Array, high: Array
) -> FittedField:
    """Return the fit at the nodes in which a patch has a share."""
    nodes, core, basis = patch.nodes, slice(len(patch.shares)), basis_at(patch.points)
    rows = sums.overlaps[nodes]
    links, totals = rows[:, nodes], rows.sum(axis=1)
    # A node sums pixels around it, and so sees the mean of the field over these. At the
    # patch's rim some of them lie outside, so those nodes are left out.
    inside = links.sum(axis=1) >= (1 - 1e-9) * totals
    held, seen = inside & (totals > 0), basis.copy()
    seen[held] = (links @ basis)[held] / totals[held, None]
    counts, expected, fitted_slopes, slopes, variances = (
        own[:, nodes] * inside for own in (*sums[1:3], *sums[4:7])
    )
    kernels = NodeKernels(patch.points)
    amplitudes = low
    if (low < high).any():
        # The user's mask comes second: if it holds the strongest excess, no other goes.
        calm = calm_sky(counts.sum(0), expected.sum(0), kernels, links)
        chosen = choose_amplitudes(seen, counts, expected, calm & ~sums.suspect[nodes])
        amplitudes = np.clip(chosen, low, high)
    in_band = sums.bands == np.arange(len(counts))[:, None]
    band_slopes = in_band @ slopes
    design = Design.of(seen, amplitudes, band_slopes.sum(axis=1)).useful(band_slopes)
    size = design.basis.shape[1]
    factors, errors = design.maximise(counts, expected)
    correction = np.exp(design.fields(factors)[..., 0])
    variances += slopes * (correction[sums.bands] - 1)
    slopes *= correction[sums.bands]
    rungs = _smooth(
        kernels.rows(len(patch.shares)),
        design.basis,
        design.coefficients(errors),
        np.stack([band_slopes, fitted_slopes]) * correction,
        slopes,
        variances,
    )
    design = design._replace(basis=np.insert(basis[core, : size - 1], 0, 1, axis=1))
    shared = (design.basis * design.loadings[0, 0]) @ errors[:size]
    return FittedField(
        design.fields(factors)[..., 0],
        amplitudes[:, None],
        (expected * correction)[:, core],
        np.linalg.norm(shared, axis=1),
        *rungs,
    )


def _smooth(
    kernels: Iterator[Matrix],
    basis: Array,
    errors: Array,
    band_slopes: Array,
    slopes: Array,
    variances: Array,
) -> tuple[Array, Array, Array]:
    """Return the last three arrays of a `FittedField`, from `NodeKernels.rows`.

    Each band's independent errors of f are the ``basis`` times its ``errors``.
    ``band_slopes`` holds the slopes in all pixels, and those in the fitted ones. Let g
    be a kernel's sum of the first times each error, and h that of the second. The fit
    then takes g (2 h - g) out of the variance of the kernel's sum of the excess.
    """
    unit = max(float(variances.max()), 1e-300)  # keeps the sums within single precision
    whole, free = band_slopes[0], band_slopes[0] - band_slopes[1]
    excluded = np.flatnonzero(free.sum(axis=0) > 1e-9 * whole.sum(axis=0))
    modes, factors, means, noise, loose = (
        own.astype(np.float32)
        for own in (
            basis,
            errors * unit**0.5,
            np.vstack([whole, slopes]).T / unit,
            variances.T / unit,
            2 * free[:, excluded, None] / unit,
        )
    )
    pulled, loose = modes * means.T[: len(whole), :, None], modes[excluded] * loose
    rungs = []
    for kernel in kernels:
        g, sums = kernel @ pulled @ factors, (kernel @ means).T.astype(float)
        other = g - kernel[:, excluded] @ loose @ factors if len(excluded) else g
        sizes = np.maximum(sums[: len(whole)], 1e-15)
        followed = np.einsum("aij,bij->abi", g, other) / (unit * sizes * sizes[:, None])
        variance = (next(kernels) @ noise).T.astype(float)
        rungs.append((sums[len(whole) :] * unit, variance * unit, followed))
    smooth_slopes, smooth_variances, followed = map(np.array, zip(*rungs, strict=True))
    return smooth_slopes[::-1], smooth_variances[::-1], followed[::-1]
