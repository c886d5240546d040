"""The subcommand ``map``."""

import functools
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..utils.checks import check_number
from ..utils.files import atomic_write, check_output, expand_path

_TABLE_SUFFIXES = (".ecsv", ".fits", ".fits.gz", ".csv", ".reg", ".ds9")
_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def _parsed(convert: Callable[[str], Any]) -> Callable[..., Any]:
    """Make an option's callback from a function that converts its text."""

    def callback(ctx: click.Context, param: click.Parameter, value: Any) -> Any:
        try:
            if isinstance(value, tuple):
                return [convert(item) for item in value]
            return None if value is None else convert(value)
        except (OSError, ValueError) as error:
            raise click.BadParameter(str(error)) from error

    return callback


def _integer_or_word(text: str) -> int | str:
    return int(text) if re.fullmatch(r"\s*[+-]?\d+\s*", text) else text


def _words(text: str) -> list[str]:
    return re.findall(r"[^\s,]+", text.lower())


def _energy_edges(text: str) -> str | list[str]:
    """Split "1,3,10 TeV" or "500 GeV, 2 TeV"; a unit serves the numbers before it."""
    if text.strip().lower() == "all":
        return "all"
    edge = r"((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([a-zA-Z]*)"
    edges: list[str] = []
    unit = ""
    for number, own in reversed(re.findall(edge, text)):
        unit = own or unit
        edges.insert(0, f"{number} {unit}")
    if not unit or re.sub(edge, "", text).strip(", "):
        raise ValueError(f"expected 'all' or edges like '1,3,10 TeV', got {text!r}")
    return edges


def _file(text: str) -> Path:
    path = expand_path(text)
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "does not exist"
        raise ValueError(f"{path} {cause}")
    return path


def _number_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return _file(text)


_file_option = functools.partial(click.option, metavar="FILE", callback=_parsed(_file))
_output_option = functools.partial(
    click.option, metavar="FILE", callback=_parsed(expand_path)
)


