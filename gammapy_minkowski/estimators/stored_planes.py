"""The planes of a result as the plain arrays and JSON of its file, and back."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import astropy.units as u
import numpy as np
from gammapy.maps import Map
from gammapy.modeling.models import SPECTRAL_MODEL_REGISTRY, TemplateSpectralModel
from numpy.typing import NDArray

from ..geometry import energy, grids
from ..inputs.sky_planes import SkyPlanes
from ..stats.planes import PIXEL_ARRAYS, Planes
from ..stats.psf import Psf
from ..stats.response import Response

Arrays = dict[str, NDArray[Any]]
PREFIX = "planes/"
_MAPS = {"counts": "counts", "background": "background", "known": "known_sources"}
_OF_PLANES = ("energies", "classes", "outside")
_OF_RESPONSE = ("nodes", "true_edges", "yields", "radii", "profiles")


def to_arrays(planes: SkyPlanes) -> Arrays:
    """Return arrays named ``planes/IMAGE/NAME``, cut to the box of the image's data."""
    arrays: Arrays = {}
    for number, image in enumerate(planes.images):
        box = grids.bounding_box(image.used) or (slice(0, 0), slice(0, 0))
        response = image.response
        own = {name: getattr(image, name) for name in PIXEL_ARRAYS}
        own["counts"] = image.counts.astype(np.min_scalar_type(int(image.counts.max())))
        own["signal"] = response.signal
        if not image.known.any():
            del own["known"]
        own = {
            name: data[:, *box].copy() for name, data in own.items() if data is not None
        }
        own |= {name: getattr(image, name) for name in _OF_PLANES}
        own |= {name: getattr(response, name) for name in _OF_RESPONSE}
        record = {
            "corner": [box[0].start, box[1].start],
            "shared_off": image.shared_off,
            "scaled": image.scaled,
            "has_flux": response.has_flux,
            "psfs": response.psfs and [psf.to_dict() for psf in response.psfs],
        }
        own["record"] = np.array(json.dumps(record, default=_plain).encode())
        arrays |= {f"{PREFIX}{number}/{k}": a for k, a in own.items() if a is not None}
    return arrays


def from_arrays(
    maps: Mapping[str, Map], meta: Mapping[str, Any], arrays: Arrays
) -> SkyPlanes:
    """Return what `to_arrays` was given, or the planes of an older result."""
    geom = maps["counts"].geom
    planes = SkyPlanes(
        geom, [], spectrum_of(meta.get("spectrum")), meta.get("datasets")
    )
    if f"{PREFIX}0/record" not in arrays:
        return planes.with_images(_of_formats_1_and_2(maps, meta, arrays))
    images: dict[str, Arrays] = {}
    for key, data in arrays.items():
        if key.startswith(PREFIX):
            _, number, name = key.split("/")
            images.setdefault(number, {})[name] = data
    shape = grids.image_shape(geom)
    return planes.with_images(_image(own, shape) for own in images.values())


def _image(arrays: Any, shape: tuple[int, int]) -> Planes:
    record, size = json.loads(arrays["record"].item()), arrays["mask"].shape[1:]
    margins = [
        (c, n - c - s) for c, n, s in zip(record["corner"], shape, size, strict=True)
    ]
    whole: Any = {
        name: np.pad(
            arrays[name].astype(bool if name == "mask" else float), [(0, 0), *margins]
        )
        for name in (*PIXEL_ARRAYS, "signal")
        if name in arrays
    }
    whole.setdefault("known", np.zeros(whole["mask"].shape))
    response = Response(
        whole.pop("signal", None),
        record["has_flux"],
        record["psfs"] and tuple(map(Psf.from_dict, record["psfs"])),
        **{name: arrays.get(name) for name in _OF_RESPONSE},
    )
    return Planes(
        **whole,
        **{name: arrays.get(name) for name in _OF_PLANES},
        shared_off=record["shared_off"],
        scaled=record["scaled"],
        response=response,
    )


def _of_formats_1_and_2(
    maps: Mapping[str, Map], meta: Mapping[str, Any], arrays: Arrays
) -> Iterator[Planes]:
    """Yield the planes that the maps and the attachments of an older result imply.

    Format 2 kept one PSF and one signal for each image. Of finer energy bins it kept no
    edges, but their weights, which are the root of signal over background.
    """
    geom = maps["counts"].geom
    shape, axis = grids.image_shape(geom), energy.energy_axis(geom)
    arrays = arrays | {name: maps[key].data for name, key in _MAPS.items()}
    stacks = {
        k: a.reshape(-1, *shape) for k, a in arrays.items() if a.ndim > 1 or k in _MAPS
    }
    owners = arrays.get("bin_images", np.zeros(0))
    for number, index in enumerate(np.ndindex(geom.axes.shape[::-1])):
        bins: Any = np.flatnonzero(owners == number)
        fine = len(bins) > 0 and arrays["bin_weights"][bins].any()
        prefix, bins = ("bin_", bins) if fine else ("", [number])
        own: Any = {
            name: stacks[prefix + name][bins]
            for name in (*_MAPS, "alpha")
            if prefix + name in stacks
        }
        signal = psfs = energies = None
        if "signal" in stacks:
            shares = (
                own["background"].sum(axis=(1, 2)) * arrays["bin_weights"][bins] ** 2
                if fine
                else np.ones(1)
            )
            signal = stacks["signal"][number] * (shares / shares.sum())[:, None, None]
        if meta.get("psf"):
            psfs = (Psf.from_dict(meta["psf"][number]),) * len(bins)
        if axis is not None and not fine:
            place = index[geom.axes.index_data("energy")]
            energies = axis.edges.to_value(u.TeV)[None, place : place + 2]
        scaled = "reference" in stacks
        yield Planes.of(
            **own,
            shared_off=meta.get("settings", {}).get("off_counts") == "correlated",
            energies=energies,
            response=Response(signal, meta.get("has_flux", False), psfs),
            outside=stacks["reference"][number] if scaled else None,
            scaled=scaled,
        )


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
