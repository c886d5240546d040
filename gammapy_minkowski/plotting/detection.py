"""The plot of one detection: its excess, and its functionals against the level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from .choice import plain_title
from .sky import draw_image, layout

Array = NDArray[np.float64]

_LABELS = {
    "area": "Area (deg²)",
    "perimeter": "Perimeter (deg)",
    "euler": "Euler characteristic",
}
_OUTLINE = "c"


class Marker(NamedTuple):
    """A source: its row, offsets, size, and whether it is part of the detection."""

    row: int
    east: float
    north: float
    size: float
    own: bool


@dataclass(frozen=True)
class DetectionView:
    """What is drawn of a detection. Offsets are in degrees, along the ICRS axes.

    ``image`` is the smoothed excess in units of its maximum, on the nodes ``east`` and
    ``north``, and ``origin`` the RA and Dec of offset 0. ``curves`` holds, for each
    functional, a row of values and one of errors along ``levels``.
    """

    title: str
    origin: tuple[float, float]
    scale: float
    east: Array
    north: Array
    image: Array
    rings: Sequence[Array]
    sources: Sequence[Marker]
    levels: Array
    curves: Mapping[str, Array]


def plot_detection(view: DetectionView, figsize: Any = None) -> Figure:
    """Draw a detection in a new figure."""
    figure = plt.figure(figsize=figsize or (11, 5.8), layout=layout())
    grid = figure.add_gridspec(3, 2, width_ratios=(1.45, 1), wspace=0.05)
    _draw_excess(figure.add_subplot(grid[:, 0]), view)
    axes = [figure.add_subplot(grid[row, 1]) for row in range(3)]
    for ax, (name, label) in zip(axes, _LABELS.items(), strict=True):
        values, errors = view.curves[name]
        band = values - errors, values + errors
        ax.fill_between(view.levels, *band, alpha=0.3, linewidth=0, label="68% error")
        ax.plot(view.levels, values, ".-")
        ax.axvline(0.5, color=_OUTLINE, linewidth=1, label="Outline")
        ax.set(ylabel=label, xlim=(0, 1))
        ax.tick_params(labelbottom=ax is axes[-1])
        ax.set_ylim(bottom=min(0, *(band[0] - 0.2)) if name == "euler" else 0)
    axes[0].legend(fontsize="small", loc="upper right")
    axes[2].set_ylim(top=max(2, axes[2].get_ylim()[1]))
    axes[2].locator_params(axis="y", integer=True, nbins=5)
    axes[2].set_xlabel("Level, as a share of the maximum")
    figure.suptitle(plain_title(view.title))
    figure.align_ylabels(axes)
    return figure


def _draw_excess(ax: Axes, view: DetectionView) -> None:
    title = rf"Excess over acceptance, smoothed with $\sigma$ = {view.scale:.2g}°"
    bar = draw_image(ax, view.image, title, "inferno", Normalize(-0.1, 1))
    bar.set_label("Share of the maximum")
    bar.ax.axhline(0.5, color=_OUTLINE, linewidth=1.5)
    half = (view.east[1] - view.east[0]) / 2
    left, right = view.east[0] - half, view.east[-1] + half
    bottom, top = view.north[0] - half, view.north[-1] + half
    ax.images[0].set_extent((left, right, bottom, top))
    ax.images[0].set_interpolation("bilinear")
    for ring in view.rings:
        ax.plot(*ring.T, color=_OUTLINE, linewidth=1.2)
    edged: dict[str, Any] = {
        "path_effects": [withStroke(linewidth=2.5, foreground="k")]
    }
    for source in view.sources:
        place = source.east, source.north
        style: dict[str, Any] = edged | {"color": "w" if source.own else "0.65"}
        ax.plot(*place, "+", markersize=8, **style)
        ax.annotate(str(source.row), place, (5, 5), textcoords="offset points", **style)
        if source.size > 0:
            ring_style = {"fill": False, "linestyle": ":", "color": style["color"]}
            ax.add_patch(Circle(place, source.size, **ring_style))
    ax.set(
        xlim=(right, left),  # east is to the left, as on the sky
        ylim=(bottom, top),
        xlabel=f"East of RA {view.origin[0]:.3f}° (deg)",
        ylabel=f"North of Dec {view.origin[1]:.3f}° (deg)",
    )
