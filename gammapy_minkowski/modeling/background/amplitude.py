"""How rough the background's error is, judged so that a source has no say in it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...stats.multiscale.sets import LEVEL
from .mesh import Array


class Rule(NamedTuple):
    """How an amplitude follows from its likelihood.

    Its ``prior`` is half a Cauchy distribution of this width. A ``quantile`` of the
    posterior is multiplied by an ``inflation``, since the sky without its strongest
    excess is calmer than the whole.
    """

    prior: float
    quantile: float
    inflation: float


RULE = Rule(0.05, 0.7, 1.5)  # from benchmarks/background/fit_constants.py
TYPICAL = 0.05  # the amplitude that a planned observation assumes
AMPLITUDES = np.geomspace(1e-4, 1.0, 121)
_LEAST_CALM = 0.3  # with a smaller share of the counts, the calm sky tells too little


def strongest_excess(
    counts: Array,
    expected: Array,
    kernels: list[NDArray[np.float32]],
    links: sparse.csr_array,
) -> NDArray[np.bool_]:
    """Return the nodes of the strongest excess over a plain norm, and those around.

    It is the connected set around the highest z of any of the ``kernels``, at that
    kernel's scale. ``links`` is positive for nodes that touch.
    """
    total = max(expected.sum(), 1e-30)
    norm = max(counts.sum(), 0.5) / total
    columns = np.column_stack([counts - norm * expected, expected]).astype(np.float32)
    fields = []
    for kernel in kernels:
        excess, mean = (kernel @ columns).T
        variance = np.square(kernel) @ columns[:, 1]
        variance = np.maximum(variance - mean**2 / total, 1e-3 * variance)
        # One further event keeps a lone one in an empty corner from standing out.
        fields.append(excess / np.sqrt(norm * variance + 1) * (expected > 0))
    z = max(fields, key=np.max)
    above = np.flatnonzero(z > LEVEL)
    found = np.zeros(len(z), dtype=bool)
    if len(above):
        labels = connected_components(links[above][:, above], directed=False)[1]
        found[above[labels == labels[z[above].argmax()]]] = True
    return np.asarray(links @ found > 0)


def choose_amplitudes(
    basis: Array,
    counts: Array,
    expected: Array,
    excess: NDArray[np.bool_],
    suspect: NDArray[np.bool_],
) -> Array:
    """Return the amplitude of the shared field, and of each band against those above.

    The data go by band and node. Only the calm sky counts: that outside the strongest
    ``excess``, and outside what the user holds ``suspect``.
    """
    total, calm = expected.sum(axis=0), ~suspect
    if total[calm & ~excess].sum() >= _LEAST_CALM * total[calm].sum():
        calm = calm & ~excess
    basis, counts, expected = basis[calm], counts[:, calm], expected[:, calm]
    norms = counts.sum(axis=1).clip(0.5) / expected.sum(axis=1).clip(1e-300)
    expected = expected * norms[:, None]
    residuals = counts - expected
    amplitudes = [_amplitude(basis, residuals.sum(axis=0), expected.sum(axis=0))]
    for band in range(len(counts) - 1):
        # Given the events of this band and those above, its own are binomial.
        mean = expected[band:].sum(axis=0).clip(1e-300)
        events, share = counts[band:].sum(axis=0).clip(0), expected[band] / mean
        residual = counts[band] - share * events
        amplitudes.append(_amplitude(basis, residual, events * share * (1 - share)))
    return np.array(amplitudes)


def _amplitude(basis: Array, residuals: Array, variances: Array) -> float:
    """Return the amplitude to assume for the field that moves some residuals.

    With the norm left free, the field has independent modes. For the amplitude A, the
    score of one with the information i is normal, with the variance i (1 + A^2 i).
    """
    basis = basis - variances @ basis / max(variances.sum(), 1e-300)
    weighted = basis * np.sqrt(variances)[:, None]
    information, modes = np.linalg.eigh(weighted.T @ weighted)
    scores, squares = residuals @ basis @ modes, AMPLITUDES[:, None] ** 2
    widths = 1 + squares * np.maximum(information, 0)
    return assumed(0.5 * (scores**2 * squares / widths - np.log(widths)).sum(axis=1))


def assumed(log_likelihood: Array, rule: Rule = RULE) -> float:
    """Return the amplitude to assume, given the likelihood of each of `AMPLITUDES`."""
    prior = AMPLITUDES / (1 + (AMPLITUDES / rule.prior) ** 2)  # the steps are in ln A
    posterior = np.cumsum(prior * np.exp(log_likelihood - log_likelihood.max()))
    quantile = np.interp(rule.quantile * posterior[-1], posterior, AMPLITUDES)
    return rule.inflation * float(quantile)
