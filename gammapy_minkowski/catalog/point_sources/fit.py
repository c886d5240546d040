"""The catalogue's fit with points at given positions, of which only those are kept."""

import math
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, Table
from gammapy.maps import Map

from ...geometry.sky import Array, to_positions
from ...inputs.sky_planes import SkyPlanes
from ...modeling.fit import INDEX_RANGE
from ...modeling.forward import ForwardModel
from ...modeling.source import Source
from ...modeling.spectra import DEFAULT_INDEX
from ...stats.multiscale.search import Search
from .. import models
from ..columns import image_columns, position_columns
from ..rows import FLUX_UNIT, angle_format
from ..source_table import SourceTable
from ..sources.deblend import deblend
from ..sources.measure import Measurement, measure
from ..sources.mixture import Mixture
from .fitted import PointSourceFit
from .positions import Positions

_HELD = frozenset({"position", "shape", "psf_scale"})
_P_VALUE = 0.01  # at which other emission gets components
_LIMIT_SIGMAS = 2  # Gammapy's default for upper limits
_LEAST_TS = 0.01  # below, a flux lies on its bound of 0, where it has no curvature
_AT_LIMIT = 0.01  # how near to an end of its range an index has run into it
_SAME_SOURCE = 3  # pixels; or the PSF's 68% radius, if that is more
# The share of a point's events that must fall into unmasked pixels.
_LEAST_COVERAGE, _LEAST_IN_CATALOG = 1e-3, 0.1

_Found = list[list[Measurement | None]]  # by source and image


def fit_points(
    planes: SkyPlanes, search: Search, positions: Positions, cube: Any = None
) -> PointSourceFit:
    """Fit a point at each position, in each image on its own.

    With ``cube``, a geometry with an energy axis, the points become sky models, and
    their counts are given in its bins.
    """
    numbers, coverage = _visible(planes, positions)
    directions, found = positions.directions[numbers], _Found([] for _ in numbers)
    geom = planes.geom if cube is None else cube
    npred = np.zeros((math.prod(geom.axes.shape), math.prod(planes.sky.grid.shape)))
    for image, seen in enumerate(coverage > _LEAST_COVERAGE):
        measured: list[Measurement] = []
        if seen.any():
            model = ForwardModel.of(planes, image)
            index = model.typical_index
            given = [Source(one, index=index, held=_HELD) for one in directions[seen]]
            mixture = deblend(planes, search, image, _P_VALUE, given=given)
            measured = [_measured(mixture, number) for number in range(len(given))]
            counts = model.counts(one.source for one in measured if one.excess > 0)
            targets = np.full(len(counts), image)
            if cube is not None and (energies := model.planes.energies) is not None:
                targets = cube.axes[0].coord_to_idx(energies.mean(axis=1) * u.TeV)
            np.add.at(npred, targets, counts.reshape(len(counts), -1))
        for own, is_seen in zip(found, seen, strict=True):
            own.append(measured.pop(0) if is_seen else None)
    names = [positions.names[number] for number in numbers]
    table = _table(planes, directions, names, found, cube is not None)
    predicted = Map.from_geom(geom, data=npred.reshape(geom.data_shape))
    if cube is None:
        return PointSourceFit(table, predicted)
    sources = _as_sources(planes, table, coverage[0])
    sky_models = sources.to_models()
    for sky_model in sky_models:
        sky_model.spatial_model.freeze()
    return PointSourceFit(table, predicted, sky_models, sources)


def _visible(planes: SkyPlanes, positions: Positions) -> tuple[Any, Array]:
    """Return the numbers of the positions to fit, and their coverage in each image."""
    radii = [one.psf.containment_radius() for one in planes.images if one.psf]
    if not radii:
        raise ValueError(
            "the datasets' PSF is empty where they are unmasked; give psf="
        )
    numbers = positions.distinct(max(_SAME_SOURCE * planes.sky.pixel_size, *radii))
    points = [Source(direction) for direction in positions.directions[numbers]]
    each = (ForwardModel.of(planes, image) for image in range(len(planes.images)))
    coverage = np.array([[one.draw(p).coverage for p in points] for one in each])
    least = _LEAST_IN_CATALOG if positions.is_catalog else _LEAST_COVERAGE
    seen = coverage.max(axis=0) > least
    if positions.is_catalog and not seen.any():
        raise ValueError("positions: all of the catalogue is off the map or masked")
    if not positions.is_catalog and not seen.all():
        place = to_positions(points[seen.argmin()].direction)
        raise ValueError(
            f"positions: a source at RA {place.ra.deg:.4f}, Dec {place.dec.deg:.4f} "
            "gives no counts, since it is off the map or masked; check its frame and "
            "units, or leave it out"
        )
    return numbers[seen], coverage[:, seen]


