"""One run of ``map`` or ``search``: its files, its warnings and its errors."""

import logging
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from ..io.extensions import split_extension
from ..utils.files import atomic_write, check_output

TABLE_SUFFIXES = (".ecsv", ".fits", ".fits.gz", ".csv", ".reg", ".ds9")
PLOT_SUFFIXES = (".png", ".pdf", ".svg")
_MAX_LINES = 30


class Job:
    """Checks the outputs before any work, reads the inputs, and writes the results.

    ``options`` are the arguments of the estimator and of its run.
    """

    def __init__(
        self,
        inputs: Sequence[Path],
        options: dict[str, Any],
        *,
        overwrite: bool,
        quiet: bool,
        other_inputs: Iterable[Any] = (),
    ) -> None:
        self._inputs, self._overwrite, self._quiet = inputs, overwrite, quiet
        self._options = {k: v for k, v in options.items() if v not in (None, [])}
        known = self._options.get("known_sources", [])
        values = [*inputs, *known, *self._options.values(), *other_inputs]
        self._files = [split_extension(v)[0] for v in values if isinstance(v, Path)]
        self._taken = {os.path.realpath(path) for path in self._files}
        self._written: list[Path] = []

    def expect(
        self,
        flag: str,
        paths: Sequence[Path] | Path | None,
        suffixes: tuple[str, ...] = ("",),
    ) -> None:
        """Refuse the outputs of an option, unless they can be written."""
        for path in _listed(paths):
            if not path.name.lower().endswith(suffixes):
                listed = ", ".join(suffixes)
                raise ValueError(f"{flag} {path} must end in one of {listed}")
            if os.path.realpath(path) in self._taken:
                raise ValueError(
                    f"{path} is an input or another output; choose a new name"
                )
            self._taken.add(os.path.realpath(path))
            check_output(path, overwrite=self._overwrite)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Show each warning as one line, and progress; list the files at the end."""
        from .from_files import progress_bar

        logger, handler = logging.getLogger("gammapy_minkowski"), _WarningLines()
        logger.addHandler(handler)
        try:
            with warnings.catch_warnings(), progress_bar(not self._quiet):
                warnings.showwarning = _show_warning
                yield
        finally:
            logger.removeHandler(handler)
        if self._written and not self._quiet:
            click.echo(f"Wrote {', '.join(map(str, self._written))}")

    @contextmanager
    def naming_inputs(self) -> Iterator[None]:
        """Add the names of the input files to an error that has none of them."""
        names = ", ".join(map(str, self._files))
        try:
            yield
        except MemoryError as error:
            raise ValueError(
                f"{names}: there is not enough memory; use a cutout, or fewer bins"
            ) from error
        except (TypeError, ValueError) as error:
            if any(str(path) in str(error) for path in self._files):
                raise
            raise ValueError(f"{names}: {error}") from error

    def read(self) -> tuple[Any, dict[str, Any], dict[str, Any]]:
        """Return the data, the arguments of ``run``, and those of the estimator."""
        from .from_files import read_inputs

        options = dict(self._options)
        if "known_sources" in options:
            options["known_sources"] = list(map(_if_table, options["known_sources"]))
        return read_inputs(self._inputs, options)

    def write(self, value: Any, paths: Sequence[Path] | Path | None) -> None:
        """Write a result or a table to each of ``paths``."""
        for path in _listed(paths):
            value.write(path, overwrite=self._overwrite)
            self._written.append(path)

    def write_atomically(self, value: Any, path: Path, **options: Any) -> None:
        """Write one of Gammapy's objects, whose own writer can leave half a file."""
        from ..io.images import write_map

        with atomic_write(path, overwrite=self._overwrite) as partial:
            if getattr(getattr(value, "geom", None), "is_hpx", False):
                write_map(value, partial)  # Gammapy's loses a partial map's pixels
            else:
                value.write(partial, **options)
        self._written.append(path)

    def write_plot(self, draw: Any, path: Path | None) -> None:
        """Write the figure or the axes that ``draw`` returns, if there is a path."""
        if path is not None:
            write_plot(draw, path, overwrite=self._overwrite)
            self._written.append(path)

    def say(self, text: str) -> None:
        """Print, unless the job is quiet."""
        if not self._quiet:
            with suppress(BrokenPipeError):  # `| head` must not cost the files
                click.echo(text)

    def show(
        self, title: str, table: Any, columns: Sequence[str] | None = None
    ) -> None:
        """Print the length of a table, and its first and last rows."""
        self.say(f"{title}: {len(table)}")
        if len(table):
            shown = table if columns is None else table[list(columns)]
            self.say("\n".join(shown.pformat(max_lines=_MAX_LINES, max_width=-1)))


def printed_columns(table: Any, columns: Sequence[str], maps: Any) -> list[str]:
    """Return those of ``columns`` that say something, and each row's bins."""
    names = [name for name in columns if name != "flux" or maps.meta.get("has_flux")]
    if maps.geom.frame == "galactic":
        names = [{"ra": "glon", "dec": "glat"}.get(name, name) for name in names]
    for axis in maps.geom.axes:
        if axis.nbin > 1:
            names += [axis.name + end for end in ("", "_min", "_max", "_start")]
    return [name for name in names if name in table.colnames]


def _listed(paths: Sequence[Path] | Path | None) -> Sequence[Path]:
    return [paths] if isinstance(paths, Path) else paths or []


def write_plot(draw: Any, path: Path, *, overwrite: bool) -> None:
    """Write the figure or the axes that ``draw`` returns, without a screen."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = draw().figure
    try:
        with atomic_write(path, overwrite=overwrite) as partial:
            figure.savefig(partial, dpi=120)
    finally:
        plt.close(figure)


def _if_table(path: Path) -> Any:
    """Read a file that is a table of sources, and leave any other for `read_inputs`."""
    from astropy.io import fits

    from ..catalog.source_table import SourceTable
    from ..utils.fits_files import DAMAGE

    if path.name.lower().endswith((".ecsv", ".csv", ".reg", ".ds9")):
        return SourceTable.read(path)
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as stream:
            kind = fits.getheader(stream, 1).get("MINKKIND")
    except DAMAGE:
        return path
    return path if kind is None else SourceTable.read(path)


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


class _WarningLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            _show_warning(record.getMessage())
