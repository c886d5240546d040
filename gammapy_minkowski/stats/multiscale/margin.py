"""By how much the background must be too low for a detection to drop out."""

import math

import numpy as np
from numpy.typing import NDArray

from ..planes import Array
from .field import Noise, Sums
from .saddlepoint import gaussian_field
from .search import Channel, Excursion, Search

MAX_MARGIN = 1e6
# The cumulants are linear in the background's norm, but for On/Off data.
_STEPS = (0, MAX_MARGIN)
_ON_OFF_STEPS = (*(1.25 ** np.arange(12) - 1), 15, 25, 50, 100, 1e3, MAX_MARGIN)
_HALVINGS = 15


def background_margins(
    search: Search, detections: list[Excursion], p_value: float
) -> Array:
    """Return the largest ``background_uncertainty`` that each detection survives.

    Every significant set counts for the strongest detection that it overlaps, since
    another scale may last longer than the one that is strongest now.
    """
    owners: dict[int, NDArray[np.int32]] = {}
    for number, one in enumerate(detections):
        image = one.channel.image
        if image not in owners:
            size = search.images[image].used.size
            owners[image] = np.full(size, len(detections), dtype=np.int32)
        owners[image][one.pixels] = number
    by_channel: dict[Channel, list[Excursion]] = {}
    for one in search.sets:
        if one.log_p <= math.log(p_value) and one.channel.image in owners:
            by_channel.setdefault(one.channel, []).append(one)
    margins = np.zeros(len(detections) + 1)
    for channel, sets in by_channel.items():
        numbers = [owners[channel.image][one.pixels].min() for one in sets]
        np.maximum.at(margins, numbers, _margins(search, channel, sets, p_value))
    return margins[:-1]


def _margins(
    search: Search, channel: Channel, sets: list[Excursion], p_value: float
) -> Array:
    """Bisect for all sets of a channel at once; each can only shrink or split."""
    plan, image = search.plan, search.images[channel.image]
    pixels = np.hstack([one.pixels for one in sets])
    members = np.repeat(np.arange(len(sets)), [len(one.pixels) for one in sets])
    order = np.argsort(pixels)
    pixels, members = pixels[order], members[order]
    steps = _STEPS if image.alpha is None else _ON_OFF_STEPS
    nodes = plan.background_uncertainty + np.array(steps)
    sums = np.array([_sums(search, channel, pixels, node) for node in nodes])
    low, high = (np.full(len(sets), math.log1p(node)) for node in nodes[[0, -1]])
    z, columns = np.zeros(plan.grid.shape, dtype=np.float32), np.arange(len(pixels))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        place = np.interp(np.expm1(middle), nodes, np.arange(len(nodes)))[members]
        node = np.minimum(place.astype(np.intp), len(nodes) - 2)
        left, right = sums[node, :, columns].T, sums[node + 1, :, columns].T
        z.flat[pixels] = gaussian_field(*(left + (place - node) * (right - left)))
        parts, log_numbers = search.judged(channel, z)
        passing = (search.trials.log_p(log_numbers) <= math.log(p_value))[parts.members]
        survives = np.zeros(len(sets), dtype=bool)
        survives[members[np.searchsorted(pixels, parts.pixels[passing])]] = True
        low, high = np.where(survives, middle, low), np.where(survives, high, middle)
    return np.asarray(np.expm1((low + high) / 2))


def _sums(
    search: Search, channel: Channel, pixels: NDArray[np.intp], uncertainty: float
) -> Array:
    """Return the `Sums` at some pixels, in rows."""
    plan, image = search.plan, search.images[channel.image]
    image = image if channel.weighted else image.total
    noise = Noise.of(image, 1 + uncertainty, plan.correlated_off)
    field = search.field(channel, image, [noise])
    slots = np.full(plan.grid.shape, -1, dtype=np.int32)
    slots.flat[pixels] = np.arange(len(pixels))
    sums = np.empty((len(Sums._fields), len(pixels)))
    for tile in plan.grid.tiles(slots >= 0, max(search.kernels(channel).groups)):
        wanted = (own := slots[tile]) >= 0
        sums[:, own[wanted]] = [
            a[wanted] for a in np.broadcast_arrays(*field.sums(tile))
        ]
    return sums
