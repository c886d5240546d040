"""What a catalogue is made from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..geometry.sky import Sky
from ..stats.multiscale.search import Search


@dataclass(frozen=True)
class Scene:
    """A finished search, and what else is known of its images.

    The images are those of ``sky.geom``, in the flat order of its further axes.

    Attributes
    ----------
    sky : Sky
        Where the pixels lie.
    search : Search
        The images, the scales, the significant sets and the trials.
    psfs : list of Psf or None
        The PSF of each image, if it is known.
    signal : numpy.ndarray or None
        For each image and pixel, the counts of a source with a unit of flux there.
    has_flux : bool
        Whether that unit is 1 cm-2 s-1. Otherwise ``signal`` has an arbitrary scale.
    spectral_model : gammapy.modeling.models.SpectralModel or None
        The spectrum that ``signal`` holds for; `None` is a power law of index 2.
    datasets : list of dict or None
        The name, start and stop of each bin of the axis ``"dataset"``.
    """

    sky: Sky
    search: Search
    psfs: list[Any] | None = None
    signal: NDArray[np.float64] | None = None
    has_flux: bool = False
    spectral_model: Any = None
    datasets: list[dict[str, Any]] | None = None
