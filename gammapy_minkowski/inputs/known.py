"""What ``known_sources`` may be."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from astropy.table import Row, Table
from gammapy.catalog import SourceCatalog
from gammapy.maps import Map, WcsGeom
from gammapy.modeling.models import (
    DatasetModels,
    FoVBackgroundModel,
    SkyModel,
    TemplateNPredModel,
)
from numpy.typing import NDArray

from ..geometry import alignment, energy, grids
from ..geometry.covering import covering_geom
from ..io.known_files import read_known
from ..stats.planes import Planes
from ..utils.files import expand_path
from .catalogs import catalog_models
from .folding import psf_radius
from .opened import Input, targets
from .scaling import scaled_to_counts
from .sky_planes import SkyPlanes
from .summing import Summation

_MODEL_TYPES = (SkyModel, TemplateNPredModel, FoVBackgroundModel)


@runtime_checkable
class SourceList(Protocol):
    """A fit or a table of sources, which can stand in ``known_sources``."""

    def counts_on(self, planes: SkyPlanes) -> Iterable[NDArray[np.float64]]:
        """Return the predicted counts of each image, by plane and pixel."""


@dataclass(frozen=True)
class KnownSources:
    """Sky models, for a dataset to fold with its response, and predicted counts."""

    models: tuple[Any, ...] = ()
    npred: Map | None = None
    lists: tuple[SourceList, ...] = ()
    catalogs: tuple[Any, ...] = ()

    @classmethod
    def of(cls, value: Any, read_table: Any = None) -> "KnownSources":
        """Sort the argument ``known_sources``, or refuse it.

        ``read_table`` opens the file of a table of sources.
        """
        if value is None:
            return cls()
        if isinstance(value, cls):
            return value
        if isinstance(value, str | os.PathLike):
            path = expand_path(value)
            value = read_known(path)
            if isinstance(value, Table) and read_table is not None:
                value = read_table(path)
        if isinstance(value, SourceCatalog):
            return cls(catalogs=(value,))
        if isinstance(value, Row):
            table = value.table[[value.index]]
            value = table if isinstance(table, SourceList) else value
        if isinstance(value, SourceList):
            return cls(lists=(value,))
        if isinstance(value, Map):
            grids.check_map("known_sources", value)
            return cls(npred=value)
        if isinstance(value, _MODEL_TYPES):
            return cls(models=(value,))
        if isinstance(value, DatasetModels | list | tuple):
            parts = [cls.of(part, read_table) for part in value]
            maps = [part.npred for part in parts if part.npred is not None]
            models = tuple(model for part in parts for model in part.models)
            lists = tuple(item for part in parts for item in part.lists)
            catalogs = tuple(item for part in parts for item in part.catalogs)
            return cls(models, _sum(maps), lists, catalogs)
        raise TypeError(
            "known_sources must be a WcsNDMap of predicted counts, sky models, the "
            "table of find_sources, the result of fit_point_sources (which takes "
            "positions), a Gammapy catalogue, a file, or a list of these; got "
            f"{type(value).__name__}"
        )

    def resolved(self, *, can_fold: bool) -> "KnownSources":
        """Take the counts of point-source fits whose fluxes cannot be folded anew."""
        lists = [
            item.npred
            if hasattr(item, "npred") and (item.models is None or not can_fold)  # type: ignore[attr-defined]
            else item
            for item in self.lists
        ]
        return self.of([replace(self, lists=()), *lists])

    def near(self, geom: Any, datasets: Sequence[Any]) -> "KnownSources":
        """Turn the catalogues into the models of their sources that reach a map."""
        if not self.catalogs:
            return self
        reach = max(
            (psf_radius(d.psf, geom.center_skydir) for d in datasets), default=1
        )
        models = [m for one in self.catalogs for m in catalog_models(one, geom, reach)]
        return replace(self, models=(*self.models, *models), catalogs=())

    def for_dataset(self, name: str, names: list[str]) -> "KnownSources":
        """Return the share of one of the datasets ``names``, which are not stacked."""
        if self.npred is None:
            return self
        axes = self.npred.geom.axes
        labels = list(axes["dataset"].center) if "dataset" in axes.names else []
        if name in labels:
            npred = self.npred.slice_by_idx({"dataset": labels.index(name)})
            return replace(self, npred=npred)
        if len(names) == 1 and not labels:
            return self
        raise ValueError(
            f"known_sources: the predicted counts do not say what dataset {name!r} "
            "expects, which stack=False needs; pass sky models, or a Map with a "
            f"LabelMapAxis named 'dataset' that has the labels {names}"
        )

    def split(self, geom: WcsGeom | None) -> tuple[NDArray[Any] | None, Map | None]:
        """Return the predicted counts in the bins of ``geom``, or else as they are.

        The first are masked and summed with the counts, the second added to the sum.
        """
        if self.npred is not None and geom is not None:
            with suppress(ValueError):
                return alignment.in_counts("known_sources", self.npred, geom), None
        return None, self.npred

    def added_to(self, planes: SkyPlanes) -> SkyPlanes:
        """Return the planes with the sources of the fits and tables drawn on them."""
        for item in self.lists:
            pairs = zip(planes.images, item.counts_on(planes), strict=True)
            planes = planes.with_images(one.with_known(own) for one, own in pairs)
        return planes


def with_known_map(
    summation: Summation, npred: Map | None, inputs: Sequence[Input], grid: Any
) -> Iterator[Planes]:
    """Yield the summed images, with predicted counts that are summed already.

    These hold wherever any input is unmasked, and NaN masks a pixel. If they are only
    given in the result's energy bins, the planes of each image become one.
    """
    if npred is None:
        yield from (planes for _, planes in summation.images())
        return
    geom, bins, own = grid, energy.energy_axis(grid), energy.spectral_axis(npred)
    if bins is not None and own is not None and not alignment.same_bins(own, bins):
        axes = covering_geom([one.geom for one in inputs], "all").axes
        geom = grids.with_axes(grid, list(axes))
    data = alignment.in_counts("known_sources", npred, geom)
    places = targets(geom, grid, bins if geom is grid else summation.bins)
    for number, (energy_bins, planes) in enumerate(summation.images()):
        if geom is grid and len(planes) > 1:
            # An exposure gets the counts' spectrum first, as the masks may vary.
            planes = (
                scaled_to_counts(planes, number) if planes.scaled else planes
            ).total
        known = np.zeros(planes.known.shape)
        for index, _, image, fine in places:
            if image == number and (geom is grid or fine in energy_bins):
                known[0 if geom is grid else energy_bins.index(fine)] += data[index]
        unknown = np.isnan(known) & planes.mask
        yield (planes.within(~unknown) if unknown.any() else planes).with_known(known)


def tied_to(model: Any) -> list[str] | None:
    """Return the names of the datasets that a model is for, or `None` for all."""
    names = model.datasets_names
    return [names] if isinstance(names, str) else names


def _sum(maps: list[Map]) -> Map | None:
    if len(maps) < 2:
        return maps[0] if maps else None
    geom = maps[0].geom
    parts = [alignment.in_counts("known_sources", part, geom) for part in maps]
    return Map.from_geom(geom, data=sum(part.astype(float) for part in parts))
