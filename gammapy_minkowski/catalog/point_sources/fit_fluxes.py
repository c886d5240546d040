"""Point sources as sky models, folded with the response of datasets."""

import copy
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
from numpy.typing import NDArray
from scipy import sparse

from ...inputs import from_datasets
from ...inputs.field import Field
from .fitted import (
    MIN_TS,
    PointSourceFit,
    likelihood_gains,
    optimize,
    schedule,
    summary,
    unseen,
)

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
    plain = [_plain(*pair) for pair in zip(datasets, masks, strict=True)]
    models = Models([_model(position, spectrum, edges) for position in positions])
    norms = [_norm(model.spectral_model) for model in models]
    whole = _with_models(plain, list(models))
    excess = _images(plain, [d.counts.data - d.background.data for d in plain])
    templates = _templates(whole, models)
    for number, norm in enumerate(norms):
        template = templates[[number]]
        if not template.sum() > 0:
            raise unseen(positions[number])
        estimate = (template @ excess)[0] / (template * template).sum()
        norm.value *= max(estimate, 1 / template.sum())
    groups = schedule(templates)
    free_index = spectrum is None and max(map(_used_bins, plain)) > 1
    expected = [dataset.npred().data for dataset in whole]
    ts = np.zeros(len(models))
    for group in groups:
        part = _with_models(plain, [models[int(number)] for number in group])
        for dataset, total in zip(part, expected, strict=True):
            fixed = total - dataset.npred_signal().data
            dataset.background = dataset.background.copy(data=fixed.clip(0))
        ts[group] = _fit_group(part, free_index)
        expected = [dataset.npred().data for dataset in part]
    table = summary(positions, _templates(whole, models).sum(axis=1), ts)
    table.add_column(models.names, name="name", index=0)
    table.add_columns(_spectral_columns(models, norms, edges, spectrum is None))
    table["flux_err"][ts < MIN_TS] = np.nan
    return PointSourceFit(table, _predicted(whole), models)


def _with_models(datasets: list[MapDataset], models: list[SkyModel]) -> Datasets:
    """Return datasets that share their maps with ``datasets``, but not their models."""
    copies = [copy.copy(dataset) for dataset in datasets]
    for dataset in copies:  # set on the Datasets, the errors would be reset to 0
        dataset.models = models
    return Datasets(copies)


def _fit_group(datasets: Datasets, free_index: bool) -> list[float]:
    """Fit the norms, then the index of each bright source too; return the TS."""
    spectra = [model.spectral_model for model in datasets.models]
    norms = [_norm(spectrum) for spectrum in spectra]
    optimize(datasets)
    gains = likelihood_gains(datasets, norms)
    fixed = [
        spectrum.index
        for spectrum, ts in zip(spectra, gains, strict=True)
        if free_index and ts > _TS_FOR_INDEX and spectrum.index.frozen
    ]
    if not fixed:
        return gains
    for index in fixed:
        index.frozen = False
    optimize(datasets)
    return likelihood_gains(datasets, norms)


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
    if not norm.value > 0:
        raise ValueError(f"spectral_model must start from a positive {norm.name}")
    norm.frozen, norm.min, norm.max = False, 0, np.nan
    return model


def _norm(spectrum: Any) -> Any:
    for name in ("amplitude", "norm", "const"):
        if name in spectrum.parameters.names:
            return spectrum.parameters[name]
    raise ValueError("spectral_model has no parameter 'amplitude' or 'norm' to fit")


def _images(datasets: Any, cubes: list[NDArray[Any]]) -> NDArray[Any]:
    """Mask and sum one cube for each dataset, and join the pixels in one row."""
    pairs = zip(datasets, cubes, strict=True)
    return np.hstack([c.sum(axis=0, where=d.mask_safe.data).ravel() for d, c in pairs])


def _templates(datasets: Datasets, models: Models) -> Any:
    """Return the counts that each model predicts, as rows of a sparse array."""
    rows = []
    for name in models.names:
        cubes = [dataset.npred_signal(model_names=[name]).data for dataset in datasets]
        rows.append(sparse.csr_array(_images(datasets, cubes)[None]))
    return sparse.vstack(rows, format="csr")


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
