"""The subcommand ``search``."""

import functools
from pathlib import Path
from typing import Any

import click

from ..utils.checks import check_number
from .job import Job, printed_columns
from .options import (
    angle,
    data_options,
    file_option,
    output_option,
    parsed,
    plot_option,
    run_options,
    sizes,
    sources_option,
)
from .search_outputs import SearchOutputs, detection_plot

# What is printed of each table. Its file has all columns.
_SHAPE = ("significance", "excess", "area", "elongation", "hole_significance")
_DETECTION_COLUMNS = ("ra", "dec", *_SHAPE, "background_margin", "n_sources")
_FIT = ("position_error", "significance", "size", "excess", "flux", "blended")
_SOURCE_COLUMNS = ("detection", "ra", "dec", *_FIT)


def _choice(*names: str) -> click.Choice[str]:
    return click.Choice(names, case_sensitive=False)


@click.command("search", short_help="Find sources of any size and shape.")
@data_options
@click.option(
    "--scales",
    metavar="PIXELS|ANGLES",
    callback=parsed(sizes),
    help="Gaussian sigmas, such as 1,2,4 or '0.05,0.1 deg'.  [default: from the PSF]",
)
@click.option(
    "--energy-weighting",
    type=_choice("both", "none", "spectrum"),
    help="Add the energy bins as they are, weighted, or both.  [default: both]",
)
@click.option(
    "--off-counts",
    type=_choice("auto", "independent", "correlated"),
    help="For On/Off data: whether pixels share their Off counts.  [default: auto]",
)
@click.option(
    "--p-value",
    default=0.01,
    show_default=True,
    help="The p-value of a detection, after all trials.",
)
@output_option(
    "--output-dir",
    metavar="DIR",
    help="Write the maps, both tables, the models and the plots into this folder.",
)
@output_option("-o", "--output", help="Write the maps, as FITS.")
@output_option(
    "--detections",
    multiple=True,
    help="Write the table of detections; .reg gives their outlines. Repeatable.",
)
@sources_option
@output_option("--output-models", help="Write the sources as Gammapy models, in YAML.")
@plot_option
@output_option(
    "--plot-detections",
    metavar="DIR",
    help="Write detection-0.png and so on into this folder.",
)
@click.option(
    "--goodness-of-fit",
    is_flag=True,
    help="Say whether the background and the known sources explain the counts.",
)
@file_option(
    "--goodness-of-fit-mask", help="Limit that check to regions or a mask map."
)
@output_option("--plot-goodness-of-fit", help="Write the plot of that check.")
@output_option(
    "--sensitivity",
    help="Write a FITS map of the flux that the search finds half of the time.",
)
@click.option(
    "--sensitivity-size",
    metavar="ANGLE",
    callback=parsed(angle),
    help="The sigma or outer radius of the source for that map.  [default: a point]",
)
@click.option(
    "--sensitivity-shape",
    type=_choice("gaussian", "disk", "shell"),
    help="The shape of that source.  [default: gaussian]",
)
@output_option("--plot-sensitivity", help="Write a plot of that flux against the size.")
@run_options
def search_command(
    inputs: list[Path],
    p_value: float,
    goodness_of_fit: bool,
    goodness_of_fit_mask: Path | None,
    sensitivity_size: str | None,
    sensitivity_shape: str | None,
    overwrite: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Search INPUT for sources of any size and shape, and print what is found.

    INPUT is a data store's folder, run files, one or several datasets, a Datasets YAML
    file, or a counts map. A counts map takes --background or --exposure, and --psf. The
    options of the search are those of MultiscaleMapEstimator.

    \b
    Examples:
      gammapy-minkowski search hess-dl3-dr1 --target "Crab Nebula"
      gammapy-minkowski search dataset.fits --output-dir results
      gammapy-minkowski search counts.fits --background bkg.fits --psf 0.05deg
    """  # noqa: D301
    check_number("--p-value", p_value, 0, 1, bounds="()")
    out = SearchOutputs.take_from(options)
    if sensitivity_size and not out.sensitivity:
        raise click.UsageError("--sensitivity-size has no effect without --sensitivity")
    if sensitivity_shape and not (sensitivity_size or out.plot_sensitivity):
        raise click.UsageError("--sensitivity-shape needs --sensitivity-size")
    job = Job(
        inputs,
        options,
        overwrite=overwrite,
        quiet=quiet,
        other_inputs=[goodness_of_fit_mask],
    )
    out.check(job)

    from ..estimators.multiscale.estimator import MultiscaleMapEstimator
    from ..io.images import write_map

    with job.running():
        with job.naming_inputs():
            data, arguments, settings = job.read()
            estimator = MultiscaleMapEstimator(**settings)
            flux, curve = _sensitivity(
                estimator,
                out,
                sensitivity_shape or "gaussian",
                sensitivity_size,
                {"dataset": data, "p_value": p_value, **arguments},
            )
            if (out.sensitivity or out.plot_sensitivity) and "background" in arguments:
                arguments.pop("exposure", None)  # it only served to give fluxes
            maps = estimator.run(data, **arguments)
        job.write(maps, out.output)
        _report_catalogue(job, maps, p_value, out)
        if goodness_of_fit or goodness_of_fit_mask or out.plot_goodness_of_fit:
            check = maps.goodness_of_fit(
                goodness_of_fit_mask,
                n_jobs=estimator.n_jobs,
                parallel_backend=estimator.parallel_backend,
            )
            job.say(f"\n{check}")
            job.write_plot(check.plot, out.plot_goodness_of_fit)
        if out.sensitivity:
            job.say(f"\n{_describe_sensitivity(flux)}")
            job.write_with(functools.partial(write_map, flux), out.sensitivity)
        if out.plot_sensitivity:
            job.write_plot(curve.plot, out.plot_sensitivity)
        job.say("")
        if out == SearchOutputs():
            job.say("Nothing was written: --output-dir DIR keeps the tables and plots.")


def _sensitivity(
    estimator: Any,
    out: SearchOutputs,
    shape: str,
    size: str | None,
    arguments: dict[str, Any],
) -> tuple[Any, Any]:
    """Return the map and the curve, each if it is wanted."""
    flux = curve = None
    if out.sensitivity:
        from ..estimators.multiscale.source_images import source_model

        model = None if size is None else source_model(shape, size)
        flux = estimator.sensitivity(spatial_model=model, **arguments)
    if out.plot_sensitivity:
        curve = estimator.sensitivity_curve(shape=shape, **arguments)
    return flux, curve


def _describe_sensitivity(flux: Any) -> str:
    import numpy as np

    values = flux.data[np.isfinite(flux.data)]
    if not values.size:
        return "Sensitivity: no source could be found anywhere"
    return (
        f"Sensitivity: {values.min():.2g} {flux.unit} at best, and "
        f"{np.median(values):.2g} in the median pixel"
    )


def _report_catalogue(job: Job, maps: Any, p_value: float, out: SearchOutputs) -> None:
    scales = ", ".join(f"{scale:.3g}" for scale in maps.scales.value)
    job.say(f"Scales: {scales} deg")
    job.say(f"Strongest excess, after all trials: {_describe_p(maps)}")
    detections, sources = maps.find_detections(p_value), maps.find_sources(p_value)
    for title, table, columns in (
        (f"Detections at p = {p_value:g}", detections, _DETECTION_COLUMNS),
        ("Sources in them", sources, _SOURCE_COLUMNS),
    ):
        job.show(f"\n{title}", table, printed_columns(table, columns, maps))
    job.write(detections, out.detections)
    job.write(sources, out.sources)
    if out.output_models:
        models = sources.to_models()
        job.write(models, out.output_models, write_covariance=False)
    job.write_plot(functools.partial(maps.peek, p_value=p_value), out.plot)
    if out.plot_detections:
        for row in range(len(detections)):
            draw = functools.partial(maps.plot_detection, row, p_value=p_value)
            job.write_plot(draw, detection_plot(out.plot_detections, row))


def _describe_p(maps: Any) -> str:
    if maps.p_value > 0.05:
        return f"p = {maps.p_value:.2g}"
    p_value = f"= {maps.p_value:.2g}" if maps.p_value > 1e-300 else "< 1e-300"
    return f"p {p_value} ({maps.whole_map_significance:.1f} sigma)"
