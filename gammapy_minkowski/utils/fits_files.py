"""What the FITS files of tables, calibrations and results have in common."""

import gzip
import io
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning

from ..exceptions import FileFormatError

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
            with warnings.catch_warnings():
                warnings.simplefilter("error", AstropyUserWarning)
                content = _unpacked(stream)
                with fits.open(content, memmap=False, lazy_load_hdus=False) as hdus:
                    _check_label(hdus[0].header, path, kind, version)
                    yield hdus
        except FileFormatError:
            raise
        except DAMAGE as error:
            raise FileFormatError(
                f"{kind} {path} is cut short, altered or not FITS: {error}"
            ) from error


def _unpacked(stream: io.BufferedReader) -> BinaryIO:
    """Unpack a gzip file to its end, where its CRC is: Astropy stops short of it."""
    if not stream.peek(2).startswith(b"\x1f\x8b"):
        return stream
    with gzip.open(stream) as packed:
        return io.BytesIO(packed.read())


def _check_label(header: fits.Header, path: Path, kind: str, version: int) -> None:
    found = header.get("MINKKIND")
    if found != kind:
        other = f" but a {found}" if found else ""
        raise FileFormatError(f"{path} is not a {kind} of gammapy-minkowski{other}")
    if header["MINKVERS"] > version:
        raise FileFormatError(
            f"{kind} {path} has the newer format {header['MINKVERS']}, and this "
            f"release reads up to {version}; upgrade gammapy-minkowski"
        )
