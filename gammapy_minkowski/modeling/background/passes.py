"""Fit the background and search in turns, excluding what each search has found.

A candidate is never judged by a fit that excludes it: a set adds up the fit's error
under it, so empty sky would pass for a source. A detection therefore keeps the
significance of the pass that accepted it, and takes only its outline from later ones.
Likewise, the user's exclusion mask enters only a last fit, which judges nothing.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ...inputs.sky_planes import SkyPlanes
from ...stats.multiscale.grid import Grid
from ...stats.multiscale.search import Channel, Excursion, Field32, Plan, Search
from ...stats.multiscale.sets import Sets
from ...stats.planes import Array, Planes
from ...stats.smoothing import smooth
from ...utils.parallel import Execution
from .amplitude import LEAST_LATER_AMPLITUDE
from .correction import Layout, Mask, correct, correction_of

ACCEPTED = 0.01  # the p-value, after trials, up to which a detection is excluded
_MAX_PASSES = 8
_RIM = 1 / 12  # around a detection, in correlation lengths: two PSF widths
_RINGING = 6.0  # correlation lengths to which the fit of a source bends the background
# A detection is put off while a neighbour has this many times its significance.
_DOMINANT, _DOMINANT_OVER_COMPACT = 2.0, 8.0
_CERTAIN = 5.0  # the sigmas of a deficit that is excluded, or of a detection that grows
_CLEAR = 6.5  # the z of a peak that is significant on any map
_GROWTH = 0.1  # the share of a detection's excess outside its exclusion that is ignored
_HEAVY = 0.5  # an excess, over the background in a squared correlation length
_GLARE = 0.5  # the relative excess out to which such a source is excluded
_LEAST_FITTED = 0.1  # of the pixels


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
        stronger = np.abs(z) > np.abs(self.z[number])
        np.copyto(self.z[number], z, where=stronger)
        np.copyto(self.scale[number], channel.scale, where=stronger)
        self.deepest[number] = min(lowest, self.deepest.get(number, lowest))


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
    states = [_Exclusion(layout) for layout in layouts]

    def again(before: SkyPlanes) -> SearchedPlanes:
        images = zip(states, planes.images, before.images, strict=True)
        fitted = planes.with_images(own.fit(raw, last) for own, raw, last in images)
        return search_planes(fitted, plan, execution)

    fitted, log_p = planes, None
    for remaining in reversed(range(_MAX_PASSES)):
        last = None  # frees its fields
        last = again(fitted)
        fitted, search = last.planes, last.search
        by_image: list[list[Excursion]] = [[] for _ in states]
        for one in search.sets:
            by_image[one.channel.image].append(one)
        pairs = zip(states, by_image, strict=True)
        sets = [one for own, found in pairs for one in own.judged(found)]
        search.sets = sorted(sets, key=lambda one: one.log_number)
        detections = search.detections(ACCEPTED) if remaining else []
        holes = [
            own.exclude_deficits(last, n) for n, own in enumerate(states) if remaining
        ]
        if log_p is None and not any(holes):  # these raise excesses around them
            log_p = search.log_p
        for number, own in enumerate(states):
            if log_p is not None and not own.changed and remaining:
                found = [one for one in detections if one.channel.image == number]
                own.exclude(found, fitted.images[number])
        if not any(own.changed for own in states):
            break
    sets = search.sets
    for own, image in zip(states, planes.images, strict=True):
        if image.outside is not None:
            own.hold(image.used & ~image.outside)
    if any(own.changed for own in states):
        del last, search
        last = again(fitted)
        last.search.sets = sets
    assert last is not None
    assert log_p is not None
    return last._replace(log_p=log_p)


class _Exclusion:
    """What the fit of one image leaves out.

    ``accepted`` are the detections as they were first found, ``sources`` the pixels
    that are excluded for them, and ``held`` those excluded for other reasons.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.changed = layout, True
        self.accepted: list[Excursion] = []
        self.sources = np.zeros(layout.grid.shape, dtype=bool)
        self.held: Mask | None = None
        self._glare = np.zeros(0, dtype=np.intp)
        self._least: float | Array = 0.0  # amplitude

    def fit(self, raw: Planes, last: Planes) -> Planes:
        """Return the corrected planes, or the ``last`` ones if nothing changed."""
        if not self.changed:
            return last
        self.changed, grid = False, self.layout.grid
        fitted = ~(self.sources if self.held is None else self.sources | self.held)
        open_sky = raw.used if raw.outside is None else raw.used & raw.outside
        if not open_sky.any():
            open_sky = raw.used
        if np.count_nonzero(fitted & open_sky) < _LEAST_FITTED * open_sky.sum():
            # Sources fill the map, so the norm must come from its outskirts.
            depth = smooth(grid, ~fitted, math.sqrt(open_sky.sum()) / 3)
            fitted |= open_sky & (depth <= np.quantile(depth[open_sky], _LEAST_FITTED))
        planes = correct(raw, self.layout, fitted, self.held, (self._least, math.inf))
        if not self.accepted:
            chosen = correction_of(planes).field.amplitudes[0]
            self._least = np.minimum(chosen, LEAST_LATER_AMPLITUDE)
        return planes

    def judged(self, sets: list[Excursion]) -> list[Excursion]:
        """Return the sets that count, of some that are ordered by their strength.

        One that touches accepted detections is no more significant than they were, and
        the first to do so is just as significant. It may be at most one scale wider,
        as wider kernels only blur what is no longer fitted. Any other set must lie
        mostly outside the exclusion, or have a peak that is significant by itself.
        """
        if not self.accepted:
            return sets
        owners, kept = self._owners(), []
        waiting = dict(enumerate(self.accepted))
        for one in sets:
            owner = int(owners[one.pixels].min())
            if owner < len(self.accepted):
                first = self.accepted[owner]
                if one.channel.scale > first.channel.scale + 1:
                    continue
                if waiting.pop(owner, None) or one.log_number < first.log_number:
                    values = {"log_number": first.log_number, "log_p": first.log_p}
                    one = dataclasses.replace(one, **values)
                kept.append(one)
            elif one.peak > _CLEAR or self.sources.ravel()[one.pixels].mean() < 0.5:
                kept.append(one)
        return kept + list(waiting.values())

    def exclude(self, detections: list[Excursion], planes: Planes) -> None:
        """Accept the new detections that no neighbour dominates, and follow the old."""
        if not detections:
            return
        owners, count = self._owners(), len(self.accepted)
        old = [one for one in detections if owners[one.pixels].min() < count]
        # A weak detection may be a fluctuation, which would grow on the fit's error.
        old = [one for one in old if one.significance >= _CERTAIN]
        new = [one for one in detections if owners[one.pixels].min() == count]
        total = planes.total
        expected = (total.background + total.known).ravel()
        excess, outside = total.counts.ravel() - expected, ~self.sources.ravel()
        grown = []
        for one in old:
            more = one.pixels[outside[one.pixels]]
            noise = 3 * math.sqrt(expected[more].sum())
            if excess[more].sum() > max(_GROWTH * excess[one.pixels].sum(), noise):
                grown.append(one)
        ratios = _dominance(new, grown, self.layout)
        area = self.layout.scale**2
        limits = [
            _DOMINANT if len(o.pixels) > area / 4 else _DOMINANT_OVER_COMPACT
            for o in new
        ]
        # The median, since the fit may hold much of a bright source.
        level = min(area, total.used.sum() / 10) * np.median(
            total.background[0, total.used]
        )
        heavy = [
            one for one in new + grown if excess[one.pixels].sum() > _HEAVY * level
        ]
        if heavy:
            # The fit is bent so far that only what also exceeds the plain norms counts.
            plain = correction_of(planes).without_field(planes).total
            rise = (plain.background - total.background).ravel()
            for number, one in enumerate(new):
                if 2 * rise[one.pixels].sum() > excess[one.pixels].sum():
                    limits[number] = 1.0
        new = list(itertools.compress(new, ratios <= limits))
        if new or grown:
            self.accepted = sorted(self.accepted + new, key=lambda one: one.log_number)
            pixels = np.hstack([one.pixels for one in self.accepted + old])
            if heavy := [one for one in heavy if any(one is o for o in new + grown)]:
                cores = np.hstack([one.pixels for one in heavy])
                self._glare = np.union1d(self._glare, _glare(plain, cores, self.layout))
            self.sources = self._with_rim(np.hstack([pixels, self._glare]))
            self.changed = True

    def exclude_deficits(self, searched: SearchedPlanes, number: int) -> bool:
        """Exclude the deep deficits that outdo all excesses, and tell if there are any.

        Each must be due to known sources, or be a small hole that dominates every
        excess. Any other may be the side of a source, which the fit has raised.
        """
        depth, channel = searched.strongest.deepest.get(number, (0.0, None))
        if channel is None or depth > -_CERTAIN:
            return False
        total, plan = searched.planes.images[number].total, searched.search.plan
        peak = searched.strongest.z[number].max(where=~self.sources, initial=0)
        if (peak > -depth and not self.accepted) or not total.counts.any():
            return False
        z = -searched.search.z(channel)
        sets, found = Sets.of(z, plan.sigmas[channel.scale], plan.grid), []
        deep = np.flatnonzero(sets.peaks >= max(_CERTAIN, -depth / _DOMINANT))
        for pixels in sets.pixels_of(deep):
            counts, background, known = (
                own.ravel()[pixels].sum()
                for own in (total.counts, total.background, total.known)
            )
            small = len(pixels) < min(self.layout.scale**2, total.used.sum() / 4)
            hole = small and z.flat[pixels].max() > _DOMINANT * peak
            fresh = self.held is None or self.held.ravel()[pixels].mean() < 0.5
            if fresh and (hole or 2 * known > background + known - counts > 0):
                found.append(pixels)
        if found:
            self.hold(self._with_rim(np.hstack(found)))
        return bool(found)

    def hold(self, pixels: Mask) -> None:
        """Exclude pixels for another reason than a detection."""
        if pixels.any():
            self.changed |= bool((pixels & ~self.sources).any())
            self.held = pixels if self.held is None else self.held | pixels

    def _owners(self) -> NDArray[np.int32]:
        """Return each flat pixel's strongest accepted detection, or their number."""
        owners = np.full(self.sources.size, len(self.accepted), dtype=np.int32)
        for number in reversed(range(len(self.accepted))):
            owners[self.accepted[number].pixels] = number
        return owners

    def _with_rim(self, pixels: NDArray[np.intp]) -> Mask:
        return _dilated(self.layout.grid, pixels, round(_RIM * self.layout.scale))


