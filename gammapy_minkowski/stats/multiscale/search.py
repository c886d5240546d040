"""The search of a stack of images, at all scales and in all energy weightings."""

import dataclasses
import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from tqdm.auto import tqdm

from ...utils.parallel import Execution
from ..planes import Array, Planes
from .field import Field32, FrozenField, Local, Noise, SignificanceField
from .grid import Grid, Tile
from .kernels import Kernels
from .rates import Rates
from .sets import LEVEL, Sets
from .trials import Trials, significance
from .weighting import WEIGHTINGS, kernels_for, weightings

__all__ = ["Channel", "Excursion", "Field32", "Plan", "Search", "Trough"]

Areas = NDArray[np.float16]  # an image, or one number for all pixels

_SAMPLE = 2048  # pixels from which a field's rates are summed
# Once a block of this size has been freed, glibc keeps smaller ones for reuse; see
# M_MMAP_THRESHOLD in mallopt(3). Else page faults take up to a third of the time.
_REUSED_BYTES = 30_000_000
_KEEP = math.log(5)  # sets that empty sky holds more often have a p-value above 0.99


@dataclass(frozen=True, eq=False)
class Plan:
    """What is tried. ``sigmas`` rise, and are in pixels.

    The planes' PSFs count only with a ``pixel_size``, in degrees. ``prior`` is an image
    of any scale: a set is as much rarer as the prior under it is above its mean.
    """

    grid: Grid
    sigmas: tuple[float, ...]
    energy_weighting: str = "both"
    background_uncertainty: float = 0.0
    correlated_off: bool = False
    pixel_size: float | None = None
    prior: NDArray[np.floating] | None = None
    # By image: a digest of its pixels, and for each width the fills of their sample.
    fills: dict[int, tuple[bytes, dict[float, Array]]] = dataclasses.field(
        default_factory=dict, init=False, repr=False
    )

    def weightings(self, image: Planes) -> tuple[int, ...]:
        """Return the numbers of the `WEIGHTINGS` in which an image is searched."""
        if self.energy_weighting == "none":
            return (0,)
        return weightings(image)[: 2 if self.energy_weighting == "both" else 1]


class Channel(NamedTuple):
    """One field of the search, by the numbers of its image, scale and weighting."""

    image: int
    scale: int
    weighted: int


@dataclass(frozen=True)
class Excursion:
    """A connected set, with the flat indices of its pixels.

    ``log_number`` tells how many sets as strong its channel holds on empty sky, and
    ``log_p`` is the natural logarithm of its p-value after all trials.
    """

    channel: Channel
    pixels: NDArray[np.intp]
    score: float
    peak: float
    log_number: float
    log_p: float = 0.0

    @property
    def significance(self) -> float:
        """The significance after all trials."""
        return float(significance(self.log_p))


class Trough(NamedTuple):
    """The lowest pixel of a channel."""

    log_number: float
    channel: Channel
    pixel: int
    z: float


