"""Find where the counts fall short of what known sources predict."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_FALSE_ALARMS = 1e-4  # at most, for a whole result with the right model
_TOLERANCE = 0.05  # a model may be too bright by this share, however many its counts
_LEAST_SIGMAS = 4.0  # a fainter model cannot be the cause of a clear shortfall
_FIRST_BLOCK = 4  # pixels on a side


class Shortfall(NamedTuple):
    """A place whose excess is only the ``share`` of the known sources' prediction.

    ``image`` is `None` where the images show it only together.
    """

    image: int | None
    x: float
    y: float
    share: float
    sigmas: float


def find_shortfall(
    counts: NDArray[Any],
    background: NDArray[np.float64],
    known: NDArray[np.float64],
    background_uncertainty: float = 0.0,
) -> Shortfall | None:
    """Return the clearest shortfall in stacks of images, if there is a significant one.

    Overlapping squares of all sizes are tested, so that neither a source's neighbours
    nor its size can hide it. A pixel's weight is the known sources' share of its
    expectation, which is best for an error of their flux. A weighted sum of Poisson
    counts falls z standard deviations short with a probability under exp(-z²/2).
    """
    planes = [_sums(*one) for one in zip(counts, background, known, strict=True)]
    sums = np.stack(planes + [sum(planes)] * (len(planes) > 1), axis=1)
    worst, n_tests = None, 0
    while True:
        squares = _pairs(_pairs(sums, 2), 3)
        excess, predicted, level, x, y = squares  # `predicted` is the variance too
        tested = predicted > _LEAST_SIGMAS**2
        n_tests += int(tested.sum())
        missing = (1 - _TOLERANCE) * predicted - background_uncertainty * level - excess
        sigmas = np.zeros(tested.shape)
        sigmas[tested] = missing[tested] / np.sqrt(predicted[tested])
        at = np.unravel_index(sigmas.argmax(), sigmas.shape)
        if sigmas[at] > (worst.sigmas if worst else 0):
            image = int(at[0]) if at[0] < len(planes) else None
            column, row, share = (float(a[at] / predicted[at]) for a in (x, y, excess))
            worst = Shortfall(image, column, row, share, float(sigmas[at]))
        if squares.shape[2:] == (1, 1):
            break
        sums = _blocks(sums, 2)
    if worst is None or worst.sigmas**2 / 2 < math.log(n_tests / _FALSE_ALARMS):
        return None
    return worst


def _sums(
    counts: NDArray[Any], background: NDArray[np.float64], known: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Return the terms that `find_shortfall` unpacks, summed over its first blocks."""
    known = np.where(background > 0, np.maximum(known, 0), 0)
    weights = known / np.maximum(background + known, np.finfo(float).tiny)
    predicted = weights * known
    y, x = np.arange(known.shape[0])[:, None], np.arange(known.shape[1])
    pairs = [(weights, counts - background), (predicted, 1), (weights, background)]
    pairs += [(predicted, x), (predicted, y)]
    return np.stack([_blocks(a * b, _FIRST_BLOCK) for a, b in pairs])


def _blocks(array: NDArray[np.float64], side: int) -> NDArray[np.float64]:
    for axis in (-2, -1):
        array = np.add.reduceat(array, np.arange(0, array.shape[axis], side), axis)
    return array


def _pairs(array: NDArray[np.float64], axis: int) -> NDArray[np.float64]:
    """Add each block to the next one along an axis, if there are several."""
    if array.shape[axis] == 1:
        return array
    return np.delete(array, 0, axis) + np.delete(array, -1, axis)
