"""A first estimate of the flux that the search needs, for all pixels at once.

Each channel sees the sky through its kernel. That gives each pixel the flux that a
uniform sky like it would need. A set adds up z^2, so these fluxes are averaged with the
square of the smoothed source, and the parts with the least noise count most. The best
channel wins.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, signal

from ..multiscale.flat import FlatGrid
from ..multiscale.grid import Grid
from ..multiscale.kernels import Kernels, weighted_sum
from ..multiscale.search import Channel, Plan
from ..planes import Array, BackgroundError
from ..smoothing import smooth
from .demands import Expected, SeenSource, Threshold, noiseless_flux

_LEVEL = 5.0  # about the z of a source at the threshold, under a filter of its shape
_RIVALS = 2.5  # channels that need this much more flux than the best are left out
# A set grows on the noise around its source, which a fit of the background takes too.
# The flux rises by up to this share; benchmarks/multiscale/sensitivity.py fits it.
LOST_NOISE = 0.9


class _Way(NamedTuple):
    """The sets or the peaks of a channel, and the factor on the formula for them."""

    kernels: Kernels
    peaks: bool
    factor: float


class Formula:
    """The estimate for one source and image; a ``typical`` sky rates the channels."""

    def __init__(
        self,
        plan: Plan,
        demands: dict[Channel, Threshold],
        typical: Expected,
        source: SeenSource,
    ) -> None:
        self._plan, self._signal = plan, typical.signal
        self._aspect = plan.grid.aspect if isinstance(plan.grid, FlatGrid) else 1.0
        stretch = max(self._aspect, 1 / self._aspect) ** 0.5
        self._shares = source.images(math.ceil(source.reach * stretch), 1, self._aspect)
        widths = next(iter(demands.values())).kernels.widths / math.sqrt(2)
        seen = map(self._smoothed, self._shares, widths)
        # The pixels over which the finest kernel spreads the source, in each plane
        self._areas = np.array([one.sum() ** 2 / np.vdot(one, one) for one in seen])
        ways = [one._replace(peak=math.inf) for one in demands.values()]
        ways += [d._replace(score=math.inf) for c, d in demands.items() if not c.scale]
        fluxes = [noiseless_flux(plan, way, typical, source) for way in ways]
        self._ways = [
            _Way(kernels, score == math.inf, flux / self._uniform(typical, kernels))
            for (kernels, score, _), flux in zip(ways, fluxes, strict=True)
            if flux <= _RIVALS * min(fluxes)
        ]

    def uniform(self, sky: Expected) -> float:
        """Return the flux where ``sky`` is the same in all pixels."""
        return min(way.factor * self._uniform(sky, way.kernels) for way in self._ways)

    def __call__(
        self,
        sky: Expected,
        used: NDArray[np.bool_],
        crowding: Any,
        error: BackgroundError | None,
    ) -> tuple[Array, Array]:
        """Return the flux for a source on each pixel, and the counts that it gives.

        The flux allows for the ``error`` of a fitted background; the counts do not.
        """
        grid, (best, exact) = self._plan.grid, np.full((2, *used.shape), np.inf)
        for kernels, peaks, factor in self._ways:
            width = max(kernels.peak_width() / math.sqrt(2), 0.7)
            local = [
                smooth(grid, image, width) / (2 * math.pi * width**2)
                for image in self._levels(sky, kernels)
            ]
            area = self._area(kernels)
            with np.errstate(all="ignore"):
                flux, sparse = self._flux(local, crowding + (1 - crowding) / area)
                if not peaks:
                    shape = self._seen(kernels) ** 2
                    flux = _average(grid, shape / shape.sum(), flux, sparse, used)
                exact = np.fmin(exact, factor * flux)
                if error is not None:
                    left = self._left_by(error, kernels, used)
                    lost = 0 if peaks else LOST_NOISE * (1 - np.minimum(left, 1) ** 4)
                    flux = flux * (1 + lost) / left
                best = np.fmin(best, factor * flux)
        shape = weighted_sum(self._signal / self._signal.sum(), self._shares)
        with np.errstate(invalid="ignore"):
            return best, exact * fold(grid, shape, sky.signal.sum(axis=0))

    def _left_by(
        self, error: BackgroundError, kernels: Kernels, used: NDArray[np.bool_]
    ) -> Array:
        """Return the share of the source's z that a fit of the background leaves.

        Of a signal, the fit leaves the same share as of the variance under a kernel
        that is half way between the source and the channel's own.
        """
        grid, result = self._plan.grid, np.ones(used.shape)
        heights, sigma = kernels.as_one()
        between = math.sqrt(max(self._area(kernels) / (8 * math.pi), 0) + sigma**2 / 2)
        for tile in grid.tiles(used, sigma):
            signal = np.minimum(error.variance_factor(heights, between, tile), 1)
            result[tile] = signal / np.sqrt(error.variance_factor(heights, sigma, tile))
        return result

    def _smoothed(self, image: Array, sigma: float, margin: float = 0) -> Array:
        image = np.pad(image, math.ceil(2 * (margin or sigma)))
        return smooth(FlatGrid(image.shape, aspect=self._aspect), image, sigma)

    def _seen(self, kernels: Kernels) -> Array:
        """Return the image of the source under some kernels, at any scale."""
        signal, widest = self._signal / self._signal.sum(), max(kernels.groups)
        parts = [
            self._smoothed(weighted_sum(own * signal, self._shares), width, widest)
            for width, own in kernels.groups.items()
        ]
        return np.asarray(sum(parts))

    def _weights(self, kernels: Kernels) -> Array:
        """Return the mean weight of the source's events in each plane."""
        squares = kernels.widths**2
        weights = kernels.heights * squares / (squares + self._areas / (4 * math.pi))
        return np.asarray(weights / weights.max())

    def _area(self, kernels: Kernels) -> float:
        """Return the source's area in the planes that do most to find it."""
        parts = self._weights(kernels) * self._signal + 1e-300
        return math.exp(np.average(np.log(self._areas), weights=parts))

    def _levels(self, sky: Expected, kernels: Kernels) -> list[Array]:
        """Return the weighted signal, its variance, the noise, and the background."""
        plan, weights, areas = self._plan, self._weights(kernels), self._areas
        norm = 1 + plan.background_uncertainty
        noise = np.maximum(norm * sky.background + sky.known, 0)
        noise = np.tensordot(weights**2 * areas, noise, 1)
        if sky.alpha is not None:
            sharing = areas**2 if plan.correlated_off else areas
            noise += np.tensordot(weights**2 * sharing, sky.alpha * sky.background, 1)
        gain, variance = (np.tensordot(weights**k, sky.signal, 1) for k in (1, 2))
        return [gain, variance, noise, np.tensordot(weights * areas, sky.background, 1)]

    def _flux(self, levels: list[Array], crowding: Any = 1.0) -> tuple[Array, Array]:
        """Return the flux, and the share of it that is due to having few counts."""
        gain, variance, noise, background = levels
        events = _LEVEL**2 / 6 * variance / gain  # for the skewness of the noise
        needed = _LEVEL * np.sqrt(crowding * noise) + events
        needed += self._plan.background_uncertainty * crowding * background
        return needed / gain, events / needed

    def _uniform(self, sky: Expected, kernels: Kernels) -> float:
        with np.errstate(all="ignore"):
            flux = float(self._flux(self._levels(sky, kernels))[0])
        return flux if flux > 0 else math.inf


