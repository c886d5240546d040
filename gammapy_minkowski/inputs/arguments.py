"""From the arguments of a run to the field, whatever their kind."""

from typing import Any

import numpy as np
from gammapy.datasets import Datasets
from gammapy.maps import Map

from ..geometry.energy import spectral_axis
from ..geometry.grids import check_map, refuse_healpix
from .exposure import check_exposure
from .field import Field
from .from_datasets import check_datasets, field_from_datasets
from .from_maps import field_from_maps
from .known import KnownSources
from .plausibility import check_plausible


def listed_datasets(data: Any, *, healpix: bool = False) -> list[Any] | None:
    """Return the checked datasets in ``data``, or `None` for a counts map.

    HEALPix is refused, unless the caller takes ``healpix``.
    """
    if isinstance(data, Map):
        if not healpix:
            refuse_healpix("counts", data.geom)
        check_map("counts", data)
        return None
    datasets = list(data) if isinstance(data, Datasets | list | tuple) else [data]
    check_datasets(datasets)
    for dataset in () if healpix else datasets:
        refuse_healpix(f"counts of dataset {dataset.name!r}", dataset.counts.geom)
    return datasets


def make_field(
    data: Any,
    *,
    background: Any = None,
    exposure: Any = None,
    known_sources: Any = None,
    mask: Any = None,
    exclusion_mask: Any = None,
    energy_edges: Any = None,
    spectral_model: Any = None,
    off_noise: bool = False,
    keep_bins: bool = False,
    stack: bool = True,
    healpix: bool = False,
) -> Field:
    """Check the arguments of an estimator's ``run``, and reduce them.

    ``off_noise`` says that the caller allows for the noise of Off counts, by
    `Field.alpha`. ``keep_bins`` asks for `Field.bins`. Without ``stack``, each dataset
    has its own images, on a last axis named "dataset". HEALPix is refused, unless
    the caller takes ``healpix``.
    """
    datasets = listed_datasets(data, healpix=healpix)
    if not isinstance(stack, bool | np.bool_):
        raise TypeError(f"stack must be True or False, got {stack!r}")
    if datasets is None and not stack:
        raise ValueError(
            "stack=False has no effect on a counts map; pass Datasets, or a map with "
            "a time axis, which gives one image for each bin"
        )
    scaling = {"exposure": exposure, "exclusion_mask": exclusion_mask}
    if datasets is not None:
        _refuse(
            {"background": background, **scaling},
            "on a dataset, which has its own background; drop it, or pass "
            "dataset.counts in place of the dataset",
        )
    elif background is not None:
        _refuse(
            scaling,
            "together with background, which is used as it is; drop one of them "
            "(mask= leaves pixels out of the map)",
        )
    if exposure is not None:
        check_exposure(exposure)
    if spectral_axis(exposure) is None and not keep_bins:
        _refuse(
            {"spectral_model": spectral_model},
            "here: it only weights an exposure= that has an energy axis; drop it",
        )
    known = KnownSources.of(known_sources)
    if datasets is not None:
        field = field_from_datasets(
            datasets,
            known=known,
            mask=mask,
            energy_edges=energy_edges,
            off_noise=off_noise,
            keep_bins=keep_bins,
            stack=stack,
        )
    else:
        field = field_from_maps(
            data,
            background=background,
            known=known,
            mask=mask,
            energy_edges=energy_edges,
            spectral_model=spectral_model,
            keep_bins=keep_bins,
            **scaling,
        )
    field.finish()
    check_plausible(field)
    return field


def _refuse(arguments: dict[str, Any], reason: str) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name} has no effect {reason}")
