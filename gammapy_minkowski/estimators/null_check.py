"""Compare the p-values of source-free sky with those of pure background."""

import functools
import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from gammapy.maps import Map
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy import ndimage

from ..inputs.field import Field
from ..simulation.empty_sky import MAX_SIMULATIONS, EmptySky, selection, was_scaled
from ..utils.checks import check_integer
from .minkowski.scan_inputs import ScanInputs

_N_LEVELS = 201


def clear_windows(excluded: NDArray[np.bool_], window: int, wrap: bool) -> NDArray[Any]:
    """Return the pixels of a stack of images whose window holds no excluded one."""
    modes = ("constant", "constant", "wrap" if wrap else "constant")
    return np.asarray(
        ~ndimage.maximum_filter(excluded, size=(1, window, window), mode=modes)
    )


def plot_null_check(
    strength: Map,
    inputs: ScanInputs,
    exclusion_mask: Any,
    *,
    n_simulations: int,
    ax: Axes | None,
    random_state: Any,
    n_jobs: int | None,
    backend: str | None,
) -> Axes:
    """Do the work of `MinkowskiMaps.plot_null_check`."""
    n_simulations = check_integer("n_simulations", n_simulations, 0, MAX_SIMULATIONS)
    if not isinstance(ax, Axes | None):
        raise TypeError(f"ax must be Matplotlib axes, got {type(ax).__name__}")
    settings = inputs.settings
    outside = selection("exclusion_mask", exclusion_mask, strength.geom, inside=False)
    real = inputs.background > 0
    used = real & clear_windows(real & ~outside, settings.window, inputs.wrap)
    n_windows = int(used.sum())
    if not n_windows:
        raise ValueError(
            "every window touches exclusion_mask; in a Map, True marks the pixels to "
            "use, while regions mark those to leave out"
        )
    # The mean of several realisations is a p-value only after a factor e.
    offset = math.log10(math.e) if settings.n_realizations > 1 else 0.0
    observed = Field.images(strength.data)
    deepest = math.log10(n_windows) + 1.5
    top = float(np.clip(observed[used].max() + 0.5, deepest, 2 * deepest))
    levels = np.linspace(0, top, _N_LEVELS)
    shares = functools.partial(_shares, used=used, offset=offset, levels=levels)
    scaled_on = (part for part in (outside, real) if was_scaled(inputs, part))
    simulated = EmptySky(inputs, next(scaled_on, None)).simulate(
        shares, n_simulations, random_state=random_state, n_jobs=n_jobs, backend=backend
    )

    ax = plt.gca() if ax is None else ax
    label = f"Observed: {n_windows:,} windows"
    ax.plot(levels, shares(observed), color="C3", label=label, zorder=3)
    if n_simulations:
        ax.plot(levels, simulated.mean(axis=0), color="C0", label="Empty sky: mean")
        ax.fill_between(
            levels,
            simulated.min(axis=0),
            simulated.max(axis=0),
            color="C0",
            alpha=0.2,
            linewidth=0,
            label=f"Empty sky: range of {n_simulations}",
        )
    ax.plot(levels, 10**-levels, "k--", linewidth=1, label="Nominal: share = p")
    ax.set(
        xlabel=r"$-\log_{10}\,p$",
        ylabel="Share of windows at or beyond",
        yscale="log",
        xlim=(0, top),
        ylim=(0.5 / n_windows, 1.5),
    )
    ax.legend(loc="upper right")
    return ax


def _shares(
    strength: NDArray[np.float64],
    *,
    used: NDArray[np.bool_],
    offset: float,
    levels: NDArray[np.float64],
) -> NDArray[np.float64]:
    values = np.sort(np.maximum(strength[used] - offset, 0))
    return 1 - np.searchsorted(values, levels) / len(values)
