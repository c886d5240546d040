"""Look p-values up in simulated null distributions."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..footprint import n_pixels
from ..trials import correct_by_union_bound
from .grid import nearest_point, point_mean
from .splitting import DECIMALS, Curve


@dataclass(frozen=True)
class Calibration:
    """The null distribution of one statistic, at the grid points in ``curves``."""

    window: int
    statistic: str
    curves: Mapping[int, Curve]
    window_shape: str = "square"

    def neg_log_p(
        self, values: NDArray[np.float64], means: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """Return -ln(p-value) of the statistic, in windows with these expectations."""
        points, values = nearest_point(means, self.window), values.round(DECIMALS)
        neg_log_p = np.empty(len(values))
        for point in np.unique(points).tolist():
            mine = points == point
            neg_log_p[mine] = self._at_point(values[mine], point)
        return neg_log_p

    def _at_point(self, values: NDArray[np.float64], point: int) -> NDArray[np.float64]:
        """Interpolate a curve, and continue it more slowly than the true one rises."""
        curve = self.curves[point]
        neg_log_p: NDArray[np.float64] = np.interp(values, *curve)
        last = curve.values[-1]
        beyond = values > last
        if self.statistic == "sum":
            # The cheapest way to a large sum is one bright pixel. Its probability
            # falls with its count, while every threshold up to that count adds a term.
            neg_log_p[beyond] *= np.sqrt(values[beyond] / last)
            return neg_log_p
        # Rise at half the slope of the union bound, which holds everywhere.
        means = np.full(len(values) + 1, point_mean(point))
        size = n_pixels(self.window, self.window_shape)
        bound = correct_by_union_bound(np.append(values, last), means, size)
        neg_log_p[beyond] += 0.5 * (bound[:-1][beyond] - bound[-1])
        return np.maximum(neg_log_p, bound[:-1])
