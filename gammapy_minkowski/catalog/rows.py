"""The columns of a table of sources as plain arrays, whatever format it was stored in.

Tables of older formats lack some columns, CSV files lose units and types, and users
edit both. Everything that uses a row reads it through this module.
"""

import math
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.typing import NDArray

from ..geometry.sky import Array, to_directions
from ..modeling.source import SHAPES, Source
from ..stats.psf import Psf

FLUX_UNIT = u.Unit("cm-2 s-1")
RADIUS_68 = 1.51  # a `position_error` over the error along one axis


def angle_format(pixel_size: float) -> str:
    """Return a format that shows a hundredth of a pixel, and at least four decimals."""
    return f".{max(math.ceil(2 - math.log10(pixel_size)), 4)}f"


def values(table: Table, name: str, default: float = np.nan) -> Array:
    """Return a column in degrees, TeV or `FLUX_UNIT`, with ``default`` where blank.

    The columns ``name_0``, ``name_1``, ... of a CSV file come back as one vector.
    """
    if name not in table.colnames:
        parts: list[Array] = []
        while f"{name}_{len(parts)}" in table.colnames:
            parts.append(values(table, f"{name}_{len(parts)}", default))
        return np.transpose(parts) if parts else np.full(len(table), float(default))
    column = table[name]
    data: NDArray[Any] = np.ma.filled(np.ma.array(column, dtype=float), np.nan)
    for unit in (u.deg, u.TeV, FLUX_UNIT):
        if column.unit is not None and column.unit.is_equivalent(unit):
            data = data * column.unit.to(unit)
    return np.where(np.isnan(data), default, data)


def texts(table: Table, name: str) -> list[str]:
    """Return a column as text, which is empty in blank cells or without the column."""
    cells = table[name].tolist() if name in table.colnames else [None] * len(table)
    return ["" if cell is None else str(cell).strip() for cell in cells]


def positions(table: Table) -> SkyCoord:
    """Return the rows' ICRS positions."""
    return SkyCoord(values(table, "ra"), values(table, "dec"), unit=u.deg)


def directions(table: Table) -> Array:
    """Return the rows' ICRS unit vectors."""
    return to_directions(positions(table))


def check_fitted(table: Table, purpose: str) -> None:
    """Refuse a table whose rows do not all have a position and a size."""
    needed = ("ra", "dec", "size")
    if missing := [name for name in needed if name not in table.colnames]:
        raise ValueError(
            f"{purpose} needs fitted sources, but the table lacks the columns "
            f"{missing}. Use the find_sources() of a MultiscaleMapEstimator, or "
            "find_sources(deblend=True); fit_point_sources takes bare positions"
        )
    for name in needed:
        data = values(table, name)
        bad = ~np.isfinite(data) | ((data < 0) & (name == "size"))
        refuse_rows(purpose, bad, f"a blank, NaN or negative {name}")


def refuse_rows(purpose: str, bad: NDArray[np.bool_], fault: str) -> None:
    """Raise an error that names the first of the ``bad`` rows, if there is one."""
    if bad.any():
        raise ValueError(
            f"{purpose}: row {bad.argmax()} of the table has {fault}; correct or "
            "remove it"
        )


def sources(table: Table) -> list[Source]:
    """Return each row's place and shape; without a shape, a size is a Gaussian's."""
    names = np.array([name or "gaussian" for name in texts(table, "shape")], dtype=str)
    refuse_rows("shape", ~np.isin(names, SHAPES), f"none of {', '.join(SHAPES)}")
    radius = values(table, "radius")
    radius = np.where(np.isnan(radius), values(table, "size", 0), radius)
    ratio = np.where(names == "ellipse", values(table, "axis_ratio", 1), 1)
    angle = np.where(names == "ellipse", values(table, "position_angle", 0), 0)
    inner = np.where(names == "shell", values(table, "inner_ratio", 0), 0)
    scale = values(table, "psf_scale", 1)
    valid = (radius >= 0) & (ratio > 0) & (ratio <= 1) & (inner >= 0) & (inner < 1)
    refuse_rows(
        "shape",
        ~(valid & (scale > 0) & np.isfinite(radius + angle)),
        "a radius, a ratio, an angle or a psf_scale out of its range",
    )
    radius = np.where(names == "point", 0, radius)
    columns = np.where(radius > 0, names, "point"), radius, ratio, angle, inner
    shapes = zip(*(column.tolist() for column in columns), strict=True)
    tilts = np.transpose([values(table, f"tilt_{way}", 0) for way in ("east", "north")])
    rest = zip(directions(table), shapes, scale, tilts.tolist(), strict=True)
    return [
        replace(Source(place, 1.0, *shape), psf_scale=math.log(own), tilt=tuple(tilt))
        for place, shape, own, tilt in rest
    ]


def flux_ranges(table: Table) -> Array:
    """Return the two energies in TeV between which each flux lies, or NaN."""
    edges = energy_edges(table) or [np.nan]
    return np.transpose(
        [values(table, "e_min", edges[0]), values(table, "e_max", edges[-1])]
    )


def energy_edges(table: Table) -> list[float] | None:
    """Return the edges in TeV of the energy bins of the search that made the table."""
    axes = table.meta.get("AXES", [])
    return next((axis["edges"] for axis in axes if axis["name"] == "energy"), None)


def psfs(table: Table) -> list[Psf]:
    """Return that search's PSFs: none, one for all images, or one for each."""
    return [Psf.from_dict(psf) for psf in table.meta.get("PSFS", [])]
