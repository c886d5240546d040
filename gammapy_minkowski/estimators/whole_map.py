"""How often empty sky reaches a map's peak anywhere."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gammapy.maps import Map
from numpy.typing import NDArray
from scipy.special import betaincinv

from ..inputs.field import Field
from ..simulation.empty_sky import MAX_SIMULATIONS, EmptySky, selection, was_scaled
from ..utils.checks import check_integer, check_number, root_seed
from .minkowski.scan_inputs import ScanInputs

__all__ = ["WholeMapPValue"]


@dataclass(frozen=True, eq=False, repr=False)
class WholeMapPValue:
    """A peak among those of empty skies; see `MinkowskiMaps.whole_map_p_value`.

    Attributes
    ----------
    peak : float
        The highest observed deviation strength.
    simulated_peaks : numpy.ndarray
        The highest deviation strength of each empty sky.
    rescaled : bool
        Whether the background was scaled anew to each simulation's counts.
    seed : int
        The ``random_state`` that repeats the simulations.

    Examples
    --------
    >>> import numpy as np
    >>> from gammapy_minkowski import WholeMapPValue
    >>> result = WholeMapPValue(95.0, np.arange(99.0), rescaled=False, seed=0)
    >>> result.p_value, result.n_exceeding
    (0.05, 4)
    >>> result.at(90).p_value
    0.1
    """

    peak: float
    simulated_peaks: NDArray[np.float64]
    rescaled: bool
    seed: int

    @property
    def n_exceeding(self) -> int:
        """The number of empty skies with a peak at least this high."""
        return int(np.count_nonzero(self.simulated_peaks >= self.peak * (1 - 1e-9)))

    @property
    def p_value(self) -> float:
        """The share of skies that reach the peak, with the observed one counted.

        That makes it a valid p-value for any number of simulations, and never 0.
        """
        return (self.n_exceeding + 1) / (len(self.simulated_peaks) + 1)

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
        """Judge another peak of the same map by the same simulations.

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
        return WholeMapPValue(peak, self.simulated_peaks, self.rescaled, self.seed)

    def __repr__(self) -> str:
        """State the p-value, or its upper limit, and what it rests on."""
        value = f"= {self.p_value:.3g} +- {self.error:.2g}"
        if not self.n_exceeding:
            value = f"< {self.interval(0.9)[1]:.2g} at 95% confidence"
        return (
            f"<WholeMapPValue: p {value}; {self.n_exceeding} of "
            f"{len(self.simulated_peaks)} empty skies reach D = {self.peak:.2f}>"
        )


def whole_map_p_value(
    strength: Map,
    inputs: ScanInputs,
    n_simulations: int,
    *,
    mask: Any,
    exclusion_mask: Any,
    random_state: Any,
    n_jobs: int | None,
    backend: str | None,
) -> WholeMapPValue:
    """Do the work of `MinkowskiMaps.whole_map_p_value`."""
    n_simulations = check_integer("n_simulations", n_simulations, 1, MAX_SIMULATIONS)
    real = inputs.background > 0
    searched = real & selection("mask", mask, strength.geom, inside=True)
    if not searched.any():
        raise ValueError("mask leaves no pixel with a result; True marks those to use")
    reference = selection("exclusion_mask", exclusion_mask, strength.geom, inside=False)
    if (real.any(axis=(1, 2)) & ~(real & reference).any(axis=(1, 2))).any():
        raise ValueError(
            "exclusion_mask leaves no pixel to scale the background on; in a Map, True "
            "marks the pixels to use, while regions mark those to leave out"
        )
    rescaled = exclusion_mask is not None or was_scaled(inputs, reference)
    peak = functools.partial(np.max, where=searched, initial=0.0)
    seed = root_seed(random_state)
    peaks = EmptySky(inputs, reference if rescaled else None).simulate(
        peak, n_simulations, random_state=seed, n_jobs=n_jobs, backend=backend
    )
    observed = float(peak(Field.images(strength.data)))
    return WholeMapPValue(observed, peaks, rescaled, seed)
