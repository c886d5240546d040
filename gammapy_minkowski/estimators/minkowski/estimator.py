"""The estimator."""

import dataclasses
import functools
import os
from pathlib import Path
from typing import Any

import astropy.units as u
from gammapy.estimators import ESTIMATOR_REGISTRY
from gammapy.maps import WcsGeom

from ...dos.table import DensityOfStates
from ...exceptions import KnownSourcesWarning, warn
from ...geometry import grids
from ...inputs.arguments import listed_datasets
from ...inputs.sky_planes import SkyPlanes
from ...plotting.choice import image_label, position_label
from ...stats.minkowski.scan import scan
from ...stats.minkowski.settings import DEFAULT_WINDOW, FUNCTIONALS, ScanSettings
from ...stats.off_counts import with_smooth_background
from ...stats.shortfall import find_shortfall
from ...utils.checks import check_choices, check_random_state, root_seed
from ...utils.files import expand_path
from ..background import correlation_lengths, fit_background
from ..base import MapEstimator
from .result import MinkowskiMaps

__all__ = ["MinkowskiMapEstimator"]

# Off counts are smoothed until their noise is this much less than a window's own.
_OFF_WINDOWS = 20
_SCALE_WINDOWS = 3  # the least correlation length of the background's correction


class MinkowskiMapEstimator(MapEstimator):
    """Map how far the shape of the counts departs from that of pure background.

    Each pixel's window is brought to a flat Poisson background and cut at every
    threshold. The area, perimeter and Euler characteristic of each black-and-white
    image are tested against their exact distribution (Klatt & Mecke,
    arXiv:1710.03542).

    Parameters
    ----------
    window : int or astropy.units.Quantity or str, optional
        The window's side in pixels, or its full width as an angle, which is rounded to
        whole pixels. By default that of ``dos``, else 15. Tables for 2 to 15 are
        bundled; with ``functionals="area"`` any side up to 201 works.
    functionals : str or sequence of str
        Which of ``"area"``, ``"perimeter"`` and ``"euler"`` are tested jointly.
    window_shape : {"square", "round"}
        A round window is the disc of diameter ``window``, and shows a compact source
        as a disc. It needs ``functionals="area"``.
    acceptance_correction : {"local", "global"}
        Whether each window is brought to the background of its own pixel, or the whole
        map to one level.
    target_acceptance : float, optional
        That level, as a share of the largest background; 1 by default. For the global
        correction only.
    n_trials : int or {"auto", "calibrated"}
        The correction for trying many thresholds. ``"auto"`` is a bound that holds at
        any background, ``"calibrated"`` uses the simulated null distribution, 200 is
        the paper's choice, and 1 turns it off.
    statistic : {"max", "sum"}
        Whether the strongest threshold counts, or the sum over all of them.
    background_model : {"fit", "fixed"}
        Whether the background's norms and a smooth correction are fitted outside the
        sources, or the background is taken as exact, as in the paper.
    background_scale : astropy.units.Quantity or str, optional
        The correlation length of that correction. By default it is 24 widths of the
        PSF, or 48 pixels without one, and at least three windows.
    background_uncertainty : float
        The share by which the background may still be wrong in any window.
    n_realizations : int
        How many random corrections are averaged, up to 10,000.
    random_state : int, str, numpy.random.Generator or RandomState, or None
        The seed, from 0 to ``2**64 - 1``. ``"random-seed"`` and `None` take a fresh
        one, ``"global-rng"`` and generators draw one. The result records it.
    energy_edges : astropy.units.Quantity or "all", optional
        The result's energy bins, snapped to the nearest edges of the input. By default
        all bins are summed into one; ``"all"`` keeps each.
    spectral_model : gammapy.modeling.models.SpectralModel, optional
        The spectrum that weights the exposure and the PSF, and that fluxes assume; by
        default a power law of index 2.
    selection_optional : str or sequence of str, optional
        Further maps: any of ``"area"``, ``"perimeter"`` and ``"euler"``, or ``"all"``.
    dos : DensityOfStates or str or pathlib.Path, optional
        A table, or its file, in place of the bundled one.
    n_jobs : int, optional
        The number of threads; by default Gammapy's ``N_JOBS_DEFAULT`` at run time. The
        result does not depend on it.
    parallel_backend : {None, "multiprocessing", "ray"}
        Threads on this machine, for the first two, or your Ray cluster. Without one,
        threads on all cores do the work.

    Examples
    --------
    >>> import numpy as np
    >>> from gammapy.maps import Map
    >>> from gammapy_minkowski import MinkowskiMapEstimator
    >>> counts = Map.create(npix=40, binsz=0.02)
    >>> counts.data += np.random.default_rng(0).poisson(2, (40, 40))
    >>> counts.data[18:21, 18:21] += 12
    >>> maps = MinkowskiMapEstimator(window=7).run(counts, background=2)
    >>> bool(maps["significance"].data[19, 19] > 5)
    True
    """

    tag = "MinkowskiMapEstimator"
    _available_selection_optional = FUNCTIONALS

    def __init__(
        self,
        window: Any = None,
        *,
        functionals: Any = FUNCTIONALS,
        window_shape: str = "square",
        acceptance_correction: str = "local",
        target_acceptance: float | None = None,
        n_trials: int | str = "auto",
        statistic: str = "max",
        background_model: str = "fit",
        background_scale: Any = None,
        background_uncertainty: float = 0.0,
        n_realizations: int = 1,
        random_state: Any = 0,
        energy_edges: Any = None,
        spectral_model: Any = None,
        selection_optional: Any = None,
        dos: Any = None,
        n_jobs: int | None = None,
        parallel_backend: str | None = None,
    ) -> None:
        super().__init__(
            background_model=background_model,
            background_scale=background_scale,
            energy_edges=energy_edges,
            spectral_model=spectral_model,
            n_jobs=n_jobs,
            parallel_backend=parallel_backend,
        )
        self.window = window
        self.functionals = functionals
        self.window_shape = window_shape
        self.acceptance_correction = acceptance_correction
        self.target_acceptance = target_acceptance
        self.n_trials = n_trials
        self.statistic = statistic
        self.background_uncertainty = background_uncertainty
        self.n_realizations = n_realizations
        self.random_state = random_state
        self.selection_optional = selection_optional
        self.dos = dos
        settings = self._checked_settings(None)
        self.functionals = settings.functionals
        angle = _as_angle(window)
        self.window = settings.window if angle is None else angle

    @property
    def selection_optional(self) -> list[str]:
        """The functionals whose maps are added to the result."""
        return self._selection_optional

    @selection_optional.setter
    def selection_optional(self, selection: Any) -> None:
        selection = () if selection is None else selection
        names = check_choices("selection_optional", selection, (*FUNCTIONALS, "all"))
        self._selection_optional = list(FUNCTIONALS if "all" in names else names)

    def _checked_settings(self, geom: WcsGeom | None) -> ScanSettings:
        """Check all attributes; a window given as an angle only once ``geom`` is."""
        check_random_state(self.random_state)
        dos = _load_table(self.dos)
        options = {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(ScanSettings)
        }
        angle = _as_angle(self.window)
        if self.window is None or angle is not None:
            options["window"] = DEFAULT_WINDOW if dos is None else dos.window
        settings = ScanSettings(**options)
        if angle is None:
            settings.check_table(dos)
        elif geom is not None:
            window = int(grids.to_pixels("window", angle, geom) + 0.5 + 1e-9)
            try:
                settings = dataclasses.replace(settings, window=window)
                settings.check_table(dos)
            except ValueError as error:
                raise ValueError(
                    f"window {angle} is {window} pixels on this map: {error}"
                ) from error
        return settings

    def run(
        self,
        dataset: Any,
        *,
        background: Any = None,
        exposure: Any = None,
        psf: Any = None,
        known_sources: Any = None,
        mask: Any = None,
        exclusion_mask: Any = None,
        stack: bool = True,
    ) -> MinkowskiMaps:
        """Scan a dataset or a counts map. No argument is changed.

        Parameters
        ----------
        dataset : MapDataset, MapDatasetOnOff, Datasets or WcsNDMap
            The data. A dataset brings its background and masks, and its sky models
            count as known sources.
        background : gammapy.maps.WcsNDMap or float, optional
            For a counts map: the expected counts in each pixel and bin.
        exposure : gammapy.maps.WcsNDMap, optional
            For a counts map. It gives fluxes, and without ``background`` also the
            background: the exposure times the pixels' solid angle, scaled to the counts
            less the known sources. With neither, the exposure is flat.
        psf : PSFMap, PSFKernel, WcsNDMap, path or astropy.units.Quantity, optional
            The PSF, an image of it, or the sigma of a Gaussian one, in place of a
            dataset's own. The scan needs none, but the fits use it.
        known_sources : WcsNDMap, sky models, PointSourceFit, path or list, optional
            Sources to remove: predicted counts, a table of sources or, for a dataset,
            sky models or a Gammapy catalogue.
        mask : WcsNDMap, regions or path, optional
            The part to use: the true pixels of a map, or the inside of regions.
        exclusion_mask : WcsNDMap, regions or path, optional
            Limits the fit or scaling of the background to the true pixels of a map, or
            to the outside of regions.
        stack : bool
            Whether several datasets are summed. If not, each gives its own image.

        Returns
        -------
        MinkowskiMaps
            The maps, on the input's pixels.

        Warns
        -----
        gammapy_minkowski.exceptions.KnownSourcesWarning
            If the counts under the known sources fall clearly short of them.
        """
        datasets = listed_datasets(dataset)
        geom = (dataset if datasets is None else datasets[0].counts).geom
        settings = self._checked_settings(geom)
        execution = self._execution()
        planes = self._planes(
            dataset,
            background=background,
            exposure=exposure,
            psf=psf,
            known_sources=known_sources,
            mask=mask,
            exclusion_mask=exclusion_mask,
            stack=stack,
        )
        (model, scale), fitted = self._background_settings(), None
        if model == "fit":
            lengths = correlation_lengths(
                planes, scale, _SCALE_WINDOWS * settings.window
            )
            fitted = fit_background(planes, lengths, execution=execution)
            planes = fitted.planes
        area = _OFF_WINDOWS * float(settings.footprint.sum())
        planes = planes.with_images(
            with_smooth_background(one, planes.sky.grid, area) for one in planes.images
        )
        counts, expected, known = map(planes.summed, ("counts", "background", "known"))
        _warn_of_shortfall(planes, settings.background_uncertainty)
        table = settings.table(_load_table(self.dos))
        seed = root_seed(self.random_state)
        # A window wider than the sky would hold some pixels twice.
        wrap = grids.wraps(planes.geom) and settings.window <= counts.shape[-1]
        arrays = scan(
            counts,
            expected,
            known if known.any() else None,
            settings,
            seed=seed,
            dos=table,
            wrap=wrap,
            **dataclasses.asdict(execution),
        )
        for name in set(FUNCTIONALS) - set(self.selection_optional):
            del arrays[name]
        recorded = dataclasses.asdict(settings) | {
            "functionals": list(settings.functionals),
            "selection_optional": list(self.selection_optional),
        }
        maps = self._result(
            MinkowskiMaps,
            planes,
            arrays,
            recorded,
            seed=seed,
            wrap=wrap,
            table=self._recorded_table(table),
        )
        if fitted is not None:
            maps._keep_fit(fitted)
        return maps

    def _recorded_table(self, table: DensityOfStates | None) -> dict[str, Any] | None:
        if table is None:
            return None
        is_path = isinstance(self.dos, str | os.PathLike)
        return {
            "window": table.window,
            "method": table.method,
            "fingerprint": table.fingerprint,
            "path": str(expand_path(self.dos).absolute()) if is_path else None,
        }


