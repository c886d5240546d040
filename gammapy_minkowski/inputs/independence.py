"""Counts that are not independent, and would pass their noise off as sources."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..exceptions import IgnoredInputWarning, warn
from ..geometry import grids
from ..geometry.sky import Sky
from ..stats.planes import Planes
from .opened import Input

_PAIRS = 2**13  # of neighbouring pixels with events, which tell enough
_LEAST_SCATTER = 0.8  # of Poisson's; a sum over two pixels already leaves 0.5
_LEAST_TURNS = 100  # of the counts along the rows, without which they have no noise
_EVENTS = 400  # pixels with events in which two datasets are compared
_LEAST_MISSES = 20  # that a shifted copy must have; chance then gives none in e^-20


def check_neighbours(planes: Planes, sky: Sky) -> None:
    """Refuse noisy counts whose neighbours differ by far less than Poisson counts do.

    Given their sum, the squared difference of two independent counts has that sum as
    its mean. Sources and gradients only raise it.
    """
    total = planes.total
    counts, used = total.counts.ravel(), total.mask.ravel()
    if sky.geom.is_hpx:  # along the rings
        order = sky.grid.ordered(total.mask[0])
        counts, used = counts[order], used[order]
    sums = (counts[1:] + counts[:-1]) * (used[1:] & used[:-1])
    pairs = np.flatnonzero(sums)
    pairs = pairs[max(len(pairs) - _PAIRS, 0) // 2 :][:_PAIRS]
    steps, sums = counts[pairs + 1] - counts[pairs], sums[pairs]
    signs = np.sign(steps[steps != 0])
    turns = np.count_nonzero(np.diff(signs))
    # Counts without noise turn only about twice for each row that crosses a source.
    if turns < max(_LEAST_TURNS, len(signs) / 4, 6 * math.sqrt(len(steps))):
        return
    weights = np.minimum(sums, 4)  # a lone event says least
    scatter = float(np.average(np.minimum(steps**2 / sums, 16), weights=weights))
    error = math.sqrt(weights**2 @ (2 - 2 / sums)) / weights.sum()
    if scatter < min(_LEAST_SCATTER, 1 - 6 * error):
        raise ValueError(
            f"neighbouring counts differ by only {scatter:.0%} of the variance of "
            "Poisson counts, so they share their events, as in a map that is summed in "
            "a top hat or upsampled; pass the counts of the events in each pixel"
        )


def counted_once(inputs: Sequence[Input]) -> list[Input]:
    """Mask each dataset where another holds its events, and refuse shared Off runs."""
    inputs = list(inputs)
    if len(inputs) == 1:
        return inputs
    events = [_Events(one, one.counts) for one in inputs]
    for whole, part in itertools.permutations(range(len(inputs)), 2):
        if events[part].lie_in(events[whole]):
            one, other = inputs[part], inputs[whole]
            warn(
                f"dataset {other.name!r} holds the events of dataset {one.name!r}; "
                "where they overlap, only the first counts",
                IgnoredInputWarning,
            )
            there = other.own_pixels(one.result_pixels(np.arange(one.unmasked.size)))
            alone = (there < 0) | ~other.unmasked.ravel()[there]
            mask = alone.reshape(*[1] * len(one.geom.axes), *one.unmasked.shape)
            inputs[part] = dataclasses.replace(one, masks=[*one.masks, mask])
            events[part] = _Events(inputs[part], one.counts)
    off = [_Events(i, i.off) for i in inputs if i.off is not None and not i.shared_off]
    for first, second in itertools.permutations(off, 2):
        if first.lie_in(second):
            raise ValueError(
                f"dataset {second.input.name!r} holds the Off events of dataset "
                f"{first.input.name!r}, so their noise would pass for sources; add the "
                "On counts and acceptances of such runs, and keep the Off counts once"
            )
    return inputs


class _Events:
    """The unmasked counts of an input, summed over its axes, and a sample of them."""

    def __init__(self, one: Input, data: NDArray[Any]) -> None:
        self.input, shape = one, grids.array_shape(one.geom)
        image = np.zeros(shape[-2:], dtype=np.float32)
        for index in np.ndindex(shape[:-2]):
            image += np.nan_to_num(data[index]) * one.used(index)
        self._counts = np.where(one.unmasked, image, np.nan).ravel()
        own = np.flatnonzero(image > 0)
        own = own[:: len(own) // _EVENTS + 1]
        self._sample, self._pixels = self._counts[own], one.result_pixels(own)

    def lie_in(self, other: "_Events") -> bool:
        """Return whether the other has all of these events, and not by chance."""
        there = other.input.own_pixels(self._pixels)
        own, there = self._sample[there > 0], there[there > 0]
        if (other._counts[there] < own).any():  # NaN, where masked, is not less
            return False
        return bool(
            np.count_nonzero(
                (other._counts[there - 1] < own) & (other._counts[there] >= own)
            )
            >= _LEAST_MISSES
        )
