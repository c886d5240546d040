"""The events of a telescope's run that are safe to use, and when it took data."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.time import Time
from gammapy.data import GTI, EventList, Observation, PointingMode
from numpy.typing import NDArray
from scipy import ndimage

Array = NDArray[np.float64]

MOVING_FIELD = (
    "does not point at a fixed place on the sky, as in a drift scan or with Fermi-LAT. "
    "Reduce it to map datasets with its instrument's own tools, and search those with "
    "MultiscaleMapEstimator; stack=False looks for flares"
)

_EVENT_SHARE = 0.9  # of a run's events lie within the default largest offset
_AREA_SHARE = 0.02  # of the largest effective area marks a threshold that is not stated
# A pause is this many times the upper quartile of the nearby waiting times. Chance
# gives one in about 1e10 events.
_PAUSE = 25


@dataclass(frozen=True, eq=False)
class Run:
    """One run, after the cuts on time, energy and offset.

    Attributes
    ----------
    name : str
        The run's ``obs_id``, with a number after it if others have the same.
    pointing : astropy.coordinates.SkyCoord
        The centre of the field, in ICRS.
    offset_max : float
        The radius of the field, in degrees.
    energy_range : tuple of float
        The safe energies, in TeV.
    start : astropy.time.Time
        The start of the GTI, in TT, from which the other times count in seconds.
    intervals : numpy.ndarray
        The start and stop of each stretch of the GTI in which events were recorded.
    events : gammapy.data.EventList
        The events in those intervals, at any energy and offset, in the order of time.
    times : numpy.ndarray
        Their times.
    safe : numpy.ndarray
        Whether each passes the cuts on energy and offset.
    """

    name: str
    pointing: SkyCoord
    offset_max: float
    energy_range: tuple[float, float]
    start: Time
    intervals: Array
    events: EventList
    times: Array
    safe: NDArray[np.bool_]

    @property
    def gti(self) -> GTI:
        """The intervals, as Gammapy keeps them."""
        return GTI.create(*self.intervals.T * u.s, reference_time=self.start)


def check_observations(observations: Any) -> dict[str, Observation]:
    """Return one or several pointed observations by name, or refuse them."""
    if isinstance(observations, Observation):
        observations = [observations]
    is_list = isinstance(observations, Iterable) and not isinstance(observations, str)
    runs = list(observations) if is_list else [observations]
    for run in runs:
        if not isinstance(run, Observation):
            raise TypeError(
                "observations must be an Observation or several, as from "
                f"DataStore.get_observations, got {type(run).__name__}"
            )
        if not {"events", "gti"} <= set(run.available_hdus):
            raise ValueError(f"run {run.obs_id} needs both events and a GTI")
        if run.pointing is None or run.pointing.mode != PointingMode.POINTING:
            raise ValueError(f"run {run.obs_id} {MOVING_FIELD}")
    if not runs:
        raise ValueError(
            "observations is empty. DataStore.get_observations leaves out runs without "
            "a PSF or a background model, unless you pass required_irf='all-optional'"
        )
    totals, seen = Counter(run.obs_id for run in runs), Counter[Any]()
    named = {}
    for run in runs:
        seen[run.obs_id] += 1
        number = f"-{seen[run.obs_id]}" if totals[run.obs_id] > 1 else ""
        named[f"{run.obs_id}{number}"] = run
    return named


def check_offset(offset_max: Any) -> float | None:
    """Return a largest offset in degrees, or refuse it."""
    if offset_max is None:
        return None
    try:
        degrees = float(u.Quantity(offset_max).to_value(u.deg))
    except (TypeError, ValueError):
        degrees = np.nan
    if not 0 < degrees <= 15:
        raise ValueError(
            f"offset_max must be an angle of up to 15 deg, such as '2.5 deg', got "
            f"{offset_max!r}"
        )
    return degrees


def overlapping(gtis: Sequence[GTI]) -> Iterator[tuple[int, int]]:
    """Yield the numbers of any two GTIs that share more than a millisecond."""
    spans = sorted(
        (start, stop, number)
        for number, gti in enumerate(gtis)
        for start, stop in zip(gti.time_start.tt.mjd, gti.time_stop.tt.mjd, strict=True)
    )
    for place, (_, stop, first) in enumerate(spans):
        for start, _, second in itertools.islice(spans, place + 1, None):
            if start > stop - 1e-3 / 86400:
                break
            if first != second:
                yield first, second


def read_run(name: str, observation: Observation, offset_max: float | None) -> Run:
    """Load a run's events and choose its cuts. The observation is not changed.

    The default field holds 90% of the events at safe energies, has a radius of at
    least 1 degree, and ends where the events or the effective area do.
    """
    events, gti, aeff = observation.events, observation.gti, observation.aeff
    if not len(gti.table):
        raise ValueError(f"run {name} has an empty GTI")
    start = gti.time_start.min().tt
    times = np.atleast_1d((events.time - start).sec)
    # This sorts by time, and counts an event once that is listed twice.
    order = np.unique(times + 1j * events.radec.ra.deg, return_index=True)[1]
    gti = gti.union()
    edges = np.transpose([(gti.time_start - start).sec, (gti.time_stop - start).sec])
    order = order[np.searchsorted(edges.ravel(), times[order], "right") % 2 == 1]
    events, times = events.select_row_subset(order), times[order]

    pointing = observation.pointing.fixed_icrs
    energies = events.energy.to_value(u.TeV)
    low, high = _safe_energies(aeff, energies)
    offsets = pointing.separation(events.radec).deg
    safe = (energies >= low) & (energies < high) & np.isfinite(offsets)
    if offset_max is None:
        held, last = np.quantile(offsets[safe] if safe.any() else 1, [_EVENT_SHARE, 1])
        offset_max = float(min(max(np.ceil(held * 10) / 10, 1), last, 15))
        if aeff is not None and aeff.axes["offset"].nbin > 1:
            offset_max = min(offset_max, aeff.axes["offset"].bounds[1].to_value(u.deg))
    safe &= offsets < offset_max
    intervals = np.concatenate([_recording(times, *one) for one in edges])
    return Run(
        name, pointing, offset_max, (low, high), start, intervals, events, times, safe
    )


def _safe_energies(aeff: Any, energies: Array) -> tuple[float, float]:
    """Return the stated safe range in TeV, or else begin where the acceptance rises.

    Without an effective area, that is where the events' spectrum reaches half its peak.
    """
    meta = {} if aeff is None else aeff.meta
    high = float(meta.get("HI_THRES") or np.inf)
    if meta.get("LO_THRES"):
        return float(meta["LO_THRES"]), high
    if aeff is not None:
        area = aeff.data[:, 0]
        first = np.argmax(area > _AREA_SHARE * np.nanmax(area))
        return float(aeff.axes["energy_true"].edges[first].to_value(u.TeV)), high
    edges = np.geomspace(1e-3, 1e3, 61)
    counts = np.histogram(energies, edges)[0]
    return float(edges[np.argmax(counts >= counts.max() / 2)]), high


def _recording(times: Array, start: float, stop: float) -> Array:
    """Return the parts of an interval that are left without its pauses.

    A pause is a wait for the next event that is too long to be chance.
    """
    marks = np.concatenate([[start], times[(times >= start) & (times < stop)], [stop]])
    waits = np.diff(marks)
    usual = ndimage.percentile_filter(
        waits, 75, size=min(41, len(waits)), mode="mirror"
    )
    pauses = np.flatnonzero(waits > np.maximum(_PAUSE * usual, 1.0))
    parts = np.transpose([marks[np.r_[0, pauses + 1]], marks[np.r_[pauses, -1]]])
    return np.asarray(parts[parts[:, 1] > parts[:, 0]])
