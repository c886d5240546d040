"""The subcommand ``transients``."""

import functools
from pathlib import Path
from typing import Any

import click

from ..utils.checks import check_number
from .job import PLOT_SUFFIXES, TABLE_SUFFIXES, Job
from .options import (
    angle,
    file_option,
    input_options,
    output_option,
    parsed,
    plot_option,
    run_options,
)

_PLACE = ("ra", "dec", "position_error", "significance")
_COLUMNS = (*_PLACE, "start", "duration", "obs_id", "counts", "excess", "flux")


@click.command("transients", short_help="Find bursts of seconds to minutes in runs.")
@input_options
@click.option(
    "--offset-max",
    metavar="ANGLE",
    callback=parsed(angle),
    help="How far from its pointing each run is used.",
)
@click.option(
    "--psf",
    metavar="ANGLE",
    callback=parsed(angle),
    help="The sigma of a Gaussian PSF, like 0.07deg.  [default: each run's own]",
)
@click.option(
    "--min-duration",
    metavar="TIME",
    default="10s",
    show_default=True,
    help="The shortest window of time.",
)
@click.option(
    "--max-duration", metavar="TIME", help="The longest one.  [default: half of a run]"
)
@click.option(
    "--time-range",
    nargs=2,
    metavar="START STOP",
    help="Look only between these dates in UTC, like 2006-07-29T21:10:00.",
)
@file_option(
    "--prior", help="Weight the trials by an alert's probability map, WCS or HEALPix."
)
@click.option(
    "--p-value",
    default=0.01,
    show_default=True,
    help="The p-value of a burst, after all trials.",
)
@output_option(
    "--output-dir",
    metavar="DIR",
    help="Write the result, the table and the plot into this folder.",
)
@output_option("-o", "--output", help="Write the result, as FITS.")
@output_option(
    "--transients",
    multiple=True,
    help="Write the table of bursts: .ecsv, .fits, .csv, or .reg for DS9. Repeatable.",
)
@plot_option
@run_options
def transients_command(
    inputs: list[Path],
    p_value: float,
    output_dir: Path | None,
    output: Path | None,
    transients: list[Path],
    plot: Path | None,
    overwrite: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Search the runs in INPUT for bursts, and print what is found.

    INPUT is a data store's folder, or run files. The options of the search are those of
    TransientEstimator.

    \b
    Example:
      gammapy-minkowski transients hess-dl3-dr1 --obs-id 33788 --output-dir results
    """  # noqa: D301
    check_number("--p-value", p_value, 0, 1, bounds="()")
    if output_dir is not None:
        output = output or output_dir / "transient-maps.fits"
        transients = transients or [
            output_dir / f"transients.{f}" for f in ("ecsv", "reg")
        ]
        plot = plot or output_dir / "transients.png"
    job = Job(inputs, options, overwrite=overwrite, quiet=quiet)
    job.expect("--output", output)
    job.expect("--transients", transients, TABLE_SUFFIXES)
    job.expect("--plot", plot, PLOT_SUFFIXES)

    from ..estimators.transients.estimator import TransientEstimator
    from .from_files import read_runs

    with job.running():
        with job.naming_inputs():
            runs = read_runs(inputs, options, job.protect)
            arguments = {
                key: options.pop(key) for key in ("prior", "time_range", "psf")
            }
            result = TransientEstimator(**options).run(runs, **arguments)
        job.write(result, output)
        table = result.find_transients(p_value)
        job.say(f"Runs searched: {len(result.meta['runs'])}")
        job.say(f"Strongest burst: {result._verdict()}")
        if (coverage := result.prior_coverage) is not None:
            job.say(f"Share of the prior that was searched: {coverage:.1%}")
        job.show(f"\nBursts at p = {p_value:g}", table, _COLUMNS)
        job.write(table, transients)
        job.write_plot(functools.partial(result.peek, p_value), plot)
