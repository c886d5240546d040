"""The table of the sources in a search's detections."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column
from gammapy.modeling.models import PowerLawSpectralModel
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ...geometry.sky import Array, Sky, separation, to_positions
from ...inputs.sky_planes import SkyPlanes
from ...modeling.background.exclusion import CERTAIN
from ...modeling.forward import ForwardModel
from ...modeling.source import SHAPES, Source
from ...modeling.spectra import DEFAULT_INDEX, power_law_integral
from ...stats.multiscale.ladder import doublings
from ...stats.multiscale.search import Excursion, Plan, Search
from ...stats.multiscale.trials import significance
from .. import models
from ..columns import image_columns, position_columns
from ..rows import FLUX_UNIT, angle_format
from ..source_table import FORMAT_VERSION, SourceTable
from . import cubes
from .cubes import Row
from .deblend import Findings, deblend, log_p
from .measure import Measurement, measure_all

_TOUCHING = 3.0  # times the sum of two images' widths
_SEEN = 0.01  # the coverage from which an image tells a flux


@dataclass(frozen=True)
class Catalog:
    """A table of sources, and the model behind it.

    ``sources`` holds for each image the fitted source of each row, or `None`.
    """

    planes: SkyPlanes
    table: SourceTable
    sources: Sequence[Sequence[Source | None]]

    def counts(self, image: int, rows: Iterable[int] | None = None) -> Array:
        """Return the counts of some rows or of all, shaped as an image's planes."""
        own = self.sources[image]
        chosen = own if rows is None else [own[row] for row in rows]
        return ForwardModel.of(self.planes, image).counts(filter(None, chosen))


def fit_catalog(
    planes: SkyPlanes,
    search: Search,
    p_value: float,
    shapes: Any = None,
    flux_range: Any = None,
    findings: Mapping[int, Findings] | None = None,
) -> Catalog:
    """Deblend, measure and tabulate the detections of a search.

    The arguments are those of `MultiscaleMaps.find_sources`. ``findings``, by image,
    take the place of the search's own.
    """
    shapes, energies = check_shapes(shapes), check_flux_range(flux_range)
    if energies and not (planes.energy_range and _has_flux(planes)):
        raise ValueError(
            "flux_range needs fluxes, and so an exposure with a unit such as cm2 s and "
            "an energy axis; give run() these, or leave out flux_range"
        )
    detections: list[Excursion] = []
    if findings is None:
        detections = search.detections(p_value)
        images = sorted({one.channel.image for one in detections})
        findings = {image: Findings.of(search, image, p_value) for image in images}
    rows: list[Row] = []
    for image, own in findings.items():
        mixture = deblend(planes, search, image, p_value, shapes=shapes, findings=own)
        measured = measure_all(mixture)
        owners = _owners(planes.sky, measured, own.detections)
        rows += [
            Row(image, k, mixture.threshold, one)
            for k, one in zip(owners, measured, strict=True)
        ]
    by_image: list[list[Measurement | None]] = [[row.measured for row in rows]]
    if len(planes.images) > 1:
        rows, by_image = cubes.combine(planes, rows, search.plan.background_uncertainty)
    log_ps = [_log_p(planes, search, row, detections) for row in rows]
    significances = significance(np.array(log_ps, dtype=float))
    order = np.lexsort(
        -np.array([[row.measured.ts for row in rows], significances])
    ).tolist()
    rows, by_image = (
        [rows[i] for i in order],
        [[own[i] for i in order] for own in by_image],
    )
    meta = {
        "MINKKIND": SourceTable.kind,
        "MINKVERS": FORMAT_VERSION,
        "PVALUE": float(p_value),
    }
    table = SourceTable(
        _columns(planes, rows, significances[order], by_image, energies),
        meta=meta | models.table_meta(planes),
    )
    return Catalog(
        planes,
        table,
        [[one.source if one else None for one in own] for own in by_image],
    )


def _log_p(
    planes: SkyPlanes, search: Search, row: Row, detections: Sequence[Excursion]
) -> float:
    """Return ln p of a row, after all trials.

    A doubtful detection may be an error of a fitted background. A wide source explains
    that error, so the joint fit takes the model for better than it is.
    """
    own = row.measured
    value = float(log_p(search, row.image, own.ts, own.width / planes.sky.pixel_size))
    if detections and own.source.size and planes.images[row.image].error is not None:
        found = detections[row.detection]
        return max(value, found.log_p) if found.significance < CERTAIN else value
    return value


