"""Read the files of a command into the arguments of any estimator's ``run``."""

import logging
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gammapy.maps import Map
from gammapy.modeling.models import PowerLawSpectralModel
from gammapy.utils import pbar

from ..catalog.source_table import SourceTable
from ..estimators.make_datasets import make_datasets
from ..inputs.known import KnownSources, tied_to
from ..inputs.run_choice import read_observations
from ..io.dataset_files import read_datasets
from ..io.map_files import is_fits, read_data, read_map
from ..io.run_files import holds_runs

Protect = Callable[[Iterable[Path]], Any]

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
    sources: Sequence[Path], options: dict[str, Any], protect: Protect = list
) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """Return the data, the arguments of ``run``, and the remaining ``options``.

    Those are for the estimator, with ``spectral_index`` turned into ``spectral_model``.
    The option ``sum_energy`` sums a counts cube over energy, for a 2D background.
    ``protect`` is told of the files that a data store lists.
    """
    options = dict(options)
    arguments = {name: options.pop(name) for name in _RUN_ARGUMENTS if name in options}
    if (index := options.pop("spectral_index", None)) is not None:
        options["spectral_model"] = PowerLawSpectralModel(index=index)
    known = KnownSources.of(arguments.get("known_sources"), SourceTable.read)
    if "known_sources" in arguments:
        arguments["known_sources"] = known
    if any(holds_runs(path) for path in sources):
        runs, offset = (
            read_runs(sources, options, protect),
            options.pop("offset_max", None),
        )
        data = make_datasets(runs, offset_max=offset, n_jobs=options.get("n_jobs"))
    elif idle := sorted({"obs_id", "target", "offset_max"} & set(options)):
        raise ValueError(
            f"--{idle[0].replace('_', '-')} needs a data store or run files"
        )
    else:
        data = _read_sources(sources, known, arguments.get("stack", True))
    for name in ("background", "exposure"):
        if isinstance(arguments.get(name), Path):
            arguments[name] = read_map(arguments[name], exposure=name == "exposure")
    if options.pop("sum_energy", False):
        if not isinstance(data, Map) or "energy" not in data.geom.axes.names:
            raise ValueError("--sum-energy needs a counts cube with an energy axis")
        data = data.sum_over_axes(["energy"], keepdims=True)
    return data, arguments, options


def read_runs(
    sources: Sequence[Path], options: dict[str, Any], protect: Protect
) -> Any:
    """Return the observations that ``obs_id`` and ``target`` choose, and pop those."""
    # Gammapy remarks on the single offset bin of each point-like response.
    logging.getLogger("gammapy.maps.axes").setLevel(logging.ERROR)
    numbers = [number for listed in options.pop("obs_id", []) for number in listed]
    runs, files = read_observations(sources, numbers, options.pop("target", None))
    protect(files)
    return runs


@contextmanager
def progress_bar(shown: bool) -> Iterator[None]:
    """Switch Gammapy's progress bar on for a while, if there is a terminal."""
    before = pbar.SHOW_PROGRESS_BAR
    pbar.SHOW_PROGRESS_BAR = shown and sys.stderr.isatty()
    try:
        yield
    finally:
        pbar.SHOW_PROGRESS_BAR = before


def _read_sources(sources: Sequence[Path], known: KnownSources, stack: bool) -> Any:
    """Return one map or dataset, or a list of datasets."""
    if len(sources) == 1 and is_fits(path := sources[0]):
        # A dataset file need not record the name by which its models know it.
        names = {name for model in known.models for name in tied_to(model) or ()}
        return read_data(path, names.pop() if len(names) == 1 else path.name)
    datasets: list[Any] = []
    files = [path.resolve() for path in sources]
    for path in sources:
        if files.count(path.resolve()) > 1:
            raise ValueError(f"{path} is listed twice, so its events would count twice")
        if not is_fits(path):
            datasets += read_datasets(path)
            continue
        data = read_data(path, re.sub(r"\.fits?(\.\w+)?$", "", path.name))
        if isinstance(data, Map):
            raise ValueError(
                f"{path} is a single map, but several inputs must all be datasets; a "
                "background goes in as --background"
            )
        if not stack and data.name in (other.name for other in datasets):
            data = read_data(path, str(path), rename=True)
        datasets.append(data)
    return datasets
