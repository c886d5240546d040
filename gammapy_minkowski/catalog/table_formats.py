"""What FITS, ECSV, CSV and DS9 files need so that a table comes back whole."""

import io
import json
import re
import zlib
from contextlib import suppress
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from astropy.table import Column, MaskedColumn, Table
from astropy.time import Time
from regions import Regions

from ..exceptions import FileFormatError
from ..utils.fits_files import to_card

_EXTRAS = "MINKMETA"
_WITH_BREAKS = "MINKJSON"
_CELL_SHAPE = "cell_shape"
_FORMULA = re.compile(r"'*(?![+-][\d.]+$)[=+\-@\t\r]")
_NUMERIC = re.compile(
    "(ra|dec|size|radius|flux|excess|index|significance)(_error|_by_bin_.+)?|e_min|e_max|"
    "(axis|inner)_ratio|position_(angle|error)"
)
_DS9_TITLE = re.compile(r"^# gammapy-minkowski (\w+), format (\d+)$", re.MULTILINE)
_DS9_ROW = "#| "
_DS9_CHECK = "# checksum of the regions: "
# All printable ASCII but the escape sign, and the semicolon, which ends a DS9 comment.
_DS9_SAFE = "".join(chr(code) for code in range(32, 127) if chr(code) not in "%;")


def quote_text(table: Table) -> None:
    """Put text that a file would change, such as a line break, in JSON's quotes."""
    for column in _text_columns(table, "U"):
        if column.ndim == 1 and any(map(_is_fragile, cells := _cells(column))):
            quoted = [json.dumps(text) if _is_fragile(text) else text for text in cells]
            _replace(table, column, np.array(quoted))


def unquote_text(table: Table) -> None:
    """Undo `quote_text`."""
    for column in _text_columns(table, "U"):
        if column.ndim == 1 and any(map(_unquoted, cells := _cells(column))):
            _replace(table, column, np.array([_unquoted(c) or c for c in cells]))


def _is_fragile(text: str) -> bool:
    is_plain = text.isprintable() and text == text.strip() and text[:1] != "#"
    return not is_plain or _unquoted(text) is not None


def _unquoted(text: str) -> str | None:
    """Return the text that `quote_text` has turned into this one, if it has."""
    with suppress(ValueError):
        if text.startswith('"') and _is_fragile(inner := json.loads(text)):
            return str(inner)
    return None


def to_fits(table: Table) -> None:
    """Recast text as UTF-8, times as text, and what a header cannot hold as JSON."""
    times = [name for name in table.colnames if isinstance(table[name], Time)]
    for name in times:
        table[name] = np.asarray(Time(table[name], precision=9).utc.isot, dtype=str)
    extras: dict[str, Any] = {
        "times": times,
        "meta": {
            key: table.meta.pop(key)
            for key, value in list(table.meta.items())
            if not _fits_a_header(key, value)
        },
        "names": {
            quote(name).replace("%", "_"): name
            for name in table.colnames
            if not name.isascii()
        },
        "masked": [
            c.info.name for c in table.itercols() if isinstance(c, MaskedColumn)
        ],
    }
    for column in _text_columns(table, "U"):
        _replace(table, column, np.char.encode(np.asarray(column), "utf-8"))
    for plain, name in extras["names"].items():
        table.rename_column(name, plain)
    extras = {key: value for key, value in extras.items() if value}
    if extras:
        table.meta[_EXTRAS] = to_card(extras, default=_as_json)


def from_fits(table: Table) -> None:
    """Undo `to_fits`, and the masking of NaN and empty text by Astropy's reader."""
    extras = json.loads(table.meta.pop(_EXTRAS, "{}"))
    table.meta.update(extras.get("meta", {}))
    for plain, name in extras.get("names", {}).items():
        if plain in table.colnames:
            table.rename_column(plain, name)
    for column in list(table.itercols()):
        if not isinstance(column, Column):
            continue
        data = np.asarray(column)
        if data.dtype.kind == "S":
            data = np.char.decode(data, "utf-8").astype(str)
        data = data.astype(data.dtype.newbyteorder("="))
        blank = data.dtype.kind in "fU" and column.name not in extras.get("masked", ())
        _replace(table, column, data, keep_mask=not blank)
    for name in set(extras.get("times", ())) & set(table.colnames):
        table[name] = Time(np.asarray(table[name]), format="isot")


def to_ecsv(table: Table) -> None:
    """Recast what Astropy could not read again: line breaks, and empty vectors."""
    if keys := [key for key, value in table.meta.items() if "\\n" in repr(value)]:
        broken = {key: table.meta.pop(key) for key in keys}
        table.meta[_WITH_BREAKS] = to_card(broken, default=_as_json)
    for column in list(table.itercols()):
        if not len(table) and isinstance(column, Column) and column.ndim > 1:
            column.meta[_CELL_SHAPE] = list(column.shape[1:])
            _replace(table, column, np.asarray(column).ravel(), keep_mask=False)