def plain_search(planes: SkyPlanes, background_uncertainty: float = 0.0) -> Search:
    """Return a search of planes at doublings of their PSF, or else of a pixel."""
    sky, widths = planes.sky, [one.psf.width for one in planes.images if one.psf]
    finest = max(min(widths, default=0) / sky.pixel_size, 1)
    plan = Plan(
        sky.grid,
        doublings(finest, finest * (8 if widths else 16), sky.width),
        background_uncertainty=background_uncertainty,
        pixel_size=sky.pixel_size,
    )
    return Search(planes.images, plan)


def check_shapes(shapes: Any) -> tuple[str, ...]:
    """Return the user's choice of shapes, in the order of `SHAPES`."""
    if shapes is None:
        return SHAPES
    several = isinstance(shapes, Iterable) and not isinstance(shapes, str)
    names = list(shapes) if several else [shapes]
    if not names or not all(isinstance(name, str) and name in SHAPES for name in names):
        raise ValueError(f"shapes must be one or more of {SHAPES}, got {shapes!r}")
    return tuple(name for name in SHAPES if name in names)


def check_flux_range(flux_range: Any) -> tuple[float, float] | None:
    """Return the user's two energies in TeV."""
    if flux_range is None:
        return None
    message = (
        "flux_range must be two rising, positive and finite energies, such as "
        f"[1, 100] * u.TeV, got {flux_range!r}"
    )
    try:
        low, high = (float(u.Quantity(one).to_value(u.TeV)) for one in flux_range)
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error
    if not 0 < low < high < math.inf:
        raise ValueError(message)
    return low, high


def _has_flux(planes: SkyPlanes) -> bool:
    return any(one.response.has_flux for one in planes.images)


def _owners(
    sky: Sky, found: Sequence[Measurement], detections: Mapping[int, NDArray[np.intp]]
) -> list[int]:
    """Return for each source the detection that has the nearest pixel."""
    if not found:
        return []
    pixels = np.hstack(list(detections.values()))
    numbers = np.repeat(list(detections), [len(own) for own in detections.values()])
    pixels, first = np.unique(pixels, return_index=True)
    tree = KDTree(np.nan_to_num(sky.directions(pixels)), balanced_tree=False)
    _, nearest = tree.query([one.source.direction for one in found])
    return [int(number) for number in numbers[first[nearest]]]


