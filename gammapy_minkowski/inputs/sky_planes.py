"""The planes of all images of a result, and where they lie on the sky."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from gammapy.maps import Map
from numpy.typing import NDArray

from ..geometry import energy, grids
from ..geometry.sky import Sky, sky_of
from ..stats.planes import Planes


class CroppedImages(Sequence[Planes]):
    """Images of which each is kept only in the box around its unmasked pixels.

    Many pointings side by side then need memory in proportion to their number. An
    image that fills half of the map or more is kept as it is.
    """

    def __init__(self, images: Iterable[Planes]) -> None:
        self._kept: list[tuple[Planes, Any]] = []
        self._last: tuple[int, Planes] | None = None
        for planes in images:
            shape = planes.used.shape
            box = grids.bounding_box(planes.used) or (slice(0, 1), slice(0, 1))
            if 2 * planes.used[box].size >= planes.used.size:
                self._kept.append((planes, None))
                continue
            margins = [(s.start, n - s.stop) for s, n in zip(box, shape, strict=True)]
            cut = planes.each(lambda data, box=box: data[:, *box].copy())  # type: ignore[misc]
            self._kept.append((cut, [(0, 0), *margins]))

    def __len__(self) -> int:
        """Return the number of images."""
        return len(self._kept)

    def __getitem__(self, number: Any) -> Any:
        """Return an image on the whole map."""
        planes, margins = self._kept[number]
        if margins is None:
            return planes
        last = self._last
        if last is None or last[0] != number:
            last = self._last = number, planes.each(lambda data: np.pad(data, margins))
        return last[1]


@dataclass(frozen=True, eq=False)
class SkyPlanes:
    """All that the estimators and the catalogue know of the input.

    Attributes
    ----------
    geom : gammapy.maps.Geom
        The geometry of the result.
    images : sequence of Planes
        The planes of each image, in the flat order of the geometry's further axes.
    spectral_model : gammapy.modeling.models.SpectralModel or None
        The user's spectrum, for which the response's signal holds.
    datasets : list of dict or None
        The ``name``, ``start`` and ``stop`` of each dataset, if each has its images.
    """

    geom: Any
    images: Sequence[Planes]
    spectral_model: Any = None
    datasets: list[dict[str, Any]] | None = None

    @functools.cached_property
    def sky(self) -> Sky:
        """Where the pixels of an image lie."""
        return sky_of(self.geom)

    @property
    def energy_range(self) -> tuple[float, float] | None:
        """The energies in TeV between which the response's unit of flux lies."""
        if (axis := energy.energy_axis(self.geom)) is not None:
            edges = axis.edges.to_value(u.TeV)
        elif (edges := self.images[0].response.true_edges) is None:
            return None
        return float(edges[0]), float(edges[-1])

    def with_images(self, images: Iterable[Planes]) -> "SkyPlanes":
        """Return other planes on the same sky. Pass a generator, to save memory."""
        several = math.prod(self.geom.axes.shape) > 1
        other = replace(self, images=CroppedImages(images) if several else list(images))
        vars(other)["sky"] = self.sky
        return other

    def summed(self, name: str) -> NDArray[np.float64]:
        """Return the ``counts``, ``background`` or ``known`` of each image."""
        if len(self.images) == 1:
            return np.asarray(getattr(self.images[0].total, name))
        stack = np.zeros((len(self.images), *self.sky.grid.shape))
        for target, planes in zip(stack, self.images, strict=True):
            getattr(planes, name).sum(axis=0, out=target)
        return stack

    def to_map(self, data: NDArray[Any], unit: Any = "") -> Map:
        """Wrap an array with one value for each pixel of each image."""
        return Map.from_geom(
            self.geom, data=data.reshape(self.geom.data_shape), unit=unit
        )
