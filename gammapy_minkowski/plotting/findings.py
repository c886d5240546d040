"""Outlines and numbers, drawn over a sky panel."""

from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import WcsGeom
from matplotlib.patheffects import withStroke

from ..geometry.frames import pixel_coords

_MAX_NUMBERS = 50  # more would hide the map


def outline_above(ax: Any, other: Any, level: float) -> None:
    """Outline on ``ax`` where the picture on the ``other`` axes reaches ``level``."""
    above = np.ma.filled(other.images[0].get_array(), 0) >= level
    if above.any():
        ny, nx = above.shape
        x, y = np.arange(-1, nx + 1), np.arange(-1, ny + 1)
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        ax.contour(x, y, np.pad(above, 1), [0.5], colors="k", linewidths=0.7)
        ax.set(**limits)


def number_positions(ax: Any, positions: SkyCoord) -> None:
    """Mark positions, and write the first ones' indices beside them."""
    if not len(positions):
        return
    x, y = pixel_coords(WcsGeom(ax.wcs, npix=(1, 1)), positions)
    halo = [withStroke(linewidth=2, foreground="w")]
    size = 5 if len(x) <= _MAX_NUMBERS else 2
    ax.plot(x, y, "k+", markersize=size, path_effects=halo, scalex=False, scaley=False)
    for number, place in enumerate(zip(x[:_MAX_NUMBERS], y, strict=False)):
        ax.annotate(
            str(number),
            place,
            (3, 3),
            textcoords="offset points",
            fontsize="small",
            path_effects=halo,
        )
