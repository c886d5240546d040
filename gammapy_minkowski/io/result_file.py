"""The FITS file of a result: Gammapy's own map extensions, and one JSON header.

Format 2 adds the estimator's name, the attachments, and the table ``BANDS``. In
format 3 the attachments hold the planes.
"""

import gzip
import io
import json
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from astropy.wcs import FITSFixedWarning
from gammapy.maps import LabelMapAxis, Map
from numpy.typing import NDArray

from ..geometry import grids
from ..utils.files import PathLike, atomic_write, expand_path
from ..utils.fits_files import check_label, label, open_labelled, to_card
from .healpix_files import is_healpix, read_healpix
from .images import map_hdus
from .map_files import check_header

KIND = "result"
FORMAT_VERSION = 3
_ESTIMATOR_OF_FORMAT_1 = "MinkowskiMapEstimator"
_SHARED_BANDS = "BANDS"  # where Gammapy's `Maps.read` looks for the axes


class Stored(NamedTuple):
    """All that a file holds; ``meta["estimator"]`` says what made it."""

    maps: Mapping[str, Map]
    meta: dict[str, Any]
    attachments: dict[str, NDArray[Any]]


def to_hdulist(result: Stored, hdu_bands: str | None = None) -> fits.HDUList:
    """Return one extension for each map and attachment, and tables of the axes.

    The maps share the table ``hdu_bands``. Without one, each has its own.
    """
    hdus = fits.HDUList([fits.PrimaryHDU()])
    header = hdus[0].header
    label(header, KIND, FORMAT_VERSION)
    header["MINKESTI"] = (result.meta["estimator"], "estimator that made it")
    header["MINKMAPS"] = to_card(list(result.maps))
    header["MINKMETA"] = to_card(result.meta)
    header["MINKATTS"] = to_card(list(result.attachments))
    shared_name, shared_axes = _bands_name(hdu_bands, result.maps), None
    for name, value in result.maps.items():
        axes = value.geom.axes
        plain = _with_axes(value, [_in_ascii(axis) for axis in axes])
        image, *bins = map_hdus(plain, name)
        image.header["MINKAXES"] = to_card([_record(axis) for axis in axes])
        shared = []
        if shared_axes is None:
            shared_axes = axes
            shared = [bins[0].copy() if bins else fits.BinTableHDU()]
            shared[0].name = shared_name
        if hdu_bands and bins and (axes is shared_axes or axes == shared_axes):
            image.header["BANDSHDU"], bins = shared_name, []
        hdus.extend([image, *shared, *bins])
    for number, array in enumerate(result.attachments.values()):
        hdus.append(_attachment_hdu(number, array))
    return hdus


def _bands_name(hdu_bands: Any, maps: Mapping[str, Map]) -> str:
    hdu_bands = _SHARED_BANDS if hdu_bands is None else hdu_bands
    taken = {"", "PRIMARY", *(name.upper() for name in maps)}
    if not isinstance(hdu_bands, str) or hdu_bands.upper() in taken:
        raise ValueError(
            f"hdu_bands must be a name that no map has, or None, got {hdu_bands!r}"
        )
    return hdu_bands.upper()


def _in_ascii(axis: Any) -> Any:
    """Return an axis that FITS can hold; `_record` keeps its true name and labels."""
    labels = axis.center if isinstance(axis, LabelMapAxis) else []
    name, *plain = (
        str(t).encode("unicode_escape").decode() for t in (axis.name, *labels)
    )
    return _renamed(axis, name, plain)


def _renamed(axis: Any, name: str, labels: list[str] | None) -> Any:
    if labels:
        return LabelMapAxis(labels, name=name)
    return axis if name == axis.name else axis.rename(name)


def _record(axis: Any) -> dict[str, Any]:
    """Return what Gammapy's reader loses: the name's case, and the labels' order."""
    labels = axis.center.tolist() if isinstance(axis, LabelMapAxis) else None
    return {"name": axis.name, "labels": labels}


def _with_axes(value: Map, axes: list[Any]) -> Map:
    geom = value.geom
    if all(new is old for new, old in zip(axes, geom.axes, strict=True)):
        return value
    geom = (
        geom.to_image().to_cube(axes) if geom.is_region else grids.with_axes(geom, axes)
    )
    return Map.from_geom(geom, data=value.data, meta=value.meta, unit=value.unit)


