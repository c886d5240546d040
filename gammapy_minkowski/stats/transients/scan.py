"""Each pixel's strongest window of time, and how often a steady sky holds its like.

Time is measured by the events of the field: a window that holds the share f of them
expects the share f of the steady sky. So pauses and changes of the whole field's rate
drop out. The windows begin and end at events near the pixel.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...utils.jit import kernel
from ..multiscale.rates import Rates
from ..multiscale.saddlepoint import effective_counts, gaussian_field
from ..smoothing import smooth
from .events import SIGMA, Array, Events, steady_sky

_REACH = round(4 * SIGMA)  # pixels
_TILE = 12  # pixels
_STEPS = 12  # a window's ends move in steps of this part of its events, or of one
_END_WEIGHT = 0.3  # an event with less of the kernel's weight ends no window
_FEWEST = 8  # of the field's events; fewer measure a window's length too roughly
# Each factor 4 in duration gets half of the false alarms of the one before. That is
# midway between treating all windows alike, and all durations.
_POWER = 0.5
# A steady source is the likeliest place of a flare, so their peaks get this part.
_SOURCE_SHARE = 0.25
# Peaks times windows is too high a count, and more so at few events, where the peaks'
# rates are upper limits. So it gets a factor, which falls as a power of the shortest
# window's effective counts below _DENSE. The benchmark make_factor.py fits both.
_FACTOR, _SPARSE_POWER, _DENSE = 0.53, 0.28, 0.5
_COUNTS = np.geomspace(1e-3, 1e4, 15)  # effective counts at which rates are looked up
_TILTS = np.geomspace(1e-3, 30, 100)


class Limits(NamedTuple):
    """The durations that are tried, and between which times; all in seconds."""

    shortest: float
    longest: float = 1e30  # not infinite, which JSON cannot hold
    start: float = -1e30
    stop: float = 1e30


class Scan(NamedTuple):
    """Images of each pixel's strongest window.

    ``z`` is its significance before trials, and ``start`` and ``stop`` are the times of
    its first and last event. ``log_number`` is the logarithm of the number of bursts as
    strong that the whole search of the run finds on a steady sky.
    """

    z: Array
    start: Array
    stop: Array
    log_number: Array


class BurstSearch:
    """The search of one run. What depends on the events' places is worked out once.

    ``weights`` is an image of a prior, over its mean in all runs' fields.
    """

    def __init__(
        self, events: Events, limits: Limits, weights: NDArray[Any] | None = None
    ) -> None:
        self.weights = weights
        self.events, self.limits, self.sky = events, limits, steady_sky(events)
        used = events.used
        fill = smooth(events.grid, used, SIGMA)[used] / (2 * math.pi * SIGMA**2)
        fill = fill[:: len(fill) // 1000 + 1]
        self._rates = [Rates.of(SIGMA, used.sum(), [m], fill) for m in _COUNTS]

    def clock(self, at: Array, times: Array | None = None) -> Array:
        """Return the share of the field's events before each time, by energy band."""
        times, sky = self.events.times if times is None else times, self.sky
        shares = []
        for band in range(len(sky.means)):
            ticks = np.sort(times[sky.quiet & (sky.bands == band)])
            ranks = np.searchsorted(ticks, at) + np.searchsorted(ticks, at, "right")
            shares.append(ranks / max(2 * len(ticks), 1))
        return np.stack(shares, axis=-1)

    def permuted(self, rng: np.random.Generator) -> Array:
        """Return the events' times, exchanged at random within each energy band."""
        times = self.events.times.copy()
        for band in range(len(self.sky.means)):
            own = self.sky.bands == band
            times[own] = rng.permutation(times[own])
        return times

    def scan(
        self, where: NDArray[np.bool_] | None = None, times: Array | None = None
    ) -> Scan:
        """Search some or all pixels, with the events' own ``times`` or with others."""
        events, limits, sky = self.events, self.limits, self.sky
        where = events.used if where is None else where
        times = events.times if times is None else times
        span = float(np.diff(self.clock(np.array(limits[2:]), times).mean(axis=1))[0])
        on_time = max(events.on_time(limits.start, limits.stop), limits.shortest)
        tick = 1 / max(sky.quiet.sum(), 1)
        least = max(span * limits.shortest / on_time, _FEWEST * tick)
        most = max(min(span * limits.longest / on_time, span, 0.5), least)
        order = np.argsort(times, kind="stable")
        order = order[(times[order] >= limits.start) & (times[order] <= limits.stop)]
        rows, columns = (pixel[order] for pixel in events.pixels)
        clock, times = self.clock(times[order], times), times[order]
        found = np.zeros((4, *where.shape))
        parts = sky.variance, sky.third, sky.source, np.where(sky.peaks, 100, _STEPS)
        moments = np.stack([*parts, *sky.means], axis=-1)
        for top in range(0, len(where), _TILE):
            strip = np.flatnonzero(
                (rows >= top - _REACH) & (rows < top + _TILE + _REACH)
            )
            for left in range(0, len(where), _TILE):
                pixels = np.argwhere(where[top : top + _TILE, left : left + _TILE])
                if len(pixels):
                    places = columns[strip] - left
                    near = strip[(places >= -_REACH) & (places < _TILE + _REACH)]
                    own = rows[near], columns[near], times[near], clock[near]
                    bounds = least, most, limits.longest, tick
                    pixels = np.ascontiguousarray(pixels + np.array([top, left]))
                    _best_windows(pixels, *own, moments, bounds, found)
        total, share, start, stop = found
        # On a source, the events in and outside the window add up to a fixed number.
        mean, fixed = share * sky.means.sum(axis=0), share * sky.source
        variance = share * sky.variance * (1 - fixed)
        third = share * sky.third * (1 - fixed) * np.maximum(1 - 2 * fixed, 1e-3)
        z = np.maximum(
            gaussian_field(total - mean, mean, variance, third), 0, dtype=float
        )
        log_number, high = np.full(z.shape, np.inf), z > 2
        m = effective_counts(variance[high], third[high])
        windows = _windows(z[high], m, share[high], least, most, max(span, most))
        sparse = np.minimum(m * least / share[high] / _DENSE, 1)
        places = self._log_peaks(z[high], m) + np.log(_FACTOR * sparse**_SPARSE_POWER)
        weights = np.ones(z.shape) if self.weights is None else self.weights
        places -= np.log(weights[high])
        if count := sky.peaks.sum():
            # No prior gives the sources more than their part of the run's false alarms.
            parts = (
                _SOURCE_SHARE / count * weights.clip(max=weights[events.used].mean())
            )
            own = special.log_ndtr(-z[high]) - np.log(parts[high])
            places -= math.log1p(-_SOURCE_SHARE)
            places = np.where(sky.peaks[high], np.minimum(own, places), places)
        log_number[high] = places + np.log(windows)
        return Scan(z, start, stop, log_number)

    def _log_peaks(self, z: Array, m: Array) -> Array:
        """Return ln of the number of peaks in one image, if all had these counts m."""
        place = np.interp(np.log(m), np.log(_COUNTS), np.arange(len(_COUNTS)))
        shares = np.maximum(1 - np.abs(place - np.arange(len(_COUNTS))[:, None]), 0)
        return np.asarray((shares * [one.peaks(z) for one in self._rates]).sum(axis=0))


