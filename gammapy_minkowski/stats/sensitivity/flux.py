"""The flux that the search finds half of the time, for each pixel of an image.

A formula gives an estimate for each pixel, which follows the exposure, the masks, the
background and the known sources. Its error depends on little but the number of counts
that the source needs, and is measured by injection at a few values of that.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..multiscale.search import Channel, Plan, Search
from ..off_counts import with_smooth_background
from ..planes import Array, BackgroundError, Planes
from .demands import Expected, SeenSource, Threshold, thresholds
from .formula import Formula
from .injection import median_flux

# The error of the fitted background, if a source of some flux lay on some pixel
Refit = Callable[[int, float], BackgroundError | None]

_BAND = math.log(2.5)  # the range of source counts that one patch stands for
_MAX_BANDS = 6
_SKIES = 192  # for all patches together
_LEAST_SKIES = 64
_REFITS = 16  # a brighter source makes the background's fit take more of it
_RESELS = 50  # of the finest scale, over which Off counts are averaged
_PRIOR_STEP = 4.0  # the most between two values of ln prior that are interpolated


def half_found_flux(
    search: Search,
    number: int,
    image: Planes,
    source: SeenSource,
    p_value: float,
    *,
    refit: Refit,
    crowding: Any = 1.0,
    pixel: int | None = None,
) -> Array:
    """Return the flux for a source centred on each pixel of image ``number``.

    ``image`` holds that image's planes, or their sum if they are not weighted, with the
    signal of the source. ``crowding`` is the number of pixels on the nominal area of
    one. If only one ``pixel`` is wanted, others are less exact. Masked ones get NaN.
    """
    log_prior = search.log_prior(number, np.arange(image.used.size))
    log_prior = np.broadcast_to(log_prior, image.used.size).reshape(image.used.shape)
    wanted = log_prior[image.used] if pixel is None else log_prior.flat[pixel]
    count = math.ceil(np.ptp(wanted) / _PRIOR_STEP)
    nodes, flux = np.linspace(wanted.min(), wanted.max(), min(count, 4) + 1), 0
    for node, one_hot in zip(nodes, np.eye(len(nodes)), strict=True):
        demands = thresholds(search, number, p_value, node)
        own = _flux(
            search.plan,
            demands,
            image,
            source,
            refit=refit,
            crowding=crowding,
            pixel=pixel,
        )
        flux += np.interp(log_prior, nodes, one_hot) * own
    return np.asarray(flux)


def _flux(
    plan: Plan,
    demands: dict[Channel, Threshold],
    image: Planes,
    source: SeenSource,
    *,
    refit: Refit,
    crowding: Any,
    pixel: int | None,
) -> Array:
    """Return `half_found_flux` for the same ``demands`` everywhere."""
    background, known, signals = image.background, image.known, image.response.signal
    assert signals is not None
    if image.alpha is not None and not plan.correlated_off:
        area = _RESELS * 4 * math.pi * plan.sigmas[0] ** 2
        background = with_smooth_background(image, plan.grid, area).background
    sky = Expected(background, known, image.alpha, signals)
    exposed, expected = signals.any(axis=0), (background + known).sum(axis=0)
    usual = exposed & (expected <= np.quantile(expected[exposed], 0.9))
    formula = Formula(plan, demands, _mean(sky, usual), source)
    flux, counts = formula(sky, image.used, crowding, image.error)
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
        found = median_flux(plan, demands, own, source, n_skies)
        guess = formula.uniform(own)
        nodes.append((math.log(guess * own.signal.sum()), math.log(found / guess)))
    correction = np.exp(np.interp(levels, *np.transpose(sorted(nodes))))
    correction[~valid] = np.nan
    flux *= correction
    for _ in range(_REFITS if image.error is not None and valid.any() else 0):
        best = int(np.nanargmin(flux)) if pixel is None else pixel
        error = refit(best, before := float(flux.flat[best]))
        if error is image.error:
            break
        flux = correction * formula(sky, image.used, crowding, error)[0]
        if flux.flat[best] < 1.01 * before:
            break
    return flux


def _bands(levels: Array, valid: NDArray[np.bool_]) -> list[NDArray[np.bool_]]:
    """Group the pixels by their ``levels``, the logarithm of the source's counts."""
    if not valid.any():
        return [valid]
    low, high = np.quantile(levels[valid], [0.01, 1])
    number = min(max(math.ceil((high - low) / _BAND), 1), _MAX_BANDS)
    places = np.digitize(levels, np.linspace(low, high, number + 1)[1:-1])
    return [valid & (places == place) for place in np.unique(places[valid])]


def _mean(sky: Expected, band: NDArray[np.bool_]) -> Expected:
    """Return the mean pixel of a band, whose alpha is weighted by the background."""
    background, known, signals = (
        data[:, band].mean(axis=1) for data in (sky.background, sky.known, sky.signal)
    )
    background = np.maximum(background, 1e-12)
    if sky.alpha is None:
        return Expected(background, known, None, signals)
    alpha = (sky.alpha * sky.background)[:, band].mean(axis=1) / background
    return Expected(background, known, alpha, signals)
