"""The method, written slowly and obviously. It shares no code with the package."""

import collections
import functools
import math

import numpy as np
from scipy import ndimage
from scipy.special import gammaln, logsumexp


def functionals(image):
    """Count pixels, colour changes, clusters and holes."""
    black = np.pad(np.asarray(image, dtype=bool), 1)
    perimeter = (black[1:] != black[:-1]).sum() + (black[:, 1:] != black[:, :-1]).sum()
    clusters = ndimage.label(black, structure=np.ones((3, 3)))[1]
    holes = ndimage.label(~black)[1] - 1
    return int(black.sum()), int(perimeter), clusters - holes


@functools.cache
def _log_pmf(mean, top):
    k = np.arange(top)
    return k * math.log(mean) - mean - gammaln(k + 1)


def log_tails(threshold, mean):
    """Return ln Prob(count >= threshold) and ln Prob(count < threshold)."""
    top = int(max(threshold, mean) + 12 * math.sqrt(mean)) + 200
    log_pmf = _log_pmf.__wrapped__(mean, top) if top > 5000 else _log_pmf(mean, top)
    upper, lower = logsumexp(log_pmf[threshold:]), logsumexp(log_pmf[:threshold])
    if upper < lower:
        return upper, math.log1p(-math.exp(upper))
    return math.log1p(-math.exp(lower)), lower


def deviation(shape, log_p, log_q, dos, names=("area", "perimeter", "euler")):
    """Return -log10 of the probability of all macrostates no likelier than this."""
    size = dos.window**2
    # Relative to one image of the observed area, so that large logarithms cancel.
    logs = np.log(dos.n_microstates) + (dos.area - shape[0]) * (log_p - log_q)
    seen = dict(zip(("area", "perimeter", "euler"), shape, strict=True))
    keys = sum((getattr(dos, n) - seen[n]) * 10_000.0**i for i, n in enumerate(names))
    order = np.argsort(keys, kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    states = np.logaddexp.reduceat(logs[order], starts)
    own = states[distinct == 0].item()
    log_c = logsumexp(states[states <= own + 1e-9])
    log_c += shape[0] * log_p + (size - shape[0]) * log_q
    return max(0.0, -log_c / math.log(10))


Score = collections.namedtuple("Score", "value sign threshold shape")


def scores(window, mean, dos, thresholds, names):
    for threshold in thresholds:
        shape = functionals(window >= threshold)
        log_p, log_q = log_tails(threshold, mean)
        deficit = shape[0] == 0 or math.log(shape[0] / window.size) < log_p - 1e-12
        value = deviation(shape, log_p, log_q, dos, names)
        yield Score(value, -1 if deficit else 1, threshold, shape)


def maximum(window, mean, dos, names=("area", "perimeter", "euler")):
    """Return the score of the threshold with the largest D: the lowest in a draw."""
    counts = set(window.ravel().tolist())
    thresholds = sorted((counts | {k + 1 for k in counts}) - {0})
    found = list(scores(window, mean, dos, thresholds, names))
    best = max(score.value for score in found)
    return next(score for score in found if score.value >= best - 4e-10)


def total(window, mean, dos, names=("area", "perimeter", "euler")):
    """Return the sums of D and of the signed D over all thresholds."""
    top = int(max(window.max(), mean + 8 * math.sqrt(mean))) + 10
    found = list(scores(window, mean, dos, range(1, top), names))
    return sum(v.value for v in found), sum(v.value * v.sign for v in found)


def auto_trials(value, mean, size):
    """Add up the union bound over thresholds, term by term."""
    log_alpha, n, threshold = -value * math.log(10), 0.0, 1
    while True:
        log_term = math.log(size) + min(log_tails(threshold, mean)) - log_alpha
        n += math.exp(min(log_term, 0))
        if threshold > mean and log_term < -30:
            return max(n, 1.0)
        threshold += 1


def corrected(value, n):
    """Return -log10(1 - (1 - alpha)^n)."""
    if value > 100:
        return value - math.log10(n)
    if value < 1e-15:
        return 0.0
    return -math.log10(-math.expm1(n * math.log1p(-(10.0**-value))))