def _windows(
    z: Array, m: Array, share: Array, least: float, most: float, span: float
) -> Array:
    """Return the number of independent windows that a peak is to be charged with.

    A window with mu expected and k = mu e^t observed events stops being the best of its
    neighbours once either end moves by 1 / h of its length, with h = mu (e^t - 1 - t).
    So there are h^2 / f^2 windows per unit of start and of length f, and about h / f
    per unit of start at the shortest length. Each gets a part of the false alarms that
    goes with f^(1 - ``_POWER``).
    """
    ratios = _TILTS * np.exp(_TILTS) - np.expm1(_TILTS)  # z^2 / 2 mu
    parts = (np.expm1(_TILTS) - _TILTS) / ratios
    h = z**2 / 2 * np.interp(np.log(z**2 / (2 * m)), np.log(ratios), parts)
    inner = span * (least**-_POWER - most**-_POWER) / _POWER
    inner -= (most ** (1 - _POWER) - least ** (1 - _POWER)) / (1 - _POWER)
    shortest = 4 * (span - least) * least**-_POWER
    total = h**2 * inner + h * shortest + most ** (1 - _POWER)
    return np.asarray(total * share ** (_POWER - 1))


@kernel
def _best_windows(
    pixels: NDArray[np.intp],
    rows: NDArray[np.intp],
    columns: NDArray[np.intp],
    times: Array,
    clock: Array,
    moments: Array,
    bounds: tuple[float, float, float, float],
    found: Array,
) -> None:
    """Write each pixel's best window into ``found``: its sum, share, start and stop.

    A window is judged by the likelihood ratio of a Poisson count with its sum's
    cumulants, less its part of the trials. Among many events, only every few are tried.
    """
    least, most, longest, tick = bounds
    offsets = np.arange(_TILE + _REACH)
    weights = np.exp(-0.5 * (offsets / SIGMA) ** 2) * (offsets <= _REACH)
    before, after, ticks, at = np.empty((4, len(times)))
    for p in range(len(pixels)):
        row, column = pixels[p, 0], pixels[p, 1]
        variance, third, source, steps = moments[row, column, :4]
        means = moments[row, column, 4:]
        mean, scale = means.sum(), variance / third
        count, total = 0, 0.0
        for i in range(len(times)):
            weight = weights[abs(rows[i] - row)] * weights[abs(columns[i] - column)]
            if weight > _END_WEIGHT:
                before[count], after[count], at[count] = total, total + weight, times[i]
                ticks[count] = 0.0
                for band in range(clock.shape[1]):
                    ticks[count] += clock[i, band] * means[band] / mean
                count += 1
            total += weight
        best, length = -math.inf, 1
        while length < count:
            step = 1 + int(length / steps)
            for first in range(0, count - length, step):
                last = first + length
                share, total = ticks[last] - ticks[first], after[last] - before[first]
                # The clock counts the excess too. Without half of it, the Poisson tail
                # is that of drawing the window's events from those of the run.
                share -= ((total - share * mean) * scale / 2 - 1) * tick * (1 - source)
                share = max(share, least)
                excess = (total - share * mean) * scale
                mu, rest = share * variance * scale**2, 1 - share * source
                if share > most or excess <= 0 or excess**2 < 2 * mu * rest * best:
                    continue
                ratio = (mu + excess) * math.log1p(excess / mu) - excess
                score = ratio / rest + (1 - _POWER) * math.log(share)
                if score > best and at[last] - at[first] <= longest:
                    best = score
                    found[:, row, column] = total, share, at[first], at[last]
            length += step
