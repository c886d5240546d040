"""The likelihood of some planes, as sources come and go.

`Likelihood` keeps the expected counts of a whole image. A `Window` holds the data
around a few sources, and is what `fit` works on. So a fit costs the same whatever the
size of the map.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..geometry.cells import Cells, Focus, cells_around
from ..geometry.sky import separation
from ..stats.multiscale.grid import Grid
from ..stats.planes import Planes
from . import kernels
from .forward import ForwardModel, SourceImage
from .source import RIMMED, Array, Source

_OFF_EVENTS = 100  # under the kernel that gives the variance of a measured background
_MOST_LOST = 3e-3  # the share of a faint source that a fit may leave out
_SPARE = 1.15  # a window is this much wider than its sources need
_LEAST_INFORMATION = 0.03  # a mode of the background that a window tells less is fixed
_LEAST_PRECISION = 0.005  # of a mode without the window's data, over that with them
_MOST_PULL = 2.0  # sigma


class Modes(NamedTuple):
    """Linear terms that are fitted along with the sources.

    With the coefficients c, ``counts`` (by plane, mode and cell) adds to the model, and
    their prior adds c (``precision`` c + 2 ``pull``) to -2 ln L.
    """

    counts: Array
    precision: Array
    pull: Array


class Window(NamedTuple):
    """The data around some sources. The arrays are by plane and cell.

    Attributes
    ----------
    model : ForwardModel
        What draws the sources.
    cells : Cells
        The groups of pixels.
    foci : list of Focus
        What these were made for.
    counts, background : numpy.ndarray
        As in `Likelihood`.
    rest : numpy.ndarray
        The expected counts without the window's own sources.
    others : numpy.ndarray
        The part of that which comes from fitted sources.
    exposure : numpy.ndarray
        The signal times the area.
    modes : Modes
        The errors of the background.
    """

    model: ForwardModel
    cells: Cells
    foci: list[Focus]
    counts: Array
    background: Array
    rest: Array
    others: Array
    exposure: Array
    modes: Modes

    def pixel_at(self, direction: Array) -> int:
        """Return a pixel of the window near a direction, or -1 if it has none."""
        samples = self.cells.samples
        if not len(samples.cells):
            return -1
        nearest = samples.cells[(samples.directions @ direction).argmax()]
        return int(self.cells.middles[nearest])

    def suits(self, source: Source) -> bool:
        """Return whether a source lies within the window, in cells that resolve it."""
        own = focus_of(self.model, source)
        centers = np.array([focus.direction for focus in self.foci])
        apart = separation(centers, own.direction)
        reach, plateau, _, coarsest = np.array([focus[1:] for focus in self.foci]).T
        inside = apart + own.reach / _SPARE**2 <= reach
        resolved = np.maximum(coarsest, (apart - plateau) / 3) <= 2 * own.coarsest
        return bool(inside.any() and resolved.any())


class Likelihood:
    """The counts of an image, and their expectation with some sources.

    The counts are Poisson. Independent Off counts are taken into account by shifting
    counts and expectation alike, so that the latter is also the variance of On less
    Off. Off counts that neighbouring pixels share, the user's
    ``background_uncertainty`` and the error of a fitted background are `Modes`.

    Attributes
    ----------
    counts, background : numpy.ndarray
        By plane and flat pixel.
    base, expected : numpy.ndarray
        The mean of ``counts`` without the sources, and with them.
    images : dict
        The `SourceImage` of each source in the model.
    """

    def __init__(
        self, model: ForwardModel, background_uncertainty: float = 0.0
    ) -> None:
        self.model, self.background_uncertainty = model, background_uncertainty
        self.images: dict[Source, SourceImage] = {}
        self._used = model.planes.used.ravel()
        self._take(model.planes)

    def refit_background(self) -> None:
        """Fit the background's correction again, under the present sources."""
        if self.planes.error is not None:
            self._take(self.planes.error.refit(self.planes, self.source_counts()), True)

    def _take(self, planes: Planes, fitted_with_sources: bool = False) -> None:
        """Set the data and the background, and keep the sources."""
        self.planes = planes
        self.counts, self.background, base = (
            np.ascontiguousarray(stack, dtype=float).reshape(len(planes), -1)
            for stack in (planes.counts, planes.background, planes.known)
        )
        base, self._shared_noise = base + self.background, None
        if planes.alpha is not None and planes.shared_off:
            self._shared_noise = np.sqrt(
                planes.alpha.reshape(base.shape) * self.background
            )
        elif planes.alpha is not None:
            shift = _off_variance(planes, self.model.sky.grid) - self.background
            self.counts, base = self.counts + shift, base + shift
        # A negative known source may cancel the background.
        floor = 1e-6 * self.background.mean(axis=1, keepdims=True) + 1e-30
        self.base = np.maximum(base, floor, out=base)
        self.expected = base.copy()
        for image in self.images.values():
            kernels.accumulate(self.expected, image.pixels, image.counts, 1.0)
        if planes.error is not None:
            # What each pixel told the background's fit: its information and its pull.
            mean = self.expected if fitted_with_sources else base
            weights = self.background / mean * planes.error.fitted.ravel()
            told = weights * self.background, weights * (self.counts - mean)
            bands = planes.error.bands
            in_band = 1.0 * (bands == np.arange(bands.max() + 1)[:, None])
            self._told = np.vstack([in_band @ part for part in told])

    def source_counts(self) -> Array:
        """Return the counts of all sources, in the shape of the planes."""
        counts: Array = np.maximum(self.expected - self.base, 0)
        return counts.reshape(self.planes.mask.shape)

    def replace(self, old: Iterable[Source], new: Iterable[Source]) -> None:
        """Take the sources ``old`` out of the model, and put in ``new``."""
        for source in old:
            kernels.accumulate(self.expected, *self.images.pop(source)[:2], -1.0)
        for source in new:
            image = self.images[source] = self.model.draw(source, lost=lost_by(source))
            kernels.accumulate(self.expected, image.pixels, image.counts, 1.0)

    def window(self, sources: Sequence[Source], foci: Sequence[Focus] = ()) -> Window:
        """Return the data around ``sources`` and further ``foci``.

        Those of the sources that are in the model are left out of the window's rest.
        """
        foci = [*(focus_of(self.model, source) for source in sources), *foci]
        cells = cells_around(self.model.sky, foci, self._used)
        ones = np.ones(len(cells.pixels))

        def summed(stack: Array, weights: Array = ones) -> Array:
            return kernels.binned(stack, *cells[:2], weights, len(cells.middles))

        own = [self.images[source] for source in sources if source in self.images]
        for image in own:
            kernels.accumulate(self.expected, image.pixels, image.counts, -1.0)
        rest, base = summed(self.expected), summed(self.base)
        for image in own:
            kernels.accumulate(self.expected, image.pixels, image.counts, 1.0)
        rest, background = np.maximum(rest, base), summed(self.background)
        terms = np.zeros((len(rest), 0, rest.shape[1]))
        if self.background_uncertainty:
            terms = self.background_uncertainty * background[:, None]
        if self._shared_noise is not None:
            noise = np.eye(len(rest))[:, :, None] * summed(self._shared_noise)[:, None]
            terms = np.hstack([terms, noise])
        modes = Modes(terms, np.ones(terms.shape[1]), np.zeros(terms.shape[1]))
        if self.planes.error is not None and len(cells.pixels):
            bands, told = self.planes.error.bands, summed(self._told)
            field = self.planes.error.modes(cells.middles)
            modes = _with_field(modes, field, bands, background, rest, told)
        exposure = summed(self.model.signal, cells.areas)
        arrays = summed(self.counts), background, rest, rest - base, exposure
        return Window(self.model, cells, foci, *arrays, modes)


