"""Tables in FITS, ECSV, or text as people and spreadsheets save it."""

import csv
import io
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from .map_files import chosen_hdu, is_fits, open_fits
from .text_files import plain_text, read_text

# The columns of a position, as `plain_name` gives them.
LONGITUDE = r"ra|raj2000|rajd|radeg|raicrs|rightascension", r"glon|l"
LATITUDE = r"dec?|dec?j2000|decjd|dec?deg|deicrs|declination", r"glat|b"
_NAMES = re.compile("dataset|association|(source)?name")  # text, even if it is 23523
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]$")
_NO_SOURCE = re.compile(
    r"#(?!N/A|\S+[!?]$)|(total|sum|mean|average)s?:?$", re.IGNORECASE
)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+([.,]\d+)?")
_NUMBER = re.compile(r"^\W?[\d.,]+(e[-+]?\d+)?$", re.IGNORECASE)


def plain_name(name: str) -> str:
    """Return a column's name in lower case, without its unit, spaces and signs."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", name).lower())


def read_table(path: Path) -> Table:
    """Read a table of sources, in the format that the file's content shows."""
    with warnings.catch_warnings(action="ignore", category=u.UnitsWarning):
        if is_fits(path):
            with open_fits(path) as hdus:
                tables = (hdu for hdu in hdus if not hdu.is_image)
                hdu = chosen_hdu(hdus, path) or next(tables, None)
                if not isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
                    raise ValueError("it holds no table")
                return Table.read(hdu, character_as_bytes=False)
        text = read_text(path)
        try:
            if "<VOTABLE" in text[:2000]:
                return Table.read(path, format="votable")
            return parse_table(text)
        except (ValueError, LookupError, TypeError, csv.Error) as error:
            raise ValueError(f"cannot read the table {path}: {error}") from error


def parse_table(text: str) -> Table:
    """Return the table in ECSV or in delimited text, and refuse one that is cut."""
    if start := re.search(r"^# %ECSV", text, re.MULTILINE):
        table = Table.read(text[start.start() :].split("\n"), format="ascii.ecsv")
    else:
        table = _delimited(text)
    # Hand-typed positions often lack the last line break. Measured values are written
    # with one, and only an exponent of two digits shows that a number is whole.
    measured = {"flux", "excess", "significance"} & set(map(plain_name, table.colnames))
    if measured and re.search(r"[,;\t ][-+.\d]*([eE][-+]?\d?)?(?<! )\Z", text):
        raise ValueError(
            "its last row ends without a line break, so the file may be cut short; if "
            "it is whole, add the line break"
        )
    return table


def _header(lines: list[str]) -> tuple[int, str]:
    """Return the line that names a longitude, or else the first, and its separator."""
    for separator in ",;\t| ":
        for number, line in enumerate(lines[:100]):
            names = [plain_name(cell) for cell in line.split(separator)]
            found = any(re.fullmatch("|".join(LONGITUDE), name) for name in names)
            if found and len(names) > 1:
                return number, separator
    number = next((n for n, line in enumerate(lines) if line[:1] not in "#"), 0)
    return number, max(",;\t", key=lines[number].count)


def _delimited(text: str) -> Table:
    """Read the rows under the header, without a title, remarks, totals and gaps."""
    lines = text.split("\n")
    first, separator = _header(lines)
    stream = io.StringIO("\n".join(lines[first:]).lstrip("# "))
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    names, rows = [name.strip() for name in next(reader, [])], {}
    for row in ([cell.strip() for cell in row] for row in reader):
        if any(row) and row != names and not _NO_SOURCE.match(row[0]):
            rows[first + reader.line_num] = row
    width = max((n + 1 for n, name in enumerate(names) if name), default=0)
    for line, row in rows.items():
        if any(row[width:]) or (len(row) < width and line == next(reversed(rows))):
            raise ValueError(
                f"line {line} has {len(row)} cells, but the header has {width}; is the "
                "file cut short, or are there decimal commas or a footnote?"
            )
    padded = [row + [""] * width for row in rows.values()]
    cells = {name: [row[n] for row in padded] for n, name in enumerate(names) if name}
    if twice := [name for name in cells if names.count(name) > 1]:
        raise ValueError(f"it has the column {twice[0]!r} twice")
    if not cells:
        raise ValueError("it is empty")
    numbers = "".join(c for own in cells.values() for c in own if _NUMBER.search(c))
    is_mixed = "." in numbers and "," in numbers
    return Table([_column(name, own, is_mixed) for name, own in cells.items()])


def _column(name: str, cells: list[str], is_mixed: bool) -> Any:
    """Return numbers, flags or text; a comma is a decimal sign.

    If the table ``is_mixed``, with commas and points, 1,234 and 1.234 are ambiguous.
    """
    plain, values = [plain_text(cell).lower() for cell in cells], np.array(cells, str)
    if not (_NAMES.fullmatch(plain_name(name)) or any(map(_is_code, plain))):
        if is_mixed and (unclear := list(filter(_THOUSANDS.fullmatch, plain))):
            raise ValueError(
                f"its numbers have commas and points, so {unclear[0]!r} in column "
                f"{name} is unclear; save it with one decimal sign, and no other"
            )
        for kind in (float, int):
            with suppress(ValueError, OverflowError):
                values = np.array([c.replace(",", ".") or "0" for c in plain], kind)
        if any(plain) and set(plain) <= {"true", "false", ""}:
            values = np.array(plain) == "true"
    column = MaskedColumn(values, name, mask=[not cell for cell in cells])
    if unit := _UNIT.search(name):
        with suppress(ValueError):  # such as "RA (J2000)"
            column.unit = u.Unit(re.sub("(?i)degrees?|deg|°", "deg", unit[1]))
            column.name = name[: unit.start()]
    return column if column.mask.any() else column.filled()


def _is_code(cell: str) -> bool:
    """Return whether digits are a name, such as 023523, that a number would change."""
    return re.fullmatch(r"0\d{3,}|\d+_[\d_]+", cell) is not None
