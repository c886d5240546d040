"""How rough the background's error is, judged so that no source can hide in it.

The sky outside the strongest excesses says which amplitudes are likely. But it may be
calm by chance, and such an excess then be one more error of the model. So a p-value
must be the mean over all amplitudes, each with the weight that the calm sky gives it.
The amplitude that is assumed is the one that gives this mean. An excess that is certain
even so is a source, and has no say in the amplitude: the fit would swallow it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from ...stats.multiscale.sets import LEVEL
from ...utils.jit import kernel
from .mesh import Array
from .patches import NodeKernels

# The width of the amplitude's prior, which is half a Cauchy distribution. It comes from
# benchmarks/background/fit_constants.py.
PRIOR = 0.02
TYPICAL = 0.05  # the amplitude that a planned observation assumes
AMPLITUDES = np.geomspace(1e-4, 1.0, 121)
_ROUGHEST = 0.2  # of the amplitudes that an excess may be put down to; twice the usual
_DOUBTFUL, _CERTAIN = 5.0, 7.0  # the sigmas between which an excess loses its say
_SLACK = 1e-3  # without it, rounding would decide where the misfit is flat
_MAX_EXCESSES, _SIGNIFICANT, _LOPSIDED = 10, 5.0, 1.5
_RIM = 0.9  # where less than this share of a kernel lies on data
_POINTED = 1.3  # a point's z at the finest kernel is 1.6 times that at the next
_RIM_ERROR = 0.5  # the relative excess that a model's error may reach there


class Evidence(NamedTuple):
    """What the data say of one field, along `AMPLITUDES`.

    Attributes
    ----------
    log_likelihood : numpy.ndarray
        That of the calm sky.
    misfit : numpy.ndarray
        The chi-squared of the excesses, given the calm sky, less that at the highest
        amplitude. Their p-value falls as exp(-misfit / 2).
    n_modes : float
        The part of that misfit which noise alone gives.
    """

    log_likelihood: Array
    misfit: Array
    n_modes: float


def calm_sky(
    counts: Array,
    expected: Array,
    kernels: NodeKernels,
    links: sparse.csr_array,
) -> NDArray[np.bool_]:
    """Return the nodes that are left without the excesses that may be sources.

    The strongest excess over a plain norm always goes: the set around the highest z of
    any of the ``kernels``, among the nodes that ``links`` joins. An error of the model
    makes deficits as often as excesses. So further excesses go too, while they are
    significant and far stronger than any deficit. Only at the rim of the data are
    real models off to one side, so a moderate, wide excess there stays.
    """
    calm, errors = np.ones(len(counts), dtype=bool), np.zeros(len(counts), dtype=bool)
    for number in range(_MAX_EXCESSES):
        total = max(expected[calm].sum(), 1e-30)
        norm = max(counts[calm].sum(), 0.5) / total
        columns = np.array([counts - norm * expected, expected]) * calm
        excess, mean, variance = kernels.sums(columns)
        variance = np.maximum(variance - mean**2 / total, variance / 1e3)
        # One further event keeps a lone one in an empty corner from standing out.
        fields = excess / np.sqrt(norm * variance + 1)
        fields *= (expected > 0) & calm & ~errors
        z = max(fields, key=np.max)
        if z.max() <= (max(_SIGNIFICANT, -_LOPSIDED * z.min()) if number else LEVEL):
            break
        found, size = z == z.max(), 0
        while size < (size := int(found.sum())):
            found |= (links @ found > 0) & (z > LEVEL)
        if number:
            covered = kernels.sums(np.array([expected > 0] * 2, dtype=float))[0, 1]
            on_rim = covered < _RIM * covered.max()
            is_point = fields[0, z.argmax()] > _POINTED * fields[1, z.argmax()]
            bright = (fields > _SIGNIFICANT) & (excess > _RIM_ERROR * norm * mean)
            if on_rim[z.argmax()] and not (is_point or bright[:, found].any()):
                errors |= found & on_rim
                continue
        calm &= links @ found == 0
    return calm


def choose_amplitudes(
    basis: Array, counts: Array, expected: Array, calm: NDArray[np.bool_]
) -> Array:
    """Return the amplitude of the shared field, and of each band against those above.

    The data go by band and node.
    """
    norms = (counts @ calm).clip(0.5) / (expected @ calm).clip(0.5)
    expected = expected * norms[:, None]
    data = [((counts - expected).sum(axis=0), expected.sum(axis=0))]
    for band in range(len(counts) - 1):
        # Given the events of this band and those above, its own are binomial.
        mean = expected[band:].sum(axis=0).clip(1e-300)
        events, share = counts[band:].sum(axis=0).clip(0), expected[band] / mean
        data.append((counts[band] - share * events, events * share * (1 - share)))
    return np.array([assumed(_evidence(basis, *own, calm)) for own in data])


def assumed(evidence: Evidence, prior: float = PRIOR) -> float:
    """Return the amplitude to assume, which is at least the calm sky's median one."""
    steps = np.log(AMPLITUDES)
    log_weights = evidence.log_likelihood + steps - np.log1p((AMPLITUDES / prior) ** 2)
    log_weights -= np.logaddexp.reduce(log_weights)
    median = np.interp(0.5, np.exp(log_weights).cumsum(), steps)
    misfit = np.minimum.accumulate(evidence.misfit)
    misfit = np.maximum(misfit, np.interp(_ROUGHEST, AMPLITUDES, misfit))
    mean = -2 * np.logaddexp.reduce(log_weights - misfit / 2)
    raised = max(np.interp(-mean - _SLACK, -misfit, steps), median)
    sigmas = math.sqrt(max(mean - evidence.n_modes, 0))
    return math.exp(np.interp(sigmas, [_DOUBTFUL, _CERTAIN], [raised, median]))


