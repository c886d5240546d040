"""Which datasets are alike enough to be summed into the same planes."""

import math
from collections.abc import Sequence

import numpy as np

from ..stats.planes import Array
from .nodes import Sample

# Within these factors, a common kernel and weight lose a few percent of significance.
_WIDTH_RATIO = 1.15  # of the PSF, from that of the class
_CONTRAST_RATIO = 2.0  # of the signal over the background
_NOISE_RATIO = 1.25  # of 1 + alpha
_MAX_CLASSES = 6  # each costs as much time as the first


def classes_of(
    inputs: Sequence[Sequence[tuple[int, Sample]]], n_bins: int
) -> list[int]:
    """Return the class of each input, from its samples and their energy bins.

    The input with the most signal founds a class. Each further one joins the nearest
    class, unless it is too far from all of them. On/Off data never join other data.
    """
    if len(inputs) == 1:
        return [0]
    traits = [_traits(samples, n_bins) for samples in inputs]
    measured = [any(sample.instrument.is_on_off for _, sample in own) for own in inputs]
    founders: list[int] = []
    classes = [0] * len(inputs)
    for number in np.argsort([-signal.sum() for signal, _ in traits], kind="stable"):
        distances = [
            _distance(traits[number], traits[other])
            if measured[number] == measured[other]
            else math.inf
            for other in founders
        ]
        nearest = min(distances, default=math.inf)
        if nearest <= 1 or (len(founders) >= _MAX_CLASSES and nearest < math.inf):
            classes[number] = distances.index(nearest)
        else:
            classes[number] = len(founders)
            founders.append(int(number))
    return classes


def _traits(samples: Sequence[tuple[int, Sample]], n_bins: int) -> tuple[Array, Array]:
    """Return the signal of each bin, and its three traits in units of their limits."""
    sums = np.zeros((4, n_bins))
    for energy_bin, one in samples:
        if one.background > 0:
            spread = one.signal * one.width
            sums[:, energy_bin] += one.signal, spread, one.background, one.variance
    signal, width, background, variance = sums
    exposed = all(one.instrument.exposure is not None for _, one in samples)
    with np.errstate(all="ignore"):
        contrast = signal / background * (1 if exposed else np.nan)
        traits = np.log([width / signal, contrast, 1 + variance / background])
    limits = np.log([_WIDTH_RATIO, _CONTRAST_RATIO, _NOISE_RATIO])
    return signal, traits / limits[:, None]


def _distance(first: tuple[Array, Array], second: tuple[Array, Array]) -> float:
    """Return the largest difference of a trait, averaged over the bins of both."""
    differences = first[1] - second[1]
    valid = np.isfinite(differences)
    weights = np.sqrt(first[0] * second[0]) * valid
    sums = (np.where(valid, differences, 0) * weights).sum(axis=1)
    return float(np.abs(sums / np.maximum(weights.sum(axis=1), 1e-300)).max())
