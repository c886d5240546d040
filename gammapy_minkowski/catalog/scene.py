"""What a catalogue is made from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..geometry.sky import Sky
from ..inputs.sky_planes import SkyPlanes
from ..stats.multiscale.search import Search


@dataclass(frozen=True)
class Scene:
    """Planes, and their finished search."""

    planes: SkyPlanes
    search: Search

    @property
    def sky(self) -> Sky:
        """Where the pixels lie."""
        return self.planes.sky

    @property
    def datasets(self) -> Any:
        """The name, start and stop of each bin of the axis ``"dataset"``."""
        return self.planes.datasets

    @cached_property
    def psfs(self) -> Any:
        """The PSF of each image, if it is known."""
        psfs = [one.psf for one in self.planes.images]
        known = next(filter(None, psfs), None)
        return known and [psf or known for psf in psfs]

    @cached_property
    def signal(self) -> Any:
        """For each image and pixel, the counts of a source with a unit of flux."""
        totals = [one.total for one in self.planes.images]
        if all(one.response.signal is None for one in totals):
            return None
        return [
            0 * one.counts[0] if one.response.signal is None else one.response.signal[0]
            for one in totals
        ]

    @property
    def has_flux(self) -> bool:
        """Whether that unit is 1 cm-2 s-1."""
        return any(one.response.has_flux for one in self.planes.images)