class Search:
    """Search ``images``, and keep the sets that are rare on empty sky.

    ``each_field`` is called with every channel and its z.
    """

    def __init__(
        self,
        images: Sequence[Planes],
        plan: Plan,
        *,
        each_field: Callable[[Channel, Field32], None] | None = None,
        execution: Execution | None = None,
    ) -> None:
        execution = execution or Execution()
        np.empty(_REUSED_BYTES, np.uint8)
        self.images, self.plan = images, plan
        self.rates: dict[Channel, Rates] = {}
        self._kernels: dict[Channel, Kernels] = {}
        self._areas: dict[Channel, Areas] = {}
        self._deficit_rates: dict[Channel, Rates] = {}  # these know no prior
        self._totals: dict[int, float] = {}  # each image's expected counts
        self._priors: dict[int, float] = {}  # 1 over the prior's mean; 0 if it is flat
        sets, troughs = [], []
        trials: list[Trials] = []
        total = len(images) * len(plan.sigmas)
        with tqdm(desc="Search", total=total, disable=not execution.progress) as bar:
            for number, image in enumerate(images):
                if not image.used.any():
                    continue
                self._totals[number] = float(image.background.sum() + image.known.sum())
                self._priors[number] = _prior_factor(plan.prior, image.used)
                tried = plan.weightings(image)
                for channel, z in self._fields(number, image, execution):
                    sets += self.rare_sets(channel, z)
                    troughs.append(self.lowest(channel, z))
                    if each_field is not None:
                        each_field(channel, z)
                    bar.update(channel.weighted == tried[-1])
                trials += self._trials(number, tried)
        self.trials = Trials.total(trials)
        self.sets = self.ranked(sets)
        self.trough = min(troughs)

    def _fields(
        self, number: int, image: Planes, execution: Execution
    ) -> Iterator[tuple[Channel, Field32]]:
        """Yield each field of an image, put together from tiles, and note its rates."""
        plan, tried = self.plan, self.plan.weightings(image)
        image = _layers(image, tried[0])
        sides = Noise.sides(image, plan.background_uncertainty, plan.correlated_off)
        pixels = plan.grid.ordered(image.used)
        samples = [_sample(pixels)]
        if self._priors[number] and plan.prior is not None:
            samples.append(_sample(pixels, plan.prior.ravel()[pixels]))
        picked = np.unique(np.hstack(samples))
        slots = np.full(plan.grid.shape, -1, dtype=np.int16)
        slots.flat[picked] = np.arange(len(picked))
        rows = [np.searchsorted(picked, sample) for sample in samples]
        tiles_for = functools.lru_cache(2)(
            functools.partial(plan.grid.tiles, image.used)
        )
        digest = hashlib.sha256(np.packbits(image.used).data).digest()
        known, fills = plan.fills.get(number, (digest, {}))
        fills = fills if known == digest else {}
        plan.fills[number] = digest, fills

        def fill(sigma: float) -> Array:
            """Return the share of a kernel that lies on data, at the picked pixels."""
            if (key := round(sigma, 9)) not in fills:
                sums, tiles = np.empty(len(picked)), tiles_for(key)
                shared = plan.grid, image.used.astype(np.float32), key, slots
                for own, part in execution.run(_sum_in, tiles, shared):
                    sums[own] = part
                fills[key] = sums / (2 * math.pi * key**2)
            return fills[key]

        channels = [
            Channel(number, i, k) for i in range(len(plan.sigmas)) for k in tried
        ]
        for channel, kernels in [(one, self.kernels(one, image)) for one in channels]:
            field = self.field(channel, image, sides)
            tiles = tiles_for(max(kernels.groups))
            results = execution.run(_field_in, tiles, (field, slots))
            z, self._areas[channel], values = _assembled(plan.grid, tiles, results)
            values = np.vstack(
                [values[:, : len(picked)], fill(float(kernels.set_width()))]
            )
            rates = [_rates(len(pixels), *values.take(own, 1)) for own in rows]
            self._deficit_rates[channel], self.rates[channel] = rates[0], rates[-1]
            yield channel, np.multiply(z, image.used, out=z)

    def _trials(self, number: int, tried: Sequence[int]) -> Iterator[Trials]:
        """Yield the trials that each weighting of an image adds."""
        counted: list[Kernels] = []
        for weighted in tried:
            own = [Channel(number, i, weighted) for i in range(len(self.plan.sigmas))]
            kernels = [self.kernels(channel) for channel in own]
            finer = [one.correlation(two) for one, two in itertools.pairwise(kernels)]
            others = [max(map(one.correlation, counted), default=0) for one in kernels]
            rates = [self.rates[channel] for channel in own]
            yield Trials.of_scales(rates, finer, others if counted else None)
            counted += kernels

    def kernels(self, channel: Channel, image: Planes | None = None) -> Kernels:
        """Return a channel's kernel for each plane, or the one for their plain sum.

        The search's own ``image`` may be given, which saves looking it up.
        """
        if channel not in self._kernels:
            image = self.images[channel.image] if image is None else image
            self._kernels[channel] = kernels_for(
                _layers(image, channel.weighted),
                channel.weighted,
                self.plan.sigmas[channel.scale],
                self.plan.pixel_size,
            )
        return self._kernels[channel]

    def field(
        self,
        channel: Channel,
        image: Planes | None = None,
        sides: list[Noise] | None = None,
    ) -> SignificanceField:
        """Return a channel's field, for another ``image`` or noise if one is given."""
        plan = self.plan
        image = self.images[channel.image] if image is None else image
        image = _layers(image, channel.weighted)
        if sides is None:
            sides = Noise.sides(image, plan.background_uncertainty, plan.correlated_off)
        sigma = plan.sigmas[channel.scale]
        return SignificanceField(image, sides, self.kernels(channel), plan.grid, sigma)

    def frozen(self, channel: Channel, model: Planes | None = None) -> FrozenField:
        """Return a function that gives a channel's z for any residual counts.

        The cumulants are those of the search, or of a ``model`` of its image, without
        the background's uncertainty.
        """
        plan, model = self.plan, self.images[channel.image] if model is None else model
        return FrozenField(
            _layers(model, channel.weighted),
            self.kernels(channel),
            plan.grid,
            plan.sigmas[channel.scale],
            plan.correlated_off,
        )

    def ranked(self, sets: Sequence[Excursion]) -> list[Excursion]:
        """Return sets with their p-values after all trials, strongest first."""
        log_p = self.trials.log_p(np.array([one.log_number for one in sets]))
        sets = [
            dataclasses.replace(one, log_p=float(value))
            for one, value in zip(sets, log_p, strict=True)
        ]
        return sorted(sets, key=lambda one: one.log_number)

    def log_numbers(self, channel: Channel, scores: Any, peaks: Any) -> Array:
        """Return ln of the number of sets as strong as these that empty sky holds."""
        rates = self.rates[channel]
        numbers = rates.sets(scores)
        return (
            np.minimum(numbers, rates.peaks(peaks)) if channel.scale == 0 else numbers
        )

    def sets_of(self, channel: Channel, z: Field32, areas: Areas | None = None) -> Sets:
        """Return the sets of a field; another image's has the areas of `field_of`."""
        areas = self._areas[channel] if areas is None else areas
        return Sets.of(z, self.plan.sigmas[channel.scale], self.plan.grid, areas)

    def judged(
        self, channel: Channel, z: Field32, areas: Areas | None = None
    ) -> tuple[Sets, Array]:
        """Return the sets of a field, and their `log_numbers` under the prior."""
        plan, sets = self.plan, self.sets_of(channel, z, areas)
        log_numbers = self.log_numbers(channel, sets.scores, sets.peaks)
        if (factor := self._priors[channel.image]) and plan.prior is not None:
            pixels, members = sets.pixels, sets.members
            parts = z.ravel()[pixels].astype(np.float64) ** 2 - LEVEL**2
            sums = np.bincount(members, parts * plan.prior.ravel()[pixels])
            means = factor * sums / np.bincount(members, parts)
            log_numbers = log_numbers - np.log(np.maximum(means, 1e-300))
        return sets, log_numbers

    def log_prior(self, image: int, pixels: Any) -> Any:
        """Return ln of the prior at flat pixels, over its mean in those searched."""
        factor, prior = self._priors[image], self.plan.prior
        if not factor or prior is None:
            return 0.0
        return np.log(np.maximum(factor * prior.ravel()[pixels].astype(float), 1e-300))

    def strongest(self, channel: Channel, z: Field32) -> float:
        """Return ln of the expected number of sets as strong as a field's strongest."""
        return float(self.judged(channel, z)[1].min(initial=math.inf))

    def rare_sets(
        self, channel: Channel, z: Field32, areas: Areas | None = None
    ) -> list[Excursion]:
        """Return the sets of a field that are not common on empty sky."""
        sets, log_numbers = self.judged(channel, z, areas)
        rare = np.flatnonzero(log_numbers < _KEEP)
        values = np.stack([sets.scores, sets.peaks, log_numbers], axis=1)[rare].tolist()
        pairs = zip(sets.pixels_of(rare), values, strict=True)
        return [Excursion(channel, pixels, *numbers) for pixels, numbers in pairs]

    def lowest(self, channel: Channel, z: Field32) -> Trough:
        """Return the deepest trough of a field."""
        pixel = int(z.argmin())
        depth = float(z.flat[pixel])
        rates = self._deficit_rates[channel]
        log_number = rates.troughs(-depth) if depth < -1 else math.inf
        # Nothing is rarer than an image without any counts.
        log_number = max(float(log_number), -self._totals[channel.image])
        return Trough(log_number, channel, pixel, depth)

    @property
    def log_p(self) -> float:
        """The natural logarithm of the p-value of the strongest set."""
        return self.sets[0].log_p if self.sets else 0.0

    @property
    def deficit_log_p(self) -> float:
        """The natural logarithm of the p-value of the deepest trough."""
        return float(self.trials.log_p(self.trough.log_number, deficit=True))

    def detections(
        self, p_value: float, among: Sequence[Excursion] | None = None
    ) -> list[Excursion]:
        """Return the significant sets that overlap no stronger one, strongest first.

        ``among`` takes the place of the search's own sets, as those of a residual do.
        """
        taken: dict[int, NDArray[np.bool_]] = {}
        found = []
        for one in self.sets if among is None else self.ranked(among):
            if one.log_p > math.log(p_value):
                break
            image = one.channel.image
            if image not in taken:
                taken[image] = np.zeros(self.images[image].used.size, dtype=bool)
            if not taken[image][one.pixels].any():
                taken[image][one.pixels] = True
                found.append(one)
        return found

    def z(self, channel: Channel, image: Planes | None = None) -> Field32:
        """Return a channel's field anew, or that of another ``image`` in its place.

        It is 0 where the image is masked.
        """
        return self.field_of(channel, image)[0]

    def field_of(
        self, channel: Channel, image: Planes | None = None
    ) -> tuple[Field32, Areas]:
        """Return `z`, and with what area each pixel counts in the score of a set."""
        used = (self.images[channel.image] if image is None else image).used
        field, grid = self.field(channel, image), self.plan.grid
        tiles = grid.tiles(used, max(self.kernels(channel).groups))
        z, areas, _ = _assembled(grid, tiles, (([], field.at(one)) for one in tiles))
        return z * used, areas

    def within(self, part: NDArray[np.bool_] | None) -> "Search":
        """Return the search of the pixels that a stack of masks leaves."""
        if part is None:
            return self
        pairs = zip(self.images, part, strict=True)
        return Search([image.within(own) for image, own in pairs], self.plan)

    def log_p_of_peak(
        self, z: Any, image: int, scale: int = 0, pixel: Any = None
    ) -> Array:
        """Return ln p, after all trials, of a peak of this height at one scale.

        The prior counts only if the peak's flat ``pixel`` is given.
        """
        channels = (Channel(image, scale, i) for i in range(len(WEIGHTINGS)))
        log_number = next(self.rates[c] for c in channels if c in self.rates).peaks(z)
        if pixel is not None:
            log_number = log_number - self.log_prior(image, pixel)
        return self.trials.log_p(log_number)


