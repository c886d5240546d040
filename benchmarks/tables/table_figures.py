"""The first two figures of the paper, made anew for docs/tables.md.

Usage: python -m benchmarks.tables.table_figures [saturation] [density]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.tables.sampler_tools import keys_of, make_sampler, rows_of
from gammapy_minkowski import DensityOfStates

IMAGES = Path(__file__).parents[2] / "docs" / "images"
CASES = [(5, 12), (7, 16), (15, 10)]  # window, area
N_RUNS = 20


def stages(window, area, seed, keys):
    """Return ln f and the estimates for ``keys`` at the end of each stage of a run."""
    sampler, found = make_sampler("paper", window, area, seed=seed), {}
    state = sampler.state
    while not len(state["runs"]):
        log_factor = float(state["log_factor"])
        sampler.step()
        if state["log_factor"] < log_factor:
            rows = sampler.current()
            ways = dict(zip(keys_of(rows), rows["n_microstates"], strict=True))
            found[log_factor] = [ways.get(key, np.nan) for key in keys]
    return np.array(list(found)), np.array(list(found.values()))


def saturation():
    figure, axes = plt.subplots(
        3,
        len(CASES),
        figsize=(10, 7.5),
        sharex=True,
        sharey="row",
        layout="constrained",
    )
    for column, (window, area) in zip(axes.T, CASES, strict=True):
        exact = rows_of(DensityOfStates.bundled(window), area)
        chosen = [exact["n_microstates"].argmin(), exact["n_microstates"].argmax()]
        runs = [stages(window, area, s, keys_of(exact)[chosen]) for s in range(N_RUNS)]
        factors = runs[0][0]
        ratios = np.array([ways for _, ways in runs]) / exact["n_microstates"][chosen]
        for i, (row, name) in enumerate(
            zip(chosen, ("rarest", "commonest"), strict=True)
        ):
            column[i].plot(factors, ratios[:, :, i].T, color=f"C{i}", lw=0.5)
            column[i].axhline(1, color="black", ls="--", lw=1)
            shape = f"({area}, {exact['perimeter'][row]}, {exact['euler'][row]})"
            column[i].set_title(
                f"{window} x {window}, (A, P, χ) = {shape}\n"
                f"{name}: Ω = {exact['n_microstates'][row]:.3g}",
                fontsize="medium",
            )
            column[i].set_ylim(0.7, 1.3)
            with np.errstate(divide="ignore"):  # the first estimates can underflow
                scatter = np.sqrt(np.nanmean(np.log(ratios[:, :, i]) ** 2, axis=0))
            column[2].loglog(factors, scatter, label=name)
        column[2].set(xlim=(1, 1e-7), xlabel="ln f")
    axes[0, 0].set_ylabel("estimate / exact")
    axes[1, 0].set_ylabel("estimate / exact")
    axes[2, 0].set_ylabel("rms error of ln Ω")
    axes[2, 0].legend()
    figure.savefig(IMAGES / "tables-saturation.png", dpi=85)


def density():
    figure = plt.figure(figsize=(10, 8.4), layout="constrained")
    grid = figure.add_gridspec(2, 2, height_ratios=[3, 2])
    for column, (window, area) in enumerate([(7, 22), (15, 100)]):
        table = DensityOfStates.bundled(window)
        logs, own = np.log10(table.n_microstates), table.area == area
        style = {"vmin": 0, "vmax": logs.max(), "marker": "s", "linewidths": 0}
        whole = figure.add_subplot(grid[0, column], projection="3d")
        whole.scatter(
            table.area,
            table.perimeter,
            table.euler,
            c=logs,
            s=800 / window**2,
            depthshade=False,
            **style,
        )
        whole.set(xlabel="A", ylabel="P", zlabel="χ", title=f"{window} x {window}")
        whole.view_init(22, -40)
        whole.set_box_aspect(None, zoom=0.92)
        cut = figure.add_subplot(grid[1, column])
        points = cut.scatter(
            table.perimeter[own],
            table.euler[own],
            c=logs[own],
            s=(150 if window < 10 else 4),
            **style,
        )
        cut.set(xlabel="P", ylabel="χ", title=f"the cut at A = {area}")
        figure.colorbar(points, label="log₁₀ Ω")
    figure.savefig(IMAGES / "tables-density.png", dpi=85)


if __name__ == "__main__":
    IMAGES.mkdir(exist_ok=True)
    for name in sys.argv[1:] or ("saturation", "density"):
        {"saturation": saturation, "density": density}[name]()
