"""Read the files of a command into the arguments of any estimator's ``run``."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gammapy.datasets import Datasets
from gammapy.maps import Map
from gammapy.modeling.models import PowerLawSpectralModel
from gammapy.utils import pbar

from ..inputs.known import KnownSources, tied_to
from ..io.extensions import split_extension
from ..io.map_files import read_data, read_map

_RUN_ARGUMENTS = (
    "background",
    "exposure",
    "known_sources",
    "mask",
    "exclusion_mask",
    "psf",
    "stack",
)


def read_inputs(
    sources: Sequence[Path], options: dict[str, Any]
) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """Return the data, the arguments of ``run``, and the remaining ``options``.

    Those are for the estimator, with ``spectral_index`` turned into ``spectral_model``.
    The option ``sum_energy`` sums a counts cube over energy, for a 2D background.
    """
    options = dict(options)
    arguments = {name: options.pop(name) for name in _RUN_ARGUMENTS if name in options}
    if (index := options.pop("spectral_index", None)) is not None:
        options["spectral_model"] = PowerLawSpectralModel(index=index)
    known = KnownSources.of(arguments.get("known_sources"))
    if "known_sources" in arguments:
        arguments["known_sources"] = known
    data = _read_sources(sources, known)
    for name in ("background", "exposure"):
        if isinstance(arguments.get(name), Path):
            arguments[name] = read_map(arguments[name])
    if options.pop("sum_energy", False):
        if not isinstance(data, Map) or "energy" not in data.geom.axes.names:
            raise ValueError("--sum-energy needs a counts cube with an energy axis")
        data = data.sum_over_axes(["energy"], keepdims=True)
    return data, arguments, options


@contextmanager
def progress_bar(shown: bool) -> Iterator[None]:
    """Switch Gammapy's progress bar on for a while, if there is a terminal."""
    before = pbar.SHOW_PROGRESS_BAR
    pbar.SHOW_PROGRESS_BAR = shown and sys.stderr.isatty()
    try:
        yield
    finally:
        pbar.SHOW_PROGRESS_BAR = before


def run_on_files(source: Path, options: dict[str, Any], *, progress: bool) -> Any:
    """Scan a file; ``options`` are the arguments of the estimator and of its run."""
    from ..estimators.minkowski.estimator import MinkowskiMapEstimator

    data, arguments, options = read_inputs([source], options)
    with progress_bar(progress):
        return MinkowskiMapEstimator(**options).run(data, **arguments)


def _read_sources(sources: Sequence[Path], known: KnownSources) -> Any:
    if len(sources) == 1:
        # A dataset file need not record the name by which its models know it.
        names = {name for model in known.models for name in tied_to(model) or ()}
        return read_data(
            sources[0], names.pop() if len(names) == 1 else sources[0].name
        )
    datasets: list[Any] = []
    files = [split_extension(path)[0].resolve() for path in sources]
    for path, file in zip(sources, files, strict=True):
        data = read_data(path, path.name)
        if isinstance(data, Map):
            raise ValueError(
                f"{path} is a single map, but several inputs must all be datasets; a "
                "background goes in as --background"
            )
        if files.count(file) > 1:
            raise ValueError(f"{path} is listed twice, so its events would count twice")
        datasets += list(data) if isinstance(data, Datasets | list) else [data]
    return datasets
