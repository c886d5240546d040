"""Choose each plane's kernel, for a source of some size and spectrum.

For a source with the image s on the background b, the best weight of an event is
ln(1 + s / b) (Neyman & Pearson 1933). It is taken for a source that is just at the
threshold, on the image's typical background, and fitted with a Gaussian in each plane.
So a plane with a wide PSF or much background gets a wide or a low kernel, and cannot
hide what the others show.
"""

import functools
import math
import weakref
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..planes import Array, Planes
from ..psf import Psf
from .kernels import Kernels, Levels
from .rates import MIN_SIGMA

WEIGHTINGS = ("none", "spectrum", "soft")

_THRESHOLD = 5.0  # sigma before trials, of the source for which the weights are best
_SOFTER = 0.6  # added to the spectral index in the soft weighting
_PIXEL_VARIANCE = 1 / 6  # a pixel's own, and that of the source's place within one
# The widths to choose from, over the scale. Narrower ones would suit the core of a PSF
# with tails, but add more trials than they gain.
_RUNGS = 2 ** (np.arange(25) / 4)
_WORTH = 0.02  # the share of the likelihood ratio that a further width must gain
_RADII = 40
_LEVELS: weakref.WeakKeyDictionary[Planes, Levels] = weakref.WeakKeyDictionary()


class _Source(NamedTuple):
    """A source at the threshold, by plane and ring; lengths are in pixels."""

    radii: Array
    best: Array  # the best weight of an event
    counts: Array  # those of the ring, with the source
    gains: Array  # each plane's part in the log-likelihood ratio


def weightings(planes: Planes) -> tuple[int, ...]:
    """Return the numbers of those `WEIGHTINGS` that treat the planes differently."""
    energies, classes = planes.energies, planes.classes
    if len(planes) == 1 or not (seen := levels_of(planes).signal > 0).any():
        return (0,)
    if planes.response.signal is None:
        return (0,) if classes is None or not np.ptp(classes) else (1,)
    return (1,) if energies is None or not np.ptp(energies[seen, 0]) else (1, 2)


def levels_of(planes: Planes) -> Levels:
    """Return each plane's mean pixel, weighted with the signal.

    Without an exposure, the background's shape stands for it.
    """
    if planes not in _LEVELS:
        smooth = planes.background if planes.acceptance is None else planes.acceptance
        signal = smooth if planes.response.signal is None else planes.response.signal
        totals = np.maximum(signal.sum(axis=(1, 2)), 1e-300)

        def mean(data: Array) -> Array:
            """Round, so that the order of the pixels does not matter."""
            digits, power = np.frexp(np.einsum("pyx,pyx->p", signal, data) / totals)
            return np.asarray(np.ldexp(digits.round(8), power))

        level, alpha = mean(signal), np.zeros(len(planes))
        if planes.alpha is not None and not planes.shared_off:
            alpha = mean(planes.alpha)
        background = mean(smooth)
        sizes = np.maximum([np.count_nonzero(mask) for mask in planes.mask], 1)
        for plane, (known, size) in enumerate(zip(planes.known, sizes, strict=True)):
            if 2 * np.count_nonzero(known) > size:  # diffuse emission is noise too
                background[plane] += max(np.median(known[planes.mask[plane]]), 0)
        # A plane that is all but empty is taken to hold one event.
        background = np.maximum(background, 1 / sizes)
        _LEVELS[planes] = Levels(level, background, alpha)
    return _LEVELS[planes]


def finest_width(planes: Planes, pixel_size: float) -> float | None:
    """Return the PSF's width in the planes that do most to find a point source.

    It is in degrees, as ``pixel_size`` is, and `None` without a PSF.
    """
    psfs = planes.response.psfs
    if psfs is None or weightings(planes) == (0,):
        return None if planes.psf is None else planes.psf.width
    levels = levels_of(planes)
    return _finest_width(psfs, pixel_size, tuple(map(tuple, levels)))


@functools.lru_cache(maxsize=64)
def _finest_width(
    psfs: tuple[Psf, ...], pixel_size: float, levels: tuple[tuple[float, ...], ...]
) -> float:
    source = _at_threshold(Levels(*np.array(levels)), psfs, pixel_size, 0.0)
    widths = np.log([_width(psf) for psf in psfs])
    return math.exp(np.average(widths, weights=source.gains))


