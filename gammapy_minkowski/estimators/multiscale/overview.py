"""Words and pictures that sum up a multiscale search."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm

from ...plotting.sky import Panel, significance_panel
from ...stats.multiscale.search import Search
from ...stats.multiscale.trials import significance

_CLEAR = 5.0  # the z from which a structure stands out of the noise


def describe_p(log_p: float) -> str:
    """State a p-value, and its significance if it has one."""
    sigmas = f"{significance(log_p):.1f} sigma after trials"
    if log_p < math.log(1e-15):
        return sigmas
    return f"p = {math.exp(log_p):.2g}" + (f", {sigmas}" if log_p < -3 else "")


def describe_search(meta: Mapping[str, Any]) -> str:
    """Say in one line what a search found, and what it allowed for."""
    settings = meta["settings"]
    parts = [f"strongest excess: {describe_p(meta['log_p'])}"]
    if "background_fit" in meta:
        parts.append("fitted background")
    if settings["background_uncertainty"]:
        parts.append(f"background ± {100 * settings['background_uncertainty']:g}%")
    if settings["off_counts"]:
        parts.append(f"{settings['off_counts']} Off counts")
    return "; ".join(parts)


def resolving_panel(maps: Any, image: int, p_value: float) -> Panel:
    """Return z at the finest scale at which an image's strongest detection is clear.

    Its strongest scale would draw a shell as a blob. Without a detection, each pixel
    shows its strongest scale.
    """
    search, title = maps.search, "Significance before trials"
    found = [one for one in search.detections(p_value) if one.channel.image == image]
    if not found:
        return significance_panel(maps._images("significance")[image], title)
    for scale in range(found[0].channel.scale + 1):
        z = search.z(found[0].channel._replace(scale=scale))
        if z.ravel()[found[0].pixels].max() >= _CLEAR:
            break
    data = np.where(search.images[image].used, z, np.nan)
    return significance_panel(data, f"{title}, at {maps.scales[scale]:.2g}")


def detection_panel(search: Search, image: int, p_value: float) -> Panel:
    """Return the panel of an image's detections, each filled with its significance."""
    data = np.where(search.images[image].used, 0.0, np.nan)
    for one in search.detections(p_value):
        if one.channel.image == image:
            data.flat[one.pixels] = max(one.significance, 1e-3)
    top = max(5.0, float(np.nan_to_num(data).max()))
    norm = PowerNorm(1 if top < 15 else 0.5, 0, top)
    return Panel(data, "Detections: significance after trials", "Oranges", norm)
