"""From a table of sources to Gammapy's sky models, and to predicted counts."""

import json
import logging
import math
from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle, SkyCoord
from astropy.table import Table
from gammapy.maps import LabelMapAxis, Map, MapAxis
from gammapy.modeling.models import (
    SPECTRAL_MODEL_REGISTRY,
    GaussianSpatialModel,
    Models,
    PiecewiseNormSpectralModel,
    PointSpatialModel,
    PowerLawNormSpectralModel,
    PowerLawSpectralModel,
    SkyModel,
    SpectralModel,
)
from numpy.typing import NDArray

from ..geometry import grids
from ..geometry.footprint import Footprint, reach, resolvable
from ..geometry.sky import sky_of, to_directions
from ..stats.psf import Psf

log = logging.getLogger(__name__)

FLUX_UNIT = u.Unit("cm-2 s-1")

_NEEDED = ("ra", "dec", "size", "excess")
_NORM_RANGE = 1e3  # a norm may grow by this factor
_SIZE_RANGE = 4.0
_INDEX_RANGE = (0.0, 6.0)
_TS_FOR_INDEX = 25.0
_CROWD = 5  # extended rows of one detection


def describe(
    axes: Any, psfs: Sequence[Psf] | None, spectral_model: Any, has_spectrum: bool
) -> dict[str, Any]:
    """Return what a table's ``meta`` must hold for the functions of this module.

    ``has_spectrum`` says that the data have several energy bins to fit an index to.
    """
    meta: dict[str, Any] = {
        "AXES": [_describe_axis(axis) for axis in axes],
        "FITINDEX": bool(has_spectrum),
    }
    if psfs is not None:
        meta["PSFS"] = [
            psf.to_dict() for psf in (psfs if len({*psfs}) > 1 else psfs[:1])
        ]
    if spectral_model is not None:
        text = json.dumps(spectral_model.to_dict(full_output=True), default=_plain)
        meta["SPECTRUM"] = text
    return meta


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def _describe_axis(axis: Any) -> dict[str, Any]:
    described = {"name": axis.name, "nbin": int(axis.nbin)}
    if axis.name == "energy":
        described["edges"] = axis.edges.to_value(u.TeV).tolist()
    elif isinstance(axis, LabelMapAxis):
        described["labels"] = [str(label) for label in axis.center]
    return described


def to_models(table: Table) -> Models:
    """Return a sky model for each row; see `SourceTable.to_models`."""
    _check(table, "to_models()")
    if len(table) and not _has_flux(table):
        log.warning(
            "The sources have no flux, since the search had no exposure with a unit or "
            "no energy axis. The models' norms are only values to start a fit from."
        )
    return _models(table)


def as_known_sources(table: Table, geom: Any, can_fold: bool) -> Models | Map:
    """Return sky models where they can be folded, and otherwise predicted counts."""
    _check(table, "known_sources")
    axes = table.meta.get("AXES", [])
    varies = any(axis["nbin"] > 1 and axis["name"] != "energy" for axis in axes)
    if can_fold and _has_flux(table) and not varies:
        models = _models(table)
        if "flux_by_bin" in table.colnames:
            _follow_bins(models, table)
        return models
    return predicted_counts(table, geom)


def predicted_counts(table: Table, geom: Any) -> Map:
    """Return the rows' counts on the pixels of ``geom``, in their search's bins."""
    sky, axes = sky_of(geom), _axes(table, geom)
    geom = grids.with_axes(geom, axes)
    n_images = math.prod(axis.nbin for axis in axes)
    psfs = [resolvable(psf, sky) for psf in _psfs(table)]
    suffix = "_by_bin" if n_images > 1 else ""
    excess = _values(table, f"excess{suffix}").reshape(-1, n_images)
    coverage = _values(table, f"coverage{suffix}", 1).reshape(-1, n_images)
    totals = excess / np.where(coverage > 0, coverage, np.inf)
    data = np.zeros((n_images, math.prod(sky.grid.shape)))
    directions, sizes = to_directions(_positions(table)), _values(table, "size")
    for direction, size, counts in zip(directions, sizes, totals, strict=True):
        lost = 1e-3 / max(counts.max() / 500, 1)
        radius = max(reach(psf, size**2, lost) for psf in psfs)
        footprint = Footprint.around(sky, direction, radius)
        images = np.array([footprint.image(psf, size**2)[:, 0] for psf in psfs])
        data[:, footprint.pixels] += counts[:, None] * images
    return Map.from_geom(geom, data=data.reshape(geom.data_shape))


