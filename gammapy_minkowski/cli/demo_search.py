"""A point, a shell and a filament in one simulated field, for the multiscale search."""

from typing import Any

import numpy as np
from astropy.table import Table
from gammapy.maps import Map, WcsGeom
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import ndimage

from ..estimators.multiscale.estimator import MultiscaleMapEstimator
from ..estimators.multiscale.result import MultiscaleMaps
from ..geometry import frames
from ..plotting.sky import Panel, plot_panels, significance_panel
from ..simulation.sources import make_source, simulate_counts

PIXEL = 0.02  # degrees
PSF_SIGMA = 0.04  # degrees
LEVEL = 1.0  # background counts per pixel
# The events of each source, its column and row, and its size in pixels.
SHAPES: dict[str, tuple[float, tuple[int, int], dict[str, Any]]] = {
    "point": (120, (38, 112), {}),
    "shell": (2400, (102, 98), {"width": 44, "detail": 2}),
    "filament": (550, (62, 36), {"width": 60, "detail": 2, "angle": -15}),
}
_GEOM = WcsGeom.create(npix=150, binsz=PIXEL, proj="TAN", skydir=(180, 0))


def _sources() -> NDArray[np.float64]:
    """Return the expected counts of the three sources, as seen through the PSF."""
    sky = np.zeros(_GEOM.data_shape)
    for shape, (events, pixel, size) in SHAPES.items():
        position = frames.sky_coords(_GEOM, *pixel)
        kind = "projected_shell" if shape == "shell" else shape
        sky += make_source(_GEOM, kind, events, position=position, **size).data
    return np.asarray(ndimage.gaussian_filter(sky, PSF_SIGMA / PIXEL))


def search_field(seed: int, n_jobs: int = 1) -> MultiscaleMaps:
    """Simulate the field, and search it with nothing but its background and PSF."""
    seen = Map.from_geom(_GEOM, data=_sources())
    background = Map.from_geom(_GEOM, data=LEVEL)
    counts = simulate_counts(background, seen, random_state=seed)
    estimator = MultiscaleMapEstimator(n_jobs=n_jobs)
    return estimator.run(counts, background=background, psf=f"{PSF_SIGMA} deg")


def name_rows(rows: Any) -> Table:
    """Return what detections or sources say of shape, and the nearest true source."""
    names, (_, pixels, _) = list(SHAPES), zip(*SHAPES.values(), strict=True)
    truth = frames.sky_coords(_GEOM, *np.transpose(pixels))
    nearest = [
        names[np.hypot(truth.ra.deg - row["ra"], truth.dec.deg - row["dec"]).argmin()]
        for row in rows
    ]
    columns: tuple[str, ...]
    columns = ("ra", "dec", "significance", "area", "elongation", "hole_significance")
    if "shape" in rows.colnames:
        columns = (*columns[:3], "shape", "radius", "axis_ratio", "excess")
    table = Table(rows[columns])
    table.add_column(np.array(nearest, dtype=str), name="nearest", index=0)
    return table


def plot_search(maps: MultiscaleMaps, detections: Any) -> Figure:
    """Show the sky, its counts, and the outlines that the search has drawn."""
    title = f"Significance at a scale of {maps.scales[0].value:.2g}\N{DEGREE SIGN}"
    panels = [
        Panel(LEVEL + _sources(), "Simulated sky: expected counts"),
        Panel(maps["counts"].data, "Counts"),
        significance_panel(maps.at_scale(0).data, title),
    ]
    heading = "One search finds three shapes; significances are after all trials"
    figure, axes = plot_panels(_GEOM, panels, heading)
    rows = name_rows(detections)
    for row, outline in zip(rows, detections.outlines(), strict=True):
        curves = [np.array(frames.pixel_coords(_GEOM, curve)) for curve in outline]
        for x, y in curves:
            axes[-1].plot(x, y, color="k", linewidth=0.8)
        if curves:
            x, y = np.hstack(curves)
            label = rf"{row['nearest']}: {row['significance']:.0f} $\sigma$"
            axes[-1].text(x.mean(), y.max() + 4, label, ha="center", clip_on=True)
    return figure
