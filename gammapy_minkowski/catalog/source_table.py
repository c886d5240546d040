"""The table of sources."""

import re

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table
from gammapy.maps import Geom, Map
from gammapy.modeling.models import Models
from regions import CircleSkyRegion, Regions

from . import models
from .columns import position_columns
from .sky_table import FORMAT_VERSION, SkyTable

__all__ = ["FORMAT_VERSION", "SourceTable"]

_MARKER_RADIUS = 0.01  # degrees, for a row with neither a size nor an error
# The column that labels a region, its label, and the pattern that reads it back.
_LABELS = {
    "deviation_strength": ("D={:.1f}", r"D=(-?[\d.]+)"),
    "significance": ("{:.1f} sigma", r"(-?[\d.]+) sigma"),
}


class SourceTable(SkyTable):
    """An Astropy table of sources, which is also written and read as DS9 regions.

    The method ``find_sources`` of a result makes it. ``write`` and ``read`` take
    ECSV, FITS and DS9 (``.reg``) files, and Astropy's other formats.

    Examples
    --------
    >>> from gammapy.maps import Map
    >>> from gammapy_minkowski import MinkowskiMapEstimator
    >>> counts = Map.create(npix=21, binsz=0.02)
    >>> counts.data[9:12, 9:12] = 5
    >>> maps = MinkowskiMapEstimator(window=5).run(counts, background=0.1)
    >>> len(maps.find_sources().to_regions())
    1
    """

    kind = "sources"

    def to_regions(self) -> Regions:
        """Return a circle around each source.

        The radius is the column ``extent``. In a table without it, it is the larger
        of ``size`` and ``position_error``.

        Returns
        -------
        regions.Regions
            The circles, labelled with their deviation strength or significance.
        """
        self._require("ra", "dec")
        centers = SkyCoord(self._degrees("ra"), self._degrees("dec"), unit=u.deg)
        radii = np.zeros(len(self))
        names = ["extent"] if "extent" in self.colnames else ["size", "position_error"]
        for name in set(names) & set(self.colnames):
            radii = np.fmax(radii, self._degrees(name))
        radii[~(np.isfinite(radii) & (radii > 0))] = _MARKER_RADIUS
        regions = [
            # A DS9 file has six decimals, and no circles of radius 0.
            CircleSkyRegion(center, max(radius, 1e-6) * u.deg)
            for center, radius in zip(centers, radii, strict=True)
        ]
        if label := next((name for name in _LABELS if name in self.colnames), None):
            for region, value in zip(regions, self[label], strict=True):
                region.meta["text"] = _LABELS[label][0].format(value)
        return Regions(regions)

    def to_models(self) -> Models:
        """Return a Gammapy sky model for each row, ready to be fitted.

        A row with a ``size`` becomes a round Gaussian, and any other a point. The
        spectrum is the search's ``spectral_model``, or a power law of index 2, scaled
        to the row's ``flux``. Without a flux, its norm is only a value to start from.
        Position, size and norm are free, within bounds around their values. Where
        five or more extended rows blend in one detection, their shapes are frozen.

        Returns
        -------
        gammapy.modeling.models.Models
            The models, named after their positions.

        Examples
        --------
        >>> from gammapy.maps import Map
        >>> from gammapy_minkowski import MultiscaleMapEstimator
        >>> counts = Map.create(npix=21, binsz=0.02)
        >>> counts.data[9:12, 9:12] = 5
        >>> maps = MultiscaleMapEstimator().run(counts, background=0.1)
        >>> len(maps.find_sources().to_models())
        1
        """
        return models.to_models(self)

    def as_known_sources(self, geom: Geom, can_fold: bool) -> Models | Map:
        """Return what an estimator removes when it is given this as ``known_sources``.

        Parameters
        ----------
        geom : gammapy.maps.Geom
            The geometry of the counts.
        can_fold : bool
            Whether the data have a response with which to fold sky models.

        Returns
        -------
        gammapy.modeling.models.Models or gammapy.maps.Map
            Sky models, if the rows have fluxes and these can be folded. Otherwise the
            counts that were fitted, in the bins of the search that found them.
        """
        return models.as_known_sources(self, geom, can_fold)

    @classmethod
    def _from_regions(cls, regions: Regions) -> Table:
        if not all(isinstance(region, CircleSkyRegion) for region in regions):
            raise ValueError("each region must be a circle in sky coordinates")
        centers = [region.center.icrs for region in regions]
        ra, dec = [c.ra.deg for c in centers], [c.dec.deg for c in centers]
        table = Table(position_columns(SkyCoord(ra, dec, unit=u.deg)))
        texts = [region.meta.get("text", "") for region in regions]
        for name, (_, pattern) in _LABELS.items():
            found = [match for text in texts if (match := re.fullmatch(pattern, text))]
            if texts and len(found) == len(texts):
                table[name] = Column([float(match[1]) for match in found], format=".2f")
        radii = [region.radius.to_value(u.deg) for region in regions]
        table["extent"] = Column(radii, unit=u.deg, format=".3f")
        return table
