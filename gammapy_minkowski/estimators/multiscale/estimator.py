"""The multiscale estimator."""

import inspect
import warnings
from typing import Any

import numpy as np
from gammapy.estimators import ESTIMATOR_REGISTRY
from gammapy.maps import Map
from numpy.typing import NDArray

from ...exceptions import BackgroundModelWarning, warn
from ...geometry.sky import to_positions
from ...inputs.prior import read_prior, trial_weights
from ...inputs.sky_planes import SkyPlanes
from ...modeling.background.passes import SearchedPlanes, search_planes
from ...utils.checks import check_choice, check_number
from ..background import correlation_lengths, fit_background, widest_sigma
from ..base import MapEstimator
from . import stored_sets
from .result import MultiscaleMaps, check_p_value, plan_of
from .scales import check_scales, default_sigmas, given_sigmas
from .sensitivity import Sensitivity, SensitivityCurve, check_curve, check_response
from .source_images import check_spatial_model

__all__ = ["MultiscaleMapEstimator"]

_WARN_OF_DEFICITS = 1e-3


class MultiscaleMapEstimator(MapEstimator):
    """Search a map for sources of any size and shape, with all trials counted.

    The counts are smoothed at several scales, and turned into fields that are standard
    normal on empty sky. Each connected set in which a field is high gets a score, and
    from it a p-value for the whole search. Nothing is drawn at random.

    Parameters
    ----------
    scales : sequence of float or astropy.units.Quantity, optional
        Up to 32 Gaussian sigmas, as angles or in pixels. They are sorted, and one below
        half a pixel is raised to that. By default 1, 2, 4 and 8 times the PSF's width,
        or 1 to 16 pixels without a PSF, up to a quarter of the map. With a fitted
        background they go on doubling, until they pass the ``background_scale``.
    energy_weighting : {"both", "none", "spectrum"}
        Each energy bin and class of datasets gets the kernel that suits a source with
        the ``spectral_model`` (``"spectrum"``), and with ``"both"`` also one with a
        softer spectrum. ``"none"`` adds them plainly. Without an exposure, energy bins
        are not weighted.
    spectral_model : gammapy.modeling.models.SpectralModel, optional
        The spectrum for those weights, for the PSF and for fluxes; by default a power
        law of index 2.
    energy_edges : astropy.units.Quantity or "all", optional
        The result's energy bins, snapped to the nearest edges of the input. By default
        all bins make one image; ``"all"`` keeps each.
    background_model : {"fit", "fixed"}
        Whether the background gets norms and a smooth correction from the sky outside
        the detections, or is exact, as in a simulation.
    background_scale : astropy.units.Quantity or str, optional
        The correlation length of that correction, as an angle; by default 24 times the
        PSF's width, or 48 pixels without a PSF.
    background_uncertainty : float
        A further share by which it may be wrong anywhere. Excesses are tested
        against that much more of it, and deficits against that much less.
    off_counts : {"auto", "independent", "correlated"}
        For On/Off data: whether each pixel has its own Off counts, or shares them with
        its neighbours, as with a ring background. By default the data decide.
    n_jobs : int, optional
        The number of threads; by default Gammapy's ``N_JOBS_DEFAULT`` at run time. The
        result does not depend on it.
    parallel_backend : {None, "multiprocessing", "ray"}
        Threads on this machine, or a Ray cluster.

    Examples
    --------
    >>> from gammapy.maps import Map
    >>> from gammapy_minkowski import MultiscaleMapEstimator
    >>> from gammapy_minkowski import make_source, simulate_counts
    >>> background = Map.create(npix=100, binsz=0.02) + 1
    >>> shell = make_source(background.geom, "shell", counts=300, width="0.6 deg")
    >>> counts = simulate_counts(background, shell, random_state=0)
    >>> maps = MultiscaleMapEstimator().run(counts, background=background)
    >>> maps.p_value < 1e-7
    True
    """

    tag = "MultiscaleMapEstimator"

    def __init__(
        self,
        scales: Any = None,
        *,
        energy_weighting: str = "both",
        spectral_model: Any = None,
        energy_edges: Any = None,
        background_model: str = "fit",
        background_scale: Any = None,
        background_uncertainty: float = 0.0,
        off_counts: str = "auto",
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
        self.scales = check_scales(scales)
        self.energy_weighting = energy_weighting
        self.background_uncertainty = background_uncertainty
        self.off_counts = off_counts
        self._checked_settings()

    def _checked_settings(self) -> dict[str, Any]:
        return {
            "scales": check_scales(self.scales),
            "energy_weighting": check_choice(
                "energy_weighting", self.energy_weighting, ("both", "none", "spectrum")
            ),
            "background_uncertainty": check_number(
                "background_uncertainty", self.background_uncertainty, 0, 1, bounds="[)"
            ),
            "off_counts": check_choice(
                "off_counts", self.off_counts, ("auto", "independent", "correlated")
            ),
        }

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
        prior: Any = None,
    ) -> MultiscaleMaps:
        """Search a dataset or a counts map. No argument is changed.

        Parameters
        ----------
        dataset : MapDataset, MapDatasetOnOff, Datasets, WcsNDMap or HpxNDMap
            The data. A dataset brings its background, masks, exposure and PSF, and its
            sky models count as known sources.
        background, exposure, known_sources, mask, exclusion_mask : optional
            As for `MinkowskiMapEstimator.run`.
        psf : PSFMap, PSFKernel, WcsNDMap, path or astropy.units.Quantity, optional
            The PSF, an image of it, or the sigma of a Gaussian one. It sets the default
            scales and the shape of a point source, in place of a dataset's own.
        stack : bool
            Whether datasets are summed, or searched as one image each.
        prior : gammapy.maps.Map or path, optional
            Where a source is expected, such as an alert's map of probability: a WCS or
            HEALPix image, or a multi-order HEALPix file. It weights the trials.

        Returns
        -------
        MultiscaleMaps
            The maps on the input's pixels, and the p-value of the whole search.

        Warns
        -----
        BackgroundModelWarning
            If a deficit has a p-value below 0.001.
        """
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
        maps = self._search(planes, prior)
        if maps.deficit_p_value < _WARN_OF_DEFICITS:
            warn(_describe_deficit(maps), BackgroundModelWarning)
        return maps

    def sensitivity(
        self,
        dataset: Any,
        p_value: float = 0.01,
        spatial_model: Any = None,
        **inputs: Any,
    ) -> Map:
        """Map the flux that the blind search finds half of the time.

        It holds for this estimator's settings, and for a source with its
        ``spectral_model`` on top of the background and the known sources. The result
        repeats exactly.

        Parameters
        ----------
        dataset : MapDataset, MapDatasetOnOff, Datasets, WcsNDMap or HpxNDMap
            As for `run`. It needs an exposure and a PSF.
        p_value : float
            At which p-value, after all trials, a source counts as found.
        spatial_model : gammapy.modeling.models.SpatialModel, optional
            The source's shape, which is moved to each pixel; by default a point.
        **inputs
            The other arguments of `run`.

        Returns
        -------
        gammapy.maps.Map
            The flux in cm-2 s-1, integrated over the whole energy range of the counts.
            The geometry is that of `run`, and masked pixels are NaN.
        """
        p_value = check_p_value(p_value)
        check_spatial_model(spatial_model)
        return self._sensitivity(dataset, **inputs).map(spatial_model, p_value)

    def sensitivity_curve(
        self,
        dataset: Any,
        p_value: float = 0.01,
        *,
        shape: str = "gaussian",
        sizes: Any = None,
        position: Any = None,
        image: Any = None,
        **inputs: Any,
    ) -> SensitivityCurve:
        """Tabulate the `sensitivity` at one position against the source's size.

        Parameters
        ----------
        dataset, p_value
            As for `sensitivity`.
        shape : {"gaussian", "disk", "shell"}
            The source's shape. A shell is a fifth of its outer radius thick.
        sizes : astropy.units.Quantity, optional
            The Gaussian's sigmas, or the outer radii; 0 is a point. By default seven,
            up to a source that is a third as wide as the map.
        position : astropy.coordinates.SkyCoord, optional
            The source's centre; by default where the exposure is highest.
        image : int or tuple of int, optional
            The bin of a cube, as an index of ``data``; by default that with the most
            signal.
        **inputs
            As for `sensitivity`.

        Returns
        -------
        SensitivityCurve
            A table of the sizes and fluxes, with a method ``plot``.
        """
        p_value, sizes = check_p_value(p_value), check_curve(shape, sizes, position)
        sensitivity = self._sensitivity(dataset, **inputs)
        return sensitivity.curve(shape, sizes, position, image, p_value)

    def _sensitivity(
        self, dataset: Any, prior: Any = None, **inputs: Any
    ) -> Sensitivity:
        inspect.signature(self.run).bind(dataset, **inputs)
        with warnings.catch_warnings():  # a planned observation has no counts yet
            warnings.filterwarnings("ignore", "the background sums .* the counts to 0;")
            planes = self._planes(dataset, **inputs)
        check_response(planes)
        maps = self._search(planes, prior)
        return Sensitivity(maps.planes, maps.search)

    def _planes(self, dataset: Any, **arguments: Any) -> SkyPlanes:
        off_counts = self._checked_settings()["off_counts"]
        return super()._planes(dataset, off_counts=off_counts, **arguments)

    def _search(self, planes: SkyPlanes, prior: Any = None) -> MultiscaleMaps:
        weights = None
        if prior is not None:
            used = np.any([image.used for image in planes.images], axis=0)
            prior = read_prior(prior, planes.sky, used)
            weights = trial_weights(prior.density, used)
        settings, (model, scale) = self._checked_settings(), self._background_settings()
        lengths = correlation_lengths(planes, scale) if model == "fit" else None
        settings["scales"] = list(_sigmas(settings["scales"], planes, lengths))
        settings["off_counts"] = _kind_of_off_counts(planes)
        plan = plan_of(settings, planes.sky, weights)
        execution, fitted = self._execution(), None
        if lengths is None:
            searched = search_planes(planes, plan, execution)
        else:
            fitted = fit_background(planes, lengths, plan, execution)
            searched = fitted.searched
        maps = self._result(
            MultiscaleMaps,
            searched.planes,
            _maps_of(searched),
            settings,
            log_p=searched.log_p,
            deficit_log_p=searched.search.deficit_log_p,
        )
        maps["scale"] = planes.to_map(maps["scale"].data, "deg")
        maps._search = searched.search
        if prior is not None:
            maps._keep_prior(prior)
        if fitted is not None:
            maps._keep_fit(fitted)
            maps.attachments |= stored_sets.to_arrays(searched.search.sets)
        return maps


