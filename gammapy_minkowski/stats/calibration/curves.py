"""Look p-values up in simulated null distributions."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..trials import correct_by_union_bound
from .grid import nearest_point, point_mean
from .splitting import DECIMALS, Curve


@dataclass(frozen=True)
class Calibration:
    """The null distribution of one statistic, at the grid points in ``curves``."""

    window: int
    statistic: str
    curves: Mapping[int, Curve]

    def surprise(
        self, values: NDArray[np.float64], means: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Return -ln(p-value) of the statistic, in windows with these expectations."""
        points, values = nearest_point(means, self.window), values.round(DECIMALS)
        surprises = np.empty(len(values))
        for point in np.unique(points).tolist():
            curve, mine = self.curves[point], points == point
            surprises[mine] = np.interp(values[mine], *curve)
            beyond = mine & (values > curve.values[-1])
            if beyond.any():
                surprises[beyond] = self._continued(values[beyond], point)
        return surprises

    def _continued(
        self, values: NDArray[np.float64], point: int
    ) -> NDArray[np.float64]:
        """Continue a curve past its end, more slowly than the true one rises."""
        last_value, last_surprise = (column[-1] for column in self.curves[point])
        if self.statistic == "sum":
            # The cheapest way to a large sum is one bright pixel. Its probability
            # falls with its count, while every threshold up to that count adds a term.
            root: NDArray[np.float64] = np.sqrt(values / last_value)
            return float(last_surprise) * root
        # Rise at half the slope of the union bound, until that bound takes over.
        means = np.full(len(values) + 1, point_mean(point))
        bound = correct_by_union_bound(
            np.append(values, last_value), means, self.window**2
        )
        halfway = float(last_surprise) + 0.5 * (bound[:-1] - float(bound[-1]))
        return np.maximum(bound[:-1], halfway)
