"""Curves on plain axes."""

from typing import Any

import matplotlib.pyplot as plt
from astropy.visualization.wcsaxes import WCSAxes
from matplotlib.axes import Axes
from numpy.typing import NDArray


def check_axes(ax: Any) -> None:
    """Refuse an argument ``ax`` that is neither `None` nor Matplotlib's axes."""
    if not isinstance(ax, Axes | None):
        raise TypeError(f"ax must be Matplotlib axes, got {type(ax).__name__}")


def plain_axes(ax: Axes | None) -> Axes:
    """Return ``ax``, else the current axes, or a new figure's if those show the sky."""
    check_axes(ax)
    if ax is not None:
        return ax
    current = plt.gca()
    on_sky = isinstance(current, WCSAxes) or current.name != "rectilinear"
    return plt.figure().gca() if on_sky else current


def draw_null_check(
    ax: Axes | None,
    levels: NDArray[Any],
    observed: NDArray[Any],
    simulated: NDArray[Any],
    *,
    n_tests: int,
    tests: str,
) -> Axes:
    """Draw the share of ``n_tests`` that reach each level of -log10 p.

    ``simulated`` holds that curve for each empty sky, and ``tests`` names what was
    tested, in the plural.
    """
    ax = plain_axes(ax)
    label = f"Observed: {n_tests:,} {tests}"
    ax.plot(levels, observed, color="C3", label=label, zorder=3)
    if len(simulated):
        ax.plot(levels, simulated.mean(axis=0), color="C0", label="Empty sky: mean")
        ax.fill_between(
            levels,
            simulated.min(axis=0),
            simulated.max(axis=0),
            color="C0",
            alpha=0.2,
            linewidth=0,
            label=f"Empty sky: range of {len(simulated)}",
        )
    ax.plot(levels, 10**-levels, "k--", linewidth=1, label="Nominal: share = p")
    ax.set(
        xlabel=r"$-\log_{10}\,p$",
        ylabel=f"Share of {tests} at or beyond",
        yscale="log",
        xlim=(0, levels[-1]),
        ylim=(0.5 / n_tests, 1.5),
    )
    ax.legend(loc="upper right")
    return ax
