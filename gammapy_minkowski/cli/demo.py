"""The subcommand ``demo``."""

import itertools

import click

from ..utils.checks import MAX_SEED, check_integer
from ..utils.files import atomic_write, check_output, expand_path
from .job import save_plot

_CORRECTIONS = ("filling", "target", "local")


@click.command("demo")
@click.option(
    "--output", "-o", required=True, metavar="DIR", help="The folder to write to."
)
@click.option(
    "--n-realizations", default=100, show_default=True, help="Maps in each mean."
)
@click.option(
    "--random-state", "--seed", default=0, show_default=True, help="The seed."
)
@click.option("--n-jobs", "-j", default=1, show_default=True, help="Threads to use.")
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
def demo_command(
    output: str, n_realizations: int, random_state: int, n_jobs: int, overwrite: bool
) -> None:
    """Show both estimators on simulated fields.

    The multiscale search finds a point, a shell and a filament, in demo-search.png and
    demo-search.ecsv. Then the paper's estimator compares three acceptance corrections,
    as in the appendix of Klatt & Mecke, in demo.png and six results as FITS. Nothing is
    downloaded.
    """
    from ..stats.minkowski.settings import MAX_REALIZATIONS

    check_integer("--n-realizations", n_realizations, 2, MAX_REALIZATIONS)
    check_integer("--random-state", random_state, 0, MAX_SEED)
    check_integer("--n-jobs", n_jobs, 1)
    folder, kinds = expand_path(output), {"single": 1, "mean": n_realizations}
    picture = folder / "demo.png"
    paths = {
        (correction, kind): folder / f"demo-{correction}-{kind}.fits"
        for correction, kind in itertools.product(_CORRECTIONS, kinds)
    }
    search_picture, search_table = (
        folder / f"demo-search.{f}" for f in ("png", "ecsv")
    )
    for path in (picture, *paths.values(), search_picture, search_table):
        check_output(path, overwrite=overwrite)

    click.echo("Searching a simulated field; a first run also compiles the code.")
    from .demo_search import name_rows, plot_search, search_field

    found = search_field(random_state, n_jobs)
    detections = found.find_detections()
    for title, rows in (("Detections", detections), ("Sources", found.find_sources())):
        click.echo("\n".join([f"{title}:", *name_rows(rows).pformat(-1, -1)]))
    detections.write(search_table, overwrite=overwrite)
    with atomic_write(search_picture, overwrite=overwrite) as partial:
        save_plot(lambda: plot_search(found, detections), partial)
    click.echo(f"Wrote {search_table}, and the figure {search_picture}\n")

    click.echo("Scanning nine simulated sources with the paper's estimator.")
    from .demo_field import SOURCES, DemoField, source_peaks

    field, results = DemoField(random_state), {}
    click.echo(f"{'Peak D of the sources':26}" + "".join(f"{s:>9}" for s in SOURCES))
    for (correction, kind), path in paths.items():
        maps = results[correction, kind] = field.scan(correction, kinds[kind], n_jobs)
        maps.write(path, overwrite=overwrite)
        peaks = "".join(f"{peak:9.1f}" for peak in source_peaks(maps))
        click.echo(f"{path.name:26}{peaks}")
    with atomic_write(picture, overwrite=overwrite) as partial:
        field.plot(results).savefig(partial, dpi=100)
    click.echo(f"Wrote these files, and the figure {picture}")