@click.command("map")
@click.argument("source", metavar="INPUT", callback=_parsed(_file))
@_output_option("-o", "--output", required=True, help="The FITS file for the maps.")
@click.option(
    "--background",
    metavar="FILE|NUMBER",
    callback=_parsed(_number_or_file),
    help="Expected counts, for a counts map.",
)
@_file_option("--exposure", help="An exposure map, to be scaled to a counts map.")
@_file_option(
    "--models",
    "--known-sources",
    "known_sources",
    multiple=True,
    help="Sources to remove: a models file, or a map of predicted counts. Repeatable.",
)
@_file_option("--mask", help="DS9 regions or a mask map: the part to use.")
@_file_option(
    "--exclusion-mask", help="DS9 regions to leave out when scaling the exposure."
)
@click.option(
    "--window",
    metavar="PIXELS|ANGLE",
    callback=_parsed(_integer_or_word),
    help="The window's side, such as 11 or '0.3 deg'.  [default: 15]",
)
@click.option(
    "--functionals",
    metavar="NAMES",
    callback=_parsed(_words),
    help="Any of area,perimeter,euler.  [default: all three]",
)
@click.option(
    "--acceptance-correction",
    type=click.Choice(["local", "global"], case_sensitive=False),
    help="[default: local]",
)
@click.option(
    "--target-acceptance", type=float, help="For the global correction.  [default: 1]"
)
@click.option(
    "--n-trials",
    metavar="INTEGER|auto|calibrated",
    callback=_parsed(_integer_or_word),
    help="The correction for trying many thresholds.  [default: auto]",
)
@click.option(
    "--statistic",
    type=click.Choice(["max", "sum"], case_sensitive=False),
    help="[default: max]",
)
@click.option(
    "--background-uncertainty",
    type=float,
    help="As a share, such as 0.1.  [default: 0]",
)
@click.option("--n-realizations", type=int, help="[default: 1]")
@click.option(
    "--random-state",
    "--seed",
    metavar="INTEGER|random-seed",
    callback=_parsed(_integer_or_word),
    help="[default: 0]",
)
@click.option(
    "--energy-edges",
    metavar="EDGES|all",
    callback=_parsed(_energy_edges),
    help="Such as '1,3,10 TeV'.  [default: one summed bin]",
)
@click.option(
    "--spectral-index", type=float, help="Weights an exposure cube.  [default: 2]"
)
@click.option(
    "--selection-optional",
    metavar="NAMES",
    callback=_parsed(_words),
    help="Further maps: any of area,perimeter,euler, or all.",
)
@_file_option("--dos", help="A table in place of the bundled one.")
@click.option("--n-jobs", type=int, help="The number of threads.  [default: 1]")
@click.option("--parallel-backend", type=click.Choice(["ray"]), help="Run on Ray.")
@_output_option(
    "--sources",
    multiple=True,
    help="Write the source table: .ecsv, .fits, or .reg for DS9. Repeatable.",
)
@click.option(
    "--threshold",
    default=6.2,
    show_default=True,
    help="The deviation strength of a detection.",
)
@click.option("--deficits", is_flag=True, help="List deficits as well.")
@_output_option("--plot", help="Write an overview, such as maps.png.")
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
@click.option("--quiet", is_flag=True, help="Print warnings and errors only.")
def map_command(
    source: Path,
    output: Path,
    sources: list[Path],
    plot: Path | None,
    threshold: float,
    deficits: bool,
    overwrite: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Scan INPUT, a FITS file with a map dataset or a counts map.

    A counts map takes --background or --exposure; with neither, the exposure is flat.
    The options of the scan are those of MinkowskiMapEstimator.
    """
    options = {key: value for key, value in options.items() if value not in (None, [])}
    check_number("--threshold", threshold, 0, bounds="(]")
    _check_suffixes("--sources", sources, _TABLE_SUFFIXES)
    plots = [] if plot is None else [plot]
    _check_suffixes("--plot", plots, _PLOT_SUFFIXES)
    inputs = [source, *options.get("known_sources", [])]
    inputs += [value for value in options.values() if isinstance(value, Path)]
    _check_outputs([output, *sources, *plots], inputs, overwrite)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        maps = _run(source, options, inputs, progress=not quiet)
        maps.write(output, overwrite=overwrite)
        table = maps.find_sources(threshold, deficits=deficits)
        for path in sources:
            table.write(path, overwrite=overwrite)
        if plot is not None:
            _write_plot(maps, plot, overwrite)
    if not quiet:
        click.echo(f"Detections above D = {threshold:g}: {len(table)}")
        if table:
            click.echo("\n".join(table.pformat(max_lines=30, max_width=-1)))
        click.echo(f"Wrote {', '.join(map(str, [output, *sources, *plots]))}")


def _check_suffixes(name: str, paths: list[Path], suffixes: tuple[str, ...]) -> None:
    for path in paths:
        if not path.name.lower().endswith(suffixes):
            raise ValueError(f"{name} {path} must end in one of {', '.join(suffixes)}")


def _check_outputs(outputs: list[Path], inputs: list[Path], overwrite: bool) -> None:
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        if path.resolve() in taken:
            raise ValueError(f"{path} is an input or another output; choose a new name")
        taken.add(path.resolve())
        check_output(path, overwrite=overwrite)


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


def _write_plot(maps: Any, path: Path, overwrite: bool) -> None:
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    maps.peek()
    with atomic_write(path, overwrite=overwrite) as partial:
        plt.savefig(partial, dpi=120)
    plt.close()


def _run(source: Path, options: Any, inputs: list[Path], *, progress: bool) -> Any:
    from .from_files import run_on_files

    try:
        return run_on_files(source, options, progress=progress)
    except MemoryError as error:
        raise ValueError(
            f"{source}: there is not enough memory; scan a cutout, or fewer bins"
        ) from error
    except (TypeError, ValueError) as error:
        if any(str(path) in str(error) for path in inputs):
            raise
        raise ValueError(f"{', '.join(map(str, inputs))}: {error}") from error
