"""The table of a window's macrostates."""

import functools
import hashlib
from collections.abc import Mapping
from importlib import resources
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..checks import check_choice, check_integer
from ..exceptions import FileFormatError
from ..files import PathLike, expand_path
from . import table_file
from .closed_forms import binomials

__all__ = ["DensityOfStates"]

MIN_WINDOW, MAX_WINDOW = 2, 20
METHODS = ("exact", "wang-landau", "minkmaps")
_SUM_TOLERANCE = 1e-4  # tables from text files keep about six digits


class DensityOfStates:
    """How many black-and-white images of a window have each shape.

    A macrostate is a triple of area, perimeter and Euler characteristic. The arrays
    hold one entry a macrostate, sorted by that triple, and are read-only. Get a table
    from `bundled`, `exact` or `read`.

    Parameters
    ----------
    window : int
        The window's side in pixels, from 2 to 20.
    area, perimeter, euler : array_like of int
        The macrostates. Every area from 0 to ``window**2`` must occur.
    n_microstates : array_like of float
        The number of images in each macrostate.
    relative_error : array_like of float, optional
        The standard error of ``n_microstates`` over its value; 0 if left out.
    method : {"exact", "wang-landau", "minkmaps"}
        Where the numbers come from.
    meta : dict, optional
        The settings of the run that made the table; it must convert to JSON.

    Examples
    --------
    >>> from gammapy_minkowski import DensityOfStates
    >>> dos = DensityOfStates.bundled(3)
    >>> float(dos.n_microstates.sum())
    512.0
    """

    def __init__(
        self,
        window: int,
        area: ArrayLike,
        perimeter: ArrayLike,
        euler: ArrayLike,
        n_microstates: ArrayLike,
        relative_error: ArrayLike | None = None,
        *,
        method: str,
        meta: Mapping[str, Any] | None = None,
    ) -> None:
        self._window = check_integer("window", window, MIN_WINDOW, MAX_WINDOW)
        self._method = check_choice("method", method, METHODS)
        self._meta = dict(meta or {})
        if relative_error is None:
            relative_error = np.zeros(np.shape(n_microstates))
        self._columns = _sorted_columns(
            self._window, area, perimeter, euler, n_microstates, relative_error
        )
        self._check_sums()

    def _check_sums(self) -> None:
        expected = binomials(self.window)
        sums = np.bincount(self.area, self.n_microstates, len(expected))
        wrong = np.flatnonzero(np.abs(sums / expected - 1) > _SUM_TOLERANCE)
        if wrong.size:
            area = wrong[0]
            raise ValueError(
                f"a {self.window} x {self.window} window has {expected[area]:.6g} "
                f"images of area {area}, but the table has {sums[area]:.6g} "
                f"({wrong.size} of {len(sums)} areas are missing or wrong)"
            )

    @property
    def window(self) -> int:
        """The window's side in pixels."""
        return self._window

    @property
    def method(self) -> str:
        """``"exact"``, ``"wang-landau"`` or ``"minkmaps"``."""
        return self._method

    @property
    def meta(self) -> Mapping[str, Any]:
        """The settings of the run that made the table."""
        return MappingProxyType(self._meta)

    @property
    def area(self) -> NDArray[np.int32]:
        """The number of black pixels."""
        return self._columns["area"]

    @property
    def perimeter(self) -> NDArray[np.int32]:
        """The number of edges between black and white, the border included."""
        return self._columns["perimeter"]

    @property
    def euler(self) -> NDArray[np.int32]:
        """The Euler characteristic: clusters minus holes."""
        return self._columns["euler"]

    @property
    def n_microstates(self) -> NDArray[np.float64]:
        """The number of images in each macrostate."""
        return self._columns["n_microstates"]

    @property
    def relative_error(self) -> NDArray[np.float64]:
        """The standard error of `n_microstates` over its value; 0 where exact."""
        return self._columns["relative_error"]

    @functools.cached_property
    def fingerprint(self) -> str:
        """The SHA-256 of the table's numbers, which identifies it in results."""
        digest = hashlib.sha256()
        for column in self._columns.values():
            digest.update(
                column.astype(column.dtype.newbyteorder("<"), copy=False).data
            )
        return digest.hexdigest()

    def __len__(self) -> int:
        """Return the number of macrostates."""
        return len(self.area)

    def __repr__(self) -> str:
        """Name the window, the method and the size."""
        return (
            f"<DensityOfStates {self.window} x {self.window}, {self.method}, "
            f"{len(self):,} macrostates>"
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "DensityOfStates":
        """Return the table itself, since it never changes."""
        return self

    @classmethod
    def bundled(cls, window: int) -> "DensityOfStates":
        """Return the exact table that ships with the package.

        Parameters
        ----------
        window : int
            The window's side in pixels, from 2 to 15.

        Returns
        -------
        DensityOfStates
            The table, which is read once a process.
        """
        return _read_bundled(check_bundled(window))

    @classmethod
    def exact(
        cls,
        window: int,
        *,
        n_jobs: int = 1,
        checkpoint: PathLike | None = None,
        progress: bool = False,
    ) -> "DensityOfStates":
        """Count all images of a window with a transfer matrix.

        Parameters
        ----------
        window : int
            The window's side in pixels, from 2 to 15.
        n_jobs : int
            The number of threads.
        checkpoint : str or pathlib.Path, optional
            A folder for the scratch files, from which a killed run resumes. By
            default they go to a temporary folder.
        progress : bool
            Whether to show progress bars.

        Returns
        -------
        DensityOfStates
            The table, right to about 1e-12.

        Examples
        --------
        >>> from gammapy_minkowski import DensityOfStates
        >>> DensityOfStates.exact(4)
        <DensityOfStates 4 x 4, exact, 257 macrostates>
        """
        from .exact import count

        window = check_integer(
            "window of an exact count", window, MIN_WINDOW, count.MAX_WINDOW
        )
        columns = count.count_exactly(
            window,
            n_jobs=check_integer("n_jobs", n_jobs, 1),
            checkpoint=checkpoint,
            progress=progress,
        )
        return cls(window, *columns, method="exact")

    @classmethod
    def read(cls, path: PathLike) -> "DensityOfStates":
        """Read a table that `write` has stored.

        Parameters
        ----------
        path : str or pathlib.Path
            The FITS file.

        Returns
        -------
        DensityOfStates
            The table.
        """
        path = expand_path(path)
        stored = table_file.read(path)
        try:
            table = cls(
                stored.window, **stored.columns, method=stored.method, meta=stored.meta
            )
        except (TypeError, ValueError) as error:
            raise FileFormatError(f"table {path} is damaged: {error}") from error
        if table.fingerprint != stored.fingerprint:
            raise FileFormatError(f"table {path} was altered: its checksum is wrong")
        return table

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Store the table as FITS.

        Parameters
        ----------
        path : str or pathlib.Path
            The file to write.
        overwrite : bool
            Whether to replace a file that exists.
        """
        stored = table_file.StoredTable(
            self.window, self.method, self._meta, self.fingerprint, self._columns
        )
        table_file.write(path, stored, overwrite=overwrite)


def _sorted_columns(window: int, *values: ArrayLike) -> dict[str, NDArray[Any]]:
    """Check the five columns, and return read-only copies sorted by macrostate."""
    columns = dict(zip(table_file.COLUMNS, map(np.asarray, values), strict=True))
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


def bundled_windows() -> list[int]:
    """Return the windows whose tables ship with the package."""
    names = (entry.name for entry in (resources.files(__package__) / "data").iterdir())
    return sorted(int(name[4:6]) for name in names if name.startswith("dos-"))


def check_bundled(window: Any) -> int:
    """Return ``window`` if its table ships with the package, or refuse it."""
    window = check_integer("window", window, MIN_WINDOW, MAX_WINDOW)
    windows = bundled_windows()
    if window not in windows:
        raise ValueError(
            f"window {window} has no bundled table; those for {windows[0]} to "
            f"{windows[-1]} exist. Make one with 'gammapy-minkowski dos --window "
            f"{window} --method wang-landau --output FILE', and pass it as dos=FILE"
        )
    return window


@functools.cache
def _read_bundled(window: int) -> DensityOfStates:
    resource = resources.files(__package__) / "data" / f"dos-{window:02d}.fits"
    with resources.as_file(resource) as path:
        return DensityOfStates.read(path)
