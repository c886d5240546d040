"""One run of ``map`` or ``search``: its files, its warnings and its errors."""

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from ..io.extensions import split_extension
from ..utils.files import atomic_write, check_output, draft_of, publish, target_of

TABLE_SUFFIXES = (".ecsv", ".fits", ".fits.gz", ".csv", ".reg", ".ds9")
FITS_SUFFIXES = (".fits", ".fits.gz", ".fit", ".fts")
PLOT_SUFFIXES = (".png", ".pdf", ".svg")
_MAX_LINES = 30


class Job:
    """Checks the outputs before any work, reads the inputs, and writes the results.

    ``options`` are the arguments of the estimator and of its run. Where outputs replace
    the files of an earlier run, all of them do so together, at the end.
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
        self._taken = set(map(target_of, self._files))
        self._earlier: set[Path] = set()  # files that this run replaces or removes
        self._drafts: dict[Path, Path] = {}
        self._folders = ExitStack()
        self._print_error: OSError | None = None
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
            if target_of(path) in self._taken:
                raise ValueError(
                    f"{path} is an input or another output; choose a new name"
                )
            self._taken.add(target_of(path))
            if check_output(path, overwrite=self._overwrite).exists():
                self._earlier.add(path)

    def protect(self, files: Iterable[Path]) -> None:
        """Refuse any output that is one of ``files``, which the inputs name."""
        for file in filter(Path.exists, files if self._earlier else ()):
            for path in filter(file.samefile, self._earlier):
                raise ValueError(f"{path} is part of the input; choose a new name")

    @contextmanager
    def running(self) -> Iterator[None]:
        """Show each warning as one line, and progress; list the files at the end."""
        from .from_files import progress_bar

        logger, handler = logging.getLogger("gammapy_minkowski"), _WarningLines()
        logger.addHandler(handler)
        try:
            with (
                warnings.catch_warnings(),
                progress_bar(not self._quiet),
                self._folders,
            ):
                warnings.showwarning = _show_warning
                yield
                for path in self._earlier - set(self._drafts):
                    path.unlink(missing_ok=True)
                publish(self._drafts, overwrite=self._overwrite)
        finally:
            logger.removeHandler(handler)
        if self._written:
            self.say(f"Wrote {', '.join(map(str, self._written))}")
        if self._print_error and not isinstance(self._print_error, BrokenPipeError):
            cause = self._print_error.strerror
            raise OSError(f"the files are complete, but the printout is not: {cause}")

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
        from ..io.map_files import is_fits
        from ..io.yaml_files import listed_files
        from .from_files import read_inputs

        for path in filter(Path.is_file, self._files if self._earlier else ()):
            self.protect([] if is_fits(path) else listed_files(path))
        return read_inputs(self._inputs, self._options, self.protect)

    def write(
        self, value: Any, paths: Sequence[Path] | Path | None, **options: Any
    ) -> None:
        """Write a result, a table or models to each of ``paths``."""
        for path in _listed(paths):
            self.write_with(lambda draft: value.write(draft, **options), path)

    def write_plot(self, draw: Any, path: Path | None) -> None:
        """Write the figure or the axes that ``draw`` returns, if there is a path."""
        if path is not None:
            self.write_with(lambda draft: save_plot(draw, draft), path)

    def write_with(self, writer: Callable[[Path], Any], path: Path) -> None:
        """Have ``writer`` make a new file, which then becomes ``path``."""
        if self._earlier:
            check_output(path, overwrite=self._overwrite)
            self._drafts[path] = self._folders.enter_context(draft_of(path))
            writer(self._drafts[path])
        else:
            with atomic_write(path, overwrite=self._overwrite) as draft:
                writer(draft)
        self._written.append(path)

    def say(self, text: str) -> None:
        """Print, unless quiet. A closed pipe or a full disk costs no file."""
        try:
            if not (self._quiet or self._print_error):
                click.echo(text)
        except OSError as error:
            self._print_error = error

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
    idle = () if maps.meta.get("has_flux") else ("flux", "index")
    names = [name for name in columns if name not in idle]
    if maps.geom.frame == "galactic":
        names = [{"ra": "glon", "dec": "glat"}.get(name, name) for name in names]
    for axis in maps.geom.axes:
        if axis.nbin > 1:
            names += [axis.name + end for end in ("", "_min", "_max", "_start")]
    return [name for name in names if name in table.colnames]


def _listed(paths: Sequence[Path] | Path | None) -> Sequence[Path]:
    return [paths] if isinstance(paths, Path) else paths or []


def save_plot(draw: Any, path: Path) -> None:
    """Write the figure or the axes that ``draw`` returns, without a screen."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = draw().figure
    try:
        figure.savefig(path, dpi=120)
    finally:
        plt.close(figure)


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    with suppress(OSError):  # as for the printout
        click.echo(f"Warning: {message}", err=True)


class _WarningLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            _show_warning(record.getMessage())
