"""Compare the p-values of source-free sky with those of pure background."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from ..plotting.curves import check_axes, draw_null_check
from ..simulation.empty_sky import MAX_SIMULATIONS, EmptySky, Statistic
from ..utils.checks import check_integer, root_seed
from ..utils.parallel import Execution

_N_LEVELS = 201


@dataclass(frozen=True, eq=False)
class _Shares:
    """The share of the ``used`` values of a statistic that reach each level."""

    statistic: Statistic
    used: NDArray[np.bool_]
    levels: NDArray[np.float64]

    def of(self, neg_log_p: NDArray[Any]) -> NDArray[np.float64]:
        values = np.sort(np.maximum(neg_log_p[self.used], 0))
        return 1 - np.searchsorted(values, self.levels) / len(values)

    def prepare(self, execution: Execution) -> None:
        if hasattr(self.statistic, "prepare"):
            self.statistic.prepare(execution)

    def __call__(self, *sky: Any) -> NDArray[np.float64]:
        return self.of(self.statistic(*sky))


def plot_null_check(
    observed: NDArray[Any],
    used: NDArray[np.bool_],
    sky: EmptySky,
    statistic: Statistic,
    *,
    n_simulations: int,
    ax: Axes | None,
    random_state: Any,
    execution: Execution,
    test: str = "pixel",
) -> Axes:
    """Plot how many of the ``used`` values of -log10 p reach each level.

    ``statistic`` gives for an empty sky what ``observed`` is for the real one, and
    ``test`` names what each value belongs to.
    """
    n_simulations = check_integer("n_simulations", n_simulations, 0, MAX_SIMULATIONS)
    check_axes(ax)
    n_tests = int(used.sum())
    if not n_tests:
        raise ValueError(
            f"every {test} touches exclusion_mask; in a Map, True marks the pixels to "
            "use, while regions mark those to leave out"
        )
    deepest = math.log10(n_tests) + 1.5
    top = float(np.clip(observed[used].max() + 0.5, deepest, 2 * deepest))
    shares = _Shares(statistic, used, np.linspace(0, top, _N_LEVELS))
    seed = root_seed(random_state)
    simulated = sky.simulate(shares, n_simulations, seed=seed, execution=execution)
    curves = shares.levels, shares.of(observed), simulated
    return draw_null_check(ax, *curves, n_tests=n_tests, tests=f"{test}s")
