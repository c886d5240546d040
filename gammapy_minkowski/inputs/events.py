"""From runs or an event list to the plain events that are searched for bursts."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.time import Time
from gammapy.data import GTI, EventList, FixedPointingInfo, Observation
from gammapy.irf import PSF3D, ParametricPSF
from gammapy.maps import WcsGeom
from numpy.typing import NDArray

from ..geometry.sky import sky_of, to_directions, to_positions
from ..stats.psf import Psf
from ..stats.smoothing import smoothed
from ..stats.transients.events import SIGMA, Events
from ..stats.transients.scan import BurstSearch, Limits
from .prior import FLAT_SHARE, read_prior
from .psf import PsfTable, check_psf
from .runs import MOVING_FIELD, check_observations, overlapping, read_run

# The bins of `EventRun.areas`: offsets over the field's radius, and true and measured
# energies over the threshold.
OFFSETS = np.linspace(0, 1, 6)
TRUE_EDGES = np.geomspace(1 / 3, 1000, 43)
EDGES = np.array([1, 1.3, 1.7, 2.5, 4, 8, 20, 1000])

_SURVEYS = ("GLAST", "FERMI", "HAWC", "LHAASO", "SWGO")
_PSF_WIDTHS = (5, 1000)  # the least and most of them in the radius of a field
_PRIOR_SIDE = 1500  # the most pixels along the map on which a prior is looked up


class EventRun(NamedTuple):
    """One run's safe events, and what turns their places, times and counts back.

    Attributes
    ----------
    name, obs_id
        As in `Run`, and the run's own number.
    center : tuple of float
        The RA and Dec of the field's centre, in degrees.
    start : tuple of float
        The two parts of the Julian date, in TT, from which the times count.
    energy_range : tuple of float
        The safe energies, in TeV.
    areas : numpy.ndarray
        By offset, true and measured energy: the effective area in cm2, times the share
        of live time. It is NaN without a full-enclosure response.
    events : Events
        The events.
    limits : Limits
        The windows of time that are tried.
    prior : numpy.ndarray or None
        The images of `with_prior`.
    """

    name: str
    obs_id: int
    center: tuple[float, float]
    start: tuple[float, float]
    energy_range: tuple[float, float]
    areas: NDArray[Any]
    events: Events
    limits: Limits
    prior: NDArray[Any] | None = None

    def search(self) -> BurstSearch:
        """Prepare the search."""
        weights = None if self.prior is None else self.prior[0]
        return BurstSearch(self.events, self.limits, weights)

    @property
    def geom(self) -> WcsGeom:
        """The pixels of the events' grid."""
        side, size = self.events.grid.shape[0], self.events.pixel_size
        return WcsGeom.create(side, size, proj="ARC", skydir=tuple(self.center))

    def time(self, seconds: Any = 0.0) -> Time:
        """Return the dates of some of the run's times."""
        return Time(*self.start, format="jd", scale="tt") + seconds * u.s


def check_runs(data: Any, gti: Any) -> dict[str, Observation]:
    """Return the runs by name, or refuse them; an event list becomes one."""
    if isinstance(data, EventList):
        data = _as_observation(data, gti)
    elif gti is not None:
        raise ValueError("gti is for an EventList; use time_range to limit the search")
    runs = check_observations(data)
    names = list(runs)
    for first, second in overlapping([run.gti for run in runs.values()]):
        raise ValueError(
            f"runs {names[first]} and {names[second]} overlap in time, so a burst "
            "would count twice. Drop one, or search each telescope or class by itself"
        )
    return runs


def _as_observation(events: EventList, gti: Any) -> Observation:
    """Return a run that points at the middle of the events."""
    meta = events.table.meta
    if not len(events.table):
        raise ValueError("the event list is empty")
    mean = SkyCoord(events.radec.cartesian.mean(), frame="icrs")
    center = SkyCoord(mean.ra, mean.dec)
    if (
        str(meta.get("TELESCOP", "")).upper().startswith(_SURVEYS)
        or str(meta.get("OBS_MODE", "")).upper().strip() in ("DRIFT", "SCAN", "SLEW")
        or np.median(center.separation(events.radec).deg) > 10
    ):
        raise ValueError(f"the event list {MOVING_FIELD}")
    if not isinstance(gti, GTI):
        raise TypeError(
            "an EventList needs gti=, its good time intervals as a GTI, got "
            f"{type(gti).__name__}"
        )
    pointing = FixedPointingInfo(fixed_icrs=center)
    return Observation(meta.get("OBS_ID", 0), gti=gti, events=events, pointing=pointing)


def check_event_psf(psf: Any) -> Any:
    """Return the argument ``psf``, which may also be a run's own response."""
    return psf if isinstance(psf, PSF3D | ParametricPSF) else check_psf(psf)


