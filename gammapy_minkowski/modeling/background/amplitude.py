"""How rough the background's error is, judged so that a source has no say in it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ...stats.multiscale.sets import LEVEL
from .mesh import Array
from .patches import Matrix


class Rule(NamedTuple):
    """How an amplitude follows from its likelihood.

    Its ``prior`` is half a Cauchy distribution of this width. A ``quantile`` of the
    posterior is multiplied by an ``inflation``, since the sky without its strongest
    excess is calmer than the whole.
    """

    prior: float
    quantile: float
    inflation: float


RULE = Rule(0.1, 0.7, 1.1)  # from benchmarks/background/fit_constants.py
TYPICAL = 0.05  # the amplitude that a planned observation assumes
# Once detections are left out, an amplitude may fall, but not below this: the best real
# models are no better. Around RX J1713.7-3946, 0.02 leaves a false detection.
LEAST_LATER_AMPLITUDE = 0.04
AMPLITUDES = np.geomspace(1e-4, 1.0, 121)
_MAX_EXCESSES, _SIGNIFICANT, _LOPSIDED = 10, 5.0, 1.5
_RIM = 0.9  # where less than this share of a kernel lies on data
_POINTED = 1.3  # a point's z at the finest kernel is 1.6 times that at the next
_RIM_ERROR = 0.5  # the relative excess that a model's error may reach there


def calm_sky(
    counts: Array,
    expected: Array,
    kernels: list[tuple[Matrix, Matrix]],
    links: sparse.csr_array,
) -> NDArray[np.bool_]:
    """Return the nodes that are left without the excesses that may be sources.

    The strongest excess over a plain norm always goes: the set around the highest z of
    any of the ``kernels``, among the nodes that ``links`` joins. An error of the model
    makes deficits as often as excesses. So further excesses go too, while they are
    significant and far stronger than any deficit. Only at the rim of the data are
    real models off to one side, so a moderate, wide excess there stays.
    """
    calm = np.ones(len(counts), dtype=bool)
    covered = kernels[1][0] @ (expected > 0).astype(np.float32)
    on_rim, errors = covered < _RIM * covered.max(), np.zeros(len(calm), dtype=bool)
    for number in range(_MAX_EXCESSES):
        total = max(expected[calm].sum(), 1e-30)
        norm = max(counts[calm].sum(), 0.5) / total
        columns = np.array([counts - norm * expected, expected], np.float32) * calm
        fields, bright = [], np.zeros(len(calm), dtype=bool)
        for kernel, square in kernels:
            excess, mean = kernel @ columns[0], kernel @ columns[1]
            variance = square @ columns[1]
            variance = np.maximum(variance - mean**2 / total, variance / 1e3)
            # One further event keeps a lone one in an empty corner from standing out.
            z = excess / np.sqrt(norm * variance + 1) * ((columns[1] > 0) & ~errors)
            fields.append(z)
            bright |= (z > _SIGNIFICANT) & (excess > _RIM_ERROR * norm * mean)
        z = max(fields, key=np.max)
        if z.max() <= (max(_SIGNIFICANT, -_LOPSIDED * z.min()) if number else LEVEL):
            break
        found, size = z == z.max(), 0
        while size < (size := int(found.sum())):
            found |= (links @ found > 0) & (z > LEVEL)
        is_point = fields[0][z.argmax()] > _POINTED * fields[1][z.argmax()]
        if number and on_rim[z.argmax()] and not (is_point or bright[found].any()):
            errors |= found & on_rim
        else:
            calm = calm & (links @ found == 0)
    return calm


def choose_amplitudes(basis: Array, counts: Array, expected: Array) -> Array:
    """Return the amplitude of the shared field, and of each band against those above.

    The data are those of the calm sky, by band and node.
    """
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
