"""What the instrument makes of a source, in each plane of an image."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .psf import Psf

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Response:
    """The exposure, energy dispersion and PSF of some planes. Any part may be unknown.

    The exposure is kept for each pixel, but for one spectrum only: the estimator's
    ``spectral_model``, or else a power law of index 2. What changes slowly over the
    sky is kept at a few *nodes*, and a source takes that of the nearest one.

    Attributes
    ----------
    signal : numpy.ndarray or None
        By plane and pixel: the counts of a source with that spectrum and a unit of
        flux over the energies of the whole result, if all its events fell into this
        pixel. It is 0 where masked.
    has_flux : bool
        Whether that unit is 1 cm-2 s-1. Otherwise ``signal`` has an arbitrary scale.
    psfs : tuple of Psf or None
        The PSF of each plane, averaged over the image.
    nodes : numpy.ndarray
        The directions of the nodes, as ICRS unit vectors in rows.
    true_edges : numpy.ndarray or None
        The edges of bins of true energy, in TeV.
    yields : numpy.ndarray or None
        By node, plane and true bin: the counts of a unit of flux in that bin, over
        ``signal``.
    radii, profiles : numpy.ndarray or None
        If the PSF changes over the image: radii in degrees, and the PSF's density at
        them, by node and plane.
    """

    signal: Array | None = None
    has_flux: bool = False
    psfs: tuple[Psf, ...] | None = None
    nodes: Array = field(default_factory=lambda: np.array([[1.0, 0.0, 0.0]]))
    true_edges: Array | None = None
    yields: NDArray[Any] | None = None
    radii: Array | None = None
    profiles: NDArray[Any] | None = None

    def node_at(self, direction: Array) -> int:
        """Return the number of the node that is nearest to a direction."""
        return int((self.nodes @ direction).argmax())

    def psfs_at(self, direction: Array) -> tuple[Psf, ...] | None:
        """Return each plane's PSF for a source in this direction."""
        return self.psfs_of_node(self.node_at(direction))

    def psfs_of_node(self, node: int) -> tuple[Psf, ...] | None:
        """Return each plane's PSF at a node."""
        if self.profiles is None or self.radii is None or self.psfs is None:
            return self.psfs
        if node not in self._fitted:
            pairs = zip(self.profiles[node].astype(float), self.psfs, strict=True)
            self._fitted[node] = tuple(
                Psf.from_profile(self.radii, profile) if profile.any() else mean
                for profile, mean in pairs
            )
        return self._fitted[node]

    @functools.cached_property
    def _fitted(self) -> dict[int, tuple[Psf, ...]]:
        return {}

    def spectral_factors(self, direction: Array, fluxes: Array) -> Array:
        """Return by what to multiply each plane's ``signal`` for another spectrum.

        ``fluxes`` holds the source's flux in each bin of ``true_edges``, along its
        first axis. The factors are linear in them, so derivatives pass through too.
        """
        assert self.yields is not None
        return np.asarray(self.yields[self.node_at(direction)] @ fluxes, dtype=float)
