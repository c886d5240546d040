"""What a fit of point sources returns."""

from collections.abc import Iterator
from dataclasses import dataclass

from astropy.table import Table
from gammapy.maps import Map
from gammapy.modeling.models import Models

from ...geometry.sky import Array
from ...inputs.sky_planes import SkyPlanes
from ..source_table import SourceTable

__all__ = ["PointSourceFit"]


@dataclass(frozen=True, repr=False, eq=False)
class PointSourceFit:
    """The result of `fit_point_sources`; pass it as ``known_sources``.

    Printing it shows the table.

    Attributes
    ----------
    table : astropy.table.Table
        The position, the predicted counts and the test statistic of each source. A fit
        to a dataset adds the flux and the spectral index. A fit to a cube of counts
        has one row for each source and image. ``npred_ul`` and ``flux_ul`` are upper
        limits at 2 sigma, and ``is_ul`` marks the sources below 2 sigma, for which to
        quote them. ``index_at_limit`` marks an index that ran into 0 or 6.
    npred : gammapy.maps.Map
        The predicted counts of all sources.
    models : gammapy.modeling.models.Models or None
        The fitted sky models, if a dataset with exposure and PSF was fitted.

    Examples
    --------
    See `fit_point_sources`.
    """

    table: Table
    npred: Map
    models: Models | None = None
    _sources: SourceTable | None = None

    def counts_on(self, planes: SkyPlanes) -> Iterator[Array]:
        """Yield what an estimator removes from datasets that can fold the fluxes.

        From other data, and without `models`, it removes `npred`.

        Parameters
        ----------
        planes : SkyPlanes
            The data, as in the ``planes`` of a result.

        Yields
        ------
        numpy.ndarray
            The predicted counts of each image, by plane and pixel.
        """
        if self._sources is None:
            raise ValueError("this fit has no fluxes to fold; use its npred")
        yield from self._sources.counts_on(planes)

    def __repr__(self) -> str:
        """Show the whole table."""
        lines = self.table.pformat(max_lines=-1, max_width=-1)
        return "\n".join([type(self).__name__, *lines])

    def _repr_html_(self) -> str:
        return "\n".join(self.table.pformat(max_lines=-1, max_width=-1, html=True))
