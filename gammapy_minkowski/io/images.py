"""One FITS image as a map, as Gammapy, Fermi's tools, ctools or CIAO write it."""

import re
import warnings
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from gammapy.maps import Map, WcsGeom

from ..geometry import grids
from .bands import FERMI_TABLES, axes_of
from .healpix_files import healpix_hdus, is_healpix, read_healpix
from .units import read_unit

_FURTHER_AXES = re.compile(
    r"(NAXIS|CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)[3-9]"
    r"|(PC|CD)0*([3-9]_?\d+|\d_?0*[3-9])|WCSAXES"
)


def is_sky_image(hdu: Any) -> bool:
    """Return whether an extension is an image with a projection of the sky."""
    projected = str(hdu.header.get("CTYPE1", ""))[4:5] == "-"
    return bool(hdu.is_image and len(hdu.shape) >= 2 and projected)


def map_of(hdus: fits.HDUList, hdu: Any, *, exposure: bool) -> Map:
    """Return the map in ``hdu``. The energies of an ``exposure`` are true ones."""
    if is_healpix(hdu):
        return read_healpix(hdus, hdu, exposure=exposure)
    if not is_sky_image(hdu):
        raise ValueError(f"{hdu.name} holds no image with sky coordinates (WCS)")
    header, data = _sky_header(hdu.header), hdu.data
    unit = read_unit(hdu.header.get("BUNIT"))
    if header["CTYPE1"].startswith(("SLON", "SLAT", "HLON", "HLAT", "HPL")):
        raise ValueError(
            f"its frame ({header['CTYPE1']}) is one that Gammapy's maps cannot have; "
            "bin the events in equatorial or Galactic coordinates"
        )
    axes = _axes(hdus, hdu, exposure)
    geom = grids.with_axes(WcsGeom.from_header(header), axes)
    if exposure and axes and "GTI" in hdus and unit == u.one:
        unit = u.Unit("cm2 s")  # gtexpcube2 does not say so
    if has_weights(hdus) and hdu is hdus[0] and not hdus["WEIGHTS"].data.all():
        data = np.where(hdus["WEIGHTS"].data > 0, data, np.nan)
    return Map.from_geom(geom, data=data.reshape(geom.data_shape), unit=unit)


def has_weights(hdus: fits.HDUList) -> bool:
    """Return whether this is a cube of ctools, whose weight is 0 where not observed."""
    others = (hdu for hdu in hdus[1:] if hdu.name == "WEIGHTS" and hdu.is_image)
    return any(hdu.shape and hdu.shape == hdus[0].shape for hdu in others)


def _sky_header(original: fits.Header) -> fits.Header:
    """Return the header of the two sky axes, in the form that Gammapy reads."""
    header = original.copy()
    for key in {key for key in header if _FURTHER_AXES.fullmatch(key)}:
        header.remove(key, remove_all=True)
    header["NAXIS"] = 2
    for key in filter(header.get, ("CUNIT1", "CUNIT2")):
        header[key] = read_unit(header[key], "deg").to_string("fits")
    keys = [[f"CD{i}_{j}" for j in (1, 2)] for i in (1, 2)]
    if any(key in header for row in keys for key in row):
        matrix = [[header.pop(key, 0.0) for key in row] for row in keys]
        if not any(key.replace("CD", "PC") in header for row in keys for key in row):
            _set_matrix(header, matrix)
    return header


def _set_matrix(header: fits.Header, matrix: list[list[float]]) -> None:
    """Write a CD matrix as CDELT and PC, as Gammapy takes CDELT for a pixel."""
    for i, row in enumerate(matrix, start=1):
        scale = float(np.copysign(np.hypot(row[0], row[1]), row[i - 1]))
        if not scale:
            raise ValueError("its CD matrix gives the pixels no size")
        header[f"CDELT{i}"] = scale
        header.remove(f"CROTA{i}", ignore_missing=True)
        for j, value in enumerate(row, start=1):
            header[f"PC{i}_{j}"] = value / scale


def _axes(hdus: fits.HDUList, hdu: Any, exposure: bool) -> list[Any]:
    """Return the further axes. Those of length one are dropped, unless described."""
    n_planes = int(np.prod(hdu.shape[:-2]))
    if (bands := hdu.header.get("BANDSHDU")) not in (None, *FERMI_TABLES):
        return axes_of(hdus[bands], n_planes, exposure=exposure)
    if len(hdu.shape) > 2 and max(hdu.shape[:-2]) == n_planes:
        rows = {"EBOUNDS": [n_planes], "ENERGIES": [max(n_planes, 2), n_planes + 1]}
        for name in FERMI_TABLES:
            if name in hdus and len(hdus[name].data) in rows[name]:
                return axes_of(hdus[name], n_planes, exposure=exposure)
    if n_planes > 1:
        raise ValueError(
            f"its image has the shape {hdu.shape}, but no table EBOUNDS or ENERGIES "
            "gives the energies of that many planes; sum the planes, or add the table"
        )
    return []


def map_hdus(value: Map, name: str) -> list[Any]:
    """Return a map's extensions. Gammapy's writers drop distortions and pixel lists."""
    if value.geom.is_hpx:
        return healpix_hdus(value, name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some non-standard WCS keywords")
        image, *bins = value.to_hdulist(hdu=name)[1:]
    if not value.geom.is_region and value.geom.wcs.sip is not None:
        image.header.update(value.geom.wcs.to_header(relax=True))
    return [image, *bins]


def write_map(value: Map, path: Any) -> None:
    """Write a map to a new file."""
    fits.HDUList([fits.PrimaryHDU(), *map_hdus(value, "SKYMAP")]).writeto(path)
