"""The table of detections."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord, UnitSphericalRepresentation
from astropy.table import Column, PprintIncludeExclude, Table
from regions import PolygonSkyRegion, Regions

from .columns import position_columns
from .outlines import Ring, from_text, joined, to_sky, to_text
from .sky_table import SkyTable

__all__ = ["DetectionTable"]


class _HideOutline(PprintIncludeExclude):
    """Keep the long text of the outlines out of print, unless the user chooses."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name  # Astropy's own method refuses a name that Table has

    def __call__(self) -> Any:
        names = super().__call__()
        return ("outline",) if names is None else names


class DetectionTable(SkyTable):
    """An Astropy table with one row for each connected emission, and its shape.

    `MultiscaleMaps.find_detections` makes it. ``write`` and ``read`` take ECSV, FITS
    and DS9 (``.reg``) files, and Astropy's other formats. The column ``outline``,
    which is not printed, holds the corners of each outline as text, so outlines
    follow their rows through sorting, selection and files.

    Examples
    --------
    >>> from gammapy.maps import Map
    >>> from gammapy_minkowski import MultiscaleMapEstimator
    >>> from gammapy_minkowski import make_source, simulate_counts
    >>> background = Map.create(npix=100, binsz=0.02) + 1
    >>> shell = make_source(background.geom, "shell", counts=3000, width="0.6 deg")
    >>> counts = simulate_counts(background, shell, random_state=0)
    >>> maps = MultiscaleMapEstimator().run(counts, background=background)
    >>> detections = maps.find_detections()
    >>> detections["euler"].tolist(), len(detections.to_regions())
    ([0], 1)
    """

    kind = "detections"
    pprint_exclude_names = _HideOutline()

    def outlines(self) -> list[list[SkyCoord]]:
        """Return the closed curves of each row's outline, for drawing.

        Returns
        -------
        list of list of astropy.coordinates.SkyCoord
            For each row, the rim of each piece and of each hole. The last corner of
            a curve repeats its first.
        """
        return [
            [to_sky(np.vstack([ring, ring[:1]])) for ring in rings]
            for rings in self._rings()
        ]

    def to_regions(self) -> Regions:
        """Return each row's outline, at half of its maximum, as one polygon.

        Holes and separate pieces are joined to the rim by seams of no width, so a
        polygon contains exactly what its outline does.

        Returns
        -------
        regions.Regions
            The polygons, in the order of the rows, labelled with ``detection``.
        """
        regions = [PolygonSkyRegion(to_sky(joined(rings))) for rings in self._rings()]
        if "detection" in self.colnames:
            for region, number in zip(regions, self["detection"], strict=True):
                region.meta["text"] = f"detection {number}"
        return Regions(regions)

    def _rings(self) -> list[list[Ring]]:
        self._require("outline")
        return [from_text(str(text)) for text in self["outline"]]

    @classmethod
    def _from_regions(cls, regions: Regions) -> Table:
        if not all(isinstance(region, PolygonSkyRegion) for region in regions):
            raise ValueError("each region must be a polygon in sky coordinates")
        corners = [region.vertices.icrs for region in regions]
        middles = [
            UnitSphericalRepresentation.from_cartesian(one.cartesian.mean())
            for one in corners
        ]
        ra, dec = [m.lon.deg for m in middles], [m.lat.deg for m in middles]
        table = Table(position_columns(SkyCoord(ra, dec, unit=u.deg)))
        rings = [np.stack([one.ra.deg, one.dec.deg], axis=1) for one in corners]
        table["outline"] = Column([to_text([r]) for r in rings], dtype=str)
        return table
