"""From the arguments of a run to the field, whatever their kind."""

from typing import Any

from gammapy.datasets import Datasets
from gammapy.maps import Map

from ..geometry.energy import spectral_axis
from ..geometry.grids import check_map
from .field import Field
from .from_datasets import check_datasets, field_from_datasets
from .from_maps import field_from_maps
from .known import KnownSources


def listed_datasets(data: Any) -> list[Any] | None:
    """Return the checked datasets in ``data``, or `None` for a counts map."""
    if isinstance(data, Map):
        check_map("counts", data)
        return None
    datasets = list(data) if isinstance(data, Datasets | list | tuple) else [data]
    check_datasets(datasets)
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
) -> Field:
    """Check the arguments of `MinkowskiMapEstimator.run`, and reduce them."""
    datasets = listed_datasets(data)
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
        check_map("exposure", exposure)
    if spectral_axis(exposure) is None:
        _refuse(
            {"spectral_model": spectral_model},
            "here: it only weights an exposure= that has an energy axis; drop it",
        )
    known = KnownSources.of(known_sources)
    if datasets is not None:
        field = field_from_datasets(
            datasets, known=known, mask=mask, energy_edges=energy_edges
        )
    else:
        field = field_from_maps(
            data,
            background=background,
            known=known,
            mask=mask,
            energy_edges=energy_edges,
            spectral_model=spectral_model,
            **scaling,
        )
    field.finish()
    return field


def _refuse(arguments: dict[str, Any], reason: str) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name} has no effect {reason}")
