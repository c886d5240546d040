"""Gammapy's FITS files of maps and datasets, with errors that name the file."""

import gzip
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from astropy.io import fits
from astropy.wcs import FITSFixedWarning
from gammapy.datasets import MapDataset, MapDatasetOnOff
from gammapy.maps import Map

from ..geometry import grids
from ..utils.fits_files import DAMAGE


def is_fits(path: Path) -> bool:
    """Return whether a file starts as FITS does, or is compressed."""
    with path.open("rb") as stream:
        return stream.read(9).startswith((b"SIMPLE  =", b"\x1f\x8b"))


def check_header(header: fits.Header) -> None:
    """Refuse an image that is too large to load, or whose shape is not numbers."""
    lengths = tuple(header[f"NAXIS{n + 1}"] for n in range(header.get("NAXIS", 0)))
    if header.get("XTENSION", "IMAGE") == "IMAGE":
        grids.check_size("the image", lengths)
    # Gammapy evaluates this keyword as Python code.
    if not re.fullmatch(r"[\d(), ]*", str(header.get("WCSSHAPE", ""))):
        raise ValueError(f"WCSSHAPE is {header['WCSSHAPE']!r}, which is no shape")


@contextmanager
def _open(path: Path) -> Iterator[fits.HDUList]:
    if not is_fits(path):
        raise ValueError(f"{path} is not a FITS file")
    try:
        with warnings.catch_warnings(), path.open("rb") as stream:
            warnings.filterwarnings("error", "File may have been truncated")
            warnings.filterwarnings("error", "Error validating header")
            warnings.simplefilter("ignore", FITSFixedWarning)
            compressed = stream.peek(2).startswith(b"\x1f\x8b")
            with fits.open(stream, memmap=False) as hdus:
                for hdu in hdus:
                    check_header(hdu.header)
                if compressed:
                    _check_gzip(path)
                yield hdus
    except DAMAGE as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def _check_gzip(path: Path) -> None:
    """Raise for a file that is cut short, which Astropy takes for a shorter one."""
    with gzip.open(path) as stream:
        while stream.read(2**24):
            pass


def read_map(path: Path) -> Map:
    """Read the first map in a file, which must not be a dataset."""
    data = read_data(path)
    if not isinstance(data, Map):
        raise ValueError(f"{path} holds a dataset, but a single map is needed here")
    return data


def read_data(path: Path, name: str | None = None) -> Map | MapDataset:
    """Read a map, a dataset or an On/Off dataset, whichever the file holds.

    ``name`` is given to a dataset whose file records none.
    """
    with _open(path) as hdus:
        images = [hdu.name for hdu in hdus if hdu.is_image and hdu.shape]
        if "MINKKIND" in hdus[0].header:
            kind = hdus[0].header["MINKKIND"]
            raise ValueError(f"it is a {kind} of gammapy-minkowski, not an input")
        if "EVENTS" in hdus:
            raise ValueError("it is an event list; reduce it to a MapDataset first")
        if "COUNTS" in hdus and len(images) > 1:
            kind = MapDatasetOnOff if "COUNTS_OFF" in hdus else MapDataset
            return kind.from_hdulist(hdus, name=hdus[0].header.get("NAME", name))
        if not images:
            raise ValueError(
                "it holds no image; spectra and HEALPix maps cannot be scanned"
            )
        if "CTYPE1" not in hdus[images[0]].header:
            raise ValueError("its image has no sky coordinates (WCS)")
        return Map.from_hdulist(hdus, hdu=images[0])
