"""The field for map datasets."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from gammapy.datasets import (
    MapDataset,
    MapDatasetOnOff,
    SpectrumDataset,
    SpectrumDatasetOnOff,
)
from gammapy.maps import Map, WcsGeom
from gammapy.modeling.models import FoVBackgroundModel, TemplateNPredModel
from numpy.typing import NDArray

from ..exceptions import NoisyBackgroundWarning
from ..geometry import grids
from ..geometry.energy import energy_axis, spectral_axis
from .field import Field
from .known import KnownSources, tied_to
from .masks import to_mask

_ALPHA_WARN, _ALPHA_REFUSE = 0.02, 0.1
_MAX_SHARE_WITHOUT_OFF = 0.05
_HOW_TO_SMOOTH = (
    "The scan takes the background as exact. Use a wider ring, or smooth it: "
    "run(dataset.counts, background=dataset.background.smooth('0.2 deg'), "
    "mask=dataset.mask_safe)"
)


def check_datasets(datasets: Sequence[Any]) -> None:
    """Refuse anything but map datasets with counts."""
    if not datasets:
        raise ValueError("the Datasets are empty; pass at least one MapDataset")
    for dataset in datasets:
        if isinstance(dataset, SpectrumDataset | SpectrumDatasetOnOff):
            raise TypeError(
                f"dataset {dataset.name!r} is a {type(dataset).__name__}, which has no "
                "pixels; pass a MapDataset, made with MapDatasetMaker on a WcsGeom"
            )
        if not isinstance(dataset, MapDataset):
            raise TypeError(
                "dataset must be a MapDataset, a MapDatasetOnOff, Datasets of these, "
                f"or a WcsNDMap of counts, got {type(dataset).__name__}; an array "
                "becomes a map with Map.from_geom(geom, data=array)"
            )
        if dataset.counts is None:
            raise ValueError(
                f"dataset {dataset.name!r} has no counts; fill them with "
                "MapDatasetMaker, or simulate them with dataset.fake()"
            )
        grids.check_map(f"counts of dataset {dataset.name!r}", dataset.counts)
    if len({id(dataset) for dataset in datasets}) < len(datasets):
        raise ValueError("a dataset is listed twice, so its events would count twice")


def field_from_datasets(
    datasets: Sequence[MapDataset], *, known: KnownSources, mask: Any, energy_edges: Any
) -> Field:
    """Mask each dataset, then sum counts, background and sky models."""
    check_added_models(datasets, known.models)
    geoms = [dataset.counts.geom for dataset in datasets]
    field = Field.covering(geoms, energy_edges)
    bins, own = energy_axis(field.geom), spectral_axis(known.npred)
    if len(geoms) > 1 and bins is not None and own is not None and own.nbin > bins.nbin:
        # Predicted counts in finer bins hold wherever any of the datasets is unmasked.
        fine = field_from_datasets(datasets, known=known, mask=mask, energy_edges="all")
        field.add(fine.geom, fine.counts, fine.background, fine.known, [fine.in_use])
        field.lost_events += fine.lost_events
        return field
    before, after = known.split(geoms[0] if len(geoms) == 1 else None, field.geom)
    user_masks = masks_for(datasets, mask, field)
    for dataset, geom, extra in zip(datasets, geoms, user_masks, strict=True):
        label = f" of dataset {dataset.name!r}"
        masks = dataset_masks(dataset) + extra
        models = models_of(dataset, known.models)
        counts = grids.in_counts(f"counts{label}", dataset.counts, geom)
        background = grids.in_counts(
            f"background{label}", background_of(dataset, models), geom
        )
        on_off = isinstance(dataset, MapDatasetOnOff)
        if on_off:
            _check_alpha(dataset, background, masks)
        signal = signal_of(dataset, models)
        if before is not None:
            signal = before if signal is None else signal + before
        field.add(geom, counts, background, signal, masks, measured=on_off, label=label)
    if any(isinstance(dataset, MapDatasetOnOff) for dataset in datasets):
        _check_off_counts(field)
    if after is not None:
        field.add_known(after)
    return field


def dataset_masks(dataset: MapDataset) -> list[NDArray[np.bool_]]:
    """Return the dataset's own masks; in a mask of weights, any above 0 is used."""
    masks = []
    for name in ("mask_safe", "mask_fit"):
        if (mask := getattr(dataset, name)) is not None:
            label = f"{name} of dataset {dataset.name!r}"
            data = grids.aligned(label, mask, dataset.counts.geom, repeat=True)
            masks.append(data if data.dtype.kind == "b" else data > 0)
    return masks


def masks_for(
    datasets: Sequence[MapDataset], mask: Any, field: Field
) -> list[list[NDArray[np.bool_]]]:
    """Cut the argument ``mask``, which is on the field's grid, to each dataset."""
    if mask is None:
        return [[] for _ in datasets]
    masks, grid = [], field.geom
    whole, axes = None, None
    for dataset in datasets:
        geom = dataset.counts.geom
        if whole is None or axes != geom.axes:
            axes = geom.axes
            whole = to_mask("mask", mask, grids.with_axes(grid, list(axes)))
        row, column = grids.pixel_offset(geom, grid) or (0, 0)
        ny, nx = grids.image_shape(geom)
        masks.append([whole[..., row : row + ny, column : column + nx]])
    return masks


