"""Draw the pictures of docs/idea.md, from the package's own results."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from gammapy.maps import Map
from matplotlib.colors import ListedColormap

from gammapy_minkowski import (
    MultiscaleMapEstimator,
    make_source,
    minkowski_functionals,
    simulate_counts,
)

IMAGES = Path(__file__).resolve().parents[2] / "docs" / "images"
RED, GREY = "#c1272d", "#9aa5b1"


def show(ax, image, title, **style):
    ax.set(title=title, xticks=[], yticks=[])
    return ax.imshow(image, origin="lower", **style)


def describe(image):
    area, perimeter, euler = (int(one) for one in minkowski_functionals(image))
    return f"A = {area},  P = {perimeter},  χ = {euler}"


def functionals():
    """Show four images of one area, which only the other two functionals tell apart."""
    scattered, blob, line, ring = np.zeros((4, 11, 11), dtype=bool)
    scattered.flat[[1, 5, 9, 22, 25, 29, 43, 45, 49, 62, 67, 80, 86, 93, 99, 118]] = (
        True
    )
    blob[3:7, 3:7] = True
    line[4:6, 1:9] = True
    ring[3:8, 3:8], ring[4:7, 4:7] = True, False
    images = {"Scattered": scattered, "Blob": blob, "Filament": line, "Ring": ring}
    figure, axes = plt.subplots(1, 4, figsize=(9, 2.75), layout="constrained")
    for ax, (name, image) in zip(axes, images.items(), strict=True):
        show(ax, image, name, cmap="gray_r")
        ax.set_xlabel(describe(image))
    return figure


def threshold(level=8):
    """Cut a window of empty sky, and the same window with a filament."""
    background = Map.create(npix=15, binsz=0.02) + 5
    source = make_source(
        background.geom, "filament", 130, width=16, detail=1.5, angle=35
    )
    empty = simulate_counts(background, random_state=3).data
    windows = {"Empty sky": empty}
    windows["With a filament"] = empty + simulate_counts(source, random_state=0).data
    skies = np.random.default_rng(0).poisson(5, (3000, 15, 15)) >= level
    chance = np.array([minkowski_functionals(sky) for sky in skies])

    figure = plt.figure(figsize=(9.5, 5.2), layout="constrained")
    axes = figure.subplot_mosaic("abE\ncdE", width_ratios=[1, 1, 1.75])
    cloud = axes["E"]
    cloud.scatter(
        *chance.T[:2], s=12, c=GREY, alpha=0.3, lw=0, label="3000 empty skies"
    )
    for (name, counts), keys, color in zip(
        windows.items(), ("ab", "cd"), ("k", RED), strict=True
    ):
        left, right = (axes[key] for key in keys)
        show(left, counts, f"{name}: counts", cmap="inferno", vmin=0, vmax=16)
        show(right, counts >= level, f"Black from {level} counts", cmap="gray_r")
        right.set_xlabel(describe(counts >= level))
        point = minkowski_functionals(counts >= level)[:2]
        cloud.scatter(*point, s=90, c=color, marker="*", label=name)
    cloud.set(xlabel="Area A", ylabel="Perimeter P", title="What chance gives")
    cloud.legend(loc="upper left")
    return figure


def scales():
    """Follow a point and a wide ring through the multiscale search."""
    background = Map.create(npix=130, binsz=0.02) + 1
    at = background.geom.wcs.pixel_to_world
    point = make_source(
        background.geom, "gaussian", 55, width=4.7, position=at(22, 105)
    )
    ring = make_source(
        background.geom, "shell", 520, width=72, detail=9, position=at(76, 54)
    )
    counts = simulate_counts(background, point + ring, random_state=4)
    maps = MultiscaleMapEstimator().run(counts, background=background, psf="0.04 deg")

    figure, (top, bottom) = plt.subplots(2, 4, figsize=(10, 5.3), layout="constrained")
    show(top[0], counts.data, "Counts", cmap="inferno", vmax=6)
    show(bottom[0], (point + ring).data, "The true sources", cmap="gray_r", vmax=1)
    colors = ListedColormap(["w", "k", RED])
    for index in range(3):
        z, title = maps.at_scale(index).data, f"z at {maps.scales[index].value:.2f}°"
        image = show(top[index + 1], z, title, cmap="RdBu_r", vmin=-6, vmax=6)
        islands = (z > 1.5).astype(int)
        for one in maps.scene.search.sets:
            if one.channel.scale == index and one.log_p < np.log(0.01):
                islands.flat[one.pixels] = 2
        show(bottom[index + 1], islands, "Islands above z = 1.5", cmap=colors, vmax=2)
    figure.colorbar(image, ax=top, shrink=0.85, pad=0.01)
    return figure


if __name__ == "__main__":
    plt.rcParams["axes.titlesize"] = "medium"
    for draw in (functionals, threshold, scales):
        draw().savefig(IMAGES / f"idea-{draw.__name__}.png", dpi=110)