def _check(table: Table, purpose: str) -> None:
    if missing := [name for name in _NEEDED if name not in table.colnames]:
        raise ValueError(
            f"{purpose} needs fitted sources, but the table lacks the columns "
            f"{missing}. Use the find_sources() of a MultiscaleMapEstimator, or "
            "find_sources(deblend=True); fit_point_sources takes bare positions"
        )
    for name in _NEEDED:
        values = _values(table, name)
        bad = ~np.isfinite(values) | ((values < 0) & (name in ("size", "excess")))
        if bad.any():
            raise ValueError(
                f"{purpose}: row {bad.argmax()} of the table has a blank, NaN or "
                f"negative {name}; correct or remove it"
            )


def _values(table: Table, name: str, default: float = np.nan) -> NDArray[np.float64]:
    """Return a column in degrees or `FLUX_UNIT`, with NaN in blank cells."""
    if name not in table.colnames:
        if name.endswith("_by_bin"):
            raise ValueError(f"the table of a cube's sources lacks its column {name!r}")
        return np.full(len(table), default)
    column = table[name]
    values: NDArray[Any] = np.ma.filled(np.ma.array(column, dtype=float), np.nan)
    if column.unit is not None:
        unit = next(
            (x for x in (u.deg, FLUX_UNIT) if column.unit.is_equivalent(x)), None
        )
        values = values * (1 if unit is None else column.unit.to(unit))
    return np.asarray(values)


def _positions(table: Table) -> SkyCoord:
    return SkyCoord(_values(table, "ra"), _values(table, "dec"), unit=u.deg)


def _psfs(table: Table) -> list[Psf | None]:
    return [Psf.from_dict(psf) for psf in table.meta.get("PSFS", [])] or [None]


def _energy_edges(table: Table) -> u.Quantity | None:
    axes = table.meta.get("AXES", [])
    return next((a["edges"] * u.TeV for a in axes if a["name"] == "energy"), None)


def _has_flux(table: Table) -> bool:
    known = np.isfinite(_values(table, "flux")).all()
    return bool(known) and _energy_edges(table) is not None


def _axes(table: Table, geom: Any) -> list[Any]:
    """Return the axes of the table's search, which those of ``geom`` must allow."""
    axes = []
    for axis in table.meta.get("AXES", []):
        name = axis["name"]
        if name == "energy":
            axes.append(MapAxis.from_energy_edges(axis["edges"] * u.TeV))
        elif "labels" in axis:
            axes.append(LabelMapAxis(axis["labels"], name=name))
        elif name in geom.axes.names and geom.axes[name].nbin == axis["nbin"]:
            axes.append(geom.axes[name])
        else:
            raise ValueError(
                f"known_sources: the table has counts in {axis['nbin']} bins of "
                f"{name!r}, which these data lack; search them for their own table"
            )
    return axes


def _models(table: Table) -> Models:
    edges, positions = _energy_edges(table), _positions(table)
    fluxes, sizes = _values(table, "flux"), _values(table, "size")
    errors = np.nan_to_num(_values(table, "position_error"))
    size_errors = np.nan_to_num(_values(table, "size_error"))
    excess, ts = _values(table, "excess"), _values(table, "ts")
    relative = _values(table, "excess_error") / np.maximum(excess, 1e-30)
    width = max(psf.width if psf else 0.02 for psf in _psfs(table))
    models, crowded = [], _in_a_crowd(table)
    for row, name in enumerate(_names(positions)):
        spectrum, norm = _spectrum(table, edges)
        if edges is not None and fluxes[row] > 0:
            own = spectrum.integral(edges[0], edges[-1]).to_value(FLUX_UNIT)
            norm.value *= fluxes[row] / float(own)
        norm.frozen, norm.min, norm.max = False, 0, np.nan
        if _has_flux(table):
            norm.max = _NORM_RANGE * norm.value
        norm.error = norm.value * float(np.fmin(relative[row], 1))
        if "SPECTRUM" not in table.meta:
            index = spectrum.index
            index.min, index.max = _INDEX_RANGE
            index.frozen = not (table.meta.get("FITINDEX") and ts[row] >= _TS_FOR_INDEX)
        shape = _shape(positions[row], errors[row], sizes[row], size_errors[row], width)
        if crowded[row]:
            shape.freeze()
        models.append(SkyModel(spectrum, shape, name=name))
    return Models(models)


