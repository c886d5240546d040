"""The planes of all images of a result, and where they lie on the sky."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from gammapy.maps import Map
from numpy.typing import NDArray

from ..geometry import energy
from ..geometry.sky import Sky, sky_of
from ..stats.planes import Planes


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

    def summed(self, name: str) -> NDArray[np.float64]:
        """Return the ``counts``, ``background`` or ``known`` of each image."""
        stack = np.zeros((len(self.images), *self.sky.grid.shape))
        for target, planes in zip(stack, self.images, strict=True):
            getattr(planes, name).sum(axis=0, out=target)
        return stack

    def to_map(self, data: NDArray[Any], unit: Any = "") -> Map:
        """Wrap an array with one value for each pixel of each image."""
        return Map.from_geom(
            self.geom, data=data.reshape(self.geom.data_shape), unit=unit
        )