def kernels_for(
    planes: Planes, weighted: int, sigma: float, pixel_size: float | None
) -> Kernels:
    """Return the kernels of one weighting, for a source whose image has ``sigma``.

    That is in pixels, and through a PSF of the `finest_width`. Below that width, the
    kernels for a point source shrink. Unweighted, ``planes`` must be one.
    """
    levels, psfs = levels_of(planes), planes.response.psfs
    if not weighted:
        return Kernels(np.ones(1), np.full(1, sigma), levels)
    finest, widths = sigma, np.full(1, sigma)
    if psfs is None or pixel_size is None:
        psfs, pixel_size = (Psf.gaussian(sigma),) * len(planes), 1.0
    else:
        width = _finest_width(psfs, pixel_size, tuple(map(tuple, levels)))
        finest = max(width / pixel_size, 1.0)
        widths = max(sigma, finest) * _RUNGS
    if weighted == 2:
        assert planes.energies is not None
        low, high = planes.energies.T
        energies = np.sqrt(np.where(low > 0, low, high / 10) * high)
        levels = levels._replace(signal=levels.signal * energies**-_SOFTER)
    source = _at_threshold(levels, psfs, pixel_size, max(sigma**2 - finest**2, 0))
    shapes = np.exp(-0.5 * (source.radii / widths[:, None]) ** 2)
    # Around its maximum, the likelihood ratio falls with these squared differences.
    overlaps = (source.counts * source.best) @ shapes.T
    heights = overlaps / (source.counts @ (shapes**2).T + 1e-300)
    chosen = _few_widths(heights * overlaps / 2, _WORTH * source.gains.sum())
    widths = np.maximum(widths[chosen] * min(sigma / finest, 1), MIN_SIGMA)
    return Kernels(heights[np.arange(len(chosen)), chosen], widths, levels)


def _few_widths(gains: Array, worth: float) -> NDArray[np.intp]:
    """Return each plane's column of ``gains``, using only as many as are ``worth`` it.

    Each width costs a smoothing of its own.
    """
    chosen, most = [int(gains.sum(axis=0).argmax())], gains.max(axis=1).sum()
    while (old := gains[:, chosen].max(axis=1).sum()) + worth < most:
        more = [*chosen, chosen[0]]
        for place in [*range(len(more))][::-1] * 2:
            others = gains[:, more[:place] + more[place + 1 :]].max(axis=1)
            more[place] = int(np.maximum(gains, others[:, None]).sum(axis=0).argmax())
        if gains[:, more].max(axis=1).sum() <= old + worth:
            break
        chosen = more
    return np.asarray(np.take(chosen, gains[:, chosen].argmax(axis=1)))


def _at_threshold(
    levels: Levels, psfs: tuple[Psf, ...], pixel_size: float, variance: float
) -> _Source:
    """Return a Gaussian source with this ``variance`` that reaches `_THRESHOLD`."""
    radii, areas, images = _images(psfs, pixel_size, variance)
    signal, background, alpha = (column[:, None] for column in levels)
    ratios = signal / signal.max() * images / background
    events = areas * background / (1 + alpha)
    goal = _THRESHOLD**2 / 2
    flux = math.sqrt(2 * goal / np.sum(events * ratios**2))
    for _ in range(20):  # Newton's method, in the logarithms
        excess = flux * ratios
        best = np.log1p(excess)
        gains = (events * ((1 + excess) * best - excess)).sum(axis=1)
        if abs(miss := math.log(goal / gains.sum())) < 1e-3:
            break
        flux *= math.exp(miss * gains.sum() / np.sum(events * excess * best))
    return _Source(radii, best, events * (1 + excess), np.maximum(gains, 0))


@functools.lru_cache(maxsize=64)
def _images(
    psfs: tuple[Psf, ...], pixel_size: float, variance: float
) -> tuple[Array, Array, Array]:
    """Return the radii and areas of rings, and a source's density by plane and ring."""
    blur = math.sqrt(variance + _PIXEL_VARIANCE)
    widths = np.hypot([_width(psf) / pixel_size for psf in psfs], blur)
    radii = np.geomspace(widths.min() / 20, 8 * widths.max(), _RADII)
    areas = 2 * math.pi * radii**2 * math.log(radii[1] / radii[0])
    seen = {p: p.folded(blur * pixel_size).density(radii * pixel_size) for p in {*psfs}}
    return radii, areas, np.array([seen[psf] for psf in psfs]) * pixel_size**2


@functools.lru_cache(maxsize=1024)
def _width(psf: Psf) -> float:
    return psf.width
