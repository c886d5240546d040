"""What the FITS files of tables, calibrations and results have in common."""

import bz2
import gzip
import json
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning

from ..exceptions import FileFormatError

COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}
# What Astropy raises on a file that is cut short, altered or not FITS.
DAMAGE = (
    AstropyUserWarning,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    TypeError,
    ValueError,
    fits.VerifyError,
    zlib.error,
)


def label(header: fits.Header, kind: str, version: int) -> None:
    """Write the kind of file and its format version into a primary header."""
    header["MINKKIND"] = (kind, "kind of gammapy-minkowski file")
    header["MINKVERS"] = (version, "format version")


@contextmanager
def open_labelled(path: Path, kind: str, version: int) -> Iterator[fits.HDUList]:
    """Open a file of ``kind`` and of a format up to ``version``.

    Whatever shows damage, in the block too, becomes a `FileFormatError`.
    """
    with path.open("rb") as stream:
        try:
            with warnings.catch_warnings(action="error", category=AstropyUserWarning):
                check_compression(path)
                with fits.open(stream, memmap=False, lazy_load_hdus=False) as hdus:
                    check_label(hdus[0].header, path, kind, version)
                    yield hdus
        except FileFormatError:
            raise
        except DAMAGE as error:
            raise FileFormatError(
                f"{kind} {path} is cut short, altered or not FITS: {error}"
            ) from error


def check_compression(path: Path) -> None:
    """Unpack a file to its end, where its CRC is: Astropy stops short of it."""
    with path.open("rb") as raw:
        if unpack := COMPRESSIONS.get(raw.peek(2)[:2]):
            with unpack(raw) as stream:
                while stream.read(2**24):
                    pass


def to_card(value: Any, **options: Any) -> str:
    """Return JSON without the characters that a long FITS string can lose."""
    text = json.dumps(value, separators=(",", ":"), **options)
    return text.translate({ord(sign): f"\\u{ord(sign):04x}" for sign in " '&"})


def check_label(header: fits.Header, path: object, kind: str, version: int) -> None:
    """Refuse a file of another kind, or of a format after ``version``."""
    found = header.get("MINKKIND")
    if found != kind:
        other = f" but a {found}" if found else ""
        raise FileFormatError(f"{path} is not a {kind} of gammapy-minkowski{other}")
    if header["MINKVERS"] > version:
        raise FileFormatError(
            f"{kind} {path} has the newer format {header['MINKVERS']}, and this "
            f"release reads up to {version}; upgrade gammapy-minkowski"
        )
