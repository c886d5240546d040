"""The estimator of bursts."""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import astropy.units as u
from astropy.time import Time
from gammapy.estimators import ESTIMATOR_REGISTRY, Estimator
from tqdm.auto import tqdm

from ...exceptions import IgnoredInputWarning, warn
from ...inputs.events import (
    EventRun,
    check_event_psf,
    check_runs,
    read_events,
    with_prior,
)
from ...inputs.runs import MOVING_FIELD, check_offset
from ...stats.transients.bursts import FEWEST_EVENTS
from ...stats.transients.events import drifts
from ...stats.transients.scan import Limits
from ...utils.version import VERSION
from ..base import check_execution
from .result import TransientMaps

__all__ = ["TransientEstimator"]


class TransientEstimator(Estimator):
    """Search runs for bursts at any place and time, with all trials counted.

    Each run is tested against its own steady sky, so no background model is needed, and
    steady sources drop out. Nothing is drawn at random.

    Parameters
    ----------
    min_duration, max_duration : astropy.units.Quantity
        The windows of time that are tried; the longest is at most half of a run.
        Shorter bursts are found too, in the shortest window.
    offset_max : astropy.units.Quantity, optional
        The radius of each run's field; by default as in `make_datasets`.
    n_jobs : int, optional
        The number of threads; by default Gammapy's ``N_JOBS_DEFAULT`` at run time. The
        result does not depend on it.
    parallel_backend : {None, "multiprocessing", "ray"}
        Threads on this machine, or a Ray cluster.

    Examples
    --------
    >>> from gammapy_minkowski import TransientEstimator
    >>> estimator = TransientEstimator(min_duration="5 s", max_duration="2 min")
    >>> estimator.max_duration
    <Quantity 120. s>
    >>> estimator.run(observations).find_transients()  # doctest: +SKIP
    """

    tag = "TransientEstimator"

    def __init__(
        self,
        min_duration: Any = "10 s",
        max_duration: Any = None,
        *,
        offset_max: Any = None,
        n_jobs: int | None = None,
        parallel_backend: str | None = None,
    ) -> None:
        shortest, longest, *_ = _limits(min_duration, max_duration)
        self.min_duration = shortest * u.s
        self.max_duration = None if max_duration is None else longest * u.s
        self.offset_max = offset_max
        self.n_jobs = n_jobs
        self.parallel_backend = parallel_backend
        check_offset(offset_max)
        check_execution(n_jobs, parallel_backend)

    def run(
        self,
        observations: Any,
        prior: Any = None,
        time_range: Any = None,
        *,
        psf: Any = None,
        gti: Any = None,
    ) -> TransientMaps:
        """Search the events of one or several runs. No argument is changed.

        Parameters
        ----------
        observations : Observations, Observation or EventList
            Runs that point at a fixed place each, and do not overlap in time.
        prior : gammapy.maps.Map or path, optional
            Where a burst is expected, as for `MultiscaleMapEstimator.run`.
        time_range : astropy.time.Time, optional
            The start and stop of the time in which to look. The whole of each run
            still gives its steady sky.
        psf : astropy.units.Quantity or a PSF of Gammapy, optional
            In place of the runs' own: the sigma of a Gaussian PSF, a run's ``psf``, or
            a PSF map or kernel. An event list needs one.
        gti : gammapy.data.GTI, optional
            The good time intervals, which an event list needs.

        Returns
        -------
        TransientMaps
            The p-value of the whole search, and maps of the strongest burst's run.

        Warns
        -----
        IgnoredInputWarning
            If a run is left out, since it is too short or has too few events.
        """
        limits = _limits(self.min_duration, self.max_duration)
        execution = check_execution(self.n_jobs, self.parallel_backend)
        psf, offset_max = check_event_psf(psf), check_offset(self.offset_max)
        dates, named = _check_time_range(time_range), check_runs(observations, gti)
        if dates is not None:
            named = {n: r for n, r in named.items() if r.gti.select_time(dates).table}
            if not named:
                raise ValueError(f"no run lies in the time_range {dates.utc.isot}")
        hidden = False if execution.progress else None
        shared = psf, offset_max, limits, dates
        read = execution.run(read_events, named.items(), shared)
        runs = _searchable(named, tqdm(read, "Read", len(named), disable=hidden))
        runs, coverage = (runs, None) if prior is None else with_prior(prior, runs)
        scans = execution.run(_log_number, runs)
        numbers = list(tqdm(scans, "Search", len(runs), disable=hidden))
        settings = {
            "min_duration": limits.shortest,
            "max_duration": None if self.max_duration is None else limits.longest,
            "offset_max": offset_max,
            "time_range": None if dates is None else dates.utc.isot.tolist(),
        }
        meta = {"settings": settings, "prior_coverage": coverage, "version": VERSION}
        return TransientMaps._of(runs, numbers, meta)


def _limits(shortest: Any, longest: Any) -> Limits:
    """Return the shortest and the longest duration in seconds, or refuse them."""
    limits = Limits(_seconds("min_duration", shortest))
    if longest is not None:
        limits = Limits(limits.shortest, _seconds("max_duration", longest))
    if limits.longest < limits.shortest:
        raise ValueError(f"max_duration {longest} is below min_duration {shortest}")
    return limits


def _seconds(name: str, value: Any) -> float:
    with suppress(TypeError, ValueError):
        if 0 < (seconds := float(u.Quantity(value).to_value(u.s))) < math.inf:
            return seconds
    raise ValueError(f"{name} must be a positive time, such as '10 s', got {value!r}")


def _check_time_range(time_range: Any) -> Any:
    if time_range is None:
        return None
    with suppress(TypeError, ValueError):
        start, stop = map(Time, time_range)
        if start.isscalar and start < stop:
            return Time([start, stop])
    raise ValueError(
        f"time_range must be a start and a later stop, as dates, got {time_range!r}"
    )


def _searchable(
    names: Iterable[str], runs: Iterable[EventRun | None]
) -> list[EventRun]:
    """Return the runs that can be searched, and say why the others cannot."""
    good, faults = [], []
    for name, run in zip(names, runs, strict=True):
        if run is None or len(run.events.times) < FEWEST_EVENTS:
            faults.append(f"run {name} has fewer than {FEWEST_EVENTS} safe events")
        elif (length := run.events.on_time()) < 2 * run.limits.shortest:
            faults.append(f"run {name} lasts {length:.4g} s, under twice min_duration")
        elif run.events.on_time(*run.limits[2:]) < 0.999 * run.limits.shortest:
            faults.append(f"run {name} has less than min_duration in time_range")
        else:
            good.append(run)
    message = "; ".join(faults[:3]) + "; and more" * (len(faults) > 3)
    if not good:
        raise ValueError(f"there is nothing to search: {message}")
    if faults:
        warn(f"{len(faults)} of the runs are left out: {message}", IgnoredInputWarning)
    return good


def _log_number(run: EventRun) -> float:
    """Return that of a run's strongest burst, unless its events do not fit the test."""
    search = run.search()
    if search.sky.quiet.sum() < FEWEST_EVENTS:
        raise ValueError(
            f"run {run.name} has almost no events away from its sources, and "
            "these must give the rate of the field; keep the events of the whole field"
        )
    if drifts(search.events, search.sky):
        raise ValueError(
            f"the events of run {run.name} move across the sky. If they come "
            f"from several pointings, pass those as runs. Otherwise it {MOVING_FIELD}"
        )
    return float(search.scan().log_number.min())


ESTIMATOR_REGISTRY.append(TransientEstimator)
