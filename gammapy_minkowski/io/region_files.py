"""DS9 regions, read strictly.

The regions package skips a line that it cannot read and drops surplus numbers, which
would give a wrong mask without a word. So it gets one checked shape at a time.
"""

import re
import warnings

from astropy.utils.exceptions import AstropyUserWarning
from regions import Region, Regions

_FRAMES = ("icrs", "fk5", "j2000", "fk4", "b1950", "galactic", "ecliptic", "image")
_MARKS = ("point", "line", "text", "vector", "ruler", "compass", "projection")
# For each shape: its values, their least number, and the step to further ones.
_SHAPES = {
    "circle": ("x, y, radius", 3, None),
    "annulus": ("x, y, inner radius, outer radius", 4, 1),
    "box": ("x, y, width, height, angle", 5, 2),
    "ellipse": ("x, y, radius, radius, angle", 5, 2),
    "polygon": ("x1, y1, x2, y2, x3, y3, ...", 6, 2),
}
_STATEMENT = re.compile(r"([+-]?)\s*([a-z][a-z0-9]*)\s*(.*)")
_QUOTED = re.compile(r"""=\s*(\{[^}]*\}|"[^"]*"|'[^']*')""")


def parse_ds9(text: str, origin: str) -> list[Region]:
    """Return the shapes in ``text``; ``origin`` names it in errors.

    Points, lines and labels cover no area, and are passed over.
    """
    regions, frame = [], None
    for number, line in enumerate(text.split("\n"), start=1):
        try:
            for statement, properties in _statements(line):
                first, _, rest = statement.partition(" ")
                if first in _FRAMES:
                    frame, statement = first, rest
                if statement:
                    regions += _parse_shape(statement, properties, frame)
        except ValueError as error:
            raise ValueError(
                f"{origin}, line {number}, {line.strip()[:80]!r}: {error}"
            ) from error
    return regions


def _statements(line: str) -> list[tuple[str, str]]:
    """Split a line into its statements, each with the properties after its '#'."""
    line = " ".join(_QUOTED.sub("=_", line.lower()).split())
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
        if statement and not statement.startswith("global"):
            statements.append((statement, properties))
    return statements


def _is_ds9(statement: str) -> bool:
    shapes = "|".join(_SHAPES)
    return statement in _FRAMES or bool(
        re.match(rf"[+-]? ?({shapes})[ (]+[-+.\d]", statement)
    )


def _parse_shape(statement: str, properties: str, frame: str | None) -> list[Region]:
    match = _STATEMENT.fullmatch(statement)
    sign, shape, arguments = match.groups() if match else ("", "", "")
    if shape in _MARKS or arguments.startswith("point"):
        return []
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
    if re.search(r"\binclude\s*=\s*0", properties):
        sign = "-"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", AstropyUserWarning)
            source = f"{frame}\n{sign}{shape}({','.join(values)})"
            return list(Regions.parse(source, format="ds9"))
    except (AstropyUserWarning, LookupError, TypeError, ValueError) as error:
        raise ValueError(
            f"cannot read ({names}) in the frame {frame}: {error}"
        ) from error
