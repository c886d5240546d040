"""The search of a stack of images, at all scales and in all energy weightings."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from tqdm.auto import tqdm

from ...utils.parallel import Execution
from ..planes import Array, Planes
from .field import SignificanceField
from .grid import Grid, Tile
from .rates import Rates
from .sets import Sets
from .trials import Trials, significance
from .weighting import layers, weighting_correlation, weights_of

Field32 = NDArray[np.float32]

_SAMPLE = 2048  # pixels from which a field's rates are summed
_KEEP = math.log(5)  # sets that empty sky holds more often have a p-value above 0.99


@dataclass(frozen=True)
class Plan:
    """What is tried. ``sigmas`` rise, and are in pixels."""

    grid: Grid
    sigmas: tuple[float, ...]
    energy_weighting: str = "both"
    background_uncertainty: float = 0.0
    correlated_off: bool = False
    pixel_size: float | None = None

    def weightings(self, image: Planes) -> tuple[bool, ...]:
        """Return whether each field of an image is weighted in energy."""
        if weights_of(image) is None or self.energy_weighting == "none":
            return (False,)
        return (False, True) if self.energy_weighting == "both" else (True,)

    def field(self, image: Planes, weighted: bool) -> SignificanceField:
        """Return an image's field in one weighting."""
        return SignificanceField(
            *layers(image, weighted), self.background_uncertainty, self.correlated_off
        )


class Channel(NamedTuple):
    """One field of the search, by the numbers of its image and scale."""

    image: int
    scale: int
    weighted: bool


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
        self.images, self.plan = images, plan
        self.rates: dict[Channel, Rates] = {}
        self._totals = [float(one.background.sum() + one.known.sum()) for one in images]
        sets, troughs, trials = [], [], []
        total = sum(len(plan.weightings(image)) for image in images) * len(plan.sigmas)
        with tqdm(desc="Search", total=total, disable=not execution.progress) as bar:
            for number, image in enumerate(images):
                if not image.used.any():
                    continue
                for channel, z in self._fields(number, execution):
                    sets += self.rare_sets(channel, z)
                    troughs.append(self.lowest(channel, z))
                    if each_field is not None:
                        each_field(channel, z)
                    bar.update()
                trials.append(self._trials(number))
        self.trials = Trials.total(trials)
        self.sets = self._ranked(sets)
        self.trough = min(troughs)

    def _fields(
        self, number: int, execution: Execution
    ) -> Iterator[tuple[Channel, Field32]]:
        """Yield each field of an image, put together from tiles, and note its rates."""
        image, plan = self.images[number], self.plan
        weightings = plan.weightings(image)
        fields = [plan.field(image, weighted) for weighted in weightings]
        tiles = [plan.grid.tiles(image.used, sigma) for sigma in plan.sigmas]
        tasks = ((s, t) for s, own in zip(plan.sigmas, tiles, strict=True) for t in own)
        shared = (plan.grid, fields, image.used.astype(np.float64))
        results = execution.run(_smooth_tile, tasks, shared)
        pixels = plan.grid.ordered(image.used)
        golden = np.arange(_SAMPLE) * (math.sqrt(5) - 1) / 2 % 1  # in step with no row
        sample = pixels[(golden * len(pixels)).astype(np.intp)]
        sample, n_pixels = pixels if len(pixels) <= _SAMPLE else sample, len(pixels)
        for scale, sigma in enumerate(plan.sigmas):
            whole = np.zeros((1 + 2 * len(fields), *plan.grid.shape), dtype=np.float32)
            own = itertools.islice(results, len(tiles[scale]))
            for tile, parts in zip(tiles[scale], own, strict=True):
                for target, part in zip(whole, parts, strict=True):
                    target[tile] = part
            fill = whole[0].ravel()[sample]
            for weighted, z, m in zip(
                weightings, whole[1::2], whole[2::2], strict=True
            ):
                channel = Channel(number, scale, weighted)
                self.rates[channel] = Rates.of(sigma, n_pixels, m.ravel()[sample], fill)
                yield channel, z * image.used

    def _trials(self, number: int) -> Trials:
        image, sigmas = self.images[number], self.plan.sigmas
        first, *second = self.plan.weightings(image)
        rates = [self.rates[Channel(number, i, first)] for i in range(len(sigmas))]
        correlation = weighting_correlation(image) if second else 1.0
        return Trials.of_image(sigmas, rates, correlation)

    def _ranked(self, sets: Sequence[Excursion]) -> list[Excursion]:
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

    def rare_sets(self, channel: Channel, z: Field32) -> list[Excursion]:
        """Return the sets of a field that are not common on empty sky."""
        sets = Sets.of(z, self.plan.sigmas[channel.scale], self.plan.grid)
        log_numbers = self.log_numbers(channel, sets.scores, sets.peaks)
        rare = np.flatnonzero(log_numbers < _KEEP)
        values = np.stack([sets.scores, sets.peaks, log_numbers], axis=1)[rare].tolist()
        pairs = zip(sets.pixels_of(rare), values, strict=True)
        return [Excursion(channel, pixels, *numbers) for pixels, numbers in pairs]

    def lowest(self, channel: Channel, z: Field32) -> Trough:
        """Return the deepest trough of a field."""
        pixel = int(z.argmin())
        depth = float(z.flat[pixel])
        log_number = self.rates[channel].troughs(-depth) if depth < -1 else math.inf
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
        for one in self.sets if among is None else self._ranked(among):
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
        image = self.images[channel.image] if image is None else image
        field, grid = self.plan.field(image, channel.weighted), self.plan.grid
        sigma, z = self.plan.sigmas[channel.scale], np.zeros(grid.shape, np.float32)
        for tile in grid.tiles(image.used, sigma):
            z[tile] = field.at(grid, sigma, tile)[0]
        return z * image.used

    def within(self, part: NDArray[np.bool_] | None) -> "Search":
        """Return the search of the pixels that a stack of masks leaves."""
        if part is None:
            return self
        pairs = zip(self.images, part, strict=True)
        return Search([image.within(own) for image, own in pairs], self.plan)

    def log_p_of_peak(self, z: Any, image: int, scale: int = 0) -> Array:
        """Return ln p, after all trials, of a peak of this height at one scale."""
        weighted = self.plan.weightings(self.images[image])[0]
        return self.trials.log_p(self.rates[Channel(image, scale, weighted)].peaks(z))


def _smooth_tile(
    task: tuple[float, Tile], grid: Grid, fields: list[SignificanceField], used: Array
) -> list[Field32]:
    """Return the share of the kernel that lies on data, then z and m of each field."""
    sigma, tile = task
    fill = grid.smooth([used], [1], sigma, tile)[0] / (2 * math.pi * sigma**2)
    pairs = (field.at(grid, sigma, tile) for field in fields)
    return [fill.astype(np.float32), *itertools.chain.from_iterable(pairs)]
