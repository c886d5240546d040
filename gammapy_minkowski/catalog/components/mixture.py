"""The components of one image, and the changes that are tried on them.

Each change refits a component with its closest neighbours, and stays if it raises the
score: the TS of all components, less a price for each, and for each size.
"""

import math
from collections.abc import Callable

import numpy as np

from ...geometry.sky import Array, separation
from .fit import covariance, derivatives, fit
from .model import AMPLITUDE, VARIANCE, Component, Model, X, Y

SIZE_PRICE = 9.0  # in TS; a point gains as much from a size in 0.13% of cases
# A further component costs this share of the TS that makes a point significant.
_PRICE_SHARE = 0.8
_WORTH_A_FIT = 7.0  # TS, before any neighbour makes way
_MAX_CROWDING = 20.0  # a response is not known well enough for a fainter component
_MIN_OVERLAP = 0.04  # the cosine between two images that are fitted together
_MAX_NEIGHBOURS = 6
_MAX_GROWTH = 4.0  # of a width, in the fit that adds a component
_DEG2_PER_SR = math.degrees(1) ** 2

Group = list[Component]


class Mixture:
    """The components in ``model``.

    ``threshold`` gives the TS that makes an image of a given width significant.
    """

    def __init__(self, model: Model, threshold: Callable[[float], float]) -> None:
        self.model, self.threshold = model, threshold
        self.price = _PRICE_SHARE * threshold(math.sqrt(model.point_variance))
        self._slots: list[Component | None] = []
        self._places: dict[Component, int] = {}
        self._directions, self._variances = np.zeros((16, 3)), np.full(16, np.nan)
        self._unsettled: set[int] = set()

    @property
    def components(self) -> Group:
        """All of them, in the order in which they came."""
        return [one for one in self._slots if one is not None]

    def neighbours(self, component: Component) -> Group:
        """Return the others whose images are most like that of ``component``."""
        own = self.model.width(component) ** 2
        total = self._variances + own
        exponents = (self._directions @ component.direction - 1) * _DEG2_PER_SR / total
        near = np.flatnonzero(exponents > math.log(_MIN_OVERLAP))
        cosines = 2 * np.sqrt(self._variances[near] * own) / total[near]
        cosines *= np.exp(exponents[near])
        order = np.argsort(-cosines)[: np.count_nonzero(cosines > _MIN_OVERLAP)]
        others = (self._slots[i] for i in near[order])
        found = [one for one in others if one is not None and one is not component]
        return found[:_MAX_NEIGHBOURS]

    def add(self, direction: Array, width: float, *, forced: bool = False) -> bool:
        """Try a component whose image is about ``width`` wide; return whether it stays.

        A ``forced`` one need not be significant, and nor need a large size of it.
        """
        model = self.model
        variance = max(width**2 - model.point_variance, 0)
        new = model.component(direction, variance, 1, extended=variance > 0)
        amplitude, ts = model.test(new, added=False)
        if ts <= (0 if forced else _WORTH_A_FIT):
            return False
        old = self.neighbours(new)
        before = self._score(old)
        group = [model.changed(new, new.scaled(amplitude).parameters), *old]
        model.replace([], group[:1])
        group = fit(model, group)
        if not (forced and group[0].variance > 4 * model.point_variance):
            sized = self._resized(group, 0)
            if self._ran_away(group[0], sized[0]):
                model.replace(sized, group)
            else:
                group = sized
        # A neighbour that gives way to a point, and spreads out, has run away too.
        displaced = not variance and any(map(self._has_spread, old, group[1:]))
        gains = self._score(group) > before and self._is_real(group[0])
        return self._conclude(old, group, forced or (gains and not displaced))

    def impose(self, direction: Array, variance: float) -> None:
        """Add a component of a given place and size, however faint it is here."""
        old, new = self._with_imposed(direction, variance)
        self._store(old, new)

    def ts_if_imposed(self, direction: Array, variance: float) -> float:
        """Return what `impose` would gain, and change nothing."""
        before = self.model.gain
        old, new = self._with_imposed(direction, variance)
        gain = self.model.gain - before
        self.model.replace(new, old)
        return gain

    def _with_imposed(self, direction: Array, variance: float) -> tuple[Group, Group]:
        model = self.model
        new = model.component(direction, variance, 1, extended=False)
        amplitude = max(model.test(new, added=False)[0], 1e-6)
        old, new = (
            self.neighbours(new),
            model.changed(new, new.scaled(amplitude).parameters),
        )
        model.replace([], [new])
        return old, fit(model, [new, *old], amplitudes_only=True)

    def settle(self) -> bool:
        """Revise each component that has changed; return whether their number did."""
        changed = False
        for _ in range(3):
            places, self._unsettled = sorted(self._unsettled), set()
            for place in places:
                for revise in (self._resize, self._drop, self._split):
                    if (component := self._slots[place]) is not None:
                        changed |= revise(component)
        return changed

    def polish(self, *, amplitudes_only: bool = False) -> None:
        """Fit every component closely, twice over where it has neighbours."""
        for sweep in range(2):
            for place in range(len(self._slots)):
                if (component := self._slots[place]) is None:
                    continue
                old = [component, *self.neighbours(component)]
                if sweep == 0 or len(old) > 1:
                    new = fit(
                        self.model,
                        old,
                        tolerance=0.005,
                        amplitudes_only=amplitudes_only,
                    )
                    self._store(old, new)

    def prune(self) -> None:
        """Take out what is no longer significant, the weakest first."""
        weak = [one for one in self.components if not self._is_real(one)]
        weak.sort(key=lambda one: self.model.test(one, added=True)[1])
        for place in [self._places[one] for one in weak]:
            if (component := self._slots[place]) is not None:
                self._drop(component)

    def _score(self, group: Group) -> float:
        sizes = sum(one.extended for one in group)
        return self.model.gain - self.price * len(group) - SIZE_PRICE * sizes

    def _is_real(self, component: Component) -> bool:
        _, ts = self.model.test(component, added=True)
        significant = ts >= self.threshold(self.model.width(component))
        return significant and self.model.crowding(component) < _MAX_CROWDING

    def _ran_away(self, seed: Component, grown: Component) -> bool:
        """Return whether a component has grown wide, and left its seed unexplained.

        It then holds the counts of sources that are yet to be added, and would slow
        down the fit of each.
        """
        if not self._has_spread(seed, grown):
            return False
        _, ts = self.model.test(seed, added=False)
        return ts >= self.threshold(self.model.width(seed))

    def _has_spread(self, before: Component, after: Component) -> bool:
        return self.model.width(after) > _MAX_GROWTH * self.model.width(before)

    def _resize(self, component: Component) -> bool:
        old = [component, *self.neighbours(component)]
        new = self._resized(fit(self.model, old), 0)
        self._store(old, new)
        if new[0].extended != component.extended:
            self._unsettled.update(self._places[one] for one in new[1:])
        return False

    def _resized(self, group: Group, index: int) -> Group:
        """Return a fitted group with one member as a point or not, as suits best."""
        model, one = self.model, group[index]
        order = [one, *group[:index], *group[index + 1 :]]
        error = math.sqrt(covariance(model, order, sized=True)[VARIANCE, VARIANCE])
        if one.extended:
            if one.variance > 5 * error:
                return group
            parameters = one.parameters.copy()
            parameters[AMPLITUDE] *= math.sqrt(model.point_variance) / model.width(one)
            parameters[VARIANCE] = 0
        else:
            pull = derivatives(model, [one])[0][VARIANCE] * error
            if pull < 1 and model.has_psf:
                return group
            parameters = one.parameters.copy()
            if not model.has_psf:  # within one pixel, the size has no slope
                parameters[VARIANCE] = model.sky.pixel_size**2 / 4
        before = (self._is_real(one), self._score(group))
        trial = list(group)
        trial[index] = model.changed(one, parameters, not one.extended)
        model.replace([one], [trial[index]])
        trial = fit(model, trial)
        if (self._is_real(trial[index]), self._score(trial)) > before:
            return trial
        model.replace(trial, group)
        return group

    def _drop(self, component: Component) -> bool:
        """Take a component out, unless it is significant and none can stand in."""
        model, old = self.model, [component, *self.neighbours(component)]
        real = self._is_real(component)
        if real and (len(old) == 1 or self._is_distinct(old)):
            return False
        before, rest = self._score(old), old[1:]
        if rest and real:  # the closest neighbour takes over
            merged = self._merged(component, rest[0])
            model.replace(old[:2], [merged])
            rest = self._resized(fit(model, [merged, *rest[1:]]), 0)
        else:
            model.replace([component], [])
            rest = fit(model, rest)
        return self._conclude(old, rest, not real or self._score(rest) > before)

    def _is_distinct(self, group: Group) -> bool:
        """Return whether the first one's amplitude is far from 0, all else free."""
        variance = covariance(self.model, group)[AMPLITUDE, AMPLITUDE]
        return bool(group[0].parameters[AMPLITUDE] ** 2 > 2 * self.price * variance)

    def _merged(self, one: Component, other: Component) -> Component:
        """Return the Gaussian with the moments of two, or the wider if they differ."""
        pair = sorted((one, other), key=self.model.width)
        shares = np.array([part.parameters[AMPLITUDE] for part in pair])
        amplitude, shares = shares.sum(), shares / shares.sum()
        apart = float(separation(one.direction, other.direction))
        variance = shares @ [p.variance for p in pair] + shares.prod() * apart**2 / 2
        center = shares @ [part.direction for part in pair]
        return self.model.component(center, variance, amplitude, extended=True)

    def _split(self, component: Component) -> bool:
        """Try two components for an extended one, along its residual's long axis."""
        model, footprint = self.model, component.footprint
        if not component.extended:
            return False
        amplitude, _, _, variance = component.parameters
        center = component.parameters[[X, Y]]
        x, y = footprint.offsets - center[:, None]
        pattern = component.counts * (x + 1j * y) ** 2
        expected = model.expected[component.pixels]
        moment = pattern @ (model.observed.counts[component.pixels] / expected - 1)
        if 2 * abs(moment) ** 2 <= 4 * np.sum(np.abs(pattern) ** 2 / expected):
            return False
        angle = np.angle(moment) / 2
        step = math.sqrt(variance) * np.array([math.cos(angle), math.sin(angle)])
        halves = [
            model.changed(component, np.array([amplitude / 2, *place, variance / 2]))
            for place in (center + step, center - step)
        ]
        old = [component, *self.neighbours(component)]
        before = self._score(old)
        model.replace([component], halves)
        group = fit(model, [*halves, *old[1:]])
        if self._score(group) + 2 * SIZE_PRICE > before:
            group = self._resized(self._resized(group, 0), 1)
        stays = self._score(group) > before and all(map(self._is_real, group[:2]))
        return self._conclude(old, group, stays)

    def _conclude(self, old: Group, new: Group, stays: bool) -> bool:
        """Keep the group ``new``, which is in the model, or go back to ``old``."""
        if stays:
            self._store(old, new)
            self._unsettled.update(self._places[one] for one in new)
        else:
            self.model.replace(new, old)
        return stays

    def _store(self, old: Group, new: Group) -> None:
        """Note a change of the model. Both groups end with the same neighbours."""
        places = [self._places.pop(one) for one in old]
        while len(places) > len(new):
            place = places.pop(0)
            self._slots[place], self._variances[place] = None, np.nan
        while len(places) < len(new):
            places.insert(0, len(self._slots))
            self._slots.append(None)
        if len(self._slots) > len(self._variances):
            more = len(self._slots)
            self._directions = np.pad(self._directions, ((0, more), (0, 0)))
            self._variances = np.pad(self._variances, (0, more), constant_values=np.nan)
        for place, one in zip(places, new, strict=True):
            self._slots[place], self._places[one] = one, place
            self._directions[place] = one.direction
            self._variances[place] = self.model.width(one) ** 2
