"""HEALPix maps in FITS tables, as Gammapy, Fermi's tools and healpy write them.

Gammapy's own reader guesses a missing frame, ignores a list of pixels, and fails on
healpy's columns. Its writer keeps single precision only.
"""

import json
import math
import re
from typing import Any

import numpy as np
from astropy.io import fits
from gammapy.maps import HpxGeom, HpxNDMap
from numpy.typing import NDArray

from ..geometry import healpix
from ..utils.healpy_extra import import_healpy
from ..utils.limits import MAX_PIXELS
from .bands import FERMI_TABLES, axes_of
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
    marks = ("PIXTYPE", "NSIDE", "ORDERING")
    return isinstance(hdu, fits.BinTableHDU) and any(key in hdu.header for key in marks)


def _word(hdu: Any, *keys: str) -> str:
    """Return the first of these keywords that has a value, in upper case."""
    return str(next(filter(None, map(hdu.header.get, keys)), "")).strip().upper()


def is_moc(hdu: Any) -> bool:
    """Return whether an extension lists cells of the sky, without values."""
    ordering, kind = hdu.header.get("ORDERING"), hdu.header.get("MOCDIM", "SPACE")
    return ordering in ("NUNIQ", "RANGE") and kind == "SPACE" and len(hdu.columns) == 1


def scheme_of(hdu: fits.BinTableHDU, bands: Any = None) -> tuple[int, bool, str]:
    """Return NSIDE, whether the ordering is NESTED, and the frame; guess nothing."""
    header, ordering = hdu.header, _word(hdu, "ORDERING")
    if ordering in ("NUNIQ", "RANGE"):
        raise ValueError(
            "it is a multi-order HEALPix file. Such a probability map can be the "
            "prior, and a coverage of the sky (MOC) a mask; other maps need one NSIDE"
        )
    if ordering not in ("RING", "NESTED", "NEST"):
        found = f"ORDERING = {ordering!r}" if ordering else "no keyword ORDERING"
        raise ValueError(
            f"its HEALPix table has {found}; set it to 'RING' or 'NESTED', since the "
            "wrong one scrambles the sky"
        )
    nside = header.get("NSIDE")
    if nside is None and header.get("ORDER") in range(30):
        nside = 2 ** header["ORDER"]
    if bands is not None and "NSIDE" in map(str.upper, bands.columns.names):
        nside = int(bands.data["NSIDE"][0])  # which overrules the header
    nest = ordering != "RING"
    if not isinstance(nside, int) or not import_healpy().isnsideok(nside, nest):
        raise ValueError(
            f"its HEALPix table has NSIDE = {nside!r}; that must be a positive "
            "integer, and for NESTED a power of 2"
        )
    return nside, nest, frame_of(hdu)


def frame_of(hdu: fits.BinTableHDU) -> str:
    """Return "galactic" or "icrs", or refuse a table that does not say."""
    older = ("RADECSYS", "RADESYS") if hdu.name == _EXPOSURE else ()  # they say no more
    given = _word(hdu, "COORDSYS", "COORDTYPE", *older)
    for frame, names in _FRAMES.items():
        if given.upper() in names:
            return frame
    found = f"COORDSYS = {given!r}" if given else "no frame (keyword COORDSYS)"
    advice = "healpy.write_map takes that as coord="
    if hdu.name == _EXPOSURE:
        advice = "set it to the coordsys of gtexpcube2's counts map, with fits.setval"
    raise ValueError(
        f"its HEALPix table has {found}, and must be Galactic ('G' or 'GAL') or "
        f"equatorial ('C' or 'CEL'); {advice}"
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
    exposure: bool = False,
) -> HpxNDMap:
    """Return the map in a table, or in one ``column`` of it. UNSEEN becomes NaN."""
    names, bands = value_columns(hdu), _bands(hdus, hdu, hdu_bands)
    scheme, exposure = scheme_of(hdu, bands), exposure or hdu.name == _EXPOSURE
    axes, sparse = [], _word(hdu, "INDXSCHM") == "SPARSE"
    if column:
        names = [column]
    elif bands is not None:
        axes = axes_of(bands, 0 if sparse else len(names), exposure=exposure)
    shape = [axis.nbin for axis in reversed(axes)]
    if not sparse and len(names) != np.prod(shape):
        raise ValueError(
            f"its HEALPix table has the columns {', '.join(names)}, and "
            + (f"{np.prod(shape)} bins" if axes else "no table of their bins")
            + "; choose one, as in file.fits[COLUMN]"
        )
    if sparse:
        geom, data = _sparse_data(hdu, _regular_geom(hdu, scheme, axes))
    else:
        geom, data = _on_pixels(hdu, scheme, axes, names)
    meta = json.loads(hdu.header.get("META", "{}"))
    unit = hdu.header.get("BUNIT") or hdu.columns["VALUE" if sparse else names[0]].unit
    unit = read_unit(unit, "cm2 s" if hdu.name == _EXPOSURE else "")
    return HpxNDMap(geom, data.reshape(*shape, -1), meta=meta, unit=unit)


def _bands(hdus: fits.HDUList, hdu: fits.BinTableHDU, name: str | None) -> Any:
    """Return the table of bins, if the columns are bins."""
    name, names = name or hdu.header.get("BANDSHDU"), value_columns(hdu)
    if name is None and names and all(map(_BIN_COLUMN.fullmatch, names)):
        tables = FERMI_TABLES[:: 1 if names[0].upper().startswith("CHANNEL") else -1]
        name = next((table for table in tables if table in hdus), None)
    return None if name is None else hdus[name]


