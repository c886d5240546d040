"""From a result to its table of sources."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...catalog import minkowski_detections
from ...catalog.minkowski_detections import Detection
from ...catalog.minkowski_sources import deblended_table, detection_table
from ...catalog.source_table import FORMAT_VERSION, SourceTable
from ...inputs.arguments import read_planes
from ...inputs.sky_planes import SkyPlanes
from ...stats.minkowski import seeds
from ...stats.minkowski.scan import make_scanner
from ...stats.minkowski.tile import Images
from ...utils.checks import check_number
from ...utils.limits import DETECTION_THRESHOLD
from ..result import EstimatorMaps
from .scan_inputs import MissingTableError, recorded_settings, scan_inputs

log = logging.getLogger(__name__)

_FALSE_ALARMS = 0.01
_LEAST_SEED_SHARE = 0.3  # with fewer seeds, the random correction made the detection


def whole_map_threshold(maps: EstimatorMaps) -> float:
    """Return the deviation strength that 1% of empty maps reach anywhere, at most.

    That is Bonferroni's bound over all windows, but no less than 5 sigma for one.
    """
    windows = int(np.isfinite(maps["deviation_strength"].data).sum()) or 1
    return max(DETECTION_THRESHOLD, math.log10(windows / _FALSE_ALARMS))


def find_sources(
    maps: EstimatorMaps,
    threshold: float | None,
    *,
    deficits: bool,
    deblend: bool,
    psf: Any,
    dos: Any,
) -> SourceTable:
    """Do the work of `MinkowskiMaps.find_sources`."""
    given = threshold is not None
    if threshold is None:
        threshold = whole_map_threshold(maps)
    threshold = check_number("threshold", threshold, 0, bounds="(]")
    if not isinstance(deblend, bool | np.bool_):
        raise TypeError(f"deblend must be True or False, got {deblend!r}")
    if psf is not None and not deblend:
        raise ValueError("psf has no effect without deblend=True; add that, or drop it")
    planes = _with_psf(maps, psf)
    settings = recorded_settings(maps)
    stacks = {name: maps._images(name) for name in minkowski_detections.NEEDED}
    found = minkowski_detections.find_detections(
        stacks, settings.footprint, maps.meta["wrap"], threshold, deficits=deficits
    )
    if datasets := maps.meta.get("datasets"):
        per_dataset = len(stacks["counts"]) // len(datasets)
        found = minkowski_detections.best_of_datasets(found, per_dataset)
    shares = _seed_shares(maps, found, threshold, dos)
    if not given:  # a share is NaN if the table of shapes is not at hand
        kept = np.flatnonzero(~(shares < _LEAST_SEED_SHARE))
        found, shares = [found[row] for row in kept], shares[kept]
    table = detection_table(maps.geom, found, shares, datasets)
    if deblend:
        table = deblended_table(
            planes,
            found,
            table,
            background_uncertainty=settings.background_uncertainty,
        )
    table.meta.update(
        MINKKIND=SourceTable.kind,
        MINKVERS=FORMAT_VERSION,
        THRESH=threshold,
        WINDOW=settings.window,
        WINSHAPE=settings.window_shape,
    )
    return table


def _seed_shares(
    maps: EstimatorMaps, found: list[Detection], threshold: float, dos: Any
) -> NDArray[np.float64]:
    if not found:
        return np.empty(0)
    try:
        counts, background, known, settings, seed, wrap, table = scan_inputs(maps, dos)
    except MissingTableError as error:
        if dos is not None:
            raise
        log.warning("seed_share is NaN, since %s", error)
        return np.full(len(found), np.nan)
    strength, windows = maps._images("deviation_strength"), []
    for one in found:
        order = np.argsort(-strength[one.image][one.pixels], kind="stable")
        y, x = (values[order] for values in one.pixels)
        windows.append(seeds.Windows(one.image, y, x, one.sign))
    scanner = make_scanner(background, settings, seed=seed, dos=table)
    images = Images(counts, background, known, wrap)
    return seeds.seed_shares(images, scanner, windows, threshold)


def _with_psf(maps: EstimatorMaps, psf: Any) -> SkyPlanes:
    """Return the planes of a run, or with another ``psf`` the sum of each image's."""
    if psf is None:
        return maps.planes
    # Only the PSF is wanted, so flat counts and a flat background will do.
    flat = maps.planes.to_map(1.0 * maps._used())
    edges = "all" if "energy" in maps.geom.axes.names else None
    spectrum = maps.planes.spectral_model
    read = read_planes(
        flat, background=flat, psf=psf, energy_edges=edges, spectral_model=spectrum
    )
    return maps.planes.with_images(
        replace(
            own.total,
            response=replace(
                other.response,
                signal=own.total.response.signal,
                has_flux=own.response.has_flux,
            ),
        )
        for own, other in zip(maps.planes.images, read.images, strict=True)
    )
