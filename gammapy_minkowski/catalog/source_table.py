"""The table of sources."""

import re
from collections.abc import Iterator
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table
from gammapy.modeling.models import Models
from regions import CircleAnnulusSkyRegion, CircleSkyRegion, EllipseSkyRegion, Regions

from ..geometry.sky import Array
from ..inputs.sky_planes import SkyPlanes
from ..modeling.source import Source
from . import models, predicted, rows
from .association import association_columns
from .columns import position_columns
from .sky_table import FORMAT_VERSION, SkyTable

__all__ = ["FORMAT_VERSION", "SourceTable"]

_MARKER_RADIUS = 0.01  # degrees, for a row with neither a size nor an error
# The column that labels a region, its label, and the pattern that reads it back.
_LABELS = {
    "deviation_strength": ("D={:.1f}", r"D=(-?[\d.]+)"),
    "significance": ("{:.1f} sigma", r"(-?[\d.]+) sigma"),
}
_EXTENTS: dict[type, Any] = {
    CircleSkyRegion: lambda region: region.radius,
    CircleAnnulusSkyRegion: lambda region: region.outer_radius,
    EllipseSkyRegion: lambda region: max(region.width, region.height) / 2,
}
_THINNEST = 2e-6  # degrees; a DS9 file has six decimals, and no lengths of 0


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
        """Return a region of each source's shape.

        A disc is a circle of its radius, a shell an annulus, and an elliptical
        Gaussian its ellipse at 1 sigma. Any other row is a circle, whose radius is the
        column ``extent``, or without it the larger of ``size`` and ``position_error``.

        Returns
        -------
        regions.Regions
            The regions, labelled with their deviation strength or significance.
        """
        self._require("ra", "dec")
        radii = rows.values(self, "extent")
        if "extent" not in self.colnames:
            radii = np.fmax(*(rows.values(self, n) for n in ("size", "position_error")))
        radii[~(np.isfinite(radii) & (radii > 0))] = _MARKER_RADIUS
        parts = zip(rows.positions(self), rows.sources(self), radii, strict=True)
        regions = [_region(*part) for part in parts]
        if label := next((name for name in _LABELS if name in self.colnames), None):
            for region, value in zip(regions, self[label], strict=True):
                region.meta["text"] = _LABELS[label][0].format(value)
        return Regions(regions)

    def to_models(self) -> Models:
        """Return a Gammapy sky model for each row, ready to be fitted.

        Each has the row's shape. Its spectrum is a power law of the row's ``index``,
        or the search's ``spectral_model``, scaled to the row's ``flux``. Without a
        flux, the norm is only a value to start from, and has no error. The parameters
        carry the row's errors, and are free within bounds around their values; the
        index only from a ``ts`` of 25. Where five or more extended rows blend in one
        detection, their shapes are frozen.

        Returns
        -------
        gammapy.modeling.models.Models
            The models, with the rows' names.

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

    def associate(self, catalog: Any) -> "SourceTable":
        """Return a copy of the table that names each row's counterpart in a catalogue.

        A counterpart lies within 3 sigma of the row. That sigma holds both position
        errors, a third of both sizes, and a quarter of the PSF's width. Of several
        candidates, the likeliest by offset and size is taken. Several rows may have
        the same counterpart.

        Parameters
        ----------
        catalog : gammapy.catalog.SourceCatalog or astropy.table.Table or path
            One of Gammapy's catalogues, a table, or the file of either. A table needs
            positions, such as ``ra`` and ``dec``, and may have the columns ``name``,
            ``size`` and ``position_error``.

        Returns
        -------
        SourceTable
            With the columns ``association``, the counterpart's name, and
            ``separation``. Without a counterpart they are empty and NaN.

        Examples
        --------
        >>> from astropy.table import Table
        >>> from gammapy_minkowski import SourceTable
        >>> sources = SourceTable({"ra": [83.63, 90.0], "dec": [22.02, 22.0]})
        >>> catalog = Table({"name": ["Crab"], "ra": [83.633], "dec": [22.014]})
        >>> sources.associate(catalog)["association"].tolist()
        ['Crab', '']
        """
        table: SourceTable = self.copy()
        for column in association_columns(self, catalog):
            table[column.name] = column
        return table

    def counts_on(self, planes: SkyPlanes) -> Iterator[Array]:
        """Yield what an estimator removes when it is given this as ``known_sources``.

        Each row is drawn with its shape, spectrum and flux, through the PSF and the
        exposure of the new data. Where the row or the data have no flux, it keeps its
        fitted counts.

        Parameters
        ----------
        planes : SkyPlanes
            The data, as in the ``planes`` of a result.

        Yields
        ------
        numpy.ndarray
            The predicted counts of each image, by plane and pixel.
        """
        yield from predicted.counts_on(self, planes)

    @classmethod
    def _from_regions(cls, regions: Regions) -> Table:
        if not all(type(region) in _EXTENTS for region in regions):
            raise ValueError(
                "each region must be a circle, an ellipse or an annulus in sky "
                "coordinates"
            )
        centers = [region.center.icrs for region in regions]
        ra, dec = [c.ra.deg for c in centers], [c.dec.deg for c in centers]
        table = Table(position_columns(SkyCoord(ra, dec, unit=u.deg)))
        texts = [region.meta.get("text", "") for region in regions]
        for name, (_, pattern) in _LABELS.items():
            found = [match for text in texts if (match := re.fullmatch(pattern, text))]
            if texts and len(found) == len(texts):
                table[name] = Column([float(match[1]) for match in found], format=".2f")
        radii = [_EXTENTS[type(one)](one).to_value(u.deg) for one in regions]
        table["extent"] = Column(radii, unit=u.deg, format=".3f")
        return table


def _region(center: SkyCoord, shape: Source, marker: float) -> Any:
    """Return the region of a shape; a round Gaussian or a point gets ``marker``."""
    name, radius, inner = shape.shape, shape.radius, shape.inner_ratio
    ratio, angle = shape.axis_ratio, shape.position_angle
    radius = max(marker if name in ("point", "gaussian") else radius, _THINNEST)
    if name == "ellipse":
        width, height = max(2 * radius * ratio, _THINNEST), 2 * radius
        return EllipseSkyRegion(center, width * u.deg, height * u.deg, angle * u.deg)
    if (hole := min(inner * radius, radius - _THINNEST)) >= _THINNEST:
        return CircleAnnulusSkyRegion(center, hole * u.deg, radius * u.deg)
    return CircleSkyRegion(center, radius * u.deg)
