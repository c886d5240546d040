"""The pixels around one detection."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

REACH = 5.0  # how far a patch extends beyond its detection, in units of the scale
SEED = 20_121_713


@dataclass(frozen=True)
class Patch:
    """Unmasked pixels in any order, each array with one value for each.

    Attributes
    ----------
    east, north : numpy.ndarray
        The offsets of the pixels' centres, in degrees.
    solid_angle : numpy.ndarray
        Their areas on that plane.
    counts, expected : numpy.ndarray
        The counts, and those of the background and the known sources.
    acceptance : numpy.ndarray
        The counts that a sky of uniform brightness would give, in any unit.
    own, foreign : numpy.ndarray of bool
        Whether a pixel belongs to the detection, or to another one.
    scale : float
        The sigma of the Gaussian with which the pixels are to be smoothed, in degrees.
    off_variance : numpy.ndarray, optional
        The variance of ``expected``, for On/Off data.
    correlated_off : bool
        Whether neighbouring pixels share that error.
    pixels : numpy.ndarray, optional
        The flat number of each pixel in its image.
    """

    east: Array
    north: Array
    solid_angle: Array
    counts: Array
    expected: Array
    acceptance: Array
    own: NDArray[np.bool_]
    foreign: NDArray[np.bool_]
    scale: float
    off_variance: Array | None = None
    correlated_off: bool = False
    pixels: NDArray[np.intp] | None = None

    @property
    def excess(self) -> Array:
        """The counts above the expected ones."""
        return self.counts - self.expected

    def own_excess(self) -> tuple[float, float]:
        """Return the excess in the detection's pixels, and its error."""
        return self.weighted_excess(self.own.astype(float))

    def weighted_excess(self, weights: Array) -> tuple[float, float]:
        """Return the sum of the pixels' excesses times ``weights``, and its error."""
        variance = weights**2 @ self.counts
        if self.off_variance is not None and self.correlated_off:
            variance += (weights @ np.sqrt(self.off_variance)) ** 2
        elif self.off_variance is not None:
            variance += weights**2 @ self.off_variance
        return float(weights @ self.excess), float(np.sqrt(variance))


def poisson_noise(
    mean: Array,
    off_variance: Array | None,
    size: int,
    generator: np.random.Generator,
) -> Array:
    """Return ``size`` rows of the scatter of an excess, for independent cells."""
    noise = generator.poisson(mean, (size, len(mean))) - mean
    if off_variance is not None:
        noise += np.sqrt(off_variance) * generator.standard_normal(noise.shape)
    return noise
