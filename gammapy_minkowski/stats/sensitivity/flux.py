"""The flux that the search finds half of the time, for each pixel of an image.

A formula gives an estimate for each pixel, which follows the exposure, the masks, the
background and the known sources. Its error depends on little but the number of counts
that the source needs, and is measured by injection at a few values of that.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..multiscale.grid import Grid
from ..multiscale.search import Search
from ..multiscale.weighting import layers
from ..planes import Array
from ..smoothing import smoothed
from .demands import Sky, Source, thresholds
from .formula import Formula
from .injection import median_flux

_BAND = math.log(2.5)  # the range of source counts that one patch stands for
_MAX_BANDS = 6
_SKIES = 192  # for all patches together
_LEAST_SKIES = 64
_OFF_COUNTS = 400  # that the background of On/Off data is averaged over


def half_found_flux(
    search: Search,
    number: int,
    signals: Array,
    source: Source,
    p_value: float,
    *,
    crowding: Any = 1.0,
    pixel: int | None = None,
) -> Array:
    """Return the flux for a source centred on each pixel of image ``number``.

    ``signals`` holds the counts per unit of flux for each energy bin that the image
    weights. ``crowding`` is the number of pixels on the nominal area of one. If only
    one ``pixel`` is wanted, the others are less exact. Masked pixels get NaN.
    """
    image, plan = search.images[number], search.plan
    bins, weights = layers(image, any(plan.weightings(image)))
    background, known, alpha = bins.background, bins.known, bins.alpha
    if alpha is not None and not plan.correlated_off:
        background = _averaged(plan.grid, background, alpha)
    sky, demands = (
        Sky(background, known, alpha, signals),
        thresholds(search, number, p_value),
    )
    exposed, expected = signals.any(axis=0), (background + known).sum(axis=0)
    usual = exposed & (expected <= np.quantile(expected[exposed], 0.9))
    formula = Formula(plan, demands, weights, _mean(sky, usual), source)
    flux, counts = formula(sky, image.used, crowding)
    valid = image.used & (counts > 0) & np.isfinite(counts)
    levels = np.log(np.where(valid, counts, 1))
    if pixel is None:
        bands = _bands(levels, valid & exposed)
    else:
        bands = [valid & exposed & (np.abs(levels - levels.flat[pixel]) < 0.1)]
    nodes = []
    for band in bands:
        own = _mean(sky, band if band.any() else usual)
        n_skies = max(_SKIES // len(bands), _LEAST_SKIES)
        found = median_flux(plan, demands, weights, own, source, n_skies)
        guess = formula.uniform(own)
        nodes.append((math.log(guess * own.signal.sum()), math.log(found / guess)))
    correction = np.interp(levels, *np.transpose(sorted(nodes)))
    return np.where(valid, flux * np.exp(correction), np.nan)


def _averaged(grid: Grid, background: Array, alpha: Array) -> Array:
    """Return a background without the noise of each pixel's own Off counts."""
    result = np.zeros_like(background)
    for target, image, own in zip(result, background, alpha, strict=True):
        if image.any():
            seen = own > 0
            off = float(np.mean(image[seen] / own[seen]))
            area = min(_OFF_COUNTS / off, float(seen.sum()))
            if area <= 1:
                target[:] = image
            else:
                sigma = max(math.sqrt(area / (4 * math.pi)), 0.5)
                target[:] = smoothed(grid, image, seen, sigma)
    return result


def _bands(levels: Array, valid: NDArray[np.bool_]) -> list[NDArray[np.bool_]]:
    """Group the pixels by their ``levels``, the logarithm of the source's counts."""
    if not valid.any():
        return [valid]
    low, high = np.quantile(levels[valid], [0.01, 1])
    number = min(max(math.ceil((high - low) / _BAND), 1), _MAX_BANDS)
    places = np.digitize(levels, np.linspace(low, high, number + 1)[1:-1])
    return [valid & (places == place) for place in np.unique(places[valid])]


def _mean(sky: Sky, band: NDArray[np.bool_]) -> Sky:
    """Return the mean pixel of a band, whose alpha is weighted by the background."""
    background, known, signals = (
        data[:, band].mean(axis=1) for data in (sky.background, sky.known, sky.signal)
    )
    background = np.maximum(background, 1e-12)
    if sky.alpha is None:
        return Sky(background, known, None, signals)
    alpha = (sky.alpha * sky.background)[:, band].mean(axis=1) / background
    return Sky(background, known, alpha, signals)
