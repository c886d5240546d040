"""Overviews of a result: on WCS axes, and in a notebook."""

import base64
import html
import io
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from gammapy.maps import WcsGeom
from matplotlib.colors import CenteredNorm, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from numpy.typing import NDArray

from ..geometry import grids
from ..inputs.field import Field
from ..utils.checks import check_integer

if TYPE_CHECKING:
    from ..estimators.minkowski.result import MinkowskiMaps

DETECTION = 6.2
_LINEAR_UP_TO = 30  # beyond this peak, a linear scale would hide the weak detections
_SHOWN = (
    "counts",
    "background",
    "known_sources",
    "coverage",
    "deviation_strength",
    "significance",
    "threshold",
)
_AXIS_NAMES = {"galactic": ("GLON", "GLAT")}


def choose_image(geom: WcsGeom, strengths: NDArray[Any], image: Any) -> int:
    """Return the number in the stack of ``image``, or of the strongest one."""
    bins = geom.data_shape[:-2]
    if image is None:
        return int(np.nan_to_num(strengths, nan=-1).argmax())
    index = tuple(image) if isinstance(image, tuple | list) else (image,)
    if not bins:
        raise ValueError("image has no effect on a 2D result; drop it")
    if len(index) != len(bins):
        raise ValueError(
            f"image must have one index for each of the axes {geom.axes.names[::-1]}, "
            f"got {image!r}"
        )
    pairs = zip(index, bins, strict=True)
    index = tuple(check_integer("image", i, -n, n - 1) % n for i, n in pairs)
    return int(np.ravel_multi_index(index, bins))


def image_label(geom: WcsGeom, number: int) -> str:
    """Name the bins of an image of the stack."""
    index = np.unravel_index(number, geom.data_shape[:-2] or (1,))
    labels = []
    for axis, i in zip(list(geom.axes)[::-1], index, strict=False):
        if hasattr(axis, "interp") and axis.node_type == "edges":
            low, high = axis.edges.value[i : i + 2]
            labels.append(f"{axis.name} {low:.3g} to {high:.3g} {axis.unit}".strip())
        else:
            labels.append(f"{axis.name} bin {i}")
    return ", ".join(labels)


def strength_norm(strength: NDArray[Any]) -> Normalize:
    """Return a colour scale on which empty sky stays dark."""
    top = max(DETECTION, float(np.nan_to_num(strength).max()))
    return PowerNorm(1 if top <= _LINEAR_UP_TO else 0.5, 0, top)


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


def _sky_axes(figure: Figure, geom: WcsGeom, *place: int) -> Any:
    ax: Any = figure.add_subplot(*place, projection=geom.wcs)
    names = _AXIS_NAMES.get(geom.frame, ("RA", "Dec"))
    for coordinate, name in zip(ax.coords, names, strict=True):
        coordinate.set_format_unit("deg", decimal=True)
        coordinate.set_ticklabel(size="small", exclude_overlapping=True)
        coordinate.set_axislabel(name, fontsize="small", minpad=0.5)
    if geom.projection not in ("TAN", "CAR"):  # their frame can lie off the sky
        ax.grid(color="0.5", linewidth=0.4)
    return ax


def _images(maps: "MinkowskiMaps", image: Any) -> tuple[int, dict[str, NDArray[Any]]]:
    """Return one image of each map, with NaN where it is masked."""
    stack = Field.images(maps["deviation_strength"].data)
    number = choose_image(maps.geom, np.fmax.reduce(stack, axis=(1, 2)), image)
    masked = np.isnan(stack[number])
    return number, {
        name: np.where(masked, np.nan, Field.images(maps[name].data)[number])
        for name in _SHOWN
    }


def _aspect(geom: WcsGeom) -> float:
    ny, nx = grids.image_shape(geom)
    return float(np.clip(ny / nx, 0.1, 2))


