"""Off counts: whether pixels share them, their alpha, and a smooth background."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .multiscale.grid import Grid
from .planes import Array, Planes
from .smoothing import smooth

_SAMPLE = 4000  # pixels in which the scatter of alpha is looked for
_STEADY = 0.01  # the squared relative scatter of alpha that is ignored
_EVENTS = 1000  # Off events from which the mean and the variance of alpha are taken
_LEAST_EVENTS = 100  # Off events that a smooth background rests on


def are_shared(off: Array) -> bool:
    """Return whether neighbouring Off counts scatter less than independent ones do.

    Second differences along the last axis remove any gradient of the acceptance.
    Masked pixels are NaN.
    """
    with np.errstate(all="ignore"):
        left, middle, right = off[..., :-2], off[..., 1:-1], off[..., 2:]
        ratios = (left - 2 * middle + right) ** 2 / (left + 4 * middle + right)
    ratios = ratios[np.isfinite(ratios)].clip(max=16)
    # Independent counts give a mean of 1, with a variance of 4 over their number.
    return bool(ratios.size and ratios.mean() < 1 - max(0.1, 7 / ratios.size**0.5))


def steady_alpha(
    grid: Grid, alpha: Array, off: Array, used: NDArray[np.bool_]
) -> Array:
    """Return for one image an alpha that does not follow each pixel's Off events.

    In a sum of data with unlike alphas, a pixel's alpha is the mean over its own
    events, and is unknown (0) without any. The background alpha * off then has the
    variance <alpha^2> / <alpha> times itself. Both moments are taken from the
    surroundings: the mean of n events scatters by the variance of alpha over n.
    """
    seen = used & (off > 0) & (alpha > 0)
    if not seen.any() or not (
        (used & (alpha == 0)).any() or _scatter(grid, alpha, off, seen) > _STEADY
    ):
        return alpha
    off = np.where(seen, off, 0)
    sigma = max(_width(_EVENTS, off.sum() / used.sum(), used.sum()), 4.0)

    def mean(values: Array, weights: Array) -> Array:
        floor = weights.sum() / used.sum() * 1e-3  # the whole image, far from events
        total = smooth(grid, values, sigma) + floor * values.sum() / weights.sum()
        return np.asarray(total / (smooth(grid, weights, sigma) + floor))

    first = mean(alpha * off, off)
    variance = mean((alpha - first) ** 2 * off, seen.astype(float))
    return np.where(used, first + variance / first, alpha)


def _scatter(grid: Grid, alpha: Array, off: Array, seen: NDArray[np.bool_]) -> float:
    """Return the relative variance of one event's alpha, about that of neighbours.

    Their median follows gradients and the steps at the rims of stacked runs.
    """
    pixels = np.flatnonzero(seen)
    pixels = pixels[:: len(pixels) // _SAMPLE + 1]
    around = np.vstack([pixels, grid.neighbours(pixels)])
    values = np.where(around >= 0, alpha.ravel()[around], 0)
    median = np.nanmedian(np.where(values > 0, values, np.nan), axis=0)
    return float(np.mean((values[0] / median - 1) ** 2 * off.ravel()[pixels]))


def _width(events: float, per_pixel: float, n_pixels: float) -> float:
    """Return the sigma of a Gaussian that holds so many events, within the image."""
    return math.sqrt(min(events / max(per_pixel, 1e-300), 4 * n_pixels) / (4 * math.pi))


def smooth_ratio(
    grid: Grid, background: Array, alpha: Array, acceptance: Array, sigma: float
) -> Array:
    """Return the local Off counts over their acceptance; 0 where alpha is."""
    seen = alpha > 0
    events, exposed = (
        smooth(grid, np.where(seen, data, 0).clip(0) / np.where(seen, alpha, 1), sigma)
        for data in (background, acceptance)
    )
    return np.asarray(
        np.divide(events, exposed, out=0 * events, where=seen & (exposed > 0))
    )


def with_smooth_background(planes: Planes, grid: Grid, area: float) -> Planes:
    """Return On/Off planes as plain ones, whose background may be taken as exact.

    The Off counts are smoothed until they tell as much as the On counts of ``area``
    pixels would.
    """
    if planes.alpha is None or planes.acceptance is None:
        return planes
    measured = planes.alpha.any(axis=(1, 2))
    background, own = planes.background.copy(), planes.alpha[measured]
    shape = planes.acceptance[measured].sum(axis=0)
    if shape.any():
        alpha = (own * planes.acceptance[measured]).sum(axis=0) / np.maximum(
            shape, 1e-300
        )
        typical, seen = float(np.median(alpha[shape > 0])), int(np.count_nonzero(shape))
        # A ring holds the counts of 1 / alpha pixels, which its neighbours share.
        pixels = max(area - 1 / typical, 0) if planes.shared_off else area * typical
        per_pixel = shape.sum() / seen / (1 if planes.shared_off else typical)
        sigma = _width(max(pixels * per_pixel, _LEAST_EVENTS), per_pixel, seen)
        total = background[measured].sum(axis=0)
        ratio = smooth_ratio(grid, total, alpha, shape, max(sigma, 0.5))
        # No Off event nearby does not make the background 0.
        least = 0.5 / (4 * math.pi * sigma**2 * per_pixel)
        background[measured] = planes.acceptance[measured] * np.maximum(
            ratio, min(least, 0.1)
        )
    return replace(
        planes,
        background=background,
        alpha=None,
        acceptance=None,
        shared_off=False,
        parts=(),
    )