def _evidence(
    basis: Array, residuals: Array, variances: Array, calm: NDArray[np.bool_]
) -> Evidence:
    """Return the evidence for a field that moves residuals with these variances."""
    # The field acts on the logarithm. Over this mean of the counts and of those
    # expected, an excess is close to that of their ratio.
    variances = variances**0.5 * (variances + residuals.clip(0) * ~calm) ** 0.5
    inner, outer = (
        _products(basis[own], residuals[own], variances[own]) for own in (calm, ~calm)
    )
    gains, penalties = _marginal(inner)
    more, further = np.subtract(_marginal(inner + outer), (gains, penalties))
    # Each mode that the data resolve adds ln A^2 to the penalty.
    n_modes = (
        (further[-1] - further[-2]) / math.log(AMPLITUDES[-1] / AMPLITUDES[-2]) / 2
    )
    return Evidence((gains - penalties) / 2, more[-1] - more, n_modes)


def _products(basis: Array, residuals: Array, variances: Array) -> Array:
    """Return the upper half of the products of the norm, the residuals and modes."""
    products = np.zeros((basis.shape[1] + 2,) * 2)
    products[0, :2] = variances.sum(), residuals.sum()
    products[:2, 2:] = np.array([variances, residuals]) @ basis
    basis = basis * np.sqrt(variances)[:, None]
    products[2:, 2:] = basis.T @ basis
    return products


def _marginal(products: Array) -> tuple[Array, Array]:
    """Return the gain and the penalty in 2 ln L of the field, with the norm left free.

    With the modes' scores s and information I, these are s (I + 1 / A^2)^-1 s and
    ln det(1 + A^2 I). A rotation that turns s into the first axis, and makes I
    tridiagonal, gives them for all A at little cost.
    """
    norm = products[0, 1:] / math.sqrt(max(products[0, 0], 1e-300))
    free = products[1:, 1:] - np.outer(norm, norm)
    diagonal, beside = lapack.dsytrd(free.T, lower=True, overwrite_a=True)[1:3]
    return _eliminate(diagonal[1:], beside**2, AMPLITUDES**-2)


@kernel
def _eliminate(diagonal: Array, beside: Array, shifts: Array) -> tuple[Array, Array]:
    rest, logarithms = np.zeros(len(shifts)), np.zeros(len(shifts))
    for k in range(len(diagonal) - 1, -1, -1):
        for i in range(len(shifts)):
            pivot = shifts[i] + max(diagonal[k] - rest[i], 0.0)
            rest[i] = beside[k] / pivot
            logarithms[i] += math.log(pivot / shifts[i])
    return rest, logarithms
