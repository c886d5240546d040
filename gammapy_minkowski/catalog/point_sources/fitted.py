"""What a fit of point sources returns, and the steps that both kinds of fit share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table
from gammapy.maps import Geom, Map
from gammapy.modeling.models import Models
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from ..columns import position_columns
from .norms import LIMIT_SIGMAS

__all__ = ["PointSourceFit"]

MAX_GROUP = 12
_MAX_OVERLAP = 0.03  # the cosine between two images that are still fitted apart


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
    npred : gammapy.maps.WcsNDMap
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

    def as_known_sources(self, geom: Geom, can_fold: bool) -> Models | Map:
        """Return what an estimator removes when it is given this as ``known_sources``.

        Parameters
        ----------
        geom : gammapy.maps.Geom
            The geometry of the counts. The fit's own has to match it.
        can_fold : bool
            Whether the data have a response with which to fold sky models.

        Returns
        -------
        gammapy.modeling.models.Models or gammapy.maps.WcsNDMap
            The sky models, if there are any and they can be folded; otherwise `npred`.
        """
        return self.models if can_fold and self.models is not None else self.npred

    def __repr__(self) -> str:
        """Show the whole table."""
        lines = self.table.pformat(max_lines=-1, max_width=-1)
        return "\n".join([type(self).__name__, *lines])

    def _repr_html_(self) -> str:
        return "\n".join(self.table.pformat(max_lines=-1, max_width=-1, html=True))


def schedule(templates: Any) -> list[NDArray[np.intp]]:
    """Return the groups of sources to fit in turn, each while the others stay fixed.

    ``templates`` is a sparse array with each source's image in a row. Sources that
    could take each other's counts share a group. One fit of all would take a time that
    grows with the cube of their number. A second round settles the faint overlaps.
    """
    products = (templates @ templates.T).toarray()
    sizes = np.sqrt(products.diagonal())
    linked = products > _MAX_OVERLAP * np.outer(sizes, sizes)
    count, labels = connected_components(linked, directed=False)
    groups = [np.flatnonzero(labels == label) for label in range(count)]
    if (largest := max(map(len, groups))) > MAX_GROUP:
        raise ValueError(
            f"positions: {largest} sources overlap, and at most {MAX_GROUP} can be "
            "fitted together; fit them in Gammapy, and pass the models"
        )
    touching = (products > 0) & (labels[:, None] != labels)
    return groups + [group for group in groups if touching[group].any()]


def summary(positions: SkyCoord, npred: Any, ts: Any) -> Table:
    """Return the columns that every fit has."""
    return Table(
        [
            *position_columns(positions),
            Column(np.asarray(npred, dtype=float), "npred", format=".1f"),
            Column(np.asarray(ts, dtype=float), "ts", format=".1f"),
            Column(np.asarray(ts) < LIMIT_SIGMAS**2, "is_ul"),
        ]
    )


def unseen(position: SkyCoord) -> ValueError:
    """Return the error for a source that would give no counts."""
    return ValueError(
        f"positions: a source at RA {position.ra.deg:.4f}, Dec {position.dec.deg:.4f} "
        "gives no counts, since it is off the map or masked; check its frame and "
        "units, or leave it out"
    )