def _layers(image: Planes, weighted: int) -> Planes:
    return image if weighted else image.total


def _prior_factor(prior: NDArray[Any] | None, used: NDArray[np.bool_]) -> float:
    """Return 1 over a prior's mean in the searched pixels, or 0 if it is flat there."""
    if prior is None or not used.any() or not np.ptp(values := prior[used]):
        return 0.0
    return 1 / float(values.mean(dtype=np.float64))


def _sample(pixels: NDArray[Any], weights: NDArray[Any] | None = None) -> Any:
    """Return an even sample of pixels, or one that follows their ``weights``."""
    golden = np.arange(_SAMPLE) * (math.sqrt(5) - 1) / 2 % 1  # in step with no row
    if weights is not None:
        sums = weights.cumsum(dtype=np.float64)
        return pixels[np.searchsorted(sums[:-1], golden * sums[-1], side="right")]
    if len(pixels) <= _SAMPLE:
        return pixels
    return pixels[(golden * len(pixels)).astype(np.intp)]


def _field_in(
    tile: Tile, field: SignificanceField, slots: NDArray[np.int16]
) -> tuple[NDArray[np.int16], Local]:
    """Return a tile's ``slots`` in the sample, and its field."""
    own = slots[tile].ravel()
    picks = np.flatnonzero(own >= 0)
    return own[picks], field.at(tile, picks)


