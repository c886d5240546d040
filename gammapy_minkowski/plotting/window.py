"""The plot that answers "why this pixel?"."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy.stats import binom

from ..dos.table import DensityOfStates
from ..stats.minkowski.explain import Explanation
from .sky import draw_image, layout

_OBSERVED: dict[str, Any] = {"color": "C3", "label": "Observed", "zorder": 3}
_DECADES = 8  # of probability in the picture of the shapes


def plot_window(
    window: Explanation,
    pixel: tuple[int, int],
    *,
    statistic: str,
    dos: DensityOfStates | None,
    title: str,
    figsize: Any,
) -> Figure:
    """Show the steps from the counts around the pixel (x, y) to their p-value."""
    figure = plt.figure(figsize=figsize or (12, 7.4), layout=layout())
    axes = figure.subplots(2, 3)
    _draw_windows(axes[0], window, *pixel)
    _draw_thresholds(axes[1, 0], window, statistic)
    _draw_area(axes[1, 1], window)
    if dos is None:
        axes[1, 2].remove()
    else:
        _draw_shapes(axes[1, 2], window, dos)
    figure.suptitle(title)
    return figure


def _draw_windows(axes: Any, window: Explanation, x: int, y: int) -> None:
    side, threshold = len(window.counts), window.thresholds[window.winner]

    def inside(data: NDArray[Any]) -> NDArray[np.float64]:
        return np.where(window.footprint, data, np.nan)

    both = (window.counts, window.corrected)
    seen = np.array(both)[:, window.footprint]
    norm = Normalize(int(seen.min()), int(max(seen.max(), seen.min() + 1)))
    titles = ("Counts", f"Corrected to a background of {window.target:.3g}")
    for ax, data, title in zip(axes, both, titles, strict=False):
        bar = draw_image(ax, inside(data), title, "viridis", norm)
        bar.locator = MaxNLocator(integer=True)
    axes[2].imshow(
        inside(window.corrected >= threshold),
        origin="lower",
        cmap=plt.get_cmap("binary").with_extremes(bad="0.75"),
        vmin=0,
        vmax=1,
    )
    area, perimeter, euler = window.shapes[window.winner]
    axes[2].set_title(
        rf"Black from {threshold}: A = {area}, P = {perimeter}, $\chi$ = {euler}",
        fontsize="medium",
    )
    left, bottom = x - side // 2 - 0.5, y - side // 2 - 0.5
    xlim, ylim = (left, left + side), (bottom, bottom + side)
    for ax in axes:
        ax.images[0].set_extent(xlim + ylim)
        ax.set(xlabel="Pixel x", ylabel="Pixel y", xlim=xlim, ylim=ylim)
        ax.locator_params(integer=True, nbins=5)


def _finish(ax: Axes, title: str, xlabel: str, ylabel: str) -> None:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.set_title(title, fontsize="medium")
    ax.legend(fontsize="small")


def _draw_thresholds(ax: Axes, window: Explanation, statistic: str) -> None:
    thresholds, best = window.thresholds, window.winner
    ax.plot(thresholds, window.strengths, ".-", color="C0")
    label = "Largest term of the sum" if statistic == "sum" else "Winner"
    ax.plot(thresholds[best], window.strengths[best], "o", color="C3", label=label)
    if thresholds[-1] > 100 * np.median(thresholds):
        ax.set_xscale("log")
    else:
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set_ylim(bottom=0)
    _finish(ax, "Each threshold, before the trial correction", "Threshold", "D")


def _draw_area(ax: Axes, window: Explanation) -> None:
    areas = np.arange(window.footprint.sum() + 1)
    observed = window.shapes[window.winner, 0]
    chances = binom.pmf(areas, areas[-1], window.probabilities[window.winner])
    floor = float(np.clip(chances[observed] / 100, 1e-100, 1e-6))
    shown = [observed, *areas[chances > floor]]
    ax.stairs(
        chances,
        np.append(areas, len(areas)) - 0.5,
        fill=True,
        alpha=0.6,
        label="Background",
    )
    ax.axvline(observed, **_OBSERVED)
    ax.set(ylim=(floor, 2), xlim=(min(shown) - 1, max(shown) + 1), yscale="log")
    ax.locator_params(axis="x", integer=True)
    _finish(ax, "How many pixels are black", "Area A", "Probability")


def shapes_at_area(
    dos: DensityOfStates, area: int
) -> tuple[NDArray[Any], NDArray[Any], NDArray[np.float64]]:
    """Return perimeters, Euler characteristics, and their chances given the area."""
    rows = dos.area == area
    perimeter, euler = (v[rows].astype(np.int64) for v in (dos.perimeter, dos.euler))
    perimeters = np.arange(perimeter.min(), perimeter.max() + 1, 2)
    eulers = np.arange(euler.min(), euler.max() + 1)
    chances = np.zeros((len(eulers), len(perimeters)))
    places = (euler - eulers[0], (perimeter - perimeters[0]) // 2)
    chances[places] = dos.n_microstates[rows]
    return perimeters, eulers, chances / chances.sum()


def _draw_shapes(ax: Axes, window: Explanation, dos: DensityOfStates) -> None:
    area, perimeter, euler = window.shapes[window.winner]
    perimeters, eulers, chances = shapes_at_area(dos, area)
    mesh = ax.pcolormesh(
        np.append(perimeters - 1, perimeters[-1] + 1),
        np.append(eulers - 0.5, eulers[-1] + 0.5),
        np.ma.log10(chances),
        cmap=plt.get_cmap("Blues").with_extremes(under="0.92"),
        vmin=-_DECADES,
        vmax=0,
    )
    ax.figure.colorbar(
        mesh,
        cax=ax.inset_axes((1.03, 0, 0.04, 1)),
        extend="min",
        label=r"$\log_{10}$ probability",
    )
    ax.plot(perimeter, euler, "o", clip_on=False, **_OBSERVED)
    ax.locator_params(integer=True, min_n_ticks=1)
    _finish(
        ax,
        f"How background arranges an area of {area}",
        "Perimeter P",
        r"Euler characteristic $\chi$",
    )
