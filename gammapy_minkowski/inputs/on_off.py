"""On/Off datasets: their background, its alpha, and the pixels that have neither."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from gammapy.datasets import MapDatasetOnOff
from gammapy.maps import Map
from numpy.typing import NDArray

from ..exceptions import LostEventsWarning, warn
from ..geometry import alignment, grids
from ..geometry.sky import sky_of
from ..stats import off_counts
from ..stats.planes import Array
from .opened import Input

_ROUNDING = 1e-5  # of an image's largest value, as a convolution leaves it
_EMPTY_RING = (
    "have no Off acceptance, as when their ring lies wholly in exclusion regions or "
    "off the map. Use a larger ring, or smaller exclusion regions"
)


def with_off_counts(opened: Input, dataset: MapDatasetOnOff, kind: str) -> Input:
    """Return an input with the noise of its Off counts, which are of this ``kind``."""
    background, alpha, acceptance, shared = alpha_of(dataset, opened.masks, kind)
    if not alpha.any():
        raise ValueError(f"all pixels of dataset {dataset.name!r} {_EMPTY_RING}")
    empty = (alpha == 0) & (acceptance > 0)
    lost = _all_of(opened.masks, empty)
    if events := int(np.nansum(np.broadcast_to(opened.counts, lost.shape)[lost])):
        warn(
            f"{events} events of dataset {dataset.name!r} are lost: their pixels "
            f"{_EMPTY_RING}",
            LostEventsWarning,
        )
    return dataclasses.replace(
        opened,
        background=background,
        masks=[*opened.masks, ~empty],
        off=grids.array_of(dataset.counts_off),
        alpha=alpha,
        acceptance=acceptance,
        shared_off=shared,
    )


def alpha_of(
    dataset: MapDatasetOnOff, masks: Sequence[NDArray[np.bool_]], kind: str
) -> tuple[Array, Array, Array, bool]:
    """Return the background, alpha, the acceptance, and whether Off counts are shared.

    Alpha is 0 where nothing was measured. Where Gammapy has summed or stacked the
    data, it comes from the pixel's surroundings.
    """
    geom = dataset.counts.geom
    on, off = (_acceptance(dataset, name) for name in ("acceptance", "acceptance_off"))
    label = f"counts_off of dataset {dataset.name!r}"
    events = alignment.in_counts(label, dataset.counts_off, geom).astype(float)
    largest = np.fmax.reduce(np.abs(events), axis=(-2, -1), keepdims=True)
    events[np.abs(events) < np.minimum(_ROUNDING * largest, 1e-3)] = 0
    largest = np.fmax.reduce(off, axis=(-2, -1), keepdims=True)
    valid = (on > 0) & (off > 0) & np.isfinite(on) & np.isfinite(off)
    valid &= (off > _ROUNDING * largest) | (off > on)
    alpha = np.divide(on, off, out=np.zeros(valid.shape), where=valid)
    background = alpha * events
    holes = np.isnan(off) & (on > 0) & (events == 0)  # as a sum over energy leaves them
    used = _all_of(masks, (valid | holes) & ~np.isnan(events))
    shared = kind == "correlated" or (
        kind == "auto" and off_counts.are_shared(np.where(used, events, np.nan))
    )
    grid = sky_of(geom).grid
    for index in () if shared else np.ndindex(alpha.shape[:-2]):
        alpha[index] = off_counts.steady_alpha(
            grid, alpha[index], events[index], used[index]
        )
    return background, alpha, on, shared


def _all_of(masks: Sequence[NDArray[np.bool_]], first: Any) -> NDArray[np.bool_]:
    for mask in masks:
        first = first & mask
    return np.asarray(first)


def _acceptance(dataset: MapDatasetOnOff, name: str) -> NDArray[np.float64]:
    value, geom = getattr(dataset, name), dataset.counts.geom
    if not isinstance(value, Map):
        return np.broadcast_to(np.asarray(value, dtype=float), grids.array_shape(geom))
    label = f"{name} of dataset {dataset.name!r}"
    unit = getattr(dataset.acceptance, "unit", value.unit)
    data = alignment.aligned(label, value, geom, repeat=True)
    return np.broadcast_to(
        data * np.float64(value.unit.to(unit)), grids.array_shape(geom)
    )
