"""The one optimiser: Fisher scoring with damping, for any number of sources."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from ..geometry.cells import axes_at
from . import kernels
from .forward import table_for, values_of, with_values
from .kernels import (
    CROSS,
    CURVATURE,
    EAST,
    INDEX,
    INNER,
    NORM,
    NORTH,
    PARAMETERS,
    PLUS,
    PSF,
    SLOPE,
    TILT,
    VARIANCE,
)
from .likelihood import Window, lost_by
from .source import SHAPES, Array, Source
from .spectra import TYPICAL_INDEX

INDEX_RANGE = (0.0, 6.0)
INNER_RANGE = (0.2, 0.98)

_MAX_STEPS = 40
_MAX_DAMPING = 1e3
_OFF_DATA = 2.0  # widths of a point's image, by which a centre may lie off the data
_MAX_GROWTH = 3.0  # of an image's width in one fit, beyond which it leaves its window
# A tilt is fitted from this significance; more where the PSF makes it a mere shift.
_TILTS = 12.0
_THINNEST = 0.995  # (1 - q^2) / (1 + q^2), for an axis ratio q of 0.05
_BY_NAME = {
    "flux": [NORM],
    "position": [EAST, NORTH],
    "index": [INDEX],
    "curvature": [CURVATURE],
    "shape": [VARIANCE, SLOPE, PLUS, CROSS, INNER, TILT, TILT + 1],
    "size_slope": [SLOPE],
    "tilt": [TILT, TILT + 1],
    "psf_scale": [PSF],
}
_BY_SHAPE = {
    "point": [PSF],
    "gaussian": [VARIANCE, SLOPE],
    "ellipse": [VARIANCE, SLOPE, PLUS, CROSS],
    "disk": [VARIANCE, SLOPE, TILT, TILT + 1],
    "shell": [VARIANCE, SLOPE, INNER, TILT, TILT + 1],
}


class Priors(NamedTuple):
    """The widths of the Gaussian priors.

    That of the index lies around `TYPICAL_INDEX`, and keeps faint sources sane. The
    others lie around 0. They let a bright source depart from an even shape of one
    size, a power law and the nominal PSF, so that it needs no false companion.
    """

    spectral_index: float = 1.0
    curvature: float = 0.2
    size_slope: float = 0.2
    psf_scale: float = 0.1
    tilt: float = 0.3


class _State(NamedTuple):
    """The model at one point. ``gain`` is -2 ln L without sources, less that here."""

    values: Array
    modes: Array
    gain: float
    columns: Array
    weights: Array
    chain: Array
    expected: Array


class Fit:
    """The joint fit of some sources and a window's modes.

    Parameters
    ----------
    window : Window
        The data.
    sources : sequence of Source
        The start. Their ``held`` parameters stay as they are.
    start : Fit, optional
        Another fit in this window, from whose background this one starts.
    target : float
        The fit gives up as soon as it is clear that ``gain`` will stay below this.
    tolerance : float
        It ends when a full step promises less than this in ``gain``.
    max_size : float
        The largest size, in degrees.
    priors : Priors, optional
        In place of the usual ones.

    Attributes
    ----------
    gain : float
        Twice the log-likelihood ratio over the window without sources, with priors.
    converged : bool
        Whether the fit reached its maximum.
    """

    def __init__(
        self,
        window: Window,
        sources: Sequence[Source],
        start: "Fit | None" = None,
        *,
        target: float = -math.inf,
        tolerance: float = 0.1,
        max_size: float = math.inf,
        priors: Priors | None = None,
    ) -> None:
        self.window, self._given = window, list(sources)
        self._prepare(max_size, priors or Priors())
        modes = (
            np.zeros(len(window.modes.pull)) if start is None else start._state.modes
        )
        self._state: _State = self._evaluate(self._start, modes)
        self.converged = self._maximise(target, tolerance)
        self.gain = self._state.gain

    def _prepare(self, max_size: float, priors: Priors) -> None:
        """Lay out the parameters with their bounds and priors, and the columns."""
        window, model, count = self.window, self.window.model, len(self._given)
        self._start = np.array([values_of(one) for one in self._given]).reshape(
            -1, PARAMETERS
        )
        self._free = np.zeros((count, PARAMETERS), dtype=bool)
        self._drawing, self._firsts, widths = [], [0], np.zeros(count)
        for i, source in enumerate(self._given):
            self._start[i, NORM] /= model.spectra.flux_per_norm(source.index)
            spectral = model.fits_index and not math.isnan(source.index)
            self._free[i] = _free(
                source.shape, source.held, spectral, model.spectra.has_bins
            )
            shape, direction = SHAPES.index(source.shape), source.direction
            reach = model.focus(source, lost_by(source) / 3).reach
            placed = model.placed(direction, window.pixel_at(direction))
            self._drawing.append(
                (shape, axes_at(direction), reach, *placed, table_for(source.shape))
            )
            self._firsts.append(self._firsts[-1] + kernels.COLUMNS[shape])
            widths[i] = model.optics(direction).width
            resolved = source.size**2 / (source.size**2 + widths[i] ** 2)
            if source.significance * resolved**4 < _TILTS:
                self._free[i, TILT:] &= any(source.tilt)
        self._points = widths**2
        self._squares = squares = self._points + self._start[:, VARIANCE]
        self._size = size = int(self._free.sum())
        self._slots = np.full(self._free.shape, size + len(window.modes.pull))
        self._slots[self._free] = np.arange(size)
        self._bounds = _BOUNDS.repeat(count, axis=1)
        self._bounds[0, :, VARIANCE] = 1e-4 * self._points * self._free[:, VARIANCE]
        self._bounds[1, :, VARIANCE] = np.minimum(_MAX_GROWTH**2 * squares, max_size**2)
        self._bounds[1, :, EAST : NORTH + 1] = _MAX_GROWTH * np.sqrt(squares)[:, None]
        self._bounds[0, :, EAST : NORTH + 1] = -self._bounds[1, :, EAST : NORTH + 1]
        precisions = np.zeros(PARAMETERS)
        precisions[[INDEX, CURVATURE, SLOPE, PSF, TILT]] = np.power(priors, -2.0)
        precisions[TILT + 1] = precisions[TILT]
        if model.response.signal is None:
            # The index then counts from the background's spectrum, which is far softer.
            self._bounds[0, :, INDEX] = -INDEX_RANGE[1]
            precisions[INDEX] /= 4
        self._priors = precisions, _MEANS
        # A position is known to the width of the image at worst, and so on. That keeps
        # the matrix regular for a source without counts, or within one pixel.
        floors = precisions + _FLOORS[0] + _FLOORS[1] / squares[:, None]
        floors += _FLOORS[2] / squares[:, None] ** 2
        self._diagonal = np.concatenate([floors[self._free], window.modes.precision])

    def _evaluate(self, values: Array, modes: Array) -> _State:
        """Draw the model, and compare it with the counts."""
        window, model, first_mode = self.window, self.window.model, self._firsts[-1]
        (planes, cells), width = window.counts.shape, first_mode + len(modes) + 1
        columns, weights = np.empty((planes, width, cells)), np.zeros((planes, width))
        chain = np.zeros((planes, width, self._size + len(modes) + 1))
        logs, samples = model.spectra.log_energies, window.cells.samples[:]
        for i, (shape, axes, reach, psf, yields, table) in enumerate(self._drawing):
            own, first = values[i], self._firsts[i]
            reach *= math.sqrt(
                max((self._points[i] + own[VARIANCE]) / self._squares[i], 1)
            )
            kernels.render(
                own, shape, axes, reach, psf, logs, table, samples, window.exposure,
                columns, first, kernels.COLUMNS[shape],
            )  # fmt: skip
            factors = model.spectrum(own, yields)
            kernels.link(
                own, shape, factors, logs, self._slots[i], first, chain, weights
            )
        # The spare place of the held parameters now carries the residual instead.
        chain[:, :, -1] = 0
        chain[:, first_mode:, self._size :] = np.eye(len(modes) + 1)
        columns[:, first_mode:-1], weights[:, first_mode:-1] = (
            window.modes.counts,
            modes,
        )
        expected = np.empty((planes, cells))
        gain = kernels.weigh(window.counts, window.rest, weights, columns, expected)
        precisions, means = self._priors
        gain -= (np.square(values - means) * precisions)[self._free].sum()
        gain -= modes @ (window.modes.precision * modes + 2 * window.modes.pull)
        return _State(values, modes, float(gain), columns, weights, chain, expected)

    def _derivatives(self) -> Array:
        """Set the Fisher matrix of the free parameters, and return the gradient."""
        state, modes = self._state, self.window.modes
        products = state.columns @ state.columns.swapaxes(1, 2) @ state.chain
        size = state.chain.shape[2]
        both = state.chain.reshape(-1, size).T @ products.reshape(-1, size)
        self._matrix = both[:-1, :-1] + np.diag(self._diagonal)
        precisions, means = self._priors
        pulls = ((state.values - means) * precisions)[self._free]
        return np.asarray(
            both[-1, :-1]
            - np.concatenate([pulls, modes.precision * state.modes + modes.pull])
        )

    def _maximise(self, target: float, tolerance: float) -> bool:
        """Climb the likelihood, and return whether the top was reached."""
        damping, rise = 1e-6, 0.0
        for _ in range(_MAX_STEPS):
            state, slope = self._state, self._derivatives()
            loose = np.ones(len(slope), dtype=bool)
            low, high = self._bounds[:, self._free]
            own, pull = state.values[self._free], slope[: self._size]
            loose[: self._size] = np.where(pull > 0, own < high, own > low)
            step = _solve(self._matrix, slope, loose, 1e-6)
            promise = float(slope @ step)
            if not promise >= tolerance:
                return promise < tolerance
            if state.gain + 2.5 * promise + rise + 1 < target:
                return False
            while True:
                if damping > 1e-6:
                    step = _solve(self._matrix, slope, loose, damping)
                steps = np.zeros(self._free.shape)
                steps[self._free] = step[: self._size]
                values = _stepped(
                    state.values, steps, self._free, self._points, self._bounds
                )
                self._keep_near_data(values)
                trial = self._evaluate(values, state.modes + step[self._size :])
                if (rise := trial.gain - state.gain) > 0:
                    break
                damping = max(10 * damping, 0.03)
                if damping > _MAX_DAMPING or (promise < 10 * tolerance and damping > 1):
                    return promise < 2
            self._state = trial
            if rise < 0.2 * tolerance:  # a bound holds it, or the likelihood is flat
                self._derivatives()
                return promise < 2
            damping = (
                max(damping / 10, 1e-6) if rise > 0.25 * promise else max(damping, 0.01)
            )
        self._derivatives()
        return False

    def _keep_near_data(self, values: Array) -> None:
        """Take centres back that have left the unmasked pixels far behind.

        The wing of a source beyond the rim would serve as a slope of the background.
        """
        directions = self.window.cells.samples.directions
        for i in np.flatnonzero(self._free[:, EAST]) if len(directions) else []:
            own, axes = values[i], self._drawing[i][1]
            center = np.radians(own[EAST : NORTH + 1]) @ axes[:2] + axes[2]
            nearest = np.degrees(axes[:2] @ directions[(directions @ center).argmax()])
            step = own[EAST : NORTH + 1] - nearest
            most = _OFF_DATA * math.sqrt(self._points[i] + own[VARIANCE] / 8)
            if (length := math.hypot(*step)) > most:
                own[EAST : NORTH + 1] = nearest + step * most / length

    @functools.cached_property
    def sources(self) -> list[Source]:
        """The fitted sources, in the order given."""
        spectra, result = self.window.model.spectra, []
        for i, (source, values) in enumerate(
            zip(self._given, self._state.values, strict=True)
        ):
            source = with_values(source, values, spectra.flux_per_norm(values[INDEX]))
            result.append(replace(source, significance=math.sqrt(self._information(i))))
        return result

    def _information(self, number: int) -> float:
        """Return the sum of a source's squared counts over their variance."""
        first, state = self._firsts[number], self._state
        image = state.columns[:, first]
        return float(np.einsum("ij,ij->i", image, image) @ state.weights[:, first] ** 2)

    def movement(self, number: int) -> float:
        """Return by how much a source has changed, as a chi-square."""
        free = self._free[number]
        slots, step = (
            self._slots[number, free],
            (self._state.values - self._start)[number, free],
        )
        return float(step @ self._matrix[np.ix_(slots, slots)] @ step)

    def light(self, number: int) -> Array:
        """Return a source's counts, by plane and cell."""
        first, state = self._firsts[number], self._state
        image = state.columns[:, first] * np.sqrt(state.expected)
        return np.asarray(image * state.weights[:, first, None])

    def mimicry(self, number: int, counts: Array) -> float:
        """Return how many sigma of a source these ``counts`` would pass for."""
        weights = self.light(number) / self._state.expected
        return float(np.sum(weights * counts)) / math.sqrt(
            self._information(number) + 1e-300
        )

    def others(self, number: int) -> Array:
        """Return the counts of all fitted sources but one, by plane and cell."""
        lights = (self.light(i) for i in range(len(self._given)) if i != number)
        return sum(lights, self.window.others)

    @functools.cached_property
    def _inverse(self) -> Array:
        count = len(self._matrix)
        return _solve(self._matrix, np.eye(count), np.ones(count, dtype=bool), 1e-10)

    def covariance(self, number: int) -> Array:
        """Return the covariance of a source's parameters, with all others free.

        It is that of `values_of`, so of the flux. Held parameters have none.
        """
        free, values = self._free[number], self._state.values[number]
        slots, result = self._slots[number, free], np.zeros((PARAMETERS, PARAMETERS))
        result[np.ix_(free, free)] = self._inverse[np.ix_(slots, slots)]
        per_norm, turn = self.window.model.spectra.flux_per_norm, np.eye(PARAMETERS)
        index = values[INDEX]
        turn[NORM, NORM] = per_norm(index)
        turn[NORM, INDEX] = (
            values[NORM] * (per_norm(index + 0.01) - per_norm(index - 0.01)) / 0.02
        )
        return np.asarray(turn @ result @ turn.T)

    def counts_error(self, number: int) -> float:
        """Return the error of the sum of a source's counts."""
        own, state = slice(*self._firsts[number : number + 2]), self._state
        sums = np.einsum("pkc,pc->pk", state.columns[:, own], np.sqrt(state.expected))
        slope = np.einsum("pk,pkq->q", sums, state.chain[:, own, :-1])
        return math.sqrt(max(slope @ self._inverse @ slope, 0))

    def certainty(self, number: int) -> float:
        """Return the square of a source's norm over its error, with all else free."""
        slot = self._slots[number, NORM]
        return float(self._state.values[number, NORM] ** 2 / self._inverse[slot, slot])


