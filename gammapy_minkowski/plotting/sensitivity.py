"""The sensitivity against the size of a source."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from .choice import plain_title
from .curves import plain_axes

_NAMES = {
    "gaussian": "Gaussian: sigma",
    "disk": "Disk: radius",
    "shell": "Shell: outer radius",
}


def draw_sensitivity(
    ax: Axes | None,
    sizes: NDArray[Any],
    fluxes: NDArray[Any],
    meta: Mapping[str, Any],
    **kwargs: Any,
) -> Axes:
    """Draw ``fluxes`` in cm-2 s-1 against ``sizes`` in degrees.

    ``meta`` holds the shape, the p-value, the position and the image's label.
    """
    ax, order = plain_axes(ax), np.argsort(sizes)
    style: dict[str, Any] = {"marker": "o", "label": _NAMES[meta["shape"]]}
    ax.plot(sizes[order], fluxes[order], **style | kwargs)
    where = f"RA {meta['ra']:.2f}, Dec {meta['dec']:.2f}"
    title = "; ".join(filter(None, [where, meta["image"]]))
    ax.set_title(plain_title(title), fontsize="medium")
    ax.set(
        xlabel="Size (deg)",
        ylabel=f"Flux found half of the time at p = {meta['p_value']:g}"
        "\n(cm$^{-2}$ s$^{-1}$)",
        yscale="log",
    )
    ax.grid(which="both", linewidth=0.4, alpha=0.5)
    ax.legend(loc="lower right")
    return ax
