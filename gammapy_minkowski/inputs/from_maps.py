"""Open a counts map with a background, an exposure, both or neither."""

from typing import Any

import numpy as np
from gammapy.maps import Map, WcsGeom
from numpy.typing import NDArray

from ..geometry import alignment, grids
from ..geometry.energy import energy_axis
from ..utils.checks import check_number
from ..utils.limits import MAX_COUNTS
from .exposure import check_exposure, on_grid
from .masks import to_mask
from .opened import Input


def open_maps(
    counts: Map,
    *,
    background: Any,
    exposure: Any,
    npred: NDArray[Any] | None,
    mask: Any,
    exclusion_mask: Any,
) -> Input:
    """Return the arrays of a counts map, and of the maps that come with it."""
    geom, outside = counts.geom, None
    masks = [] if mask is None else [to_mask("mask", mask, geom)]
    if exclusion_mask is not None:
        outside = to_mask("exclusion_mask", exclusion_mask, geom, inside=False)
    if exposure is not None:
        check_exposure(exposure)
        masks += _valid_exposure(exposure, geom, masks)
    return Input(
        "",
        geom,
        geom,
        alignment.in_counts("counts", counts, geom),
        None if background is None else _background(background, geom),
        npred,
        masks,
        outside,
        exposure=exposure,
    )


def _valid_exposure(
    exposure: Map, geom: WcsGeom, masks: list[NDArray[np.bool_]]
) -> list[NDArray[np.bool_]]:
    """Refuse a negative exposure, and return a mask where it is NaN, if it is."""
    data = grids.array_of(exposure)
    if data.min() >= 0:
        return []
    images = data.reshape(-1, *data.shape[-2:])
    lowest = np.where(np.isnan(images).all(axis=0), np.nan, np.fmin.reduce(images))
    if not alignment.same_grid(exposure.geom, geom):
        lowest = on_grid(lowest, exposure.geom, geom)
    negative = lowest < -1e-6 * np.fmax.reduce(images, axis=None).clip(0)
    if (negative & (masks[0] if masks else True)).any():
        raise ValueError("exposure must not be negative; mask such pixels")
    return [~np.isnan(lowest)[(None,) * len(geom.axes)]]


def _background(value: Any, geom: WcsGeom) -> NDArray[Any]:
    if isinstance(value, Map):
        _check_not_summed(value, geom)
    if isinstance(value, Map) or np.ndim(value):
        return alignment.in_counts("background", value, geom)
    if isinstance(value, np.ndarray) and getattr(value, "unit", "") == "":
        value = float(value)
    level = check_number(
        "background, unless a WcsNDMap,", value, 0, MAX_COUNTS, bounds="(]"
    )
    image = np.full((1, 1), level)
    if not geom.is_hpx and geom.projection not in ("TAN", "CAR"):
        ny, nx = grids.image_shape(geom)
        whole = slice(0, ny), slice(0, nx)
        image = image + 0 * grids.solid_angle(geom, whole)  # it can leave the sky
    return image[(None,) * len(geom.axes)]


def _check_not_summed(background: Map, geom: WcsGeom) -> None:
    own, bins = energy_axis(background.geom), energy_axis(geom)
    if bins is not None and bins.nbin > 1 and (own is None or own.nbin == 1):
        raise ValueError(
            f"background is one image, but the counts have {bins.nbin} energy bins, so "
            "it could stand for each bin or for their sum. If it is the sum, as "
            "gtmodel writes it, pass counts.sum_over_axes(['energy']), or --sum-energy "
            "on the command line; otherwise give one with the counts' energy bins"
        )
