"""How many strong sets, high peaks and deep troughs an empty map holds.

Area is counted in resels of 4 pi sigma^2 pixels. The rates in a resel come from a table
that ``benchmarks/multiscale/make_set_rates.py`` simulates, against the scale and the
effective counts m. Past its end, they fall as slowly as the Gaussian limit allows.
"""

import functools
import math
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np
from scipy import special

from ...utils.jit import kernel
from ..planes import Array
from .sets import LEVEL

MIN_SIGMA = 0.5  # pixels; a narrower kernel holds little more than its own pixel

# benchmarks/multiscale/fit_constants.py derives these two. Where only the share f of a
# kernel lies on data, a pixel adds 1 / f - 1 to the rim. Times this factor, that is the
# edge term of the expected Euler characteristic (Adler & Taylor 2007), in a form that
# also holds for thin strips and for small islands.
RIM = 1.23
# The power of f in the rate of sets: at a score of 0, its slope, and its limit.
CUT = (0.1, 1.31, 5.09)
_LOG_FILLS = np.append(-np.geomspace(20, 0.02, 32), 0)
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@functools.cache
def _table() -> dict[str, Array]:
    with (resources.files(__package__) / "data" / "rates.npz").open("rb") as stream:
        return {k: v.astype(np.float64) for k, v in np.load(stream).items()}


@functools.lru_cache(maxsize=1)
def _edge_terms(start: float, slope: float, limit: float) -> tuple[Array, Array]:
    """Return the factor on the rate of sets, and the rim's rate, by fill and score."""
    fills, scores = np.exp(_LOG_FILLS)[:, None], _table()["scores"]
    # An edge cuts into a set, the more so the larger it is, but not into a peak.
    powers = np.minimum(start + slope * scores, limit)
    # In a thin region, a set scores at most f (z^2 - LEVEL^2) / 3.
    squares = np.minimum(LEVEL**2 + 3 * scores / fills, 600)
    return fills**powers, (1 - fills) ** 2 * np.exp(-squares / 2) / _ROOT_TWO_PI


@dataclass(frozen=True)
class Rates:
    """The expected numbers in one field of empty sky, as natural logarithms."""

    resels: float
    rim: float  # in resels
    log_sets: Array
    log_peaks: Array

    @classmethod
    def of(cls, sigma: float, n_pixels: int, m: Any, fill: Any) -> "Rates":
        """Sum the rates over a field, from an even sample of its ``n_pixels``.

        ``m`` holds the sample's effective counts, and ``fill`` the share of each one's
        kernel that lies on data.
        """
        table, resels = _table(), n_pixels / (4 * math.pi * sigma**2)
        sigmas = _node_weights(-1 / table["sigmas"] ** 2, np.array([-1 / sigma**2]))
        counts = _node_weights(np.log(table["counts"]), np.log(np.maximum(m, 1e-30)))
        sets, peaks = (
            resels * counts @ np.exp(np.einsum("i,ijk", sigmas, table[name]))
            for name in ("log_set_rates", "log_peak_rates")
        )
        shares = _node_weights(_LOG_FILLS, np.log(np.clip(fill, 1e-12, 1)))
        rims = resels * shares * np.expm1(-_LOG_FILLS)
        cut, thin = _edge_terms(*CUT)
        sets = sets * (shares @ cut) + RIM * rims @ thin
        return cls(resels, float(rims.sum()), np.log(sets), np.log(peaks))

    def rougher(self, factor: float) -> "Rates":
        """Return the rates of a field with the same sets, but so many more peaks."""
        log_peaks = self.log_peaks + math.log(factor)
        return Rates(
            self.resels * factor, self.rim * factor**0.5, self.log_sets, log_peaks
        )

    def sets(self, score: Any) -> Array:
        """Return the number of sets with at least this score."""
        scores = _table()["scores"]
        beyond = np.maximum(score - scores[-1], 0)
        return np.asarray(np.interp(score, scores, self.log_sets) - beyond)

    def peaks(self, z: Any) -> Array:
        """Return the number of sets that reach this z."""
        levels = _table()["peaks"]
        ratio = self.log_peaks - _log_euler(levels, self.resels, 0)
        return np.asarray(np.interp(z, levels, ratio) + self.troughs(z))

    def troughs(self, depth: Any) -> Array:
        """Return the number of troughs below -``depth``, in the Gaussian limit.

        Pixels and few counts only make them rarer.
        """
        return _log_euler(np.maximum(depth, 1.0), self.resels, self.rim)

    def level(self, log_number: Any) -> Array:
        """Return about the z that so many peaks pass.

        A resel holds z^2, or about 10, times as many as the chance that a pixel does.
        """
        share = np.minimum(log_number - math.log(10 * self.resels + 1), -2.0)
        return np.asarray(-special.ndtri_exp(share))


def _log_euler(z: Any, resels: float, rim: float) -> Array:
    density = (resels * z + RIM * rim) / _ROOT_TWO_PI
    return np.asarray(np.log(density) - z**2 / 2)


@kernel
def _node_weights(nodes: Array, values: Array) -> Array:
    """Return the mean weight of each node in a linear interpolation to ``values``."""
    weights, low = np.zeros(len(nodes)), 0
    for value in values:
        while low > 0 and value < nodes[low]:
            low -= 1
        while low < len(nodes) - 2 and value > nodes[low + 1]:
            low += 1
        part = min(max((value - nodes[low]) / (nodes[low + 1] - nodes[low]), 0), 1)
        weights[low] += (1 - part) / len(values)
        weights[low + 1] += part / len(values)
    return weights
