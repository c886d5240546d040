"""A background that follows the exposure, scaled to the counts."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.wcs.utils import pixel_to_pixel
from gammapy.maps import Map, WcsGeom
from numpy.typing import NDArray
from scipy import ndimage

from ..geometry import energy, grids
from .field import Field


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
    result = np.zeros(data.shape[:-2] + grids.image_shape(geom))
    inner = result[..., box[0], box[1]]
    if grids.same_grid(exposure.geom, geom):
        inner[:] = data[..., box[0], box[1]]
    else:
        _interpolate(data, exposure.geom, geom, box, result)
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
    if not exposure.unit.is_equivalent((u.m**2 * u.s, u.s, u.one)):
        raise ValueError(
            f"exposure must be in m2 s, cm2 s, s or without a unit, not {exposure.unit}"
        )
    data, axes = exposure.data, list(exposure.geom.axes)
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
    return grids.arrange("exposure", data, axes, geom, repeat=True)


def _interpolate(
    data: NDArray[Any], source: WcsGeom, geom: WcsGeom, box: grids.Box, out: Any
) -> None:
    """Fill ``box`` of ``out`` linearly; what ``source`` does not cover stays 0."""
    images = Field.images(np.asarray(data, dtype=np.float64))
    ny, nx = images.shape[1:]
    for chunk in grids.row_chunks(box):
        rows, columns = np.mgrid[chunk]
        x, y = pixel_to_pixel(geom.wcs, source.wcs, columns, rows)
        if grids.wraps(source):
            x = (x + 0.5) % nx - 0.5
        # Coarse pixels seldom end where fine ones do: allow half of one beyond.
        covered = (x >= -1) & (x <= nx) & (y >= -1) & (y <= ny)
        for image, target in zip(images, Field.images(out), strict=True):
            target[chunk][covered] = ndimage.map_coordinates(
                image, [y[covered], x[covered]], order=1, mode="nearest"
            )


def scale_to_counts(field: Field, reference: Field) -> None:
    """Scale each background image so that it explains the counts of ``reference``."""
    counts, shape, known = _totals(reference)
    if field.background.any() and not field.counts.any():
        raise ValueError(
            "the map has no counts to scale the exposure to; give background="
        )
    for index, image in enumerate(Field.images(field.background)):
        if not image.any() or not Field.images(field.counts)[index].any():
            image[:] = 0  # as the top energy bin may be
        elif shape[index] == 0:
            raise ValueError(
                "exclusion_mask leaves no pixel to scale the exposure on; in a Map, "
                "True marks the pixels to use, while regions mark those to leave out"
            )
        elif counts[index] > known[index]:
            image *= (counts[index] - known[index]) / shape[index]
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
    counts, shape, known = _totals(reference)
    factors = np.maximum(counts - known, 0.5) / np.where(shape > 0, shape, np.inf)
    Field.images(bins.background)[:] *= factors[:, None, None]
    for data in (bins.counts, bins.known):
        Field.images(data)[factors == 0] = 0
    bins.reference = reference.used & bins.used


def _totals(field: Field) -> list[NDArray[np.float64]]:
    arrays = (field.counts, field.background, field.known)
    return [Field.images(data).sum(axis=(1, 2)) for data in arrays]
