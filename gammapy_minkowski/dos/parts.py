"""Ranges of areas, made apart as the jobs of a cluster would, and merged."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..utils.checks import MAX_SEED, check_integer
from ..utils.files import PathLike, check_output, expand_path
from ..utils.parallel import DEFAULT_JOBS
from . import table_file
from .columns import (
    MAX_WINDOW,
    MIN_WINDOW,
    check_sums,
    fingerprint,
    name_areas,
    sorted_columns,
)
from .table import DensityOfStates
from .table_file import COLUMNS, StoredTable

__all__ = ["merge_dos_parts", "sample_dos_part"]

_KIND = "table part"


def sample_dos_part(
    window: int,
    areas: range,
    path: PathLike,
    *,
    precision: float = 0.01,
    n_runs: int = 8,
    random_state: int = 0,
    schedule: str = "transition-matrix",
    n_jobs: int = DEFAULT_JOBS,
    parallel_backend: str | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    overwrite: bool = False,
) -> None:
    """Estimate some areas of a table, and write them for `merge_dos_parts`.

    They get the same numbers as in a whole run of `DensityOfStates.wang_landau`.

    Parameters
    ----------
    window : int
        The window's side in pixels, from 2 to 20.
    areas : range
        Consecutive areas between 0 and ``window**2``. The default schedule makes an
        even area and the next together, so ranges that start even waste no work.
    path : str or pathlib.Path
        The FITS file to write.
    precision, n_runs, random_state, schedule
        As for `DensityOfStates.wang_landau`. All parts of a table need the same
        values, so the seed must be an integer.
    n_jobs, parallel_backend, checkpoint, progress
        As for `DensityOfStates.wang_landau`. Each part needs its own checkpoint.
    overwrite : bool
        Whether to replace a file that exists.

    Examples
    --------
    >>> import tempfile
    >>> from gammapy_minkowski import merge_dos_parts, sample_dos_part
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sample_dos_part(4, range(0, 8), f"{folder}/low.fits", precision=0.05)
    ...     sample_dos_part(4, range(8, 17), f"{folder}/high.fits", precision=0.05)
    ...     merge_dos_parts([f"{folder}/low.fits", f"{folder}/high.fits"])
    <DensityOfStates 4 x 4, wang-landau, 257 macrostates>
    """
    from .sampling.run import check_settings, sample_areas

    seed = check_integer(
        "random_state, which all parts share,", random_state, 0, MAX_SEED
    )
    settings = check_settings(window, schedule, precision, n_runs, seed)
    _check_areas(areas, settings.window)
    path = check_output(path, overwrite=overwrite)
    columns, _ = sample_areas(
        settings,
        areas,
        checkpoint=checkpoint,
        n_jobs=n_jobs,
        parallel_backend=parallel_backend,
        progress=progress,
    )
    columns = sorted_columns(settings.window, *columns.values())
    part = StoredTable(
        settings.window, "wang-landau", settings.meta, fingerprint(columns), columns
    )
    table_file.write(path, part, overwrite=overwrite, kind=_KIND)


def _check_areas(areas: Any, window: int) -> None:
    if not isinstance(areas, range):
        raise TypeError(f"areas must be a range, such as range(0, 100), got {areas!r}")
    if areas.step != 1 or not 0 <= areas.start < areas.stop <= window**2 + 1:
        raise ValueError(
            f"areas must be one or more consecutive areas from 0 to {window**2}, "
            f"got {areas.start} to {areas.stop - 1} in steps of {areas.step}"
        )


def merge_dos_parts(paths: Iterable[PathLike]) -> DensityOfStates:
    """Join the files that `sample_dos_part` has written into a table.

    Parts of different windows or settings are refused, as are gaps and overlaps.

    Parameters
    ----------
    paths : iterable of str or pathlib.Path
        The files, in any order.

    Returns
    -------
    DensityOfStates
        The table.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from gammapy_minkowski import merge_dos_parts, sample_dos_part
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for start in (0, 5):
    ...         sample_dos_part(3, range(start, start + 5), f"{folder}/{start}.fits")
    ...     merge_dos_parts(pathlib.Path(folder).glob("*.fits")).window
    3
    """
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    files = [expand_path(path) for path in paths]
    if not files:
        raise ValueError("paths is empty; give the files of all parts")
    parts = [_read_part(path) for path in files]
    first = parts[0]
    owners: dict[int, Path] = {}
    for path, part in zip(files, parts, strict=True):
        _check_match(files[0], first, path, part)
        for area in np.unique(part.columns["area"]).tolist():
            if area in owners:
                raise ValueError(f"area {area} is in both {owners[area]} and {path}")
            owners[area] = path
    if missing := sorted(set(range(first.window**2 + 1)) - set(owners)):
        raise ValueError(f"no part holds the areas {name_areas(missing)}")
    parts.sort(key=lambda part: part.columns["area"][0])
    columns = [
        np.concatenate([part.columns[name] for part in parts]) for name in COLUMNS
    ]
    return DensityOfStates(first.window, *columns, method=first.method, meta=first.meta)


def _check_match(
    first_path: Path, first: StoredTable, path: Path, part: StoredTable
) -> None:
    wanted, found = ({"window": p.window, **p.meta} for p in (first, part))
    for key in wanted | found:
        if wanted.get(key) != found.get(key):
            raise ValueError(
                f"the parts do not match: {first_path} has {key}={wanted.get(key)!r}, "
                f"and {path} has {found.get(key)!r}"
            )


def _read_part(path: Path) -> StoredTable:
    part = table_file.read(path, _KIND)
    with table_file.as_damage(path):
        window = check_integer("window", part.window, MIN_WINDOW, MAX_WINDOW)
        area = part.columns["area"]
        stored = {"relative_error": np.zeros(np.shape(area)), **part.columns}
        columns = sorted_columns(window, *(stored[name] for name in COLUMNS))
        part.check_fingerprint(fingerprint(columns))
        check_sums(window, columns, range(area.min(), area.max() + 1))
        return part._replace(columns=columns, meta=dict(part.meta))
