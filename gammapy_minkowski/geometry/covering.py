"""The one geometry that holds several datasets, which are parts of one grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gammapy.maps import WcsGeom

from . import alignment, energy, grids, healpix


def covering_geom(geoms: Sequence[WcsGeom], energy_edges: Any) -> WcsGeom:
    """Return the geometry of the sum of maps on ``geoms``, in the result's bins."""
    first = geoms[0]
    axis = energy.result_axis([energy.energy_axis(g) for g in geoms], energy_edges)
    for geom in geoms[1:]:
        _check_further_axes(geom, first)
    grid = _covering_grid(geoms)
    if grid is first and axis is energy.energy_axis(first):
        return first
    return with_energy(grid, first, axis)


def with_energy(grid: WcsGeom, like: WcsGeom, axis: Any) -> WcsGeom:
    """Return the pixels of ``grid`` and the axes of ``like``, with energy ``axis``."""
    axes = [axis if own.name == "energy" else own for own in like.axes]
    return grids.with_axes(grid, axes)


def _check_further_axes(geom: WcsGeom, first: WcsGeom) -> None:
    names = set(first.axes.names)
    if set(geom.axes.names) != names or not all(
        alignment.same_bins(geom.axes[name], first.axes[name])
        for name in names - {"energy"}
    ):
        raise ValueError(
            "the datasets may differ in their energy bins only, but their other axes "
            f"differ ({first.axes.names} and {geom.axes.names}); run them one by one"
        )


def _different(first: WcsGeom, geom: WcsGeom) -> ValueError:
    return ValueError(
        f"the datasets are on different grids ({grids.describe(first)}; "
        f"{grids.describe(geom)}: {alignment.difference(geom, first)}); make them "
        "on one geometry or its cutouts"
    )


def _covering_grid(geoms: Sequence[WcsGeom]) -> WcsGeom:
    first = geoms[0]
    if any(geom.is_hpx for geom in geoms):
        for geom in geoms[1:]:
            if not healpix.same_resolution(geom, first):
                raise _different(first, geom)
        return healpix.covering(geoms)
    corners: list[Any] = []
    for geom in geoms:
        offset = alignment.pixel_offset(geom, first)
        if offset is None:
            raise _different(first, geom)
        corners.append([offset, np.add(offset, grids.image_shape(geom))])
    low, high = np.min(corners, axis=(0, 1)), np.max(corners, axis=(0, 1))
    ny, nx = (high - low).tolist()
    for geom in geoms:
        if grids.image_shape(geom) == (ny, nx):
            return geom
    wcs = first.wcs.deepcopy()
    wcs.wcs.crpix -= low[::-1]
    wcs.array_shape = (ny, nx)
    return WcsGeom(wcs, (nx, ny), cdelt=tuple(grids.pixel_scales(first)))