def _read_map(hdus: fits.HDUList, name: str, hdu_bands: str | None) -> Map:
    header = hdus[name].header
    check_header(header)
    records = json.loads(header["MINKAXES"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FITSFixedWarning)  # dates of a time axis
        hdu_bands = hdu_bands if records else None
        if is_healpix(hdus[name]):
            value = read_healpix(hdus, hdus[name], hdu_bands=hdu_bands)
        else:
            value = Map.from_hdulist(hdus, hdu=name, hdu_bands=hdu_bands)
    axes = [_renamed(a, **own) for a, own in zip(value.geom.axes, records, strict=True)]
    value.data = value.data.astype(value.data.dtype.newbyteorder("="))
    return _with_axes(value, axes)


def _attachment_hdu(number: int, array: NDArray[Any]) -> fits.BinTableHDU:
    """Return an array as the bytes of its ``.npy`` file, which keep shape and type.

    It is a table, since Gammapy takes each image of a file for a map.
    """
    content = io.BytesIO()
    np.save(content, array, allow_pickle=False)
    column = fits.Column("NPY", "B", array=np.frombuffer(content.getvalue(), np.uint8))
    return fits.BinTableHDU.from_columns([column], name=f"ATTACHMENT_{number}")


def _read_attachment(hdus: fits.HDUList, number: int) -> NDArray[Any]:
    content = hdus[f"ATTACHMENT_{number}"].data["NPY"].tobytes()
    return np.asarray(np.load(io.BytesIO(content), allow_pickle=False))


def from_hdulist(hdus: fits.HDUList, hdu_bands: str | None = None) -> Stored:
    """Return what `to_hdulist` was given, in native byte order."""
    header = hdus[0].header
    check_label(header, "hdulist", KIND, FORMAT_VERSION)
    if hdu_bands is not None and hdu_bands not in hdus:
        if hdu_bands != _SHARED_BANDS:
            raise ValueError(
                f"hdu_bands: there is no extension {hdu_bands!r}; leave it out, and "
                "each map finds its own table of bins"
            )
        hdu_bands = None  # Gammapy's default, which format 1 lacks
    names = json.loads(header["MINKMAPS"])
    maps = {name: _read_map(hdus, name, hdu_bands) for name in names}
    meta = json.loads(header["MINKMETA"])
    if header["MINKVERS"] == 1:
        return Stored(maps, meta | {"estimator": _ESTIMATOR_OF_FORMAT_1}, {})
    attached = enumerate(json.loads(header["MINKATTS"]))
    attachments = {name: _read_attachment(hdus, number) for number, name in attached}
    return Stored(maps, meta | {"estimator": header["MINKESTI"]}, attachments)


def write(
    path: PathLike, hdus: fits.HDUList, *, overwrite: bool, checksum: bool = True
) -> None:
    """Write a result, atomically."""
    with atomic_write(path, overwrite=overwrite) as partial:
        if partial.suffix != ".gz":
            hdus.writeto(partial, checksum=bool(checksum))
            return
        content = io.BytesIO()  # Astropy's own gzip takes several times as long
        hdus.writeto(content, checksum=bool(checksum))
        partial.write_bytes(gzip.compress(content.getbuffer(), 6, mtime=0))


def read(path: PathLike, *, checksum: bool = True) -> Stored:
    """Read a result, and refuse one that is cut short or, by ``checksum``, altered."""
    with open_labelled(expand_path(path), KIND, FORMAT_VERSION) as hdus:
        if checksum:
            _verify(hdus)
        return from_hdulist(hdus)


def _verify(hdus: fits.HDUList) -> None:
    """Check each header and its data, unless the file was written without sums."""
    if not any("CHECKSUM" in hdu.header or "DATASUM" in hdu.header for hdu in hdus):
        return
    for hdu in hdus:
        if hdu.verify_datasum() != 1 or hdu.verify_checksum() != 1:
            raise ValueError(
                f"the checksum of {hdu.name} is wrong; if you changed the file on "
                "purpose, read it with checksum=False"
            )
