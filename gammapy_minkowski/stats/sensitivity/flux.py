"""The flux that the search finds half of the time, for each pixel of an image.

A filter in the shape of the source gives a formula for each pixel, which follows the
exposure, the masks, the background and the known sources. What the search needs beyond
that formula depends on little but the counts under the source. It is measured by
injection, at a few levels of these.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize, signal

from ..excursion.field import weighted_sum
from ..excursion.flat import FlatGrid
from ..excursion.grid import Grid
from ..excursion.image import Array
from ..excursion.search import Plan, Search
from ..smoothing import smooth, smoothed
from .injection import Sky, Source, median_flux, thresholds

_LEVEL = 5.0  # of the formula; the injections correct it
_BAND = math.log(6)  # the range of counts that one patch stands for
_MAX_BANDS = 6
_SKIES = 160  # for all patches together
_LEAST_SKIES = 48
_OFF_COUNTS = 400  # that the background of On/Off data is averaged over

_Fold = Callable[[Array, Array], Any]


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
    weightings = plan.weightings(image)
    (_, background, known, alpha), weights = image.layers(any(weightings))
    if alpha is not None and not plan.correlated_off:
        background = _averaged(plan.grid, background, alpha)
    sky = Sky(background, known, alpha, signals)
    formula = _Formula(plan, weightings, weights, signals, source)
    flux, counts = formula(sky, lambda *pair: _fold(plan.grid, *pair), crowding)
    valid = image.used & np.isfinite(flux) & np.isfinite(counts)
    if not valid.any() or (pixel is not None and not valid.flat[pixel]):
        return np.full(flux.shape, np.nan)
    if pixel is None:
        bands = _bands(counts, valid)
    else:
        bands = [valid & (np.abs(counts - counts.flat[pixel]) < 0.2)]
    demands, nodes = thresholds(search, number, p_value), []
    uniform = [own for band in bands if (own := _mean(sky, band)).signal.any()]
    for own in uniform:
        n_skies = max(_SKIES // len(uniform), _LEAST_SKIES)
        found = median_flux(plan, demands, weights, own, source, n_skies)
        as_pixel = Sky(*(a if a is None else a[:, None] for a in own))  # type: ignore[arg-type]
        guess, level = formula(as_pixel, lambda kernel, data: kernel.sum() * data, 1.0)
        nodes.append((level.item(), math.log(found / guess.item())))
    if not nodes:
        return np.full(flux.shape, np.nan)
    correction = np.interp(counts, *np.transpose(sorted(nodes)))
    return np.where(valid, flux * np.exp(correction), np.nan)


class _Formula:
    """The flux at which the sum under a filter reaches `_LEVEL`, with its skewness."""

    def __init__(
        self,
        plan: Plan,
        weightings: tuple[bool, ...],
        weights: Array,
        signals: Array,
        source: Source,
    ) -> None:
        self._plan, self._filters = plan, []
        aspect = plan.grid.aspect if isinstance(plan.grid, FlatGrid) else 1.0
        blur = plan.sigmas[0] * np.sqrt([aspect / 2, 1 / aspect / 2])
        half = math.ceil(source.reach * max(aspect, 1 / aspect) ** 0.5 + 3 * max(blur))
        shares = source.images(half, aspect=aspect)
        totals = signals.reshape(len(signals), -1).sum(axis=1)
        for weighted in weightings:
            own = weights if weighted else np.ones(len(weights))
            shape = weighted_sum(own * totals / (own @ totals), shares)
            taper = ndimage.gaussian_filter(shape, blur, mode="constant")
            self._filters.append((own, shape, taper / taper.max()))

    def __call__(self, sky: Sky, fold: _Fold, crowding: Any) -> tuple[Array, Array]:
        """Return the flux, and ln of the effective counts under the filter."""
        uncertainty, results = self._plan.background_uncertainty, []
        for weights, shape, taper in self._filters:
            noise = np.maximum((1 + uncertainty) * sky.background + sky.known, 0)
            if sky.alpha is not None:
                shared = taper.sum() ** 2 / np.square(taper).sum()
                shared = shared if self._plan.correlated_off else 1
                noise = noise + shared * sky.alpha * sky.background
            spread = 1 + (1 - np.square(shape).sum()) * (crowding - 1)
            gain = fold(taper * shape, weighted_sum(weights, sky.signal))
            jump = fold(taper**2 * shape, weighted_sum(weights**2, sky.signal))
            variance = spread * fold(taper**2, weighted_sum(weights**2, noise))
            offset = 0.0
            if uncertainty:
                offset = fold(taper, weighted_sum(weights, sky.background))
            with np.errstate(all="ignore"):
                jump = jump / gain
                needed = _LEVEL * np.sqrt(variance) + _LEVEL**2 / 6 * jump
                flux = (needed + uncertainty * spread * offset) / gain
                results.append((flux, np.log(variance / jump**2 + 1e-12)))
        return np.fmin.reduce([flux for flux, _ in results]), results[0][1]


def _fold(grid: Grid, kernel: Array, image: Array) -> Array:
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


def _bands(counts: Array, valid: NDArray[np.bool_]) -> list[NDArray[np.bool_]]:
    """Group the pixels by their ``counts``, a logarithm."""
    low, high = np.quantile(counts[valid], [0.01, 1])
    number = min(max(math.ceil((high - low) / _BAND), 1), _MAX_BANDS)
    places = np.digitize(counts, np.linspace(low, high, number + 1)[1:-1])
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