def lost_by(source: Source) -> float:
    """Return the share of a source that a fit may leave out."""
    return min(_MOST_LOST, 1 / max(source.significance, 1) ** 2)


def focus_of(model: ForwardModel, source: Source) -> Focus:
    """Return what the fit of a source needs of the pixels.

    Merging pixels costs a few per cent of the information. A bright rim tells more the
    finer it is seen, and gets finer cells.
    """
    focus = model.focus(source, lost_by(source))
    side = min(0.3 * source.size, 0.7 * focus.sharpness)
    if source.shape in RIMMED:
        side = min(side, 6 * source.size / max(source.significance, 1))
    coarsest = max(side, 0.5 * model.optics(source.direction).sharpness)
    return focus._replace(reach=_SPARE * focus.reach, coarsest=coarsest)


def _with_field(
    modes: Modes,
    field: Array,
    bands: NDArray[np.intp],
    background: Array,
    rest: Array,
    told: Array,
) -> Modes:
    """Add the modes of a fitted background's error that a window can tell.

    ``field`` is the error of ln background by band, cell and mode, with a unit
    posterior for each mode. That posterior holds what the window's own pixels have
    ``told`` the fit, which is divided out, since the window counts them again.
    """
    weights = np.zeros(field.shape[:2])
    np.add.at(weights, bands, background**2 / rest)
    flat, (information, pulls) = field.reshape(weights.size, -1), told.reshape(2, -1)
    strengths, turn = np.linalg.eigh(flat.T * weights.ravel() @ flat)
    flat = flat @ turn[:, strengths > _LEAST_INFORMATION]
    shares, turn = np.linalg.eigh(flat.T * information @ flat)
    flat = flat @ turn
    by_plane = flat.reshape(*weights.shape, len(shares)).swapaxes(1, 2)[bands]
    precision = np.maximum(1 - shares, _LEAST_PRECISION)
    # Where the window tells nearly all, the division magnifies the slightest flaw of
    # the fit. So the rest of the sky may disagree with it by only so much.
    most = _MOST_PULL * np.sqrt(precision)
    return Modes(
        np.hstack([modes.counts, background[:, None] * by_plane]),
        np.hstack([modes.precision, precision]),
        np.hstack([modes.pull, np.clip(pulls @ flat, -most, most)]),
    )


def _off_variance(planes: Planes, grid: Grid) -> Array:
    """Return the variance of On less Off counts, free of each pixel's own noise."""
    assert planes.alpha is not None
    result = planes.background.astype(float)
    for target, alpha, used in zip(result, planes.alpha, planes.mask, strict=True):
        if not alpha.any():
            continue
        events = np.sum(target[alpha > 0] / alpha[alpha > 0]) / used.sum()
        sigma = math.sqrt(_OFF_EVENTS / (2 * math.pi * max(events, 1e-30)))
        sigma = min(max(sigma, 2.0), math.sqrt(used.sum()) / 4 + 2)
        images = [(1 + alpha) * target, used.astype(float)]
        # Where no Off event is near, half of one is spread under the kernel.
        least = alpha * (1 + alpha) / (4 * math.pi * sigma**2)
        for tile in grid.tiles(used, sigma):
            total, weight = grid.smooth(images, [1, 1], sigma, tile)
            target[tile] = np.maximum(total / np.maximum(weight, 1e-300), least[tile])
        target *= used
    return result.reshape(len(planes), -1)
