"""The subcommands ``dos`` and ``merge-dos``."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..utils.files import check_output, expand_path, name_digest, target_of

if TYPE_CHECKING:
    from ..dos.table import DensityOfStates

_LONGEST_NAME = 255  # bytes, on common file systems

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
@click.option(
    "--n-jobs",
    "-j",
    type=int,
    help="Threads to use.  [default: 1; all cores in place of Ray]",
)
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
    type=click.Choice(["multiprocessing", "ray"], case_sensitive=False),
    help="Sampling: threads (multiprocessing, the default), or your Ray cluster.",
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
    n_jobs: int | None,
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
    areas = sampling.pop("areas", None)
    if n_jobs is not None:
        sampling["n_jobs"] = n_jobs
    with nullcontext(checkpoint) if checkpoint else _own_checkpoint(path) as folder:
        options = {"checkpoint": folder, "progress": not quiet, **sampling}
        if areas is not None:
            sample_dos_part(window, areas, path, overwrite=overwrite, **options)
            click.echo(f"Wrote {path}: areas {areas[0]} to {areas[-1]}")
        elif method == "exact":
            _write(DensityOfStates.exact(window, **options), path, overwrite)
        else:
            _write(DensityOfStates.wang_landau(window, **options), path, overwrite)


@contextmanager
def _own_checkpoint(output: Path) -> Iterator[str]:
    """Claim the folder beside ``output``, and remove it once the block ends well."""
    from ..dos.checkpoint import LOCK, claimed

    name = f"{output.name}.checkpoint"
    if len(os.fsencode(name)) > _LONGEST_NAME:
        name = f"{output.name[:50]}-{name_digest(output.name)}.checkpoint"
    folder = output.with_name(name)
    with claimed(folder):
        try:
            yield str(folder)
            for record in folder.glob("*.npz"):
                record.unlink()
        finally:
            if {entry.name for entry in folder.iterdir()} <= {
                LOCK
            }:  # nothing to resume
                shutil.rmtree(folder, ignore_errors=True)


@click.command("merge-dos")
@click.argument("parts", nargs=-1, required=True)
@_output
@_overwrite
def merge_dos_command(parts: tuple[str, ...], output: str, overwrite: bool) -> None:
    """Join the PARTS that 'dos --areas' has made into a table."""
    from ..dos.parts import merge_dos_parts

    path = check_output(output, overwrite=overwrite)
    if target_of(path) in (target_of(expand_path(part)) for part in parts):
        raise ValueError(f"{path} is one of the parts; choose a new name")
    _write(merge_dos_parts(parts), path, overwrite)


def _write(table: "DensityOfStates", path: Path, overwrite: bool) -> None:
    table.write(path, overwrite=overwrite)
    size = f"{table.window} x {table.window}"
    click.echo(f"Wrote {path}: {size}, {table.method}, {len(table):,} macrostates")
