"""One FITS image as a map, as Gammapy, Fermi's tools, ctools or CIAO write it."""

import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from gammapy.maps import Map, MapAxis, WcsGeom

from ..geometry import grids
from .healpix_files import is_healpix, read_healpix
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
        return read_healpix(hdus, hdu)
    if not (hdu.is_image and hdu.shape):
        raise ValueError(f"its extension {hdu.name} holds no image")
    if not is_sky_image(hdu):
        raise ValueError("its image has no sky coordinates (WCS) on its first two axes")
    header, data = _sky_header(hdu.header), hdu.data
    unit = read_unit(hdu.header.get("BUNIT"))
    if header["CTYPE1"].startswith(("SLON", "SLAT", "HLON", "HLAT", "HPL")):
        raise ValueError(
            f"its frame ({header['CTYPE1']}) is one that Gammapy's maps cannot have; "
            "bin the events in equatorial or Galactic coordinates"
        )
    if (bands := hdu.header.get("BANDSHDU")) not in (None, "EBOUNDS", "ENERGIES"):
        geom = WcsGeom.from_header(header, hdus[bands])
    else:
        axes = _energy_axes(hdus, data.shape, exposure)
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
    for key in ("CUNIT1", "CUNIT2"):
        if key in header:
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


def _energy_axes(
    hdus: fits.HDUList, shape: tuple[int, ...], exposure: bool
) -> list[MapAxis]:
    """Return the energy axis of a cube, if it has one; other axes have length one."""
    lengths = [length for length in shape[:-2] if length > 1]
    n_bins = lengths[0] if lengths else 1
    if len(shape) > 2 and len(lengths) <= 1:
        if "EBOUNDS" in hdus and len(table := hdus["EBOUNDS"].data) == n_bins:
            unit = read_unit(table.columns["E_MIN"].unit, "keV")
            low, high = (table[key].astype(float) for key in ("E_MIN", "E_MAX"))
            return [MapAxis.from_energy_edges(np.append(low, high[-1]) * unit)]
        if "ENERGIES" in hdus:
            table, name = hdus["ENERGIES"].data, "energy_true" if exposure else "energy"
            unit = read_unit(table.columns["ENERGY"].unit, "MeV")
            energies = table["ENERGY"].astype(float).ravel() * unit
            if len(energies) == n_bins + 1:
                return [MapAxis.from_energy_edges(energies, name=name)]
            if len(energies) == n_bins > 1:
                return [MapAxis.from_nodes(energies, name=name, interp="log")]
    if lengths:
        raise ValueError(
            f"its image has the shape {shape}, but no table EBOUNDS or ENERGIES gives "
            "the energies of that many planes; sum the planes, or add the table"
        )
    return []