def _columns(
    planes: SkyPlanes,
    rows: Sequence[Row],
    significances: Array,
    by_image: Sequence[Sequence[Measurement | None]],
    energies: tuple[float, float] | None,
) -> list[Column]:
    """Return the columns, with the fluxes between two ``energies`` if given."""
    found = [row.measured for row in rows]
    angle = angle_format(planes.sky.pixel_size)

    def values(
        name: str, of: Sequence[Any] = found, dtype: type = float
    ) -> NDArray[Any]:
        return np.array([getattr(one, name) for one in of], dtype=dtype)

    def errors(name: str) -> Array:
        return np.array([one.errors.get(name, np.nan) for one in found], dtype=float)

    def pair(
        name: str, data: Any, error: Any, format: str, unit: Any = None
    ) -> list[Column]:
        both = {name: data, f"{name}_error": error}
        return [Column(both[key], key, unit=unit, format=format) for key in both]

    def field(name: str, format: str, unit: Any = None) -> list[Column]:
        return pair(name, values(name, sources), errors(name), format, unit)

    sources = [one.source for one in found]
    directions, detections = (
        values("direction", sources).reshape(-1, 3),
        values("detection", rows, int),
    )
    positions, has_flux = to_positions(directions), _has_flux(planes)
    index, index_error = _indices(planes, values("index", sources), errors("index"))
    scale, slope = (
        _flux_scales(planes, index, energies) if has_flux else (np.nan * index,) * 2
    )
    flux, tilts = values("flux", sources), values("tilt", sources).reshape(-1, 2)
    gradient = np.stack([scale, flux * slope], axis=-1)
    variance = np.einsum(
        "ni,nij,nj->n", gradient, values("covariance").reshape(-1, 2, 2), gradient
    )
    span = (has_flux and (energies or planes.energy_range)) or (np.nan, np.nan)
    columns = [
        Column(np.array(models.source_names(positions), dtype=str), "name"),
        Column(detections, "detection"),
        *position_columns(positions, angle),
        Column(errors("position"), "position_error", unit=u.deg, format=angle),
        Column(values("ts"), "ts", format=".1f"),
        Column(significances, "significance", format=".2f"),
        Column(values("shape", sources, str), "shape"),
        Column(values("runner_up", dtype=str), "runner_up"),
        Column(values("shape_margin"), "shape_margin", format=".1f"),
        *field("size", angle, u.deg),
        Column(values("size_ul"), "size_ul", unit=u.deg, format=angle),
        *field("radius", angle, u.deg),
        *field("axis_ratio", ".3f"),
        *field("position_angle", ".1f", u.deg),
        *field("inner_ratio", ".3f"),
        *pair("size_slope", values("size_slope"), errors("size_slope"), ".3f"),
        *pair("excess", values("excess"), values("excess_error"), ".1f"),
        *pair("flux", flux * scale, np.sqrt(variance), ".3e", FLUX_UNIT),
        *pair("index", index, index_error, ".3f"),
        Column(np.full(len(rows), span[0]), "e_min", unit=u.TeV, format=".4g"),
        Column(np.full(len(rows), span[1]), "e_max", unit=u.TeV, format=".4g"),
        Column(np.exp(values("psf_scale", sources)), "psf_scale", format=".3f"),
        Column(tilts[:, 0], "tilt_east", format=".2f"),
        Column(tilts[:, 1], "tilt_north", format=".2f"),
        Column(values("coverage"), "coverage", format=".2f"),
        Column(
            values("blended", dtype=bool)
            | _touching(directions, values("width"), detections),
            "blended",
        ),
        *(
            Column(values(name, dtype=bool), name)
            for name in ("edge", "at_limit", "failed")
        ),
        *image_columns(planes.geom.axes, values("image", rows, int), planes.datasets),
    ]
    if len(by_image) == 1:
        return columns
    numbers = [
        [
            (one.excess, one.coverage, one.source.flux, one.errors["flux"])
            if one
            else (0,) * 4
            for one in own
        ]
        for own in by_image
    ]
    excess, coverage, *fluxes = np.reshape(
        numbers, (len(by_image), len(rows), 4)
    ).T.astype(float)
    fluxes = [
        np.where(coverage > _SEEN, one * scale[:, None], np.nan) for one in fluxes
    ]
    return [
        *columns,
        Column(excess, "excess_by_bin", format=".1f"),
        *pair("flux_by_bin", fluxes[0], fluxes[1], ".3e", FLUX_UNIT),
        Column(coverage, "coverage_by_bin", format=".2f"),
    ]


def _indices(planes: SkyPlanes, fitted: Array, errors: Array) -> tuple[Array, Array]:
    """Return the indices for which the fluxes hold, and their errors.

    Without an exposure, a fitted index only tilts the background's spectrum.
    """
    own, unknown = planes.spectral_model, np.full(len(fitted), np.nan)
    if own is not None:
        is_power_law = type(own) is PowerLawSpectralModel
        return (
            np.full(len(fitted), own.index.value) if is_power_law else unknown
        ), unknown
    if (
        all(one.response.signal is None for one in planes.images)
        or not planes.energy_range
    ):
        return unknown, unknown
    return np.where(np.isnan(fitted), DEFAULT_INDEX, fitted), errors


def _flux_scales(
    planes: SkyPlanes, index: Array, energies: tuple[float, float] | None
) -> tuple[Array, Array]:
    """Return the factors from fluxes to other energies, and their slopes in index."""
    ones, own = np.ones(len(index)), planes.energy_range
    if energies is None or own is None:
        return ones, 0 * ones
    if (model := planes.spectral_model) is not None:
        wanted, given = (model.integral(*(span * u.TeV)) for span in (energies, own))
        return ones * float(wanted / given), 0 * ones
    indices = index + np.array([[0], [1e-3], [-1e-3]])
    ratios = power_law_integral(*energies, indices) / power_law_integral(*own, indices)
    return ratios[0], (ratios[1] - ratios[2]) / 2e-3


def _touching(
    directions: Array, widths: Array, detections: NDArray[np.intp]
) -> NDArray[np.bool_]:
    """Return which sources touch another of the same detection."""
    result = np.zeros(len(widths), dtype=bool)
    for number in np.flatnonzero(np.bincount(detections) > 1):
        own = np.flatnonzero(detections == number)
        apart = separation(directions[own, None], directions[own])
        result[own] = (apart < _TOUCHING * (widths[own, None] + widths[own])).sum(
            axis=1
        ) > 1
    return result