def _applies(model: Any, dataset: MapDataset) -> bool:
    names = tied_to(model)
    return names is None or dataset.name in names


def models_of(dataset: MapDataset, added: Sequence[Any]) -> list[Any]:
    """Return the dataset's models, and those of ``added`` that are meant for it."""
    return [*(dataset.models or ()), *(m for m in added if _applies(m, dataset))]


def check_added_models(datasets: Sequence[MapDataset], added: Sequence[Any]) -> None:
    """Refuse models in ``known_sources`` that would count twice, or not at all."""
    for model in added:
        if not any(_applies(model, dataset) for dataset in datasets):
            raise ValueError(
                f"known_sources: model {model.name!r} has no effect, since its "
                f"datasets_names {model.datasets_names} include none of "
                f"{[dataset.name for dataset in datasets]}; correct or remove them"
            )
    for dataset in datasets if added else ():
        models = models_of(dataset, added)
        names = [
            "the background model" if isinstance(m, FoVBackgroundModel) else m.name
            for m in models
        ]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(
                f"known_sources adds to the models of dataset {dataset.name!r}, so "
                f"{', '.join(twice)} would count twice; give each model once"
            )


def background_of(dataset: MapDataset, models: Sequence[Any]) -> Map:
    """Return the expected background counts, without touching the dataset's caches."""
    background = dataset.background
    on_off = isinstance(dataset, MapDatasetOnOff)
    if any(isinstance(model, TemplateNPredModel) for model in models) and (
        background is None or not background.data.any()
    ):
        raise ValueError(
            f"the background of dataset {dataset.name!r} exists only as a sky model, "
            "and sky models count as known sources; use run(dataset.counts, "
            "background=dataset.npred(), mask=dataset.mask)"
        )
    if background is None:
        raise ValueError(
            f"dataset {dataset.name!r} has no background"
            + (
                ", since it has no Off counts; run RingBackgroundMaker on it"
                if on_off
                else ". An On/Off file loses it in MapDataset.read: use "
                "MapDatasetOnOff.read. Otherwise pass dataset.counts with "
                "background= or exposure="
            )
        )
    for model in () if on_off else models:
        if isinstance(model, FoVBackgroundModel):
            return background * model.evaluate_geom(background.geom)
    return background


def combined(masks: Sequence[NDArray[np.bool_]], geom: WcsGeom) -> Map:
    """Return the map that is true where all ``masks`` are."""
    result = np.ones(geom.data_shape, dtype=bool)
    for mask in masks:
        result &= mask
    return Map.from_geom(geom, data=result)


def signal_of(dataset: MapDataset, models: Sequence[Any]) -> NDArray[Any] | None:
    """Return the counts that the sky models predict, negative ones included."""
    sources = [m for m in models if not isinstance(m, FoVBackgroundModel)]
    if not sources:
        return None
    folded = [m.name for m in sources if not isinstance(m, TemplateNPredModel)]
    if folded and (dataset.exposure is None or len(dataset.counts.geom.axes) != 1):
        raise ValueError(
            f"the sky models {folded} need an exposure and energy as the only axis, "
            f"which dataset {dataset.name!r} lacks; remove them, and pass their "
            "predicted counts as a Map in known_sources"
        )
    # This copy shares the maps, but has its own caches and a mask that Gammapy can use.
    other = copy.copy(dataset)
    other.mask_safe = combined(dataset_masks(dataset), dataset.counts.geom)
    other.mask_fit, other.models = None, sources
    return np.asarray(other.npred_signal().data)


def _check_alpha(
    dataset: MapDatasetOnOff,
    background: NDArray[Any],
    masks: Sequence[NDArray[np.bool_]],
) -> None:
    """Refuse Off counts that are too noisy to stand for the true background."""
    used = background > 0
    for mask in masks:
        used &= mask
    if not used.any():
        return
    alpha = round(float(np.median(background[used] / dataset.counts_off.data[used])), 6)
    message = (
        f"dataset {dataset.name!r} has a median alpha of {alpha:.3g}, so its Off "
        "counts are noisy enough to give false detections"
    )
    if alpha >= _ALPHA_REFUSE:
        raise ValueError(f"{message} (the limit is {_ALPHA_REFUSE}). {_HOW_TO_SMOOTH}")
    if alpha >= _ALPHA_WARN:
        warnings.warn(
            f"{message}. {_HOW_TO_SMOOTH}", NoisyBackgroundWarning, stacklevel=5
        )


def _check_off_counts(field: Field) -> None:
    in_use = Field.images(field.in_use).sum(axis=(1, 2))
    with_off = np.count_nonzero(Field.images(field.background), axis=(1, 2))
    share = ((in_use - with_off) / np.maximum(in_use, 1)).max()
    if share > _MAX_SHARE_WITHOUT_OFF:
        raise ValueError(
            f"{share:.0%} of the unmasked pixels of an image have no Off counts (the "
            f"limit is {_MAX_SHARE_WITHOUT_OFF:.0%}); wider energy bins may help. "
            f"{_HOW_TO_SMOOTH}"
        )