def _dominance(new: list[Excursion], grown: list[Excursion], layout: Layout) -> Array:
    """Return how many times as significant the strongest neighbour of each new one is.

    The fit of a source rings, and so raises weaker excesses around it.
    """
    every = new + grown
    middles = np.array(
        [one.pixels[len(one.pixels) // 2] for one in every], dtype=np.intp
    )
    points = layout.points[layout.mesh.weights(middles)[0][:, 0]]
    strengths = np.array([one.significance for one in every])
    around = KDTree(points).query_ball_point(points[: len(new)], _RINGING)
    return np.array([strengths[near].max() for near in around]) / strengths[: len(new)]


def _glare(plain: Planes, cores: NDArray[np.intp], layout: Layout) -> NDArray[np.intp]:
    """Return the pixels around very bright sources that are far above the plain norm.

    A fit that includes such a source follows its wings, so its set is only the core.
    The norm falls with each round in which more of them is left out.
    """
    grid, used = layout.grid, plain.used
    counts, background = plain.counts[0] - plain.known[0], plain.background[0]
    glare = np.zeros(grid.shape, dtype=bool)
    glare.flat[cores] = True
    for _ in range(_MAX_PASSES):
        rest = used & ~glare
        if rest.sum() < _LEAST_FITTED * used.sum():
            break
        norm = max(counts[rest].sum(), 0.5) / max(background[rest].sum(), 1e-300)
        # Under this kernel, the glare's level is three sigmas.
        events = 4 * math.pi * norm * background.sum() / used.sum()
        sigma = float(np.clip(3 / _GLARE / math.sqrt(events), 1, layout.scale / 6))
        above = (
            smooth(grid, (counts - (1 + _GLARE) * norm * background) * rest, sigma) > 0
        )
        labels = grid.label(glare | (above & used))
        before, glare = glare.sum(), np.isin(labels, np.unique(labels.flat[cores]))
        if glare.sum() < 1.05 * before:
            break
    return np.flatnonzero(glare)


def _dilated(grid: Grid, pixels: NDArray[np.intp], steps: int) -> Mask:
    """Return an image of flat pixels and of those within so many steps of them."""
    flat = np.zeros(math.prod(grid.shape) + 1, dtype=bool)
    flat[pixels] = flat[-1] = True  # the last stands for a missing neighbour
    for step in range(steps):
        # Sides and corners in turns give an octagon.
        around = grid.neighbours(pixels)[:: 2 - step % 2].ravel()
        fresh = np.unique(around[~flat[around]])
        flat[fresh] = True
        pixels = fresh if step % 2 else np.hstack([pixels, fresh])
    return flat[:-1].reshape(grid.shape)
