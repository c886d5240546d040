"""The residuals of a model, and their functionals in the bands of noise."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from astropy.coordinates import SkyCoord
from matplotlib.figure import Figure
from numpy.typing import NDArray

from .choice import plain_title
from .sky import draw_sky, layout, significance_panel

_TITLES = ("Area (pixels)", "Perimeter (pixel sides)", "Euler characteristic")
_MARKERS = {"excess": "o", "deficit": "s"}
_MAX_LABELS = 10


class Curves(NamedTuple):
    """Curves by scale, functional and level; the simulated ones for each sky.

    ``labels`` names the scales, and ``worst`` is the one that stands out most.
    """

    levels: NDArray[Any]
    observed: NDArray[Any]
    simulated: NDArray[Any]
    labels: list[str]
    worst: int

    def pulls(self) -> NDArray[Any]:
        """Return the observed curves in standard deviations of the simulated ones.

        They are NaN at levels that most skies do not reach, or that they fill.
        """
        middle, spread = np.median(self.simulated, axis=0), self.simulated.std(axis=0)
        area = self.simulated[:, :, :1]
        varies = (area != np.median(area, axis=0)).mean(axis=0) > 0.5
        spread = np.where(varies & (spread > 0), spread, np.nan)
        return np.asarray((self.observed - middle) / spread)


def plot_goodness(
    geom: Any,
    residuals: NDArray[Any],
    label: str,
    marks: Mapping[str, SkyCoord],
    curves: Curves,
    title: str,
    figsize: Any = None,
) -> Figure:
    """Draw an image of z with ``marks`` on it, beside the curves."""
    figure = plt.figure(figsize=figsize or (14, 5.4), layout=layout())
    places = figure.add_gridspec(2, 4, width_ratios=(2.1, 1, 1, 1))
    name = plain_title("\n".join(filter(None, ["Residuals (sigma)", label])))
    sky = draw_sky(figure, places[:, 0], geom, significance_panel(residuals, name))
    for kind, position in marks.items():
        style = {"markersize": 13, "fillstyle": "none", "color": "k", "linestyle": ""}
        x, y = sky.wcs.world_to_pixel(position)
        sky.plot(x, y, marker=_MARKERS[kind], label=f"Strongest {kind}", **style)
    if marks:
        sky.legend(loc="lower left", fontsize="small", markerscale=0.6)
    for row in range(len(_TITLES)):
        upper = figure.add_subplot(places[0, row + 1])
        lower = figure.add_subplot(places[1, row + 1], sharex=upper)
        _draw_curve(upper, curves, row)
        _draw_pulls(lower, curves, row)
        if row == 0:
            upper.legend(loc="upper right", fontsize="small")
            lower.set_ylabel("Deviation from noise (sigma)")
    if len(curves.labels) <= _MAX_LABELS:
        handles = lower.get_legend_handles_labels()
        columns = min(len(curves.labels), 5)
        figure.legend(
            *handles, loc="outside lower right", ncols=columns, fontsize="small"
        )
    figure.suptitle(title)
    return figure


def _draw_curve(ax: Any, curves: Curves, row: int) -> None:
    band = np.quantile(curves.simulated[:, curves.worst, row], [0.025, 0.975], axis=0)
    ax.fill_between(curves.levels, *band, color="0.75", linewidth=0, label="Noise: 95%")
    observed = curves.observed[curves.worst, row]
    ax.plot(curves.levels, observed, color="C3", label="Observed")
    ax.set_title(f"{_TITLES[row]}\nat {curves.labels[curves.worst]}", fontsize="medium")
    ax.tick_params(labelbottom=False)


def _draw_pulls(ax: Any, curves: Curves, row: int) -> None:
    ax.axhspan(-2, 2, color="0.85", linewidth=0)
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.9, len(curves.labels)))
    for number, pulls in enumerate(curves.pulls()[:, row]):
        style: dict[str, Any] = {"color": colours[number], "linewidth": 0.9}
        if number == curves.worst:
            style = {"color": "C3", "linewidth": 1.8, "zorder": 3}
        ax.plot(curves.levels, pulls, label=curves.labels[number], **style)
    low, high = ax.get_ylim()
    ax.set(xlabel="Level (sigma)", ylim=(min(low, -4), max(high, 4)))
