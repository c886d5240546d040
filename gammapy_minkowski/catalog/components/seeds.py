"""Where to try another component: the peaks of what the model leaves."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...stats.multiscale.grid import Grid
from ...stats.multiscale.search import Channel, Search
from ...stats.planes import Array

# Well below any detection, since a component that has swallowed a neighbour hides most
# of it. The likelihood decides.
MIN_Z = 3.0


class Seed(NamedTuple):
    """A peak of the residual's significance at one scale."""

    scale: int
    pixel: int
    z: float


def residual_z(search: Search, number: int, scale: int, sources: Array) -> Array:
    """Return the flat z of an image in which the counts ``sources`` are known too."""
    image = search.images[number]
    known = image.total.known + sources.reshape(image.used.shape)
    residual = dataclasses.replace(image.total, known=known)
    return search.z(Channel(number, scale, False), residual).ravel().astype(float)


def find_seeds(
    search: Search, number: int, region: NDArray[np.intp], sources: Array
) -> list[Seed]:
    """Return the peaks among the pixels ``region``: fine scales first, then by height.

    Compact sources are thus in the model before a wide component can take their counts.
    """
    seeds = []
    for scale in range(len(search.plan.sigmas)):
        z = residual_z(search, number, scale, sources)
        peaks = local_maxima(search.plan.grid, region[z[region] > MIN_Z], z)
        peaks = peaks[np.argsort(-z[peaks], kind="stable")]
        seeds += [Seed(scale, int(pixel), float(z[pixel])) for pixel in peaks]
    return seeds


def local_maxima(grid: Grid, pixels: NDArray[np.intp], z: Array) -> NDArray[np.intp]:
    """Return those of ``pixels`` that have no higher neighbour among them."""
    heights = np.full(len(z) + 1, -np.inf)  # the last is for a missing neighbour
    heights[pixels] = z[pixels]
    return pixels[(heights[grid.neighbours(pixels)] <= z[pixels]).all(axis=0)]


def weighted_seeds(
    search: Search, number: int, sources: Array, p_value: float
) -> list[Seed]:
    """Return a peak of each significant, energy-weighted set that ``sources`` leave.

    ``sources`` holds flat counts for each of the image's finer energy bins.
    """
    image, sets, fields = search.images[number], [], []
    known = image.known + sources.reshape(image.known.shape)
    residual = dataclasses.replace(image, known=known)
    for scale in range(len(search.plan.sigmas)):
        channel = Channel(number, scale, True)
        z = search.z(channel, residual)
        sets += search.rare_sets(channel, z)
        fields.append(z.ravel())
    seeds = []
    for one in search.detections(p_value, among=sets):
        heights = np.array([z[one.pixels] for z in fields])
        scale, best = divmod(int(heights.argmax()), len(one.pixels))
        seeds.append(Seed(scale, int(one.pixels[best]), float(heights.max())))
    return seeds
