"""From fitted components to sources, with errors and flags."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ...geometry.sky import Array, separation
from ...stats.psf import Psf
from .fit import MIN_COVERAGE, covariance
from .mixture import Mixture
from .model import AMPLITUDE, VARIANCE, Component, Model, X, Y

_RADIUS_68 = math.sqrt(-2 * math.log(1 - 0.6827))
_EDGE_COVERAGE = 0.9
_BLENDED_CROWDING = 0.05
_TOUCHING = 3.0  # times the sum of two images' widths
# Sizes under these shares of the PSF's width, or of a pixel, are within what is known
# of a response. Gammapy itself spreads a point over four pixels, by up to half of one.
_LEAST_SIZE_OF_PSF, _LEAST_SIZE_OF_PIXEL = 0.2, 0.55
_WIDEST_HALO = 6.0  # times the width of its core


@dataclass(frozen=True)
class Source:
    """One row of the table. Angles are in degrees.

    ``width`` is the sigma of its image, and ``amplitude`` its counts at an exposure of
    1. ``coverage`` is the share of its events that falls into unmasked pixels.
    """

    image: int
    detection: int
    direction: Array
    position_error: float
    ts: float
    width: float
    size: float
    size_error: float
    excess: float
    excess_error: float
    amplitude: float
    amplitude_error: float
    coverage: float
    blended: bool
    at_limit: bool
    failed: bool

    @property
    def edge(self) -> bool:
        """Whether much of it lies off the map or under a mask."""
        return self.coverage < _EDGE_COVERAGE


def measure(
    mixture: Mixture, image: int, detections: Mapping[int, NDArray[np.intp]]
) -> list[Source]:
    """Return the sources of an image; ``detections`` holds their pixels by number."""
    components, model = mixture.components, mixture.model
    owners = _owners(model, components, detections)
    sources = {
        one: _source(mixture, one, image, owner)
        for one, owner in zip(components, owners, strict=True)
    }
    if not model.has_psf:
        sources = _with_halos(mixture, sources)
    return _with_blends(list(sources.values()))


def _source(mixture: Mixture, one: Component, image: int, detection: int) -> Source:
    model, group = mixture.model, [one, *mixture.neighbours(one)]
    matrix = covariance(model, group)
    sized = matrix if one.extended else covariance(model, group, sized=True)
    amplitude, size = float(one.parameters[AMPLITUDE]), math.sqrt(one.variance)
    spread = math.sqrt(sized[VARIANCE, VARIANCE])
    least = max(
        _LEAST_SIZE_OF_PSF * model.psf.width,
        _LEAST_SIZE_OF_PIXEL * model.sky.pixel_size,
    )
    high = math.sqrt(one.variance + spread)
    if size < least:
        size, size_error = 0.0, high
    else:
        size_error = (high - math.sqrt(max(one.variance - spread, 0))) / 2
    if (uncertainty := model.observed.uncertainty) is not None:
        # The amplitude that would stand in for this much background under the source.
        weights = one.image[:, 0] / model.expected[one.pixels]
        shift = weights @ uncertainty[one.pixels] / (weights @ one.image[:, 0])
        matrix[AMPLITUDE, AMPLITUDE] += shift**2
    slope = one.image.sum(axis=0) * (1, amplitude, amplitude, amplitude)
    return Source(
        image=image,
        detection=detection,
        direction=one.direction,
        position_error=_RADIUS_68 * math.sqrt((matrix[X, X] + matrix[Y, Y]) / 2),
        ts=model.test(one, added=True)[1],
        width=model.width(one),
        size=size,
        size_error=size_error,
        excess=float(one.counts.sum()),
        excess_error=math.sqrt(slope @ matrix @ slope),
        amplitude=amplitude,
        amplitude_error=math.sqrt(matrix[AMPLITUDE, AMPLITUDE]),
        coverage=min(one.coverage, 1.0),
        blended=model.crowding(one) > _BLENDED_CROWDING,
        at_limit=one.variance > 0.99 * model.max_variance
        or one.coverage < 1.2 * MIN_COVERAGE,
        failed=not one.converged,
    )


def _owners(
    model: Model,
    components: list[Component],
    detections: Mapping[int, NDArray[np.intp]],
) -> list[int]:
    """Return for each component the detection that has the nearest pixel."""
    if not components:
        return []
    pixels = np.hstack(list(detections.values()))
    numbers = np.repeat(list(detections), [len(own) for own in detections.values()])
    pixels, first = np.unique(pixels, return_index=True)
    directions = np.nan_to_num(model.sky.directions(pixels))
    tree = KDTree(directions, balanced_tree=False)
    _, nearest = tree.query([one.direction for one in components])
    return [int(number) for number in numbers[first[nearest]]]


def _with_blends(sources: list[Source]) -> list[Source]:
    """Also call those blended that touch another of the same detection."""
    by_detection: dict[int, list[Source]] = {}
    for source in sources:
        by_detection.setdefault(source.detection, []).append(source)
    result = []
    for group in by_detection.values():
        directions = np.array([source.direction for source in group])
        widths = np.array([source.width for source in group])
        for source in group:
            apart = separation(directions, source.direction)
            touching = np.sum(apart < _TOUCHING * (widths + source.width)) > 1
            blended = source.blended or bool(touching)
            result.append(dataclasses.replace(source, blended=blended))
    return result


def _with_halos(
    mixture: Mixture, sources: dict[Component, Source]
) -> dict[Component, Source]:
    """Join concentric components, which is what the tail of an unknown PSF leaves."""
    model, left, joined = mixture.model, dict(sources), {}
    for core in sorted(sources, key=model.width):
        if (source := left.pop(core, None)) is None:
            continue
        halos = [
            other
            for other in mixture.neighbours(core)
            if other in left
            and left[other].width < _WIDEST_HALO * source.width
            and separation(other.direction, core.direction)
            < source.width / 2 + 2 * left[other].position_error
        ]
        if halos:
            parts = [source, *(left.pop(halo) for halo in halos)]
            source = _joined(model, [core, *halos], parts)
        joined[core] = source
    return joined


def _joined(model: Model, components: list[Component], parts: list[Source]) -> Source:
    """Return one source for a core and its halos.

    Their errors add in quadrature, which errs on the high side.
    """
    *inner, outer = sorted(components, key=model.width)
    counts = outer.counts.copy()
    for one in inner:
        _, own, there = np.intersect1d(one.pixels, outer.pixels, True, True)
        counts[there] += one.counts[own]
    whole = dataclasses.replace(outer.scaled(1), image=counts[:, None])

    def column(name: str) -> Array:
        return np.array([getattr(part, name) for part in parts])

    shares = column("amplitude") / column("amplitude").sum()
    width = Psf(tuple(shares), tuple(column("width"))).width
    return dataclasses.replace(
        parts[0],
        ts=model.test(whole, added=True)[1],
        width=width,
        size=math.sqrt(max(width**2 - model.point_variance, 0)),
        size_error=math.hypot(*shares * column("size_error")),
        excess=float(column("excess").sum()),
        excess_error=math.hypot(*column("excess_error")),
        amplitude=float(column("amplitude").sum()),
        amplitude_error=math.hypot(*column("amplitude_error")),
        coverage=float(shares @ column("coverage")),
        blended=model.crowding(whole) > _BLENDED_CROWDING,
        at_limit=bool(column("at_limit").any()),
        failed=bool(column("failed").any()),
    )
