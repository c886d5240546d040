"""The five columns of a table, or of some of its areas."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .closed_forms import binomials
from .table_file import COLUMNS

MIN_WINDOW, MAX_WINDOW = 2, 20
_SUM_TOLERANCE = 1e-4  # tables from text files keep about six digits


def sorted_columns(window: int, *values: ArrayLike) -> dict[str, NDArray[Any]]:
    """Check the five columns, and return read-only copies sorted by macrostate."""
    columns = dict(zip(COLUMNS, map(np.asarray, values), strict=True))
    if len({column.shape for column in columns.values()}) > 1 or (
        columns["area"].ndim != 1
    ):
        raise ValueError(f"{', '.join(columns)} must be 1D and of one length")
    size = window**2
    limits = {"area": (0, size), "perimeter": (0, 4 * size), "euler": (-size, size)}
    key = np.zeros(len(columns["area"]), dtype=np.int64)
    for name, (low, high) in limits.items():
        column = columns[name]
        if column.dtype.kind not in "iu" or np.any((column < low) | (column > high)):
            raise ValueError(f"{name} must hold integers from {low} to {high}")
        columns[name] = column.astype(np.int32)
        key = key * (high - low + 1) + columns[name] - low
    for name in ("n_microstates", "relative_error"):
        columns[name] = columns[name].astype(np.float64)
        if not np.all(np.isfinite(columns[name]) & (columns[name] >= 0)):
            raise ValueError(f"{name} must be finite and not negative")
    if not columns["n_microstates"].all():
        raise ValueError("n_microstates must be positive: leave empty macrostates out")
    if np.any(np.diff(key) <= 0):
        order = np.argsort(key)
        if not np.diff(key[order]).all():
            raise ValueError("a macrostate is listed twice")
        columns = {name: column[order] for name, column in columns.items()}
    for column in columns.values():
        column.setflags(write=False)
    return columns


def check_sums(window: int, columns: Mapping[str, NDArray[Any]], areas: range) -> None:
    """Refuse columns unless they hold all images of ``areas``, and no others."""
    expected = np.zeros(window**2 + 1)
    expected[areas] = binomials(window)[areas]
    sums = np.bincount(columns["area"], columns["n_microstates"], len(expected))
    wrong = np.flatnonzero(np.abs(sums - expected) > _SUM_TOLERANCE * expected)
    if wrong.size:
        area = wrong[0]
        raise ValueError(
            f"a {window} x {window} window has {expected[area]:.6g} "
            f"images of area {area}, but the table has {sums[area]:.6g} "
            f"({wrong.size} of {len(areas)} areas are missing or wrong)"
        )


def fingerprint(columns: Mapping[str, NDArray[Any]]) -> str:
    """Return the SHA-256 of what `sorted_columns` gives, in little-endian bytes."""
    digest = hashlib.sha256()
    for column in columns.values():
        digest.update(column.astype(column.dtype.newbyteorder("<"), copy=False).data)
    return digest.hexdigest()


def name_areas(areas: list[int]) -> str:
    """Return sorted areas in the form ``3, 7-12``."""
    runs = np.split(areas, np.flatnonzero(np.diff(areas) > 1) + 1)
    return ", ".join(f"{r[0]}-{r[-1]}" if len(r) > 1 else f"{r[0]}" for r in runs)
