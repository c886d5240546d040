"""The fields z of a model's residuals, observed or simulated, and their measures."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..multiscale.field import weighted_sum
from ..multiscale.grid import Tile
from ..multiscale.saddlepoint import gaussian_field
from ..multiscale.search import Channel, Field32, Plan, Search
from ..multiscale.sets import Sets
from ..multiscale.weighting import layers
from ..planes import Array, Planes
from .functionals import FUNCTIONALS, LEVELS, Functionals
from .noise import Noise, OffCountsNoise, PoissonNoise, RingNoise

_RING_REACH = 0.5  # the widest scale that is tested, in units of `RingNoise.sigma`


class Residuals:
    """Measures the observed sky of a search, and skies drawn from its model.

    The background is taken without its uncertainty. ``scaled`` says that it was scaled
    to the counts.

    Attributes
    ----------
    groups : list of (int, bool)
        The scale and the weighting of each set of curves, which sums over the images.
    tested : numpy.ndarray
        The groups for which the simulations hold.
    fixed_totals : int
        The number of images whose background was taken as fitted to their counts.
    """

    def __init__(self, search: Search, scaled: bool = False) -> None:
        self._search = search
        plan = dataclasses.replace(search.plan, background_uncertainty=0.0)
        numbers = sorted({channel.image for channel in search.rates})
        self._images = {n: _Image(search.images[n], plan, scaled) for n in numbers}
        self.groups = sorted({channel[1:] for channel in search.rates})
        self.fixed_totals = sum(one.noise.fixed_total for one in self._images.values())
        reach = min(image.reach for image in self._images.values())
        self.tested = np.array([plan.sigmas[s] <= reach for s, _ in self.groups])

    def observed(self) -> Array:
        """Return the measures of the data, as `split` takes them."""
        return self._measure([image.observed for image in self._images.values()])

    def simulated(self, generator: np.random.Generator) -> Array:
        """Return the measures of one simulated sky."""
        images = self._images.values()
        return self._measure([image.noise.draw(generator) for image in images])

    def split(self, rows: Array) -> tuple[Array, Array]:
        """Return the curves, and ln p of the strongest excess and deficit.

        The curves go by row, group, functional and level.
        """
        shape = (len(rows), len(self.groups), len(FUNCTIONALS), len(LEVELS))
        return rows[:, 2:].reshape(shape), rows[:, :2]

    def _measure(self, residuals: Sequence[Array]) -> Array:
        search, excess, deficit = self._search, math.inf, math.inf
        curves = np.zeros((len(self.groups), len(FUNCTIONALS), len(LEVELS)))
        for (number, image), own in zip(self._images.items(), residuals, strict=True):
            for scale, weighted, z in image.fields(own):
                channel = Channel(number, scale, weighted)
                curves[self.groups.index(channel[1:])] += image.functionals(z)
                sets = Sets.of(z, search.plan.sigmas[scale], search.plan.grid)
                if len(sets.scores):
                    best = sets.scores.max(), sets.peaks.max()
                    excess = min(excess, float(search.log_numbers(channel, *best)))
                lowest = search.lowest(channel, z * np.float32(image.deficit_factor))
                deficit = min(deficit, lowest.log_number)
        log_p = search.trials.log_p(excess), search.trials.log_p(deficit, deficit=True)
        return np.hstack([*log_p, curves.ravel()])


class _Image:
    """One image, with the cumulants that all of its skies share."""

    def __init__(self, image: Planes, plan: Plan, scaled: bool) -> None:
        weightings = plan.weightings(image)
        bins, _ = layers(image, any(weightings))
        self._plan, self._used = plan, image.used
        self.observed = bins.counts - bins.background - bins.known
        self.functionals = Functionals(plan.grid, image.used)
        self.reach, self.deficit_factor = math.inf, 1.0
        self.noise: Noise
        alpha, pixels = image.total.alpha, plan.grid.ordered(image.used)
        self._independent = alpha is not None and not plan.correlated_off
        if alpha is None or not alpha.any():
            self.noise = PoissonNoise(bins, pixels, scaled)
        elif plan.correlated_off:
            self.noise = RingNoise(bins, pixels, plan.grid)
            self.reach = _RING_REACH * self.noise.sigma
        else:
            self.noise = OffCountsNoise(bins, plan.grid, plan.sigmas[-1])
            # The search bounds the variance of deficits, which makes them shallower.
            self.deficit_factor = 1 / math.sqrt(1 + np.median(alpha[0, image.used]))
        self._model = self.noise.model
        self._cumulants: dict[bool, list[list[tuple[Tile, Field32]]]] = {}
        for weighted in weightings:
            field = plan.field(self._model, weighted)
            self._cumulants[weighted] = [
                [
                    (tile, np.array(field.sums(plan.grid, sigma, tile)[1:], np.float32))
                    for tile in plan.grid.tiles(image.used, sigma)
                ]
                for sigma in plan.sigmas
            ]

    def fields(self, residual: Array) -> Iterator[tuple[int, bool, Field32]]:
        """Yield the scale, the weighting and z of each field of residual counts."""
        grid = self._plan.grid
        for weighted, scales in self._cumulants.items():
            bins, weights = layers(self._model, weighted)
            own = residual if weighted else residual.sum(axis=0, keepdims=True)
            if self._independent and bins.alpha is not None:
                own = own / (1 + bins.alpha)  # the excess over the binomial's mean
            excess = [weighted_sum(weights, own)]
            for scale, parts in enumerate(scales):
                z = np.zeros(grid.shape, dtype=np.float32)
                for tile, cumulants in parts:
                    (sums,) = grid.smooth(excess, [1], self._plan.sigmas[scale], tile)
                    z[tile] = gaussian_field(sums, *cumulants.astype(np.float64))
                yield scale, weighted, np.multiply(z, self._used, out=z)
