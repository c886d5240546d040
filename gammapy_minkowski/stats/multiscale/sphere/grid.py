"""The grid of a HEALPix map, on the whole sky or a part of it."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ....utils.healpy_extra import import_healpy
from ..groups import Runs
from .belt import CAP, Belt
from .cap import Cap
from .rings import Array, Indices, Rings

Tile = tuple[int, Indices]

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

    def runs(self, selected: NDArray[np.bool_]) -> Runs:
        """Group the pixels that touch, if only at a corner."""
        return Runs.of_pixels(selected, self.neighbours)

    def label(self, selected: NDArray[np.bool_]) -> NDArray[np.integer]:
        """Return an image of the groups; see `Grid.label`."""
        return self.runs(selected).labels(selected)
