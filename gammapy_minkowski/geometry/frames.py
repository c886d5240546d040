"""What a grid's coordinates mean, in any frame and with either axis first.

Gammapy and Astropy take ecliptic coordinates for equatorial ones, and Gammapy takes the
first axis for the longitude. So every position goes through this module.
A HEALPix image has one row, so its columns are the indices of its pixels.
"""

from typing import Any

import numpy as np
from astropy.coordinates import (
    BarycentricMeanEcliptic,
    BaseCoordinateFrame,
    SkyCoord,
    frame_transform_graph,
)
from astropy.time import Time
from astropy.wcs.utils import wcs_to_celestial_frame
from gammapy.maps import WcsGeom
from numpy.typing import NDArray

from . import healpix

_J2000 = ("icrs", "fk5")  # these differ by 0.02 arcseconds


def sky_frame(geom: WcsGeom) -> BaseCoordinateFrame:
    """Return a grid's frame, or refuse one that is not fixed on the sky."""
    if geom.is_hpx:
        return frame_transform_graph.lookup_name(geom.frame)()
    wcs = geom.wcs.wcs
    wcs.set()
    kind = wcs.lngtyp.strip("- ")
    if kind == "ELON":
        year = 2000.0 if np.isnan(wcs.equinox) else wcs.equinox
        style = "byear" if wcs.radesys.startswith("FK4") else "jyear"
        return BarycentricMeanEcliptic(equinox=Time(year, format=style))
    if kind == "GLON" or (kind == "RA" and wcs.radesys != "GAPPT"):
        return wcs_to_celestial_frame(geom.wcs)
    raise ValueError(
        f"the map's frame ({', '.join(wcs.ctype)}, {wcs.radesys or 'no RADESYS'}) is "
        "not fixed on the sky, so it has no sky positions or sky regions; use pixel "
        "coordinates, or bin the events in equatorial or Galactic coordinates"
    )


def lon_lat(geom: WcsGeom, x: Any, y: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the longitude and latitude of pixels in degrees; NaN off the sky."""
    x, y = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
    if geom.is_hpx:
        return healpix.lon_lat(healpix.directions(geom, np.rint(x)))
    world = geom.wcs.all_pix2world(x, y, 0) if x.size else (x, y)
    lon, lat = world[::-1] if geom.wcs.wcs.lng == 1 else world
    on_sky = np.abs(lat) <= 90 + 1e-9
    return np.where(on_sky, lon, np.nan), np.where(on_sky, lat.clip(-90, 90), np.nan)


def sky_coords(geom: WcsGeom, x: Any, y: Any) -> SkyCoord:
    """Return the positions of columns ``x`` and rows ``y``, in the grid's own frame."""
    return SkyCoord(*lon_lat(geom, x, y), unit="deg", frame=sky_frame(geom))


def pixel_coords(
    geom: WcsGeom, position: SkyCoord
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the columns and rows of positions; NaN where the projection has none."""
    there = position.transform_to(sky_frame(geom), merge_attributes=False)
    angles = there.represent_as("unitspherical")
    return _pixels_at(geom, np.asarray(angles.lon.deg), np.asarray(angles.lat.deg))


def _pixels_at(geom: WcsGeom, *world: Any) -> tuple[NDArray[Any], NDArray[Any]]:
    if not world[0].size:
        return world[0], world[1]
    x, y = geom.wcs.world_to_pixel_values(*world[:: -1 if geom.wcs.wcs.lng == 1 else 1])
    return np.asarray(x), np.asarray(y)


def frame_name(geom: WcsGeom) -> str:
    """Name a grid's frame, with its equinox if that is not the usual one."""
    if geom.is_hpx:
        return str(geom.frame)
    wcs = geom.wcs.wcs
    wcs.set()
    kind, system = wcs.lngtyp.strip("- "), wcs.radesys.lower()
    names = {"RA": system, "GLON": "galactic", "ELON": "ecliptic"}
    name = str(names.get(kind, kind))
    usual = 1950 if system.startswith("fk4") and kind == "RA" else 2000
    if kind in ("RA", "ELON") and system != "icrs" and abs(wcs.equinox - usual) > 0:
        return f"{name} of {wcs.equinox:g}"
    return name


def same_frame(geom: WcsGeom, other: WcsGeom) -> bool:
    """Return whether equal coordinates of two grids are the same place."""
    names = {frame_name(geom), frame_name(other)}
    return len(names) == 1 or names == set(_J2000)


def gammapy_can_place(geom: WcsGeom) -> bool:
    """Return whether Gammapy's own coordinates of a grid are right."""
    return frame_name(geom) in (*_J2000, "fk4", "galactic") and geom.wcs.wcs.lng == 0


def pixels_on(
    other: WcsGeom, geom: WcsGeom, x: Any, y: Any
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the columns and rows of ``other`` at which pixels of ``geom`` lie."""
    if same_frame(geom, other):
        return _pixels_at(other, *lon_lat(geom, x, y))
    return pixel_coords(other, sky_coords(geom, x, y))
