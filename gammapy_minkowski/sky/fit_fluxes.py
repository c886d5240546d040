"""Point sources as sky models, folded with the response of datasets."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column
from gammapy.datasets import Datasets, MapDataset
from gammapy.maps import Map
from gammapy.modeling.models import (
    Models,
    PointSpatialModel,
    PowerLawSpectralModel,
    SkyModel,
)

from . import from_datasets
from .field import Field
from .fitted import PointSourceFit, likelihood_gains, optimize, summary, unseen

_TS_FOR_INDEX = 25


def fit_fluxes(
    datasets: Sequence[MapDataset],
    positions: SkyCoord,
    field: Field,
    mask: Any,
    spectrum: Any,
) -> PointSourceFit:
    """Fit a sky model at each position; ``field`` is the sum of ``datasets``."""
    edges = field.geom.axes["energy"].edges[[0, -1]]
    masks = from_datasets.masks_for(datasets, mask, field)
    plain = Datasets([_plain(*pair) for pair in zip(datasets, masks, strict=True)])
    models = Models([_model(position, spectrum, edges) for position in positions])
    norms = [_norm(model.spectral_model) for model in models]
    for dataset in plain:  # set on the Datasets, the errors would be reset to 0
        dataset.models = list(models)
    for model, norm, position in zip(models, norms, positions, strict=True):
        predicted, excess = _counts(plain, model)
        if not predicted > 0:
            raise unseen(position)
        norm.value *= max(excess, 1) / predicted
    optimize(plain)
    if spectrum is None and max(_used_bins(dataset) for dataset in plain) > 1:
        bright = np.array(likelihood_gains(plain, norms)) > _TS_FOR_INDEX
        for index in np.flatnonzero(bright):
            models[int(index)].spectral_model.index.frozen = False
        if bright.any():
            optimize(plain)
    npred = [_counts(plain, model)[0] for model in models]
    table = summary(positions, npred, likelihood_gains(plain, norms))
    table.add_column(models.names, name="name", index=0)
    table.add_columns(_spectral_columns(models, norms, edges, spectrum is None))
    return PointSourceFit(table, _predicted(plain), models)


def _plain(dataset: MapDataset, masks: list[Any]) -> MapDataset:
    """Return a dataset whose fixed background is all that ``dataset`` expects."""
    geom, models = dataset.counts.geom, from_datasets.models_of(dataset, ())
    background = from_datasets.background_of(dataset, models).quantity.value
    signal = from_datasets.signal_of(dataset, models)
    expected = background + (0.0 if signal is None else signal)
    valid = np.isfinite(dataset.counts.data) & (background > 0) & (expected > 0)
    used = from_datasets.combined(
        [valid, *from_datasets.dataset_masks(dataset), *masks], geom
    )
    counts, expected = (
        Map.from_geom(geom, data=np.where(used.data, data, 0).astype(float))
        for data in (dataset.counts.data, expected)
    )
    return MapDataset(
        counts=counts,
        background=expected,
        mask_safe=used,
        exposure=dataset.exposure,
        psf=dataset.psf,
        edisp=dataset.edisp,
        gti=dataset.gti,
    )


def _used_bins(dataset: MapDataset) -> int:
    return int(dataset.mask_safe.data.any(axis=(1, 2)).sum())


def _model(position: SkyCoord, spectrum: Any, edges: u.Quantity) -> SkyModel:
    if spectrum is None:
        reference = edges[0] * min(float((edges[1] / edges[0]) ** 0.25), 3)
        spectrum = PowerLawSpectralModel(index=2, reference=reference.to("TeV"))
        spectrum.index.min, spectrum.index.max = 0, 6
    spatial = PointSpatialModel.from_position(position)
    name = position.to_string("hmsdms", sep="", precision=1).replace(" ", "")
    model = SkyModel(spectrum.copy(), spatial, name=f"point-J{name}")
    model.parameters.freeze_all()
    norm = _norm(model.spectral_model)
    norm.frozen, norm.min, norm.max = False, 0, np.nan
    return model


def _norm(spectrum: Any) -> Any:
    for name in ("amplitude", "norm", "const"):
        if name in spectrum.parameters.names and spectrum.parameters[name].value > 0:
            return spectrum.parameters[name]
    raise ValueError("spectral_model needs a positive amplitude or norm to fit")


def _counts(datasets: Datasets, model: SkyModel) -> tuple[float, float]:
    """Return the counts that a model predicts, and a first estimate of the true."""
    total = overlap = square = 0.0
    for dataset in datasets:
        npred = dataset.npred_signal(model_names=[model.name]).data
        image = (npred * dataset.mask_safe.data).sum(axis=0)
        excess = (dataset.counts.data - dataset.background.data).sum(axis=0)
        total += image.sum()
        overlap += (image * excess).sum()
        square += (image**2).sum()
    return total, overlap / square * total if square > 0 else 0.0


def _predicted(datasets: Datasets) -> Map:
    """Return one dataset's predicted cube, or the masked sum over several."""
    if len(datasets) == 1:
        return datasets[0].npred_signal()
    field = Field.covering([dataset.counts.geom for dataset in datasets], None)
    for dataset in datasets:
        maps = dataset.counts, dataset.background, dataset.npred_signal()
        counts, background, signal = (part.data for part in maps)
        field.add(dataset.counts.geom, counts, background, signal, [])
    return field.to_map(field.known)


def _spectral_columns(
    models: Models, norms: list[Any], edges: u.Quantity, with_index: bool
) -> list[Column]:
    spectra = [model.spectral_model for model in models]
    flux = u.Quantity([spectrum.integral(*edges) for spectrum in spectra])
    flux = flux.to("cm-2 s-1").ravel()
    relative = [norm.error / norm.value if norm.value else np.nan for norm in norms]
    note = f"from {edges[0]:.4g} to {edges[1]:.4g}"
    columns = [
        Column(flux, "flux", format=".3e", description=note),
        Column(
            flux * relative,
            "flux_err",
            format=".1e",
            description="from that of the norm",
        ),
    ]
    if with_index:
        errors = [np.nan if s.index.frozen else s.index.error for s in spectra]
        columns += [
            Column([s.index.value for s in spectra], "index", format=".2f"),
            Column(errors, "index_err", format=".2f"),
        ]
    return columns
