"""What ``positions`` may be."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.typing import NDArray

MAX_SOURCES = 200
_MAX_ROWS = 100 * MAX_SOURCES
_COLUMNS = (("ra", "dec"), ("raj2000", "dej2000"), ("raj2000", "decj2000"))


def as_positions(value: Any) -> SkyCoord:
    """Return finite ICRS positions in one row, or refuse them."""
    if isinstance(value, Table):
        ra, dec = _position_columns(value)
        value = SkyCoord(_degrees(value, ra, 360), _degrees(value, dec, 90), unit="deg")
    parts = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(part, SkyCoord) for part in parts):
        raise TypeError(
            "positions must be a SkyCoord, a list of them, or a table with the columns "
            f"ra and dec, got {value!r:.60}"
        )
    _check_count(sum(part.size for part in parts), _MAX_ROWS)
    spherical = [part.icrs.spherical for part in parts]
    lon = np.hstack([_filled(point.lon.deg) for point in spherical])
    lat = np.hstack([_filled(point.lat.deg) for point in spherical])
    if not (known := np.isfinite(lon + lat)).all():
        raise ValueError(
            f"positions must be finite, but number {known.argmin()} is NaN or masked"
        )
    return SkyCoord(lon, lat, unit="deg")


def _filled(values: Any) -> NDArray[np.float64]:
    """Return the values of any masked or plain array in a row, with NaN if masked."""
    plain = np.array(getattr(values, "unmasked", values), dtype=float)
    return np.where(getattr(values, "mask", False), np.nan, plain).ravel()


def _position_columns(table: Table) -> tuple[str, str]:
    """Return the names of the two columns, in the table's own letter case."""
    names = {name.lower(): name for name in sorted(table.colnames)}
    for ra, dec in _COLUMNS:
        if ra in names and dec in names:
            return names[ra], names[dec]
    raise TypeError(
        "positions must be a SkyCoord, or a table with the columns ra and dec, or "
        f"RAJ2000 and DEJ2000; this table has {table.colnames!r:.200}"
    )


def _degrees(table: Table, name: str, largest: float) -> NDArray[np.float64]:
    column = table[name]
    values = np.full(len(table), np.nan)
    blank = np.broadcast_to(getattr(column, "mask", False), column.shape)
    for row, cell in enumerate(np.asarray(getattr(column, "unmasked", column))):
        try:
            values[row] = np.nan if blank[row] else float(cell)
        except (TypeError, ValueError):
            values[row] = np.nan
        if not np.isfinite(values[row]):
            found = "blank" if blank[row].any() else repr(str(cell))
            raise ValueError(
                f"positions: column {name} is {found} in row {row} (counting from 0), "
                "and must be a finite number; fill it in, or remove the row"
            )
    unit = getattr(column, "unit", None) or u.deg
    if not unit.is_equivalent(u.deg):
        raise ValueError(f"positions: column {name} must be an angle, not in {unit}")
    degrees = np.asarray((values * unit).to_value(u.deg))
    if (beyond := np.abs(degrees) > largest).any():
        raise ValueError(
            f"positions: column {name} is {degrees[beyond][0]:g} deg in row "
            f"{beyond.argmax()} (counting from 0), which is beyond {largest:g} deg; "
            "correct it, or remove the row"
        )
    return degrees


def _check_count(count: int, most: int = MAX_SOURCES) -> None:
    if not 1 <= count <= most:
        raise ValueError(f"positions must number 1 to {MAX_SOURCES}, got {count}")


def image_numbers(value: Any) -> NDArray[np.intp] | None:
    """Return the image of each row, if ``value`` is a table of several images."""
    names = value.colnames if isinstance(value, Table) else []
    bins = [np.asarray(value[name]) for name in names if name.endswith("_bin")]
    if not bins:
        return None
    numbers = np.unique(np.column_stack(bins), axis=0, return_inverse=True)[1].ravel()
    return numbers if numbers.any() else None


def one_row_each(
    positions: SkyCoord, table: Table, images: NDArray[np.intp], radius: float
) -> SkyCoord:
    """Keep the strongest row of each source that the table lists in several images.

    Rows of different images are one source within ``radius`` degrees, or within three
    times their position errors. Rows of one image are never one source.
    """
    errors, order = np.zeros(len(table)), np.arange(len(table))
    if "position_error" in table.colnames:
        errors = np.nan_to_num(_filled(table["position_error"]), posinf=0)
    if "significance" in table.colnames:
        order = np.argsort(-_filled(table["significance"]), kind="stable")
    vectors = positions.cartesian.xyz.value.T
    seen_in: dict[int, set[int]] = {}
    for row in order.tolist():
        kept = np.array([k for k in seen_in if images[row] not in seen_in[k]], int)
        apart = np.degrees(np.linalg.norm(vectors[kept] - vectors[row], axis=1))
        near = apart <= np.maximum(radius, 3 * np.hypot(errors[kept], errors[row]))
        owner = int(kept[near][apart[near].argmin()]) if near.any() else row
        seen_in.setdefault(owner, set()).add(images[row])
        _check_count(len(seen_in))
    return positions[sorted(seen_in)]


def check_distinct(positions: SkyCoord) -> None:
    """Refuse too many positions, or one that is given twice."""
    _check_count(len(positions))
    close = np.triu(positions[:, None].separation(positions).arcsec < 2, 1)
    if close.any():
        first, second = np.argwhere(close)[0]
        raise ValueError(f"positions {first} and {second} are the same; give it once")
