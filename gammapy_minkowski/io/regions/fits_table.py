"""FITS tables of regions, as CIAO and the regions package write them.

CIAO counts pixels from 1, on a grid whose WCS is in the table's header, and intersects
the rows of a component (all, without that column). The regions package counts the
map's own pixels from 0, and lists separate shapes. Its reader knows neither that WCS
nor its own holes and padding.
"""

import functools
import operator
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from regions import PixCoord, Region

from .shapes import make_mark, make_shape

_NAMES = {"circleannulus": "annulus", "ellipseannulus": "elliptannulus"}
_KNOWN = "circle, annulus, ellipse, elliptannulus, box, rectangle, polygon"


def is_region_table(hdu: Any) -> bool:
    """Return whether an extension holds regions."""
    return not hdu.is_image and "REGION" in (hdu.name, hdu.header.get("HDUCLAS1"))


def regions_of(hdu: fits.BinTableHDU) -> list[Region]:
    """Return the regions of a table: on the sky if it has a WCS, else in pixels."""
    columns = {column.name.upper(): column for column in hdu.columns}
    units = [getattr(columns.get(name), "unit", None) or "pix" for name in "XYR"]
    in_pixels = all(unit.lower().startswith(("pix", "physical")) for unit in units)
    if not (in_pixels and {"X", "Y"} <= set(columns)):
        raise ValueError(
            "its regions need the columns X and Y, in pixels; save them from DS9 in "
            "sky coordinates"
        )
    wcs = _wcs_of(hdu.header, [list(columns).index(name) + 1 for name in "XY"])
    listed = hdu.header.get("ORIGIN") == "astropy/regions"
    unit = getattr(columns.get("ROTANG"), "unit", None) or "deg"
    unit = "deg" if unit.lower().startswith("deg") else unit
    components: dict[int, list[Region]] = {}
    for number, row in enumerate(hdu.data, start=1):
        values = {name: row[column.name] for name, column in columns.items()}
        try:
            shape = _shape(values, unit, offset=wcs is not None, listed=listed)
        except (IndexError, ValueError) as error:
            cause = "too few values" if isinstance(error, IndexError) else error
            raise ValueError(f"row {number}: {cause}") from error
        key = number if listed else int(values.get("COMPONENT", 1))
        placed = shape if wcs is None else shape.to_sky(wcs)
        components.setdefault(key, []).append(placed)
    return [_intersection(shapes) for shapes in components.values()]


def _intersection(shapes: list[Region]) -> Region:
    # A compound takes the meta of its first part, so that should not be a hole.
    shapes = sorted(shapes, key=lambda shape: not shape.meta["include"])
    while len(shapes) > 1:  # in pairs, as a field may have thousands of holes
        pairs = [shapes[index : index + 2] for index in range(0, len(shapes), 2)]
        shapes = [functools.reduce(operator.and_, pair) for pair in pairs]
    return shapes[0]


def _wcs_of(header: fits.Header, numbers: list[int]) -> WCS | None:
    """Return the grid of the columns with these numbers, if they have one."""
    header = header.copy()
    for n, name in zip(numbers, ("RA--", "DEC-"), strict=True):
        if (kind := str(header.get(f"TCTYP{n}")))[4:5] != "-":
            return None
        # The Chandra Source Catalog has XLON-TAN, and gives the frame as a name.
        if str(header.get(f"TCNAM{n}")).upper().startswith(name.strip("-")):
            header[f"TCTYP{n}"] = name + kind[4:]
    wcs = WCS(header, keysel=["pixel"], colsel=numbers)
    is_mirrored = wcs.wcs.lng != 0 or np.linalg.det(wcs.pixel_scale_matrix) > 0
    if is_mirrored or wcs.wcs.lngtyp.strip("- ") not in ("RA", "GLON"):
        raise ValueError("its grid is mirrored, or not in RA and Dec; save it from DS9")
    return wcs


def _shape(row: dict[str, Any], unit: str, *, offset: bool, listed: bool) -> Region:
    name = str(row.get("SHAPE", "point")).strip().lower()
    include, name = not name.startswith("!"), name.lstrip("!")
    x, y, r, angles = (
        np.atleast_1d(row.get(key, [0] if key == "ROTANG" else [])).astype(float)
        for key in ("X", "Y", "R", "ROTANG")
    )
    if listed and not include:  # that package writes the sizes of holes unconverted
        r = r / (1 + (name == "ellipse"))
        name = "box" if name == "rectangle" else name
    name, angle = _NAMES.get(name, name), angles[0] * u.Unit(unit)
    if name in ("point", "line"):
        return make_mark(include=include)
    if name == "polygon":
        x, y = _corners(x, y)
        return make_shape("Polygon", PixCoord(x - offset, y - offset), include=include)
    if name in ("rectangle", "rotrectangle"):
        name, r = "box", np.abs([x[1] - x[0], y[1] - y[0]])
        x, y = x[:2].mean(keepdims=True), y[:2].mean(keepdims=True)
    if name == "circle":
        kind, sizes = "Circle", [r[0]]
    elif name == "annulus":
        kind, sizes = "CircleAnnulus", [r[0], r[1]]
    elif name == "ellipse":
        kind, sizes = "Ellipse", [2 * r[0], 2 * r[1], angle]
    elif name in ("box", "rotbox"):
        kind, sizes = "Rectangle", [r[0], r[1], angle]
    elif name == "elliptannulus":
        if not listed and len(angles) > 1 and angles[0] != angles[1]:
            raise ValueError("the two ellipses of an annulus must have one angle")
        widths = r[[0, 1, 2, 3]] if listed else 2 * r[[0, 2, 1, 3]]
        kind, sizes = "EllipseAnnulus", [*widths, angle]
    else:
        raise ValueError(f"the shape {name!r} is none of {_KNOWN}")
    center = PixCoord(x[0] - offset, y[0] - offset)
    return make_shape(kind, center, *sizes, include=include)


def _corners(x: Any, y: Any) -> tuple[Any, Any]:
    """Drop a row's padding: all after the first corner's return, or zeros."""
    again = np.flatnonzero((x == x[0]) & (y == y[0]))
    again = again[again > 2]
    filled = np.flatnonzero(np.isfinite(x) & ((x != 0) | (y != 0)))
    end = again[0] if again.size else max(filled[-1] + 1, 3)
    return x[:end], y[:end]