def upper_limit(best: Fit, number: int, n_sigma: float) -> float:
    """Return the flux of a source at which -2 ln L has risen by ``n_sigma`` squared.

    Its spectrum keeps its form. Its other free parameters, its neighbours and the
    background are fitted again.
    """
    sources, own = list(best.sources), best.sources[number]
    own = sources[number] = replace(own, held=own.held | {"index", "curvature"})
    best = Fit(best.window, sources, best, tolerance=1e-3)
    flux, error = (
        best.sources[number].flux,
        math.sqrt(best.covariance(number)[NORM, NORM]),
    )
    if not best.window.exposure.any():
        return math.inf
    # The root of the rise is nearly linear in the flux, so a secant converges quickly.
    last, step = (0.0, 0.0), n_sigma * error
    for _ in range(20):
        sources[number] = replace(own, flux=flux + step, held=own.held | {"flux"})
        trial = Fit(best.window, sources, best, tolerance=1e-3)
        root = math.sqrt(max(best.gain - trial.gain, 1e-12))
        if abs(root - n_sigma) < 1e-3 * n_sigma or root == last[1]:
            break
        better = step + (n_sigma - root) * (step - last[0]) / (root - last[1])
        last, step = (step, root), min(max(better, step / 10), 100 * step)
    return flux + step


