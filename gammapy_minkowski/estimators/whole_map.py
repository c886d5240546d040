"""How often empty sky reaches a map's peak anywhere."""

import math
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, gammaincinv, log_ndtr, logsumexp

from ..simulation.empty_sky import MAX_SIMULATIONS, EmptySky, Statistic
from ..utils.checks import check_integer, check_number, root_seed
from ..utils.parallel import Execution

__all__ = ["WholeMapPValue"]

_FITTED_SHARE = 0.4  # of the simulated peaks, from the highest down
# These two come from benchmarks/minkowski/extrapolated_p_value.py.
CONFIDENCE = 0.8  # of the upper limit on the effective number of tests
GROWTH = 0.3  # that number is taken to rise with D to this power


@dataclass(frozen=True, eq=False, repr=False)
class WholeMapPValue:
    """A peak among those of empty skies; see `MinkowskiMaps.whole_map_p_value`.

    Attributes
    ----------
    peak : float
        The highest observed value of the statistic.
    simulated_peaks : numpy.ndarray
        Its highest value in each empty sky.
    rescaled : bool
        Whether the background was scaled anew to each simulation's counts.
    seed : int
        The ``random_state`` that repeats the simulations.
    statistic : str
        The name of what the peaks measure; ``"D"`` is the deviation strength.
    n_tests : int or None
        The number of windows searched, if 10^-D is a valid p-value for each.

    Examples
    --------
    >>> import numpy as np
    >>> from gammapy_minkowski import WholeMapPValue
    >>> result = WholeMapPValue(95.0, np.arange(99.0), rescaled=False, seed=0)
    >>> result.p_value, result.n_exceeding
    (0.05, 4)
    >>> result.at(90).p_value
    0.1
    >>> peaks = np.random.default_rng(0).gumbel(3, 0.45, 99)
    >>> far = WholeMapPValue(8.0, peaks, rescaled=False, seed=0)
    >>> far.p_value, f"{far.extrapolated_p_value:.0e}"
    (0.01, '1e-05')
    """

    peak: float
    simulated_peaks: NDArray[np.float64]
    rescaled: bool
    seed: int
    statistic: str = "D"
    n_tests: int | None = None

    @property
    def n_exceeding(self) -> int:
        """The number of empty skies with a peak at least this high."""
        reached = self.peak * (1 - math.copysign(1e-9, self.peak))  # ties count
        return int(np.count_nonzero(self.simulated_peaks >= reached))

    @property
    def p_value(self) -> float:
        """The share of skies that reach the peak, with the observed one counted.

        That makes it a valid p-value for any number of simulations, and never 0.
        """
        return (self.n_exceeding + 1) / (len(self.simulated_peaks) + 1)

    @property
    def extrapolated_p_value(self) -> float:
        """The p-value from a fit to the simulated peaks, which reaches beyond them.

        It is that of N independent windows, with N fitted to the highest peaks. To err
        on the cautious side, N is an upper limit, and it rises with D, since rarer
        alarms cover fewer windows each. It never passes `n_tests`.
        """
        peaks = np.sort(self.simulated_peaks)[::-1]
        n_fitted = math.ceil(_FITTED_SHARE * len(peaks))
        # N times a peak's rate is exponential. Lower peaks count only as being lower.
        log_rates = self._log_rate(np.maximum(peaks, peaks[n_fitted - 1]))
        log_n = math.log(gammaincinv(n_fitted, CONFIDENCE)) - logsumexp(log_rates)
        log_expected = log_n + float(self._log_rate(np.array(self.peak)))
        p_value = -math.expm1(-math.exp(min(log_expected, 5)))
        if self.n_tests is not None:
            p_value = min(p_value, self.n_tests * 10 ** -max(self.peak, 0))
        if self.n_exceeding >= n_fitted:  # below the fitted range
            p_value = max(p_value, self.p_value)
        return max(p_value, sys.float_info.min)

    def _log_rate(self, peaks: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return ln of the number of alarms above each height, but for a constant."""
        if self.statistic == "D":
            growth = GROWTH * np.log(np.maximum(peaks, 1))
            return np.asarray(growth - math.log(10) * peaks)
        if self.statistic != "significance":
            raise ValueError(
                "extrapolated_p_value needs the statistic 'D' or 'significance', got "
                f"{self.statistic!r}"
            )
        # This is Gaussian, and after trials: 1 - p is the chance of no alarm.
        rates = -log_ndtr(np.minimum(peaks, 8))
        return np.asarray(np.where(peaks < 8, np.log(rates), log_ndtr(-peaks)))

    @property
    def error(self) -> float:
        """The standard error of `p_value` from the finite number of simulations."""
        return math.sqrt(self.p_value * (1 - self.p_value) / len(self.simulated_peaks))

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Bracket the p-value that endless simulations would give.

        Parameters
        ----------
        confidence : float
            The level of the central Clopper-Pearson interval.

        Returns
        -------
        low, high : float
            Its ends.
        """
        tail = (1 - check_number("confidence", confidence, 0, 1, bounds="()")) / 2
        above = self.n_exceeding
        below = len(self.simulated_peaks) - above
        return (
            float(betaincinv(above, below + 1, tail)) if above else 0.0,
            float(betaincinv(above + 1, below, 1 - tail)) if below else 1.0,
        )

    def at(self, deviation_strength: float) -> "WholeMapPValue":
        """Test another peak of the same map against the same simulations.

        Parameters
        ----------
        deviation_strength : float
            Its height, as in a row of `MinkowskiMaps.find_sources`.

        Returns
        -------
        WholeMapPValue
            How often empty sky reaches that height anywhere.
        """
        peak = check_number("deviation_strength", deviation_strength, 0)
        return replace(self, peak=peak)

    def __repr__(self) -> str:
        """State the p-value, or its upper limit, and what it rests on."""
        value = f"= {self.p_value:.3g} +- {self.error:.2g}"
        if not self.n_exceeding:
            value = f"< {self.interval(0.9)[1]:.2g} at 95% confidence"
            if self.statistic in ("D", "significance"):
                value += f", extrapolated {self.extrapolated_p_value:.2g}"
        return (
            f"<WholeMapPValue: p {value}; {self.n_exceeding} of "
            f"{len(self.simulated_peaks)} empty skies reach "
            f"{self.statistic} = {self.peak:.2f}>"
        )


def whole_map_p_value(
    observed: float,
    sky: EmptySky,
    statistic: Statistic,
    n_simulations: int,
    *,
    random_state: Any,
    execution: Execution,
    name: str = "D",
    n_tests: int | None = None,
) -> WholeMapPValue:
    """Rank the ``observed`` value of a statistic among those of empty skies.

    The statistic gives one number, which is higher for a stronger source.
    """
    n_simulations = check_integer("n_simulations", n_simulations, 1, MAX_SIMULATIONS)
    seed = root_seed(random_state)
    peaks = sky.simulate(statistic, n_simulations, seed=seed, execution=execution)
    rescaled = sky.reference is not None
    return WholeMapPValue(observed, peaks, rescaled, seed, name, n_tests)
