"""Hand a fitted background on to the datasets that it was fitted to."""

import copy
import inspect
from typing import Any

import astropy.units as u
import numpy as np
from gammapy.datasets import Datasets, MapDatasetOnOff
from gammapy.maps import Map

from ..geometry.sky import sky_of
from ..inputs.arguments import listed_datasets
from ..inputs.sky_planes import SkyPlanes
from ..modeling.background.correction import correction_of
from ..stats.planes import Planes


def apply_background(planes: SkyPlanes, datasets: Any) -> Any:
    """Return copies of one or several datasets, corrected as ``planes`` were."""
    listed = (
        None if isinstance(datasets, Map) else listed_datasets(datasets, healpix=True)
    )
    if listed is None:
        raise TypeError(
            "apply_background takes datasets; for a counts map, the fitted background "
            "is maps['background']"
        )
    names: set[Any] = {one[0] for i in planes.images for one in correction_of(i).layers}
    for one in () if None in names else listed:
        _checked(one.name, sorted(names))
    shared: dict[int, Any] = {}  # models that datasets share stay shared in the copies
    copies = [_corrected(one, _factors(planes, one), shared) for one in listed]
    several = isinstance(datasets, Datasets | list | tuple)
    return Datasets(copies) if several else copies[0]


def _corrected(dataset: Any, factors: Map, shared: dict[int, Any]) -> Any:
    """Build a new dataset, since a copy would keep its cached predicted counts."""
    names = set(inspect.signature(type(dataset)).parameters)
    parts = {name: getattr(dataset, name) for name in names if hasattr(dataset, name)}
    models = parts.pop("models")
    parts = copy.deepcopy(parts)
    name = "acceptance" if isinstance(dataset, MapDatasetOnOff) else "background"
    if not isinstance(parts[name], Map) or parts[name].geom != factors.geom:
        values = parts[name].data if isinstance(parts[name], Map) else parts[name]
        parts[name] = factors.copy(data=values * np.ones(factors.data.shape))
    parts[name] = parts[name].copy(data=parts[name].data * factors.data)
    result = type(dataset)(**parts)
    if models is not None:
        result.models = [copy.deepcopy(model, shared) for model in models]
    return result


def _factors(planes: SkyPlanes, dataset: Any) -> Map:
    """Return the correction in each bin and pixel of a dataset."""
    geom, name = dataset.counts.geom, dataset.name
    own = sky_of(geom)
    pixels = planes.sky.pixels_at(own.directions(np.arange(np.prod(own.grid.shape))))
    if (pixels < 0).all():
        raise ValueError(f"dataset {name!r} lies outside the map that was searched")
    factors = np.ones((*geom.axes.shape[::-1], len(pixels)))
    for index in np.ndindex(factors.shape[:-1]):
        centers = {
            a.name: a.center[i] for a, i in zip(geom.axes, index[::-1], strict=True)
        }
        image = planes.images[_image_number(planes, name, centers)]
        error = correction_of(image)
        plane, norm = _layer(image, name, centers.get("energy"))
        nodes, weights = error.layout.mesh.weights(pixels)
        values = error.field.values[error.bands[plane]]
        factors[index] = norm * np.exp((values[nodes] * weights).sum(1) * (pixels >= 0))
    return Map.from_geom(geom, data=factors.reshape(geom.data_shape))


def _image_number(planes: SkyPlanes, name: str, centers: dict[str, Any]) -> int:
    """Return the image that holds a bin of a dataset, or else the nearest one."""
    index = []
    for axis in planes.geom.axes:
        if axis.name == "dataset" and planes.datasets is not None:
            names = [one["name"] for one in planes.datasets]
            index.append(names.index(_checked(name, names)))
        elif axis.name in centers and axis.nbin > 1:
            index.append(
                int(np.ravel(axis.coord_to_idx(centers[axis.name], clip=True))[0])
            )
        else:
            index.append(0)
    return int(
        np.ravel_multi_index(index[::-1] or [0], planes.geom.axes.shape[::-1] or 1)
    )


def _layer(image: Planes, name: str, energy: Any) -> tuple[int, float]:
    """Return the plane of a dataset that is nearest in energy, and its norm there."""
    every = correction_of(image).layers
    layers = [(plane, norm) for own, plane, norm in every if own in (None, name)]
    if not layers:  # it may be masked in this image only
        return 0, 1.0
    if energy is None or image.energies is None:
        return layers[0]
    gaps = np.log(
        image.energies[[plane for plane, _ in layers]] / energy.to_value(u.TeV)
    )
    return layers[int(np.maximum(gaps[:, 0], -gaps[:, 1]).argmin())]


def _checked(name: str, names: list[str]) -> str:
    if name not in names:
        raise ValueError(
            f"dataset {name!r} is not among those that were searched: "
            f"{', '.join(map(repr, names[:5]))}{', ...' * (len(names) > 5)}"
        )
    return name
