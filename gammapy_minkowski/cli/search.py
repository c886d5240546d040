"""The subcommand ``search``."""

import functools
from pathlib import Path
from typing import Any

import click

from ..utils.checks import check_number
from ..utils.files import expand_path
from .job import FITS_SUFFIXES, Job, printed_columns
from .options import (
    angle,
    data_options,
    energies,
    file_option,
    output_option,
    parsed,
    plot_option,
    run_options,
    sizes,
    sources_option,
    words,
)
from .search_outputs import SearchOutputs, detection_plot

# What is printed of each table. Its file has all columns.
_SHAPE = ("significance", "excess", "area", "elongation", "hole_significance")
_DETECTION_COLUMNS = ("ra", "dec", *_SHAPE, "background_margin", "n_sources")
_FIT = ("position_error", "significance", "shape", "radius", "excess", "flux", "index")
_SOURCE_COLUMNS = ("detection", "ra", "dec", *_FIT, "credible_level", "association")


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
@file_option(
    "--prior", help="Weight the trials by an alert's probability map, WCS or HEALPix."
)
@click.option(
    "--shapes",
    metavar="NAMES",
    callback=parsed(words),
    help="Any of point,gaussian,ellipse,disk,shell for the sources.  [default: all]",
)
@click.option(
    "--flux-range",
    metavar="LOW,HIGH",
    callback=parsed(energies),
    help="The energies of the fluxes, like '1,100 TeV'.  [default: the counts']",
)
@file_option("--associate", help="Name counterparts from this catalogue or table.")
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
    help="The sigma or outer radius of the source, also for --upper-limit.  "
    "[default: a point]",
)
@click.option(
    "--sensitivity-shape",
    type=_choice("gaussian", "disk", "shell"),
    help="The shape of that source.  [default: gaussian]",
)
@output_option("--plot-sensitivity", help="Write a plot of that flux against the size.")
@output_option(
    "--upper-limit",
    is_flag=False,
    flag_value="",
    metavar="[FILE]",
    callback=parsed(lambda text: expand_path(text) if text else True),
    help="Print the 95% limit on the flux, over the prior or else the field. With a "
    "FITS file, also write the limit of each pixel.",
)
@run_options
def search_command(
    inputs: list[Path],
    p_value: float,
    shapes: list[str] | None,
    flux_range: list[str] | None,
    associate: Path | None,
    upper_limit: Path | bool | None,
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
    if sensitivity_size and not (out.sensitivity or upper_limit):
        raise click.UsageError(
            "--sensitivity-size has no effect without --sensitivity or --upper-limit"
        )
    if sensitivity_shape and not (sensitivity_size or out.plot_sensitivity):
        raise click.UsageError("--sensitivity-shape needs --sensitivity-size")
    job = Job(
        inputs,
        options,
        overwrite=overwrite,
        quiet=quiet,
        other_inputs=[goodness_of_fit_mask, associate],
    )
    out.check(job)
    if isinstance(upper_limit, Path):
        job.expect("--upper-limit", upper_limit, FITS_SUFFIXES)
        _check_is_no_input(upper_limit)

    from ..catalog.sources.table import check_flux_range, check_shapes
    from ..estimators.multiscale.estimator import MultiscaleMapEstimator
    from ..inputs.catalogs import source_list
    from ..io.images import write_map

    check_shapes(shapes)
    check_flux_range(flux_range)
    shape = sensitivity_shape or "gaussian"
    model = _source_model(shape, sensitivity_size) if sensitivity_size else None
    with job.running():
        others = None if associate is None else source_list(associate, "--associate")
        with job.naming_inputs():
            data, arguments, settings = job.read()
            prior = {"prior": settings.pop("prior")} if "prior" in settings else {}
            estimator = MultiscaleMapEstimator(**settings)
            if out.sensitivity:
                flux = estimator.sensitivity(data, p_value, model, **arguments)
            if out.plot_sensitivity:
                curve = estimator.sensitivity_curve(
                    data, p_value=p_value, shape=shape, **arguments
                )
            maps = estimator.run(data, **arguments, **prior)
            if upper_limit:
                limit = maps.upper_limit(model)
        job.write(maps, out.output)
        sources = maps.find_sources(p_value, shapes, flux_range)
        sources = sources if others is None else sources.associate(others)
        _report_catalogue(job, maps, sources, p_value, out)
        if upper_limit:
            edges = maps.planes.energy_range
            span = ", from {:.3g} to {:.3g} TeV".format(*edges) if edges else ""
            job.say(f"\nUpper limit at 95%: {limit.value:.3g} {limit.unit}{span}")
        if isinstance(upper_limit, Path):
            limits = maps.upper_limit_map(model)
            job.write_with(functools.partial(write_map, limits), upper_limit)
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


def _source_model(shape: str, size: str) -> Any:
    """Return a round source. A shell is a fifth of its outer radius thick."""
    from gammapy.modeling import models

    from ..geometry.grids import as_angle

    radius: Any = as_angle("--sensitivity-size", size)
    if shape == "shell":
        return models.ShellSpatialModel(radius=0.8 * radius, width=0.2 * radius)
    if shape == "disk":
        return models.DiskSpatialModel(r_0=radius)
    return models.GaussianSpatialModel(sigma=radius)


def _check_is_no_input(path: Path) -> None:
    """Refuse a dataset or a run that follows ``--upper-limit``, used as a flag."""
    from ..io.map_files import read_map

    try:
        if path.exists():
            read_map(path)
    except ValueError as error:
        raise ValueError(
            f"--upper-limit would replace {path}, which is no map of limits; put the "
            "option after the inputs, or choose a new name"
        ) from error


def _describe_sensitivity(flux: Any) -> str:
    import numpy as np

    values = flux.data[np.isfinite(flux.data)]
    if not values.size:
        return "Sensitivity: no source could be found anywhere"
    return (
        f"Sensitivity: {values.min():.2g} {flux.unit} at best, and "
        f"{np.median(values):.2g} in the median pixel"
    )


def _report_catalogue(
    job: Job, maps: Any, sources: Any, p_value: float, out: SearchOutputs
) -> None:
    scales = ", ".join(f"{scale:.3g}" for scale in maps.scales.value)
    job.say(f"Scales: {scales} deg")
    job.say(f"Strongest excess, after all trials: {_describe_p(maps)}")
    if (coverage := maps.meta.get("prior_coverage")) is not None:
        job.say(f"Share of the prior that was searched: {coverage:.1%}")
    detections = maps.find_detections(p_value)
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
