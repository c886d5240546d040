"""What the fit of one image's background leaves out, from pass to pass."""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ...stats.multiscale.grid import Grid
from ...stats.multiscale.search import Channel, Excursion, Field32, Search
from ...stats.multiscale.sets import Sets
from ...stats.planes import Array, Planes
from ...stats.smoothing import smooth
from .correction import Layout, Mask, correct, correction_of

ACCEPTED = 0.01  # the p-value, after trials, up to which a detection is excluded
CERTAIN = 5.0  # the sigmas of a deficit that is excluded, or of a detection that grows
_RIM = 1 / 12  # around a detection, in correlation lengths: two PSF widths
_RINGING = 6.0  # correlation lengths to which the fit of a source bends the background
# A detection is put off while a neighbour has this many times its significance. A
# firm one is compact, and not marginal.
_DOMINANT, _DOMINANT_OVER_FIRM = 2.0, 8.0
_MARGINAL = 3.0  # the sigmas below which a detection is often false
_CLEAR = 6.5  # the z of a peak that is significant on any map
_GROWTH = 0.1  # the share of a detection's excess outside its exclusion that is ignored
_HEAVY = 0.5  # an excess, over the background in a squared correlation length
_GLARE = 0.5  # the relative excess out to which such a source is excluded
_GLARE_ROUNDS = 8
_LEAST_FITTED = 0.1  # of the pixels
_SAMPLE = 2000  # pixels that give the median background
_NONE = 2**31 - 1  # in place of a detection's number


class Exclusion:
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
        self._growing: Excursion | None = None
        self._owners = np.full(self.sources.size, _NONE, dtype=np.int32)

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
        return correct(raw, self.layout, fitted, self.held)

    def judged(self, sets: list[Excursion]) -> list[Excursion]:
        """Return the sets that count, of some that are ordered by their strength.

        One that touches accepted detections is no more significant than they were, and
        the first to do so is just as significant. It may be at most one scale wider,
        as wider kernels only blur what is no longer fitted. Any other set must lie
        mostly outside the exclusion, or have a peak that is significant by itself.
        """
        if not self.accepted:
            return sets
        kept, waiting = [], dict(enumerate(self.accepted))
        for one in sets:
            if (owner := self._owner(one)) != _NONE:
                first = self.accepted[owner]
                if one.channel.scale > first.channel.scale + 1:
                    continue
                if waiting.pop(owner, None) or one.log_number < first.log_number:
                    one = dataclasses.replace(
                        one, log_number=first.log_number, log_p=first.log_p
                    )
                kept.append(one)
            elif one.peak > _CLEAR or self.sources.ravel()[one.pixels].mean() < 0.5:
                kept.append(one)
        return kept + list(waiting.values())

    def exclude(self, detections: list[Excursion], planes: Planes) -> None:
        """Accept the new detections that no neighbour dominates, and follow the old.

        Once some are accepted, marginal ones alone are not worth another pass.
        """
        new = [one for one in detections if self._owner(one) == _NONE]
        level, area = _level(planes), self.layout.scale**2
        old, grown = self._followed(detections, planes, level)
        heavy = _HEAVY * level * min(area, np.count_nonzero(planes.used) / 10)
        excess = {id(one): _excess(planes, one.pixels) for one in new + grown}
        plain = None
        if max(excess.values(), default=0) > heavy:
            plain = correction_of(planes).without_field(planes).total

        def may_count(one: Excursion, dominance: float) -> bool:
            if plain is not None:  # the fit is so bent that the plain norms must agree
                rise = excess[id(one)] - _excess(plain, one.pixels)
                if 2 * rise > excess[id(one)]:
                    return dominance <= 1
            is_firm = len(one.pixels) <= area / 4 and one.significance >= _MARGINAL
            return dominance <= (_DOMINANT_OVER_FIRM if is_firm else _DOMINANT)

        pairs = zip(new, _dominance(new, grown, self.layout), strict=True)
        new = [one for one, dominance in pairs if may_count(one, dominance)]
        cores = [one.pixels for one in new + grown if excess[id(one)] > heavy]
        if plain is not None and cores:
            glare = _glare(plain, np.hstack(cores), self.layout)
            self._glare = np.union1d(self._glare, glare)
        sigmas = _MARGINAL if self.accepted else 0
        if grown or any(one.significance >= sigmas for one in new):
            self.accepted = sorted(self.accepted + new, key=lambda one: one.log_number)
            pixels = [self._glare, *(one.pixels for one in self.accepted + old)]
            self.sources, self.changed = self._with_rim(np.hstack(pixels)), True
            for number, one in reversed(list(enumerate(self.accepted))):
                self._owners[one.pixels] = number
            least = math.sqrt(level * area) / _GROWTH
            bending = [one for one in grown + new if excess[id(one)] > least]
            self._growing = self.accepted[self._owner(bending[0])] if bending else None

    def follow(self, search: Search, planes: Planes) -> None:
        """Widen the exclusion where detections have grown since an earlier search.

        A source that has bent a fit may show more of itself after the next. Only the
        scales of the first such source are tried, which saves whole passes.
        """
        if self._growing is None:
            return
        channel, sets = self._growing.channel, []
        for scale in range(len(search.plan.sigmas))[channel.scale : channel.scale + 2]:
            own = channel._replace(scale=scale)
            sets += search.rare_sets(own, *search.field_of(own, planes))
        sets = search.detections(ACCEPTED, self.judged(search.ranked(sets)))
        old, grown = self._followed(sets, planes, _level(planes))
        if grown:
            self.sources |= self._with_rim(np.hstack([one.pixels for one in old]))
            self.changed = True
        else:
            self._growing = None

    def _followed(
        self, sets: list[Excursion], planes: Planes, level: float
    ) -> tuple[list[Excursion], list[Excursion]]:
        """Return the sets of accepted detections that may grow, and those that have.

        A weak detection may be a fluctuation, which would grow on the fit's error. The
        excess outside the exclusion must be significant, and enough to move the fit.
        """
        old = [one for one in sets if self._owner(one) != _NONE]
        old, grown = [one for one in old if one.significance >= CERTAIN], []
        area = 2 * math.pi * self.layout.scale**2  # over which the fit averages
        least = math.sqrt(level * area)
        for one in old:
            more = one.pixels[~self.sources.ravel()[one.pixels]]
            excess = _excess(planes, more)
            noise = 3 * math.sqrt(max(_sum(planes.counts, more) - excess, 0))
            if excess > max(least, noise, _GROWTH * _excess(planes, one.pixels)):
                grown.append(one)
        return old, grown

    def exclude_deficits(
        self, search: Search, channel: Channel, depth: float, strongest: Field32
    ) -> None:
        """Exclude the deep deficits of the ``channel`` with the lowest ``depth``.

        Each must be due to known sources, or be a small hole that dominates every
        excess in the image of the ``strongest`` z. Any other may be the side of a
        source, which the fit has raised.
        """
        if depth > -CERTAIN:
            return
        planes, plan = search.images[channel.image], search.plan
        peak = strongest.max(where=~self.sources, initial=0)
        if (peak > -depth and not self.accepted) or not planes.counts.any():
            return
        if -depth <= _DOMINANT * peak and not planes.known.any():  # none can qualify
            return
        z = -search.z(channel)
        sets, found = Sets.of(z, plan.sigmas[channel.scale], plan.grid), []
        deep = np.flatnonzero(sets.peaks >= max(CERTAIN, -depth / _DOMINANT))
        for pixels in sets.pixels_of(deep):
            small = len(pixels) < min(self.layout.scale**2, planes.used.sum() / 4)
            hole = small and z.flat[pixels].max() > _DOMINANT * peak
            fresh = self.held is None or self.held.ravel()[pixels].mean() < 0.5
            is_known = 2 * _sum(planes.known, pixels) > -_excess(planes, pixels) > 0
            if fresh and (hole or is_known):
                found.append(pixels)
        if found:
            self.hold(self._with_rim(np.hstack(found)))

    def hold(self, pixels: Mask) -> None:
        """Exclude pixels for another reason than a detection."""
        if pixels.any():
            self.changed |= bool((pixels & ~self.sources).any())
            self.held = pixels if self.held is None else self.held | pixels

    def _owner(self, one: Excursion) -> int:
        """Return the number of the strongest accepted detection that a set touches."""
        return int(self._owners[one.pixels].min())

    def _with_rim(self, pixels: NDArray[np.intp]) -> Mask:
        return _dilated(self.layout.grid, pixels, round(_RIM * self.layout.scale))


