"""A point, a shell and a filament in one simulated field, for the multiscale search."""

from typing import Any

import numpy as np
from astropy.table import Table
from gammapy.maps import Map, WcsGeom
from scipy import ndimage

from ..estimators.multiscale.estimator import MultiscaleMapEstimator
from ..estimators.multiscale.result import MultiscaleMaps
from ..geometry import grids
from ..simulation.sources import make_source, simulate_counts

PIXEL = 0.02  # degrees
PSF_SIGMA = 0.04  # degrees
LEVEL = 1.0  # background counts per pixel
# The events of each source, its column and row, and its size in pixels.
SHAPES: dict[str, tuple[float, tuple[int, int], dict[str, Any]]] = {
    "point": (150, (38, 112), {}),
    "shell": (1400, (102, 98), {"width": 40, "detail": 5}),
    "filament": (700, (62, 36), {"width": 60, "detail": 2, "angle": -15}),
}
_GEOM = WcsGeom.create(npix=150, binsz=PIXEL, proj="TAN", skydir=(180, 0))


def search_field(seed: int, n_jobs: int = 1) -> MultiscaleMaps:
    """Simulate the field, and search it with nothing but its background and PSF."""
    sky = np.zeros(_GEOM.data_shape)
    for shape, (events, pixel, size) in SHAPES.items():
        position = grids.sky_coords(_GEOM, *pixel)
        sky += make_source(_GEOM, shape, events, position=position, **size).data
    seen = Map.from_geom(_GEOM, data=ndimage.gaussian_filter(sky, PSF_SIGMA / PIXEL))
    background = Map.from_geom(_GEOM, data=LEVEL)
    counts = simulate_counts(background, seen, random_state=seed)
    estimator = MultiscaleMapEstimator(n_jobs=n_jobs)
    return estimator.run(counts, background=background, psf=f"{PSF_SIGMA} deg")


def name_detections(detections: Any) -> Table:
    """Return what the detections say of shape, beside the nearest simulated source."""
    names, (_, pixels, _) = list(SHAPES), zip(*SHAPES.values(), strict=True)
    truth = grids.sky_coords(_GEOM, *np.transpose(pixels))
    nearest = [
        names[np.hypot(truth.ra.deg - row["ra"], truth.dec.deg - row["dec"]).argmin()]
        for row in detections
    ]
    columns = ("ra", "dec", "significance", "area", "elongation", "hole_significance")
    table = Table(detections[columns])
    table.add_column(np.array(nearest, dtype=str), name="nearest", index=0)
    return table
