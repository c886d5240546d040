"""A catalogue as a plain list of sources, or as the sky models that reach a map."""

import logging
import os
import re
import warnings
from contextlib import suppress
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle, SkyCoord
from astropy.table import Table
from gammapy.catalog import SourceCatalog
from gammapy.modeling.models import SkyModel
from numpy.typing import NDArray

from ..exceptions import IgnoredInputWarning, warn
from ..geometry import frames, grids
from ..io.known_files import read_catalog
from ..io.table_files import LATITUDE, LONGITUDE, plain_name
from ..io.text_files import plain_text
from ..utils.files import expand_path

# Columns, as `plain_name` gives them, and their ratio to our error and to our size.
_R95 = 1.622  # over the radius that holds 68% of a Gaussian
_ERRORS = {"positionerror": 1, "poserr68": 1, "conf95semimajor": _R95, "poserr": 0.662}
_SIZES = {"size": 1, "sigma": 1, "r39": 1, "morphsigma": 1, "spec0radius": 2}
_REACH = 4  # sizes, beyond which a source has 0.03% of its flux
_TEMPLATE_LOG = logging.getLogger("gammapy.modeling.models.spatial")
_SAMPLES = 2**16  # pixels that stand for a map


def source_list(catalog: Any, name: str = "catalog") -> Table:
    """Return the names, positions and sizes of a catalogue's sources, in its order.

    Parameters
    ----------
    catalog : gammapy.catalog.SourceCatalog or astropy.table.Table or path
        A table needs equatorial or Galactic columns, such as ``ra`` and ``dec``.
    name : str
        What errors call it.

    Returns
    -------
    astropy.table.Table
        ``name`` (the row's number, if there is none), and in degrees ``ra``, ``dec``
        (ICRS), ``position_error`` (the radius of 68%) and ``size`` (the
        root-mean-square width along one axis). The last two are 0 where unknown.
    """
    if isinstance(catalog, str | os.PathLike):
        name, catalog = f"{name} {catalog}", read_catalog(expand_path(catalog))
    table = catalog.table if isinstance(catalog, SourceCatalog) else catalog
    if not isinstance(table, Table):
        raise TypeError(
            f"{name} must be a Gammapy catalogue, a table with the columns ra and dec, "
            f"or the file of one, got {catalog!r:.60}"
        )
    columns = {plain_name(key): table[key] for key in reversed(table.colnames)}
    error, size = (_first_angle(columns, keys, table) for keys in (_ERRORS, _SIZES))
    if "r39" in columns:  # LHAASO gives the radius of 95%
        error *= _ERRORS["poserr"] / _R95
    if "spatialmodel" in columns:  # the HGPS gives the radius of a thin shell
        size[columns["spatialmodel"] == "Shell"] /= np.sqrt(3)
    if "extendedsourcename" in columns and catalog is not table:  # Fermi-LAT
        names = np.char.strip(np.asarray(columns["extendedsourcename"], str))
        for row in catalog.extended_sources_table:
            radius = np.sqrt(row["Model_SemiMajor"] * row["Model_SemiMinor"])
            own = radius if "Gauss" in row["Model_Form"] else radius / 2
            size[names == row["Source_Name"].strip()] = own
    keys = ("name", "sourcename", "commonname", "source", "object", "psrname", "id")
    labels = next((columns[key] for key in keys if key in columns), range(len(table)))
    where = _positions(columns, name)
    return Table(
        [
            ["" if one is np.ma.masked else str(one).strip() for one in labels],
            *where,
            error,
            size,
        ],
        names=("name", "ra", "dec", "position_error", "size"),
        units=(None, *[u.deg] * 4),
        dtype=(str, *[float] * 4),
    )


def _first_angle(columns: dict[str, Any], keys: dict[str, Any], table: Table) -> Any:
    """Return the first column of ``keys`` that holds angles, scaled; else zeros."""
    for key in (key for key in keys if key in columns):
        with suppress(TypeError, ValueError):  # another quantity of that name
            return np.nan_to_num(_degrees(columns[key]) / keys[key], posinf=0)
    return np.zeros(len(table))


def _degrees(column: Any, *, hours: bool = False) -> NDArray[np.float64]:
    """Return angles, with NaN for blanks. Sexagesimal ones may be in ``hours``."""
    blank = np.broadcast_to(getattr(column, "mask", False), column.shape)
    cells, unit = np.asarray(getattr(column, "unmasked", column)), column.unit or u.deg
    if cells.dtype.kind not in "iuf":
        cells = np.array([_angle(cell, unit, hours) for cell in cells.astype(str)])
    factor = (u.hourangle if unit == u.hour else unit).to(u.deg)
    return np.where(blank, np.nan, cells.astype(float) * factor)


