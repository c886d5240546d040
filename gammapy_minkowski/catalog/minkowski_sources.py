"""The tables of the windows' detections, and of the sources within them."""

import astropy.units as u
import numpy as np
from astropy.table import Column, vstack
from gammapy.maps import WcsGeom
from numpy.typing import NDArray

from ..geometry import frames, grids
from ..inputs.sky_planes import SkyPlanes
from ..stats.psf import Psf
from .columns import Datasets, image_columns, position_columns
from .minkowski_detections import Detection
from .source_table import SourceTable
from .sources.deblend import Findings
from .sources.table import fit_catalog, plain_search

_CONTAINMENT = 0.68
_P_VALUE = 0.01  # for a further source within a detection
_INHERITED = ("deviation_strength", "seed_share", "n_pixels")


def detection_table(
    geom: WcsGeom,
    found: list[Detection],
    seed_shares: NDArray[np.float64],
    datasets: Datasets | None,
) -> SourceTable:
    """Return one row for each detection."""

    def values(name: str) -> NDArray[np.float64]:
        return np.array([getattr(one, name) for one in found], dtype=float)

    x, y = values("x"), values("y")
    n_pixels = np.array([len(one.pixels[0]) for one in found], dtype=int)
    extent = np.zeros(len(found))
    if found:
        pixel = np.linalg.norm(np.cross(*grids.pixel_sides(geom, x, y)), axis=-1)
        extent = np.degrees(np.sqrt(n_pixels * pixel / np.pi))
    return SourceTable(
        [
            *position_columns(frames.sky_coords(geom, x, y)),
            Column(values("strength"), "deviation_strength", format=".2f"),
            Column(values("significance"), "significance", format=".2f"),
            Column(extent, "extent", unit=u.deg, format=".3f"),
            Column(n_pixels, "n_pixels"),
            Column(values("excess"), "excess", format=".1f"),
            Column(seed_shares, "seed_share", format=".2f"),
            *image_columns(geom.axes, [one.image for one in found], datasets),
        ]
    )


def deblended_table(
    planes: SkyPlanes,
    found: list[Detection],
    detections: SourceTable,
    *,
    background_uncertainty: float,
) -> SourceTable:
    """Return the sources that a fit finds in the excesses, and then the deficits.

    ``detections`` is the `detection_table` of ``found``.
    """
    deficits = np.flatnonzero([one.sign < 0 for one in found])
    findings: dict[int, Findings] = {}
    for row, one in enumerate(found):
        used = planes.images[one.image].used.ravel()
        if one.sign > 0 and len(pixels := one.covered[used[one.covered]]):
            own = findings.setdefault(one.image, Findings({}, np.zeros_like(used)))
            own.detections[row], own.emission[pixels] = pixels, True
    search = plain_search(planes, background_uncertainty)
    table = fit_catalog(planes, search, _P_VALUE, findings=findings).table
    parents = np.asarray(table["detection"])
    radii = [
        _radius(planes.images[found[row].image].psf, size)
        for row, size in zip(parents, table["size"], strict=True)
    ]
    place = table.colnames.index("significance") + 1
    table.add_columns([detections[n][parents] for n in _INHERITED], [place] * 3)
    extent = Column(radii, "extent", dtype=float, unit=u.deg, format=".3f")
    table.add_column(extent, index=table.colnames.index("size"))
    for name in detections.colnames:
        if name not in table.colnames:  # the dates of the datasets
            table[name] = detections[name][parents]
    if not deficits.size:
        return table
    rest = detections[deficits]
    rest["detection"] = deficits
    table = vstack([table, rest])
    for column in table.columns.values():
        if hasattr(column, "mask"):
            column.fill_value = {"f": np.nan, "U": ""}.get(column.dtype.kind, 0)
    return SourceTable(table.filled())


def _radius(psf: Psf | None, size: float) -> float:
    """Return the radius that holds most of a source's image, in degrees."""
    image = Psf.gaussian(max(size, 1e-6)) if psf is None else psf.folded(size)
    return float(image.containment_radius(_CONTAINMENT))
