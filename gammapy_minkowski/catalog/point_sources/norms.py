"""The Poisson likelihood of a fixed expectation plus templates with free norms."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize, special

LIMIT_SIGMAS = 2  # Gammapy's default for upper limits
MIN_TS = 0.01  # below, a norm lies on its bound of 0, where it has no curvature
_TOLERANCE = 1e-6  # of the fit statistic
_MAX_STEPS = 200


class FittedNorms(NamedTuple):
    """Each template's norm, its error and upper limit, and its test statistic."""

    values: NDArray[np.float64]
    errors: NDArray[np.float64]
    limits: NDArray[np.float64]
    ts: NDArray[np.float64]


@dataclass(frozen=True)
class NormLikelihood:
    """Counts in a row of bins, their positive expectation, and templates as rows."""

    counts: NDArray[Any]
    expected: NDArray[np.float64]
    templates: NDArray[np.float64]

    @classmethod
    def of(
        cls, counts: NDArray[Any], expected: NDArray[Any], templates: Any
    ) -> "NormLikelihood":
        """Keep the unmasked bins that the rows of a sparse array reach."""
        bins = np.unique(templates.indices)
        bins = bins[expected[bins] > 0]
        return cls(counts[bins], expected[bins], templates[:, bins].toarray())

    def statistic(self, norms: NDArray[Any]) -> float:
        """Return the Cash statistic, less that of a perfect model."""
        predicted = self.expected + norms @ self.templates
        return 2 * float(special.kl_div(self.counts, predicted).sum())

    def best_norms(self, start: NDArray[Any] | None = None) -> NDArray[np.float64]:
        """Return the most likely norms that are not negative, by Newton's method."""
        if start is None:
            excess = self.templates @ (self.counts - self.expected)
            start = np.maximum(excess / (self.templates**2).sum(axis=1), 0)
        norms: NDArray[np.float64] = start
        value = self.statistic(norms)
        for _ in range(_MAX_STEPS):
            step = self._newton_step(norms)
            for _ in range(60):
                if (lower := self.statistic(norms + step)) <= value:
                    break
                step /= 2
            else:
                return norms  # what is left to gain is below the rounding
            norms, gain, value = norms + step, value - lower, lower
            if gain < _TOLERANCE:
                return norms
        raise ValueError(
            "the fit of the point sources did not converge; leave out positions that "
            "lie close together or in masked parts"
        )

    def _curvature(self, norms: NDArray[Any]) -> NDArray[np.float64]:
        """Return the Hessian of -ln L, kept definite where there are no counts."""
        predicted = self.expected + norms @ self.templates
        weights = (self.counts / predicted + 1e-6) / predicted
        hessian = (self.templates * weights) @ self.templates.T
        return np.asarray(hessian + 1e-10 * np.diag(hessian.diagonal()))

    def _newton_step(self, norms: NDArray[Any]) -> NDArray[np.float64]:
        predicted = self.expected + norms @ self.templates
        slope = self.templates @ (1 - self.counts / predicted)
        hessian = self._curvature(norms)
        scale = np.sqrt(hessian.diagonal())
        root = linalg.cholesky(hessian / np.outer(scale, scale))
        target = root @ (norms * scale)
        target -= linalg.solve_triangular(root, slope / scale, trans="T")
        best, _ = optimize.nnls(root, target, maxiter=100 * len(norms))
        return np.asarray(best / scale - norms)

    def _profile(self, norms: NDArray[Any], index: int, value: float) -> float:
        """Return the statistic with one norm at ``value``, and the others refitted."""
        others = np.arange(len(norms)) != index
        expected = self.expected + value * self.templates[index]
        rest = NormLikelihood(self.counts, expected, self.templates[others])
        start = norms[others]
        return rest.statistic(rest.best_norms(start) if start.size else start)

    def upper_bound(self, norms: NDArray[Any], index: int, sigmas: float) -> float:
        """Return the norm above the best at which the profile has risen by sigmas²."""
        level, best = self.statistic(norms) + sigmas**2, float(norms[index])

        def above(step: float) -> float:
            return self._profile(norms, index, best + step) - level

        template = self.templates[index]
        information = (template**2 / (self.expected + norms @ self.templates)).sum()
        low, high = 0.0, sigmas / np.sqrt(information) + sigmas**2 / template.sum()
        while above(high) < 0:
            low, high = high, 2 * high
        return best + float(optimize.brentq(above, low, high, xtol=1e-5 * high))

    def fit(self) -> FittedNorms:
        """Fit the norms. The error of one that is 0 is its upper bound at 1 sigma."""
        norms = self.best_norms()
        best = self.statistic(norms)
        ts = np.array([self.statistic(norms * kept) for kept in 1 - np.eye(len(norms))])
        ts = np.maximum(ts - best, 0)
        free, errors = ts >= MIN_TS, np.zeros(len(norms))
        covariance = np.linalg.inv(self._curvature(norms)[np.ix_(free, free)])
        errors[free] = np.sqrt(covariance.diagonal())
        for index in np.flatnonzero(~free).tolist():
            errors[index] = self.upper_bound(norms, index, 1) - norms[index]
        limits = [self.upper_bound(norms, i, LIMIT_SIGMAS) for i in range(len(norms))]
        return FittedNorms(norms, errors, np.array(limits), ts)
