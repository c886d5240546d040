"""The sources of one image, and the one score that judges every change to them.

The score is twice the log-likelihood, less a penalty for each source and for each
parameter of its shape. A change is tried in a window around a few neighbours, which are
refitted with it, and stays if it raises the score.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...geometry.sky import separation
from ...modeling.fit import Fit
from ...modeling.likelihood import Likelihood
from ...modeling.source import RIMMED, SHAPES, Array, Source

# In TS, for a parameter. A point gains as much from a size in under 0.4% of cases.
PENALTY = 7.0
# The parameters that each shape has beyond a point's. An ellipse has half a one more,
# since two points are more likely than a thin ellipse that joins them.
_PARAMETERS = {"point": 0, "gaussian": 1, "disk": 1, "shell": 2, "ellipse": 3.5}
# A sharp rim counts as up to one more: once it is resolved, it can follow the noise.
_LEAST_RIM = 0.2
_RESPONSE_ERROR = 0.05  # no response predicts a neighbour's light better than this
_MIN_OVERLAP = 0.08  # the cosine between two images that are fitted together
_MAX_NEIGHBOURS = 5
_TWIN = 1.5  # PSF widths, within which a free source would take a held point's place
_UNMOVED = 0.3  # a chi-square; a source that changes less is not drawn anew
_DEG2_PER_SR = math.degrees(1) ** 2


def is_held(source: Source) -> bool:
    """Return whether a source was put in from outside, so that no move touches it."""
    return "position" in source.held


class Mixture:
    """The sources in a likelihood.

    Parameters
    ----------
    likelihood : Likelihood
        The data, as yet without sources.
    threshold : float
        The penalty for a source: the TS that makes a point significant.
    shapes : sequence of str
        The shapes that sources may take.
    max_size : float
        Their largest size, in degrees.

    Attributes
    ----------
    slots, places : list, dict
        The source in each place, or `None` once it is gone; and the reverse.
    unsettled : set of int
        The places of the sources that have changed since they were last revised.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        threshold: float,
        shapes: Sequence[str] = SHAPES,
        max_size: float = math.inf,
    ) -> None:
        self.likelihood, self.model = likelihood, likelihood.model
        self.threshold, self.shapes, self.max_size = threshold, shapes, max_size
        self.slots: list[Source | None] = []
        self.unsettled: set[int] = set()
        self.places: dict[Source, int] = {}
        self._directions, self._variances = np.zeros((16, 3)), np.zeros(16)

    @property
    def sources(self) -> list[Source]:
        """All of them, in the order in which they came."""
        return [one for one in self.slots if one is not None]

    def overlaps(self, source: Source) -> Array:
        """Return the cosine between a source's image and that in each place, or 0."""
        own, count = self.model.width(source) ** 2, len(self.slots)
        variances = self._variances[:count]
        total = variances + own
        squares = (1 - self._directions[:count] @ source.direction) * _DEG2_PER_SR
        cosines = (
            2 * np.sqrt(variances * own) * np.exp(-np.minimum(squares / total, 50))
        )
        return np.asarray(cosines / total)

    def group(self, *members: Source) -> list[Source]:
        """Return the ``members`` that are in the model, then the first's neighbours."""
        cosines = self.overlaps(members[0])
        near = np.flatnonzero(cosines > _MIN_OVERLAP)
        found = (self.slots[i] for i in near[np.argsort(-cosines[near])])
        others = [one for one in found if one and one not in members]
        return [one for one in members if one in self.places] + others[:_MAX_NEIGHBOURS]

    def penalty(self, sources: Sequence[Source]) -> float:
        """Return what the score takes for these sources."""
        free = [one for one in sources if not is_held(one)]
        for point in (one for one in sources if is_held(one) and one.shape == "point"):
            near = _TWIN * self.model.width(point)
            for one in free:
                if (
                    one.size < near
                    and separation(one.direction, point.direction) < near
                ):
                    return math.inf
        parameters = sum(_PARAMETERS[one.shape] for one in free)
        for one in free:
            if one.shape in RIMMED:
                parameters += max((one.size / self.model.width(one)) ** 4, _LEAST_RIM)
        return self.threshold * len(free) + PENALTY * parameters

    def doubt(self, fit: Fit, number: int) -> float:
        """Return the further TS that a source needs, for errors that are not noise.

        It must stand out over the highest background that the user allows, and be more
        than an error in the light of the sources under it.
        """
        uncertain = self.likelihood.background_uncertainty * fit.window.background
        needed = math.sqrt(self.threshold) + fit.mimicry(number, uncertain)
        needed = max(needed, _RESPONSE_ERROR * fit.mimicry(number, fit.others(number)))
        return needed**2 - self.threshold

    def replace(self, old: Sequence[Source], new: Sequence[Source]) -> list[int]:
        """Change the model, and return the places of ``new``. Held ones keep theirs."""
        self.likelihood.replace(old, new)
        held = [self.places.pop(one) for one in old if is_held(one)]
        free = [self.places.pop(one) for one in old if not is_held(one)]
        for place in free:
            self.slots[place], self._variances[place] = None, 0
        for one in new:
            spare = held if is_held(one) else free
            if not spare:
                spare.append(len(self.slots))
                self.slots.append(None)
            if (more := len(self.slots)) > len(self._variances):
                self._directions = np.pad(self._directions, ((0, more), (0, 0)))
                self._variances = np.pad(self._variances, (0, more))
            place = self.places[one] = spare.pop(0)
            self.slots[place], self._directions[place] = one, one.direction
            self._variances[place] = self.model.width(one) ** 2
        return [self.places[one] for one in new]


