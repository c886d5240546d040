"""The events of one run, and the steady sky that they show."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..multiscale.flat import FlatGrid
from ..multiscale.saddlepoint import gaussian_field
from ..psf import Psf
from ..smoothing import smooth

Array = NDArray[np.float64]

SIGMA = 2.0  # of the kernel, in pixels
_KERNEL = 1.4  # PSF widths; at few counts the best weights are wider than the PSF
_WIDE = 6 * SIGMA  # the scale on which the background is smooth
_WIDE_EVENTS = 400  # it is widened until so many events lie under it, on average
_SOURCE = 4.0  # the z, over the whole run, from which an excess counts as a source
_BANDS = 3


class SteadySky(NamedTuple):
    """What the kernel sums around each pixel over a whole run, if nothing varies.

    Attributes
    ----------
    background : numpy.ndarray
        The smooth background itself, in counts per pixel.
    means : numpy.ndarray
        The sum's mean, by energy band and pixel.
    variance, third : numpy.ndarray
        Its second and third cumulant.
    source : numpy.ndarray
        Whether these come from the events under the kernel, as on and around a steady
        source, and not from the background.
    peaks : numpy.ndarray
        Whether a steady source has its peak in the pixel.
    bands : numpy.ndarray
        The energy band of each event.
    quiet : numpy.ndarray
        Whether each event lies away from sources. These give the rate of the field.
    """

    background: Array
    means: Array
    variance: Array
    third: Array
    source: NDArray[np.bool_]
    peaks: NDArray[np.bool_]
    bands: NDArray[np.intp]
    quiet: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Events:
    """The events in a round field, in the order of time.

    Attributes
    ----------
    x, y : numpy.ndarray
        The offsets from the field's centre, to the west and north, in degrees.
    times, energies : numpy.ndarray
        In seconds and TeV.
    intervals : numpy.ndarray
        The start and stop of each stretch in which events were recorded.
    radius : float
        The radius of the field, in degrees.
    psf : Psf
        The PSF, which sets the kernel and the pixels.
    """

    x: NDArray[Any]
    y: NDArray[Any]
    times: Array
    energies: NDArray[Any]
    intervals: Array
    radius: float
    psf: Psf

    @functools.cached_property
    def pixel_size(self) -> float:
        """The side of a pixel, in degrees."""
        return _KERNEL * self.psf.width / SIGMA

    @property
    def grid(self) -> FlatGrid:
        """A square of pixels, whose middle one is the field's centre."""
        side = 2 * math.ceil(self.radius / self.pixel_size) + 1
        return FlatGrid((side, side))

    @property
    def centers(self) -> Array:
        """The x and y of each pixel."""
        side = self.grid.shape[0]
        return np.asarray(
            (np.indices((side, side))[::-1] - side // 2) * self.pixel_size
        )

    @property
    def used(self) -> NDArray[np.bool_]:
        """The pixels of the field."""
        return np.asarray(np.hypot(*self.centers) < self.radius)

    @property
    def pixels(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The row and column of each event."""
        places = np.rint(np.array([self.y, self.x]) / self.pixel_size).astype(np.intp)
        rows, columns = places + self.grid.shape[0] // 2
        return rows, columns

    def image(self, chosen: Any = slice(None)) -> Array:
        """Count some of the events in the pixels."""
        flat = np.ravel_multi_index(self.pixels, self.grid.shape)[chosen]
        counts = np.bincount(flat, minlength=math.prod(self.grid.shape))
        return counts.reshape(self.grid.shape).astype(float)

    def on_time(self, start: float = -math.inf, stop: float = math.inf) -> float:
        """Return for how many seconds between two times events were recorded."""
        return float(np.diff(np.clip(self.intervals, start, stop)).sum())

    def select(self, chosen: Any, **changes: Any) -> "Events":
        """Return some of the events."""
        arrays = {k: getattr(self, k)[chosen] for k in ("x", "y", "times", "energies")}
        return replace(self, **arrays | changes)

    def without(self, start: float, stop: float) -> "Events":
        """Return the run with a burst's time cut out, and a margin for its error."""
        start, stop = start - (stop - start) / 12, stop + (stop - start) / 12
        parts = np.vstack([self.intervals.clip(max=start), self.intervals.clip(stop)])
        outside = (self.times < start) | (self.times > stop)
        return self.select(outside, intervals=parts[parts[:, 1] > parts[:, 0]])


def steady_sky(events: Events) -> SteadySky:
    """Estimate the steady sky from the events' places and energies alone.

    The few events under one kernel would be a noisy estimate, and a burst would raise
    it. So a smooth background stands in for them, except where they exceed it.
    """
    grid, used, counts = events.grid, events.used, events.image()
    wide = math.sqrt(_WIDE_EVENTS * used.sum() / (4 * math.pi * max(counts.sum(), 1)))
    wide, sigmas = max(wide, _WIDE), SIGMA / np.sqrt([1, 2, 3])
    local = np.array([smooth(grid, counts, sigma) for sigma in sigmas])
    outside = used
    for _ in range(4):
        background, seen = used.astype(float), smooth(grid, counts * outside, wide)
        for _ in range(3):  # each round gives back curvature that smoothing took
            background *= seen / (smooth(grid, background * outside, wide) + 1e-100)
        sums = np.array([smooth(grid, background, sigma) for sigma in sigmas])
        z = gaussian_field(local[0] - sums[0], *sums) * used
        nearby = ndimage.maximum_filter(z, round(4 * SIGMA) + 1)  # reaches the wings
        if not (outside & (nearby > _SOURCE)).any():
            break
        outside = outside & (nearby <= _SOURCE)
    quiet = outside[events.pixels]
    energies = events.energies[quiet] if quiet.any() else np.zeros(1)
    edges = np.quantile(energies, np.arange(1, _BANDS) / _BANDS)
    bands = np.searchsorted(edges, events.energies)
    each = [events.image(bands == band) for band in range(_BANDS)]
    shares = np.array([smooth(grid, one * outside, wide) for one in each])
    own, source = [smooth(grid, one, SIGMA) for one in each], used & ~outside
    means = np.where(source, own, sums[0] * shares / (shares.sum(axis=0) + 1e-100))
    _, variance, third = np.where(source, local, sums) + 1e-30
    # A source is compared with the field's rate, whose noise then counts too.
    ticks = np.maximum(np.bincount(bands[quiet], minlength=_BANDS), 1)[:, None, None]
    ratio = 1 + source * (means**2 / ticks).sum(axis=0) / variance
    third = third * ratio * (2 * ratio - 1)
    peaks = (z > _SOURCE) & (z == nearby)
    return SteadySky(
        background, means, variance * ratio, third, source, peaks, bands, quiet
    )


def drifts(events: Events, sky: SteadySky) -> bool:
    """Return whether the field's mean position differs between parts of the run.

    It may shift by 6 errors and by 5% of the field's width, and further where up to a
    tenth of a bright burst's events pass for those of the field.
    """
    places = np.transpose([events.x, events.y]).astype(float)
    center, width = places[sky.quiet].mean(axis=0), places[sky.quiet].std(axis=0).max()
    for part in np.array_split(np.arange(len(places)), 6):
        if count := sky.quiet[part].sum():
            shift = places[part][sky.quiet[part]].mean(axis=0) - center
            allowed = 6 / math.sqrt(count) + 0.05 + 0.1 * (len(part) / count - 1)
            if math.hypot(*shift) > allowed * width:
                return True
    return False
