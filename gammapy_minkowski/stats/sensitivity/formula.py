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

from ..multiscale.field import weighted_sum
from ..multiscale.flat import FlatGrid
from ..multiscale.grid import Grid
from ..multiscale.search import Channel, Plan
from ..planes import Array
from ..smoothing import smooth
from .demands import Sky, Source, Threshold, noiseless_flux

_LEVEL = 5.0  # about the z of a source at the threshold, under a filter of its shape
_RIVALS = 2.5  # channels that need this much more flux than the best are left out


class _Way(NamedTuple):
    """The sets or the peaks of a channel, and the factor on the formula for them."""

    channel: Channel
    peaks: bool
    factor: float


class Formula:
    """The estimate for one source and image; a ``typical`` sky rates the channels."""

    def __init__(
        self,
        plan: Plan,
        demands: dict[Channel, Threshold],
        weights: Array,
        typical: Sky,
        source: Source,
    ) -> None:
        self._plan, self._signal = plan, typical.signal
        self._weights = {False: np.ones(len(weights)), True: weights}
        self._aspect = plan.grid.aspect if isinstance(plan.grid, FlatGrid) else 1.0
        stretch = max(self._aspect, 1 / self._aspect) ** 0.5
        self._shares = source.images(math.ceil(source.reach * stretch), 1, self._aspect)
        seen = self._smoothed(False, plan.sigmas[0] / math.sqrt(2))
        self._area = float(seen.sum() ** 2 / np.square(seen).sum())
        sets = {c: d._replace(peak=math.inf) for c, d in demands.items()}
        tops = {
            c: d._replace(score=math.inf) for c, d in demands.items() if not c.scale
        }
        fluxes = {
            (channel, own is tops): flux
            for own in (sets, tops)
            for channel, flux in noiseless_flux(
                plan, own, weights, typical, source
            ).items()
        }
        self._ways = [
            _Way(channel, peaks, flux / self._uniform(typical, channel.weighted))
            for (channel, peaks), flux in fluxes.items()
            if flux <= _RIVALS * min(fluxes.values())
        ]

    def uniform(self, sky: Sky) -> float:
        """Return the flux where ``sky`` is the same in all pixels."""
        fluxes = (w.factor * self._uniform(sky, w.channel.weighted) for w in self._ways)
        return min(fluxes)

    def __call__(
        self, sky: Sky, used: NDArray[np.bool_], crowding: Any
    ) -> tuple[Array, Array]:
        """Return the flux for a source on each pixel, and the counts that it gives."""
        grid, best = self._plan.grid, np.full(used.shape, np.inf)
        area = 1 + (self._area - 1) * crowding
        levels = {
            w: self._levels(sky, w) for w in {v.channel.weighted for v in self._ways}
        }
        for (_, scale, weighted), peaks, factor in self._ways:
            sigma = self._plan.sigmas[scale]
            width = max(sigma / math.sqrt(2), 0.7)
            local = [
                smooth(grid, image, width) / (2 * math.pi * width**2)
                for image in levels[weighted]
            ]
            with np.errstate(all="ignore"):
                flux, sparse = self._flux(local, area)
                if not peaks:
                    kernel = self._smoothed(weighted, sigma) ** 2
                    flux = _average(grid, kernel / kernel.sum(), flux, sparse, used)
                best = np.fmin(best, factor * flux)
        shape = weighted_sum(self._signal / self._signal.sum(), self._shares)
        with np.errstate(invalid="ignore"):
            return best, best * fold(grid, shape, sky.signal.sum(axis=0))

    def _smoothed(self, weighted: bool, sigma: float) -> Array:
        """Return the image of the source under a kernel, at any scale."""
        own = self._weights[weighted] * self._signal
        image = np.pad(
            weighted_sum(own / own.sum(), self._shares), math.ceil(2 * sigma)
        )
        return smooth(FlatGrid(image.shape, aspect=self._aspect), image, sigma)

    def _levels(self, sky: Sky, weighted: bool) -> list[Array]:
        """Return the weighted signal, its variance, the noise, and the background."""
        plan, weights = self._plan, self._weights[weighted]
        norm = 1 + plan.background_uncertainty
        noise = np.maximum(norm * sky.background + sky.known, 0)
        if sky.alpha is not None:
            sharing = self._area if plan.correlated_off else 1
            noise = noise + sharing * sky.alpha * sky.background
        parts = ((1, sky.signal), (2, sky.signal), (2, noise), (1, sky.background))
        return [np.tensordot(weights**power, data, 1) for power, data in parts]

    def _flux(self, levels: list[Array], area: Any) -> tuple[Array, Array]:
        """Return the flux, and the share of it that is due to having few counts."""
        gain, variance, noise, background = levels
        events = _LEVEL**2 / 6 * variance / gain  # for the skewness of the noise
        needed = _LEVEL * np.sqrt(area * noise) + events
        needed += self._plan.background_uncertainty * area * background
        return needed / gain, events / needed

    def _uniform(self, sky: Sky, weighted: bool) -> float:
        with np.errstate(all="ignore"):
            flux = float(self._flux(self._levels(sky, weighted), self._area)[0])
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
