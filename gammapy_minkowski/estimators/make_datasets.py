"""From a telescope's runs to map datasets."""

import copy
import warnings
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.data import Observation
from gammapy.datasets import Datasets, MapDataset
from gammapy.makers import MapDatasetMaker
from gammapy.maps import Map, MapAxis, WcsGeom
from tqdm.auto import tqdm

from ..exceptions import IgnoredInputWarning, warn
from ..inputs.runs import Run, check_observations, check_offset, overlapping, read_run
from ..stats.radial_profile import radial_backgrounds
from .base import check_execution
from .multiscale.estimator import MultiscaleMapEstimator

__all__ = ["make_datasets"]

_PIXEL = 0.02  # degrees, about a third of a Cherenkov telescope's PSF width
_STEPS = 8  # per decade of energy
_TOP = 100.0  # TeV
_WIDEST = 12.0  # degrees from a projection's centre, where it stretches by about 4%


def make_datasets(
    observations: Any,
    geom: WcsGeom | None = None,
    offset_max: Any = None,
    n_jobs: int | None = None,
) -> Datasets:
    """Reduce the runs of a Cherenkov telescope to map datasets, ready for a search.

    Each run is cut to its safe energies, and to the part of its GTI in which it
    recorded events. Its background model is left as it is, for the search to fit. Runs
    without a model get a radial one, from their own events outside bright sources.
    A point-like response gives no exposure, and so no fluxes. No argument is changed.

    Parameters
    ----------
    observations : gammapy.data.Observations
        The runs, or one run. They need events and a GTI; each response is optional.
    geom : gammapy.maps.WcsGeom, optional
        The map; by default one of 0.02 degree pixels that holds all fields. Without an
        ``energy`` axis, it gets one from the lowest threshold to 100 TeV.
    offset_max : astropy.units.Quantity, optional
        The radius of each run's field. By default it holds 90% of the events at safe
        energies, and ends where the effective area does.
    n_jobs : int, optional
        The number of threads; by default Gammapy's ``N_JOBS_DEFAULT``.

    Returns
    -------
    gammapy.datasets.Datasets
        A cutout of the map for each run, named by its ``obs_id``. Several parts of one
        run are numbered, as in ``"23523-1"``.

    Warns
    -----
    IgnoredInputWarning
        If a run is left out, since it has no safe event on the map.

    Examples
    --------
    >>> from gammapy.data import DataStore
    >>> from gammapy_minkowski import make_datasets
    >>> store = DataStore.from_dir("$GAMMAPY_DATA/hess-dl3-dr1")  # doctest: +SKIP
    >>> make_datasets(store.get_observations([23523, 23526])).names  # doctest: +SKIP
    ['23523', '23526']
    """
    named, radius = check_observations(observations), check_offset(offset_max)
    execution = check_execution(n_jobs, None)
    if geom is not None and not (
        isinstance(geom, WcsGeom) and geom.axes.names in ([], ["energy"])
    ):
        raise TypeError(
            "geom must be a WcsGeom with no further axis, or with one named 'energy'"
        )
    runs = [read_run(name, one, radius) for name, one in named.items()]
    _refuse_shared_events(runs)
    runs = [run for run in runs if run.safe.any()]
    if runs:
        geom = geom or _covering_geom(runs)
        geom = geom.to_cube([_energy_axis(runs)]) if geom.is_image else geom
    # Each task gets its own geometry, since threads must not share a WCS.
    tasks = [
        (run, named[run.name], _cutout(geom, run)) for run in runs if _on_map(geom, run)
    ]
    made = tqdm(
        execution.run(_reduce, tasks),
        "Runs",
        len(tasks),
        disable=False if execution.progress else None,
        leave=execution.progress,
    )
    pairs = [(t[0], one) for t, one in zip(tasks, made, strict=True) if one is not None]
    if not pairs:
        raise ValueError(
            "no run has events at safe energies on the map; check geom and offset_max"
        )
    if lost := sorted(set(named) - {run.name for run, _ in pairs}):
        message = f"run {', '.join(lost)} has no events at safe energies on the map"
        warn(f"{message}, and is left out", IgnoredInputWarning)
    bare: dict[Any, list[tuple[Run, MapDataset]]] = {}
    for run, dataset in pairs:
        if dataset.background is None:
            telescope = run.events.table.meta.get("TELESCOP")
            bare.setdefault(telescope, []).append((run, dataset))
    for group in bare.values():
        _add_radial_backgrounds(group)
    return Datasets([dataset for _, dataset in pairs])