def _sum_in(
    tile: Tile, grid: Grid, image: Field32, sigma: float, slots: NDArray[np.int16]
) -> tuple[NDArray[np.int16], Array]:
    """Return a tile's ``slots`` in the sample, and the smoothed image at these."""
    picks = (own := slots[tile]) >= 0
    return own[picks], grid.smooth([image], [1], sigma, tile)[0][picks]


def _assembled(
    grid: Grid, tiles: list[Tile], results: Iterable[tuple[Any, Local]]
) -> tuple[Field32, Areas, Array]:
    """Return the parts of a `Local` for a whole image, with the picks by slot."""
    z, areas = np.zeros(grid.shape, np.float32), np.ones((), np.float16)
    picked = np.zeros((3, 2 * _SAMPLE))
    for tile, (own, local) in zip(tiles, results, strict=True):
        z[tile], picked[:, own] = local.z, local.picked
        if not np.ndim(local.areas):
            areas = local.areas
            continue
        areas = areas if areas.ndim else np.zeros(grid.shape, np.float16)
        areas[tile] = local.areas
    return z, areas, picked


def _rates(n_pixels: int, m: Array, sets: Array, peaks: Array, fill: Array) -> Rates:
    """Return a field's rates, from a sample of its `Local.picked` and its ``fill``."""
    rates = Rates.of(float(sets.mean()) ** -0.5, n_pixels, m, fill)
    return rates.rougher(float(peaks.mean() / sets.mean()))
