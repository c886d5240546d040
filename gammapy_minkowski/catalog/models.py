"""From a table of sources to Gammapy's sky models."""

import json
import logging
import math
from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle, SkyCoord
from astropy.table import Table
from gammapy.maps import LabelMapAxis
from gammapy.modeling import models as gm

from ..geometry.sky import Array
from ..inputs.sky_planes import SkyPlanes
from ..modeling.fit import INDEX_RANGE
from ..modeling.source import Source
from . import rows
from .rows import FLUX_UNIT

log = logging.getLogger(__name__)

_NORM_RANGE = 1e3  # a norm may grow by this factor
_SIZE_RANGE = 4.0
TS_FOR_INDEX = 25.0
_CROWD = 5  # extended rows of one detection
_ALL_ENERGIES = (1e-5, 1e3)  # TeV
_NODES_PER_DECADE = 50  # of a spectrum that is stored as a table


def table_meta(planes: SkyPlanes) -> dict[str, Any]:
    """Return what a table's ``meta`` holds of the search: axes, PSFs and spectrum."""
    meta: dict[str, Any] = {"AXES": [describe_axis(a) for a in planes.geom.axes]}
    psfs = [image.psf for image in planes.images]
    if known := [psf for psf in psfs if psf is not None]:
        own = [psf or known[0] for psf in psfs] if len({*known}) > 1 else known[:1]
        meta["PSFS"] = [psf.to_dict() for psf in own]
    if planes.spectral_model is not None:
        ends = planes.energy_range or _ALL_ENERGIES
        meta["SPECTRUM"] = _spectrum_to_text(planes.spectral_model, *ends)
    return meta


def describe_axis(axis: Any) -> dict[str, Any]:
    """Return an axis's name and length, and its energies or labels."""
    described = {"name": axis.name, "nbin": int(axis.nbin)}
    if axis.name == "energy":
        described["edges"] = axis.edges.to_value(u.TeV).tolist()
    elif isinstance(axis, LabelMapAxis):
        described["labels"] = [str(label) for label in axis.center]
    return described


def _spectrum_to_text(model: Any, low: float, high: float) -> str:
    """Return a spectrum as JSON, from which the same spectrum is rebuilt.

    Gammapy's own description forgets how a template is interpolated, and knows no
    class of the user's. Such a spectrum is stored as a fine template instead.
    """

    def to_text(spectrum: Any) -> str:
        return json.dumps(spectrum.to_dict(full_output=True), default=_plain)

    low, high = low / 10, high * 10
    nodes = round(_NODES_PER_DECADE * math.log10(high / low)) + 1
    energy = np.geomspace(low, high, nodes) * u.TeV
    with np.errstate(all="ignore"):
        density = np.nan_to_num(model(energy), posinf=0)
        try:
            again = np.nan_to_num(_spectrum_from_text(to_text(model))(energy), posinf=0)
            if u.allclose(again, density, rtol=1e-4):
                return to_text(model)
        except (AttributeError, KeyError, OSError, TypeError, ValueError):
            pass
    return to_text(gm.TemplateSpectralModel(energy, density))


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def _spectrum_from_text(text: str) -> Any:
    data = json.loads(text)
    try:
        kind = gm.SPECTRAL_MODEL_REGISTRY.get_cls(data["spectral"]["type"])
    except KeyError as error:
        raise ValueError(
            f"the search's spectral_model ({data['spectral']['type']}) is not in "
            "Gammapy's SPECTRAL_MODEL_REGISTRY; add its class there"
        ) from error
    return kind.from_dict(data)


def given_spectrum(table: Table) -> Any:
    """Return a copy of the ``spectral_model`` of the table's search, if it had one."""
    text = table.meta.get("SPECTRUM")
    return None if text is None else _spectrum_from_text(text)


def integral(spectrum: Any, low: Any, high: Any) -> Array:
    """Return a spectrum's flux in `FLUX_UNIT` between energies in TeV."""
    with np.errstate(divide="ignore", invalid="ignore"):  # Gammapy's, at the index 1
        flux = spectrum.integral(low * u.TeV, high * u.TeV)
    return np.asarray(flux.to_value(FLUX_UNIT), dtype=float)


def source_names(positions: SkyCoord) -> list[str]:
    """Return names such as J0534.5+2201, with a number where two would be the same."""
    names = []
    for hours, dec in zip(Angle(positions.ra).hour, positions.dec.deg, strict=True):
        hour, tenths = divmod(int(hours * 600), 600)
        degree, minute = divmod(int(abs(dec) * 60), 60)
        sign = "-" if dec < 0 else "+"
        names.append(f"J{hour:02d}{tenths / 10:04.1f}{sign}{degree:02d}{minute:02d}")
    return distinct(names)


def distinct(names: Sequence[str]) -> list[str]:
    """Add a number to each name that was used before."""
    taken: dict[str, None] = {}
    for name in names:
        own, number = name, 1
        while own in taken:
            number += 1
            own = f"{name}-{number}"
        taken[own] = None
    return list(taken)