def _in_a_crowd(table: Table) -> NDArray[np.bool_]:
    """Return the blended rows of detections that are split into many extended ones.

    Their shapes can stand in for each other, which costs Minuit minutes and gains
    little: they are fitted already.
    """
    blended = _values(table, "blended", 0) > 0
    pieces = blended & (_values(table, "size") > 0)
    _, groups = np.unique(_values(table, "detection", 0), return_inverse=True)
    return np.asarray(blended & (np.bincount(groups, pieces)[groups] >= _CROWD))


def _spectrum(table: Table, edges: u.Quantity | None) -> tuple[SpectralModel, Any]:
    """Return a new spectral model of the search's shape, and its norm."""
    if "SPECTRUM" not in table.meta:
        # Near the energy of most events, the norm hardly depends on the index.
        pivot = 1 * u.TeV if edges is None else min(3 * edges[0], edges[[0, -1]].mean())
        model = PowerLawSpectralModel(
            index=2, reference=float(f"{pivot.value:.3g}") * u.TeV
        )
        return model, model.amplitude
    data = json.loads(table.meta["SPECTRUM"])
    try:
        model = SPECTRAL_MODEL_REGISTRY.get_cls(data["spectral"]["type"]).from_dict(
            data
        )
    except KeyError as error:
        raise ValueError(
            f"the search's spectral_model ({data['spectral']['type']}) is not in "
            "Gammapy's SPECTRAL_MODEL_REGISTRY; add its class there"
        ) from error
    names = model.parameters.names
    if names.count("amplitude") == 1 and not hasattr(model, "operator"):
        return model, model.parameters["amplitude"]
    model.parameters.freeze_all()
    factor = PowerLawNormSpectralModel()
    return model * factor, factor.norm


def _shape(
    position: SkyCoord, error: float, size: float, size_error: float, width: float
) -> Any:
    """Return a spatial model whose bounds keep it on its own source."""
    options = {"lon_0": position.ra, "lat_0": position.dec, "frame": "icrs"}
    if size > 0:
        model = GaussianSpatialModel(sigma=size * u.deg, **options)
        model.sigma.min, model.sigma.max = size / _SIZE_RANGE, size * _SIZE_RANGE
        model.sigma.error = size_error
    else:
        model = PointSpatialModel(**options)
    ra, dec = float(position.ra.deg), float(position.dec.deg)
    room = max(5 * error, math.hypot(size, width))
    stretch = 1 / max(math.cos(math.radians(dec)), room / 180)
    model.lon_0.min, model.lon_0.max = ra - room * stretch, ra + room * stretch
    model.lat_0.min, model.lat_0.max = max(dec - room, -90), min(dec + room, 90)
    model.lon_0.error, model.lat_0.error = stretch * error / 1.5, error / 1.5
    return model


def _names(positions: SkyCoord) -> list[str]:
    """Return names such as J0534.5+2201, with a number where two would be the same."""
    names, seen = [], dict[str, int]()
    for hours, dec in zip(Angle(positions.ra).hour, positions.dec.deg, strict=True):
        hour, tenths = divmod(int(hours * 600), 600)
        degree, minute = divmod(int(abs(dec) * 60), 60)
        sign = "-" if dec < 0 else "+"
        name = f"J{hour:02d}{tenths / 10:04.1f}{sign}{degree:02d}{minute:02d}"
        seen[name] = seen.get(name, 0) + 1
        names.append(name if seen[name] == 1 else f"{name}-{seen[name]}")
    return names


def _follow_bins(models: Models, table: Table) -> None:
    """Bend each spectrum to the source's own flux in each energy bin."""
    edges = u.Quantity(_energy_edges(table))
    steps = (
        np.transpose([edges[:-1].value * 1.001, edges[1:].value / 1.001]) * edges.unit
    )
    ratios = _values(table, "flux_by_bin") / _values(table, "flux")[:, None]
    for model, own in zip(models, ratios, strict=True):
        if (seen := np.isfinite(own)).sum() > 1:
            norms = np.maximum(own[seen], 0.01)
            bend = PiecewiseNormSpectralModel(steps[seen].ravel(), norms.repeat(2))
            model.spectral_model = model.spectral_model * bend