def _values(hdu: fits.BinTableHDU, name: str) -> NDArray[Any]:
    values = np.ravel(hdu.data[name])
    if values.dtype.kind not in "biuf":
        raise ValueError(f"its column {name} holds no real numbers")
    values = values.astype(values.dtype.newbyteorder("="))
    for blank in (hdu.columns[name].null, hdu.header.get("BAD_DATA")):
        if isinstance(blank, int | float) and (values == blank).any():
            values = np.where(values == blank, np.nan, values)
    return healpix.without_unseen(values)


def _regular_geom(hdu: Any, scheme: tuple[int, bool, str], axes: list[Any]) -> HpxGeom:
    """Return the region that the header names, or else the whole sky."""
    region, share = _word(hdu, "HPX_REG", "HPXREGION"), 1.0
    if region == "EXPLICIT":
        raise ValueError(
            "it does not say which pixels it holds (Gammapy drops a list of them); "
            "write it with healpy.write_map(partial=True), or on a DISK region"
        )
    values = re.split("[(,)]", region)[1:-1]
    if region.startswith("DISK") or not region:
        share = math.sin(math.radians(float(values[2]) if region else 180) / 2) ** 2
        share *= math.prod(axis.nbin for axis in axes)
    if region.startswith("DISK_INC") and len(values) == 3:
        region = f"{region[:-1]},4)"  # healpy's default, which Gammapy lacks
    # Gammapy finds the pixels of any other region by going through the whole sky.
    if 12 * scheme[0] ** 2 * share > MAX_PIXELS:
        raise ValueError(
            f"{region or 'the whole sky'} at NSIDE {scheme[0]} has too many pixels; "
            f"the limit is {MAX_PIXELS:,}"
        )
    return HpxGeom(*scheme, region or None, axes)


def _numbers(hdu: fits.BinTableHDU, nside: int) -> NDArray[np.int64] | None:
    """Return the pixel of each value, if the table lists them."""
    listed = [name for name in hdu.columns.names if name.upper() in _PIXEL_COLUMNS]
    if not listed:
        return None
    numbers = np.ravel(hdu.data[listed[0]]).astype(np.int64)
    if ((numbers < 0) | (numbers >= 12 * nside**2)).any():
        raise ValueError(f"its column {listed[0]} has pixels that NSIDE {nside} lacks")
    return numbers


def _on_pixels(
    hdu: Any, scheme: tuple[int, bool, str], axes: list[Any], names: list[str]
) -> tuple[HpxGeom, NDArray[Any]]:
    """Return the geometry of a table's rows, and their data in its order."""
    data = np.stack([_values(hdu, name) for name in names])
    numbers, size = _numbers(hdu, scheme[0]), data.shape[1]
    if numbers is not None:
        rising, first = np.unique(numbers, return_index=True)
        if not 0 < len(rising) == len(numbers) == size:
            raise ValueError("its list of pixels is empty, or names some twice")
        data = data[:, first]
    if size == 12 * scheme[0] ** 2:  # whatever region a tool has left in the header
        return HpxGeom(*scheme, None, axes), data
    if numbers is not None and not _word(hdu, "HPX_REG", "HPXREGION"):
        return healpix.listed_geom(*scheme, rising, axes), data
    geom = _regular_geom(hdu, scheme, axes)
    if numbers is not None:
        if _word(hdu, "INDXSCHM") == "LOCAL":  # counted in the region
            rising = healpix.grid_of(geom).numbers(rising).astype(np.int64)
        if not np.array_equal(np.asarray(healpix.numbers_of(geom)), rising):
            geom = healpix.listed_geom(*scheme, rising, axes)
    if healpix.size_of(geom) != size:
        raise ValueError(
            f"it holds {size} pixels, but its header (NSIDE {scheme[0]}) stands for "
            f"{healpix.size_of(geom)}"
        )
    return geom, data


def _sparse_data(hdu: fits.BinTableHDU, geom: HpxGeom) -> tuple[HpxGeom, Any]:
    """Return the images of a table that leaves out the pixels that are 0."""
    numbers, values = _numbers(hdu, healpix.nside_of(geom)), _values(hdu, "VALUE")
    indices = (
        np.array(-1) if numbers is None else healpix.grid_of(geom).indices(numbers)
    )
    if (indices < 0).any():
        raise ValueError(f"its column PIX is missing, or goes beyond {geom.region}")
    data = np.zeros((geom.npix.size, healpix.size_of(geom)), dtype=values.dtype)
    has_bins = "CHANNEL" in map(str.upper, hdu.columns.names)
    data[hdu.data["CHANNEL"] if has_bins else 0, indices] = values
    return geom, data


def healpix_hdus(value: HpxNDMap, name: str) -> list[fits.BinTableHDU]:
    """Return a map's table, in full precision, and that of its bins, if any."""
    geom, numbers = value.geom, healpix.numbers_of(value.geom)
    header = geom.to_header(format="gadf")
    header["INDXSCHM"] = "IMPLICIT" if numbers is None else "EXPLICIT"
    header["OBJECT"] = "FULLSKY" if numbers is None else "PARTIAL"
    header.update(META=json.dumps(value.meta), BUNIT=value.unit.to_string("fits"))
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