def _measured(mixture: Mixture, number: int) -> Measurement:
    """Measure a point, with the default index unless it is bright."""
    found, own = measure(mixture, number, _LIMIT_SIGMAS), mixture.sources[number]
    if "index" in found.errors and found.ts < models.TS_FOR_INDEX:
        fixed = replace(own, index=math.nan, curvature=0, held=_HELD | {"index"})
        mixture.replace([own], [fixed])
        found = measure(mixture, number, _LIMIT_SIGMAS)
    if found.ts < _LEAST_TS:
        bound = measure(mixture, number, 1)
        errors = {"flux": bound.flux_ul - found.source.flux}
        return replace(
            found, errors=errors, excess_error=bound.excess_ul - found.excess
        )
    return found


def _table(
    planes: SkyPlanes, directions: Array, names: list[str], found: _Found, spectra: bool
) -> Table:
    """Return a row for each source and image."""
    flat, size = [one for own in found for one in own], len(planes.images)
    places = to_positions(directions)
    texts = places.to_string("hmsdms", sep="", precision=1)
    made = [f"point-J{text.replace(' ', '')}" for text in texts]
    names = models.distinct([a or b for a, b in zip(names, made, strict=True)])

    def column(name: str, get: Any, format: str, blank: float = np.nan) -> Column:
        data = [blank if one is None else get(one) for one in flat]
        unit = FLUX_UNIT if name.startswith("flux") else None
        return Column(data, name, dtype=float, unit=unit, format=format)

    digits = angle_format(planes.sky.pixel_size)
    table = Table(
        [
            Column(np.repeat(names, size), "name"),
            *position_columns(to_positions(directions.repeat(size, axis=0)), digits),
            column("npred", lambda one: one.excess, ".1f", 0),
            column("npred_err", lambda one: one.excess_error, ".1f"),
            column("npred_ul", lambda one: one.excess_ul, ".1f"),
            column("ts", lambda one: one.ts, ".1f", 0),
        ]
    )
    table["is_ul"] = table["ts"] < _LIMIT_SIGMAS**2
    if size == 1 and planes.images[0].response.has_flux:
        table["flux"] = column("flux", lambda one: one.source.flux, ".3e")
        table["flux_err"] = column("flux_err", lambda one: one.errors["flux"], ".1e")
        table["flux_ul"] = column("flux_ul", lambda one: one.flux_ul, ".2e")
        if planes.energy_range is not None:
            table["flux"].description = "from {:.4g} to {:.4g} TeV".format(
                *planes.energy_range
            )
    if not spectra:
        images = np.tile(np.arange(size), len(found))
        table.add_columns(image_columns(planes.geom.axes, images))
    elif planes.spectral_model is None:
        index = column("index", lambda one: one.source.index, ".2f")
        error = column("index_err", lambda one: one.errors.get("index", np.nan), ".2f")
        index[np.isnan(index)] = DEFAULT_INDEX
        at_limit = np.abs(index.data[:, None] - INDEX_RANGE).min(axis=1) < _AT_LIMIT
        error[at_limit] = np.nan
        table.add_columns([index, error, Column(at_limit, "index_at_limit")])
    return table


def _as_sources(planes: SkyPlanes, table: Table, coverage: Array) -> SourceTable:
    """Return the rows of a fit of fluxes with the columns of a table of sources."""
    sources = SourceTable(table, meta=models.table_meta(planes))
    for old in {"npred", "flux_err", "index_err"} & {*table.colnames}:
        sources.rename_column(old, "excess" if old == "npred" else f"{old}or")
    sources["e_min"], sources["e_max"] = planes.energy_range or (np.nan, np.nan)
    sources["size"], sources["coverage"] = 0.0, coverage
    return sources
