"""The significance field of an image, under a kernel for each plane."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..planes import Array, Planes
from .grid import Floats, Grid, Tile
from .kernels import Kernels, weighted_sum
from .saddlepoint import effective_counts, gaussian_field

Field32 = NDArray[np.float32]

# These two come from benchmarks/multiscale/fit_constants.py. Shared Off counts add at
# most the square of their smoothed error to the variance; a set is wider than its
# kernel, and gathers this many times as much.
RING_MARGIN = 3.3
# Few Off counts that came out low would understate the scatter too, so these are added.
EXTRA_OFF_COUNTS = 1.0
_SPOT = 8.0  # times a plane's mean; fainter spots change no set, and need no smoothing


class Sums(NamedTuple):
    """A weighted sum's excess, and what it is tested against; see `gaussian_field`."""

    excess: Floats
    mean: Floats
    variance: Floats
    third: Floats
    heavy: Any
    factor: Any


class Noise(NamedTuple):
    """Each pixel's excess and its three cumulants, by plane, for one sign of z.

    They are in single precision, which nearly halves the time of smoothing. That moves
    z by about 1e-6 of itself, but by up to 0.3% where a kernel holds next to no events.
    """

    excess: Field32
    mean: Field32
    variance: Field32
    third: Field32
    floor: Field32 | None = None  # the variance of one further event
    shared: Field32 | None = None  # the background's variance, common to neighbours
    spotted: bool = False  # whether a plane has a bright spot

    @classmethod
    def sides(cls, planes: Planes, uncertainty: float, shared: bool) -> list["Noise"]:
        """Return the noise for excesses and then, if it differs, that for deficits.

        Excesses are tested against the background times 1 + ``uncertainty``, and
        deficits against 1 - ``uncertainty``. Off counts may be ``shared``.
        """
        smooth = planes.background if planes.acceptance is None else planes.acceptance
        peaks = smooth.max(axis=(1, 2)) + planes.known.max(axis=(1, 2))
        sizes = np.array([np.count_nonzero(mask) for mask in planes.mask])
        spotted = bool((peaks * sizes > _SPOT * smooth.sum(axis=(1, 2))).any())
        sides = [cls.of(planes, 1 + uncertainty, shared)._replace(spotted=spotted)]
        if uncertainty or (planes.alpha is not None and not shared):
            sides.append(cls.of(planes, 1 - uncertainty, shared, upper=False))
        return sides

    @classmethod
    def of(
        cls, planes: Planes, norm: float, shared: bool, *, upper: bool = True
    ) -> "Noise":
        """Return the noise around ``norm`` times the background, for one sign."""
        counts, background, alpha = planes.counts, planes.background, planes.alpha
        expected = norm * background
        expected += planes.known
        expected = np.maximum(expected, 0, out=expected)
        if alpha is None:
            return cls._single(counts, expected, expected, expected)
        if shared:
            raised = background + EXTRA_OFF_COUNTS * alpha
            variance = np.maximum(norm * raised + planes.known, 0)
            error = norm**2 * alpha * raised
            return cls._single(counts, expected, variance, variance, None, error)
        # Given a pixel's On and Off events together, its On counts are binomial. That
        # needs no estimate of the true background. For deficits, Poisson is a bound.
        alpha = norm * alpha
        variance = third = expected = (alpha * counts + expected) / (1 + alpha)
        if upper:
            variance = expected / (1 + alpha)
            third = variance * np.maximum(1 - alpha, 0) / (1 + alpha)
        # Without it, a lone event would be as significant far away as nearby.
        events = background.sum(axis=(1, 2), keepdims=True)
        floor = alpha / (1 + alpha) ** 2 * (events / max(events.sum(), 1e-300))
        return cls._single(counts, expected, variance, third, floor)

    @classmethod
    def _single(cls, counts: Array, *rest: Any) -> "Noise":
        """Round the excess and the other fields; those that are one array stay so."""
        excess = np.subtract(counts, rest[0], out=np.empty(counts.shape, np.float32))
        arrays = {id(own): own for own in rest if own is not None}
        rounded: Any = {key: own.astype(np.float32) for key, own in arrays.items()}
        return cls(excess, *(rounded.get(id(own)) for own in rest))


class Local(NamedTuple):
    """A field in one tile.

    Attributes
    ----------
    z : numpy.ndarray
        The signed significance.
    areas : numpy.ndarray or float
        Each pixel's part of a resel, over that for a kernel of the nominal scale.
    picked : numpy.ndarray
        For some pixels, in rows: the effective counts, and 1 / sigma^2 of the one
        kernel that would give such sets, and such peaks.
    """

    z: Field32
    areas: Any
    picked: Array


