"""From the strongest windows of a run's pixels to separate bursts."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .events import SIGMA, Array, Events
from .scan import BurstSearch, Scan

CONTAINMENT = 0.9  # the share of a burst's events that its circle holds
FEWEST_EVENTS = 30  # away from sources; fewer cannot tell the rate of a field


class Burst(NamedTuple):
    """A burst's `Scan.log_number`, its pixel's x and y, and its first and last time."""

    log_number: float
    x: float
    y: float
    start: float
    stop: float


class Measured(NamedTuple):
    """What is measured in the circle around a burst.

    ``error`` is that of the position along one axis. ``circle`` marks the events in
    the circle, at any time. ``steady`` is the number that the circle would hold over
    the whole run without the burst, and ``background`` the part between ``start`` and
    ``stop``, with the variance ``background_variance``.
    """

    x: float
    y: float
    error: float
    start: float
    stop: float
    circle: NDArray[np.bool_]
    steady: float
    background: float
    background_variance: float


def find_bursts(search: BurstSearch, log_number: float) -> list[Burst]:
    """Return the bursts that a steady sky holds less often than this, strongest first.

    Around each burst, the search is repeated with that time cut out. So its wings give
    no further burst, and a second one from the same place is still found. What is found
    right beside a burst, such as a slow decay, becomes part of it.
    """
    events, scan = search.events, search.scan()
    bursts: list[Burst] = []
    left = events.used
    while (burst := _strongest(events, scan, left)).log_number < log_number:
        near = left & (_distances(events, burst) < _reach(search, burst))
        left, rest = left & ~near, events
        while burst.log_number < log_number:
            whole = _join(bursts, burst, 3 * SIGMA * events.pixel_size)
            rest = rest.without(whole.start, whole.stop)
            again = BurstSearch(rest, search.limits, search.weights)
            if again.sky.quiet.sum() < FEWEST_EVENTS:
                break
            burst = _strongest(rest, again.scan(near), near)
    return sorted(bursts)


def _strongest(events: Events, scan: Scan, where: NDArray[np.bool_]) -> Burst:
    numbers = np.where(where, scan.log_number, np.inf)
    parts = numbers, *events.centers, scan.start, scan.stop
    return Burst(*(float(part.flat[numbers.argmin()]) for part in parts))


def _distances(events: Events, burst: Burst) -> Array:
    return np.asarray(np.hypot(*(events.centers - [[[burst.x]], [[burst.y]]])))


def _reach(search: BurstSearch, burst: Burst) -> float:
    """Return where wings that fall as r^-4 drop below a tenth of the background."""
    events, sigma = search.events, SIGMA * search.events.pixel_size
    during = (events.times >= burst.start) & (events.times <= burst.stop)
    core = np.hypot(events.x - burst.x, events.y - burst.y) < 2 * sigma
    mean = (during & search.sky.quiet).sum() * (2 * sigma / events.radius) ** 2
    return float(
        2 * sigma * max(2 * (during & core).sum() / max(mean, 0.1), 16) ** 0.25
    )


def _join(bursts: list[Burst], new: Burst, radius: float) -> Burst:
    """Add a burst to the list, as one with those that it touches, and return that."""
    for old in bursts:
        gap = max(old.start, new.start) - min(old.stop, new.stop)
        longer = max(old.stop - old.start, new.stop - new.start)
        if math.hypot(old.x - new.x, old.y - new.y) < radius and gap <= longer / 4:
            bursts.remove(old)
            start, stop = min(old.start, new.start), max(old.stop, new.stop)
            return _join(bursts, min(old, new)._replace(start=start, stop=stop), radius)
    bursts.append(new)
    return new


def measure(search: BurstSearch, burst: Burst, others: list[Burst]) -> Measured:
    """Fit a burst's position, and count its background outside all bursts."""
    events, psf = search.events, search.events.psf
    radius, center = psf.containment_radius(CONTAINMENT), np.array([burst.x, burst.y])
    places = np.transpose([events.x, events.y]).astype(float)
    distances = np.hypot(*(places - center).T)
    during = (events.times >= burst.start) & (events.times <= burst.stop)
    count = (during & (distances < radius)).sum()
    # The first and last event lie one mean wait inside the burst.
    wait = (burst.stop - burst.start) / max(count - 1, 1)
    start = max(burst.start - wait, events.intervals.min(), search.limits.start)
    stop = min(burst.stop + wait, events.intervals.max(), search.limits.stop)
    during, rest = (events.times >= start) & (events.times <= stop), events
    for one in others:
        if math.hypot(one.x - burst.x, one.y - burst.y) < 2 * radius:
            rest = rest.without(one.start, one.stop)
    before = BurstSearch(rest.without(start, stop), search.limits)

    # The density of the background, and of a steady source if there is one.
    pixel = np.unravel_index(_distances(events, burst).argmin(), events.grid.shape)
    quiet = search.sky.quiet & (distances > 2 * radius)
    outside = np.isin(events.times, before.events.times)
    alpha = max((quiet & during).sum(), 1) / max((quiet & outside).sum(), 1)
    flat = before.sky.background[pixel] / events.pixel_size**2
    near = places[during & (distances < 3 * radius)]
    signal = max(count - alpha * flat * math.pi * radius**2, 1) / CONTAINMENT
    for _ in range(20):  # expectation and maximisation, under the PSF's local width
        offsets = near - center
        r = np.hypot(*offsets.T) + 1e-4 * psf.width
        model = signal * psf.density(r) + alpha * flat + 1e-300
        pulls = (
            signal * (psf.density(r) - psf.density(1.01 * r)) / (0.01 * r**2) / model
        )
        center = center + pulls @ offsets / pulls.sum()
    error = max(1 / math.sqrt(pulls**2 @ r**2 / 2), psf.width / math.sqrt(signal))

    circle = np.hypot(*(places - center).T) < radius
    x, y = center
    source = before.sky.source[pixel]
    off = (circle & outside).sum() if source else flat * math.pi * radius**2
    variance = alpha**2 * source * off + (alpha * off) ** 2 / max(during.sum(), 1)
    steady = off * quiet.sum() / max((quiet & outside).sum(), 1)
    return Measured(x, y, error, start, stop, circle, steady, alpha * off, variance)