def _sum(stack: Array, pixels: NDArray[np.intp]) -> float:
    """Sum flat pixels in all planes."""
    return float(stack.reshape(len(stack), -1).take(pixels, axis=1).sum())


def _excess(planes: Planes, pixels: NDArray[np.intp]) -> float:
    """Return the counts of flat pixels, less those expected."""
    expected = _sum(planes.background, pixels) + _sum(planes.known, pixels)
    return _sum(planes.counts, pixels) - expected


def _level(planes: Planes) -> float:
    """Return the median background, since the fit may hold much of a bright source."""
    used = np.flatnonzero(planes.used)
    sample = used[:: len(used) // _SAMPLE | 1]
    values = planes.background.reshape(len(planes), -1).take(sample, axis=1)
    return float(np.median(values.sum(axis=0)))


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
    return np.array(
        [strengths[near].max() / strengths[i] for i, near in enumerate(around)]
    )


def _glare(plain: Planes, cores: NDArray[np.intp], layout: Layout) -> NDArray[np.intp]:
    """Return the pixels around very bright sources that are far above the plain norm.

    A fit that includes such a source follows its wings, so its set is only the core.
    The norm falls with each round in which more of them is left out.
    """
    grid, used = layout.grid, plain.used
    counts, background = plain.counts[0] - plain.known[0], plain.background[0]
    glare = np.zeros(grid.shape, dtype=bool)
    glare.flat[cores] = True
    for _ in range(_GLARE_ROUNDS):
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
    pixels = np.flatnonzero(flat[:-1])
    for step in range(steps):
        # Sides and corners in turns give an octagon.
        around = grid.neighbours(pixels)
        fresh = np.unique((near := around[:: 2 - step % 2])[~flat[near]])
        flat[fresh] = True
        pixels = np.hstack([pixels[~flat[around].all(axis=0)], fresh])
    return flat[:-1].reshape(grid.shape)
