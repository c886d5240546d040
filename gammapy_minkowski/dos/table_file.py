"""The FITS file of a table, or of a part of one.

Each column is an image extension of its own. Kept apart like that, the regular
integers compress to almost nothing, which makes the wheel a fifth smaller.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from astropy.io import fits
from numpy.typing import NDArray

from ..exceptions import FileFormatError
from ..utils.files import PathLike, atomic_write
from ..utils.fits_files import label, open_labelled

FORMAT_VERSION = 1
COLUMNS = ("area", "perimeter", "euler", "n_microstates", "relative_error")


class StoredTable(NamedTuple):
    """What a file holds; an exact one has no column ``relative_error``."""

    window: int
    method: str
    meta: dict[str, Any]
    fingerprint: str
    columns: dict[str, NDArray[Any]]

    def check_fingerprint(self, found: str) -> None:
        """Refuse numbers whose fingerprint is not the stored one."""
        if found != self.fingerprint:
            raise ValueError("its checksum is wrong")


@contextmanager
def as_damage(path: Path) -> Iterator[None]:
    """Blame the file for numbers that the block refuses."""
    try:
        yield
    except (KeyError, TypeError, ValueError) as error:
        raise FileFormatError(
            f"table {path} is cut short or altered: {error}"
        ) from error


def write(
    path: PathLike, table: StoredTable, *, overwrite: bool, kind: str = "table"
) -> None:
    """Write a table, atomically."""
    hdus = fits.HDUList([fits.PrimaryHDU()])
    header = hdus[0].header
    label(header, kind, FORMAT_VERSION)
    header["WINDOW"] = (table.window, "side of the window in pixels")
    header["METHOD"] = table.method
    header["SHA256"] = table.fingerprint
    # Astropy misreads an apostrophe before a slash, and JSON can do without any.
    header["META"] = json.dumps(table.meta).replace("'", r"\u0027")
    for name, column in table.columns.items():
        if name != "relative_error" or column.any():
            dtype = ">i2" if column.dtype.kind == "i" else ">f8"
            hdus.append(fits.ImageHDU(column.astype(dtype), name=name.upper()))
    with atomic_write(path, overwrite=overwrite) as partial:
        hdus.writeto(partial)


def read(path: Path, kind: str = "table") -> StoredTable:
    """Read a table's file, and leave the check of its numbers to the caller."""
    with open_labelled(path, kind, FORMAT_VERSION) as hdus:
        header = hdus[0].header
        columns = {name: hdus[name].data for name in COLUMNS if name in hdus}
        meta = json.loads(header["META"])
        return StoredTable(
            header["WINDOW"], header["METHOD"], meta, header["SHA256"], columns
        )
