"""The subcommands ``dos`` and ``merge-dos``."""

import re
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..utils.files import check_output

if TYPE_CHECKING:
    from ..dos.table import DensityOfStates

_output = click.option(
    "--output", "-o", required=True, metavar="FILE", help="The FITS file to write."
)
_overwrite = click.option(
    "--overwrite", is_flag=True, help="Replace FILE if it exists."
)


def _parse_areas(
    ctx: click.Context, param: click.Parameter, value: str | None
) -> range | None:
    if value is None:
        return None
    match = re.fullmatch(r"\s*(\d+)\s*(?:-\s*(\d+)\s*)?", value)
    if not match or int(match[2] or match[1]) < int(match[1]):
        raise click.BadParameter(f"give FIRST-LAST, such as 0-99, not {value!r}")
    return range(int(match[1]), int(match[2] or match[1]) + 1)


@click.command("dos")
@click.option("--window", "-w", type=int, required=True, help="Its side in pixels.")
@click.option(
    "--method",
    type=click.Choice(["exact", "wang-landau"], case_sensitive=False),
    required=True,
    help="Count all images (up to window 15), or sample them (up to 20).",
)
@_output
@_overwrite
@click.option("--n-jobs", "-j", default=1, show_default=True, help="Threads to use.")
@click.option(
    "--checkpoint",
    metavar="FOLDER",
    help="Where to keep the work so far.  [default: FILE.checkpoint, until the end]",
)
@click.option("--quiet", "-q", is_flag=True, help="Show no progress.")
@click.option(
    "--precision",
    type=float,
    help="Sampling: the median relative error of each area.  [default: 0.01]",
)
@click.option("--n-runs", type=int, help="Sampling: independent runs.  [default: 8]")
@click.option("--random-state", type=int, help="Sampling: the seed.  [default: 0]")
@click.option(
    "--schedule",
    type=click.Choice(["transition-matrix", "paper"], case_sensitive=False),
    help="Sampling: how to walk.  [default: transition-matrix]",
)
@click.option(
    "--parallel-backend",
    type=click.Choice(["ray"], case_sensitive=False),
    help="Sampling: use Ray in place of threads.",
)
@click.option(
    "--areas",
    metavar="FIRST-LAST",
    callback=_parse_areas,
    help="Sampling: make only these areas, both ends included, for merge-dos.",
)
def dos_command(
    window: int,
    method: str,
    output: str,
    overwrite: bool,
    n_jobs: int,
    checkpoint: str | None,
    quiet: bool,
    **sampling: Any,
) -> None:
    """Make the table of a window: its density of states.

    After a kill, the same command resumes the run.
    """
    from ..dos.parts import sample_dos_part
    from ..dos.table import DensityOfStates

    sampling = {name: value for name, value in sampling.items() if value is not None}
    if method == "exact" and sampling:
        option = "--" + next(iter(sampling)).replace("_", "-")
        raise click.UsageError(f"{option} has no effect with --method exact")
    path = check_output(output, overwrite=overwrite)
    own_folder = path.with_name(f"{path.name}.checkpoint")
    areas = sampling.pop("areas", None)
    options = {
        "n_jobs": n_jobs,
        "checkpoint": checkpoint or own_folder,
        "progress": not quiet,
        **sampling,
    }
    if areas is not None:
        sample_dos_part(window, areas, path, overwrite=overwrite, **options)
        click.echo(f"Wrote {path}: areas {areas[0]} to {areas[-1]}")
    elif method == "exact":
        _write(DensityOfStates.exact(window, **options), path, overwrite)
    else:
        _write(DensityOfStates.wang_landau(window, **options), path, overwrite)
    if not checkpoint:
        for record in own_folder.glob("*.npz"):
            record.unlink()
        with suppress(OSError):  # it holds files that are not ours
            own_folder.rmdir()


@click.command("merge-dos")
@click.argument("parts", nargs=-1, required=True)
@_output
@_overwrite
def merge_dos_command(parts: tuple[str, ...], output: str, overwrite: bool) -> None:
    """Join the PARTS that 'dos --areas' has made into a table."""
    from ..dos.parts import merge_dos_parts

    path = check_output(output, overwrite=overwrite)
    _write(merge_dos_parts(parts), path, overwrite)


def _write(table: "DensityOfStates", path: Path, overwrite: bool) -> None:
    table.write(path, overwrite=overwrite)
    size = f"{table.window} x {table.window}"
    click.echo(f"Wrote {path}: {size}, {table.method}, {len(table):,} macrostates")
