"""Fit the background and search in turns, excluding what each search has found.

A candidate is never judged by a fit that excludes it: a set adds up the fit's error
under it, so empty sky would pass for a source. A detection therefore keeps the
significance of the pass that accepted it, and takes only its outline from later ones.
Likewise, the user's exclusion mask enters only a last fit, which judges nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...inputs.sky_planes import SkyPlanes
from ...stats.multiscale.search import Channel, Excursion, Field32, Plan, Search
from ...utils.jit import kernel
from ...utils.parallel import Execution
from .correction import Layout
from .exclusion import ACCEPTED, Exclusion

_MAX_PASSES, _MAX_GROWTH = 8, 4  # searches, and further fits before each


class Strongest:
    """Collects each pixel's strongest z of a search, and the number of its scale.

    ``deepest`` holds the lowest z of each image, and its channel.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        self.z = np.zeros(shape, dtype=np.float32)
        self.scale = np.zeros(shape, dtype=np.int8)
        self.deepest: dict[int, tuple[float, Channel]] = {}

    def add(self, channel: Channel, z: Field32) -> None:
        """Take in one field."""
        number, lowest = channel.image, (float(z.min()), channel)
        strongest, scales = self.z[number].ravel(), self.scale[number].ravel()
        _keep_stronger(strongest, scales, z.ravel(), channel.scale)
        self.deepest[number] = min(lowest, self.deepest.get(number, lowest))


@kernel
def _keep_stronger(
    strongest: Field32, scales: NDArray[np.int8], z: Field32, scale: int
) -> None:
    for i in range(len(z)):
        old, before = strongest[i], scales[i]  # read first, so that it is vectorised
        stronger = abs(z[i]) > abs(old)
        strongest[i] = z[i] if stronger else old
        scales[i] = np.int8(scale) if stronger else before


class SearchedPlanes(NamedTuple):
    """Planes as they were searched, the search, and ln p of the whole map."""

    planes: SkyPlanes
    search: Search
    strongest: Strongest
    log_p: float


def search_planes(
    planes: SkyPlanes, plan: Plan, execution: Execution
) -> SearchedPlanes:
    """Search planes against their background as it is."""
    strongest = Strongest((len(planes.images), *plan.grid.shape))
    search = Search(planes.images, plan, each_field=strongest.add, execution=execution)
    return SearchedPlanes(planes, search, strongest, search.log_p)


def fit_and_search(
    planes: SkyPlanes, layouts: Sequence[Layout], plan: Plan, execution: Execution
) -> SearchedPlanes:
    """Repeat fit and search until nothing new is found. Each image has its layout."""
    states = [Exclusion(layout) for layout in layouts]

    def refit(before: SkyPlanes) -> SkyPlanes:
        images = zip(states, planes.images, before.images, strict=True)
        return planes.with_images(own.fit(raw, last) for own, raw, last in images)

    def has_grown(search: Search, fitted: SkyPlanes) -> bool:
        for own, image in zip(states, fitted.images, strict=True):
            own.follow(search, image)
        return any(own.changed for own in states)

    fitted, log_p, search = planes, None, None
    for remaining in reversed(range(_MAX_PASSES)):
        last = None  # frees its fields
        fitted = refit(fitted)
        for _ in range(_MAX_GROWTH):
            if search is None or not has_grown(search, fitted):
                break
            fitted = refit(fitted)
        last = search_planes(fitted, plan, execution)
        search = last.search
        by_image: list[list[Excursion]] = [[] for _ in states]
        for one in search.sets:
            by_image[one.channel.image].append(one)
        pairs = zip(states, by_image, strict=True)
        sets = [one for own, found in pairs for one in own.judged(found)]
        search.sets = sorted(sets, key=lambda one: one.log_number)
        if remaining:
            for number, (depth, channel) in last.strongest.deepest.items():
                states[number].exclude_deficits(
                    search, channel, depth, last.strongest.z[number]
                )
        # A deep deficit raises excesses around it, so it goes before any is judged.
        if log_p is None and not any(own.changed for own in states):
            log_p = search.log_p
        if log_p is not None and remaining:
            detections = search.detections(ACCEPTED)
            for number, own in enumerate(states):
                found = [one for one in detections if one.channel.image == number]
                if found and not own.changed:
                    own.exclude(found, fitted.images[number])
        if not any(own.changed for own in states):
            break
    assert last is not None
    assert log_p is not None
    sets = last.search.sets
    for own, image in zip(states, planes.images, strict=True):
        if image.outside is not None:
            own.hold(image.used & ~image.outside)
    if any(own.changed for own in states):
        del last, search
        last = search_planes(refit(fitted), plan, execution)
        last.search.sets = sets
    return last._replace(log_p=log_p)
