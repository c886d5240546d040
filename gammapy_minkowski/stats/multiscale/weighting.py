"""The weights of an image's planes."""

import weakref

import numpy as np

from ..planes import Array, Planes

_MAX_JUMP = 3.0
_WEIGHTS: weakref.WeakKeyDictionary[Planes, Array | None] = weakref.WeakKeyDictionary()


def weights_of(planes: Planes) -> Array | None:
    """Return the weight of each plane, or `None` if there are none."""
    if planes not in _WEIGHTS:
        signal, weights = planes.response.signal, None
        if signal is not None and len(planes) > 1:
            weights = energy_weights(signal.sum((1, 2)), planes.background.sum((1, 2)))
        _WEIGHTS[planes] = weights
    return _WEIGHTS[planes]


def layers(planes: Planes, weighted: bool) -> tuple[Planes, Array]:
    """Return the planes with their weights, or else their sum."""
    weights = weights_of(planes) if weighted else None
    return (planes.total, np.ones(1)) if weights is None else (planes, weights)


def weighting_correlation(planes: Planes) -> float:
    """Return the correlation of the weighted with the flat sum, on empty sky."""
    bins, weights = layers(planes, True)
    expected = bins.background.sum(axis=(1, 2))
    norms = expected.sum() * (weights**2 @ expected)
    return min(float(weights @ expected / np.sqrt(norms)), 1.0)


def energy_weights(signal: Array, background: Array) -> Array | None:
    """Return the root of signal over background for each bin, the largest being 1.

    A bin with next to no background would get a weight that three cumulants cannot
    describe, so each is limited to three times that of the events behind the skewness.
    Without two bins that hold both, there are no weights.
    """
    valid = (background > 0) & (signal > 0)
    if valid.sum() < 2:
        return None
    weights = np.sqrt(np.where(valid, signal, 0) / np.where(valid, background, 1))
    for _ in range(20):
        typical = (weights**3 @ background) / (weights**2 @ background)
        weights = np.minimum(weights, _MAX_JUMP * typical)
    return np.asarray(weights / weights.max())
