"""The result of a multiscale search."""

import math
from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import Map
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...catalog import detections
from ...catalog.detection_table import DetectionTable
from ...catalog.source_table import SourceTable
from ...catalog.sources.table import (
    Catalog,
    check_flux_range,
    check_shapes,
    fit_catalog,
)
from ...geometry.sky import Sky, sky_of
from ...plotting.detection import plot_detection
from ...plotting.findings import number_positions, outline_above
from ...plotting.sky import (
    Panel,
    correction_panels,
    input_panels,
    plot_panels,
    significance_panel,
)
from ...stats.multiscale.search import Channel, Plan, Search
from ...stats.multiscale.trials import significance
from ...stats.multiscale.weighting import WEIGHTINGS
from ...utils.checks import check_choice, check_integer, check_number
from .. import null_check
from ..background import FittedMaps
from ..base import check_execution
from ..whole_map import WholeMapPValue, whole_map_p_value
from . import empty_skies, overview, stored_sets
from .follow_up import FollowUpMaps
from .goodness import GoodnessOfFit, goodness_of_fit

__all__ = ["MultiscaleMaps"]


class MultiscaleMaps(FittedMaps, FollowUpMaps):
    """The maps that `MultiscaleMapEstimator` returns, all on one geometry.

    ``"significance"``
        The signed z of each pixel's strongest scale, before trials; NaN where masked.
    ``"scale"``
        That scale, in degrees.
    ``"detection_significance"``
        Each detection's significance after all trials, within its outline. It is 0
        elsewhere, and for a p-value above 0.5.
    ``"counts"``, ``"background"``, ``"known_sources"``
        The input as it was searched: masked and summed, and 0 where masked. The
        background holds the fit's correction.
    ``"background_correction"``, ``"background_error"``
        With a fitted background: that factor, and its relative error.
    ``"exclusion_mask"``
        With a fitted background: false in the pixels that the fit left out.
    ``"prior"``, ``"credible_level"``
        With a prior: its density, and the smallest credible region that holds a pixel.

    Parameters
    ----------
    meta : dict, optional
        The settings, the p-values, the PSF and the package's version.
    **maps : gammapy.maps.Map
        The maps.

    Examples
    --------
    >>> from gammapy.maps import Map
    >>> from gammapy_minkowski import MultiscaleMapEstimator
    >>> counts = Map.create(npix=40, binsz=0.02) + 1
    >>> counts.data[18:21, 18:21] = 9
    >>> maps = MultiscaleMapEstimator().run(counts, background=1)
    >>> maps.scales
    <Quantity [0.02, 0.04, 0.08, 0.16] deg>
    >>> maps.whole_map_significance > 10
    True
    >>> maps.whole_map_p_value(19).p_value
    0.05
    """

    estimator = "MultiscaleMapEstimator"
    _search: Search | None = None
    _catalog: tuple[Any, Catalog] | None = None  # the last one, with its arguments

    def __getstate__(self) -> dict[str, Any]:
        """Leave out of a pickle or a copy what can be made again."""
        return self.__dict__ | {"_search": None, "_catalog": None}

    @property
    def p_value(self) -> float:
        """How often empty sky holds an excess as strong as the strongest one here.

        It covers all positions, scales, energy weightings and images.
        """
        return math.exp(self.meta["log_p"])

    @property
    def deficit_p_value(self) -> float:
        """How often empty sky holds a deficit as deep as the deepest one here."""
        return math.exp(self.meta["deficit_log_p"])

    @property
    def whole_map_significance(self) -> float:
        """`p_value` in Gaussian sigmas. It stays finite where that rounds to 0."""
        return float(significance(self.meta["log_p"]))

    @property
    def scales(self) -> u.Quantity:
        """The sigmas of the kernels, in rising order."""
        pixels = np.array(self.meta["settings"]["scales"])
        return pixels * sky_of(self.geom).pixel_size * u.deg

    @property
    def search(self) -> Search:
        """The sets and trials of the search. A result that was read searches anew."""
        if self._search is None:
            plan = plan_of(self.meta["settings"], self.planes.sky, self._weights())
            self._search = Search(self.planes.images, plan)
            if "background_fit" in self.meta:  # its passes have judged the sets
                self._search.sets = stored_sets.from_arrays(self.attachments)
        return self._search

    def at_scale(self, index: int, weighting: str | None = None) -> Map:
        """Return the signed z of one scale, before trials.

        Parameters
        ----------
        index : int
            The scale's place in `scales`.
        weighting : {None, "none", "spectrum", "soft"}
            The plain sum over energy, or a weighting that was tried; by default each
            pixel's strongest. For one weighting, z is standard normal on empty sky.

        Returns
        -------
        gammapy.maps.Map
            The map, with NaN where it is masked.
        """
        search = self.search
        count = len(search.plan.sigmas)
        scale = check_integer("index", index, -count, count - 1) % count
        if weighting is not None:
            tried = {"none"} | {WEIGHTINGS[one.weighted] for one in search.rates}
            check_choice("weighting, among those tried,", weighting, sorted(tried))
        result = np.where(self._used(), 0.0, np.nan)
        for number, image in enumerate(search.images):
            own = search.plan.weightings(image)
            if weighting is not None:
                own = (min(WEIGHTINGS.index(weighting), own[-1]),)
            for weighted in own:
                z = search.z(Channel(number, scale, weighted))
                np.copyto(result[number], z, where=np.abs(z) > np.abs(result[number]))
        return Map.from_geom(self.geom, data=result.reshape(self["counts"].data.shape))

    def find_detections(self, p_value: float = 0.01) -> DetectionTable:
        """List each connected emission with its shape, strongest first.

        Parameters
        ----------
        p_value : float
            The share of empty skies that may give a row, after all trials.

        Returns
        -------
        DetectionTable
            An Astropy table with one row for each detection, and its outline.
        """
        p_value = check_p_value(p_value)
        table = detections.find_detections(self, p_value, self._fitted(p_value).table)
        return self._with_credible_levels(table)

    def find_sources(
        self, p_value: float = 0.01, shapes: Any = None, flux_range: Any = None
    ) -> SourceTable:
        """List the separate sources in the detections, strongest first.

        Parameters
        ----------
        p_value : float
            The share of empty skies that may give a row, after all trials.
        shapes : list of str, optional
            The shapes among which to choose: any of "point", "gaussian", "ellipse",
            "disk" and "shell"; by default all.
        flux_range : astropy.units.Quantity, optional
            The two energies between which fluxes are integrated; by default those of
            the counts.

        Returns
        -------
        SourceTable
            An Astropy table with the position, shape, counts and flux of each source.
        """
        catalog = self._fitted(check_p_value(p_value), shapes, flux_range)
        table: SourceTable = catalog.table.copy()
        return self._with_credible_levels(table)

    def _fitted(
        self, p_value: float, shapes: Any = None, flux_range: Any = None
    ) -> Catalog:
        key = p_value, check_shapes(shapes), check_flux_range(flux_range)
        if self._catalog is None or self._catalog[0] != key:
            catalog = fit_catalog(self.planes, self.search, p_value, shapes, flux_range)
            self._catalog = key, catalog
        return self._catalog[1]

    def plot_detection(
        self, index: int = 0, *, p_value: float = 0.01, figsize: Any = None
    ) -> Figure:
        """Show a detection with its sources, and its functionals against the level.

        Parameters
        ----------
        index : int
            The detection's row in `find_detections`.
        p_value : float
            As for `find_detections`.
        figsize : tuple of float, optional
            The figure's width and height in inches.

        Returns
        -------
        matplotlib.figure.Figure
            The new figure.
        """
        p_value = check_p_value(p_value)
        view = detections.detection_view(
            self, p_value, index, self._fitted(p_value).table
        )
        return plot_detection(view, figsize)

    def goodness_of_fit(
        self,
        mask: Any = None,
        *,
        n_simulations: int = 199,
        random_state: Any = 0,
        n_jobs: int | None = None,
        parallel_backend: str | None = None,
    ) -> GoodnessOfFit:
        """Test whether the background and the known sources describe the counts.

        One p-value covers the strongest excess, the deepest deficit, and the structure
        of all residuals, which is compared with simulations. A fitted background is
        fitted anew in each; other parameters from the same counts make it cautious.

        Parameters
        ----------
        mask : gammapy.maps.Map, regions or path, optional
            The part of the map that is tested; by default all of it.
        n_simulations : int
            The number of simulated skies, at least 99.
        random_state, n_jobs, parallel_backend
            As for `MinkowskiMapEstimator`. By default the result repeats exactly.

        Returns
        -------
        GoodnessOfFit
            The p-values, which can be printed and plotted.
        """
        execution = check_execution(n_jobs, parallel_backend)
        return goodness_of_fit(
            self.planes,
            self.search,
            self.meta["log_p"],
            self["significance"],
            None if mask is None else self._searched(mask),
            n_simulations=n_simulations,
            random_state=random_state,
            execution=execution,
        )

    def whole_map_p_value(
        self,
        n_simulations: int = 99,
        *,
        mask: Any = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
        parallel_backend: str | None = None,
    ) -> WholeMapPValue:
        """Check `p_value` by searching simulated empty skies.

        These have the known sources, and the background times 1 plus its uncertainty.
        A background that the run fitted or scaled to the counts is so anew in each.

        Parameters
        ----------
        n_simulations : int
            The number of empty skies; the smallest p-value is 1 / (n_simulations + 1).
        mask : gammapy.maps.Map, regions or path, optional
            The part of the map that is searched; by default all of it.
        random_state, n_jobs, parallel_backend
            As for `MinkowskiMapEstimator`.

        Returns
        -------
        WholeMapPValue
            The p-value, and each sky's highest significance after trials.
        """
        execution = check_execution(n_jobs, parallel_backend)
        part = None if mask is None else self._searched(mask)
        norm = 1 + self.search.plan.background_uncertainty
        reference = self._empty_sky().reference
        search, repeated, sky = empty_skies.repeat(self.search, part, reference, norm)
        log_p = self.meta["log_p"] if part is None else search.log_p
        return whole_map_p_value(
            empty_skies.signed_significance(log_p),
            sky,
            empty_skies.StrongestSet(repeated),
            n_simulations,
            random_state=random_state,
            execution=execution,
            name="significance",
        )

    def plot_null_check(
        self,
        exclusion_mask: Any = None,
        *,
        n_simulations: int = 19,
        ax: Axes | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
        parallel_backend: str | None = None,
    ) -> Axes:
        """Plot the p-values of source-free sky against those of pure background.

        The curves give the share of pixels at or below each two-sided p-value, over all
        scales and images. With a ``background_uncertainty``, or with On/Off data, the
        observed curve should lie below the band.

        Parameters
        ----------
        exclusion_mask : gammapy.maps.Map, regions or path, optional
            The regions that hold sources, whose counts are left out. By default those
            that the run excluded.
        n_simulations : int
            The number of empty skies in the band; 0 draws no band.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default the current axes, unless these are sky axes.
        random_state, n_jobs, parallel_backend
            As for `MinkowskiMapEstimator`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        execution = check_execution(n_jobs, parallel_backend)
        excluded, sky = self._excluded(exclusion_mask)
        part = self._used() & ~excluded
        if exclusion_mask is None and "exclusion_mask" in self:
            part &= self._images("exclusion_mask").astype(bool)
        if not part.any():
            raise ValueError(
                "exclusion_mask leaves no pixel; in a Map, True marks the pixels to "
                "use, while regions mark those to leave out"
            )
        search, repeated, sky = empty_skies.repeat(self.search, part, sky.reference)
        channels = list(search.rates)
        return null_check.plot_null_check(
            empty_skies.neg_log_p(np.array([search.z(one) for one in channels])),
            part[[one.image for one in channels]],
            sky,
            empty_skies.PixelPValues(repeated),
            n_simulations=n_simulations,
            ax=ax,
            random_state=random_state,
            execution=execution,
            test="test",
        )

    def peek(
        self, image: Any = None, *, p_value: float = 0.01, figsize: Any = None
    ) -> Figure:
        """Show the input and the result, with the significant sets outlined.

        The significance is shown at the finest scale that brings the detections out.
        The sources carry the numbers of their rows in `find_sources`, from 0. A fitted
        background adds its correction and its error, with the excluded sky outlined.

        Parameters
        ----------
        image : int or tuple of int, optional
            The bin of a cube, as an index of ``data``; by default that of the peak.
        p_value : float
            Up to which p-value, after all trials, detections are outlined.
        figsize : tuple of float, optional
            The figure's width and height in inches.

        Returns
        -------
        matplotlib.figure.Figure
            The new figure.
        """
        p_value = check_p_value(p_value)
        number, data = self._choose_image(self._ranking, image)
        panels = [
            *input_panels(data["counts"], data["background"], data["known_sources"]),
            overview.resolving_panel(self, number, p_value),
            overview.detection_panel(self.search, number, p_value),
        ]
        if "background_fit" in self.meta:
            panels[2:2] = correction_panels(data)
        titles = (self._image_label(number), overview.describe_search(self.meta))
        title = "; ".join(filter(None, titles))
        if not titles[0]:
            title = title[0].upper() + title[1:]
        figure, axes = plot_panels(self.geom, panels, title, figsize)
        outline_above(axes[-2], axes[-1], 1e-9)
        rows = self._fitted(p_value).table
        positions = SkyCoord(rows["ra"].quantity, rows["dec"].quantity)
        for ax in axes[-2:]:
            number_positions(ax, positions)
        self._outline_prior(axes[-2:])
        return figure

    @property
    def _ranking(self) -> str:
        """The map whose peak chooses the image that is shown."""
        found = self["detection_significance"].data.any()
        return "detection_significance" if found else "significance"

    def _summary(self) -> tuple[dict[str, str], Panel]:
        number, data = self._choose_image(self._ranking, None)
        rows = {
            "Shown": self._image_label(number),
            "Scales": ", ".join(f"{one:.3g}" for one in self.scales.value) + " deg",
            "Search": overview.describe_search(self.meta),
            "Strongest deficit": overview.describe_p(self.meta["deficit_log_p"]),
        }
        panel = significance_panel(data["significance"], "Significance before trials")
        return rows, panel


def plan_of(settings: Mapping[str, Any], sky: Sky, weights: Any = None) -> Plan:
    """Return what recorded settings try, with a prior's ``weights`` of the trials."""
    return Plan(
        sky.grid,
        tuple(settings["scales"]),
        settings["energy_weighting"],
        settings["background_uncertainty"],
        settings["off_counts"] == "correlated",
        sky.pixel_size,
        weights,
    )


def check_p_value(p_value: Any) -> float:
    """Return the argument ``p_value``, or refuse it."""
    return check_number("p_value", p_value, 0, 1, bounds="()")
