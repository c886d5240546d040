"""What a result keeps of its inputs, from which the search can be repeated exactly."""

import json
from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np
from gammapy.modeling.models import SPECTRAL_MODEL_REGISTRY, TemplateSpectralModel
from numpy.typing import NDArray

from ...geometry import energy
from ...geometry.sky import Sky
from ...inputs.field import Field
from ...stats.multiscale.image import Counts, Image, energy_weights
from ...stats.multiscale.search import Plan
from ...stats.psf import Psf

Arrays = Mapping[str, NDArray[Any]]


def images_of(arrays: Arrays, shape: tuple[int, ...]) -> list[Image]:
    """Return the images in a result's maps and attachments.

    Besides ``counts``, ``background``, ``known`` and ``alpha``, there is ``used``. The
    same four with the prefix ``bin_`` are stacks of finer energy bins, in the order of
    the images that ``bin_images`` names, and with the weights ``bin_weights``.
    """

    def part(prefix: str, index: Any) -> Counts:
        data = [arrays[prefix + name] for name in ("counts", "background", "known")]
        whole = Counts(data[0], data[1], data[2], arrays.get(prefix + "alpha"))
        return whole.each(lambda stack: stack.reshape(-1, *shape)[index])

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


def bin_order(field: Field, bins: Field) -> tuple[NDArray[np.intp], Any]:
    """Return the image that each finer bin belongs to, and the order of the bins."""
    axes = bins.geom.axes
    index = list(np.indices(axes.shape[::-1]).reshape(len(axes), -1))
    place = axes.index_data("energy")
    coarse = energy.result_bins(axes["energy"], field.geom.axes["energy"])
    index[place] = coarse[index[place]]
    owners = np.ravel_multi_index(index, field.geom.axes.shape[::-1])
    order = np.argsort(owners, kind="stable") if (np.diff(owners) < 0).any() else ...
    return owners[order], order


def weighted_bins(field: Field, bins: Field, signal: NDArray[Any]) -> dict[str, Any]:
    """Return the finer bins as `images_of` takes them, and their summed ``signal``."""
    owners, order = bin_order(field, bins)
    kept = {
        f"bin_{name}": Field.images(getattr(bins, name))[order]
        for name in Counts._fields
        if getattr(bins, name) is not None
    }
    signal = Field.images(signal)[order]
    signals, backgrounds = (
        a.sum(axis=(1, 2)) for a in (signal, kept["bin_background"])
    )
    weights, summed = np.zeros(len(owners)), np.zeros(field.counts.shape)
    for number, image in enumerate(Field.images(summed)):
        own = owners == number
        image[:] = signal[own].sum(axis=0)
        found = energy_weights(signals[own], backgrounds[own])
        weights[own] = 0 if found is None else found
    return kept | {"bin_images": owners, "bin_weights": weights, "signal": summed}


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
    return meta["psf"] and [Psf.from_dict(one) for one in meta["psf"]]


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