class _Side:
    """One sign's noise, summed over the planes whose kernels have the same width."""

    def __init__(self, noise: Noise, kernels: Kernels) -> None:
        self._groups = []
        for width, heights in kernels.groups.items():
            powers = heights ** np.array([[1], [1], [2], [3]])
            if noise.mean is noise.third and len(heights) > 1:  # one pass is faster
                cumulants = weighted_sum(powers[1:], noise.mean)
                images = [weighted_sum(heights, noise.excess), *cumulants]
            else:
                images = list(map(weighted_sum, powers, noise[:4]))
            if noise.shared is not None:
                images.append(np.sqrt(weighted_sum(heights**2, noise.shared)))
            self._groups.append((width, images))
        self._plain = noise.third is noise.variance and kernels.heights.tolist() == [1]
        self._floor = None
        if noise.floor is not None:
            self._floor = weighted_sum(kernels.heights**2, noise.floor)

    def smooth(
        self, grid: Grid, tile: Tile, *, cubed: bool = False
    ) -> tuple[list[Array], list[Array], Any]:
        """Return the excess and the cumulants, and each width's part of the variance.

        The last result, if ``cubed``, sums that variance with the cube of the kernels.
        """
        totals: list[Array] = []
        variances, further = [], []
        for width, images in self._groups:
            powers = (1, 1, 2, 3, 1)[: len(images)]
            if cubed and not self._plain:
                images, powers = [*images, images[2]], (*powers, 3)
            sums = grid.smooth(images, powers, width, tile)
            variances.append(sums[2])
            if powers[4:5] == (1,):
                further.append(RING_MARGIN * sums.pop(4) ** 2)
            totals = list(map(np.add, totals, sums)) if totals else sums
        if self._floor is not None:
            further.append(self._floor[tile])
        totals[2] = sum(further, start=totals[2])
        return totals[:4], variances, totals[-1] if cubed else None


class SignificanceField:
    """The signed z of ``planes`` with this noise, under kernels of a nominal ``sigma``.

    Between what the two ``sides`` are tested against, z is 0.
    """

    def __init__(
        self,
        planes: Planes,
        sides: list[Noise],
        kernels: Kernels,
        grid: Grid,
        sigma: float,
    ) -> None:
        self._sides = [_Side(noise, kernels) for noise in sides]
        self._kernels, self._grid, self._sigma = kernels, grid, sigma
        self._heavy, self._error = kernels.heavy(planes.mask), planes.error
        self._spotted = sides[0].spotted

    def at(self, tile: Tile, picks: Any = slice(0)) -> Local:
        """Return the field in a tile; ``picks`` indexes that tile's flat pixels."""
        terms, variances, cubed = self._sides[0].smooth(
            self._grid, tile, cubed=self._spotted
        )
        sums = self._sums(terms, tile)
        z = gaussian_field(*sums)
        for side in self._sides[1:]:
            lower = Sums._make([*side.smooth(self._grid, tile)[0], *sums[4:]])
            deficit = np.minimum(gaussian_field(*lower), 0) * (lower.excess < 0)
            z = np.where(sums.excess >= 0, z, deficit)
        parts = np.array(variances, float) if len(variances) > 1 else variances[0][None]
        widths = self._kernels.set_width(parts)
        areas = (self._sigma / widths) ** 2
        if cubed is not None:
            # Around a bright spot, its events set z alike in a disc of many resels.
            # They lie in the wings of the kernels, and weigh that much less than usual.
            areas = areas * np.minimum(1.5 * cubed / (sum(variances) + 1e-37), 1)
        few = parts.reshape(len(parts), -1)[:, picks]
        m = effective_counts(*(a.ravel()[picks].astype(float) for a in sums[2:4]))
        rows = (
            self._kernels.set_width(few) ** -2.0,
            self._kernels.peak_width(few) ** -2.0,
        )
        return Local(z, np.float16(areas), np.array(np.broadcast_arrays(m, *rows)))

    def sums(self, tile: Tile) -> Sums:
        """Return the smoothed excess in a tile, and what it is tested against."""
        return self._sums(self._sides[0].smooth(self._grid, tile)[0], tile)

    def _sums(self, terms: list[Array], tile: Tile) -> Sums:
        heavy = self._heavy[tile] if np.ndim(self._heavy) else self._heavy
        factor: Any = 1.0
        if self._error is not None:
            factor = self._error.variance_factor(*self._kernels.as_one(), tile)
        return Sums._make([*terms, heavy, factor])


class FrozenField:
    """A field whose cumulants are computed once, and serve any number of skies."""

    def __init__(
        self, planes: Planes, kernels: Kernels, grid: Grid, sigma: float, shared: bool
    ) -> None:
        noise = [Noise.of(planes, 1.0, shared)]
        field = SignificanceField(planes, noise, kernels, grid, sigma)
        self._grid, self._groups, self._used = grid, kernels.groups, planes.used
        self._shares: NDArray[Any] = planes.mask
        if noise[0].floor is not None and planes.alpha is not None:
            self._shares = planes.mask / (1 + planes.alpha)  # over the binomial's mean
        self._tiles = [
            (tile, [np.asarray(own, np.float32) for own in field.sums(tile)[1:]])
            for tile in grid.tiles(planes.used, max(kernels.groups))
        ]

    def __call__(self, residual: Array) -> Field32:
        """Return z for counts that exceed those expected by ``residual``, by plane."""
        if len(residual) > len(self._shares):
            residual = residual.sum(axis=0, keepdims=True)
        residual, grid = (residual * self._shares).astype(np.float32), self._grid
        images = {w: weighted_sum(own, residual) for w, own in self._groups.items()}
        z = np.zeros(grid.shape, dtype=np.float32)
        for tile, rest in self._tiles:
            sums = (grid.smooth([one], [1], w, tile)[0] for w, one in images.items())
            excess = functools.reduce(np.add, sums)
            z[tile] = gaussian_field(excess, *rest)
        return np.multiply(z, self._used, out=z)