def _maps_of(searched: SearchedPlanes) -> dict[str, NDArray[Any]]:
    planes, search, strongest, _ = searched
    used = np.array([image.used for image in planes.images])
    after_trials = np.zeros(used.shape)
    for one in search.detections(0.5):
        after_trials[one.channel.image].flat[one.pixels] = one.significance
    degrees = np.array(search.plan.sigmas) * planes.sky.pixel_size
    return {
        "significance": np.where(used, strongest.z, np.float64("nan")),
        "scale": np.where(used, degrees[strongest.scale], np.nan),
        "detection_significance": after_trials,
    }


def _sigmas(
    scales: list[Any] | None, planes: SkyPlanes, lengths: list[float] | None
) -> tuple[float, ...]:
    if scales is not None:
        return given_sigmas(scales, planes.sky)
    return default_sigmas(planes, widest_sigma(lengths) if lengths else 0.0)


def _kind_of_off_counts(planes: SkyPlanes) -> str | None:
    shared = [one.shared_off for one in planes.images if one.alpha is not None]
    return None if not shared else "correlated" if any(shared) else "independent"


def _describe_deficit(maps: MultiscaleMaps) -> str:
    trough = maps.search.trough
    where = to_positions(maps.planes.sky.directions(np.array(trough.pixel)))
    cause = "background model"
    if maps["known_sources"].data.any():
        cause += " or a known source"
    scale = maps.scales[trough.channel.scale]
    return (
        f"the counts show a deficit of {trough.z:.1f} sigma at RA {where.ra.deg:.2f}, "
        f"Dec {where.dec.deg:.2f}, on a scale of {scale:.2g} "
        f"(p = {maps.deficit_p_value:.2g} after trials). So the {cause} is off, and "
        "excesses may be false too. Mask that part, or raise background_uncertainty; "
        "each detection's background_margin says how much it can take"
    )


ESTIMATOR_REGISTRY.append(MultiscaleMapEstimator)
