"""The coarse cells of a response map, and which pixels lie in each."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from gammapy.maps import Map, WcsGeom
from numpy.typing import NDArray
from scipy import ndimage

from ..geometry import frames, grids, healpix
from ..geometry.sky import sky_of, to_positions

_CHUNK = 2**18  # pixels whose exposure is folded at once
_SAMPLES_PER_CELL = 8  # along each side, to find the pixels of a coarse cell


def members(cells: NDArray[np.intp] | None, size: int) -> Iterator[tuple[int, Any]]:
    """Yield each cell that has pixels, with an index of some of them."""
    if cells is None:
        for start in range(0, size, _CHUNK):
            yield 0, slice(start, min(start + _CHUNK, size))
        return
    sizes = np.bincount(cells)
    order = np.argsort(cells.astype(np.min_scalar_type(len(sizes))), kind="stable")
    ends = sizes.cumsum()
    for cell in np.flatnonzero(sizes):
        for start in range(ends[cell] - sizes[cell], ends[cell], _CHUNK):
            yield int(cell), order[start : min(start + _CHUNK, ends[cell])]


def by_cell(irf: Map, names: tuple[str, ...]) -> NDArray[np.float64]:
    """Return a response map by flat pixel, then by the axes ``names``.

    Other axes are averaged. An empty pixel takes the values of the nearest that is not.
    """
    axes = irf.geom.axes
    data = irf.data.astype(float).reshape(*axes.shape[::-1], -1)
    data[~(np.isfinite(data) & (data > 0))] = 0
    places = [-1, *(axes.index_data(name) for name in names)]
    data = np.moveaxis(data, places, range(len(places)))
    data = data.reshape(*data.shape[: len(places)], -1).mean(axis=-1)
    empty = ~data.reshape(len(data), -1).any(axis=1)
    if empty.any() and not empty.all():
        image = empty.reshape(irf.data.shape[len(axes) :])
        nearest = ndimage.distance_transform_edt(image, None, False, True)
        data = data[np.ravel_multi_index(tuple(nearest), image.shape).ravel()]
    return np.asarray(data)


def cells_of(source: Any, geom: Any) -> NDArray[np.intp]:
    """Return the flat pixel of ``source`` that is nearest to each of ``geom``.

    On a much finer projection, small blocks of pixels share the answer.
    """
    if geom.is_hpx or source.is_hpx:
        sky, own, cells = sky_of(geom), sky_of(source), []
        for pixels in healpix.chunks(math.prod(sky.grid.shape)):
            directions = np.nan_to_num(sky.directions(pixels))
            if source.is_hpx:
                cells.append(np.maximum(own.pixels_at(directions), 0))
            else:
                there = frames.pixel_coords(source, to_positions(directions))
                cells.append(_nearest(source, *there))
        return np.hstack(cells)
    ratio = grids.pixel_scales(source).min() / grids.pixel_scales(geom).max()
    step = max(int(ratio / _SAMPLES_PER_CELL), 1)
    ny, nx = grids.image_shape(geom)
    x, y = np.meshgrid(
        *(np.minimum(np.arange(0, n, step) + (step - 1) / 2, n - 1) for n in (nx, ny))
    )
    blocks = _nearest(source, *frames.pixels_on(source, geom, x, y))
    return blocks.repeat(step, 0)[:ny].repeat(step, 1)[:, :nx].ravel()


def _nearest(geom: WcsGeom, x: Any, y: Any) -> NDArray[np.intp]:
    index = np.rint(np.nan_to_num([y, x])).astype(np.intp)
    shape = grids.image_shape(geom)
    return np.asarray(np.ravel_multi_index(tuple(index), shape, mode="clip"))
