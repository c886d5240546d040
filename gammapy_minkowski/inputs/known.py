"""What ``known_sources`` may be."""

import os
from dataclasses import dataclass
from typing import Any

from gammapy.maps import Map, WcsGeom
from gammapy.modeling.models import (
    DatasetModels,
    FoVBackgroundModel,
    SkyModel,
    TemplateNPredModel,
)
from numpy.typing import NDArray

from ..catalog.point_sources.fitted import PointSourceFit
from ..geometry import grids
from ..io.map_files import is_fits, read_map
from ..io.model_files import read_models
from ..utils.files import expand_path

_MODEL_TYPES = (SkyModel, TemplateNPredModel, FoVBackgroundModel)


@dataclass(frozen=True)
class KnownSources:
    """Sky models, for a dataset to fold with its response, and predicted counts."""

    models: tuple[Any, ...] = ()
    npred: Map | None = None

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
        if isinstance(value, PointSourceFit):
            value = value.npred if value.models is None else value.models
        if isinstance(value, Map):
            grids.check_map("known_sources", value)
            return cls(npred=value)
        if isinstance(value, _MODEL_TYPES):
            return cls(models=(value,))
        if isinstance(value, DatasetModels | list | tuple):
            parts = [cls.of(part) for part in value]
            maps = [part.npred for part in parts if part.npred is not None]
            models = tuple(model for part in parts for model in part.models)
            return cls(models, _sum(maps))
        raise TypeError(
            "known_sources must be a WcsNDMap of predicted counts, sky models, the "
            "result of fit_point_sources (which takes positions), a file, or a list "
            f"of these; got {type(value).__name__}"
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
            before = grids.in_counts("known_sources", self.npred, geom or result)
        except ValueError as error:
            try:
                return None, grids.in_counts("known_sources", self.npred, result)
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
    parts = [grids.in_counts("known_sources", part, geom) for part in maps]
    return Map.from_geom(geom, data=sum(part.astype(float) for part in parts))
