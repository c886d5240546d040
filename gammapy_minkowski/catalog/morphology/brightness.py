"""A detection's smoothed excess over the acceptance, on a regular grid of its own.

The grid's axes point east and north whatever the map's, so flipped and rotated maps,
seams, poles and HEALPix need no code of their own.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .patch import REACH, SEED, Array, Patch, poisson_noise

_MARGIN = 2.5  # of the grid around the detection's pixels, in sigma
# The step grows with the grid's longer side; both are in sigma.
_SIDES, _STEPS = (12, 24, 64, 100), (0.25, 0.5, 0.5, 0.8)
_MAX_NODES = 400_000
_PAIRS = (16, 50)  # of resampled images
_BUDGET = 1_000_000  # nodes in all resampled images, within those limits
# The shares of the kernel that must lie on the detection, and on unmasked pixels.
_MIN_OWN, _MIN_COVERAGE = 0.1, 1 / 3
_MIN_ACCEPTANCE = 1 / 3  # of that where the detection is most significant


class _Smoother:
    """A regular grid that collects the pixels, and smooths them onto another one."""

    def __init__(
        self, patch: Patch, x: Array, y: Array, step: float, sigma: float
    ) -> None:
        pad = (REACH - _MARGIN) * sigma
        self._axes = [np.arange(a[0] - pad, a[-1] + pad + step, step) for a in (y, x)]
        self._nodes, self._sigma, self._step = (y, x), sigma, step
        self.shape = ny, nx = len(self._axes[0]), len(self._axes[1])
        v = (patch.north - self._axes[0][0]) / step
        u = (patch.east - self._axes[1][0]) / step
        self._inside = (v > 0.5) & (v < ny - 1.5) & (u > 0.5) & (u < nx - 1.5)
        places = np.array([v, u])[:, self._inside]
        rows, columns = nearest = np.rint(places).astype(np.intp)
        self._offsets, self._cells = places - nearest, rows * nx + columns

    def sums(self, values: Array) -> Array:
        """Add each pixel to its nearest cell."""
        sums = np.bincount(self._cells, values[self._inside], math.prod(self.shape))
        return np.asarray(sums, dtype=float)

    def smooth_sums(self, sums: Array) -> Array:
        """Smooth a stack of `sums`."""
        return self._smooth(sums, self._step**2 / 12)

    def smooth_pixels(self, values: Array) -> Array:
        """Smooth a stack of pixel values, each from exactly where its pixel lies.

        A quadratic spline shares a pixel among nine cells. It keeps the pixel's
        position, and adds the same variance wherever that is, so no moiré appears.
        """
        d = self._offsets[..., None]
        v, u = np.concatenate(
            [(0.5 - d) ** 2 / 2, 0.75 - d**2, (0.5 + d) ** 2 / 2], axis=-1
        )
        around = np.arange(-1, 2)
        cells = self._cells[:, None, None] + around[:, None] * self.shape[1] + around
        weights = v[:, :, None] * u[:, None, :]
        shares = sparse.csc_array(
            (weights.ravel(), cells.ravel(), np.arange(0, cells.size + 1, 9)),
            shape=(math.prod(self.shape), len(cells)),
        )
        return self._smooth((shares @ values[:, self._inside].T).T, self._step**2 / 4)

    def _smooth(self, flat: Array, variance_so_far: float) -> Array:
        variance = self._sigma**2 - variance_so_far
        up, across = (
            np.exp(-0.5 * np.minimum((nodes[:, None] - cells) ** 2 / variance, 200))
            / math.sqrt(2 * math.pi * variance)
            for nodes, cells in zip(self._nodes, self._axes, strict=True)
        )
        rows = flat.reshape(-1, self.shape[1]) @ across.T
        return np.asarray(up @ rows.reshape(len(flat), self.shape[0], -1))


class Brightness:
    """The smoothed excess over the smoothed acceptance, in units of its maximum.

    Attributes
    ----------
    x, y : numpy.ndarray
        The offsets of the grid's columns to the east, and of its rows to the north.
    observed : numpy.ndarray of bool
        Where there are data.
    has_excess : bool
        If not, `image` shows the detection's pixels instead.
    """

    def __init__(self, patch: Patch) -> None:
        self._patch = patch
        ends = [
            (a[patch.own].min(), a[patch.own].max()) for a in (patch.east, patch.north)
        ]
        sides = [high - low + 2 * _MARGIN * patch.scale for low, high in ends]
        step = patch.scale * float(np.interp(max(sides) / patch.scale, _SIDES, _STEPS))
        self.step = step = max(step, math.sqrt(math.prod(sides) / _MAX_NODES))
        self.sigma = sigma = max(patch.scale, step / _STEPS[-1])
        self.x, self.y = (_axis(*pair, _MARGIN * sigma, step) for pair in ends)

        area = patch.solid_angle
        layers = patch.excess, patch.acceptance, area, area * patch.own
        stack = np.array([*layers, area * patch.foreign])
        cells = _Smoother(patch, self.x, self.y, step, sigma)
        excess, acceptance, coverage, own, foreign = cells.smooth_pixels(stack)
        self._acceptance = np.maximum(acceptance, 1e-6 * acceptance.max())

        # Each gate passes 1 where the detection's part of the sky ends.
        coverage /= coverage[own >= own.max() / 2].max()
        on_data = coverage / _MIN_COVERAGE
        near = own / np.maximum(coverage, _MIN_COVERAGE)
        nearest = own / (foreign + 1e-9 * own.max())
        mine = np.minimum(near / (_MIN_OWN * near.max()), nearest)
        self._ceiling = np.maximum(0.5 + 4 * (np.minimum(mine, on_data) - 1), 0)
        self._ceiling[[0, -1]] = self._ceiling[:, [0, -1]] = 0
        self._off_data = (mine > 1) & (on_data < 1)
        self.observed = on_data >= 1
        heart = own.argmax()  # is kept however close the neighbours and masks are
        self._ceiling.flat[heart] = max(self._ceiling.flat[heart], 1)
        core = near * (self._ceiling >= 1)
        self._core = np.flatnonzero(core >= core.max() / 2)

        # A few events in a barely exposed part must not outshine the significant one.
        strongest = self._core[
            (excess / np.sqrt(self._acceptance)).flat[self._core].argmax()
        ]
        least = _MIN_ACCEPTANCE * self._acceptance.flat[strongest]
        self._acceptance = np.maximum(self._acceptance, least)
        self._raw = excess / self._acceptance
        self.has_excess = bool(self._raw.flat[self._core].max() > 0)
        if not self.has_excess:
            self._raw = near

    @property
    def image(self) -> Array:
        """The brightness as it is, with any neighbours."""
        return np.asarray(self._raw / self._height)

    @property
    def plain_maximum(self) -> float:
        """The largest value of `image` in the detection, which noise lifts above 1."""
        return float(self._maxima(self.image[None])[0])

    @functools.cached_property
    def _height(self) -> float:
        """The maximum, less what noise has added to it.

        The image plus drawn noise and the image less that noise are independent. So the
        second, at the peak of the first, is an unbiased value of a place near the top,
        and too low on average. The plain maximum is too high. This is their mean.
        """
        top = float(self._maxima(self._raw[None])[0])
        if not self.has_excess:
            return top
        own = self._raw.flat[self._core]
        noise = self._noise.reshape(len(self._noise), -1)[:, self._core]
        noise = np.vstack([noise, -noise])
        peaks = (own + noise).argmax(axis=1)
        low = np.mean(own[peaks] - noise[np.arange(len(noise)), peaks])
        return top - float(own.max() - max(low, 0)) / 2

    @property
    def truncated(self) -> bool:
        """Whether the set above half maximum runs into a mask or the map's edge."""
        return bool((self.image[self._off_data] > 0.5).any())

    @property
    def peak_significance(self) -> float:
        """The maximum over its noise, with the light of other detections against it."""
        patch = self._patch
        node = self._core[self._raw.flat[self._core].argmax()]
        row, column = divmod(int(node), len(self.x))
        squares = (patch.east - self.x[column]) ** 2 + (patch.north - self.y[row]) ** 2
        weights = np.exp(-0.5 * np.minimum(squares / self.sigma**2, 200))
        own, _ = patch.weighted_excess(weights * ~patch.foreign)
        both, error = patch.weighted_excess(weights)
        return (own - abs(both - own)) / error if error else 0.0

    def compared_with(self, sources: Array, total: Array) -> tuple[Array, Array]:
        """Return `image` for the counts of some sources, and the residual in sigma.

        ``total`` is all that their fit expects in each pixel, the background included.
        """
        patch, sigma, variance = self._patch, self.sigma, total.copy()
        if patch.off_variance is not None and not patch.correlated_off:
            variance += patch.off_variance
        cells = _Smoother(patch, self.x, self.y, self.step, sigma)
        own, rest = cells.smooth_pixels(np.array([sources, patch.counts - total]))
        # The square of a Gaussian kernel is a narrower one, over 4 pi sigma².
        cells = _Smoother(patch, self.x, self.y, self.step, sigma / math.sqrt(2))
        (variance,) = cells.smooth_pixels(variance[None]) / (4 * math.pi * sigma**2)
        return own / self._acceptance / self._height, rest / np.sqrt(
            variance.clip(1e-300)
        )

    def isolated(self) -> Array:
        """Return a stack of the one image, which is 0 away from the detection."""
        return self._isolate(self._raw[None])

    def resampled(self) -> Array:
        """Return the same for Poisson draws around the counts, then mirrored.

        In the second half of the stack, each draw's noise is subtracted instead of
        added.
        """
        return self._isolate(self._raw + np.concatenate([self._noise, -self._noise]))

    @functools.cached_property
    def _noise(self) -> Array:
        """A stack of draws of the image's noise, from a fixed seed."""
        size = int(np.clip(_BUDGET // (2 * self._raw.size), *_PAIRS))
        patch, generator = self._patch, np.random.default_rng(SEED)
        # A sum of Poisson counts is one too, so a draw for each cell will do.
        cells = _Smoother(
            patch, self.x, self.y, max(self.step, self.sigma / 2), self.sigma
        )
        counts, off = cells.sums(patch.counts), None
        noise = np.zeros((size, len(counts)))
        if patch.off_variance is not None and patch.correlated_off:
            shared = cells.sums(np.sqrt(patch.off_variance))
            noise += generator.standard_normal((size, 1)) * shared
        elif patch.off_variance is not None:
            off = cells.sums(patch.off_variance)
        drawn = np.flatnonzero(counts if off is None else counts + off)
        off = None if off is None else off[drawn]
        noise[:, drawn] += poisson_noise(counts[drawn], off, size, generator)
        return np.asarray(cells.smooth_sums(noise) / self._acceptance)

    def _isolate(self, images: Array) -> Array:
        maxima = self._maxima(images) / self.plain_maximum
        scaled = images / np.where(maxima > 0, maxima, np.inf)[:, None, None]
        return np.asarray(np.minimum(scaled, self._ceiling, out=scaled))

    def _maxima(self, images: Array) -> Array:
        """Return each image's maximum in the detection, between the nodes too."""
        flat, each = images.reshape(len(images), -1), np.arange(len(images))
        best: NDArray[np.intp] = self._core[flat[:, self._core].argmax(axis=1)]
        top = flat[each, best]
        maxima = top.copy()
        for stride in (1, len(self.x)):
            before, after = (top - flat[each, best + s] for s in (-stride, stride))
            summit = (before >= 0) & (after >= 0)
            bend = np.where(summit & (before != after), before + after, np.inf)
            maxima += np.minimum((before - after) ** 2 / (8 * bend), top / 4)
        return np.asarray(maxima)


def _axis(low: float, high: float, margin: float, step: float) -> Array:
    half = math.ceil(((high - low) / 2 + margin) / step)
    return (low + high) / 2 + step * np.arange(-half, half + 1.0)
