"""Images on sky axes, alone or as the panels of a figure."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
from astropy.visualization.wcsaxes.frame import EllipticalFrame, RectangularFrame
from gammapy.maps import Geom, WcsGeom
from matplotlib.colors import CenteredNorm, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from ..geometry import grids, healpix
from .choice import plain_title
from .healpix import Projection, is_whole_sky

_AXIS_NAMES = {"DEC": "Dec"}


class Panel(NamedTuple):
    """An image and its colours; ``level`` is outlined, and marked on the colour bar.

    HEALPix pixels that are too fine to draw give their extreme, or ``is_density``
    their mean. The pixels that are ``outlined`` get a dashed line around them.
    """

    data: NDArray[Any]
    title: str
    cmap: str = "viridis"
    norm: Normalize | None = None
    level: float | None = None
    is_density: bool = False
    outlined: NDArray[np.bool_] | None = None


def input_panels(
    counts: NDArray[Any], background: NDArray[Any], known: NDArray[Any]
) -> list[Panel]:
    """Return the panels of the observed and the expected counts."""
    title = "Background + known sources" if np.nan_to_num(known).any() else "Background"
    return [
        Panel(counts, "Counts", norm=PowerNorm(0.5, 0), is_density=True),
        Panel(background + known, title, norm=PowerNorm(0.5, 0), is_density=True),
    ]


def correction_panels(images: Mapping[str, NDArray[Any]]) -> list[Panel]:
    """Return the panels of a fitted background, from a result's images by name."""
    excluded = images["exclusion_mask"] == 0
    note = "; dashed: excluded" if excluded.any() else ""
    factor, error = images["background_correction"], 100 * images["background_error"]
    return [
        Panel(factor, f"Correction{note}", "cividis", None, None, True, excluded),
        Panel(error, "Its error in %", "Purples", Normalize(0), None, True, excluded),
    ]


def significance_panel(data: NDArray[Any], title: str = "Significance") -> Panel:
    """Return a panel with excesses in red and deficits in blue, to 5 sigma at least."""
    sigma = max(5.0, float(np.abs(np.nan_to_num(data)).max()))
    return Panel(data, title, "RdBu_r", CenteredNorm(0, sigma))


def layout() -> ConstrainedLayoutEngine:
    """Return a layout that leaves room for the labels of the last colour bar."""
    return ConstrainedLayoutEngine(rect=(0, 0, 0.99, 1))


def draw_image(
    ax: Any, data: NDArray[Any], title: str, cmap: str, norm: Normalize | None = None
) -> Any:
    """Show an image with a colour bar; NaN is grey."""
    colours = plt.get_cmap(cmap).with_extremes(bad="0.75")
    picture = ax.imshow(data, origin="lower", cmap=colours, norm=norm)
    ax.set_title(title, fontsize="medium")
    return ax.figure.colorbar(picture, cax=ax.inset_axes((1.03, 0, 0.04, 1)))


def projected(geom: Geom, panels: Sequence[Panel]) -> tuple[WcsGeom, list[Panel]]:
    """Return panels on a WCS grid; on HEALPix, that of the part that is not NaN."""
    if not geom.is_hpx:
        return geom, list(panels)
    view = Projection(geom, ~np.isnan(panels[0].data))
    return view.geom, [
        one._replace(
            data=view.image(one.data, keep_peaks=not one.is_density),
            outlined=None
            if one.outlined is None
            else view.image(1.0 * one.outlined, keep_peaks=True) > 0,
        )
        for one in panels
    ]