def _table(**rows: tuple[float, ...]) -> Array:
    """Return an array with a column for each parameter, from those that are named."""
    result = np.zeros((len(next(iter(rows.values()))), PARAMETERS))
    for name, values in rows.items():
        result[:, getattr(kernels, name)] = values
    result[:, TILT + 1] = result[:, TILT]
    return result


_ANY = (-math.inf, math.inf)
_MEANS = _table(INDEX=(TYPICAL_INDEX,))[0]
_BOUNDS = _table(
    NORM=(0, math.inf),
    INDEX=INDEX_RANGE,
    CURVATURE=(-0.3, 2),
    SLOPE=(-1, 1),
    PLUS=_ANY,
    CROSS=_ANY,
    INNER=INNER_RANGE,
    PSF=(-0.5, 0.5),
    TILT=(-0.7, 0.7),
)[:, None]
# The least precision of a parameter: a number, and the factors of 1/width^2 and ^4.
_FLOORS = _table(
    INNER=(4, 0, 0),
    EAST=(0, 1, 0),
    NORTH=(0, 1, 0),
    VARIANCE=(0, 0, 0.1),
    PLUS=(0, 0, 0.1),
    CROSS=(0, 0, 0.1),
)


@functools.cache
def _free(
    shape: str, held: frozenset[str], spectral: bool, has_bins: bool
) -> NDArray[np.bool_]:
    """Return which of a source's parameters are fitted."""
    free = np.zeros(PARAMETERS, dtype=bool)
    free[[NORM, EAST, NORTH, *_BY_SHAPE[shape]]] = True
    free[INDEX], free[CURVATURE] = spectral, spectral and "index" not in held
    free[SLOPE] &= has_bins
    for name in held:
        free[_BY_NAME[name]] = False
    return free


