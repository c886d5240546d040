"""Morphometric source detection for Gammapy, after Klatt & Mecke.

The public names load on first use, since Gammapy takes seconds to import.
"""

import importlib
import importlib.metadata
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .dos.parts import merge_dos_parts, sample_dos_part
    from .dos.table import DensityOfStates
    from .sky.estimator import MinkowskiMapEstimator
    from .sky.fitted import PointSourceFit
    from .sky.point_sources import fit_point_sources
    from .sky.result import MinkowskiMaps
    from .sky.simulation import make_source, simulate_counts
    from .sky.source_table import SourceTable
    from .sky.whole_map import WholeMapPValue
    from .stats.arrays import correct_counts, deviation_strength, minkowski_functionals

__all__ = [
    "DensityOfStates",
    "MinkowskiMapEstimator",
    "MinkowskiMaps",
    "PointSourceFit",
    "SourceTable",
    "WholeMapPValue",
    "correct_counts",
    "deviation_strength",
    "fit_point_sources",
    "make_source",
    "merge_dos_parts",
    "minkowski_functionals",
    "sample_dos_part",
    "simulate_counts",
]
__version__ = importlib.metadata.version("gammapy-minkowski")

_MODULES = {
    "DensityOfStates": "dos.table",
    "merge_dos_parts": "dos.parts",
    "sample_dos_part": "dos.parts",
    "MinkowskiMapEstimator": "sky.estimator",
    "MinkowskiMaps": "sky.result",
    "PointSourceFit": "sky.fitted",
    "SourceTable": "sky.source_table",
    "fit_point_sources": "sky.point_sources",
    "make_source": "sky.simulation",
    "simulate_counts": "sky.simulation",
    "WholeMapPValue": "sky.whole_map",
    "correct_counts": "stats.arrays",
    "deviation_strength": "stats.arrays",
    "minkowski_functionals": "stats.arrays",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