def draw_sky(figure: Figure, place: Any, geom: Geom, panel: Panel) -> Any:
    """Draw a panel on new sky axes, and return these; their data are in pixels.

    For a HEALPix map, those are the pixels of the axes' own ``wcs``.
    ``place`` is a ``SubplotSpec``, or the rows, columns and index of a subplot.
    """
    place = place if isinstance(place, tuple) else (place,)
    geom, (panel,) = projected(geom, [panel])
    frame = EllipticalFrame if is_whole_sky(geom) else RectangularFrame
    ax: Any = figure.add_subplot(*place, projection=geom.wcs, frame_class=frame)
    for coordinate, kind in zip(ax.coords, geom.wcs.wcs.ctype, strict=True):
        name = kind[:4].rstrip("-")
        coordinate.set_format_unit("deg", decimal=True)
        coordinate.set_ticklabel(size="small", exclude_overlapping=True)
        coordinate.set_axislabel(
            _AXIS_NAMES.get(name, name), fontsize="small", minpad=0.5
        )
    if geom.projection not in ("TAN", "CAR"):  # their frame can lie off the sky
        ax.grid(color="0.5", linewidth=0.4)
    bar = draw_image(ax, panel.data, panel.title, panel.cmap, panel.norm)
    if is_whole_sky(geom):
        _label_whole_sky(ax)
    if (
        panel.outlined is not None
        and min(panel.data.shape) > 1
        and panel.outlined.any()
    ):
        ax.contour(panel.outlined, [0.5], colors="r", linewidths=0.8, linestyles="--")
    if panel.level is not None:
        bar.ax.axhline(panel.level, color="c", linewidth=1.5)
        if min(panel.data.shape) > 1 and (panel.data > panel.level).any():
            values = np.nan_to_num(panel.data)
            ax.contour(values, [panel.level], colors="c", linewidths=0.6)
    return ax


def _label_whole_sky(ax: Any) -> None:
    """Cut the image to the ellipse, and keep the labels off the equator."""
    ax.images[0].set_clip_path(ax.coords.frame.patch)
    for coordinate, spacing in zip(ax.coords, (60, 30), strict=True):
        coordinate.set_ticks(spacing=spacing * u.deg)
        coordinate.set_ticks_visible(False)
        coordinate.set_ticklabel_visible(False)
        coordinate.set_auto_axislabel(False)
        coordinate.set_axislabel("")
    middle, place = ax.wcs.wcs.crval[0], ax.wcs.wcs_world2pix
    halo = [withStroke(linewidth=1.5, foreground="w")]
    style = {"fontsize": "x-small", "path_effects": halo}
    for lon in np.arange(-120, 121, 60) + middle:
        ax.text(*place(lon, -30, 0), f"{lon % 360:g}°", ha="center", va="top", **style)
    for lat in range(-60, 61, 30):
        side = ("top", "center", "bottom")[np.sign(lat) + 1]
        ax.text(
            *place(middle + 179.9, lat, 0), f"{lat}° ", ha="right", va=side, **style
        )
    names = (kind[:4].rstrip("-") for kind in ax.wcs.wcs.ctype)
    frame = ", ".join(_AXIS_NAMES.get(name, name) for name in names)
    ax.text(1, 0, frame, ha="right", transform=ax.transAxes, **style)


def aspect(geom: Geom) -> float:
    """Return the height of a panel over its width."""
    if geom.is_hpx:
        return 0.5 if healpix.diameter(geom) > 150 else 1.0
    ny, nx = grids.image_shape(geom)
    return float(np.clip(ny / nx, 0.1, 2))


def plot_panels(
    geom: Geom, panels: Sequence[Panel], title: str = "", figsize: Any = None
) -> tuple[Figure, list[Any]]:
    """Draw the panels in a new figure, and return it with the axes of each.

    They fill rows of three. Four panels, or wide ones, fill two columns instead.
    """
    geom, panels = projected(geom, panels)
    shape = aspect(geom)
    columns = 3 if shape > 0.7 and len(panels) != 4 else 2 if shape > 0.2 else 1
    columns = min(columns, len(panels))
    rows = math.ceil(len(panels) / columns)
    width = 12 if shape <= 0.7 else 3 + 3 * columns + (columns < 3)
    size = (width, rows * (0.7 * width / columns * shape + 0.85) + 0.4)
    figure = plt.figure(figsize=figsize or size, layout=layout())
    places = np.arange(1, rows * columns + 1).reshape(rows, columns)
    order = places.T if columns == 2 and rows > 2 else places
    axes = [
        draw_sky(figure, (rows, columns, int(place)), geom, panel)
        for place, panel in zip(order.flat, panels, strict=False)
    ]
    if title:
        figure.suptitle(plain_title(title))
    return figure, axes
