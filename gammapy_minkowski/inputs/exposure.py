"""A background that follows the exposure, scaled to the counts."""

from typing import Any

import astropy.units as u
import numpy as np
from gammapy.maps import Map, WcsGeom
from numpy.typing import NDArray
from scipy import ndimage

from ..geometry import alignment, energy, frames, grids, healpix
from ..geometry.healpix_regrid import interpolated
from ..stats.scaling import background_norms, totals
from .field import Field

_GAMMAPYS_GUESS = u.Unit("cm-2 s-1 MeV-1 sr-1")  # for a cube that has no unit


def check_exposure(exposure: Any) -> None:
    """Refuse what is no exposure on a WCS or HEALPix grid."""
    grids.check_map("exposure", exposure)
    unit = alignment.plain_unit(exposure.unit)
    if unit.is_equivalent((u.m**2 * u.s, u.s, u.one)):
        return
    # A true intensity in that unit is far below 1, and an exposure far above.
    if unit != _GAMMAPYS_GUESS or not (exposure.data > 1).any():
        raise ValueError(
            f"exposure must be in m2 s, cm2 s, s or without a unit, not {exposure.unit}"
        )


def acceptance(
    exposure: Map | None, field: Field, geom: WcsGeom, box: grids.Box, model: Any
) -> NDArray[np.float64]:
    """Return exposure times solid angle in ``box``, with the axes of ``geom``.

    The scale is arbitrary. Without an exposure it is flat.
    """
    if exposure is None:
        result = np.zeros((1,) * len(geom.axes) + grids.image_shape(geom))
        result[..., box[0], box[1]] = grids.solid_angle(geom, box)
        return result
    data = _in_bins(exposure, field, geom, model)
    result = on_grid(data, exposure.geom, geom, box)
    inner = result[..., box[0], box[1]]
    inner *= grids.solid_angle(geom, box)
    largest = np.fmax.reduce(np.abs(inner), axis=None)
    if np.isinf(largest):
        raise ValueError("exposure is infinite in some pixels; set them to NaN")
    if not largest > 0:
        raise ValueError(
            f"exposure ({grids.describe(exposure.geom)}) is zero or missing all over "
            f"the counts ({grids.describe(geom)}); give one that covers them"
        )
    inner /= largest
    return result


def _in_bins(exposure: Map, field: Field, geom: WcsGeom, model: Any) -> NDArray[Any]:
    """Return the exposure's data, weighted into the energy bins of ``geom``."""
    data, axes = grids.array_of(exposure), list(exposure.geom.axes)
    axis, bins = energy.spectral_axis(exposure), energy.energy_axis(geom)
    if axis is not None:
        weights = energy.spectral_weights(axis, bins, model)
        needed = np.ones(1, dtype=bool)
        if bins is not None:
            needed = energy.result_bins(bins, field.geom.axes["energy"]) >= 0
        if not weights[needed].any(axis=1).all():
            raise ValueError(
                f"exposure covers {axis.edges[0]:.4g} to {axis.edges[-1]:.4g}, and so "
                "gives no flux in some energy bins of the counts; narrow energy_edges"
            )
        place = exposure.geom.axes.index_data(axis.name)
        planes = np.moveaxis(data, place, 0)
        data = np.zeros((len(weights), *planes.shape[1:]))
        for row, column in zip(*np.nonzero(weights * needed[:, None]), strict=True):
            data[row] += weights[row, column] * planes[column]
        data = np.moveaxis(data, 0, place)
        stand_in = axis.squash() if bins is None else bins
        axes = [stand_in if own is axis else own for own in axes]
    return alignment.arrange("exposure", data, axes, geom, repeat=True)


def on_grid(
    data: NDArray[Any], source: Any, geom: WcsGeom, box: grids.Box | None = None
) -> NDArray[np.float64]:
    """Interpolate images on ``source`` linearly to the pixels of ``geom``.

    A HEALPix image has one row. What lies outside ``box`` or ``source`` is 0.
    """
    ny, nx = grids.image_shape(geom)
    box = box or (slice(0, ny), slice(0, nx))
    result = np.zeros((*data.shape[:-2], ny, nx))
    if alignment.same_grid(source, geom):
        result[..., box[0], box[1]] = data[..., box[0], box[1]]
        return result
    images = Field.images(np.asarray(data, dtype=np.float64))
    for chunk in grids.row_chunks(box):
        rows, columns = np.mgrid[chunk]
        Field.images(result)[:, *chunk] = sampled(images, source, geom, columns, rows)
    return result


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


def scale_to_counts(field: Field, reference: Field) -> None:
    """Scale each background image so that it explains the counts of ``reference``."""
    counts, shape, known = map(totals, _stacks(reference))
    if field.background.any() and not field.counts.any():
        raise ValueError(
            "the map has no counts to scale the exposure to; give background="
        )
    norms = background_norms(*_stacks(reference))
    for index, image in enumerate(Field.images(field.background)):
        if not image.any() or not Field.images(field.counts)[index].any():
            image[:] = 0  # as the top energy bin may be
        elif shape[index] == 0:
            raise ValueError(
                "exclusion_mask leaves no pixel to scale the exposure on; in a Map, "
                "True marks the pixels to use, while regions mark those to leave out"
            )
        elif counts[index] > known[index]:
            image *= norms[index]
        else:
            raise ValueError(
                f"cannot scale the exposure in image {index}: outside exclusion_mask "
                f"it has {counts[index]:g} counts, and known_sources predicts "
                f"{known[index]:g}; use wider energy bins, or give background="
            )
    field.reference = reference.used & field.used
    if field.bins is not None and reference.bins is not None:
        _scale_bins(field.bins, reference.bins)


def _scale_bins(bins: Field, reference: Field) -> None:
    """Scale each of the finer bins, of which some may have next to no counts."""
    norms = background_norms(*_stacks(reference))
    Field.images(bins.background)[:] *= norms[:, None, None]
    for data in (bins.counts, bins.known):
        Field.images(data)[norms == 0] = 0
    bins.reference = reference.used & bins.used


def _stacks(field: Field) -> list[NDArray[np.float64]]:
    return [
        Field.images(data) for data in (field.counts, field.background, field.known)
    ]