def _average(
    grid: Grid, kernel: Array, flux: Array, sparse: Array, used: NDArray[np.bool_]
) -> Array:
    """Average a flux as a score does: by its square, or at few counts linearly."""
    strength = np.where(used & (flux > 0), 1 / flux, 0)
    linear, squares = (fold(grid, kernel, strength**power) for power in (1, 2))
    share = fold(grid, kernel, np.nan_to_num(sparse) * strength) / linear
    return np.asarray(linear**-share * squares ** ((share - 1) / 2))


def fold(grid: Grid, kernel: Array, image: Array) -> Array:
    """Sum an image around each pixel, with the weights of a centred kernel."""
    if not isinstance(grid, FlatGrid):
        return _fold_round(grid, kernel, image)
    half = len(kernel) // 2
    mode: Any = "wrap" if grid.wrap else "constant"
    padded = np.pad(image, ((0, 0), (half, half)), mode=mode)
    sums = signal.oaconvolve(padded, kernel[::-1, ::-1], mode="same")[:, half:-half]
    return np.asarray(np.where(sums > 1e-13 * sums.max(), sums, 0))


def _fold_round(grid: Grid, kernel: Array, image: Array) -> Array:
    """Fold with the sum of Gaussians that encircles about as much at each radius."""
    half = len(kernel) // 2
    distance = np.hypot(*(np.indices(kernel.shape) - half))
    rings = np.bincount(np.rint(distance).astype(np.intp).ravel(), kernel.ravel())
    sigmas = np.geomspace(0.7, half, math.ceil(2 * math.log2(half / 0.7)) + 1)
    radii = np.arange(len(rings))[:, None] + 0.5
    basis = np.hstack([np.ones_like(radii), -np.expm1(-0.5 * (radii / sigmas) ** 2)])
    parts, _ = optimize.nnls(basis, rings.cumsum() / rings.sum(), maxiter=1000)
    parts *= kernel.sum() / parts.sum()
    sums = parts[0] * image
    for part, sigma in zip(parts[1:], sigmas, strict=True):
        if part:
            sums += part / (2 * math.pi * sigma**2) * smooth(grid, image, sigma)
    return np.asarray(sums)
