"""The plot of one detection: data, model and residual, and its functionals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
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
    """A source: its row, its offsets, and whether it is part of the detection.

    ``ellipses`` outline its shape, each by its semi-axes and its position angle.
    """

    row: int
    east: float
    north: float
    own: bool
    ellipses: Sequence[tuple[float, float, float]]


@dataclass(frozen=True)
class DetectionView:
    """What is drawn of a detection. Offsets are in degrees, along the ICRS axes.

    ``image`` is the smoothed excess in units of its maximum, on the nodes ``east`` and
    ``north``, and ``origin`` the RA and Dec of offset 0. ``model`` is the same for the
    fitted sources, and ``residual`` their difference over its noise. ``curves`` holds,
    for each functional, a row of values and one of errors along ``levels``.
    """

    title: str
    origin: tuple[float, float]
    scale: float
    east: Array
    north: Array
    image: Array
    model: Array
    residual: Array
    rings: Sequence[Array]
    sources: Sequence[Marker]
    levels: Array
    curves: Mapping[str, Array]


def plot_detection(view: DetectionView, figsize: Any = None) -> Figure:
    """Draw a detection in a new figure."""
    figure = plt.figure(figsize=figsize or (12, 6.4), layout=layout())
    top, bottom = figure.subplots(2, 3, height_ratios=(1.9, 1))
    _draw_images(top, view)
    for ax, (name, label) in zip(bottom, _LABELS.items(), strict=True):
        values, errors = view.curves[name]
        band = values - errors, values + errors
        ax.fill_between(view.levels, *band, alpha=0.3, linewidth=0, label="68% error")
        ax.plot(view.levels, values, ".-")
        ax.axvline(0.5, color=_OUTLINE, linewidth=1, label="Outline")
        ax.set(xlabel="Level, as a share of the maximum", ylabel=label, xlim=(0, 1))
        ax.set_ylim(bottom=min(0, *(band[0] - 0.2)) if name == "euler" else 0)
    bottom[0].legend(fontsize="small", loc="upper right")
    bottom[2].set_ylim(top=max(2, bottom[2].get_ylim()[1]))
    bottom[2].locator_params(axis="y", integer=True, nbins=5)
    figure.suptitle(plain_title(view.title))
    return figure


def _draw_images(axes: Sequence[Axes], view: DetectionView) -> None:
    """Draw the data with its outline, the model with its sources, and the residual."""
    sigmas = max(5.0, float(np.abs(np.nan_to_num(view.residual)).max()))
    smoothed = rf"Data: excess, smoothed with $\sigma$ = {view.scale:.2g}°"
    panels = (
        (view.image, smoothed, "inferno", Normalize(-0.1, 1)),
        (view.model, "Model: the fitted sources", "inferno", Normalize(-0.1, 1)),
        (view.residual, r"Residual, in $\sigma$", "RdBu_r", CenteredNorm(0, sigmas)),
    )
    half = (view.east[1] - view.east[0]) / 2
    left, right = view.east[0] - half, view.east[-1] + half
    bottom, top = view.north[0] - half, view.north[-1] + half
    bars = [draw_image(ax, *panel) for ax, panel in zip(axes, panels, strict=True)]
    bars[0].ax.axhline(0.5, color=_OUTLINE, linewidth=1.5)
    for ring in view.rings:
        axes[0].plot(*ring.T, color=_OUTLINE, linewidth=1.2)
    for source in view.sources:
        _draw_source(axes[1], source)
    for ax in axes:
        ax.images[0].set(extent=(left, right, bottom, top), interpolation="bilinear")
        ax.set(
            xlim=(right, left),  # east is to the left, as on the sky
            ylim=(bottom, top),
            xlabel=f"East of RA {view.origin[0]:.3f}° (deg)",
        )
    axes[0].set_ylabel(f"North of Dec {view.origin[1]:.3f}° (deg)")


def _draw_source(ax: Axes, source: Marker) -> None:
    place, colour = (source.east, source.north), "w" if source.own else "0.65"
    edge = [withStroke(linewidth=2.5, foreground="k")]
    style: dict[str, Any] = {"color": colour, "path_effects": edge}
    ax.plot(*place, "+", markersize=8, **style)
    ax.annotate(str(source.row), place, (5, 5), textcoords="offset points", **style)
    for long, short, angle in source.ellipses:
        rim = Ellipse(place, 2 * short, 2 * long, angle=-angle, linestyle=":")
        ax.add_patch(rim).set(fill=False, color=colour)
