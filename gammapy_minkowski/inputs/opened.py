"""A dataset or a counts map, once it has been opened."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from gammapy.maps import Map
from numpy.typing import NDArray

from ..geometry import alignment, energy, grids, healpix


@dataclass(frozen=True, eq=False)
class Input:
    """The arrays of one dataset or counts map, which broadcast to its ``geom``.

    They may be the user's own, so they are never changed.

    Attributes
    ----------
    name : str
        The dataset's name; empty for a map.
    grid : gammapy.maps.Geom
        The result's geometry, of whose pixels ``geom`` is a part.
    background : numpy.ndarray or None
        The expected counts. Without it, the background follows the exposure.
    masks : list of numpy.ndarray
        A pixel is used where all of them are true.
    outside : numpy.ndarray or None
        False where the user's ``exclusion_mask`` excludes.
    hidden : numpy.ndarray or None
        True where only a dataset's ``mask_fit`` masks.
    off, alpha, acceptance : numpy.ndarray or None
        For On/Off data: the Off counts; alpha, or 0 where nothing was measured; and
        what the expected background follows, at any scale.
    """

    name: str
    geom: Any
    grid: Any
    counts: NDArray[Any]
    background: NDArray[Any] | None
    known: NDArray[Any] | None
    masks: list[NDArray[np.bool_]]
    outside: NDArray[np.bool_] | None = None
    hidden: NDArray[np.bool_] | None = None
    off: NDArray[Any] | None = None
    alpha: NDArray[Any] | None = None
    acceptance: NDArray[Any] | None = None
    shared_off: bool = False
    exposure: Map | None = None
    edisp: Any = None
    psf: Any = None

    @property
    def label(self) -> str:
        """What follows the name of an array in a message."""
        return f" of dataset {self.name!r}" if self.name else ""

    @functools.cached_property
    def place(self) -> tuple[Any, Any]:
        """The part of the result's images that this input covers."""
        return alignment.place_in(self.geom, self.grid)

    @functools.cached_property
    def unmasked(self) -> NDArray[np.bool_]:
        """The pixels that each mask leaves in some bin."""
        unmasked = np.ones(grids.image_shape(self.geom), dtype=bool)
        for mask in self.masks:
            unmasked &= mask.reshape(-1, *mask.shape[-2:]).any(axis=0)
        return unmasked

    @functools.cached_property
    def box(self) -> grids.Box:
        """The box around those, beyond which nothing needs to be computed."""
        return grids.bounding_box(self.unmasked) or (slice(0, 1), slice(0, 1))

    def own_pixels(self, pixels: NDArray[np.intp]) -> NDArray[np.intp]:
        """Return the flat pixels that are these of the result, and -1 for none."""
        if self.geom.is_hpx:
            return healpix.places_in(self.grid, self.geom, pixels)
        y, x = np.divmod(pixels, grids.image_shape(self.grid)[1])
        y, x = y - self.place[0].start, x - self.place[1].start
        ny, nx = grids.image_shape(self.geom)
        return np.where((y >= 0) & (y < ny) & (x >= 0) & (x < nx), y * nx + x, -1)

    def result_pixels(self, pixels: NDArray[np.intp]) -> NDArray[np.intp]:
        """Return the flat pixels of the result that are these of the input."""
        if self.geom.is_hpx:
            return healpix.places_in(self.geom, self.grid, pixels)
        y, x = np.divmod(pixels, grids.image_shape(self.geom)[1])
        y, x = y + self.place[0].start, x + self.place[1].start
        return np.asarray(y * grids.image_shape(self.grid)[1] + x)

    def used(self, index: tuple[int, ...]) -> NDArray[np.bool_]:
        """Return the pixels of one of its images that all masks leave."""
        used = np.ones(grids.image_shape(self.geom), dtype=bool)
        for mask in self.masks:
            used &= image_of(mask, index)
        return used


def image_of(data: NDArray[Any], index: tuple[int, ...]) -> NDArray[Any]:
    """Return an image of an array whose axes of length 1 stand for every bin."""
    return np.asarray(
        data[tuple(i % n for i, n in zip(index, data.shape, strict=False))]
    )


def targets(geom: Any, result: Any, bins: Any) -> list[tuple[Any, int, int, int]]:
    """List where the images of ``geom`` go.

    Each entry holds an image's index, its own energy bin, the number of its image in
    the ``result``, and its bin of the planes' energy axis ``bins``.
    """
    names, shape = geom.axes.names[::-1], result.axes.shape[::-1]
    coarse = fine = np.zeros(1, dtype=np.intp)
    if bins is not None:
        coarse = energy.result_bins(geom.axes["energy"], result.axes["energy"])
        fine = energy.result_bins(geom.axes["energy"], bins)
    found = []
    for source in np.ndindex(geom.axes.shape[::-1]):
        index = dict(zip(names, source, strict=True))
        own = index.get("energy", 0)
        if coarse[own] >= 0:
            index["energy"] = int(coarse[own])
            place = [index[name] for name in result.axes.names[::-1]]
            image = int(np.ravel_multi_index(place, shape)) if place else 0
            found.append((source, own, image, int(fine[own])))
    return found
