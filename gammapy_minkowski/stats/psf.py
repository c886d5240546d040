"""A point spread function (PSF), as a short sum of Gaussians."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

Array = NDArray[np.float64]

_RADIUS_68 = 1.51  # the radius that holds 68% of a Gaussian, in units of its sigma
_RUNG = 1.1  # the ratio of neighbouring widths among which a fit chooses
_JOINED = 3  # so many neighbouring widths become one Gaussian
_FLOOR = 1e-3  # below this share of the typical density, a fit minds absolute errors
_LEAST_WEIGHT = 2e-4
_MISFIT = 0.02  # in TS per event; a fit that leaves more is tried with rings
_RING_WIDTHS = (1 / 2, 1 / 3, 1 / 4.5, 1 / 7, 1 / 10)  # over a ring's radius
_RING_STEP = 1.5  # sigmas between the Gaussians that make up a ring; it ripples by 3e-4
_ROUND = 0.01  # a kernel with a lower quadrupole moment counts as round


@dataclass(frozen=True)
class Psf:
    """A PSF that folds analytically with a Gaussian, on any grid.

    It never includes the width of a pixel: that of a kernel image is taken out, and
    whoever predicts counts integrates over the pixels of their own map.

    Parameters
    ----------
    weights : tuple of float
        The share of the events in each Gaussian. They are scaled to sum to 1.
    sigmas : tuple of float
        The Gaussians' widths in degrees.
    radii : tuple of float, optional
        Where the PSF has rings: the radius of the circle over which each is spread.
    shears : tuple of pairs of float, optional
        Where it is not round: each Gaussian's (xx - yy, 2 xy) / (xx + yy), with x
        along the map's rows. Its sigma is then the geometric mean of both axes, which
        `density` and `containment` take for a round one.

    Examples
    --------
    >>> psf = Psf((0.7, 0.3), (0.04, 0.1))
    >>> round(psf.containment_radius(0.68), 3)
    0.079
    """

    weights: tuple[float, ...]
    sigmas: tuple[float, ...]
    radii: tuple[float, ...] = ()
    shears: tuple[tuple[float, float], ...] = ()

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
        radii = tuple(map(float, self.radii)) if np.any(self.radii) else ()
        object.__setattr__(self, "radii", radii)
        shears = tuple((float(a), float(b)) for a, b in self.shears)
        object.__setattr__(self, "shears", shears if np.any(shears) else ())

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

        def rings(widths: Array, circles: Array) -> Array:
            return np.asarray(_densities(radii, widths, circles) * areas[:, None])

        basis = rings(sigmas, 0 * sigmas)
        return cls._fit(sigmas, basis, density * areas, areas, rings)

    @classmethod
    def from_image(cls, image: NDArray[Any], sides: Sequence[float]) -> "Psf":
        """Fit a centred kernel whose pixels' width and height are ``sides`` degrees."""
        edges = [
            (np.arange(length + 1) - length / 2) * side
            for length, side in zip(image.shape[::-1], sides, strict=True)
        ]
        sigmas = _ladder(min(sides) / 8, max(edges[0][-1], edges[1][-1]) / 2)
        # Pixels of one ring are summed, which keeps the fit of a wide kernel small.
        x, y = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges))
        radius = np.hypot(x, y)
        ring = np.rint(20 * np.log1p(radius / min(sides))).astype(int).ravel()
        across, up = (np.diff(special.ndtr(e / sigmas[:, None])) for e in edges)
        pixels = np.bincount(ring)
        pairs = zip(across, up, strict=True)
        basis = np.transpose(
            [np.bincount(ring, np.outer(b, a).ravel()) for a, b in pairs]
        )
        shares, held = np.bincount(ring, image.ravel()), pixels > 0

        def rings(widths: Array, circles: Array) -> Array:
            middles = np.bincount(ring, radius.ravel())[held] / pixels[held]
            blurred = np.sqrt(widths**2 + np.prod(sides) / 12)
            areas = pixels[held, None] * np.prod(sides)
            return np.asarray(_densities(middles, blurred, circles) * areas)

        psf = cls._fit(sigmas, basis[held], shares[held], pixels[held], rings)
        weighted = image * np.exp(-((radius / (psf.width + max(sides))) ** 2) / 8)
        moment = np.sum(weighted * (x + 1j * y) ** 2)
        moment -= weighted.sum() * (sides[0] ** 2 - sides[1] ** 2) / 12
        spread = np.sum(weighted * (radius**2 + np.prod(sides)))
        if abs(moment) <= _ROUND * spread or psf.radii:
            return psf
        return psf._sheared(image / image.sum(), x, y, sides)

    def _sheared(
        self, image: Array, x: Array, y: Array, sides: Sequence[float]
    ) -> "Psf":
        """Refit each Gaussian as an ellipse, to the pixels of a kernel at x and y."""
        # Far from the centre, every second or fourth row and column stands for all.
        distance = np.maximum(np.hypot(x / sides[0], y / sides[1]), 8)
        step = 2 ** np.log2(distance / 8).astype(int)
        kept = (np.indices(image.shape) % step == 0).all(axis=0)
        errors = np.sqrt(image.clip(0) + _FLOOR * np.sum(image**2)) / step
        x, y, shares, errors = x[kept, None], y[kept, None], image[kept], errors[kept]

        def misfit(values: Array) -> Array:
            weights, sigmas, *shears = values.reshape(4, -1)
            xx, xy, yy = _covariances(sigmas, np.transpose(shears))
            xx, yy = xx + sides[0] ** 2 / 12, yy + sides[1] ** 2 / 12
            determinant = xx * yy - xy**2
            squares = (yy * x**2 - 2 * xy * x * y + xx * y**2) / determinant
            norms = weights * np.prod(sides) / (2 * np.pi * np.sqrt(determinant))
            return np.asarray((np.exp(-squares / 2) @ norms - shares) / errors)

        ones = np.ones(len(self.sigmas))
        start = np.hstack([self.weights, self.sigmas, 0 * ones, 0 * ones])
        low = np.outer([1e-9, min(self.sigmas) / 4, -0.97, -0.97], ones).ravel()
        high = np.outer([2, max(self.sigmas) * 4, 0.97, 0.97], ones).ravel()
        best = optimize.least_squares(
            misfit, start, bounds=(low, high), x_scale="jac", max_nfev=60
        ).x.reshape(4, -1)
        weights, sigmas, *shears = best[:, best[0] > _LEAST_WEIGHT]
        return Psf(tuple(weights), tuple(sigmas), (), tuple(zip(*shears, strict=True)))

    @classmethod
    def mixture(cls, psfs: Sequence["Psf"], shares: Sequence[float]) -> "Psf":
        """Return the PSF of events that come from ``psfs`` in the ratio ``shares``."""
        if len(set(psfs)) == 1:
            return psfs[0]
        pairs = zip(psfs, shares, strict=True)
        parts = np.vstack([p._parts * (share, 1, 1, 1, 1) for p, share in pairs])
        weights, sigmas, circles, *shears = parts[parts[:, 0] > 0].T
        if np.any(shears):
            both = tuple(zip(*shears, strict=True))
            return cls(tuple(weights), tuple(sigmas), tuple(circles), both)
        radii = np.geomspace(sigmas.min() / 4, (circles + 4 * sigmas).max(), 80)
        return cls.from_profile(radii, _densities(radii, sigmas, circles) @ weights)

    @classmethod
    def _fit(
        cls,
        sigmas: Array,
        basis: NDArray[Any],
        shares: NDArray[Any],
        areas: NDArray[Any],
        rings: Callable[[Array, Array], Array],
    ) -> "Psf":
        """Fit the ``shares`` of annuli with errors like those of counts.

        ``basis`` holds the shares of Gaussians of the widths ``sigmas``, and ``rings``
        gives those of rings, from their widths and radii.
        """
        shares = shares / shares.sum()
        errors = np.sqrt(shares + _FLOOR * areas * ((shares / areas) @ shares))

        def solve(columns: Array) -> tuple[Array, float]:
            weights, norm = optimize.nnls(
                columns / errors[:, None],
                shares / errors,
                maxiter=100 * columns.shape[1],
            )
            return weights * (weights > _LEAST_WEIGHT * weights.sum()), norm**2

        weights, misfit = solve(basis)
        if misfit > _MISFIT:
            circles = np.tile(_ladder(4 * sigmas[0], 2 * sigmas[-1]), len(_RING_WIDTHS))
            widths = circles * np.repeat(
                _RING_WIDTHS, len(circles) // len(_RING_WIDTHS)
            )
            more, left = solve(np.hstack([basis, rings(widths, circles)]))
            if left < misfit / 4:
                parts = np.hstack([[sigmas, 0 * sigmas], [widths, circles]])
                return cls(tuple(more[more > 0]), *map(tuple, parts[:, more > 0]))
        # The fit stands in for a width between two rungs by taking both.
        rungs = np.flatnonzero(weights)
        firsts: list[int] = []
        for rung in rungs.tolist():
            if not firsts or rung - firsts[-1] >= _JOINED:
                firsts.append(rung)
        group = np.searchsorted(firsts, rungs, "right") - 1
        total = np.bincount(group, weights[rungs])
        mean = np.bincount(group, weights[rungs] * np.log(sigmas[rungs])) / total
        return cls(tuple(total), tuple(np.exp(mean)))

    @functools.cached_property
    def _parts(self) -> Array:
        """A row for each Gaussian: its weight, sigma, radius and two shears."""
        zeros = np.zeros((len(self.sigmas), 2))
        columns = self.weights, self.sigmas, self.radii or zeros[:, 0]
        return np.column_stack([*columns, self.shears or zeros])

    @functools.cached_property
    def gaussians(self) -> Array:
        """The PSF in rows of weight, x, y, and the covariances xx, xy and yy.

        A ring is a circle of Gaussians.
        """
        rows = []
        for weight, sigma, radius, *shear in self._parts:
            count = int(2 * np.pi * radius / (_RING_STEP * sigma)) + 4 if radius else 1
            places = radius * np.exp(2j * np.pi * np.arange(count) / count)
            spread = _covariances(sigma, np.array(shear))
            rows += [(weight / count, z.real, z.imag, *spread) for z in places]
        return np.array(rows)

    def density(self, radius: Any) -> Array:
        """Return the share of the events per square degree at ``radius`` degrees."""
        return np.asarray(_densities(radius, *self._parts.T[1:3]) @ self.weights)

    def containment(self, radius: Any) -> Array:
        """Return the share of the events within ``radius`` degrees."""
        squares = (np.asarray(radius)[..., None] / self.sigmas) ** 2
        if self.radii:
            centers = np.divide(self.radii, self.sigmas) ** 2
            return np.asarray(special.chndtr(squares, 2, centers) @ self.weights)
        return np.asarray(-np.expm1(-0.5 * squares) @ self.weights)

    def containment_radius(self, fraction: float = 0.68) -> float:
        """Return the radius in degrees that holds ``fraction`` of the events."""
        if not 0 < fraction < 1:
            raise ValueError(f"fraction must lie between 0 and 1, got {fraction}")
        reach = float(np.sqrt(-2 * np.log1p(-fraction)))
        low, high = 0.99 * reach * min(self.sigmas), 1.01 * reach * max(self.sigmas)
        high += max(self.radii, default=0)
        return float(
            optimize.brentq(lambda r: self.containment(r) - fraction, low, high)
        )

    @functools.cached_property
    def width(self) -> float:
        """The sigma in degrees of the Gaussian with the same 68% radius."""
        if len(self.sigmas) == 1 and not self.radii:
            return self.sigmas[0]
        return self.containment_radius(0.68) / _RADIUS_68

    def folded(self, sigma: float) -> "Psf":
        """Return the image of a Gaussian source of ``sigma`` degrees."""
        return Psf(self.weights, tuple(np.hypot(self.sigmas, sigma)), self.radii)

    def to_dict(self) -> dict[str, list[Any]]:
        """Return the PSF as plain lists, for JSON."""
        return {name: np.array(x).tolist() for name, x in asdict(self).items() if x}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Psf":
        """Return the PSF that `to_dict` described."""
        return cls(*(data.get(n, ()) for n in ("weights", "sigmas", "radii", "shears")))


def _ladder(low: float, high: float) -> Array:
    rungs = max(int(np.log(max(high, low) / low) / np.log(_RUNG)), 0) + 1
    return np.asarray(low * _RUNG ** np.arange(rungs))


def _densities(radius: Any, sigmas: Array, circles: Array) -> Array:
    """Return the density of each Gaussian, spread over its circle, on a last axis."""
    radius = np.asarray(radius)[..., None]
    values = np.exp(-0.5 * ((radius - circles) / sigmas) ** 2) / (2 * np.pi * sigmas**2)
    if circles.any():
        values *= special.i0e(radius * circles / sigmas**2)
    return np.asarray(values)


def _covariances(sigmas: Array, shears: Array) -> tuple[Array, Array, Array]:
    """Return xx, xy and yy of Gaussians; ``shears`` has its pairs along a last axis."""
    length = np.maximum(np.linalg.norm(shears, axis=-1) / 0.98, 1)
    plus, cross = np.moveaxis(shears, -1, 0) / length
    mean = sigmas**2 / np.sqrt(1 - plus**2 - cross**2)
    return mean * (1 + plus), mean * cross, mean * (1 - plus)
