"""The table of a window's macrostates."""

import functools
from collections.abc import Mapping
from importlib import resources
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..utils.checks import check_choice, check_integer
from ..utils.files import PathLike, expand_path
from ..utils.parallel import DEFAULT_JOBS
from . import minkmaps, table_file
from .checkpoint import claimed
from .columns import MAX_WINDOW, MIN_WINDOW, check_sums, fingerprint, sorted_columns

__all__ = ["DensityOfStates"]

METHODS = ("exact", "wang-landau", "minkmaps")


class DensityOfStates:
    """How many black-and-white images of a window have each shape.

    A macrostate is a triple of area, perimeter and Euler characteristic. The arrays
    hold one entry a macrostate, sorted by that triple, and are read-only. Get a table
    from `bundled`, `exact`, `wang_landau`, `read` or `read_minkmaps`.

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
        self._columns = sorted_columns(
            self._window, area, perimeter, euler, n_microstates, relative_error
        )
        check_sums(self._window, self._columns, range(self._window**2 + 1))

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
        return fingerprint(self._columns)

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
            The window's side in pixels, from 2 to 15. The last takes 9 GB of memory.
        n_jobs : int
            The number of threads.
        checkpoint : str or pathlib.Path, optional
            A folder from which a killed run resumes, with the same result.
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
        n_jobs = check_integer("n_jobs", n_jobs, 1)
        with claimed(checkpoint):
            columns = count.count_exactly(
                window, n_jobs=n_jobs, checkpoint=checkpoint, progress=progress
            )
        return cls(window, *columns, method="exact")

    @classmethod
    def wang_landau(
        cls,
        window: int,
        *,
        precision: float = 0.01,
        n_runs: int = 8,
        random_state: Any = 0,
        schedule: str = "transition-matrix",
        n_jobs: int = DEFAULT_JOBS,
        parallel_backend: str | None = None,
        checkpoint: PathLike | None = None,
        progress: bool = False,
    ) -> "DensityOfStates":
        """Estimate a table from random walks at fixed areas.

        Areas with up to three pixels of the rarer colour are counted exactly. To
        share the areas among the jobs of a cluster, use `sample_dos_part`.

        Parameters
        ----------
        window : int
            The window's side in pixels, from 2 to 20.
        precision : float
            The largest median of `relative_error` in any area, from 1e-4.
        n_runs : int
            The number of independent runs whose scatter gives the errors, from 3 to
            100. The paper's schedule adds runs until the precision is reached.
        random_state : int, str, None, or a NumPy generator
            The seed, in any form that Gammapy takes; `meta` records it. Where that
            form asks for a fresh seed, a resumed run keeps that of its checkpoint.
        schedule : {"transition-matrix", "paper"}
            How to walk and estimate. The paper's is far slower.
        n_jobs : int
            The number of threads. It changes no result. Threads in place of a Ray
            cluster get all cores by default.
        parallel_backend : {None, "multiprocessing", "ray"}
            Threads, for the first two, or your Ray cluster, if you have one.
        checkpoint : str or pathlib.Path, optional
            A folder from which a killed run resumes, with the same result.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        DensityOfStates
            The table.

        Examples
        --------
        >>> from gammapy_minkowski import DensityOfStates
        >>> DensityOfStates.wang_landau(4, precision=0.05)
        <DensityOfStates 4 x 4, wang-landau, 257 macrostates>
        """
        from .sampling.run import check_settings, sample_areas

        settings = check_settings(window, schedule, precision, n_runs, random_state)
        columns, settings = sample_areas(
            settings,
            range(settings.window**2 + 1),
            checkpoint=checkpoint,
            any_seed=random_state is None or isinstance(random_state, str),
            n_jobs=n_jobs,
            parallel_backend=parallel_backend,
            progress=progress,
        )
        return cls(window, **columns, method="wang-landau", meta=settings.meta)

    @classmethod
    def read_minkmaps(cls, folder: PathLike) -> "DensityOfStates":
        """Read a table of minkmaps, the program of the paper's authors.

        Its files hold no errors, so sampled areas get the paper's typical 1e-3.

        Parameters
        ----------
        folder : str or pathlib.Path
            A folder such as ``structure_9x9``, with one text file for each area.

        Returns
        -------
        DensityOfStates
            The table.
        """
        folder = expand_path(folder)
        window, columns = minkmaps.read_folder(folder)
        with table_file.as_damage(folder):
            return cls(window, **columns, method="minkmaps", meta={})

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
        with table_file.as_damage(path):
            table = cls(
                stored.window, **stored.columns, method=stored.method, meta=stored.meta
            )
            stored.check_fingerprint(table.fingerprint)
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


def bundled_windows() -> list[int]:
    """Return the windows whose tables ship with the package."""
    names = (entry.name for entry in (resources.files(__package__) / "data").iterdir())
    return sorted(int(name[4:6]) for name in names if name.startswith("dos-"))


def check_bundled(window: Any) -> int:
    """Return ``window`` if its table ships with the package, or refuse it."""
    side = check_integer("window", window, MIN_WINDOW, MAX_WINDOW)
    windows = bundled_windows()
    if side not in windows:
        raise ValueError(
            f"window {window} has no bundled table; those for {windows[0]} to "
            f"{windows[-1]} exist. Make one with 'gammapy-minkowski dos --window "
            f"{window} --method wang-landau --output FILE', and pass it as dos=FILE"
        )
    return side


@functools.cache
def _read_bundled(window: int) -> DensityOfStates:
    resource = resources.files(__package__) / "data" / f"dos-{window:02d}.fits"
    with resources.as_file(resource) as path:
        return DensityOfStates.read(path)