def _angle(text: str, unit: u.UnitBase, hours: bool) -> float:
    """Return text such as 83.6 or 05:34:32 in ``unit``, or NaN."""
    text, unit = plain_text(text).strip(), u.hourangle if unit == u.hour else unit
    in_hours = hours and re.fullmatch(r"\d+[: ]+\d.*", text)
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        return float(Angle(text, u.hourangle if in_hours else unit).to_value(unit))
    return np.nan


def _positions(columns: dict[str, Any], name: str) -> tuple[Any, Any]:
    """Return the right ascensions and declinations, or name the cell that is wrong."""
    for frame, *patterns in zip(("icrs", "galactic"), LONGITUDE, LATITUDE, strict=True):
        pair = [[columns[k] for k in columns if re.fullmatch(p, k)] for p in patterns]
        if all(pair):
            hours = frame == "icrs"
            lon, lat = _checked(pair[0][-1], 360, hours, name), pair[1][-1]
            where = SkyCoord(
                lon, _checked(lat, 90, False, name), unit="deg", frame=frame
            )
            return where.icrs.ra.deg, where.icrs.dec.deg
    raise TypeError(
        f"{name} needs the columns ra and dec, RAJ2000 and DEJ2000, or glon and glat, "
        f"but it has {[c.info.name for c in reversed(columns.values())]!r:.200}"
    )


def _checked(column: Any, largest: float, hours: bool, name: str) -> Any:
    """Return a coordinate in degrees, which is finite and at most ``largest``."""
    label = f"{name}: column {column.info.name}"
    if not (column.unit or u.deg).is_equivalent((u.deg, u.hour)):
        raise ValueError(f"{label} must be an angle, not in {column.unit}")
    degrees = _degrees(column, hours=hours)
    if (wrong := np.flatnonzero(~(np.abs(degrees) <= largest))).size:
        found = (
            "blank" if np.ma.is_masked(cell := column[wrong[0]]) else repr(str(cell))
        )
        raise ValueError(
            f"{label} is {found} in row {wrong[0]} (counting from 0), and must be a "
            f"finite angle of at most {largest} deg; correct it, or remove the row"
        )
    return degrees


def reaching(sources: Table, geom: Any, margin: float = 1.0) -> NDArray[np.bool_]:
    """Return which rows of a `source_list` have light within ``margin`` deg of a map.

    It errs on the side of too many, by a few pixels on a large map.
    """
    ny, nx = grids.image_shape(geom)
    step = int(nx / _SAMPLES if geom.is_hpx else np.sqrt(nx * ny / _SAMPLES)) + 1
    y, x = np.meshgrid(*(np.append(np.arange(0, n, step), n - 1) for n in (ny, nx)))
    pixels = frames.sky_coords(geom, x.ravel(), y.ravel())
    pixels = pixels[np.isfinite(pixels.data.lat)].icrs
    apart = SkyCoord(sources["ra"], sources["dec"]).match_to_catalog_sky(pixels)[1].deg
    slack = step * grids.pixel_scales(geom).max()
    return np.asarray(apart <= margin + slack + _REACH * sources["size"].value)


def catalog_models(
    catalog: SourceCatalog, geom: Any, margin: float = 1.0
) -> list[SkyModel]:
    """Return the sky models of the sources that reach a map.

    ``margin`` is how far the PSF carries light, in degrees. A source for which the
    catalogue has no usable model is left out, with a warning.
    """
    models, without = [], []
    for index in np.flatnonzero(reaching(source_list(catalog), geom, margin)):
        source, own = catalog[int(index)], [None]
        _TEMPLATE_LOG.addFilter(_is_not_about_saving)
        try:
            with warnings.catch_warnings(action="ignore"), suppress(LookupError):
                # The HGPS would merge a source's Gaussians into a coarse template.
                split = hasattr(source, "components_models")
                own = source.components_models() if split else [source.sky_model()]
        except OSError as error:
            raise ValueError(
                f"{source.name} reaches the map, but its template cannot be read "
                f"({error}); set GAMMAPY_DATA to a folder that has it, or leave the "
                "source out, as in catalog[boolean_array]"
            ) from error
        finally:
            _TEMPLATE_LOG.removeFilter(_is_not_about_saving)
        if all(model and np.isfinite(model.parameters.value).all() for model in own):
            models += list(own)
        else:
            without.append(source.name)
    if without:
        message = f"the catalogue has no model for {', '.join(without)}, so it stays in"
        warn(f"{message} the map", IgnoredInputWarning)
    return models


def _is_not_about_saving(record: logging.LogRecord) -> bool:
    """Drop Gammapy's remark on each template that its LHAASO class builds."""
    return "filename is not" not in str(record.msg)
