"""One source: its place, shape and spectrum."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

SHAPES = ("point", "gaussian", "ellipse", "disk", "shell")
RIMMED = ("disk", "shell")


def size_per_radius(shape: str, axis_ratio: float = 1, inner_ratio: float = 0) -> float:
    """Return a shape's root-mean-square width along one axis, at a radius of 1."""
    if shape == "shell":
        return math.sqrt((1 - inner_ratio**5) / (1 - inner_ratio**3) / 5)
    if shape == "ellipse":
        return math.sqrt((1 + axis_ratio**2) / 2)
    return 0.5 if shape == "disk" else 1.0


@dataclass(frozen=True, eq=False)
class Source:
    """A source as it is on the sky, before the PSF. Angles are in degrees.

    Attributes
    ----------
    direction : numpy.ndarray
        Its centre, as an ICRS unit vector.
    flux : float
        In the unit of the response's signal, over the energy range of the model.
        Without a signal it is the number of events, before any are lost.
    shape : str
        One of `SHAPES`. A shell is a hollow sphere in projection.
    radius : float
        A Gaussian's major sigma, or the outer radius.
    axis_ratio, position_angle : float
        An ellipse's minor over its major axis, and the latter's angle east of north.
    inner_ratio : float
        A shell's inner over its outer radius.
    index : float
        The index of a power law; NaN for the spectrum of the response itself.
    curvature : float
        The beta of a log-parabola about the model's pivot. The flux is that without it.
    size_slope : float
        d ln radius / d ln energy; ``radius`` holds at the pivot.
    tilt : pair of float
        For a disc or a shell: by what share it brightens to the east and to the north,
        over twice its size.
    psf_scale : float
        For a point: ln of the factor by which the PSF is widened.
    held : frozenset of str
        What a fit leaves as it is: any of "flux", "position", "shape", "index",
        "curvature", "size_slope", "tilt" and "psf_scale".
    significance : float
        Roughly how bright it is, in sigma. It only sets how finely it is drawn.
    """

    direction: Array
    flux: float = 1.0
    shape: str = "point"
    radius: float = 0.0
    axis_ratio: float = 1.0
    position_angle: float = 0.0
    inner_ratio: float = 0.0
    index: float = math.nan
    curvature: float = 0.0
    size_slope: float = 0.0
    tilt: tuple[float, float] = (0.0, 0.0)
    psf_scale: float = 0.0
    held: frozenset[str] = frozenset()
    significance: float = 0.0

    @property
    def size(self) -> float:
        """The root-mean-square width along one axis."""
        if self.shape == "point":
            return 0.0
        return self.radius * size_per_radius(
            self.shape, self.axis_ratio, self.inner_ratio
        )
