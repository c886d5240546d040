"""The options that ``map`` and ``search`` share, and the parsing of their text."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..io.extensions import split_extension
from ..utils.files import expand_path

_NUMBER_AND_UNIT = r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([a-zA-Z]*)"


def parsed(convert: Callable[[str], Any]) -> Callable[..., Any]:
    """Make an option's callback from a function that converts its text."""

    def callback(ctx: click.Context, param: click.Parameter, value: Any) -> Any:
        try:
            if isinstance(value, tuple):
                return [convert(item) for item in value]
            return None if value is None else convert(value)
        except (OSError, ValueError) as error:
            raise click.BadParameter(str(error)) from error

    return callback


def integer_or_word(text: str) -> int | str:
    """Return a whole number as such, and any other text as it is."""
    return int(text) if re.fullmatch(r"\s*[+-]?\d+\s*", text) else text


def words(text: str) -> list[str]:
    """Split a list at commas and spaces."""
    return re.findall(r"[^\s,]+", text.lower())


def _quantities(text: str) -> list[tuple[str, str]]:
    """Split "1,3,10 TeV" or "500 GeV, 2 TeV"; a unit serves the numbers before it.

    The list is empty if the text holds anything else.
    """
    if re.sub(_NUMBER_AND_UNIT, "", text).strip(", "):
        return []
    pairs: list[tuple[str, str]] = []
    unit = ""
    for number, own in reversed(re.findall(_NUMBER_AND_UNIT, text)):
        unit = own or unit
        pairs.insert(0, (number, unit))
    return pairs


def energies(text: str) -> str | list[str]:
    """Split "1,3,10 TeV" into energies with their units, or pass "all" on."""
    if text.strip().lower() == "all":
        return "all"
    edges = _quantities(text)
    if not (edges and edges[-1][1]):
        raise ValueError(f"expected 'all' or edges like '1,3,10 TeV', got {text!r}")
    return [f"{number} {unit}" for number, unit in edges]


def sizes(text: str) -> list[float | str]:
    """Split "1,2,4" into numbers of pixels, or "0.05,0.1 deg" into angles."""
    if not (pairs := _quantities(text)):
        raise ValueError(
            f"expected pixels like '1,2,4' or angles like '0.05,0.1 deg', got {text!r}"
        )
    return [
        float(number) if unit in ("", "pix", "pixel", "pixels") else f"{number} {unit}"
        for number, unit in pairs
    ]


def angle(text: str) -> str:
    """Return a number with a unit, which the library turns into an angle."""
    pairs = _quantities(text)
    if len(pairs) != 1 or not pairs[0][1]:
        raise ValueError(
            f"expected an angle with its unit, like '0.05 deg', got {text!r}"
        )
    return " ".join(pairs[0])


def _file(text: str) -> Path:
    """Return a path that may end in the choice of an extension, if its file exists."""
    file, _ = split_extension(text)
    if not file.is_file():
        cause = "is a folder" if file.is_dir() else "does not exist"
        raise ValueError(f"{file} {cause}")
    return expand_path(text)


def file_or_folder(text: str) -> Path:
    """Return an input, which may be the folder of a data store."""
    return expand_path(text) if expand_path(text).is_dir() else _file(text)


def _run_numbers(text: str) -> list[int]:
    """Split a list of runs, such as "23523,23526"."""
    if not (words(text) and all(word.isdecimal() for word in words(text))):
        raise ValueError(f"expected run numbers like '23523,23526', got {text!r}")
    return [int(word) for word in words(text)]


def _number_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return _file(text)


def _angle_or_file(text: str) -> str | Path:
    is_angle = re.fullmatch(_NUMBER_AND_UNIT, text.strip()) and not Path(text).is_file()
    return angle(text) if is_angle else _file(text)


def _together(*decorators: Callable[..., Any]) -> Callable[..., Any]:
    """Make one decorator of several, whose options are listed in their order."""
    return lambda command: functools.reduce(
        lambda inner, outer: outer(inner), reversed(decorators), command
    )


