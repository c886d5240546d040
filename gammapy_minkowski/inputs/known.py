"""What ``known_sources`` may be."""

import os
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

from astropy.table import Row
from gammapy.maps import Map, WcsGeom
from gammapy.modeling.models import (
    DatasetModels,
    FoVBackgroundModel,
    Models,
    SkyModel,
    TemplateNPredModel,
)
from numpy.typing import NDArray

from ..geometry import alignment, grids
from ..io.map_files import is_fits, read_map
from ..io.model_files import read_models
from ..utils.files import expand_path

_MODEL_TYPES = (SkyModel, TemplateNPredModel, FoVBackgroundModel)


@runtime_checkable
class SourceList(Protocol):
    """A fit or a table of sources, which can stand in ``known_sources``."""

    def as_known_sources(self, geom: WcsGeom, can_fold: bool) -> Map | Models:
        """Return predicted counts on ``geom``, or, only if ``can_fold``, sky models."""


@dataclass(frozen=True)
class KnownSources:
    """Sky models, for a dataset to fold with its response, and predicted counts."""

    models: tuple[Any, ...] = ()
    npred: Map | None = None
    lists: tuple[SourceList, ...] = ()

    @classmethod
    def of(cls, value: Any) -> "KnownSources":
        """Sort the argument ``known_sources``, or refuse it."""
        if value is None:
            return cls()
        if isinstance(value, cls):
            return value
        if isinstance(value, str | os.PathLike):
            path = expand_path(value)
            value = read_map(path) if is_fits(path) else read_models(path)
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
            parts = [cls.of(part) for part in value]
            maps = [part.npred for part in parts if part.npred is not None]
            models = tuple(model for part in parts for model in part.models)
            lists = tuple(item for part in parts for item in part.lists)
            return cls(models, _sum(maps), lists)
        raise TypeError(
            "known_sources must be a WcsNDMap of predicted counts, sky models, the "
            "table of find_sources, the result of fit_point_sources (which takes "
            f"positions), a file, or a list of these; got {type(value).__name__}"
        )

    def resolved(self, geom: WcsGeom, *, can_fold: bool) -> "KnownSources":
        """Turn the fits and tables into sky models or predicted counts on ``geom``."""
        if not self.lists:
            return self
        given = [item.as_known_sources(geom, can_fold) for item in self.lists]
        return self.of([replace(self, lists=()), *given])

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

    def split(
        self, geom: WcsGeom | None, result: WcsGeom
    ) -> tuple[NDArray[Any] | None, NDArray[Any] | None]:
        """Return the predicted counts in the bins of ``geom``, or else of ``result``.

        The first are masked and summed with the counts, the second added to the sum.
        """
        if self.npred is None:
            return None, None
        try:
            before = alignment.in_counts("known_sources", self.npred, geom or result)
        except ValueError as error:
            try:
                return None, alignment.in_counts("known_sources", self.npred, result)
            except ValueError:
                raise error from None
        return (None, before) if geom is None else (before, None)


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
