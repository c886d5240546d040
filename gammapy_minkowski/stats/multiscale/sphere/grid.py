"""The grid of a HEALPix map, on the whole sky or a part of it."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ....utils.healpy_extra import import_healpy
from ....utils.jit import helper, kernel
from .belt import CAP, Belt
from .cap import Cap
from .rings import Array, Indices, Rings

Tile = tuple[int, Indices]

_CHUNK = 2**17  # pixels whose neighbours are looked up at once
_GROWTH = 1.5  # of a band's distance from the pole, since its rings share their nodes


class HealpixGrid:
    """HEALPix pixels. An image is one row of them, in the order of the map.

    ``pixels`` holds the rising numbers of a partial map, and is `None` for the whole
    sky. No array is larger than the map.
    """

    def __init__(
        self,
        nside: int,
        nest: bool,
        pixels: Indices | None = None,
        tile_side: int = 384,
    ) -> None:
        self.nside, self.nest, self.pixels = nside, nest, pixels
        self.tile_side = tile_side
        self.pixel_size = math.sqrt(math.pi / 3) / nside  # radians
        self.shape = (1, 12 * nside**2 if pixels is None else len(pixels))

    @functools.cached_property
    def _rings(self) -> Rings:
        return Rings(self.nside, self.nest, self.pixels)

    def indices(self, numbers: Indices) -> Indices:
        """Return where the map holds HEALPix pixels, and -1 for those that it lacks."""
        if self.pixels is None:
            return numbers
        found = np.minimum(np.searchsorted(self.pixels, numbers), len(self.pixels) - 1)
        return np.where(self.pixels[found] == numbers, found, -1)

    def numbers(self, indices: Indices) -> Indices:
        """Return the HEALPix numbers of the map's pixels."""
        return indices if self.pixels is None else self.pixels[indices]

    def ordered(self, used: NDArray[np.bool_]) -> Indices:
        """Return the flat indices of ``used`` from north to south, in any scheme."""
        order = self._rings.order
        return order if used.all() else order[used.ravel()[order]]

    def _side(self, sigma: float) -> float:
        return self.tile_side * math.ceil(sigma / 12) * self.pixel_size

    def _bands(self, sigma: float) -> Array:
        """Return the edges in theta of the northern cap, the belt and the other cap."""
        edges = [0.0, CAP * sigma * self.pixel_size]
        while edges[-1] < math.pi / 2 - 1e-6:
            edges.append(min(edges[-1] * _GROWTH, edges[-1] + self._side(sigma)))
        north = np.array(edges[:-1])
        return np.hstack([north, math.pi / 2 + 1e-9, math.pi - north[::-1]])

    def tiles(self, used: NDArray[np.bool_], sigma: float) -> list[Tile]:
        """Return the used pixels of each cap, and of each patch of the belt."""
        rings, flat, edges = self._rings, used.ravel(), self._bands(sigma)
        tiles = []
        for number, (north, south) in enumerate(itertools.pairwise(edges)):
            pixels = rings.pixels_on(rings.between(north, south))
            pixels = pixels[flat[pixels]]
            length = 2 * math.pi * max(math.sin(north), math.sin(south))
            count = math.ceil(length / (2 * self._side(sigma)))
            if not len(pixels):
                continue
            if count == 1 or number in (0, len(edges) - 2):
                tiles.append((0, pixels))
                continue
            sectors = (rings.rows(pixels).lon * (count / (2 * math.pi))).astype(
                np.int32
            )
            for sector in np.flatnonzero(np.bincount(sectors)):
                tiles.append((0, pixels[sectors == sector]))
        return tiles

    def smooth(
        self, images: Sequence[Array], powers: Sequence[int], sigma: float, tile: Tile
    ) -> list[Array]:
        """Sum each image around the pixels of ``tile``; see `Grid.smooth`."""
        rings, edges, width = self._rings, self._bands(sigma), sigma * self.pixel_size
        targets = rings.rows(tile[1])
        band = int(np.searchsorted(edges, targets.theta[0], side="right")) - 1
        patch: Belt | Cap
        if band in (0, len(edges) - 2):
            patch = Cap(rings, targets, width, float(edges[1]), south=band > 0)
        else:
            patch = Belt(rings, targets, width, edges[band], edges[band + 1])
        sums: dict[int, Array] = {}
        for power in set(powers):
            own = [i for i, other in enumerate(powers) if other == power]
            rows = patch.sums([images[i].ravel() for i in own], power)
            sums.update(zip(own, rows, strict=True))
        return [sums[i] for i in range(len(images))]

    def neighbours(self, pixels: NDArray[np.intp]) -> NDArray[np.intp]:
        """Return the pixels around each, in 8 rows; -1 where there is none."""
        own, healpy = self.numbers(pixels), import_healpy()
        around = healpy.get_all_neighbours(self.nside, own, nest=self.nest)
        return np.asarray(self.indices(around), dtype=np.intp)

    def label(self, selected: NDArray[np.bool_]) -> NDArray[np.integer]:
        """Return a number for each group of pixels that touch, if only at a corner."""
        pixels = np.flatnonzero(selected)
        labels = np.zeros(self.shape[1], dtype=np.int32)
        parents = np.arange(len(pixels) + 1, dtype=np.int32)
        labels[pixels] = parents[1:]
        for start in range(0, len(pixels), _CHUNK):
            around = self.neighbours(pixels[start : start + _CHUNK])
            _join(parents, labels, start + 1, np.ascontiguousarray(around, np.int64))
        labels[pixels] = _renumber(parents)[1:]
        return labels.reshape(self.shape)


@helper
def _root(parents: NDArray[np.int32], node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@kernel
def _join(
    parents: NDArray[np.int32],
    labels: NDArray[np.int32],
    first: int,
    around: NDArray[np.int64],
) -> None:
    """Join the labels from ``first`` on with those of the pixels ``around`` them."""
    for i in range(around.shape[1]):
        for pixel in around[:, i]:
            if pixel >= 0 and 0 < labels[pixel] < first + i:
                one = _root(parents, np.int64(labels[pixel]))  # type: ignore[arg-type]
                other = _root(parents, first + i)
                parents[max(one, other)] = min(one, other)


@kernel
def _renumber(parents: NDArray[np.int32]) -> NDArray[np.int32]:
    """Return each label's group, counted from 0. No parent is above its child."""
    groups, count = np.zeros_like(parents), 0
    for node in range(len(parents)):
        if parents[node] == node:
            groups[node], count = count, count + 1
        else:
            groups[node] = groups[parents[node]]
    return groups
