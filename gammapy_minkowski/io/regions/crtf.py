"""CASA's region text format.

The regions package reads annotations as regions, sky positions without a frame as
pixels, and the corners of a box as if a degree of longitude had one length everywhere.
So the values are read here.
"""

import re
import warnings
from typing import Any

import astropy.units as u
from astropy.coordinates import Angle, SkyCoord
from regions import PixCoord, Region

from .shapes import make_mark, make_shape

_FRAMES = {
    "icrs": "icrs",
    "j2000": "fk5",
    "fk5": "fk5",
    "b1950": "fk4",
    "fk4": "fk4",
    "galactic": "galactic",
    "ecliptic": "geocentrictrueecliptic",
    "supergal": "supergalactic",
    "image": "image",
}
_LAYOUTS = {
    "circle": "[[x, y], radius]",
    "annulus": "[[x, y], [inner, outer]]",
    "ellipse": "[[x, y], [major, minor], angle]",
    "box": "[[x1, y1], [x2, y2]]",
    "centerbox": "[[x, y], [width, height]]",
    "rotbox": "[[x, y], [width, height], angle]",
    "poly": "[[x1, y1], [x2, y2], [x3, y3], ...]",
}
_MARKS = ("symbol", "line", "vector")
_KEYS = re.compile(
    "coord|frame|corr|veltype|restfreq|range|line(width|style)|sym(size|thick)|color|"
    "font(size|style)?|usetex|label(pos|color|off)?"
)
_STATEMENT = re.compile(r"([+-]?) ?(ann )?([a-z]+) ?(\[.*)")
_VALUE = re.compile(r"[^\[\],]+")
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?) ?([a-z]+|\"|')")
_UNITS = {'"': "arcsec", "'": "arcmin", "d": "deg"} | {
    unit: unit for unit in ("deg", "rad", "arcmin", "arcsec", "pix")
}


def parse_crtf(text: str, origin: str) -> list[Region]:
    """Return the regions in ``text``, without its annotations."""
    regions, frame = [], None
    for number, line in enumerate(text.split("\n"), start=1):
        statement = " ".join(line.lower().split())
        try:
            if statement.startswith("global"):
                frame = _frame(statement.removeprefix("global"), frame)
            elif statement and not statement.startswith("#"):
                regions += _parse_statement(statement, frame)
        except (ValueError, u.UnitsError, Warning) as error:
            raise ValueError(
                f"{origin}, line {number}, {line.strip()[:80]!r}: {error}"
            ) from error
    return regions


def _frame(properties: str, default: str | None) -> str | None:
    """Return the frame that a line's properties set."""
    properties = re.sub(r"""= ?("[^"]*"|'[^']*')""", _unquoted, properties)
    properties = properties.partition(" #")[0]
    if "[[" in properties.replace(" ", ""):
        raise ValueError("it holds a second shape; give each a line of its own")
    if not re.match(r"[ ,]*(#|$|\w+ ?=)", properties):
        raise ValueError(f"{properties.strip()!r} is no property, such as coord=J2000")
    for key, value in re.findall(r"\b(\w+) ?= ?(\w*)", properties):
        if not _KEYS.fullmatch(key):
            raise ValueError(f"{key!r} is no CRTF property; the frame is set by coord=")
        if key == "coord" and value not in _FRAMES:
            raise ValueError(f"coord={value} is none of {', '.join(_FRAMES).upper()}")
        default = _FRAMES[value] if key == "coord" else default
    return default


def _unquoted(match: re.Match[str]) -> str:
    return "=" + re.sub(r"\W", "", match[1])


def _parse_statement(statement: str, frame: str | None) -> list[Region]:
    match = _STATEMENT.fullmatch(statement)
    sign, annotation, shape, rest = match.groups() if match else ("", "", "", "")
    if annotation or shape == "text":
        return []
    if shape in _MARKS:
        return [make_mark(include=sign != "-")]
    if shape not in _LAYOUTS:
        raise ValueError(
            f"this is no CRTF shape ({', '.join(_LAYOUTS)}); a comment starts with '#'"
        )
    values, properties = _split(shape, rest)
    frame = _frame(properties, frame)
    in_pixels = frame == "image" or values[0].endswith("pix")
    if frame is None and not in_pixels:
        raise ValueError(
            "the frame is missing; add a line such as 'global coord=J2000'"
        )
    kind, position, sizes = _arguments(shape, values, None if in_pixels else frame)
    return [make_shape(kind, position, *sizes, include=sign != "-")]


