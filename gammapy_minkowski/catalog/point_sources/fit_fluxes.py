"""Point sources as sky models, folded with the response of datasets."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column
from gammapy.datasets import Datasets, MapDataset
from gammapy.maps import Map
from gammapy.modeling import Fit
from gammapy.modeling.models import (
    Models,
    PointSpatialModel,
    PowerLawSpectralModel,
    SkyModel,
)
from numpy.typing import NDArray
from scipy import sparse

from ...inputs import from_datasets
from .field import Field
from .fitted import PointSourceFit, schedule, summary, unseen
from .norms import LIMIT_SIGMAS, MIN_TS, NormLikelihood

_TS_FOR_INDEX = 25
_INDEX_RANGE = (0, 6)
_AT_LIMIT = 0.01  # how near to an end of that range an index has run into it


def fit_fluxes(
    datasets: Sequence[MapDataset],
    positions: SkyCoord,
    field: Field,
    mask: Any,
    spectrum: Any,
) -> PointSourceFit:
    """Fit a sky model at each position; ``field`` is the sum of ``datasets``."""
    edges = field.geom.axes["energy"].edges[[0, -1]]
    masks = [
        [] if own is None else [own]
        for own in from_datasets.masks_for(datasets, "mask", mask, field.geom)
    ]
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
    starts = np.array([norm.value for norm in norms])
    ts, limits = np.zeros((2, len(models)))
    for group in groups:
        part = _with_models(plain, [models[int(number)] for number in group])
        for dataset, total in zip(part, expected, strict=True):
            fixed = total - dataset.npred_signal().data
            dataset.background = dataset.background.copy(data=fixed.clip(0))
        ts[group] = _fit_group(part, free_index)
        limits[group] = _upper_limits(part, ts[group], starts[group])
        expected = [dataset.npred().data for dataset in part]
    with _norms_at(norms, limits):
        npred_limits = _templates(whole, models).sum(axis=1)
    table = summary(positions, _templates(whole, models).sum(axis=1), ts)
    column = Column(npred_limits, "npred_ul", format=".1f")
    table.add_column(column, index=table.colnames.index("ts"))
    table.add_column(models.names, name="name", index=0)
    table.add_columns(_flux_columns(models, limits, edges))
    if spectrum is None:
        table.add_columns(_index_columns(models))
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
    _optimize(datasets)
    gains = _likelihood_gains(datasets, norms)
    fixed = [
        spectrum.index
        for spectrum, ts in zip(spectra, gains, strict=True)
        if free_index and ts > _TS_FOR_INDEX and spectrum.index.frozen
    ]
    if not fixed:
        return gains
    for index in fixed:
        index.frozen = False
    _optimize(datasets)
    return _likelihood_gains(datasets, norms)


@contextmanager
def _norms_at(norms: list[Any], values: Any) -> Iterator[None]:
    """Give the parameters other values for a while."""
    before = [norm.value for norm in norms]
    for norm, value in zip(norms, values, strict=True):
        norm.value = value
    try:
        yield
    finally:
        for norm, value in zip(norms, before, strict=True):
            norm.value = value


def _upper_limits(
    datasets: Datasets, ts: NDArray[Any], units: NDArray[Any]
) -> NDArray[np.float64]:
    """Return the limit of each norm, for its spectrum; ``units`` are norms above 0.

    A norm that Minuit left just above its bound is set to 0, and gets its upper bound
    at 1 sigma as its error.
    """

    def bins(cubes: Any) -> NDArray[np.float64]:
        pairs = zip(datasets, cubes, strict=True)
        return np.hstack([c.data[d.mask_safe.data] for d, c in pairs], dtype=float)

    norms = [_norm(model.spectral_model) for model in datasets.models]
    with _norms_at(norms, units):
        rows = [
            sparse.csr_array(
                bins(d.npred_signal([name]) for d in datasets)[None].clip(0)
            )
            for name in datasets.models.names
        ]
    likelihood = NormLikelihood.of(
        bins(dataset.counts for dataset in datasets),
        bins(dataset.background for dataset in datasets),
        sparse.vstack(rows, format="csr"),
    )
    best = likelihood.best_norms(np.array([norm.value for norm in norms]) / units)
    for number in np.flatnonzero(ts < MIN_TS).tolist():
        bound = likelihood.upper_bound(best, number, 1)
        norms[number].value = best[number] * units[number]
        norms[number].error = (bound - best[number]) * units[number]
    limits = [likelihood.upper_bound(best, i, LIMIT_SIGMAS) for i in range(len(best))]
    return np.asarray(limits * units)


def _optimize(datasets: Datasets) -> None:
    """Fit the free parameters, or raise if the fit does not converge."""
    for strategy in (1, 2):
        fit = Fit(optimize_opts={"backend": "minuit", "strategy": strategy})
        result = fit.optimize(datasets)
        if result.success:
            fit.covariance(datasets, optimize_result=result)
            return
    values = [float(f"{p.value:.3g}") for p in datasets.parameters.free_parameters]
    raise ValueError(
        f"the fit of the point sources did not converge, and stopped at {values}; "
        "leave out positions that lie close together or in masked parts"
    )


def _likelihood_gains(datasets: Datasets, norms: list[Any]) -> list[float]:
    """Return by how much the fit statistic rises without each source: its TS."""
    best, gains = datasets.stat_sum(), []
    for norm in norms:
        with _norms_at([norm], [0]):
            gains.append(max(float(datasets.stat_sum() - best), 0.0))
    return gains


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
        spectrum.index.min, spectrum.index.max = _INDEX_RANGE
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
    field = Field(datasets)
    return field.to_map(field.known)


def _flux_columns(
    models: Models, limits: NDArray[Any], edges: u.Quantity
) -> list[Column]:
    spectra = [model.spectral_model for model in models]
    norms = [_norm(spectrum) for spectrum in spectra]
    with _norms_at(norms, limits):
        highest = u.Quantity([spectrum.integral(*edges) for spectrum in spectra])
    highest = highest.to("cm-2 s-1").ravel()
    flux = highest / limits * [norm.value for norm in norms]
    error = highest / limits * [norm.error for norm in norms]
    note = f"from {edges[0]:.4g} to {edges[1]:.4g}"
    return [
        Column(flux, "flux", format=".3e", description=note),
        Column(error, "flux_err", format=".1e", description="from that of the norm"),
        Column(highest, "flux_ul", format=".2e", description=f"{LIMIT_SIGMAS} sigma"),
    ]


def _index_columns(models: Models) -> list[Column]:
    indices = [model.spectral_model.index for model in models]
    values = np.array([index.value for index in indices])
    errors = np.array([np.nan if index.frozen else index.error for index in indices])
    at_limit = np.abs(values[:, None] - _INDEX_RANGE).min(axis=1) < _AT_LIMIT
    return [
        Column(values, "index", format=".2f"),
        Column(np.where(at_limit, np.nan, errors), "index_err", format=".2f"),
        Column(at_limit, "index_at_limit"),
    ]
