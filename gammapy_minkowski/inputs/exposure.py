"""An exposure map: its unit, and its values on another grid."""

from functools import lru_cache
from typing import Any

import astropy.units as u
import numpy as np
from gammapy.maps import WcsGeom
from numpy.typing import NDArray
from scipy import ndimage

from ..geometry import alignment, frames, grids, healpix
from ..geometry.healpix_regrid import interpolated

_GAMMAPYS_GUESS = u.Unit("cm-2 s-1 MeV-1 sr-1")  # for a cube that has no unit


def check_exposure(exposure: Any) -> None:
    """Refuse what is no exposure on a WCS or HEALPix grid."""
    grids.check_map("exposure", exposure)
    if np.isinf(exposure.data).any():
        raise ValueError("exposure is infinite in some pixels; set them to NaN")
    unit = alignment.plain_unit(exposure.unit)
    if unit.is_equivalent((u.m**2 * u.s, u.s, u.one)):
        return
    # A true intensity in that unit is far below 1, and an exposure far above.
    if unit != _GAMMAPYS_GUESS or not (exposure.data > 1).any():
        raise ValueError(
            f"exposure must be in m2 s, cm2 s, s or without a unit, not {exposure.unit}"
        )


@lru_cache
def in_cm2_s(unit: u.UnitBase) -> float | None:
    """Return an exposure's unit in cm2 s, if it is of that kind."""
    unit, wanted = alignment.plain_unit(unit), u.cm**2 * u.s
    return unit.to(wanted) if unit.is_equivalent(wanted) else None


def on_grid(
    data: NDArray[Any], source: Any, geom: WcsGeom, box: grids.Box | None = None
) -> NDArray[np.float64]:
    """Interpolate images on ``source`` linearly to the pixels of ``geom``.

    A HEALPix image has one row. What lies outside ``box`` or ``source`` is 0.
    """
    ny, nx = grids.image_shape(geom)
    images = np.asarray(data, dtype=np.float64).reshape(-1, *data.shape[-2:])
    result = np.zeros((len(images), ny, nx))
    for chunk in grids.row_chunks(box or (slice(0, ny), slice(0, nx))):
        rows, columns = np.mgrid[chunk]
        result[:, *chunk] = sampled(images, source, geom, columns, rows)
    return result.reshape(*data.shape[:-2], ny, nx)


def sampled(
    images: NDArray[Any], source: Any, geom: Any, columns: Any, rows: Any
) -> NDArray[np.float64]:
    """Interpolate a stack of images on ``source`` at some pixels of ``geom``."""
    if healpix.same_resolution(source, geom):
        found = healpix.places_in(geom, source, columns)
        return np.where(found >= 0, images[:, 0, found], 0.0)
    sample = _sample_healpix if source.is_hpx else _sample_grid
    covered, values = sample(images, source, geom, columns, rows)
    result = np.zeros((len(images), *covered.shape))
    result[:, covered] = values
    return result


def _sample_grid(
    images: NDArray[Any], source: WcsGeom, geom: WcsGeom, columns: Any, rows: Any
) -> tuple[NDArray[np.bool_], Any]:
    ny, nx = images.shape[1:]
    x, y = frames.pixels_on(source, geom, columns, rows)
    if grids.wraps(source):
        x = (x + 0.5) % nx - 0.5
    # Coarse pixels seldom end where fine ones do: allow half of one beyond.
    covered = (x >= -1) & (x <= nx) & (y >= -1) & (y <= ny)
    places = [y[covered], x[covered]]
    return covered, [
        ndimage.map_coordinates(image, places, order=1, mode="nearest")
        for image in images
    ]


def _sample_healpix(
    images: NDArray[Any], source: Any, geom: WcsGeom, columns: Any, rows: Any
) -> tuple[NDArray[np.bool_], Any]:
    if geom.is_hpx:
        turn = healpix.rotation(geom.frame) @ healpix.rotation(source.frame).T
        vectors = healpix.directions(geom, columns) @ turn
    else:
        sky = frames.sky_coords(geom, columns, rows).transform_to(source.frame)
        vectors = np.moveaxis(sky.cartesian.xyz.value, 0, -1)
    covered = np.isfinite(vectors[..., 0])
    return covered, interpolated(images[:, 0], source, vectors[covered])
