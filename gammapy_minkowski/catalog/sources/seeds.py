"""Where to try another source: the peaks of what the model leaves."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...modeling.likelihood import Likelihood
from ...modeling.source import Array, Source

MIN_Z = 3.3  # well below any detection; the likelihood decides


class Seed(NamedTuple):
    """A peak of the residual, and the round Gaussian or point that would explain it."""

    scale: int
    pixel: int
    source: Source


class Residual:
    """The significance of what the model leaves, at some scales and in some pixels.

    The planes are weighted for a typical source at the threshold. ``z`` and ``fluxes``
    are by scale, and by pixel of ``region``.
    """

    def __init__(
        self, likelihood: Likelihood, sigmas: Sequence[float], region: NDArray[np.bool_]
    ) -> None:
        self._model = model = likelihood.model
        self._sigmas, grid = sigmas, model.sky.grid
        self.pixels = pixels = np.flatnonzero(region)
        # Two pixels at least, since the sky looks up a single one the slow way.
        direction = model.sky.directions(pixels[[0, -1]])[0]
        typical = Source(direction, index=model.typical_index)
        factors, excess = (
            model.factors(typical),
            likelihood.counts - likelihood.expected,
        )
        levels = likelihood.base.sum(axis=1) / np.maximum(model.mask.sum(axis=1), 1)
        self.z, self.fluxes = np.zeros((2, len(sigmas), len(pixels)))
        for scale, sigma in enumerate(sigmas):
            weights = _weights(
                factors * model.mean_signal, levels * 4 * math.pi * sigma**2
            )
            images = [
                weights @ excess,
                *(np.power.outer(weights, [2, 3]).T @ likelihood.expected),
            ]
            images = [image.reshape(grid.shape) for image in images]
            sums, error = np.ones((4, *grid.shape)), likelihood.planes.error
            for tile in grid.tiles(region.reshape(grid.shape), sigma):
                parts = grid.smooth(images, [1, 2, 3], sigma, tile)
                parts += [error.variance_factor(weights, sigma, tile)] if error else []
                for whole, part in zip(sums, parts, strict=False):
                    whole[tile] = part
            mean, variance, third, factor = sums.reshape(4, -1)[:, pixels]
            # The Poisson variable with these three cumulants
            unit = np.maximum(third, 1e-100) / np.maximum(variance, 1e-100)
            expected = np.maximum(variance, 1e-100) / unit**2
            counts = expected + np.maximum(mean, 0) / unit
            square = 2 * np.abs(special.kl_div(counts, expected))
            self.z[scale] = np.sqrt(square / np.maximum(factor, 1))
            signal = (weights * factors) @ model.signal[:, pixels]
            self.fluxes[scale] = (
                2 * np.maximum(mean, 0) / np.where(signal > 0, signal, np.inf)
            )

    def peaks(self) -> list[Seed]:
        """Return the maxima in place and in scale: fine ones first, then by height.

        Compact sources are thus in the model before a wide one can take their counts.
        """
        seeds, grid = [], self._model.sky.grid
        # A slope may rise on beyond the region. The last height is for no neighbour.
        heights = np.append(np.where(self._model.planes.used.ravel(), np.inf, 0), 0)
        for scale, z in enumerate(self.z):
            highest = z >= self.z[max(scale - 1, 0) : scale + 2].max(axis=0)
            own = np.flatnonzero(highest & (z > MIN_Z))
            heights[self.pixels] = z
            own = own[
                (heights[grid.neighbours(self.pixels[own])] <= z[own]).all(axis=0)
            ]
            seeds += [
                self._seed(scale, i) for i in own[np.argsort(-z[own], kind="stable")]
            ]
        return seeds

    def best_in(self, pixels: NDArray[np.intp]) -> Seed:
        """Return the highest of ``pixels``, at a scale that suits their area."""
        own = np.searchsorted(self.pixels, pixels)
        radius = math.sqrt(len(pixels) / math.pi)
        first = min(int(np.searchsorted(self._sigmas, radius / 6)), len(self.z) - 1)
        scale, best = divmod(int(self.z[first:, own].argmax()), len(own))
        return self._seed(first + scale, own[best])

    def _seed(self, scale: int, number: int) -> Seed:
        model, pixel = self._model, int(self.pixels[number])
        direction = model.sky.directions(np.array([pixel]))[0]
        sigma = self._sigmas[scale] * model.sky.pixel_size
        source = Source(
            direction,
            float(self.fluxes[scale, number]),
            "gaussian",
            math.sqrt(max(sigma**2 - model.optics(direction).width ** 2, 0)),
            index=model.typical_index,
            significance=float(self.z[scale, number]),
        )
        return Seed(scale, pixel, source)


def _weights(signal: Array, background: Array) -> Array:
    """Return each plane's ln(1 + s/b), for the multiple of ``signal`` at 5 sigma."""
    ratios = signal / np.maximum(background, 1e-30)
    if not ratios.any():
        return np.ones(len(signal))
    norm = 25 / signal.sum()
    for _ in range(8):
        weights = np.log1p(norm * ratios)
        norm *= 5 / math.sqrt(norm * signal @ weights)
    return np.asarray(weights / weights.max())
