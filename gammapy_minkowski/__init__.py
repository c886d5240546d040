"""Morphometric source detection for Gammapy, after Klatt & Mecke.

The public names load on first use, since Gammapy takes seconds to import.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .utils.version import VERSION

if TYPE_CHECKING:
    from .catalog.detection_table import DetectionTable
    from .catalog.point_sources.fitted import PointSourceFit
    from .catalog.source_table import SourceTable
    from .catalog.transient_table import TransientTable
    from .dos.parts import merge_dos_parts, sample_dos_part
    from .dos.table import DensityOfStates
    from .estimators.background import BackgroundFit
    from .estimators.make_datasets import make_datasets
    from .estimators.minkowski.estimator import MinkowskiMapEstimator
    from .estimators.minkowski.result import MinkowskiMaps
    from .estimators.multiscale.estimator import MultiscaleMapEstimator
    from .estimators.multiscale.goodness import GoodnessOfFit
    from .estimators.multiscale.result import MultiscaleMaps
    from .estimators.multiscale.sensitivity import SensitivityCurve
    from .estimators.point_sources import fit_point_sources
    from .estimators.transients.estimator import TransientEstimator
    from .estimators.transients.result import TransientMaps
    from .estimators.whole_map import WholeMapPValue
    from .inputs.smooth_background import smooth_background
    from .simulation.sources import make_source, simulate_counts
    from .stats.minkowski.arrays import (
        correct_counts,
        deviation_strength,
        minkowski_functionals,
    )

__all__ = [
    "BackgroundFit",
    "DensityOfStates",
    "DetectionTable",
    "GoodnessOfFit",
    "MinkowskiMapEstimator",
    "MinkowskiMaps",
    "MultiscaleMapEstimator",
    "MultiscaleMaps",
    "PointSourceFit",
    "SensitivityCurve",
    "SourceTable",
    "TransientEstimator",
    "TransientMaps",
    "TransientTable",
    "WholeMapPValue",
    "correct_counts",
    "deviation_strength",
    "fit_point_sources",
    "make_datasets",
    "make_source",
    "merge_dos_parts",
    "minkowski_functionals",
    "sample_dos_part",
    "simulate_counts",
    "smooth_background",
]
__version__ = VERSION

_MODULES = {
    "BackgroundFit": "estimators.background",
    "DensityOfStates": "dos.table",
    "merge_dos_parts": "dos.parts",
    "sample_dos_part": "dos.parts",
    "MinkowskiMapEstimator": "estimators.minkowski.estimator",
    "MinkowskiMaps": "estimators.minkowski.result",
    "MultiscaleMapEstimator": "estimators.multiscale.estimator",
    "MultiscaleMaps": "estimators.multiscale.result",
    "GoodnessOfFit": "estimators.multiscale.goodness",
    "SensitivityCurve": "estimators.multiscale.sensitivity",
    "PointSourceFit": "catalog.point_sources.fitted",
    "DetectionTable": "catalog.detection_table",
    "SourceTable": "catalog.source_table",
    "fit_point_sources": "estimators.point_sources",
    "smooth_background": "inputs.smooth_background",
    "make_datasets": "estimators.make_datasets",
    "make_source": "simulation.sources",
    "simulate_counts": "simulation.sources",
    "TransientEstimator": "estimators.transients.estimator",
    "TransientMaps": "estimators.transients.result",
    "TransientTable": "catalog.transient_table",
    "WholeMapPValue": "estimators.whole_map",
    "correct_counts": "stats.minkowski.arrays",
    "deviation_strength": "stats.minkowski.arrays",
    "minkowski_functionals": "stats.minkowski.arrays",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
