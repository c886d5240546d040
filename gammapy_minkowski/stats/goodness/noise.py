"""Residual counts as they would be if the model were right."""

import math
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..multiscale.grid import Grid
from ..planes import Array, Planes
from ..smoothing import smooth, smoothed


class Noise(Protocol):
    """The noise in the energy bins of one image."""

    @property
    def model(self) -> Planes:
        """The bins with their expected counts in place of the observed ones."""

    def draw(self, generator: np.random.Generator) -> Array:
        """Return simulated counts, less the background and the known sources."""


class PoissonNoise:
    """Poisson counts around an exact expectation.

    A background that was ``scaled`` to the counts leaves less noise, so each sky then
    gets the observed total. Counts are drawn for the flat ``pixels``, in their order.
    """

    def __init__(
        self, bins: Planes, pixels: NDArray[Any], scaled: bool = False
    ) -> None:
        self._expected = np.maximum(bins.background + bins.known, 0)
        self.model, self._pixels = replace(bins, counts=self._expected), pixels
        self._parts = [
            _Events(means.ravel()[pixels], round(counts.sum()) if scaled else None)
            for counts, means in zip(bins.counts, self._expected, strict=True)
        ]

    def draw(self, generator: np.random.Generator) -> Array:
        """Return simulated counts, less their expectation."""
        counts = np.zeros(self._expected.shape)
        for image, part in zip(counts, self._parts, strict=True):
            image.reshape(-1)[self._pixels] = part.draw(generator)
        return np.subtract(counts, self._expected, out=counts)


class OffCountsNoise:
    """On and Off counts, where each pixel has its own.

    The background events of both are dealt out anew, in the ratio alpha to 1. That
    needs no estimate of the true background, except to tell it from known sources.
    ``sigma`` is the scale on which it is smoothed for that.
    """

    def __init__(self, bins: Planes, grid: Grid, sigma: float) -> None:
        counts, background, known = bins.counts, bins.background, bins.known
        alpha = bins.alpha
        assert alpha is not None
        source, seen = np.maximum(known, 0), alpha > 0
        if source.any():
            pairs = zip(background, seen, strict=True)
            level = np.array([smoothed(grid, *pair, sigma) for pair in pairs])
            counts = counts * (1 - source / np.maximum(level + source, 1e-300))
        events = counts + background / np.where(seen, alpha, np.inf)
        background = events * alpha / (1 + alpha)
        self.model = replace(
            bins, counts=background + source, background=background, known=source
        )
        self._pixels = np.flatnonzero(background > 0)
        self._events, self._alpha = (a.ravel()[self._pixels] for a in (events, alpha))
        self._source = _Events(source.ravel(), None)

    def draw(self, generator: np.random.Generator) -> Array:
        """Return simulated On counts, less alpha times Off and the known sources."""
        source, alpha = self.model.known, self._alpha
        residual = self._source.draw(generator) - source.ravel()
        # Stacked Off counts are no whole numbers, so they are rounded at random.
        events = (self._events + generator.random(len(alpha))).astype(np.int64)
        on = generator.binomial(events, alpha / (1 + alpha))
        residual[self._pixels] += on - alpha * (events - on)
        return np.asarray(residual.reshape(source.shape))


class RingNoise(PoissonNoise):
    """Poisson counts, and a background whose noise is common to neighbours.

    The ring is not known, so a Gaussian of its area stands in, which has the width
    ``sigma``. That is the most noise that neighbours can share, and each sky gets a
    random part of it. Only scales well below ``sigma`` are rendered rightly. The test
    is cautious, since a real ring also follows the counts a little.
    """

    def __init__(self, bins: Planes, pixels: NDArray[Any], grid: Grid) -> None:
        super().__init__(bins, pixels)
        assert bins.alpha is not None
        alpha = float(np.median(bins.alpha[bins.alpha > 0]))
        self.sigma = min(1 / math.sqrt(4 * math.pi * alpha), math.sqrt(bins.used.size))
        self._grid = grid
        inside = smooth(grid, np.ones(grid.shape), self.sigma / math.sqrt(2))
        self._errors = np.sqrt(bins.alpha * bins.background / inside)

    def draw(self, generator: np.random.Generator) -> Array:
        """Return simulated counts, less a noisy expectation."""
        residual = super().draw(generator)
        share = math.sqrt(generator.random())
        for image, errors in zip(residual, self._errors, strict=True):
            white = generator.standard_normal(image.shape)
            image += share * errors * smooth(self._grid, white, self.sigma)
        return residual


class _Events:
    """Draws counts with these ``means``, and with a fixed ``total`` if one is given."""

    def __init__(self, means: Array, total: int | None) -> None:
        self._means, self._total, self._sum = means, total, float(means.sum())
        # Few events are quicker to place one by one.
        few = (self._sum if total is None else total) < len(means)
        self._edges = means.cumsum() if few or not self._sum else None

    def draw(self, generator: np.random.Generator) -> NDArray[Any]:
        means, total = self._means, self._total
        if self._edges is None:
            if total is None:
                return generator.poisson(means)
            return generator.multinomial(total, means / self._sum)
        if total is None or not self._sum:
            total = generator.poisson(self._sum)
        places = np.sort(generator.random(total)) * self._edges[-1]
        pixels = np.searchsorted(self._edges, places, side="right")
        return np.bincount(pixels, minlength=len(means))