def describe_settings(settings: dict[str, Any]) -> str:
    """Say in one line how a result was made."""
    parts = [
        f"window {settings['window']}",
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


def peek(maps: "MinkowskiMaps", image: Any, figsize: Any) -> Figure:
    """Do the work of `MinkowskiMaps.peek`."""
    geom = maps.geom
    number, data = _images(maps, image)
    strength, expected = data["deviation_strength"], data["background"]
    has_known = np.nan_to_num(data["known_sources"]).any()
    sigma = max(5.0, float(np.abs(np.nan_to_num(data["significance"])).max()))
    panels = [
        (data["counts"], "Counts", "viridis", PowerNorm(0.5, 0)),
        (
            expected + data["known_sources"],
            "Background + known sources" if has_known else "Background",
            "viridis",
            PowerNorm(0.5, 0),
        ),
        (data["coverage"], "Coverage", "cividis", Normalize(0, 1)),
        (strength, "Deviation strength", "inferno", strength_norm(strength)),
        (data["significance"], "Significance", "RdBu_r", CenteredNorm(0, sigma)),
        (data["threshold"], "Threshold", "cividis", None),
    ]
    aspect = _aspect(geom)
    columns = 3 if aspect > 0.7 else 2 if aspect > 0.2 else 1
    rows = len(panels) // columns
    size = (12, rows * (8.4 / columns * aspect + 0.85) + 0.4)
    figure = plt.figure(figsize=figsize or size, layout=layout())
    places = (1, 3, 5, 2, 4, 6) if columns == 2 else range(1, 7)
    for place, panel in zip(places, panels, strict=True):
        ax = _sky_axes(figure, geom, rows, columns, place)
        bar = draw_image(ax, *panel)
        if panel[0] is strength:
            bar.ax.axhline(DETECTION, color="c", linewidth=1.5)
            if min(strength.shape) > 1 and (strength > DETECTION).any():
                values = np.nan_to_num(strength)
                ax.contour(values, [DETECTION], colors="c", linewidths=0.6)
    titles = (image_label(geom, number), describe_settings(maps.meta["settings"]))
    figure.suptitle("; ".join(filter(None, titles)))
    return figure


def as_html(maps: "MinkowskiMaps") -> str:
    """Summarise a result beside a small picture of its strongest image."""
    geom = maps.geom
    number, data = _images(maps, None)
    strength = data["deviation_strength"]
    y, x = np.unravel_index(np.nanargmax(strength), strength.shape)
    lon, lat = geom.wcs.wcs_pix2world(x, y, 0)
    everywhere = maps["deviation_strength"].data
    rows = {
        "Geometry": grids.describe(geom),
        "Axes": ", ".join(f"{axis.name} ({axis.nbin})" for axis in geom.axes),
        "Shown": image_label(geom, number),
        "Scan": f"{describe_settings(maps.meta['settings'])}, seed {maps.meta['seed']}",
        "Highest pixel": f"D = {strength[y, x]:.1f} ({data['significance'][y, x]:+.1f} "
        f"sigma) at {geom.frame} ({lon:.3f}, {lat:.3f})",
        f"Above D = {DETECTION}": f"{np.count_nonzero(everywhere > DETECTION):,} of "
        f"{np.count_nonzero(np.isfinite(everywhere)):,} pixels",
        "Maps": ", ".join(maps),
    }
    cells = "".join(
        f'<tr><th style="text-align:left">{name}</th>'
        f'<td style="text-align:left">{html.escape(text)}</td></tr>'
        for name, text in rows.items()
        if text
    )
    # A figure outside pyplot, which a notebook would show a second time.
    figure = Figure((4.4, 3 * _aspect(geom) + 0.8), layout=layout())
    ax = _sky_axes(figure, geom, 1, 1, 1)
    draw_image(ax, strength, "Deviation strength", "inferno", strength_norm(strength))
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=80, bbox_inches="tight")
    return (
        '<div style="display:flex;flex-wrap:wrap;gap:1em;align-items:center">'
        '<img alt="Map of the deviation strength" '
        f'src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
        f'<table style="flex:1 1 20em"><caption>MinkowskiMaps</caption>{cells}</table>'
        "</div>"
    )
