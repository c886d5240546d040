"""One row for a source that shows in several images, and its counts in each."""

import math
from collections.abc import Mapping

import numpy as np

from ...geometry.sky import Array, separation
from .measure import Source
from .mixture import Mixture
from .model import AMPLITUDE

_ERRORS_APART = (
    2.5  # of the 68% radius; chance puts one source further in 0.1% of cases
)
_MAX_WIDTH_RATIO = 2.5


def distinct(sources: list[Source], mixtures: Mapping[int, Mixture]) -> list[Source]:
    """Return the strongest row of each source, and impose it on all ``mixtures``.

    A row goes if a stronger one of another image lies in its place, or if stronger
    ones of other images account for it together: a shell has other components in
    each energy bin.
    """
    kept: list[Source] = []
    images: list[set[int]] = []
    directions = np.zeros((len(sources), 3))
    for source in sorted(sources, key=lambda source: -source.ts):
        apart = separation(directions[: len(kept)], source.direction)
        near = np.flatnonzero(apart < 10 * (source.width + source.position_error))
        others = [
            i for i in near[np.argsort(apart[near])] if source.image not in images[i]
        ]
        if same := [i for i in others if _coincide(source, kept[i], apart[i])]:
            images[same[0]].add(source.image)
            continue
        own = mixtures[source.image]
        if any(kept[i].image != source.image for i in near):
            ts = own.ts_if_imposed(source.direction, source.size**2)
            if ts < min(own.threshold(source.width), source.ts / 2):
                continue
        directions[len(kept)] = source.direction
        kept.append(source)
        images.append({source.image})
        for mixture in mixtures.values():
            mixture.impose(source.direction, source.size**2)
    return kept


def _coincide(source: Source, other: Source, apart: float) -> bool:
    errors = math.hypot(source.position_error, other.position_error)
    narrow, wide = sorted((source.width, other.width))
    sizes = sorted((source.size, other.size))
    # The PSF may differ from image to image, and a faint source passes for a point.
    alike = sizes[1] < _MAX_WIDTH_RATIO * max(narrow, sizes[0] + source.size_error)
    return alike and apart < max(_ERRORS_APART * errors, min(narrow, wide / 2))


def by_image(
    mixtures: Mapping[int, Mixture], shape: tuple[int, int]
) -> tuple[Array, Array, Array]:
    """Return the excess, amplitude and coverage of the imposed sources, by image."""
    result = np.zeros((3, *shape))
    for number, mixture in mixtures.items():
        mixture.polish(amplitudes_only=True)
        for row, one in enumerate(mixture.components):
            values = one.counts.sum(), one.parameters[AMPLITUDE], one.coverage
            result[:, row, number] = values
    return result[0], result[1], result[2]
