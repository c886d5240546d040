"""HEALPix images on a projection: the whole sky, or the part that is covered."""

import math
from typing import Any

import numpy as np
from gammapy.maps import HpxGeom, WcsGeom
from numpy.typing import NDArray

from ..geometry import grids, healpix

_WHOLE_SKY_FROM = 75.0  # degrees of radius
_WHOLE_SKY_WIDTH = (
    2 * math.sqrt(2) * 360 / math.pi
)  # of a Hammer-Aitoff map, in degrees
_COLUMNS = 480  # about as many as a panel has on the screen
_SAMPLE = 2**16


class Projection:
    """An equal-area picture of the ``covered`` pixels, on the WCS ``geom``."""

    def __init__(self, source: HpxGeom, covered: NDArray[np.bool_]) -> None:
        self._source = source
        pixels = np.flatnonzero(covered if covered.any() else ~covered)
        self.geom = _frame_around(source, pixels[:: -(-len(pixels) // _SAMPLE)])
        y, x = np.indices(grids.image_shape(self.geom))
        self._nearest = healpix.indices_at(source, grids.directions(self.geom, x, y))
        # Pixels that are finer than the picture's would be skipped, so all are binned.
        self._pixels, self._cells = pixels[:0], pixels[:0]
        if healpix.pixel_size(source) < 1.2 * grids.pixel_scales(self.geom)[0]:
            parts = (pixels[part] for part in healpix.chunks(len(pixels)))
            self._pixels, self._cells = pixels, np.hstack([*map(self._cells_of, parts)])

    def _cells_of(self, pixels: NDArray[np.intp]) -> NDArray[np.intp]:
        x, y = np.rint(_to_picture(self.geom, healpix.directions(self._source, pixels)))
        ny, nx = self._nearest.shape
        return np.asarray(y.clip(0, ny - 1) * nx + x.clip(0, nx - 1), dtype=np.intp)

    def image(self, data: NDArray[Any], *, keep_peaks: bool) -> NDArray[np.float64]:
        """Project an image. Finer pixels give their mean, or their extreme."""
        flat = np.ravel(data)
        picture = np.where(self._nearest >= 0, flat[self._nearest], np.nan).astype(
            float
        )
        values, cells = np.nan_to_num(flat[self._pixels]).astype(float), self._cells
        counts = np.bincount(cells, minlength=picture.size)
        if keep_peaks:
            low, high = np.zeros((2, picture.size))
            np.minimum.at(low, cells, values)
            np.maximum.at(high, cells, values)
            binned = np.where(high >= -low, high, low)
        else:
            binned = np.bincount(cells, values, picture.size) / np.maximum(counts, 1)
        np.copyto(picture.ravel(), binned, where=counts > 0)
        return picture


def is_whole_sky(geom: WcsGeom) -> bool:
    """Return whether a grid is a Hammer-Aitoff map that just holds the whole sky."""
    sides = grids.pixel_scales(geom) * grids.image_shape(geom)[::-1] * [1, 2]
    return geom.projection == "AIT" and np.allclose(sides, _WHOLE_SKY_WIDTH, 1e-9)


def _to_picture(geom: WcsGeom, vectors: NDArray[np.float64]) -> Any:
    return geom.wcs.wcs_world2pix(*healpix.lon_lat(vectors), 0)


def _frame_around(source: HpxGeom, pixels: NDArray[np.intp]) -> WcsGeom:
    """Return a grid that holds these pixels, with north up."""
    middle, radius = healpix.bounding_disc(source, pixels)
    if radius > _WHOLE_SKY_FROM:
        return WcsGeom.create(
            skydir=(0 if source.frame == "galactic" else 180, 0),
            npix=(_COLUMNS, _COLUMNS // 2),
            binsz=_WHOLE_SKY_WIDTH / _COLUMNS,
            frame=source.frame,
            proj="AIT",
        )
    center = tuple(map(float, healpix.lon_lat(middle)))
    settings = {"skydir": center, "frame": source.frame, "proj": "ZEA"}
    trial = WcsGeom.create(npix=1, binsz=1, **settings)
    offsets = np.abs(_to_picture(trial, healpix.directions(source, pixels)))
    sides = 2.04 * offsets.max(axis=1) + 2 * healpix.pixel_size(source)
    step = sides.max() / _COLUMNS
    npix = tuple(np.ceil(sides / step).astype(int).tolist())
    return WcsGeom.create(npix=npix, binsz=step, **settings)