def _split(shape: str, text: str) -> tuple[list[str], str]:
    """Return the values in a shape's brackets, and the properties after them."""
    depth = 0
    for bracket in re.finditer(r"[\[\]]", text):
        depth += 1 if bracket[0] == "[" else -1
        if depth == 0:
            break
    else:
        raise ValueError("a bracket is missing; is the file cut short?")
    inner = re.sub(r" ?([\[\],]) ?", r"\1", text[: bracket.end()])
    values, layout = _VALUE.findall(inner), _LAYOUTS[shape].replace(" ", "")
    if shape == "poly":
        layout = f"[{','.join(['[x,y]'] * max(len(values) // 2, 3))}]"
    if _VALUE.sub("x", inner) != _VALUE.sub("x", layout):
        raise ValueError(
            f"a {shape} takes {_LAYOUTS[shape]}; write decimals with a point"
        )
    return values, text[bracket.end() :]


def _arguments(
    shape: str, values: list[str], frame: str | None
) -> tuple[str, Any, list[Any]]:
    """Return the arguments of `make_shape`; without a ``frame``, in pixels."""
    if shape == "poly":
        return "Polygon", _position(values[0::2], values[1::2], frame), []
    if shape == "box":
        x, y = values[0::2], values[1::2]
        corners = _position([x[0], x[1], x[1], x[0]], [y[0], y[0], y[1], y[1]], frame)
        if frame is not None:
            return "Polygon", corners, []
        # The pixels of both corners belong to the box.
        sides = [float(abs(own[2] - own[0])) + 1e-6 for own in corners.xy]
        return "Rectangle", PixCoord(*(own.mean() for own in corners.xy)), sides
    center = _position(values[:1], values[1:2], frame)[0]
    sizes = [_size(value, frame) for value in values[2:4]]
    angle = [_size(value, "icrs") for value in values[4:]]
    if shape == "ellipse":  # its angle is that of the first axis, from north
        return "Ellipse", center, [2 * sizes[1], 2 * sizes[0], *angle]
    kinds = {"circle": "Circle", "annulus": "CircleAnnulus"}
    return kinds.get(shape, "Rectangle"), center, sizes + angle


def _quantity(text: str) -> u.Quantity:
    match = _NUMBER.fullmatch(text)
    if match is None or match[2] not in _UNITS:
        raise ValueError(
            f"{text!r} is no number with a unit (deg, arcmin, arcsec, pix)"
        )
    return u.Quantity(float(match[1]), _UNITS[match[2]])


def _size(text: str, frame: str | None) -> Any:
    size = _quantity(text)
    if (size.unit == u.pix) != (frame is None):
        # The regions package labels pixels as degrees under coord=IMAGE.
        if frame is None and size.unit == u.deg:
            return float(size.value)
        raise ValueError(f"{text!r} mixes pixels and angles in one shape; use one kind")
    return float(size.value) if frame is None else size


def _position(x: list[str], y: list[str], frame: str | None) -> Any:
    if frame is None:
        return PixCoord(*([_size(value, None) for value in own] for own in (x, y)))
    lon = [_coordinate(value, hours=frame in ("icrs", "fk5", "fk4")) for value in x]
    lat = [_coordinate(value, hours=False) for value in y]
    return SkyCoord(u.Quantity(lon), u.Quantity(lat), frame=frame)


def _coordinate(text: str, *, hours: bool) -> u.Quantity:
    if _NUMBER.fullmatch(text) and not text.endswith("h"):
        return _size(text, "icrs").to("deg")
    if re.fullmatch(r"[+-]?\d+\.\d+\.\d+(\.\d*)?", text):
        text, unit = text.replace(".", ":", 2), u.deg
    elif re.fullmatch(r"[+-]?\d+d[\d.ms]+", text):
        unit = u.deg
    elif hours and re.fullmatch(r"\+?(\d+:\d+:[\d.]+|[\d.]+h[\d.ms]*)", text):
        unit = u.hourangle
    else:
        raise ValueError(
            f"{text!r} is no coordinate such as 83.6deg or +22.00.52.2; in CRTF, "
            "colons mean hours, which only a right ascension has"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # 60 seconds, as rounding leaves them
        return u.Quantity(Angle(text, unit)).to("deg")
