"""What the plots of the paper's estimator show."""

from typing import Any

import numpy as np
from gammapy.maps import WcsGeom
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ...plotting import window as window_plot
from ...plotting.choice import choose_image, choose_pixel, plain_title, position_label
from ...plotting.sky import Panel, input_panels, plot_panels, significance_panel
from ...stats.minkowski.explain import explain_window
from ...utils.limits import DETECTION_THRESHOLD
from ..result import EstimatorMaps
from .scan_inputs import ScanInputs
from .sources import whole_map_threshold

_LINEAR_UP_TO = 30  # beyond this peak, a linear scale would hide the weak detections


def strength_panel(strength: NDArray[Any], level: float | None = None) -> Panel:
    """Return a panel on whose colour scale empty sky stays dark."""
    top = max(DETECTION_THRESHOLD, float(np.nan_to_num(strength).max()))
    norm = PowerNorm(1 if top <= _LINEAR_UP_TO else 0.5, 0, top)
    return Panel(strength, "Deviation strength", "inferno", norm, level)


def describe_settings(settings: dict[str, Any]) -> str:
    """Say in one line how a result was made."""
    parts = [
        "round " * (settings.get("window_shape") == "round")
        + f"window {settings['window']}",
        " + ".join(settings["functionals"]),
        f"{settings['acceptance_correction']} correction",
        "sum of thresholds"
        if settings["statistic"] == "sum"
        else f"trials: {settings['n_trials']}",
    ]
    if settings["background_uncertainty"]:
        parts.append(f"background ± {100 * settings['background_uncertainty']:g}%")
    if settings["n_realizations"] > 1:
        parts.append(f"mean of {settings['n_realizations']}")
    return ", ".join(parts)


def peek(maps: EstimatorMaps, image: Any, figsize: Any) -> Figure:
    """Do the work of `MinkowskiMaps.peek`."""
    number, data = maps._choose_image("deviation_strength", image)
    panels = [
        *input_panels(data["counts"], data["background"], data["known_sources"]),
        Panel(data["coverage"], "Coverage", "cividis", Normalize(0, 1)),
        strength_panel(data["deviation_strength"], whole_map_threshold(maps)),
        significance_panel(data["significance"]),
        Panel(data["threshold"], "Threshold", "cividis"),
    ]
    titles = (maps._image_label(number), describe_settings(maps.meta["settings"]))
    return plot_panels(maps.geom, panels, "; ".join(filter(None, titles)), figsize)[0]


def summary(maps: EstimatorMaps) -> tuple[dict[str, str], Panel]:
    """Return the rows and the picture that a notebook shows."""
    geom = maps.geom
    number, data = maps._choose_image("deviation_strength", None)
    strength, everywhere = data["deviation_strength"], maps["deviation_strength"].data
    y, x = np.unravel_index(np.nanargmax(strength), strength.shape)
    threshold = whole_map_threshold(maps)
    n_above = np.count_nonzero(everywhere > threshold)
    rows = {
        "Shown": maps._image_label(number),
        "Scan": f"{describe_settings(maps.meta['settings'])}, seed {maps.meta['seed']}",
        "Highest pixel": f"D = {strength[y, x]:.1f} ({data['significance'][y, x]:+.1f} "
        f"sigma) at {position_label(geom, int(x), int(y))}",
        f"Above D = {threshold:.1f}": f"{n_above:,} of "
        f"{np.count_nonzero(np.isfinite(everywhere)):,} pixels",
    }
    return rows, strength_panel(strength)


def plot_window(
    maps: EstimatorMaps, inputs: ScanInputs, position: Any, image: Any, figsize: Any
) -> Figure:
    """Do the work of `MinkowskiMaps.plot_window`."""
    geom, strength = maps.geom, maps._images("deviation_strength")
    index = number, y, x = _locate(geom, strength, position, image)
    counts, background, known, settings, seed, wrap, dos = inputs
    window = explain_window(
        counts, background, known, settings, index, seed=seed, dos=dos, wrap=wrap
    )
    significance = maps._images("significance")[index]
    place = f"Pixel ({x}, {y}) at {position_label(geom, x, y)}"
    title = ", ".join(filter(None, (place, plain_title(maps._image_label(number)))))
    title += rf": D = {strength[index]:.1f} ({significance:+.1f} $\sigma$)"
    if settings.n_realizations > 1:
        title += f"\nThe median realisation, with D = {window.deviation_strength:.1f}"
    return window_plot.plot_window(
        window,
        (x, y),
        statistic=settings.statistic,
        dos=dos,
        title=title,
        figsize=figsize,
    )


def _locate(
    geom: WcsGeom, strength: NDArray[Any], position: Any, image: Any
) -> tuple[int, int, int]:
    """Return image, row and column; what is not given is where D is highest."""
    if position is not None:
        x, y = choose_pixel(geom, position)
        return choose_image(geom, strength[:, y, x], image), y, x
    number = choose_image(geom, np.fmax.reduce(strength, axis=(1, 2)), image)
    highest = np.nan_to_num(strength[number], nan=-1).argmax()
    y, x = divmod(int(highest), strength.shape[2])
    return number, y, x