def from_ecsv(table: Table) -> None:
    """Undo `to_ecsv`."""
    table.meta.update(json.loads(table.meta.pop(_WITH_BREAKS, "{}")))
    for column in list(table.itercols()):
        if not len(table) and _CELL_SHAPE in (column.info.meta or {}):
            shape = 0, *column.meta.pop(_CELL_SHAPE)
            _replace(table, column, np.empty(shape, column.dtype), keep_mask=False)


def to_csv(table: Table) -> None:
    """Give each element of a vector its column, and keep text from being a formula."""
    for name in [name for name in table.colnames if table[name].ndim == 2]:
        parts = {f"{name}_{i}": table[name][:, i] for i in range(table[name].shape[1])}
        places = [table.colnames.index(name)] * len(parts)
        table.remove_column(name)
        table.add_columns(list(parts.values()), places, names=list(parts))
    for column in table.itercols():
        column.info.format = None  # all digits
    for column in _text_columns(table, "US"):
        cells = ["'" * bool(_FORMULA.match(text)) + text for text in _cells(column)]
        _replace(table, column, np.array(cells, dtype=str))


def from_csv(table: Table, origin: object) -> None:
    """Spell our columns as we do, and remove the apostrophes before formulas."""
    is_respelt = "ra" not in table.colnames and "ra" in map(str.lower, table.colnames)
    for name in table.colnames:
        own = re.sub(r"[ -]+", "_", name.lower())
        is_ours = is_respelt or _NUMERIC.fullmatch(own) or own in ("name", "shape")
        if is_ours and own not in table.colnames:
            table.rename_column(name, own)
    for column in _text_columns(table, "U"):
        cells = [
            text.removeprefix("'") if _FORMULA.match(text) else text
            for text in _cells(column)
        ]
        if _NUMERIC.fullmatch(column.name):
            for row, cell in enumerate(cells):
                if not re.fullmatch(r"[-+\d.,eE]*|nan", cell, re.ASCII):
                    raise FileFormatError(
                        f"{origin}: column {column.name} has {cell!r} in row {row} "
                        "(counting from 0), which is no number; correct or remove it"
                    )
        cells = [cell.lower() for cell in cells] if column.name == "shape" else cells
        _replace(table, column, np.array(cells, dtype=str), keep_mask=False)


def to_ds9(table: Table, regions: Regions) -> str:
    """Return a DS9 file of the regions, with the whole table in its comments."""
    text = regions.serialize(format="ds9", precision=6)
    header, _, body = (text or "# Region file format: DS9\nicrs\n").partition("\n")
    ecsv = io.StringIO()
    table.write(ecsv, format="ascii.ecsv")
    rows = re.split(r"\r?\n", ecsv.getvalue().rstrip("\r\n"))
    lines = [
        header,
        "# gammapy-minkowski {MINKKIND}, format {MINKVERS}".format_map(table.meta),
        body.rstrip("\n"),
        _DS9_CHECK + _checksum(body),
        *(_DS9_ROW + quote(row, safe=_DS9_SAFE) for row in rows),
    ]
    return "\n".join(lines) + "\n"


def ds9_label(text: str) -> dict[str, Any]:
    """Return the kind and the format version that a DS9 file names, if any."""
    title = _DS9_TITLE.search(text)
    return {"MINKKIND": title[1], "MINKVERS": int(title[2])} if title else {}


def from_ds9(text: str) -> Table | None:
    """Return the table in a DS9 file's comments, unless the regions were edited."""
    lines = [line.strip() for line in text.splitlines()]
    rows = [unquote(s[len(_DS9_ROW) :]) for s in lines if s.startswith(_DS9_ROW)]
    if not rows or _DS9_CHECK + _checksum(text) not in lines:
        return None
    return Table.read(rows, format="ascii.ecsv")


def _checksum(text: str) -> str:
    lines = (line.strip() for line in text.splitlines() if not line.startswith("#"))
    return f"{zlib.crc32(''.join(lines).encode()):08x}"


def _fits_a_header(key: str, value: Any) -> bool:
    if key in ("comments", "HISTORY"):
        return str(value).isascii()
    if not re.fullmatch(r"[ -<>-~]+", str(key)):
        return False
    if isinstance(value, str):
        return re.fullmatch(r"[ -~]*", value) is not None and not re.search(
            "['&]| $", value
        )
    return isinstance(value, int | float | np.number) and bool(np.isfinite(value * 1.0))


def _as_json(value: Any) -> Any:
    plain = isinstance(value, np.generic) or type(value) is np.ndarray
    return value.tolist() if plain else str(value)


def _text_columns(table: Table, kinds: str) -> list[Column]:
    return [
        column
        for column in table.itercols()
        if isinstance(column, Column) and column.dtype.kind in kinds
    ]


def _cells(column: Column) -> list[str]:
    cells = np.asarray(column).tolist()
    return [cell.decode() if isinstance(cell, bytes) else cell for cell in cells]


def _replace(table: Table, old: Column, data: Any, *, keep_mask: bool = True) -> None:
    about = {
        key: getattr(old, key) for key in ("unit", "format", "description", "meta")
    }
    if keep_mask and isinstance(old, MaskedColumn):
        new = MaskedColumn(data, mask=old.mask, **about)
    else:
        new = Column(data, **about)
    table.replace_column(old.name, new, copy=False)
