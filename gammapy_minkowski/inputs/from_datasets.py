"""Open map datasets."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.utils import iers
from gammapy.datasets import (
    MapDataset,
    MapDatasetOnOff,
    SpectrumDataset,
    SpectrumDatasetOnOff,
)
from gammapy.maps import Map, WcsGeom
from gammapy.modeling.models import FoVBackgroundModel, TemplateNPredModel
from numpy.typing import NDArray

from ..exceptions import IgnoredInputWarning, warn
from ..geometry import alignment, grids
from . import on_off
from .folding import fold
from .known import tied_to
from .masks import is_boolean, to_mask
from .model_checks import check_finite
from .opened import Input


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


def open_dataset(
    dataset: MapDataset,
    grid: Any,
    added: Sequence[Any],
    npred: NDArray[Any] | None,
    user_masks: list[NDArray[np.bool_]],
    outside: NDArray[np.bool_] | None,
    off_counts: str,
) -> Input:
    """Return a dataset's arrays, with its sky models and those ``added`` folded."""
    geom, label = dataset.counts.geom, f" of dataset {dataset.name!r}"
    masks = dataset_masks(dataset) + user_masks
    _warn_of_weights(dataset)
    models = models_of(dataset, added)
    for model in models:
        check_finite(model, geom, masks)
    counts = alignment.in_counts(f"counts{label}", dataset.counts, geom)
    background = alignment.in_counts(
        f"background{label}", background_of(dataset, models), geom
    )
    known = signal_of(dataset, models)
    if npred is not None:
        known = npred if known is None else known + npred
    exposure = dataset.exposure
    if exposure is not None and not exposure.data.any():  # as MapDataset.create has it
        exposure = None
    opened = Input(
        dataset.name,
        geom,
        grid,
        counts,
        background,
        known,
        masks,
        outside,
        hidden=_hidden(dataset, masks),
        exposure=exposure,
        edisp=dataset.edisp,
        psf=dataset.psf,
    )
    if isinstance(dataset, MapDatasetOnOff):
        return on_off.with_off_counts(opened, dataset, off_counts)
    return opened


def _hidden(dataset: MapDataset, masks: list[NDArray[np.bool_]]) -> Any:
    """Return where only ``mask_fit`` masks, among all ``masks``; `None` if nowhere."""
    if dataset.mask_fit is None:
        return None
    number = int(dataset.mask_safe is not None)
    hidden = ~masks[number]
    for mask in (*masks[:number], *masks[number + 1 :]):
        hidden = hidden & mask
    return hidden if hidden.any() else None


def _warn_of_weights(dataset: MapDataset) -> None:
    for name in ("mask_safe", "mask_fit"):
        if (mask := getattr(dataset, name)) is not None and not is_boolean(mask.data):
            warn(
                f"{name} of dataset {dataset.name!r} holds weights, which are ignored: "
                f"each pixel above 0 counts in full. Set dataset.{name} to a boolean "
                f"map, such as dataset.{name} > 0.5",
                IgnoredInputWarning,
            )


def labels_of(datasets: Sequence[MapDataset]) -> list[str]:
    """Return the names under which each dataset can have its own images."""
    names = [dataset.name for dataset in datasets]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(
            f"stack=False labels the images by name, but several datasets are named "
            f"{twice[0]!r}; give each its own, with dataset.copy(name=...)"
        )
    if "dataset" in datasets[0].counts.geom.axes.names:
        raise ValueError(
            "stack=False adds an axis named 'dataset', which the counts have already; "
            "rename theirs"
        )
    return names


def name_and_times(dataset: MapDataset) -> dict[str, Any]:
    """Return a dataset's ``name``, and its ``start`` and ``stop`` in UTC."""
    gti, start, stop = dataset.gti, None, None
    if gti is not None and len(gti.table):
        # Leap seconds are not worth a download, nor a warning about distant years.
        with iers.conf.set_temp("auto_download", False), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            start = str(gti.time_start.min().utc.isot)
            stop = str(gti.time_stop.max().utc.isot)
    return {"name": dataset.name, "start": start, "stop": stop}


def dataset_masks(dataset: MapDataset) -> list[NDArray[np.bool_]]:
    """Return the dataset's own masks; in a mask of weights, any above 0 is used."""
    masks = []
    for name in ("mask_safe", "mask_fit"):
        if (mask := getattr(dataset, name)) is not None:
            label = f"{name} of dataset {dataset.name!r}"
            data = alignment.aligned(label, mask, dataset.counts.geom, repeat=True)
            masks.append(data if data.dtype.kind == "b" else data > 0)
    return masks


def masks_for(
    datasets: Sequence[MapDataset], name: str, mask: Any, grid: Any, inside: bool = True
) -> list[NDArray[np.bool_] | None]:
    """Cut a mask among the arguments, which is on ``grid``, to each dataset."""
    if mask is None:
        return [None] * len(datasets)
    masks: list[NDArray[np.bool_] | None] = []
    whole, axes = None, None
    for dataset in datasets:
        geom = dataset.counts.geom
        if whole is None or axes != geom.axes:
            axes = geom.axes
            whole = to_mask(
                name, mask, grids.with_axes(grid, list(axes)), inside=inside
            )
        masks.append(whole[..., *alignment.place_in(geom, grid)])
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
    measured = isinstance(dataset, MapDatasetOnOff)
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
                if measured
                else ". An On/Off file loses it in MapDataset.read: use "
                "MapDatasetOnOff.read. Otherwise pass dataset.counts with "
                "background= or exposure="
            )
        )
    for model in () if measured else models:
        if isinstance(model, FoVBackgroundModel):
            return background * model.evaluate_geom(background.geom)
    return background


def combined(masks: Sequence[NDArray[np.bool_]], geom: WcsGeom) -> Map:
    """Return the map that is true where all ``masks`` are."""
    result = np.ones(grids.array_shape(geom), dtype=bool)
    for mask in masks:
        result &= mask
    return Map.from_geom(geom, data=result.reshape(geom.data_shape))


def signal_of(dataset: MapDataset, models: Sequence[Any]) -> NDArray[Any] | None:
    """Return the counts that the sky models predict, negative ones included."""
    sources = [m for m in models if not isinstance(m, FoVBackgroundModel)]
    if not sources:
        return None
    return fold(dataset, sources, combined(dataset_masks(dataset), dataset.counts.geom))