file_option = functools.partial(click.option, metavar="FILE", callback=parsed(_file))
output_option = functools.partial(
    click.option, metavar="FILE", callback=parsed(expand_path)
)

# The inputs, and the choice among runs. `from_files.read_runs` takes these.
input_options = _together(
    click.argument(
        "inputs",
        metavar="INPUT...",
        nargs=-1,
        required=True,
        callback=parsed(file_or_folder),
    ),
    click.option(
        "--obs-id",
        metavar="NUMBERS",
        multiple=True,
        callback=parsed(_run_numbers),
        help="Take only these runs, such as 23523,23526. Repeatable.",
    ),
    click.option(
        "--target",
        metavar="NAME|RA,DEC",
        help="Take only the runs on this target, or near this position in degrees.",
    ),
)

data_options = _together(
    input_options,
    click.option(
        "--offset-max",
        metavar="ANGLE",
        callback=parsed(angle),
        help="For runs: how far from its pointing each is used.",
    ),
    click.option(
        "--background",
        metavar="FILE|NUMBER",
        callback=parsed(_number_or_file),
        help="Expected counts, for a counts map.",
    ),
    file_option("--exposure", help="An exposure map, to be scaled to a counts map."),
    click.option(
        "--psf",
        metavar="FILE|ANGLE",
        callback=parsed(_angle_or_file),
        help="A PSF file, or a Gaussian's sigma, like 0.05deg.  [default: the data's]",
    ),
    click.option(
        "--background-model",
        type=click.Choice(["fit", "fixed"], case_sensitive=False),
        help="Fit a smooth correction to the background, or take it as exact.  "
        "[default: fit]",
    ),
    click.option(
        "--background-scale",
        metavar="ANGLE",
        callback=parsed(angle),
        help="The correlation length of that correction.  [default: from the PSF]",
    ),
    file_option(
        "--models",
        "--known-sources",
        "known_sources",
        multiple=True,
        help="Known sources to remove: a models file, a source table, a published "
        "catalogue, or a map of predicted counts. Repeatable.",
    ),
    file_option(
        "--mask",
        help="Regions (DS9, CRTF, FITS), a MOC or a mask map: the part to use.",
    ),
    file_option(
        "--exclusion-mask",
        help="Regions to leave out of the background's fit, or a map of the pixels to "
        "fit it on.",
    ),
    click.option(
        "--stack/--no-stack",
        default=True,
        help="Sum several datasets, or make one image of each.  [default: stack]",
    ),
    click.option(
        "--energy-edges",
        metavar="EDGES|all",
        callback=parsed(energies),
        help="Such as '1,3,10 TeV'.  [default: one summed bin]",
    ),
    click.option(
        "--sum-energy",
        is_flag=True,
        help="Sum a counts cube over energy first, for a background that is one image.",
    ),
    click.option(
        "--spectral-index",
        type=float,
        help="The power law that weights the response over energy.  [default: 2]",
    ),
    click.option(
        "--background-uncertainty",
        type=float,
        help="As a share, such as 0.1.  [default: 0]",
    ),
)

sources_option = output_option(
    "--sources",
    multiple=True,
    help="Write the source table: .ecsv, .fits, .csv, or .reg for DS9. Repeatable.",
)
plot_option = output_option("--plot", help="Write an overview, such as maps.png.")

run_options = _together(
    click.option(
        "--n-jobs",
        "-j",
        type=int,
        help="The number of threads.  [default: 1; all cores in place of Ray]",
    ),
    click.option(
        "--parallel-backend",
        type=click.Choice(["multiprocessing", "ray"], case_sensitive=False),
        help="Threads (multiprocessing, the default), or the cluster at RAY_ADDRESS.",
    ),
    click.option("--overwrite", is_flag=True, help="Replace files that exist."),
    click.option("--quiet", "-q", is_flag=True, help="Print warnings and errors only."),
)
