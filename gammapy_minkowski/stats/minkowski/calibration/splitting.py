"""Sample a statistic's null distribution far into its tail.

This is importance sampling by splitting, or subset simulation (Au & Beck 2001, Probab.
Eng. Mech. 16, 263). Plain Poisson windows give the bulk. The most extreme fifth of them
start Markov chains that stay above that level, and so sample the next stretch of the
tail, with a known weight. Nothing is assumed about what makes a window extreme.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....utils.parallel import stop_if_abandoned
from ..correction import correct_evenly, stream_key
from ..functionals import empty_windows, interior
from ..statistic import VALUE, WindowStatistic

DECIMALS = 6  # values that agree to these are one value
_SURVIVORS = 0.2
_N_PLAIN = 30  # plain windows for each chain
_N_STEPS = 8  # of each chain at each level
_ACCEPTANCE = 0.4
_LOG_NODE_STEP = 0.06


class Curve(NamedTuple):
    """Rising values of a statistic, and -ln of the probability to reach each."""

    values: NDArray[np.float64]
    neg_log_p: NDArray[np.float64]


class _Chains:
    """Windows that move under the Poisson distribution, cut off below a level."""

    def __init__(
        self, statistic: WindowStatistic, window: int, mean: float, seed: int
    ) -> None:
        self._statistic, self._window, self._mean = statistic, window, mean
        self._keys = (stream_key(seed, index) for index in itertools.count())
        self._rng = np.random.default_rng(next(self._keys))
        self._shares = [0.2, 0.2]  # of the events or pixels that a move renews

    def _values(self, windows: NDArray[np.int32]) -> NDArray[np.float64]:
        stop_if_abandoned()
        scores = self._statistic(windows, np.full(len(windows), self._mean))
        return scores[:, VALUE].round(DECIMALS)

    def draw(self, n_windows: int) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
        """Return plain Poisson windows and their values."""
        windows = empty_windows(n_windows, self._window)
        correct_evenly(windows, 0.0, self._mean, next(self._keys))
        return windows, self._values(windows)

    def step(
        self,
        windows: NDArray[np.int32],
        values: NDArray[np.float64],
        level: float,
        kind: int,
    ) -> None:
        """Renew some events, or some whole pixels, in place.

        Both moves are reversible under the Poisson distribution. The first lets a
        bright pixel grow, and the second changes shapes at any background.
        """
        proposed, share = windows.copy(), self._shares[kind]
        if kind:
            shape = (len(windows), math.ceil(share * self._window**2))
            y, x = self._rng.integers(self._window, size=(2, *shape))
            chain = np.arange(len(windows))[:, None]
            interior(proposed)[chain, y, x] = self._rng.poisson(self._mean, shape)
        else:
            thinned = self._mean * (1 - share)
            correct_evenly(proposed, self._mean, thinned, next(self._keys))
            correct_evenly(proposed, thinned, self._mean, next(self._keys))
        new_values = self._values(proposed)
        accepted = new_values > level
        windows[accepted], values[accepted] = proposed[accepted], new_values[accepted]
        share *= math.exp(2 * (accepted.mean() - _ACCEPTANCE))
        self._shares[kind] = min(share, 1.0)


class _Sample:
    """The values of one stage, and a random choice of its most extreme windows."""

    def __init__(self, n_kept: int, rng: np.random.Generator) -> None:
        self._rng, self._n_kept = rng, n_kept
        self.columns: list[NDArray[np.float64]] = []
        self._top: list[tuple[NDArray[np.int32], NDArray[np.float64]]] = []
        self._floor = -np.inf

    def add(self, windows: NDArray[np.int32], values: NDArray[np.float64]) -> None:
        """Record one window of each chain."""
        self.columns.append(values.copy())
        so_far = np.concatenate(self.columns)
        if len(so_far) > self._n_kept:
            self._floor = np.partition(so_far, -self._n_kept - 1)[-self._n_kept - 1]
        self._top = [
            (w[v > self._floor], v[v > self._floor])
            for w, v in [*self._top, (windows, values)]
        ]

    @property
    def level(self) -> float:
        """The value that at most ``n_kept`` windows exceed."""
        return float(self._floor)

    def survivors(self, n: int) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
        """Return ``n`` windows above the level, each as often as any other."""
        windows, values = map(np.concatenate, zip(*self._top, strict=True))
        chosen = np.resize(self._rng.permutation(len(values)), n)
        return windows[chosen], values[chosen]


def simulate_curve(
    statistic: WindowStatistic,
    window: int,
    mean: float,
    *,
    seed: int,
    n_chains: int,
    depth: float,
) -> Curve:
    """Estimate the null distribution down to a probability of exp(-``depth``).

    Each probability is raised by two standard errors, to err on the side of caution.
    """
    chains, rng = _Chains(statistic, window, mean, seed), np.random.default_rng(seed)
    sample = _Sample(n_chains, rng)
    for _ in range(_N_PLAIN):
        sample.add(*chains.draw(n_chains))
    pieces, log_weight, variance = [], 0.0, 0.0
    while True:
        values = np.array(sample.columns)
        above = (values > sample.level).mean(axis=0)
        share = float(above.mean())
        # The chains' scatter shows how much less they tell than independent draws.
        inflation = len(values) * above.var() / (share * (1 - share)) if share else 1.0
        distinct, numbers = np.unique(values, return_counts=True)
        reached = np.cumsum(numbers[::-1])[::-1]
        errors = np.sqrt(variance + max(inflation, 1) * (1 / reached - 1 / values.size))
        neg_log_p = -log_weight - np.log(reached / values.size) - 2 * errors
        mine = distinct <= sample.level
        pieces.append((distinct[mine], neg_log_p[mine]))
        if not share or log_weight < -depth:
            return _thin(*map(np.concatenate, zip(*pieces, strict=True)))
        log_weight += math.log(share)
        variance += above.var() / len(above) / share**2
        level, (windows, current) = sample.level, sample.survivors(n_chains)
        sample = _Sample(int(_SURVIVORS * _N_STEPS * n_chains), rng)
        for step in range(_N_STEPS):
            chains.step(windows, current, level, step % 2)
            sample.add(windows, current)


def _thin(values: NDArray[np.float64], neg_log_p: NDArray[np.float64]) -> Curve:
    """Keep enough points to interpolate between, and both sides of every jump."""
    neg_log_p = np.minimum.accumulate(neg_log_p[::-1])[::-1].clip(0)
    keep = np.diff(neg_log_p // _LOG_NODE_STEP, prepend=-1) > 0
    keep[:-1] |= np.diff(neg_log_p) > _LOG_NODE_STEP / 4
    keep[-1] = True
    return Curve(values[keep], neg_log_p[keep])
