"""DS9 regions, read strictly.

The regions package skips a line that it cannot read and drops surplus numbers, which
would give a wrong mask without a word. So it gets one checked shape at a time.
"""

import re
import warnings

from astropy.coordinates import IllegalSecondWarning
from regions import Region, RegionMeta, Regions

from .shapes import check_finite, make_mark

_FRAMES = ("icrs", "fk5", "j2000", "fk4", "b1950", "galactic", "ecliptic", "image")
_MARKS = ("point", "line", "vector", "segment")
_LABELS = ("text", "ruler", "compass", "projection")
# For each shape: its values, their least number, and the step to further ones.
_SHAPES = {
    "circle": ("x, y, radius", 3, None),
    "annulus": ("x, y, inner radius, outer radius", 4, 1),
    "box": ("x, y, width, height, angle", 5, 2),
    "ellipse": ("x, y, radius, radius, angle", 5, 2),
    "polygon": ("x1, y1, x2, y2, x3, y3, ...", 6, 2),
}
_SWITCH = dict.fromkeys(("1", "1.0", "true", "yes", "on"), True) | dict.fromkeys(
    ("0", "0.0", "false", "no", "off"), False
)
_STATEMENT = re.compile(r"([+-]?)\s*([a-z][a-z0-9]*)\s*(.*)")
_ZERO = re.compile(r"""[+-]?(0+\.?0*|\.0+)(e[+-]?\d+)?["'dri]?""")
_QUOTED = re.compile(r"""=\s*(\{[^}]*\}|"[^"]*"|'[^']*')""")


def parse_ds9(text: str, origin: str) -> list[Region]:
    """Return the shapes in ``text``; ``origin`` names it in errors.

    Points and lines come as stand-ins, and labels are passed over.
    """
    regions, frame, include = [], None, True
    for number, line in enumerate(text.split("\n"), start=1):
        try:
            for statement, properties in _statements(line):
                first, _, rest = statement.partition(" ")
                if first == "global":
                    include = _included(f"{rest} {properties}", include)
                    continue
                if first in _FRAMES:
                    frame, statement = first, rest
                if statement:
                    own = {"-": False, "+": True}.get(statement[0], include)
                    regions += _parse_shape(
                        statement, frame, _included(properties, own)
                    )
        except ValueError as error:
            raise ValueError(
                f"{origin}, line {number}, {line.strip()[:80]!r}: {error}"
            ) from error
    return regions


def _statements(line: str) -> list[tuple[str, str]]:
    """Split a line into its statements, each with the properties after its '#'."""
    line = " ".join(_QUOTED.sub(_unquoted, line.lower()).split())
    line = re.sub(r"^# (?=(vector|segment)\()", "", line)  # as DS9 writes these
    if line.startswith("#"):
        return []
    statements: list[tuple[str, str]] = []
    in_comment = False
    for part in line.split(";"):
        statement, mark, properties = part.strip().partition("#")
        statement = statement.strip(" |")
        # A semicolon ends the properties, but may also stand in a remark.
        if in_comment and not _is_ds9(statement):
            continue
        in_comment = bool(mark)
        if statement:
            statements.append((statement, properties))
    return statements


def _unquoted(match: re.Match[str]) -> str:
    return "=" + re.sub(r"\W", "_", match[1][1:-1])


def _included(properties: str, default: bool) -> bool:
    """Return what the property ``include`` says, in any spelling."""
    match = re.search(r"\binclude ?= ?([\w.]*)", properties)
    if match is None:
        return default
    if match[1] not in _SWITCH:
        raise ValueError(f"include={match[1]} must be 1 or 0")
    return _SWITCH[match[1]]


def _is_ds9(statement: str) -> bool:
    shapes = "|".join((*_SHAPES, *_MARKS))
    return statement in _FRAMES or bool(
        re.match(rf"[+-]? ?({shapes})[ (]+[-+.\d]", statement)
    )


def _parse_shape(statement: str, frame: str | None, include: bool) -> list[Region]:
    match = _STATEMENT.fullmatch(statement)
    _, shape, arguments = match.groups() if match else ("", "", "")
    if shape in _LABELS:
        return []
    if shape in _MARKS or arguments.startswith("point"):
        return [make_mark(include=include)]
    if shape not in _SHAPES:
        raise ValueError(
            f"this is no DS9 frame ({', '.join(_FRAMES)}) or shape "
            f"({', '.join(_SHAPES)}) that can be used; a comment starts with '#'"
        )
    if frame is None:
        raise ValueError("the frame is missing; put a line such as 'icrs' above it")
    if arguments.count("(") != arguments.count(")"):
        raise ValueError("a bracket is missing; is the file cut short?")
    values = re.findall(r"[^\s,()]+", arguments)
    if shape in ("box", "ellipse") and len(values) == 4:
        values.append("0")
    names, least, step = _SHAPES[shape]
    surplus = len(values) - least
    if surplus < 0 or (surplus % step if step else surplus):
        raise ValueError(
            f"a {shape} takes ({names}), but this has {len(values)} values; write "
            "decimals with a point, and sexagesimal values as 05:34:31.9"
        )
    shape, values = _without_empty_hole(shape, values)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", IllegalSecondWarning)  # 60, from rounding
            source = f"{frame}\n{shape}({','.join(values)})"
            regions = list(Regions.parse(source, format="ds9"))
        for region in regions:
            check_finite(region)
            region.meta = RegionMeta(include=include)
    except (ArithmeticError, LookupError, TypeError, ValueError, Warning) as error:
        raise ValueError(
            f"cannot read ({names}) in the frame {frame}: {error}"
        ) from error
    return regions


def _without_empty_hole(shape: str, values: list[str]) -> tuple[str, list[str]]:
    """Turn rings that start at a size of 0, which `regions` refuses, into one shape."""
    if shape == "annulus" and _ZERO.fullmatch(values[2]):
        return "circle", [*values[:2], values[-1]]
    rings = shape in ("box", "ellipse") and len(values) > 5
    if rings and any(_ZERO.fullmatch(value) for value in values[2:4]):
        return shape, [*values[:2], *values[-3:]]
    return shape, values
