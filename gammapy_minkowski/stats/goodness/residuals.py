"""The fields z of a model's residuals, observed or simulated, and their measures."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..multiscale.search import Channel, Field32, Search
from ..planes import Array, Planes
from .functionals import FUNCTIONALS, LEVELS, Functionals
from .noise import Noise, OffCountsNoise, PoissonNoise, RingNoise

# A scale is tested while a ring's noise can add at most this share to its variance.
_RING_VARIANCE = 0.25

Refit = Callable[[Planes], Planes]


class Residuals:
    """Measures the observed sky of a search, and skies drawn from its model.

    The background is taken without its uncertainty. ``scaled`` says that it was scaled
    to the counts. One that was fitted gets a ``refit`` to each sky. No scale beyond
    ``reach``, in pixels, is tested.

    Attributes
    ----------
    groups : list of (int, bool)
        The scale and the weighting of each set of curves, which sums over the images.
    tested : numpy.ndarray
        The groups for which the simulations hold.
    """

    def __init__(
        self,
        search: Search,
        scaled: bool = False,
        refit: Refit | None = None,
        reach: float = math.inf,
    ) -> None:
        self._search, self._refit = search, refit
        plan = search.plan
        numbers = sorted({channel.image for channel in search.rates})
        self._images = {n: _Image(search, n, scaled) for n in numbers}
        self.groups = sorted({channel[1:] for channel in search.rates})
        reach = min(reach, *(image.reach for image in self._images.values()))
        self.tested = np.array([plan.sigmas[s] <= reach for s, _ in self.groups])

    def observed(self) -> Array:
        """Return the measures of the data, as `split` takes them."""
        return self._measure([image.observed for image in self._images.values()])

    def simulated(self, generator: np.random.Generator) -> Array:
        """Return the measures of one simulated sky."""
        images = self._images.values()
        return self._measure([image.draw(generator, self._refit) for image in images])

    def split(self, rows: Array) -> tuple[Array, Array]:
        """Return the curves, and ln p of the strongest excess and deficit.

        The curves go by row, group, functional and level.
        """
        shape = (len(rows), len(self.groups), len(FUNCTIONALS), len(LEVELS))
        return rows[:, 2:].reshape(shape), rows[:, :2]

    def _measure(self, residuals: Sequence[Array]) -> Array:
        search, excess, deficit = self._search, math.inf, math.inf
        curves = np.zeros((len(self.groups), len(FUNCTIONALS), len(LEVELS)))
        for image, own in zip(self._images.values(), residuals, strict=True):
            for channel, z in image.fields(own):
                curves[self.groups.index(channel[1:])] += image.functionals(z)
                excess = min(excess, search.strongest(channel, z))
                lowest = search.lowest(channel, z * np.float32(image.deficit_factor))
                deficit = min(deficit, lowest.log_number)
        log_p = search.trials.log_p(excess), search.trials.log_p(deficit, deficit=True)
        return np.hstack([*log_p, curves.ravel()])


class _Image:
    """One image, with the cumulants that all of its skies share."""

    def __init__(self, search: Search, number: int, scaled: bool) -> None:
        plan, image = search.plan, search.images[number]
        bins = image if image.error or any(plan.weightings(image)) else image.total
        self.observed = bins.counts - bins.background - bins.known
        self.functionals = Functionals(plan.grid, image.used)
        self.reach, self.deficit_factor = math.inf, 1.0
        self.noise: Noise
        alpha, pixels = image.total.alpha, plan.grid.ordered(image.used)
        if alpha is None or not alpha.any():
            self.noise = PoissonNoise(bins, pixels, scaled)
        elif plan.correlated_off:
            self.noise = RingNoise(bins, pixels, plan.grid)
            self.reach = math.sqrt(_RING_VARIANCE) * self.noise.sigma
        else:
            self.noise = OffCountsNoise(bins, plan.grid, plan.sigmas[-1])
            # The search bounds the variance of deficits, which makes them shallower.
            self.deficit_factor = 1 / math.sqrt(1 + np.median(alpha[0, image.used]))
        own = [channel for channel in search.rates if channel.image == number]
        self._fields = {one: search.frozen(one, self.noise.model) for one in own}

    def draw(self, generator: np.random.Generator, refit: Refit | None) -> Array:
        """Return a simulated residual, less what a fit of the background takes up."""
        residual, model = self.noise.draw(generator), self.noise.model
        if refit is None:
            return residual
        fitted = refit(replace(model, counts=model.counts + residual))
        return residual + model.background - fitted.background

    def fields(self, residual: Array) -> Iterator[tuple[Channel, Field32]]:
        """Yield each channel's z for residual counts."""
        return ((channel, field(residual)) for channel, field in self._fields.items())
