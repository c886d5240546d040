"""The subcommand ``map``."""

from pathlib import Path
from typing import Any

import click

from ..utils.checks import check_number
from .job import PLOT_SUFFIXES, TABLE_SUFFIXES, Job, printed_columns
from .options import (
    data_options,
    file_option,
    integer_or_word,
    output_option,
    parsed,
    plot_option,
    run_options,
    sources_option,
    words,
)

# What is printed of that table. Its file has all columns.
_FIT = ("ra", "dec", "position_error", "significance", "size", "excess", "blended")
_DEBLENDED_COLUMNS = ("detection", *_FIT, "deviation_strength", "seed_share")


@click.command("map", short_help="Scan with the paper's sliding window.")
@data_options
@click.option(
    "--window",
    metavar="PIXELS|ANGLE",
    callback=parsed(integer_or_word),
    help="The window's side, such as 11 or '0.3 deg'.  [default: 15]",
)
@click.option(
    "--window-shape",
    type=click.Choice(["square", "round"], case_sensitive=False),
    help="A round window needs --functionals area.  [default: square]",
)
@click.option(
    "--functionals",
    metavar="NAMES",
    callback=parsed(words),
    help="Any of area,perimeter,euler.  [default: all three]",
)
@click.option(
    "--acceptance-correction",
    type=click.Choice(["local", "global"], case_sensitive=False),
    help="Flatten the background for each window, or once.  [default: local]",
)
@click.option(
    "--target-acceptance", type=float, help="For the global correction.  [default: 1]"
)
@click.option(
    "--n-trials",
    metavar="INTEGER|auto|calibrated",
    callback=parsed(integer_or_word),
    help="The correction for trying many thresholds.  [default: auto]",
)
@click.option(
    "--statistic",
    type=click.Choice(["max", "sum"], case_sensitive=False),
    help="Take the strongest threshold, or the sum of all.  [default: max]",
)
@click.option(
    "--n-realizations",
    type=int,
    help="The number of random corrections to average.  [default: 1]",
)
@click.option(
    "--random-state",
    "--seed",
    metavar="INTEGER|random-seed",
    callback=parsed(integer_or_word),
    help="The seed of the correction.  [default: 0]",
)
@click.option(
    "--selection-optional",
    metavar="NAMES",
    callback=parsed(words),
    help="Further maps: any of area,perimeter,euler, or all.",
)
@file_option("--dos", help="A table in place of the bundled one.")
@click.option(
    "--threshold",
    type=float,
    help="List every detection above this deviation strength.  [default: what is "
    "significant for the whole map, and at least 6.2]",
)
@click.option("--deficits", is_flag=True, help="List deficits as well.")
@click.option(
    "--deblend", is_flag=True, help="Split detections into sources, with errors."
)
@output_option("-o", "--output", required=True, help="The FITS file for the maps.")
@sources_option
@plot_option
@run_options
def map_command(
    inputs: list[Path],
    output: Path,
    sources: list[Path],
    plot: Path | None,
    threshold: float | None,
    deficits: bool,
    deblend: bool,
    overwrite: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Scan INPUT with the sliding window of Klatt & Mecke.

    INPUT is anything that 'search' takes. A counts map takes --background or
    --exposure; with neither, the exposure is flat. The options of the scan are
    those of MinkowskiMapEstimator.
    """
    if threshold is not None:
        check_number("--threshold", threshold, 0, bounds="(]")
    job = Job(inputs, options, overwrite=overwrite, quiet=quiet)
    job.expect("--output", output)
    job.expect("--sources", sources, TABLE_SUFFIXES)
    job.expect("--plot", plot, PLOT_SUFFIXES)

    from ..estimators.minkowski.estimator import MinkowskiMapEstimator

    with job.running():
        with job.naming_inputs():
            data, arguments, settings = job.read()
            maps = MinkowskiMapEstimator(**settings).run(data, **arguments)
        job.write(maps, output)
        table = maps.find_sources(threshold, deficits=deficits, deblend=deblend)
        job.write(table, sources)
        job.write_plot(maps.peek, plot)
        threshold = table.meta["THRESH"]
        if deblend:
            columns = printed_columns(table, _DEBLENDED_COLUMNS, maps)
            job.show(f"Sources in detections above D = {threshold:.3g}", table, columns)
        else:
            job.show(f"Detections above D = {threshold:.3g}", table)
