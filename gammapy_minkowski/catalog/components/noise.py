"""One image as a fit sees it: Poisson counts, and the errors of their background."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...stats.multiscale.grid import Grid
from ...stats.multiscale.search import Plan
from ...stats.planes import Array, Planes

_OFF_EVENTS = 100  # under the kernel that gives the variance of a measured background


@dataclass(frozen=True)
class Observed:
    """Flat arrays, with one value for each pixel.

    Attributes
    ----------
    used : numpy.ndarray
        Whether the pixel is unmasked.
    counts, expected : numpy.ndarray
        The counts, and their mean without any source. For independent Off counts both
        are shifted, so that ``expected`` is also the variance of their difference.
    margin : numpy.ndarray or None
        What ``expected`` lacks to the highest background that the user allows.
    uncertainty, off_noise : numpy.ndarray or None
        Errors of the background that neighbours share: the user's, and that of Off
        counts from overlapping rings.
    """

    used: NDArray[np.bool_]
    counts: Array
    expected: Array
    margin: Array | None = None
    uncertainty: Array | None = None
    off_noise: Array | None = None

    @classmethod
    def of(cls, image: Planes, plan: Plan, emission: NDArray[np.bool_]) -> "Observed":
        """Prepare an image whose significant pixels are ``emission``."""
        total = image.total
        counts, nominal, known = total.counts[0], total.background[0], total.known[0]
        alpha = None if total.alpha is None else total.alpha[0]
        background, epsilon = nominal, plan.background_uncertainty
        margin = uncertainty = off_noise = None
        if epsilon:
            background = nominal * _local_norm(image, plan, emission)
            margin = ((1 + epsilon) * nominal - background).ravel()
            uncertainty = epsilon * nominal.ravel()
        expected = background + known
        if alpha is not None and plan.correlated_off:
            off_noise = np.sqrt(alpha * nominal).ravel()
        elif alpha is not None:
            variance = _smooth_variance(nominal, alpha, image.used, plan.grid)
            counts, expected = counts - background + variance, known + variance
        # A negative known source may cancel the background.
        expected = np.maximum(expected, 1e-6 * nominal.mean() + 1e-300)
        counts, expected = (np.array(a, float).ravel() for a in (counts, expected))
        return cls(image.used.ravel(), counts, expected, margin, uncertainty, off_noise)


def _smoothed(
    images: list[Array], used: NDArray[np.bool_], grid: Grid, sigma: float
) -> Array:
    result = np.zeros((len(images), *grid.shape))
    for tile in grid.tiles(used, sigma):
        parts = grid.smooth(images, [1] * len(images), sigma, tile)
        for target, part in zip(result, parts, strict=True):
            target[tile] = part
    return result


def _local_norm(image: Planes, plan: Plan, emission: NDArray[np.bool_]) -> Array:
    """Return the background's norm around each pixel, within the user's uncertainty.

    Fitting against the highest background would make every source too faint and too
    small, and the nominal one would let sources grow into its errors.
    """
    total = image.total
    counts, background, known = total.counts[0], total.background[0], total.known[0]
    quiet, epsilon = ~emission.reshape(counts.shape), plan.background_uncertainty
    images = [(counts - background - known) * quiet, background * quiet]
    excess, level = _smoothed(images, image.used, plan.grid, 2 * plan.sigmas[-1])
    shift = excess / (level + epsilon**-2)
    return np.asarray(1 + np.clip(shift, -min(epsilon, 0.9), epsilon))


def _smooth_variance(
    background: Array, alpha: Array, used: NDArray[np.bool_], grid: Grid
) -> Array:
    """Return the variance of On less Off counts, free of each pixel's own noise."""
    events = np.divide(background, alpha, out=np.zeros(alpha.shape), where=alpha > 0)
    sigma = max(math.sqrt(_OFF_EVENTS / (2 * math.pi * events[used].mean())), 2.0)
    images = [(1 + alpha) * background, used.astype(float)]
    total, weight = _smoothed(images, used, grid, sigma)
    return np.asarray(total / np.maximum(weight, 1e-300))
