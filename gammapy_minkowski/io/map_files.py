"""FITS files of maps and datasets, with errors that name the file."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.wcs import FITSFixedWarning
from gammapy.datasets import MapDataset, MapDatasetOnOff
from gammapy.maps import LabelMapAxis, Map

from ..exceptions import IgnoredInputWarning, warn
from ..geometry import grids
from ..utils.fits_files import COMPRESSIONS, DAMAGE, check_compression
from .extensions import split_extension
from .healpix_files import is_healpix, read_healpix, scheme_of, value_columns
from .images import has_weights, is_sky_image, map_of

_PARTS = "counts background counts_off acceptance acceptance_off mask_safe mask_fit"


def is_fits(path: Path) -> bool:
    """Return whether a file starts as FITS does, or is compressed."""
    file, extension = split_extension(path)
    with file.open("rb") as stream:
        found = stream.read(9).startswith((b"SIMPLE  =", *COMPRESSIONS))
    if extension is not None and not found:
        raise ValueError(f"{file} is not a FITS file, so it has no [{extension}]")
    return found


def check_header(header: fits.Header) -> None:
    """Refuse an image that is too large to load, or whose shape is not numbers."""
    lengths = tuple(header[f"NAXIS{n + 1}"] for n in range(header.get("NAXIS", 0)))
    if header.get("XTENSION", "IMAGE") == "IMAGE":
        grids.check_size("the image", lengths)
    # Gammapy evaluates this keyword as Python code.
    if not re.fullmatch(r"[\d(), ]*", str(header.get("WCSSHAPE", ""))):
        raise ValueError(f"WCSSHAPE is {header['WCSSHAPE']!r}, which is no shape")


@contextmanager
def open_fits(path: Path) -> Iterator[fits.HDUList]:
    """Open a whole file; any sign of damage, in the block too, is a `ValueError`."""
    if not is_fits(path):
        raise ValueError(f"{path} is not a FITS file")
    file = split_extension(path)[0]
    try:
        with warnings.catch_warnings(), file.open("rb") as stream:
            warnings.filterwarnings("error", "File may .* truncated|Error validating")
            warnings.simplefilter("ignore", FITSFixedWarning)
            with fits.open(stream, memmap=False) as hdus:
                for hdu in hdus:
                    check_header(hdu.header)
                check_compression(file)
                yield hdus
    except DAMAGE as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def chosen_hdu(hdus: fits.HDUList, path: Path) -> Any:
    """Return the extension that ``path`` ends in, as ``[ON]`` or ``[2]``, or `None`.

    The name of a HEALPix column chooses its table.
    """
    if (choice := split_extension(path)[1]) is None:
        return None
    if isinstance(choice, int):
        found = list(hdus)[choice : choice + 1]
    else:
        name, _, version = (part.strip() for part in choice.upper().partition(","))
        found = [hdu for hdu in hdus if hdu.name.upper() == name]
        found = [hdu for hdu in found if version in ("", str(hdu.ver))]
        found = found or [hdu for hdu in hdus if _chosen_column(hdu, path)]
    if len(found) != 1:
        cause = "several extensions" if found else "no extension"
        raise ValueError(f"it has {cause} [{choice}]; it holds {_listing(hdus, hdus)}")
    return found[0]


def _chosen_column(hdu: Any, path: Path) -> str | None:
    """Return the column of a HEALPix table that ``path`` ends in, if it does."""
    choice = str(split_extension(path)[1]).upper()
    names = value_columns(hdu) if is_healpix(hdu) and hdu.name != choice else []
    return next((name for name in names if name.upper() == choice), None)


def _listing(hdus: fits.HDUList, some: Any) -> str:
    return ", ".join(f"[{hdus.index(hdu)}] {hdu.name}".strip() for hdu in some)


def read_map(path: Path, *, exposure: bool = False) -> Map:
    """Read the one map in a file or extension, which must not be a dataset."""
    data = read_data(path, exposure=exposure)
    if not isinstance(data, Map):
        part = "EXPOSURE" if exposure else "BACKGROUND"
        raise ValueError(
            f"{path} holds a dataset, but a single map is needed here; choose one, as "
            f"in {path.name}[{part}]"
        )
    return data


def read_data(
    path: Path, name: str | None = None, *, rename: bool = False, exposure: bool = False
) -> Map | MapDataset:
    """Read a map, a dataset or an On/Off dataset, whichever the file holds.

    ``name`` is given to a dataset whose file records none, or with ``rename`` to any.
    """
    with open_fits(path) as hdus:
        if (hdu := chosen_hdu(hdus, path)) is not None:
            if column := _chosen_column(hdu, path):
                return read_healpix(hdus, hdu, column=column)
            return map_of(hdus, hdu, exposure=exposure)
        if kind := hdus[0].header.get("MINKKIND"):
            raise ValueError(f"it is a {kind} of gammapy-minkowski, not an input")
        if "EVENTS" in hdus:
            raise ValueError("it is an event list; reduce it with make_datasets")
        maps = [hdu for hdu in hdus if is_sky_image(hdu) or is_healpix(hdu)]
        if has_weights(hdus):
            maps = [hdu for hdu in maps if hdu.name != "WEIGHTS"]
        parts = ["COUNTS_BANDS", "BACKGROUND", "COUNTS_OFF"]
        parts += [] if hdus[0].name == "COUNTS" else ["EXPOSURE", "MASK_SAFE"]
        if len(maps) > 1 and "COUNTS" in hdus and any(part in hdus for part in parts):
            return _dataset(hdus, name if rename else hdus[0].header.get("NAME", name))
        if len(maps) > 1:
            advice = f"several images ({_listing(hdus, maps)}); choose one, as in "
            advice += f"{path.name}[{maps[1].name or hdus.index(maps[1])}]"
            if maps[0] is not hdus[0]:
                raise ValueError(f"it holds {advice}")
            warn(f"{path}: the primary image is used, of {advice}", IgnoredInputWarning)
        maps = maps or [hdu for hdu in hdus if hdu.is_image and hdu.shape]
        if not maps:
            raise ValueError("it holds no image; spectra and tables cannot be searched")
        return map_of(hdus, maps[0], exposure=exposure)


def _dataset(hdus: fits.HDUList, name: str | None) -> MapDataset:
    kind = MapDatasetOnOff if "COUNTS_OFF" in hdus else MapDataset
    for hdu in filter(is_healpix, hdus):
        scheme_of(hdu)  # Gammapy would guess what is missing
    dataset = kind.from_hdulist(hdus, name=name)
    for part in _PARTS.split():
        if part in hdus and (value := getattr(dataset, part)) is not None:
            # Gammapy sorts labels but not their planes, and reads any weight as True.
            has_labels = any(isinstance(axis, LabelMapAxis) for axis in value.geom.axes)
            is_float = hdus[part].is_image and hdus[part].data.dtype.kind == "f"
            if has_labels or (part.startswith("mask") and is_float):
                setattr(dataset, part, map_of(hdus, hdus[part], exposure=False))
    return dataset
