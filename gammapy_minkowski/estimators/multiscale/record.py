"""What a result keeps of its inputs, from which the search can be repeated exactly."""

import json
from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np
from gammapy.modeling.models import SPECTRAL_MODEL_REGISTRY, TemplateSpectralModel
from numpy.typing import NDArray

from ...geometry.psf import Psf
from ...geometry.sky import Sky
from ...stats.excursion.image import Counts, Image
from ...stats.excursion.search import Plan

Arrays = Mapping[str, NDArray[Any]]


def images_of(arrays: Arrays, shape: tuple[int, ...]) -> list[Image]:
    """Return the images in a result's maps and attachments.

    Besides ``counts``, ``background``, ``known`` and ``alpha``, there is ``used``. The
    same four with the prefix ``bin_`` are stacks of finer energy bins, in the order of
    the images that ``bin_images`` names, and with the weights ``bin_weights``.
    """

    def part(prefix: str, index: Any) -> Counts:
        stacks = (arrays.get(prefix + name) for name in Counts._fields)
        return Counts(
            *(a if a is None else a.reshape(-1, *shape)[index] for a in stacks)
        )  # type: ignore[arg-type]

    images = []
    for number, used in enumerate(arrays["used"].reshape(-1, *shape)):
        bins = slice(
            *np.searchsorted(arrays.get("bin_images", []), [number, number + 1])
        )
        if bins.start < bins.stop and arrays["bin_weights"][bins].any():
            weights = arrays["bin_weights"][bins]
            images.append(Image(part("", number), used, part("bin_", bins), weights))
        else:
            images.append(Image(part("", number), used))
    return images


def plan_of(settings: Mapping[str, Any], sky: Sky) -> Plan:
    """Return what recorded settings try."""
    return Plan(
        sky.grid,
        tuple(settings["scales"]),
        settings["energy_weighting"],
        settings["background_uncertainty"],
        settings["off_counts"] == "correlated",
    )


def psfs_in(meta: Mapping[str, Any]) -> list[Psf] | None:
    """Return the recorded PSF of each image."""
    return meta["psf"] and [Psf.from_dict(one) for one in meta["psf"]]  # type: ignore[no-any-return]


def spectrum_record(model: Any) -> Any:
    """Return a spectral model as JSON; one that Gammapy cannot restore is tabulated."""
    if model is None:
        return None
    try:
        record = json.loads(json.dumps(model.to_dict(), default=_plain))
        spectrum_of(record)
    except (AttributeError, KeyError, NotImplementedError, TypeError, ValueError):
        energies = np.geomspace(1e-10, 1e5, 301) * u.TeV
        table = TemplateSpectralModel(energies, model(energies))
        record = json.loads(json.dumps(table.to_dict(), default=_plain))
    return record


def spectrum_of(record: Any) -> Any:
    """Return the model that `spectrum_record` has recorded."""
    if record is None:
        return None
    record = json.loads(json.dumps(record))  # Gammapy may change what it is given
    return SPECTRAL_MODEL_REGISTRY.get_cls(record["spectral"]["type"]).from_dict(record)


def _plain(value: Any) -> Any:
    return value.tolist()
