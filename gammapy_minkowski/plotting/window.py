"""The plot that answers "why this pixel?"."""

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import WcsGeom
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy.stats import binom

from ..dos.table import DensityOfStates
from ..estimators.minkowski.scan_inputs import ScanInputs
from ..geometry import grids
from ..inputs.field import Field
from ..stats.windows.explain import Explanation, explain_window
from ..utils.checks import check_integer
from .overview import choose_image, draw_image, image_label, layout

if TYPE_CHECKING:
    from ..estimators.minkowski.result import MinkowskiMaps

_OBSERVED: dict[str, Any] = {"color": "C3", "label": "Observed", "zorder": 3}
_DECADES = 8  # of probability in the picture of the shapes


def plot_window(
    maps: "MinkowskiMaps", inputs: ScanInputs, position: Any, image: Any, figsize: Any
) -> Figure:
    """Do the work of `MinkowskiMaps.plot_window`."""
    geom = maps.geom
    strength = Field.images(maps["deviation_strength"].data)
    index = _locate(geom, strength, position, image)
    counts, background, known, settings, seed, wrap, dos = inputs
    window = explain_window(
        counts, background, known, settings, index, seed=seed, dos=dos, wrap=wrap
    )

    figure = plt.figure(figsize=figsize or (12, 7.4), layout=layout())
    axes = figure.subplots(2, 3)
    _draw_windows(axes[0], window, index[2], index[1])
    _draw_thresholds(axes[1, 0], window, settings.statistic)
    _draw_area(axes[1, 1], window)
    if dos is None:
        axes[1, 2].remove()
    else:
        _draw_shapes(axes[1, 2], window, dos)
    lon, lat = geom.wcs.wcs_pix2world(index[2], index[1], 0)
    significance = Field.images(maps["significance"].data)[index]
    place = f"Pixel ({index[2]}, {index[1]}) at {geom.frame} ({lon:.3f}, {lat:.3f})"
    title = ", ".join(filter(None, (place, image_label(geom, index[0]))))
    title += rf": D = {strength[index]:.1f} ({significance:+.1f} $\sigma$)"
    if settings.n_realizations > 1:
        title += f"\nThe median realisation, with D = {window.deviation_strength:.1f}"
    figure.suptitle(title)
    return figure


def _locate(
    geom: WcsGeom, strength: NDArray[Any], position: Any, image: Any
) -> tuple[int, int, int]:
    """Return image, row and column; what is not given is where D is highest."""
    if position is not None:
        x, y = _pixel(geom, position)
        return choose_image(geom, strength[:, y, x], image), y, x
    number = choose_image(geom, np.fmax.reduce(strength, axis=(1, 2)), image)
    highest = np.nan_to_num(strength[number], nan=-1).argmax()
    y, x = divmod(int(highest), strength.shape[2])
    return number, y, x


def _pixel(geom: WcsGeom, position: Any) -> tuple[int, int]:
    ny, nx = grids.image_shape(geom)
    if isinstance(position, SkyCoord) and position.size == 1:
        x, y = np.floor(np.ravel(geom.wcs.world_to_pixel(position)) + 0.5)
        if not (0 <= x < nx and 0 <= y < ny):
            raise ValueError(f"position is off the map ({grids.describe(geom)})")
        return int(x), int(y)
    if not isinstance(position, tuple | list) or len(position) != 2:
        raise TypeError(
            f"position must be one SkyCoord, or a pixel (x, y), got {position!r}"
        )
    return (
        check_integer("position's pixel x", position[0], 0, nx - 1),
        check_integer("position's pixel y", position[1], 0, ny - 1),
    )


def _draw_windows(axes: Any, window: Explanation, x: int, y: int) -> None:
    side, threshold = len(window.counts), window.thresholds[window.winner]
    both = (window.counts, window.corrected)
    norm = Normalize(int(np.min(both)), int(max(np.max(both), np.min(both) + 1)))
    titles = ("Counts", f"Corrected to a background of {window.target:.3g}")
    for ax, data, title in zip(axes, both, titles, strict=False):
        bar = draw_image(ax, data, title, "viridis", norm)
        bar.locator = MaxNLocator(integer=True)
    axes[2].imshow(
        window.corrected >= threshold, origin="lower", cmap="binary", vmin=0, vmax=1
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
    areas, observed = np.arange(window.counts.size + 1), window.shapes[window.winner, 0]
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