def read_events(
    task: tuple[str, Observation],
    psf: Any,
    offset_max: float | None,
    limits: Limits,
    dates: Any,
) -> EventRun | None:
    """Load a named run, and reduce it; `None` if it has no safe event.

    Two ``dates`` may take the place of the start and stop in ``limits``.
    """
    name, observation = task
    run = read_run(name, observation, offset_max)
    if not run.safe.any():
        return None
    places, low = run.events.radec[run.safe], run.energy_range[0]
    energies = run.events.energy.to_value(u.TeV)[run.safe]
    if (psf := observation.psf if psf is None else psf) is None:
        raise ValueError(
            f"run {name} has no PSF; give psf=, such as the sigma '0.07 deg'"
        )
    psf = _mean_psf(psf, energies, run.offset_max / 2.5)
    if not _PSF_WIDTHS[0] <= run.offset_max / psf.width <= _PSF_WIDTHS[1]:
        raise ValueError(
            f"the field of run {name} has a radius of {run.offset_max:g} deg, and the "
            f"PSF a sigma of {psf.width:.2g} deg; check psf and offset_max, whose "
            "ratio must be from {} to {}".format(*_PSF_WIDTHS)
        )
    offsets = run.pointing.separation(places).deg
    angles = run.pointing.position_angle(places).rad
    x, y = (offsets * [-np.sin(angles), np.cos(angles)]).astype(np.float32)
    times, energies = run.times[run.safe], energies.astype(np.float32)
    events = Events(x, y, times, energies, run.intervals, run.offset_max, psf)
    if dates is not None:
        limits = Limits(*limits[:2], *(dates - run.start).sec)
    return EventRun(
        name,
        observation.obs_id or 0,
        (run.pointing.ra.deg, run.pointing.dec.deg),
        (run.start.jd1, run.start.jd2),
        (low, min(run.energy_range[1], low * EDGES[-1])),
        _areas(observation, run.offset_max, *run.energy_range),
        events.select(events.used[events.pixels]),
        limits,
    )


def with_prior(prior: Any, runs: Sequence[EventRun]) -> tuple[list[EventRun], float]:
    """Look a prior up in all runs' fields, and return the share of it that they cover.

    Each run gets three images: the weight of a trial, the density and the credible
    level. The weights are smoothed by the error of a faint burst's position.
    """
    fields = np.unique([(*run.center, run.events.radius) for run in runs], axis=0)
    centers = to_directions(SkyCoord(fields[:, :2], unit="deg"))
    middle = to_positions(centers.sum(axis=0) + 1e-6 * centers[0])
    reach = (middle.separation(to_positions(centers)).deg + fields[:, 2]).max() + 0.1
    width = math.degrees(4 * math.sin(math.radians(min(reach, 180)) / 2))
    size = max(min(run.events.pixel_size for run in runs) / 2, width / _PRIOR_SIDE)
    sky = sky_of(WcsGeom.create(math.ceil(width / size), size, "ZEA", skydir=middle))
    searched = np.zeros(sky.grid.shape, dtype=bool)
    for center, radius in zip(centers, fields[:, 2], strict=True):
        searched.flat[sky.disc(center, radius)] = True
    whole, made, means = read_prior(prior, sky, searched), [], []
    for run in runs:
        grid, used = run.events.grid, run.events.used
        pixels = sky.pixels_at(sky_of(run.geom).directions(np.arange(used.size)))
        own = np.zeros((3, *grid.shape), dtype=np.float32)
        own[1].flat = whole.density.flat[pixels]
        own[2].flat = whole.credible_level.flat[pixels]
        own[0] = smoothed(grid, own[1], used, SIGMA / 2)
        made.append(run._replace(prior=own))
        means.append(own[0, used].mean())
    # Without a prior each run has an equal part of the trials, whatever its size.
    mean = np.mean(means) or 1.0
    for *_, images in made:
        assert images is not None
        images[0] = FLAT_SHARE + (1 - FLAT_SHARE) * images[0] / mean
    return made, whole.coverage


def _mean_psf(psf: Any, energies: NDArray[Any], offset: float) -> Psf:
    """Average a PSF over the events' energies, at one offset or over its whole map."""
    if isinstance(psf, Psf):
        return psf
    typical = np.quantile(energies, [0.1, 0.3, 0.5, 0.7, 0.9]) * u.TeV
    if isinstance(psf, PSF3D | ParametricPSF):
        radii: Any = np.arange(0.0025, 0.6, 0.005)
        values = psf.evaluate(
            energy_true=typical[:, None], offset=offset * u.deg, rad=radii * u.deg
        ).value
        profile, fit = np.nan_to_num(values).sum(axis=0), None
    else:
        table = PsfTable.of(psf)
        bins = (
            [0] if table.axis is None else table.axis.coord_to_idx(typical, clip=True)
        )
        profile = table.values[:, bins].sum(axis=(0, 1))
        radii, fit = table.radii, table.fit
    if not profile.max() > 0:
        raise ValueError("the PSF is empty at the events' energies; give psf=")
    return fit(profile) if fit else Psf.from_profile(radii, profile)


def _areas(run: Observation, radius: float, low: float, high: float) -> NDArray[Any]:
    """Return `EventRun.areas`, with the energy dispersion at one offset."""
    true, edges = low * TRUE_EDGES * u.TeV, np.minimum(low * EDGES, high) * u.TeV
    if (aeff := run.aeff) is None or aeff.is_pointlike:
        return np.full((len(OFFSETS), len(true) - 1, len(edges) - 1), np.nan, "f4")
    centers = np.sqrt(true[1:] * true[:-1])
    areas = aeff.evaluate(offset=OFFSETS[:, None] * radius * u.deg, energy_true=centers)
    # The share of each true bin below each measured edge.
    below = np.log(edges / true[:-1, None]).value / math.log(true[1] / true[0])
    if (edisp := run.edisp) is not None:
        migra = edisp.axes["migra"]
        density = edisp.evaluate(
            offset=radius / 2.5 * u.deg,
            energy_true=centers[:, None],
            migra=migra.center,
        )
        sums = np.cumsum(density.value * migra.bin_width.value, axis=1)
        sums /= np.maximum(sums[:, -1:], 1e-30)  # CTA's files are not normalised
        ratios = (edges / centers[:, None]).value
        pairs = zip(ratios, sums, strict=True)
        below = [np.interp(at, migra.edges[1:].value, one, 0) for at, one in pairs]
    alive = 1 - (run.observation_dead_time_fraction or 0)
    shares = np.diff(np.clip(below, 0, 1), axis=1) * alive
    return np.asarray(areas.to_value(u.cm**2)[..., None] * shares, dtype=np.float32)
