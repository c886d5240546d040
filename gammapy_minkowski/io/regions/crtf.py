"""CASA's region text format, through the regions package, one checked shape at a time.

That package reads annotations as regions, sky positions without a frame as pixels,
``2e-1deg`` as 2, and a box as if a degree of longitude had one length everywhere.
"""

import operator
import re
from typing import Any

import astropy.units as u
import regions as reg
from astropy.coordinates import SkyCoord

from .shapes import make_mark, make_shape, parse_strictly

_FRAMES = "icrs|j2000|fk5|b1950|fk4|galactic|ecliptic|supergal|image"
_LAYOUTS = {
    "circle": "[[x, y], radius]",
    "annulus": "[[x, y], [inner, outer]]",
    "ellipse": "[[x, y], [major, minor], angle]",
    "box": "[[x, y], [x, y]]",
    "centerbox": "[[x, y], [width, height]]",
    "rotbox": "[[x, y], [width, height], angle]",
    "poly": "[[x, y], [x, y], [x, y]]",
}
_STATEMENT = re.compile(r"([+-]?) ?(ann )?([a-z]+) ?(\[[^=#]*\]?)(?<![\w ,]) ?(.*)")
_VALUE = re.compile(r"[^\[\],]+")
_NUMBER = re.compile(r"([+-]?[\d.]+(?:e[+-]?\d+)?)(deg|rad|arcmin|arcsec|pix|d|\"|')")
_UNITS = {'"': "arcsec", "'": "arcmin", "d": "deg"}


def parse_crtf_line(line: str, state: dict[str, Any]) -> list[reg.Region]:
    """Return the region in a line, if any; ``state`` keeps the global frame."""
    line = (
        re.sub(r"""= ?("[^"]*"|'[^']*')""", _unquoted, line).partition("#")[0].strip()
    )
    frame = re.search(r"\bcoord ?= ?(\w*)", line)
    if frame and not re.fullmatch(_FRAMES, frame[1]):
        raise ValueError(f"coord={frame[1]} is none of {_FRAMES.upper()}")
    if typo := re.search(r"\b(?!coord\b|corr\b|color\b)co\w* ?=", line):
        raise ValueError(f"{typo[0]!r} is no CRTF property; the frame is set by coord=")
    if line.startswith("global") and frame:
        state["frame"] = frame[1]
    if line.count("[") != line.count("]"):
        raise ValueError("a bracket is missing; is the file cut short?")
    match = _STATEMENT.fullmatch(line)
    sign, annotation, shape, body, rest = match.groups() if match else [""] * 5
    if not line or line.startswith("global") or annotation or shape == "text":
        return []
    if shape in ("symbol", "line", "vector"):
        return [make_mark(include=sign != "-")]
    if shape not in _LAYOUTS or not re.fullmatch(r"[ ,]*(\w+ ?=(?!.*\[ ?\[).*)?", rest):
        raise ValueError(
            f"this is no CRTF shape ({', '.join(_LAYOUTS)}) on a line of its own; a "
            "comment starts with '#'"
        )
    name = frame[1] if frame else state.get("frame")
    return [_shape(shape, body.replace(" ", ""), name, include=sign != "-")]


def _unquoted(match: re.Match[str]) -> str:
    return "=" + re.sub(r"\W", "", match[1])


def _shape(shape: str, body: str, frame: str | None, *, include: bool) -> reg.Region:
    values, layout = _VALUE.findall(body), _LAYOUTS[shape].replace(" ", "")
    if shape == "poly":
        layout = f"[{','.join(['[x,y]'] * max(len(values) // 2, 3))}]"
    if _VALUE.sub("x", body) != _VALUE.sub("x", layout):
        raise ValueError(
            f"a {shape} takes {_LAYOUTS[shape]}; write decimals with a point"
        )
    frame = "image" if values[0].endswith("pix") else frame
    if frame is None:
        raise ValueError(
            "the frame is missing; add a line such as 'global coord=J2000'"
        )
    pairs = zip(values, _VALUE.findall(layout), strict=True)
    values = [_plain(value, role, frame) for value, role in pairs]
    if shape == "annulus" and re.fullmatch(r"[0.]+[a-z]+", values[2]):
        shape, layout, values = "circle", "[[x,y],r]", [*values[:2], values[3]]
    if is_box := shape == "box":
        shape = "line"  # for its two corners
    text = shape + _VALUE.sub("{}", layout).format(*values)
    (region,) = parse_strictly(f"{text} coord={frame}", "crtf", include=include)
    return _box(region.start, region.end, values, include) if is_box else region


def _plain(value: str, role: str, frame: str) -> str:
    """Return a value in a form that the regions package reads right, or refuse it."""
    if match := _NUMBER.fullmatch(value):
        if match[1].count(".") > 1 or (match[2] == "pix" and frame != "image"):
            raise ValueError(f"{value!r} is no number, or mixes pixels and angles")
        if frame == "image" and role != "angle":  # the package labels pixels as degrees
            if match[2] not in ("pix", "deg"):
                raise ValueError(f"{value!r} mixes pixels and angles in one shape")
            return f"{float(match[1]):.9f}pix"
        unit = u.Unit(_UNITS.get(match[2], match[2]))
        return f"{unit.to('deg', float(match[1])):.12f}deg"
    forms = r"[+-]?(\d+\.\d+\.\d+(\.\d*)?|\d+d[\d.ms]+)"
    if role == "x" and frame in ("icrs", "j2000", "fk5", "b1950", "fk4"):
        forms += r"|\+?(\d+:\d+:[\d.]+|[\d.]+h[\d.ms]*)"
    if role not in ("x", "y") or not re.fullmatch(forms, value):
        raise ValueError(
            f"{value!r} is no number with a unit (deg, arcmin, arcsec, pix), nor a "
            "coordinate such as +22.00.52.2; in CRTF, colons mean hours"
        )
    return value


def _box(start: Any, end: Any, values: list[str], include: bool) -> reg.Region:
    """Return what lies between two corners, by the shorter way or all round the sky."""
    if isinstance(start, reg.PixCoord):  # the pixels of both corners belong to it
        sides = abs(end.x - start.x) + 1e-6, abs(end.y - start.y) + 1e-6
        center = reg.PixCoord((start.x + end.x) / 2, (start.y + end.y) / 2)
        return make_shape("Rectangle", center, *sides, include=include)
    west, east = start.data.lon.deg, end.data.lon.deg
    south, north = sorted([start.data.lat.deg, end.data.lat.deg])
    caps = [(0, 90, 90 - south), (0, -90, 90 + north)]
    if (width := (east - west) % 360) > 1e-9 or values[0] == values[2]:
        west, east = (west, east) if width <= 180 else (east, west)
        caps += [(west + 90, 0, 90), (east - 90, 0, 90)]
    first, *others = (
        make_shape(
            "Circle", SkyCoord(*at, unit="deg", frame=start.frame.name), r * u.deg
        )
        for *at, r in caps
    )
    for other in others:
        first = reg.CompoundSkyRegion(first, other, operator.and_)
    first.meta = reg.RegionMeta(include=include)
    return first
