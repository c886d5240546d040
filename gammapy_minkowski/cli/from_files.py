"""Run the estimator on files, for the command line."""

import sys
from pathlib import Path
from typing import Any

from gammapy.modeling.models import PowerLawSpectralModel
from gammapy.utils import pbar

from ..estimators.minkowski.estimator import MinkowskiMapEstimator
from ..estimators.minkowski.result import MinkowskiMaps
from ..inputs.known import KnownSources, tied_to
from ..io.map_files import read_data, read_map

_RUN_ARGUMENTS = ("background", "exposure", "known_sources", "mask", "exclusion_mask")


def run_on_files(
    source: Path, options: dict[str, Any], *, progress: bool
) -> MinkowskiMaps:
    """Scan a file; ``options`` are the arguments of the estimator and of its run."""
    options = dict(options)
    arguments = {name: options.pop(name) for name in _RUN_ARGUMENTS if name in options}
    if (index := options.pop("spectral_index", None)) is not None:
        options["spectral_model"] = PowerLawSpectralModel(index=index)
    estimator = MinkowskiMapEstimator(**options)
    known = KnownSources.of(arguments.pop("known_sources", None))
    # A dataset file need not record the name by which its models know it.
    names = {name for model in known.models for name in tied_to(model) or ()}
    data = read_data(source, name=names.pop() if len(names) == 1 else source.name)
    for name in ("background", "exposure"):
        if isinstance(arguments.get(name), Path):
            arguments[name] = read_map(arguments[name])
    shown = pbar.SHOW_PROGRESS_BAR
    pbar.SHOW_PROGRESS_BAR = progress and sys.stderr.isatty()
    try:
        return estimator.run(data, known_sources=known, **arguments)
    finally:
        pbar.SHOW_PROGRESS_BAR = shown