def _warn_of_shortfall(planes: SkyPlanes, background_uncertainty: float) -> None:
    """Warn of a model that is too bright, since its removal thins out the deficit."""
    if not (known := planes.summed("known")).any():
        return
    counts, background = planes.summed("counts"), planes.summed("background")
    if found := find_shortfall(counts, background, known, background_uncertainty):
        place = position_label(planes.geom, round(found.x), round(found.y))
        if found.image is not None and len(counts) > 1:
            place += f" ({image_label(planes.geom, found.image, planes.datasets)})"
        warn(
            f"the known sources are too bright near {place}: the excess there is "
            f"{found.share:.0%} of their prediction, at least {found.sigmas:.1f} sigma "
            "short. Removing them hides most of that deficit from these maps. Fit the "
            "model again, or test it with MultiscaleMapEstimator().run(...)"
            ".goodness_of_fit()",
            KnownSourcesWarning,
        )


def _as_angle(window: Any) -> u.Quantity | None:
    """Return a window that is given as an angle, and `None` for one in pixels."""
    if isinstance(window, float):
        raise TypeError(
            "window must be an integer number of pixels, or a positive angle such as "
            f"'0.3 deg', got {window!r}"
        )
    return grids.as_angle("window", window)


def _load_table(dos: Any) -> DensityOfStates | None:
    if dos is None or isinstance(dos, DensityOfStates):
        return dos
    if not isinstance(dos, str | os.PathLike):
        raise TypeError(
            f"dos must be a DensityOfStates or its file, got {type(dos).__name__}"
        )
    path = expand_path(dos).absolute()
    status = path.stat()
    return _read_table(path, (status.st_ino, status.st_ctime_ns, status.st_size))


@functools.lru_cache(maxsize=2)
def _read_table(path: Path, stamp: tuple[int, ...]) -> DensityOfStates:
    """Read a table once for as long as its file keeps the same ``stamp``."""
    return DensityOfStates.read(path)


ESTIMATOR_REGISTRY.append(MinkowskiMapEstimator)
