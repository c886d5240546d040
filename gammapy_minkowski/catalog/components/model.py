"""The expected counts of an image, as components come and go."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...geometry.footprint import Footprint, reach, resolvable
from ...geometry.sky import Array, Sky
from ...stats.psf import Psf
from ...utils.jit import kernel
from .noise import Observed

AMPLITUDE, X, Y, VARIANCE = range(4)

_MOST_LOST = 3e-3  # the share of a faint source that its footprint may leave out
_SPARE = 1.2  # a new footprint is this much wider than needed


@dataclass(frozen=True, eq=False)
class Component:
    """A Gaussian behind the PSF.

    Attributes
    ----------
    footprint : Footprint
        The unmasked pixels that it reaches.
    parameters : numpy.ndarray
        Its counts at an exposure of 1, its offsets in the footprint, and its intrinsic
        variance. Angles are in degrees.
    extended : bool
        Whether the variance is fitted; otherwise it is 0.
    image : numpy.ndarray
        By pixel: its counts at an amplitude of 1, and their derivatives by the rest.
    coverage : float
        The share of its events that falls into unmasked pixels.
    converged : bool
        Whether its last fit did.
    """

    footprint: Footprint
    parameters: Array
    extended: bool
    image: Array
    coverage: float
    converged: bool = True

    @property
    def pixels(self) -> NDArray[np.intp]:
        """The flat indices of its pixels."""
        return self.footprint.pixels

    @property
    def variance(self) -> float:
        """The square of its intrinsic size."""
        return float(self.parameters[VARIANCE])

    @cached_property
    def counts(self) -> Array:
        """Its expected counts in each of its pixels."""
        return np.asarray(self.parameters[AMPLITUDE] * self.image[:, 0])

    @cached_property
    def direction(self) -> Array:
        """Where its centre is."""
        return self.footprint.direction(*self.parameters[[X, Y]])

    def scaled(self, amplitude: float) -> "Component":
        """Return it with another amplitude."""
        parameters = np.array([amplitude, *self.parameters[1:]])
        return dataclasses.replace(self, parameters=parameters)


class Model:
    """The running sum of the background and some components.

    ``gain`` is twice the log-likelihood ratio of that sum over the background alone.
    Changing a component costs only its own pixels, whatever the size of the map.
    """

    def __init__(
        self,
        sky: Sky,
        observed: Observed,
        psf: Psf | None,
        exposure: Array | None,
        max_size: float,
    ) -> None:
        self.sky, self.observed, self.max_variance = sky, observed, max_size**2
        self.psf, self.has_psf = resolvable(psf, sky), psf is not None
        self.point_variance = self.psf.width**2 + sky.pixel_size**2 / 12
        self.exposure = exposure
        self.expected = observed.expected.copy()
        self.gain = 0.0

    def width(self, component: Component) -> float:
        """Return the sigma of a component's image."""
        return math.sqrt(self.point_variance + component.variance)

    def component(
        self, direction: Array, variance: float, amplitude: float, *, extended: bool
    ) -> Component:
        """Return a new component, which is not yet added."""
        variance = min(variance, self.max_variance)
        radius = _SPARE * self._reach(amplitude, variance)
        footprint = Footprint.around(self.sky, direction, radius, self.observed.used)
        return self._drawn(footprint, np.array([amplitude, 0, 0, variance]), extended)

    def changed(
        self, component: Component, parameters: Array, extended: bool | None = None
    ) -> Component:
        """Return a component with other parameters, in a footprint that suits them."""
        amplitude, x, y, variance = parameters.tolist()
        extended = component.extended if extended is None else extended
        footprint = component.footprint
        needed = math.hypot(x, y) + self._reach(amplitude, variance)
        if needed <= footprint.radius <= _SPARE**3 * needed:
            return self._drawn(footprint, parameters, extended)
        direction = footprint.direction(x, y)
        return self.component(direction, variance, amplitude, extended=extended)

    def _reach(self, amplitude: float, variance: float) -> float:
        return reach(self.psf, variance, min(_MOST_LOST, 0.5 / max(amplitude, 1)))

    def _drawn(self, footprint: Footprint, values: Array, extended: bool) -> Component:
        image = footprint.image(self.psf, values[VARIANCE], values[X], values[Y])
        coverage = float(image[:, 0].sum())
        if self.exposure is not None:
            image *= self.exposure[footprint.pixels, None]
        return Component(footprint, values, extended, image, coverage)

    def replace(self, old: list[Component], new: list[Component]) -> None:
        """Take the components ``old`` out of the sum, and add ``new``."""
        counts, floor = self.observed.counts, self.observed.expected
        for sign, components in ((-1.0, old), (1.0, new)):
            for one in components:
                self.gain += _add(
                    self.expected, counts, floor, one.pixels, one.counts, sign
                )

    def test(self, component: Component, *, added: bool) -> tuple[float, float]:
        """Return a component's best amplitude and its TS, while all else stays fixed.

        Both are over the highest background that the user allows.
        """
        observed, pixels = self.observed, component.pixels
        rest, shape = self.expected[pixels], component.image[:, 0]
        if added:
            rest = np.maximum(rest - component.counts, observed.expected[pixels])
        if observed.margin is not None:
            rest = rest + observed.margin[pixels]
        start = component.parameters[AMPLITUDE] if added else 0.0
        amplitude, ts = _best_amplitude(observed.counts[pixels], rest, shape, start)
        if observed.off_noise is not None and ts > 0:
            weights = shape / rest
            shared = float(weights @ observed.off_noise[pixels])
            ts /= 1 + shared**2 / float(weights @ shape)
        return amplitude, ts

    def crowding(self, component: Component) -> float:
        """Return the counts of the other components under one, over its own."""
        expected, own = self.expected[component.pixels], component.counts
        others = expected - self.observed.expected[component.pixels] - own
        weights = own / expected
        return float(weights @ others) / max(float(weights @ own), 1e-300)


@kernel
def _add(
    expected: Array,
    counts: Array,
    floor: Array,
    pixels: NDArray[np.intp],
    values: Array,
    sign: float,
) -> float:
    """Add to ``expected``, and return twice the rise of the log-likelihood."""
    gain = 0.0
    for i in range(len(pixels)):
        pixel = pixels[i]
        before = expected[pixel]
        after = max(before + sign * values[i], floor[pixel])
        expected[pixel] = after
        gain -= after - before
        if counts[pixel] != 0:
            gain += counts[pixel] * math.log(after / before)
    return 2 * gain


def _best_amplitude(
    counts: Array, rest: Array, shape: Array, amplitude: float
) -> tuple[float, float]:
    """Return the amplitude of ``shape`` that suits ``counts`` best, and its TS."""
    residual = counts - rest
    for _ in range(20):
        weights = shape / (rest + amplitude * shape)
        information = float(weights @ shape)
        if not information > 0:
            return 0.0, 0.0
        before, amplitude = amplitude, max(float(weights @ residual) / information, 0)
        if (amplitude - before) ** 2 * information < 0.01:
            break
    signal = amplitude * shape
    return amplitude, max(2 * float(counts @ np.log1p(signal / rest) - signal.sum()), 0)
