"""Whether a detection is fainter in its middle than all around it.

A thick shell has no hole at half maximum, so the Euler characteristic misses it. Here
an inner disc is compared with the ring around it, over radii and centres, and the
largest contrast is ranked among those of simulated sources that have no hole.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.optimize import isotonic_regression

from .patch import SEED, Array, Patch, poisson_noise

# Lengths are in units of the detection's rms radius.
_EXTENT, _CELL = 1.7, 0.125
_SOFT = 0.3  # the width of the edges of discs and rings
# The disc's radius, and the ring's inner and outer one.
_RADII = np.array([(0.4, 0.55, 1.05), (0.6, 0.75, 1.15), (0.75, 0.85, 1.25)])
_FLAT = _RADII[:, 0].max() + _SOFT / 2  # simulated sources are uniform over all discs
_CIRCLES = ((0, 1), (0.12, 6), (0.25, 12), (0.4, 12))  # of centres: radius, number
_CENTERS = np.concatenate(
    [r * np.exp(2j * np.pi * np.arange(number) / number) for r, number in _CIRCLES]
)
# Each circle counts as one trial, which its centres share. So the centroid, around
# which most shells have their hole, pays little for the trials of the others.
_TRIALS = np.repeat([n for _, n in _CIRCLES], [n * len(_RADII) for _, n in _CIRCLES])
_SECTORS = 8
_SIMULATIONS, _TAIL = 300, 0.05


class _Squares(NamedTuple):
    """Sums over squares of pixels; ``place`` is east + i north of the centroid."""

    place: NDArray[np.complex128]
    excess: Array
    expected: Array
    acceptance: Array
    off_variance: Array


def hole_significance(patch: Patch) -> float:
    """Return the Gaussian significance of a hole, after the trials of its search.

    It is negative for a source that is brightest in its middle, and 0 if the detection
    has too few pixels to tell.
    """
    cells = _cells(patch)
    if cells is None:
        return 0.0
    mean = np.maximum(cells.expected + _filled(cells), 0)
    offsets = cells.place - _CENTERS[:, None]
    distances = np.abs(offsets)[:, None]
    hole, inner, outer = _RADII.T[:, :, None]
    discs = _ramp(hole - distances).reshape(-1, len(mean))
    rings = _ramp(np.minimum(distances - inner, outer - distances)).reshape(discs.shape)
    in_disc, in_ring = discs @ cells.acceptance, rings @ cells.acceptance
    usable = np.flatnonzero((in_disc > 0) & (in_ring > 0))
    filters = (
        rings[usable] / in_ring[usable, None] - discs[usable] / in_disc[usable, None]
    )
    errors = np.sqrt(filters**2 @ (mean + cells.off_variance))
    if not len(usable) or not errors.all():
        return 0.0
    filters /= errors[:, None]
    contrasts = filters @ cells.excess
    if contrasts.max() <= 0:
        return float(contrasts.max())
    closed = _closed(cells, offsets[usable // len(_RADII)], rings[usable] > 0.5)
    contrasts = np.where(closed, contrasts, np.minimum(contrasts, 0))
    best = float(_best(contrasts, _TRIALS[usable]))

    off = cells.off_variance if cells.off_variance.any() else None
    noise = poisson_noise(mean, off, _SIMULATIONS, np.random.default_rng(SEED))
    simulated = _best((mean - cells.expected + noise) @ filters.T, _TRIALS[usable])
    return float(min(_significance(best, simulated), contrasts.max()))


def _best(contrasts: Array, trials: NDArray[np.intp]) -> Array:
    """Return the largest contrast along the last axis, each after its own trials.

    A contrast c has the likelihood ratio exp(c² / 2), which the trials divide.
    """
    squares = (contrasts * np.abs(contrasts) - 2 * np.log(trials)).max(axis=-1)
    return np.asarray(np.sign(squares) * np.sqrt(np.abs(squares)))


def _ramp(depth: Array) -> Array:
    """Return the weight of cells that lie so deep inside a disc or a ring."""
    return np.clip(0.5 + depth / _SOFT, 0, 1)


def _cells(patch: Patch) -> _Squares | None:
    """Return the data around the detection, without the pixels of other detections."""
    place = patch.east + 1j * patch.north
    own, weights = place[patch.own], patch.excess[patch.own]
    if weights.sum() <= 0:
        return None
    center = np.average(own, weights=weights)
    square = np.average(np.abs(own - center) ** 2, weights=weights)
    if square <= patch.solid_angle[patch.own].mean() / 4:
        return None
    place = (place - center) / np.sqrt(square)
    keep = (np.abs(place) < _EXTENT) & ~patch.foreign & (patch.acceptance > 0)
    if not keep.any():
        return None
    place = place[keep]
    columns, rows = (
        ((a + _EXTENT) / _CELL).astype(int) for a in (place.real, place.imag)
    )
    cell = np.unique(rows * (columns.max() + 1) + columns, return_inverse=True)[1]
    off = patch.off_variance
    if off is None or patch.correlated_off:  # an error that both share drops out
        off = np.zeros(len(keep))
    layers = patch.excess, patch.expected, patch.acceptance, off
    east, north = np.bincount(cell, place.real), np.bincount(cell, place.imag)
    return _Squares._make(
        [
            (east + 1j * north) / np.bincount(cell),
            *(np.bincount(cell, layer[keep]) for layer in layers),
        ]
    )


def _filled(cells: _Squares) -> Array:
    """Return the excess of the closest round source that never brightens outwards.

    Its middle is flat, since of all filled sources that one most often seems hollow.
    The fit takes noise for a decline, so the rest is raised by its error.
    """
    steps = np.maximum(np.ceil((np.abs(cells.place) - _FLAT) / _CELL), 0)
    annulus = np.unique(steps, return_inverse=True)[1]
    acceptance = np.bincount(annulus, cells.acceptance)
    profile = np.bincount(annulus, cells.excess) / acceptance
    fitted = isotonic_regression(profile, weights=acceptance, increasing=False).x
    counts = np.bincount(annulus, cells.expected + cells.excess + cells.off_variance)
    raised = fitted + np.sqrt(np.maximum(counts, 0)) / acceptance
    fitted = np.minimum.accumulate(np.minimum(raised, fitted[0]))
    return np.asarray(np.maximum(fitted, 0)[annulus] * cells.acceptance)


def _closed(
    cells: _Squares, offsets: NDArray[np.complex128], rings: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Tell which rings shine most of the way round, unlike one through two sources.

    All sectors but one must reach a third of the ring's mean brightness, and each two
    opposite ones half of it.
    """
    ring, cell = np.nonzero(rings)
    turn = np.angle(offsets[ring, cell]) / (2 * np.pi)
    sector = ring * _SECTORS + np.floor(turn * _SECTORS).astype(int) % _SECTORS
    excess, acceptance = (
        np.bincount(sector, values[cell], len(rings) * _SECTORS).reshape(-1, _SECTORS)
        for values in (cells.excess, cells.acceptance)
    )
    total, weight = (sums.sum(axis=1, keepdims=True) for sums in (excess, acceptance))
    shown, even = excess * weight, np.maximum(total, 0) * acceptance
    lit = (shown > even / 3).sum(axis=1) >= _SECTORS - 1
    across = (shown - even / 2).reshape(len(rings), 2, -1).sum(axis=1)
    return np.asarray(lit & (across > 0).all(axis=1))


def _significance(contrast: float, simulated: Array) -> float:
    """Rank a contrast. Past the simulated ones, the tail is that of a Gaussian."""
    start, at_start = np.quantile(simulated, 1 - _TAIL), -special.ndtri(_TAIL)
    if contrast <= start:
        p_value = (np.sum(simulated >= contrast) + 0.5) / (len(simulated) + 1)
        return float(min(-special.ndtri(p_value), at_start))
    shift = min(start - at_start, 0)
    fall = special.log_ndtr(shift - contrast) - special.log_ndtr(shift - start)
    return float(-special.ndtri_exp(np.log(_TAIL) + fall))
