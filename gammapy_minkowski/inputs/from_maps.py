"""The field for a counts map with a background, an exposure or neither."""

from typing import Any

import numpy as np
from gammapy.maps import Map, WcsGeom
from numpy.typing import NDArray

from ..geometry import alignment, grids
from ..geometry.energy import energy_axis
from ..utils.checks import check_number
from ..utils.limits import MAX_COUNTS
from .exposure import acceptance, scale_to_counts
from .field import Field
from .known import KnownSources
from .masks import to_mask


def field_from_maps(
    counts: Map,
    *,
    background: Any,
    exposure: Any,
    known: KnownSources,
    mask: Any,
    exclusion_mask: Any,
    energy_edges: Any,
    spectral_model: Any,
    keep_bins: bool = False,
) -> Field:
    """Mask and sum the maps, and scale an exposure to the counts."""
    known = known.resolved(counts.geom, can_fold=False)
    if known.models:
        raise TypeError(
            "known_sources holds sky models, which need the exposure and PSF of a "
            "dataset; with a counts map, pass a Map of predicted counts, or the "
            "result of fit_point_sources"
        )
    geom = counts.geom
    field = Field.covering([geom], energy_edges, keep_bins=keep_bins)
    observed = alignment.in_counts("counts", counts, geom)
    masks = [] if mask is None else [to_mask("mask", mask, geom)]
    before, after = known.split(geom, field.geom)

    def fill(target: Field, expected: Any, *others: NDArray[np.bool_]) -> Field:
        target.add(geom, observed, expected, before, [*masks, *others])
        if after is not None:
            target.add_known(after)
        return target

    if background is not None:
        return fill(field, _background(background, geom))
    box = _box(geom, masks)
    shape = acceptance(exposure, field, geom, box, spectral_model)
    if ((shape < -1e-6) & (masks[0] if masks else True)).any():
        raise ValueError("exposure must not be negative; mask such pixels")
    np.maximum(shape, 0, out=shape)
    if "energy" in geom.axes.names and masks:
        shape = _with_spectrum(shape, observed, masks[0], geom)
    reference = fill(field, shape)
    if exclusion_mask is not None:
        outside = to_mask("exclusion_mask", exclusion_mask, geom, inside=False)
        reference = Field.covering([geom], energy_edges, keep_bins=keep_bins)
        fill(reference, shape, outside)
    scale_to_counts(field, reference)
    return field


def _box(geom: WcsGeom, masks: list[NDArray[np.bool_]]) -> grids.Box:
    ny, nx = grids.image_shape(geom)
    box = grids.bounding_box(masks[0]) if masks else None
    return box or (slice(0, ny), slice(0, nx))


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
    if (
        geom.projection not in ("TAN", "CAR") and not geom.is_hpx
    ):  # it can leave the sky
        image = image + 0 * grids.solid_angle(geom, _box(geom, []))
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


def _with_spectrum(
    shape: NDArray[Any], counts: NDArray[Any], mask: NDArray[np.bool_], geom: WcsGeom
) -> NDArray[Any]:
    """Give an exposure image the counts' spectrum, if the mask varies with energy."""
    place = geom.axes.index_data("energy")
    if shape.shape[place] > 1 or mask.shape[place] == 1:
        return shape
    used = mask & np.isfinite(counts) & (shape > 0)
    events, exposed = (
        np.where(used, data, 0).sum(axis=(-2, -1), keepdims=True, dtype=float)
        for data in (counts, shape)
    )
    rate = np.maximum(events, 0.5) / np.where(exposed > 0, exposed, np.inf)
    return np.asarray(shape * rate)
