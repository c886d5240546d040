"""A round point spread function (PSF), as a short sum of Gaussians."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

_RADIUS_68 = 1.51  # the radius that holds 68% of a Gaussian, in units of its sigma
_RUNG = 1.1  # the ratio of neighbouring widths among which a fit chooses
_JOINED = 3  # so many neighbouring widths become one Gaussian
_FLOOR = 1e-3  # below this share of the typical density, a fit minds absolute errors
_LEAST_WEIGHT = 2e-4


@dataclass(frozen=True)
class Psf:
    """A round PSF, which folds analytically with a Gaussian on any grid.

    It never includes the width of a pixel: that of a kernel image is taken out, and
    whoever predicts counts integrates over the pixels of their own map.

    Parameters
    ----------
    weights : tuple of float
        The share of the events in each Gaussian. They are scaled to sum to 1.
    sigmas : tuple of float
        The Gaussians' widths in degrees.

    Examples
    --------
    >>> psf = Psf((0.7, 0.3), (0.04, 0.1))
    >>> round(psf.containment_radius(0.68), 3)
    0.079
    """

    weights: tuple[float, ...]
    sigmas: tuple[float, ...]

    def __post_init__(self) -> None:
        """Check the values, and store them as tuples."""
        both = [np.asarray(part, dtype=float) for part in (self.weights, self.sigmas)]
        weights, sigmas = both
        if not (
            weights.shape == sigmas.shape == (max(weights.size, 1),)
            and np.isfinite(both).all()
            and np.min(both) > 0
        ):
            raise ValueError(
                "a PSF needs as many positive, finite weights as widths, got "
                f"{self.weights} and {self.sigmas}"
            )
        if abs(weights.sum() - 1) > 1e-12:
            weights = weights / weights.sum()
        object.__setattr__(self, "weights", tuple(weights.tolist()))
        object.__setattr__(self, "sigmas", tuple(sigmas.tolist()))

    @classmethod
    def gaussian(cls, sigma: float) -> "Psf":
        """Return a single Gaussian, of width ``sigma`` in degrees."""
        return cls((1.0,), (sigma,))

    @classmethod
    def from_profile(cls, radii: NDArray[Any], density: NDArray[Any]) -> "Psf":
        """Fit the ``density``, in any unit, at increasing ``radii`` in degrees."""
        steps = np.gradient(radii) if len(radii) > 1 else 2 * radii
        areas = np.maximum(radii, steps / 8) * steps
        sigmas = _ladder(max(radii[0], steps[0] / 2), radii[-1] / 2)
        basis = _densities(radii, sigmas)
        return cls._fit(sigmas, basis * areas[:, None], density * areas, areas)

    @classmethod
    def from_image(cls, image: NDArray[Any], sides: Sequence[float]) -> "Psf":
        """Fit a centred kernel whose pixels' width and height are ``sides`` degrees."""
        edges = [
            (np.arange(length + 1) - length / 2) * side
            for length, side in zip(image.shape[::-1], sides, strict=True)
        ]
        sigmas = _ladder(min(sides) / 8, max(edges[0][-1], edges[1][-1]) / 2)
        # Pixels of one ring are summed, which keeps the fit of a wide kernel small.
        radius = np.hypot(*np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges)))
        ring = np.rint(20 * np.log1p(radius / min(sides))).astype(int).ravel()
        across, up = (np.diff(special.ndtr(e / sigmas[:, None])) for e in edges)
        pixels = np.bincount(ring)
        basis = np.transpose(
            [
                np.bincount(ring, np.outer(y, x).ravel())
                for x, y in zip(across, up, strict=True)
            ]
        )
        shares, held = np.bincount(ring, image.ravel()), pixels > 0
        return cls._fit(sigmas, basis[held], shares[held], pixels[held])

    @classmethod
    def mixture(cls, psfs: Sequence["Psf"], shares: Sequence[float]) -> "Psf":
        """Return the PSF of events that come from ``psfs`` in the ratio ``shares``."""
        if len(set(psfs)) == 1:
            return psfs[0]
        sigmas = np.hstack([psf.sigmas for psf in psfs])
        weights = np.hstack(
            [
                np.multiply(p.weights, share)
                for p, share in zip(psfs, shares, strict=True)
            ]
        )
        radii = np.geomspace(sigmas.min() / 4, sigmas.max() * 4, 80)
        return cls.from_profile(radii, _densities(radii, sigmas) @ weights)

    @classmethod
    def _fit(
        cls,
        sigmas: NDArray[Any],
        basis: NDArray[Any],
        shares: NDArray[Any],
        areas: NDArray[Any],
    ) -> "Psf":
        """Fit the ``shares`` of rings with errors like those of counts."""
        shares = shares / shares.sum()
        errors = np.sqrt(shares + _FLOOR * areas * ((shares / areas) @ shares))
        weights, _ = optimize.nnls(
            basis / errors[:, None], shares / errors, maxiter=100 * len(sigmas)
        )
        # The fit stands in for a width between two rungs by taking both.
        rungs = np.flatnonzero(weights > _LEAST_WEIGHT * weights.sum())
        firsts: list[int] = []
        for rung in rungs.tolist():
            if not firsts or rung - firsts[-1] >= _JOINED:
                firsts.append(rung)
        group = np.searchsorted(firsts, rungs, "right") - 1
        total = np.bincount(group, weights[rungs])
        mean = np.bincount(group, weights[rungs] * np.log(sigmas[rungs])) / total
        return cls(tuple(total), tuple(np.exp(mean)))

    def density(self, radius: Any) -> NDArray[np.float64]:
        """Return the share of the events per square degree at ``radius`` degrees."""
        return np.asarray(_densities(radius, np.array(self.sigmas)) @ self.weights)

    def containment(self, radius: Any) -> NDArray[np.float64]:
        """Return the share of the events within ``radius`` degrees."""
        ratios = np.asarray(radius)[..., None] / self.sigmas
        return np.asarray(-np.expm1(-0.5 * ratios**2) @ self.weights)

    def containment_radius(self, fraction: float = 0.68) -> float:
        """Return the radius in degrees that holds ``fraction`` of the events."""
        if not 0 < fraction < 1:
            raise ValueError(f"fraction must lie between 0 and 1, got {fraction}")
        reach = float(np.sqrt(-2 * np.log1p(-fraction)))
        low, high = 0.99 * reach * min(self.sigmas), 1.01 * reach * max(self.sigmas)
        return float(
            optimize.brentq(lambda r: self.containment(r) - fraction, low, high)
        )

    @property
    def width(self) -> float:
        """The sigma in degrees of the Gaussian with the same 68% radius."""
        if len(self.sigmas) == 1:
            return self.sigmas[0]
        return self.containment_radius(0.68) / _RADIUS_68

    def folded(self, sigma: float) -> "Psf":
        """Return the image of a Gaussian source of ``sigma`` degrees."""
        return Psf(self.weights, tuple(np.hypot(self.sigmas, sigma)))

    def to_dict(self) -> dict[str, list[float]]:
        """Return the PSF as plain lists, for JSON."""
        return {"weights": list(self.weights), "sigmas": list(self.sigmas)}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Psf":
        """Return the PSF that `to_dict` described."""
        return cls(tuple(data["weights"]), tuple(data["sigmas"]))


def _ladder(low: float, high: float) -> NDArray[np.float64]:
    rungs = max(int(np.log(max(high, low) / low) / np.log(_RUNG)), 0) + 1
    return np.asarray(low * _RUNG ** np.arange(rungs))


def _densities(radius: Any, sigmas: NDArray[Any]) -> NDArray[np.float64]:
    """Return the density of each Gaussian along a last axis."""
    ratios = np.asarray(radius)[..., None] / sigmas
    return np.asarray(np.exp(-0.5 * ratios**2) / (2 * np.pi * sigmas**2))
