"""HEALPix maps in FITS tables, as Gammapy, Fermi's tools and healpy write them.

Gammapy's own reader guesses a missing frame, ignores a list of pixels, and fails on
healpy's columns. Its writer keeps single precision only.
"""

import json
import re
from typing import Any

import numpy as np
from astropy.io import fits
from gammapy.maps import HpxGeom, HpxNDMap, MapAxes
from numpy.typing import NDArray

from ..geometry import healpix
from ..utils.healpy_extra import import_healpy
from ..utils.limits import MAX_PIXELS
from .units import read_unit

_FRAMES = {
    "galactic": ("G", "GAL", "GALACTIC"),
    "icrs": ("C", "Q", "CEL", "CELESTIAL", "EQU", "EQUATORIAL", "ICRS", "FK5"),
}
_PIXEL_COLUMNS = ("PIX", "PIXEL")
_EXPOSURE = "HPXEXPOSURES"  # the table that gtexpcube2 writes
_BIN_COLUMN = re.compile(r"(CHANNEL|ENERGY|BIN)\d+", re.IGNORECASE)


def is_healpix(hdu: Any) -> bool:
    """Return whether an extension is a HEALPix map, even one that lacks keywords."""
    header = hdu.header
    marked = str(header.get("PIXTYPE", "")).strip().upper() == "HEALPIX"
    return isinstance(hdu, fits.BinTableHDU) and (
        marked or "NSIDE" in header or "ORDERING" in header
    )


def scheme_of(hdu: fits.BinTableHDU) -> tuple[int, bool, str]:
    """Return NSIDE, whether the ordering is NESTED, and the frame; guess nothing."""
    header = hdu.header
    ordering = str(header.get("ORDERING", "")).strip().upper()
    if ordering not in ("RING", "NESTED", "NEST"):
        found = f"ORDERING = {ordering!r}" if ordering else "no keyword ORDERING"
        raise ValueError(
            f"its HEALPix table has {found}; set it to 'RING' or 'NESTED', since the "
            "wrong one scrambles the sky"
        )
    nside = header.get("NSIDE")
    if nside is None and header.get("ORDER") in range(30):
        nside = 2 ** header["ORDER"]
    nest = ordering != "RING"
    if not isinstance(nside, int) or not import_healpy().isnsideok(nside, nest):
        raise ValueError(
            f"its HEALPix table has NSIDE = {nside!r}; that must be a positive "
            "integer, and for NESTED a power of 2"
        )
    return nside, nest, _frame(hdu)


def _frame(hdu: fits.BinTableHDU) -> str:
    header = hdu.header
    given = str(header.get("COORDSYS") or header.get("COORDTYPE") or "").strip()
    if not given and hdu.name == _EXPOSURE:  # older ones state no more than this
        given = str(header.get("RADECSYS") or header.get("RADESYS") or "").strip()
    for frame, names in _FRAMES.items():
        if given.upper() in names:
            return frame
    found = (
        f"the frame COORDSYS = {given!r}" if given else "no frame (keyword COORDSYS)"
    )
    raise ValueError(
        f"its HEALPix table has {found}, and must be Galactic ('G' or 'GAL') or "
        "equatorial ('C' or 'CEL'); healpy.write_map takes that as coord="
    )


def value_columns(hdu: fits.BinTableHDU) -> list[str]:
    """Return the names of the columns that hold maps."""
    return [name for name in hdu.columns.names if name.upper() not in _PIXEL_COLUMNS]


def read_healpix(
    hdus: fits.HDUList,
    hdu: fits.BinTableHDU,
    *,
    column: str | None = None,
    hdu_bands: str | None = None,
) -> HpxNDMap:
    """Return the map in a table, or in one ``column`` of it. UNSEEN becomes NaN."""
    scheme, names = scheme_of(hdu), [column] if column else value_columns(hdu)
    sparse = str(hdu.header.get("INDXSCHM", "")).strip().upper() == "SPARSE"
    axes = [] if column else _axes(hdus, hdu, hdu_bands)
    shape = [axis.nbin for axis in reversed(axes)]
    if not sparse and len(names) != np.prod(shape):
        raise ValueError(
            f"its HEALPix table has the columns {', '.join(names)}, and "
            + (f"{np.prod(shape)} bins" if axes else "no table of their bins")
            + "; choose one, as in file.fits[COLUMN]"
        )
    if sparse:
        geom = _regular_geom(hdu, scheme, axes)
        data = _sparse_data(hdu, geom)
    else:
        data = np.stack([_values(hdu, name) for name in names])
        geom, data = _on_pixels(hdu, scheme, axes, data)
    meta = json.loads(hdu.header.get("META", "{}"))
    unit = hdu.header.get("BUNIT") or hdu.columns["VALUE" if sparse else names[0]].unit
    unit = read_unit(unit, "cm2 s" if hdu.name == _EXPOSURE else "")
    return HpxNDMap(geom, data.reshape(*shape, -1), meta=meta, unit=unit)


def _axes(hdus: fits.HDUList, hdu: fits.BinTableHDU, name: str | None) -> list[Any]:
    """Return the axes of a table whose columns are bins."""
    name, names = name or hdu.header.get("BANDSHDU"), value_columns(hdu)
    if name is None and all(_BIN_COLUMN.fullmatch(column) for column in names):
        fermi = ["EBOUNDS", "ENERGIES"][:: 1 if names[0].startswith("CHANNEL") else -1]
        name = next((table for table in fermi if table in hdus), None)
    if name is None:
        return []
    if name not in hdus:
        raise ValueError(f"it lacks the extension {name!r}, which holds the bins")
    bands = hdus[name]
    columns = [column.upper() for column in bands.columns.names]
    if "NSIDE" in columns and len(set(bands.data["NSIDE"])) > 1:
        raise ValueError("it has another NSIDE in each bin; write it on one grid")
    if "AXCOLS1" in bands.header:
        return list(MapAxes.from_table_hdu(bands, format="gadf"))
    kind = "fgst-ccube" if "E_MIN" in columns else "fgst-template"
    return list(MapAxes.from_table_hdu(bands, format=kind))


