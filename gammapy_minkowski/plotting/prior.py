"""The credible regions of a prior, drawn over sky panels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gammapy.maps import WcsGeom
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from ..geometry import frames
from ..geometry.sky import Sky, to_directions

_STYLES: dict[float, Any] = {0.5: "solid", 0.9: "dashed"}
_COLOR = "limegreen"


def outline_prior(
    axes: Sequence[Any], levels: NDArray[np.float64], sky: Sky, coverage: float
) -> None:
    """Draw the 50% and 90% contours of an image of credible ``levels`` on all axes.

    They show one picture, of any projection. The first gets the legend.
    """
    y, x = np.indices(axes[0].images[0].get_array().shape)
    if sky.geom.is_hpx:
        positions = frames.sky_coords(WcsGeom(axes[0].wcs, npix=(1, 1)), x, y)
        pixels = sky.pixels_at(to_directions(positions))
        levels = np.where(pixels < 0, np.nan, levels.ravel()[pixels])
    for ax in axes if min(levels.shape) > 1 else ():
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        styles = list(_STYLES.values())
        ax.contour(x, y, levels, list(_STYLES), colors=_COLOR, linestyles=styles)
        ax.set(**limits)
    axes[0].legend(
        [Line2D([], [], color=_COLOR, linestyle=style) for style in _STYLES.values()],
        [f"{level:.0%}" for level in _STYLES],
        title=f"Prior: {100 * coverage:.3g}% searched",
        loc="lower left",
        ncols=2,
        fontsize="small",
        title_fontsize="small",
    )