def _refuse_shared_events(runs: list[Run]) -> None:
    """Refuse a run that comes twice. Other telescopes may observe at the same time."""
    for pair in overlapping([run.gti for run in runs]):
        first, second = (runs[number] for number in pair)
        places = [
            run.events.radec.ra.deg + 1j * run.events.radec.dec.deg
            for run in (first, second)
        ]
        if np.isin(*places).any():
            raise ValueError(
                f"runs {first.name} and {second.name} hold the same events, which "
                "would be counted twice; drop one of them"
            )


def _covering_geom(runs: list[Run]) -> WcsGeom:
    """Return an image that holds all fields: around them, or along the Galaxy."""
    pointings = SkyCoord([run.pointing for run in runs])
    mean = SkyCoord(pointings.cartesian.mean(), frame="icrs")
    center = SkyCoord(mean.ra.round(2), mean.dec.round(2))
    if (spread := center.separation(pointings).deg.max()) < _WIDEST:
        kind = {"frame": "icrs", "proj": "TAN"}
    elif np.abs(pointings.galactic.b.deg).max() < _WIDEST:
        kind = {"frame": "galactic", "proj": "CAR"}
        center = SkyCoord(center.galactic.l.round(2), 0 * u.deg, frame="galactic")
    else:
        raise ValueError(
            f"the runs point up to {spread:.0f} deg from their centre, which is too "
            "far for one map. Choose the runs of one target, or pass geom"
        )
    origin = WcsGeom.create(skydir=center, binsz=_PIXEL, npix=1, **kind)
    angles = np.arange(0, 360, 5)[:, None] * u.deg
    rims = pointings.directional_offset_by(angles, [r.offset_max for r in runs] * u.deg)
    npix = [2 * int(np.abs(pixel).max() + 1) for pixel in rims.to_pixel(origin.wcs)]
    return WcsGeom.create(skydir=center, binsz=_PIXEL, npix=tuple(npix), **kind)


def _energy_axis(runs: list[Run]) -> MapAxis:
    """Return bins that are fine among the runs' thresholds, and wider above them.

    A run loses the bin that holds its threshold, and wide bins are faster.
    """
    lows, highs = np.log10([run.energy_range for run in runs]).T * _STEPS
    first, last = int(np.ceil(lows.min() - 1e-6)), int(np.ceil(lows.max() - 1e-6))
    top = max(int(np.floor(min(highs.max(), np.log10(_TOP) * _STEPS))), last + 1)
    steps = [*range(first, last), *range(last, max(top - 1, last + 1), 3), top]
    return MapAxis.from_energy_edges(10 ** (np.array(steps) / _STEPS) * u.TeV)


def _on_map(geom: Any, run: Run) -> bool:
    return bool(geom.to_image().contains(run.events.radec[run.safe]).any())


def _cutout(geom: Any, run: Run) -> WcsGeom:
    """Return the smallest part of the map that holds a run's field."""
    angles = np.arange(0, 360, 2) * u.deg
    rim = run.pointing.directional_offset_by(angles, run.offset_max * u.deg)
    points = SkyCoord([rim, run.pointing.reshape(1)]).to_pixel(geom.wcs)
    sizes = np.array(geom.data_shape[:0:-1])
    low = np.clip(np.floor(np.nanmin(points, axis=1)), 0, sizes - 1).astype(int)
    high = np.clip(np.ceil(np.nanmax(points, axis=1)) + 1, 1, sizes).astype(int)
    wcs = geom.wcs.deepcopy()
    wcs.wcs.crpix -= low
    return WcsGeom(wcs, npix=tuple(high - low), axes=copy.deepcopy(geom.axes))