def _solve(
    matrix: Array, right: Array, loose: NDArray[np.bool_], damping: float
) -> Array:
    """Solve for the ``loose`` parameters, with the diagonal raised by ``damping``."""
    if not len(matrix):
        return right
    diagonal = matrix.diagonal()
    scales = (loose & (diagonal > 0)) / np.sqrt(np.maximum(diagonal, 1e-300))
    scaled = matrix * scales * scales[:, None]
    scaled.flat[:: len(scaled) + 1] = 1 + damping
    solution = lapack.dgesv(scaled, (right.T * scales).T)[2]
    return np.asarray((solution.T * scales).T)


def _stepped(
    values: Array, steps: Array, free: NDArray[np.bool_], points: Array, bounds: Array
) -> Array:
    """Take as much of each source's step as the linear approximation is good for.

    ``points`` holds the variance of a point's image at each source.
    """
    squares = points + values[:, VARIANCE]
    shrinking = np.minimum(-steps[:, VARIANCE], values[:, VARIANCE])
    excess = np.maximum.reduce(
        [
            np.hypot(steps[:, EAST], steps[:, NORTH]) / np.sqrt(squares),
            np.maximum(steps[:, VARIANCE] / 2, shrinking / 0.7) / squares,
            np.abs(steps[:, INDEX]),
        ]
    )
    moved = (values + steps / np.maximum(excess, 1)[:, None]).clip(*bounds)
    moved = np.where(free, moved, values)
    length = np.hypot(moved[:, PLUS], moved[:, CROSS]) + 1e-300
    moved[:, PLUS : CROSS + 1] *= np.minimum(
        _THINNEST * moved[:, VARIANCE] / length, 1
    )[:, None]
    return np.asarray(moved)
