"""The FITS file of a result: Gammapy's own map extensions, and one JSON header."""

import gzip
import io
import json
import warnings
from collections.abc import Mapping
from typing import Any

from astropy.io import fits
from astropy.wcs import FITSFixedWarning
from gammapy.maps import LabelMapAxis, Map

from ..exceptions import FileFormatError
from ..geometry import grids
from ..utils.files import PathLike, atomic_write, expand_path
from ..utils.fits_files import label, open_labelled
from .map_files import check_header

KIND = "result"
FORMAT_VERSION = 1

Stored = tuple[dict[str, Map], dict[str, Any]]


def to_hdulist(maps: Mapping[str, Map], meta: Mapping[str, Any]) -> fits.HDUList:
    """Return one image extension for each map, with its axes in a table."""
    hdus = fits.HDUList([fits.PrimaryHDU()])
    label(hdus[0].header, KIND, FORMAT_VERSION)
    hdus[0].header["MINKMAPS"] = _to_card(list(maps))
    hdus[0].header["MINKMETA"] = _to_card(meta)
    for name, value in maps.items():
        image, *bins = value.to_hdulist(hdu=name)[1:]
        image.header["MINKAXES"] = _to_card([_record(ax) for ax in value.geom.axes])
        hdus.extend([image, *bins])
    return hdus


def _record(axis: Any) -> dict[str, Any]:
    """Return what Gammapy's reader loses: the name's case, and the labels' order."""
    labels = axis.center.tolist() if isinstance(axis, LabelMapAxis) else None
    return {"name": axis.name, "labels": labels}


def _read_map(hdus: fits.HDUList, name: str) -> Map:
    header = hdus[name].header
    check_header(header)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FITSFixedWarning)  # dates of a time axis
        value = Map.from_hdulist(hdus, hdu=name)
    axes = []
    for axis, record in zip(
        value.geom.axes, json.loads(header["MINKAXES"]), strict=True
    ):
        if record["labels"] is not None:
            axis = LabelMapAxis(record["labels"], name=record["name"])
        elif record["name"] != axis.name:
            axis = axis.rename(record["name"])
        axes.append(axis)
    data = value.data.astype(value.data.dtype.newbyteorder("="))
    geom = grids.with_axes(value.geom, axes)
    return Map.from_geom(geom, data=data, meta=value.meta, unit=value.unit)


def _to_card(value: Any) -> str:
    """Return JSON without the characters that a long FITS string can lose."""
    text = json.dumps(value, separators=(",", ":"))
    for character in " '&":
        text = text.replace(character, f"\\u{ord(character):04x}")
    return text


def from_hdulist(hdus: fits.HDUList) -> Stored:
    """Return the maps, in native byte order, and the meta data."""
    header = hdus[0].header
    if header.get("MINKKIND") != KIND or header["MINKVERS"] > FORMAT_VERSION:
        raise FileFormatError(
            f"these HDUs are not a {KIND} of gammapy-minkowski, or of a newer format"
        )
    maps = {name: _read_map(hdus, name) for name in json.loads(header["MINKMAPS"])}
    return maps, json.loads(header["MINKMETA"])


def write(path: PathLike, hdus: fits.HDUList, *, overwrite: bool) -> None:
    """Write a result with checksums, atomically."""
    with atomic_write(path, overwrite=overwrite) as partial:
        name = expand_path(path).name
        if not name.endswith(".gz"):
            hdus.writeto(partial, checksum=True)
            return
        # A gzip file records a name, which must not be the temporary one.
        content = io.BytesIO()
        hdus.writeto(content, checksum=True)
        with partial.open("wb") as raw, gzip.GzipFile(name, "wb", 6, raw, 0) as stream:
            stream.write(content.getbuffer())


def read(path: PathLike) -> Stored:
    """Read a result, and refuse one whose data are cut short or altered."""
    with open_labelled(expand_path(path), KIND, FORMAT_VERSION) as hdus:
        for hdu in hdus:
            if hdu.verify_datasum() == 0:
                raise ValueError(f"the checksum of {hdu.name} is wrong")
        return from_hdulist(hdus)