def _reduce(task: tuple[Run, Observation, WcsGeom]) -> MapDataset | None:
    """Run Gammapy's maker on one run, with the responses that it has, and mask it."""
    run, observation, geom = task
    irfs = {name: getattr(observation, name) for name in ("aeff", "edisp", "psf")}
    if irfs["aeff"] is None or irfs["aeff"].is_pointlike:
        irfs = dict.fromkeys(irfs)
    own = Observation(
        obs_id=observation.obs_id,
        meta=observation.meta,
        gti=run.gti,
        bkg=copy.deepcopy(observation.bkg),  # the maker fills its gaps in place
        events=run.events,
        obs_filter=observation.obs_filter,
        pointing=observation.pointing,
        location=observation.observatory_earth_location,
        **irfs,
    )
    edges = geom.axes["energy"].edges
    true = MapAxis.from_energy_bounds(
        edges[0] / 2.5, edges[-1] * 1.5, _STEPS, per_decade=True, name="energy_true"
    )
    maker = MapDatasetMaker(background_oversampling=2)
    empty = MapDataset.create(geom, true, binsz_irf=0.5)
    parts = {"counts": maker.make_counts(geom, own)}
    low, high = run.energy_range
    tev = edges.to_value(u.TeV)
    bins = (tev[:-1] >= low * (1 - 1e-6)) & (tev[1:] <= high * (1 + 1e-6))
    mask = bins[:, None, None] & (geom.separation(run.pointing).deg < run.offset_max)
    if own.bkg is not None:
        parts["background"] = background = maker.make_background(geom, own)
        background.data = np.nan_to_num(background.data, posinf=0).astype(np.float32)
        mask &= background.data > 0
    if not parts["counts"].data[mask].any():
        return None
    if own.aeff is not None:
        parts["exposure"] = exposure = maker.make_exposure(empty.exposure.geom, own)
        exposure.data = exposure.data.astype(np.float32)
        parts["meta_table"] = maker.make_meta_table(own)
    if own.psf is not None:
        parts["psf"] = maker.make_psf(empty.psf.psf_map.geom, own)
    if own.edisp is not None:
        parts["edisp"] = maker.make_edisp_kernel(empty.edisp.edisp_map.geom, own)
        # Gammapy's stacking lets the dispersion of masked bins through.
        parts["edisp"].edisp_map.data[:, ~bins] = 0
    mask_safe = Map.from_geom(geom, data=mask)
    return MapDataset(name=run.name, gti=own.gti, mask_safe=mask_safe, **parts)


def _add_radial_backgrounds(pairs: list[tuple[Run, MapDataset]]) -> None:
    """Give one telescope's datasets a radial background, fitted outside the sources."""
    datasets = [dataset for _, dataset in pairs]
    widest = max(run.offset_max for run, _ in pairs)
    geoms = [dataset.counts.geom.to_image() for dataset in datasets]
    places, areas = [], []
    for geom, (run, _) in zip(geoms, pairs, strict=True):
        pixels = geom.get_coord().skycoord
        angles = run.pointing.position_angle(pixels).rad
        places.append(
            run.pointing.separation(pixels).deg / widest * np.exp(1j * angles)
        )
        areas.append(geom.solid_angle().value)

    def fit(outside: list[Any]) -> None:
        counts = [dataset.counts.data for dataset in datasets]
        used = [d.mask_safe.data & o for d, o in zip(datasets, outside, strict=True)]
        fitted = radial_backgrounds(counts, used, places, areas)
        for dataset, data in zip(datasets, fitted, strict=True):
            data = (data * dataset.mask_safe.data).astype(np.float32)
            dataset.background = dataset.counts.copy(data=data)

    fit([True] * len(datasets))
    for _ in range(2):
        with warnings.catch_warnings():  # a source in the profile leaves a deficit
            warnings.simplefilter("ignore")
            maps = MultiscaleMapEstimator().run(datasets)
        outside = maps["exclusion_mask"].reduce_over_axes(np.logical_and, False)
        if outside.data[maps["background"].data[0] > 0].all():
            break
        fit([outside.get_by_coord(geom.get_coord()) > 0 for geom in geoms])
