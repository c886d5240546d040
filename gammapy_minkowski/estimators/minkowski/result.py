"""The result of a scan."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...catalog.source_table import SourceTable
from ...dos.table import DensityOfStates
from ...plotting.sky import Panel
from ...utils.files import PathLike
from ..background import FittedMaps
from ..base import check_execution
from ..whole_map import WholeMapPValue
from . import null_hypothesis, plots, sources
from .scan_inputs import scan_inputs

__all__ = ["MinkowskiMaps"]


class MinkowskiMaps(FittedMaps):
    """The maps that `MinkowskiMapEstimator` returns, all on one geometry.

    ``"deviation_strength"``
        -log10 of the p-value, corrected for the thresholds that were tried.
    ``"significance"``
        Its Gaussian equivalent; negative where too few pixels pass the threshold.
    ``"threshold"``
        The number of counts at which the window departs most from background.
    ``"coverage"``
        The share of the window that holds real data.
    ``"counts"``, ``"background"``, ``"known_sources"``
        The input as it was scanned: masked and summed, and 0 where masked.
    ``"background_correction"``, ``"background_error"``, ``"exclusion_mask"``
        With a fitted background: the factor on the given one, its relative error, and
        the pixels that the fit used.
    ``"deviation_strength_std"``
        The scatter of the realisations, if there are several.
    ``"area"``, ``"perimeter"``, ``"euler"``
        The functionals at the threshold, as far as ``selection_optional`` names them.

    Parameters
    ----------
    meta : dict, optional
        The settings, the seed, the table, the dataset's PSF and the package's version.
    **maps : gammapy.maps.WcsNDMap
        The maps.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> from gammapy.maps import Map
    >>> from gammapy_minkowski import MinkowskiMapEstimator
    >>> counts = Map.create(npix=20, binsz=0.02)
    >>> maps = MinkowskiMapEstimator(window=5).run(counts, background=0.1)
    >>> maps["deviation_strength"].data.shape
    (20, 20)
    >>> maps.meta["settings"]["window"], maps.meta["seed"]
    (5, 0)
    >>> overview, why = maps.peek(), maps.plot_window((10, 10))
    >>> ax = maps.plot_null_check(n_simulations=3, ax=plt.figure().gca())
    >>> maps.whole_map_p_value(9).p_value
    1.0
    """

    estimator = "MinkowskiMapEstimator"

    def find_sources(
        self,
        threshold: float | None = None,
        *,
        deficits: bool = False,
        deblend: bool = False,
        psf: Any = None,
        dos: DensityOfStates | PathLike | None = None,
    ) -> SourceTable:
        """List the connected detections, strongest first.

        The column ``seed_share`` is the share of 16 further seeds for which a window
        of the detection passes the threshold. By default, a row under 0.3 is left out.
        After ``stack=False``, a source has one row, from its strongest dataset.

        Parameters
        ----------
        threshold : float, optional
            The deviation strength that a pixel must exceed; all that does is listed.
            By default it is significant for the whole map, at p = 0.01: at least 6.2,
            which is 5 sigma for one window, and at least log10(windows / 0.01).
        deficits : bool
            Whether to list detections of negative significance as well.
        deblend : bool
            Whether to split each detection into sources, and to fit their positions,
            sizes and counts with errors. Deficits stay whole, and come last.
        psf : PSFMap, PSFKernel, WcsNDMap, path or astropy.units.Quantity, optional
            For ``deblend``: the PSF, an image of it, or the sigma of a Gaussian one. By
            default that of the dataset. Without any, the sizes include the PSF.
        dos : DensityOfStates or str or pathlib.Path, optional
            As for `whole_map_p_value`. Without the table, ``seed_share`` is NaN.

        Returns
        -------
        SourceTable
            An Astropy table with one row for each detection, or for each source.

        Examples
        --------
        >>> from gammapy.maps import Map
        >>> from gammapy_minkowski import MinkowskiMapEstimator
        >>> counts = Map.create(npix=21, binsz=0.02, skydir=(83.63, 22.01))
        >>> counts.data[9:12, 9:12] = 5
        >>> maps = MinkowskiMapEstimator(window=5).run(counts, background=0.1)
        >>> maps.find_sources()["ra", "dec", "seed_share"].pprint()
           ra     dec   seed_share
          deg     deg
        ------- ------- ----------
        83.6300 22.0100       1.00
        >>> round(float(maps.find_sources(deblend=True)["excess"][0]))
        45
        """
        return sources.find_sources(
            self, threshold, deficits=deficits, deblend=deblend, psf=psf, dos=dos
        )

    def whole_map_p_value(
        self,
        n_simulations: int = 199,
        *,
        mask: Any = None,
        exclusion_mask: Any = None,
        random_state: Any = 0,
        dos: DensityOfStates | PathLike | None = None,
        n_jobs: int | None = None,
        parallel_backend: str | None = None,
    ) -> WholeMapPValue:
        """Simulate how often empty sky gives a peak as high as this result's.

        Each simulation draws counts from the background and the known sources, and
        costs one scan. The peak is the highest deviation strength of either sign in
        any image, so the p-value covers all positions and bins.

        Parameters
        ----------
        n_simulations : int
            The number of empty skies; the smallest p-value is 1 / (n_simulations + 1).
            The result's ``extrapolated_p_value`` goes further.
        mask : gammapy.maps.WcsNDMap, regions or path, optional
            The part of the map in which peaks count; by default all of it.
        exclusion_mask : gammapy.maps.WcsNDMap, regions or path, optional
            What was left out when the background was scaled to the counts. The
            background of each simulation is then scaled in the same way. A scaling by
            the estimator, or any on the whole map, is repeated without this.
        random_state, n_jobs, parallel_backend
            As for `MinkowskiMapEstimator`.
        dos : DensityOfStates or str or pathlib.Path, optional
            The scan's table, if it is neither bundled nor at its recorded path.

        Returns
        -------
        WholeMapPValue
            The p-value, its uncertainty and the simulated peaks.
        """
        return null_hypothesis.whole_map_p_value(
            self,
            scan_inputs(self, dos),
            n_simulations,
            mask=mask,
            exclusion_mask=exclusion_mask,
            random_state=random_state,
            execution=check_execution(n_jobs, parallel_backend),
        )

    def plot_null_check(
        self,
        exclusion_mask: Any = None,
        *,
        n_simulations: int = 19,
        ax: Axes | None = None,
        random_state: Any = 0,
        dos: DensityOfStates | PathLike | None = None,
        n_jobs: int | None = None,
        parallel_backend: str | None = None,
    ) -> Axes:
        """Plot the p-values of source-free sky against those of pure background.

        The curves give the share of windows at or below each p-value, in all images.

        Parameters
        ----------
        exclusion_mask : gammapy.maps.WcsNDMap, regions or path, optional
            The regions that hold sources. Each window that touches one is left out.
            By default, the ``exclusion_mask`` of the run.
        n_simulations : int
            The number of empty skies in the band, at one scan each; 0 draws no band.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default the current axes, or a new figure if those
            show the sky.
        random_state, dos, n_jobs, parallel_backend
            As for `whole_map_p_value`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        return null_hypothesis.plot_null_check(
            self,
            scan_inputs(self, dos),
            exclusion_mask,
            n_simulations=n_simulations,
            ax=ax,
            random_state=random_state,
            execution=check_execution(n_jobs, parallel_backend),
        )

    def peek(self, image: Any = None, *, figsize: Any = None) -> Figure:
        """Show the input and the result on sky axes.

        Parameters
        ----------
        image : int or tuple of int, optional
            The bin of a cube, as an index of ``data``; by default that of the peak.
        figsize : tuple of float, optional
            The figure's width and height in inches.

        Returns
        -------
        matplotlib.figure.Figure
            The new figure.
        """
        return plots.peek(self, image, figsize)

    def plot_window(
        self,
        position: Any = None,
        image: Any = None,
        *,
        dos: DensityOfStates | PathLike | None = None,
        figsize: Any = None,
    ) -> Figure:
        """Show why a pixel has its deviation strength, step by step.

        Parameters
        ----------
        position : astropy.coordinates.SkyCoord or tuple of int, optional
            A sky position, or the pixel (x, y); by default the highest pixel.
        image, figsize
            As for `peek`.
        dos : DensityOfStates or str or pathlib.Path, optional
            As for `whole_map_p_value`.

        Returns
        -------
        matplotlib.figure.Figure
            The new figure.
        """
        inputs = scan_inputs(self, dos)
        return plots.plot_window(self, inputs, position, image, figsize)

    def _summary(self) -> tuple[dict[str, str], Panel]:
        return plots.summary(self)