def _values(hdu: fits.BinTableHDU, name: str) -> NDArray[Any]:
    values = np.ravel(hdu.data[name])
    if values.dtype.kind not in "biuf":
        raise ValueError(f"its column {name} holds no real numbers")
    values = values.astype(values.dtype.newbyteorder("="))
    blank = hdu.columns[name].null
    if values.dtype.kind in "iu" and blank is not None and (values == blank).any():
        return np.where(values == blank, np.nan, values)
    return healpix.without_unseen(values)


def _regular_geom(hdu: Any, scheme: tuple[int, bool, str], axes: list[Any]) -> HpxGeom:
    """Return the region that the header names, or else the whole sky."""
    region = str(hdu.header.get("HPX_REG") or hdu.header.get("HPXREGION") or "").strip()
    if region == "explicit":
        raise ValueError(
            "it does not say which pixels it holds (Gammapy drops a list of them); "
            "write it with healpy.write_map(partial=True), or on a DISK region"
        )
    if not region and 12 * scheme[0] ** 2 > MAX_PIXELS:
        raise ValueError(f"the whole sky at NSIDE {scheme[0]} has too many pixels")
    return HpxGeom(*scheme, region or None, axes)


def _numbers(hdu: fits.BinTableHDU, nside: int) -> NDArray[np.int64] | None:
    """Return the pixel of each value, if the table lists them."""
    listed = [name for name in hdu.columns.names if name.upper() in _PIXEL_COLUMNS]
    if not listed or hdu.header.get("INDXSCHM") == "LOCAL":
        return None
    numbers = np.ravel(hdu.data[listed[0]]).astype(np.int64)
    if ((numbers < 0) | (numbers >= 12 * nside**2)).any():
        raise ValueError(f"its column {listed[0]} has pixels that NSIDE {nside} lacks")
    return numbers


def _on_pixels(
    hdu: Any, scheme: tuple[int, bool, str], axes: list[Any], data: NDArray[Any]
) -> tuple[HpxGeom, NDArray[Any]]:
    """Return the geometry of a table's rows, and their data in its order."""
    numbers = _numbers(hdu, scheme[0])
    if numbers is None:
        geom = _regular_geom(hdu, scheme, axes)
        if healpix.size_of(geom) != data.shape[1]:
            raise ValueError(
                f"it holds {data.shape[1]} pixels, but its header (NSIDE {scheme[0]}) "
                f"stands for {healpix.size_of(geom)}"
            )
        return geom, data
    rising, first = np.unique(numbers, return_index=True)
    if not 0 < len(rising) == len(numbers) == data.shape[1]:
        raise ValueError("its list of pixels is empty, or names some twice")
    whole = len(rising) == 12 * scheme[0] ** 2
    if whole or hdu.header.get("HPX_REG") or hdu.header.get("HPXREGION"):
        geom = _regular_geom(hdu, scheme, axes)
        own = healpix.numbers_of(geom)
        if whole if own is None else np.array_equal(own, rising):
            return geom, data[:, first]
    return healpix.listed_geom(*scheme, rising, axes), data[:, first]


def _sparse_data(hdu: fits.BinTableHDU, geom: HpxGeom) -> NDArray[Any]:
    """Return the images of a table that leaves out the pixels that are 0."""
    numbers, values = _numbers(hdu, healpix.nside_of(geom)), _values(hdu, "VALUE")
    if numbers is None:
        raise ValueError("it is a sparse table without the column PIX")
    indices = healpix.grid_of(geom).indices(numbers)
    if (indices < 0).any():
        raise ValueError(f"it has pixels outside its region {geom.region}")
    data = np.zeros((geom.npix.size, healpix.size_of(geom)), dtype=values.dtype)
    data[hdu.data["CHANNEL"] if "CHANNEL" in hdu.columns.names else 0, indices] = values
    return data


def healpix_hdus(value: HpxNDMap, name: str) -> list[fits.BinTableHDU]:
    """Return a map's table, in full precision, and that of its bins, if any."""
    geom, numbers = value.geom, healpix.numbers_of(value.geom)
    header = geom.to_header(format="gadf")
    header["INDXSCHM"] = "IMPLICIT" if numbers is None else "EXPLICIT"
    header["OBJECT"] = "FULLSKY" if numbers is None else "PARTIAL"
    header["META"], header["BUNIT"] = (
        json.dumps(value.meta),
        value.unit.to_string("fits"),
    )
    if healpix.is_listed(geom):
        del header["HPX_REG"]
    images = value.data.reshape(-1, healpix.size_of(geom))
    columns: dict[str, Any] = {} if numbers is None else {"PIX": numbers}
    columns |= {f"CHANNEL{i + 1}": image for i, image in enumerate(images)}
    kinds = [(key, column.dtype) for key, column in columns.items()]
    rows = np.rec.fromarrays(list(columns.values()), dtype=kinds)
    table = fits.BinTableHDU(rows, header, name=name)
    if not geom.axes:
        return [table]
    bands = geom.to_bands_hdu(hdu_bands=f"{name.upper()}_BANDS", format="gadf")
    table.header["BANDSHDU"] = bands.name
    return [table, bands]


def write_healpix(value: HpxNDMap, path: Any) -> None:
    """Write a map to a new file. Gammapy's writer would lose a list of pixels."""
    fits.HDUList([fits.PrimaryHDU(), *healpix_hdus(value, "SKYMAP")]).writeto(path)
