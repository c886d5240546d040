"""DS9 regions, read strictly.

The regions package skips a line that it cannot read and drops surplus numbers, which
would give a wrong mask without a word. So it gets one checked shape at a time.
"""

import re
from typing import Any

from regions import Region

from .shapes import make_mark, parse_strictly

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
_STATEMENT = re.compile(r"([+-]?)\s*([a-z][a-z0-9]*)\s*(.*)")
_DS9 = re.compile(rf"[+-]? ?({'|'.join((*_SHAPES, *_MARKS))})[ (]+[-+.\d]")
_ZERO = re.compile(r"""[+-]?(0+\.?0*|\.0+)(e[+-]?\d+)?["'dri]?""")
_QUOTED = re.compile(r"""=\s*(\{[^}]*\}|"[^"]*"|'[^']*')""")


def parse_ds9_line(line: str, state: dict[str, Any]) -> list[Region]:
    """Return the shapes in a line; ``state`` keeps the frame and global ``include``."""
    regions = []
    for statement, properties in _statements(line):
        first, _, rest = statement.partition(" ")
        if first in _FRAMES:
            state["frame"], statement = first, rest
        include = {"-": False, "+": True}.get(statement[:1], state.get("include", True))
        if first == "global":
            state["include"] = _included(f"{rest} {properties}", include)
        elif statement:
            include = _included(properties, include)
            regions += _parse_shape(statement, state.get("frame"), include)
    return regions


def _statements(line: str) -> list[tuple[str, str]]:
    """Split a line into its statements, each with the properties after its '#'."""
    line = _QUOTED.sub(lambda match: "=" + re.sub(r"\W", "_", match[1][1:-1]), line)
    line = re.sub(r"^# (?=(vector|segment)\()", "", line)  # as DS9 writes these
    if line.startswith("#"):
        return []
    statements: list[tuple[str, str]] = []
    in_comment = False
    for part in line.split(";"):
        statement, mark, properties = part.strip().partition("#")
        statement = statement.strip(" |")
        # A semicolon ends the properties, but may also stand in a remark.
        if in_comment and not (statement in _FRAMES or _DS9.match(statement)):
            continue
        in_comment = bool(mark)
        if statement:
            statements.append((statement, properties))
    return statements


def _included(properties: str, default: bool) -> bool:
    """Return what the property ``include`` says, in any spelling."""
    match = re.search(r"\binclude ?= ?([\w.]*)", properties)
    if match and not re.fullmatch(r"[01](\.0)?|true|false|yes|no|on|off", match[1]):
        raise ValueError(f"include={match[1]} must be 1 or 0")
    return match[1] in ("1", "1.0", "true", "yes", "on") if match else default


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
    # The regions package refuses rings that start at a size of 0.
    if shape == "annulus" and _ZERO.fullmatch(values[2]):
        shape, values = "circle", [*values[:2], values[-1]]
    elif (
        shape in ("box", "ellipse")
        and surplus
        and any(map(_ZERO.fullmatch, values[2:4]))
    ):
        values = [*values[:2], *values[-3:]]
    return parse_strictly(
        f"{frame}\n{shape}({','.join(values)})", "ds9", include=include
    )