def to_models(table: Table) -> gm.Models:
    """Return a sky model for each row; see `SourceTable.to_models`."""
    rows.check_fitted(table, "to_models()")
    positions, ranges = rows.positions(table), rows.flux_ranges(table)
    if not np.isfinite(rows.values(table, "flux") + ranges.sum(axis=1)).all():
        log.warning(
            "The sources have no flux, since the search had no exposure with a unit or "
            "no energy axis. The models' norms are only values to start a fit from."
        )
    given = zip(rows.texts(table, "name"), source_names(positions), strict=True)
    names = distinct([own or made for own, made in given])
    measures = ("position", "size", "radius", "axis_ratio", "position_angle")
    errors = {
        name: rows.values(table, f"{name}_error", 0)
        for name in (*measures, "inner_ratio")
    }
    width = max((psf.width for psf in rows.psfs(table)), default=0.02)
    models, crowded, spectra = [], _in_a_crowd(table), _spectra(table)
    for row, shape in enumerate(rows.sources(table)):
        own = {name: float(column[row]) for name, column in errors.items()}
        spatial = _spatial_model(shape, own)
        room = max(5 * own["position"], math.hypot(shape.radius, width))
        _place(spatial, positions[row], own["position"], room)
        if crowded[row]:
            spatial.freeze()
        models.append(gm.SkyModel(spectra[row], spatial, name=names[row]))
    return gm.Models(models)


def _in_a_crowd(table: Table) -> Any:
    """Return the blended rows of detections that are split into many extended ones.

    Their shapes can stand in for each other, which costs Minuit minutes and gains
    little: they are fitted already.
    """
    blended = np.isin(rows.texts(table, "blended"), ("True", "1"))
    pieces = blended & (rows.values(table, "size") > 0)
    _, groups = np.unique(rows.values(table, "detection", 0), return_inverse=True)
    return blended & (np.bincount(groups, pieces)[groups] >= _CROWD)


def _spectra(table: Table) -> list[Any]:
    """Return each row's spectral model, scaled to its flux if it has one."""
    flux, flux_error = rows.values(table, "flux"), rows.values(table, "flux_error", 0)
    index, index_error = rows.values(table, "index"), rows.values(table, "index_error")
    fitted = np.isfinite(index_error)
    free = fitted | bool(table.meta.get("FITINDEX"))
    free &= rows.values(table, "ts") >= TS_FOR_INDEX
    spectra = []
    for row, ends in enumerate(rows.flux_ranges(table)):
        if fitted[row] or (model := given_spectrum(table)) is None:
            model = _power_law(float(np.nan_to_num(index[row], nan=2)), ends)
            model.index.frozen = not free[row]
            model.index.error = index_error[row] if fitted[row] else 0
        if model.parameters.names.count("amplitude") != 1 or hasattr(model, "operator"):
            model.parameters.freeze_all()
            model = model * gm.PowerLawNormSpectralModel()
            norm = model.model2.norm
        else:
            norm = model.parameters["amplitude"]
        norm.frozen, norm.min, norm.max, norm.error = False, 0, np.nan, 0
        if np.isfinite([flux[row], *ends]).all():
            per_flux = norm.value / integral(model, *ends).item()
            norm.value, norm.error = per_flux * flux[row], per_flux * flux_error[row]
            norm.max = _NORM_RANGE * max(norm.value, norm.error) or np.nan
        spectra.append(model)
    return spectra


def _power_law(index: float, ends: Array) -> Any:
    """Return a power law whose reference is the flux's mean logarithmic energy.

    There the flux does not depend on the index to first order, so the amplitude has
    the same relative error as the flux.
    """
    reference = 1.0
    if np.isfinite(ends).all():
        steps = (np.arange(200) + 0.5) / 200 * math.log(ends[1] / ends[0])
        mean = np.average(steps, weights=np.exp((1 - index) * steps))
        reference = float(f"{ends[0] * math.exp(mean):.3g}")
    model = gm.PowerLawSpectralModel(index=index, reference=reference * u.TeV)
    model.index.min = min(INDEX_RANGE[0], index - 1)
    model.index.max = max(INDEX_RANGE[1], index + 1)
    return model


def _spatial_model(shape: Source, errors: dict[str, float]) -> Any:
    """Return Gammapy's model of a shape, with errors, and bounds around its values."""
    name, radius, inner = shape.shape, shape.radius, shape.inner_ratio
    ratio, angle = shape.axis_ratio, shape.position_angle
    radius_error = errors["radius"] or errors["size"]

    def free(parameter: Any, value: float, error: float, *bounds: float) -> None:
        parameter.value, parameter.error, parameter.frozen = value, error, False
        parameter.min, parameter.max = bounds

    if name == "point":
        return gm.PointSpatialModel()
    largest = radius * _SIZE_RANGE
    if name == "shell":
        model = gm.ShellSpatialModel()
        for part, share in ((model.radius, inner), (model.width, 1 - inner)):
            error = math.hypot(share * radius_error, radius * errors["inner_ratio"])
            least = 0 if part is model.radius else share * radius / _SIZE_RANGE
            free(part, share * radius, error, least, largest)
        return model
    model = gm.DiskSpatialModel() if name == "disk" else gm.GaussianSpatialModel()
    extent = model.r_0 if name == "disk" else model.sigma
    free(extent, radius, radius_error, radius / _SIZE_RANGE, largest)
    if name == "ellipse":
        e = math.sqrt(1 - ratio**2)
        error = math.sqrt(1 - max(ratio - errors["axis_ratio"], 0) ** 2) - e
        free(model.e, e, error, 0, math.sqrt(1 - (ratio / _SIZE_RANGE) ** 2))
        free(model.phi, angle, errors["position_angle"], angle - 90, angle + 90)
    return model


def _place(model: Any, position: SkyCoord, error: float, room: float) -> None:
    """Put a model at a position, which a fit may change by ``room`` degrees."""
    ra, dec = float(position.ra.deg), float(position.dec.deg)
    stretch = 1 / max(math.cos(math.radians(dec)), room / 180)
    lon, lat, error = model.lon_0, model.lat_0, error / rows.RADIUS_68
    lon.value, lon.min, lon.max = ra, ra - room * stretch, ra + room * stretch
    lat.value, lat.min, lat.max = dec, max(dec - room, -90), min(dec + room, 90)
    lon.error, lat.error = stretch * error, error
