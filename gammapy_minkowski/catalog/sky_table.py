"""The base of the tables of sources and detections, and its reading and writing."""

import io
import os
import warnings
from pathlib import Path
from typing import Any, ClassVar

from astropy.io.registry import IORegistryError, UnifiedReadWriteMethod
from astropy.table import Table
from astropy.table.connect import TableRead, TableWrite
from astropy.utils.exceptions import AstropyUserWarning
from regions import Regions

from ..exceptions import FileFormatError
from ..io.regions.read import parse_regions
from ..io.table_files import read_table
from ..io.text_files import plain_text, read_text
from ..utils.files import atomic_write, expand_path
from ..utils.fits_files import DAMAGE
from . import table_formats

FORMAT_VERSION = 3

_SUFFIXES = {
    (".reg", ".ds9"): "ds9",
    (".ecsv",): "ascii.ecsv",
    (".csv",): "ascii.csv",
    (".tsv", ".txt", ".dat"): "ascii.tab",
    (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fts.gz"): "fits",
}
_SPREADSHEETS = ("csv", "fast_csv", "tab", "fast_tab")


def _format_of(file: Any) -> str | None:
    """Return the format that the name of a path or of an open file implies."""
    name = file if isinstance(file, str | os.PathLike) else getattr(file, "name", "")
    found = (
        form for ends, form in _SUFFIXES.items() if str(name).lower().endswith(ends)
    )
    return next(found, None)


def _is_spreadsheet(format: str | None) -> bool:
    return (format or "").rpartition(".")[2] in _SPREADSHEETS


class SkyTableWrite(TableWrite):
    """Write the table in any of Astropy's formats, or as DS9 regions.

    A file is replaced only once the new one is complete. ECSV, FITS and DS9 files
    hold the whole table; DS9 files keep it in comments, after the regions. In CSV,
    text that a spreadsheet would run as a formula gets a leading apostrophe.

    Parameters
    ----------
    output : str or pathlib.Path or file-like
        The file. Its suffix chooses the format: ``.ecsv``, ``.fits``, ``.csv``, or
        ``.reg`` for DS9.
    format : str, optional
        ``"ds9"`` or one of Astropy's, in place of that choice.
    overwrite : bool
        Whether to replace a file that exists.
    **kwargs
        Passed on to `astropy.table.Table.write`.
    """

    def __call__(
        self,
        output: Any,
        format: str | None = None,
        *,
        overwrite: bool = False,
        **kwargs: Any,
    ) -> None:
        """Write the table."""
        table = self._instance
        if kwargs.get("append"):
            raise ValueError(
                "a file holds one table; vstack the tables, and write that"
            )
        is_path = isinstance(output, str | os.PathLike)
        output = expand_path(output) if is_path else output
        format = format or _format_of(output)
        plain = Table(table)
        plain.meta.update(MINKKIND=table.kind, MINKVERS=FORMAT_VERSION)
        table_formats.quote_text(plain)
        if format == "fits":
            table_formats.to_fits(plain)
        elif format in ("ascii.ecsv", "ds9"):
            table_formats.to_ecsv(plain)
        elif _is_spreadsheet(format):
            table_formats.to_csv(plain)

        def write_to(target: Any) -> None:
            if format == "ds9":
                target.write(table_formats.to_ds9(plain, table.to_regions()))
            else:
                plain.write(target, format=format, **kwargs)

        if not is_path:
            write_to(output)
        else:
            with atomic_write(output, overwrite=overwrite) as partial:
                try:
                    if (format or "").startswith(("ascii", "csv", "ds9")):
                        with partial.open("w", encoding="utf-8", newline="") as stream:
                            write_to(stream)
                    else:
                        write_to(partial)
                except IORegistryError as error:
                    raise ValueError(
                        f"cannot tell the format of {output}; end its name in .ecsv, "
                        ".fits or .reg, or give a format that Astropy knows"
                    ) from error


class SkyTableRead(TableRead):
    """Read a table in any of Astropy's formats, or from DS9 regions.

    If the regions of a DS9 file were edited, or come from elsewhere, the table
    holds just what the regions say. CSV may be as a spreadsheet saves it.

    Parameters
    ----------
    source : str or pathlib.Path or file-like
        The file. Its suffix chooses the format: ``.ecsv``, ``.fits``, ``.csv``, or
        ``.reg`` for DS9.
    format : str, optional
        ``"ds9"`` or one of Astropy's, in place of that choice.
    **kwargs
        Passed on to `astropy.table.Table.read`.

    Raises
    ------
    FileFormatError
        If the file is damaged, of a newer format, or the other kind of table.
    """

    def __call__(
        self, source: Any, *args: Any, format: str | None = None, **kwargs: Any
    ) -> Any:
        """Read the table."""
        format = format or _format_of(source)
        # Astropy also takes the text of a table, or a URL, as a string.
        if isinstance(source, str | os.PathLike) and not any(
            sign in str(source) for sign in ("\n", "://")
        ):
            source = expand_path(source)
            source.open("rb").close()  # a missing file is not a damaged one
        is_text = format == "ascii.ecsv" or _is_spreadsheet(format)
        if format == "ds9":
            table = self._read_ds9(source)
        elif isinstance(source, Path) and is_text and not (args or kwargs):
            try:
                table = read_table(source)
            except ValueError as error:
                raise FileFormatError(str(error)) from error
        elif isinstance(source, Path) and format in ("fits", "ascii.ecsv"):
            table = self._read_checked(source, *args, format=format, **kwargs)
        else:
            table = Table.read(source, *args, format=format, **kwargs)
        self._check_label(table.meta, source)
        table_formats.from_ecsv(table)
        if _is_spreadsheet(format):
            table_formats.from_csv(
                table, source if isinstance(source, Path) else "table"
            )
        elif "MINKKIND" in table.meta and format in ("fits", None):
            table_formats.from_fits(table)
        table_formats.unquote_text(table)
        return self._cls(table, copy=False)

    @staticmethod
    def _read_checked(path: Path, *args: Any, format: str, **kwargs: Any) -> Table:
        try:
            with path.open("rb") as stream, warnings.catch_warnings():
                warnings.filterwarnings("error", ".*truncated", AstropyUserWarning)
                if format != "fits":
                    kwargs.setdefault("encoding", "utf-8")
                file = stream if format == "fits" and "memmap" not in kwargs else path
                return Table.read(file, *args, format=format, **kwargs)
        except DAMAGE as error:
            raise FileFormatError(
                f"table {path} is cut short, altered or not {format}: {error}"
            ) from error

    def _read_ds9(self, source: Any) -> Table:
        if isinstance(source, Path):
            text = read_text(source)
        else:
            text = (io.StringIO(source) if isinstance(source, str) else source).read()
        label = table_formats.ds9_label(text)
        self._check_label(label, source)
        try:
            table = table_formats.from_ds9(text)
            if table is None:
                parse_regions(text := plain_text(text), "it")  # for its checks
                with warnings.catch_warnings():
                    # The parser only warns of the lines that it leaves out.
                    warnings.simplefilter("error", AstropyUserWarning)
                    regions = Regions.parse(text, format="ds9")
                table = self._cls._from_regions(regions)
                table.meta.update(label)
        except DAMAGE as error:
            raise FileFormatError(
                f"cannot read {source} as a DS9 file of {self._cls.kind}: {error}"
            ) from error
        return table

    def _check_label(self, meta: Any, source: Any) -> None:
        name = source if isinstance(source, Path) else "the input"
        kind, version = meta.get("MINKKIND", self._cls.kind), meta.get("MINKVERS", 1)
        if kind != self._cls.kind:
            raise FileFormatError(
                f"{name} holds {kind}, not {self._cls.kind}; read it with "
                f"{str(kind).removesuffix('s').title()}Table.read"
            )
        if version > FORMAT_VERSION:
            raise FileFormatError(
                f"{name} has the newer format {version}, and this release reads up "
                f"to {FORMAT_VERSION}; upgrade gammapy-minkowski"
            )


class SkyTable(Table):
    """An Astropy table whose rows are regions on the sky."""

    kind: ClassVar[str]
    read = UnifiedReadWriteMethod(SkyTableRead)
    write = UnifiedReadWriteMethod(SkyTableWrite)

    def to_regions(self) -> Regions:
        """Return one region for each row."""
        raise NotImplementedError

    @classmethod
    def _from_regions(cls, regions: Regions) -> Table:
        """Return the columns that regions alone can give."""
        raise NotImplementedError

    def _require(self, *names: str) -> None:
        if missing := [name for name in names if name not in self.colnames]:
            raise ValueError(
                f"regions need the columns {', '.join(missing)}, which this table of "
                f"{self.kind} lacks; select rows, but keep those columns"
            )
