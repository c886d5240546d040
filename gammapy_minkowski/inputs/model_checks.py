"""Sky models that Gammapy would evaluate to nothing, or in the wrong place."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from gammapy.datasets import MapDataset
from gammapy.maps import Map, WcsGeom
from gammapy.modeling.models import (
    ConstantFluxSpatialModel,
    FoVBackgroundModel,
    TemplateNPredModel,
)
from numpy.typing import NDArray

from ..geometry import frames, grids

_PARTS = ("spectral_model", "spatial_model", "temporal_model", "model1", "model2")
_USE_A_MAP = "remove them, and pass their predicted counts as a Map in known_sources"


def can_fold(dataset: MapDataset) -> bool:
    """Return whether Gammapy can predict the counts of sky models for a dataset."""
    return _has_response(dataset) and _is_placed(dataset.counts.geom)


def _has_response(dataset: MapDataset) -> bool:
    return dataset.exposure is not None and len(dataset.counts.geom.axes) == 1


def _is_placed(geom: Any) -> bool:
    return not isinstance(geom, WcsGeom) or frames.gammapy_can_place(geom)


def check_foldable(dataset: MapDataset, sources: Sequence[Any]) -> None:
    """Refuse sky models for a dataset that cannot fold them."""
    folded = [m.name for m in sources if not isinstance(m, TemplateNPredModel)]
    if folded and not _has_response(dataset):
        raise ValueError(
            f"the sky models {folded} need an exposure and energy as the only axis, "
            f"which dataset {dataset.name!r} lacks; {_USE_A_MAP}"
        )
    if folded and not _is_placed(geom := dataset.counts.geom):
        raise ValueError(
            f"Gammapy would put the sky models {folded} in the wrong place on dataset "
            f"{dataset.name!r}, whose frame is {frames.frame_name(geom)} with the axes "
            f"{', '.join(geom.wcs.wcs.ctype)}; {_USE_A_MAP}"
        )
    varying = [m.name for m in sources if getattr(m, "temporal_model", None)]
    if varying and (dataset.gti is None or not len(dataset.gti.table)):
        raise ValueError(
            f"the sky models {varying} change with time, but dataset {dataset.name!r} "
            "has no GTI; set dataset.gti, or remove their temporal_model"
        )
    if dataset.counts.geom.is_hpx:
        for model in sources:
            _check_on_the_sky(model, dataset)


def _check_on_the_sky(model: Any, dataset: MapDataset) -> None:
    """Refuse a model that gives counts or a flux for each pixel, not a brightness."""
    shape = model.spatial_model
    if isinstance(model, TemplateNPredModel):
        advice = "pass its counts as a Map in known_sources"
    elif shape is None or isinstance(shape, ConstantFluxSpatialModel):
        advice = "give it a brightness on the sky, such as a ConstantSpatialModel"
    else:
        return
    raise ValueError(
        f"model {model.name!r} cannot be evaluated on the HEALPix map of dataset "
        f"{dataset.name!r}; {advice}"
    )


def check_finite(model: Any, geom: WcsGeom, masks: Sequence[NDArray[np.bool_]]) -> None:
    """Refuse a model with NaN in a parameter or template: Gammapy takes it for 0."""
    for parameter in model.parameters:
        if np.isnan(parameter.value):
            _refuse(model, f"its parameter {parameter.name!r} is NaN")
    for part in _parts(model):
        template = getattr(part, "map", None)
        if isinstance(template, Map) and not np.isfinite(template.data).all():
            bad = ~np.isfinite(template.data) & _matters(part, template, geom, masks)
            if bad.any():
                _refuse(model, f"its template has {bad.sum()} NaN or infinite values")
        values = getattr(part, "values", None)
        if isinstance(values, np.ndarray) and not np.isfinite(values).all():
            _refuse(model, "its template has NaN or infinite values")
    if isinstance(model, FoVBackgroundModel) and "energy" in geom.axes.names:
        with np.errstate(all="ignore"):
            norms = model.spectral_model(geom.axes["energy"].center)
        if not np.isfinite(norms).all():
            _refuse(model, "its norm is not finite at some energies")


def _parts(model: Any) -> Iterator[Any]:
    yield model
    for name in _PARTS:
        if (part := getattr(model, name, None)) is not None:
            yield from _parts(part)


def _matters(
    part: Any, template: Map, geom: WcsGeom, masks: Sequence[NDArray[np.bool_]]
) -> Any:
    """Return where a template is used: on the sky and, for counts, unmasked."""
    if not isinstance(template.geom, WcsGeom):
        return True
    y, x = np.indices(grids.image_shape(template.geom), sparse=True)
    used = ~np.isnan(frames.lon_lat(template.geom, x, y)[0])
    if isinstance(part, TemplateNPredModel) and template.data.shape == geom.data_shape:
        for mask in masks:
            used = used & mask
    return used


def check_predictions(dataset: MapDataset) -> None:
    """Apply `check_prediction` to the models that a dataset has just folded."""
    for evaluator in dataset.evaluators.values():
        if evaluator.contributes and not isinstance(
            evaluator.model, TemplateNPredModel
        ):
            check_prediction(evaluator.model, grids.array_of(evaluator.compute_npred()))


def check_prediction(model: Any, counts: NDArray[Any]) -> None:
    """Refuse a model that has predicted NaN for a whole image, or infinity."""
    if np.isnan(counts).all(axis=(-2, -1)).any() or np.isinf(counts).any():
        _refuse(model, "its predicted counts are not finite")


def _refuse(model: Any, cause: str) -> None:
    raise ValueError(
        f"model {model.name!r} cannot be used: {cause}; correct the model, or remove it"
    )