class Contest:
    """Rival explanations of the counts in one window, of which the best one stays.

    Parameters
    ----------
    mixture : Mixture
        The model.
    group : list of Source
        Its sources that are refitted. As they stand, they are the first rival.
    *expected : Source
        Other sources that the window must be fit for.
    """

    def __init__(
        self, mixture: Mixture, group: list[Source], *expected: Source
    ) -> None:
        self.mixture, self.group = mixture, group
        self.window = mixture.likelihood.window([*group, *expected])
        self.first = self.best = Fit(self.window, group, max_size=mixture.max_size)
        self.score = self.best.gain - mixture.penalty(self.best.sources)

    def fit(self, sources: list[Source], bonus: float = 0.0) -> Fit:
        """Fit a rival, but only as far as it may win with the help of a ``bonus``."""
        penalty = self.mixture.penalty(sources)
        target = self.score + penalty - bonus if penalty < math.inf else -math.inf
        return Fit(
            self.window,
            sources,
            self.best,
            target=target,
            max_size=self.mixture.max_size,
        )

    def lead(self, rival: Fit) -> float:
        """Return by how much a rival's score is above the best."""
        if rival.gain < self.score:  # which saves making its sources
            return rival.gain - self.score
        return rival.gain - self.mixture.penalty(rival.sources) - self.score

    def judge(self, rival: Fit, bonus: float = 0.0) -> bool:
        """Let a rival lead if its score is higher; return whether it does."""
        if wins := bool(self.lead(rival) + bonus > 0):
            self.best = rival
            self.score = rival.gain - self.mixture.penalty(rival.sources)
        return wins

    def conclude(self) -> bool:
        """Put the winner into the model; return whether a move has won."""
        old, new, changed = self.group, self.best.sources, self.best is not self.first
        if not changed:
            moved = [i for i in range(len(old)) if self.best.movement(i) > _UNMOVED]
            old, new = [old[i] for i in moved], [new[i] for i in moved]
        # A verdict between extended shapes stands, or two windows might argue for ever.
        again = len(old) != len(new) or (changed and old[0].shape == "point")
        for place, one in zip(self.mixture.replace(old, new), new, strict=True):
            if again or not self.window.suits(one):
                self.mixture.unsettled.add(place)
        return changed
