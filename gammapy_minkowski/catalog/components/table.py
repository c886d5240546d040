"""The table of the sources in a search's detections."""

import math
from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column
from numpy.typing import NDArray

from ...geometry.sky import Array, to_positions
from ...inputs.sky_planes import SkyPlanes
from ...stats.multiscale.search import Plan, Search
from ...stats.multiscale.trials import significance
from .. import models
from ..columns import image_columns, position_columns
from ..scene import Scene
from ..source_table import FORMAT_VERSION, SourceTable
from . import cubes
from .deblend import deblend, empty_mixture, log_p
from .measure import Source, measure

Region = tuple[int, NDArray[np.intp]]  # the number of an image, and flat pixels in it

_FLAGS = ("blended", "edge", "at_limit", "failed")
_REGIONS_P_VALUE = 0.01


def find_sources(scene: Scene, p_value: float) -> SourceTable:
    """Return a row for each component of the detections, strongest first."""
    search = scene.search
    significant = [one for one in search.sets if one.log_p <= math.log(p_value)]
    detections, regions = (
        [(one.channel.image, one.pixels) for one in sets]
        for sets in (search.detections(p_value), significant)
    )
    return _catalogue(scene, detections, regions, p_value)


def sources_in_regions(
    planes: SkyPlanes,
    regions: Sequence[Region],
    background_uncertainty: float = 0.0,
) -> SourceTable:
    """Return the components of ``regions``, which another search has detected.

    A row's ``detection`` is its region's place in the list.
    """
    sky, images = planes.sky, planes.images
    psfs = [one.psf for one in images if one.psf] or None
    finest = 1 if psfs is None else min(psf.width for psf in psfs) / sky.pixel_size
    sigmas = max(finest, 1) * 2.0 ** np.arange(5 if psfs is None else 4)
    sigmas = sigmas[: max(np.sum(sigmas <= sky.width / 4), 1)]
    plan = Plan(
        sky.grid, tuple(sigmas.tolist()), background_uncertainty=background_uncertainty
    )
    scene = Scene(planes, Search(images, plan))
    unmasked = [(i, own[images[i].used.ravel()[own]]) for i, own in regions]
    return _catalogue(scene, unmasked, unmasked, _REGIONS_P_VALUE)


def _catalogue(
    scene: Scene,
    detections: Sequence[Region],
    regions: Sequence[Region],
    p_value: float,
) -> SourceTable:
    images, sources = scene.search.images, []
    emission = np.zeros((len(images), images[0].used.size), dtype=bool)
    for number, pixels in regions:
        emission[number, pixels] = True
    for number in sorted({number for number, pixels in detections if len(pixels)}):
        own = {i: p for i, (n, p) in enumerate(detections) if n == number and len(p)}
        mixture = deblend(scene, number, list(own.values()), emission[number], p_value)
        sources += measure(mixture, number, own)
    by_image = None
    if len(images) > 1:
        mixtures = {
            number: empty_mixture(scene, number, emission[number], p_value)
            for number, image in enumerate(images)
            if sources and image.used.any()
        }
        sources = cubes.distinct(sources, mixtures)
        by_image = cubes.by_image(mixtures, (len(sources), len(images)))
    table = SourceTable(_columns(scene, sources, by_image), meta=_meta(scene, p_value))
    order = np.lexsort((-table["ts"], -table["significance"]))
    return table[order]  # type: ignore[no-any-return]


def _columns(
    scene: Scene, sources: list[Source], by_image: tuple[Array, ...] | None
) -> list[Column]:
    def values(name: str, dtype: type = float) -> NDArray[Any]:
        return np.array([getattr(source, name) for source in sources], dtype=dtype)

    def angle(name: str) -> Column:
        return Column(values(name), name, unit=u.deg, format=".4f")

    def flux(data: Array, name: str) -> Column:
        return Column(data, name, unit=models.FLUX_UNIT, format=".3e")

    images = values("image", int)
    # The fit's exposure is the signal over its largest value in each image.
    per_amplitude = np.full(len(scene.search.images), np.nan)
    if scene.has_flux and scene.signal is not None:
        largest = np.array([image.max() for image in scene.signal])
        np.divide(1, largest, out=per_amplitude, where=largest > 0)
    log_ps = np.array([log_p(scene, s.image, s.ts, s.width) for s in sources], float)
    columns = [
        Column(values("detection", int), "detection"),
        *position_columns(to_positions(values("direction").reshape(-1, 3))),
        angle("position_error"),
        Column(values("ts"), "ts", format=".1f"),
        Column(significance(log_ps), "significance", format=".2f"),
        angle("size"),
        angle("size_error"),
        Column(values("excess"), "excess", format=".1f"),
        Column(values("excess_error"), "excess_error", format=".1f"),
        flux(values("amplitude") * per_amplitude[images], "flux"),
        flux(values("amplitude_error") * per_amplitude[images], "flux_error"),
        Column(values("coverage"), "coverage", format=".2f"),
        *(Column(values(name, bool), name) for name in _FLAGS),
        *image_columns(scene.sky.geom.axes, images, scene.datasets),
    ]
    if by_image is not None:
        excess, amplitude, coverage = by_image
        fluxes = np.where(coverage > 0.01, amplitude * per_amplitude, np.nan)
        columns += [
            Column(excess, "excess_by_bin", format=".1f"),
            flux(fluxes, "flux_by_bin"),
            Column(coverage, "coverage_by_bin", format=".2f"),
        ]
    return columns


def _meta(scene: Scene, p_value: float) -> dict[str, Any]:
    images = scene.search.images
    has_spectrum = any(len(image) > 1 for image in images)
    axes = scene.sky.geom.axes
    has_spectrum |= "energy" in axes.names and axes["energy"].nbin > 1
    return {
        "MINKKIND": SourceTable.kind,
        "MINKVERS": FORMAT_VERSION,
        "PVALUE": float(p_value),
        **models.describe(axes, scene.psfs, scene.planes.spectral_model, has_spectrum),
    }
