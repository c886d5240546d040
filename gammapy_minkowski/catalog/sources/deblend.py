"""Explain the significant emission of one image by sources."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...inputs.sky_planes import SkyPlanes
from ...modeling.forward import ForwardModel
from ...modeling.likelihood import Likelihood
from ...modeling.source import SHAPES, Array, Source
from ...stats.multiscale.search import Search
from . import moves
from .mixture import Mixture
from .seeds import MIN_Z, Residual

Pixels = NDArray[np.intp]

_MAX_ROUNDS = 14
_MAX_REFITS = 2  # of the background
_MAX_REVISIONS = 6  # of each source, in one round
_RETRY = 0.7  # a seed that failed is tried again once its z has risen this much
_OWN = 0.75  # the share of a peak that this round's new sources must leave
_ALONE = 0.75  # the share of a significant z that a peak without a neighbour must have
_HIDING = 0.25  # the cosine with a seed's image from which a source is its neighbour
_LEAST_SHARE = 0.25  # of the map counts as tried, since sets grow around chance peaks
_MAX_SIZE = 20.0  # degrees; wider shapes feel the curvature of the sky
_EXPLAINED = 0.5  # the share of a detection's excess that others' sources must give


class Findings(NamedTuple):
    """What a search has found in one image, as flat pixels.

    ``detections`` holds those of each detection, by its number in the whole result.
    ``emission`` tells where any set is significant.
    """

    detections: dict[int, Pixels]
    emission: NDArray[np.bool_]

    @classmethod
    def of(cls, search: Search, image: int, p_value: float) -> "Findings":
        """Collect a search's own sets."""
        emission = np.zeros(math.prod(search.plan.grid.shape), dtype=bool)
        for one in search.sets:
            if one.channel.image == image and one.log_p <= math.log(p_value):
                emission[one.pixels] = True
        found = enumerate(search.detections(p_value))
        return cls(
            {i: one.pixels for i, one in found if one.channel.image == image}, emission
        )


def log_p(search: Search, image: int, ts: Array | float, width: float) -> Array:
    """Return ln p, after all trials, of an image that is ``width`` pixels wide."""
    scale = int(np.abs(np.log(np.divide(search.plan.sigmas, width))).argmin())
    return search.log_p_of_peak(np.sqrt(ts), image, scale)


def deblend(
    planes: SkyPlanes,
    search: Search,
    image: int,
    p_value: float,
    *,
    shapes: Sequence[str] = SHAPES,
    given: Sequence[Source] = (),
    findings: Findings | None = None,
) -> Mixture:
    """Return the sources of an image.

    Each round adds sources at the peaks of the residual, revises all that have changed,
    and tries to merge each blend, until no move raises the score.

    Parameters
    ----------
    planes, search, image
        The data, their search, and the number of the image.
    p_value : float
        How significant a set or a source must be, after all trials.
    shapes : sequence of str
        The shapes that sources may take, in the order of `SHAPES`.
    given : sequence of Source
        Sources with a held position. They come first, and are never dropped.
    findings : Findings, optional
        Where to look, in place of the search's own sets.
    """
    detections, emission = findings or Findings.of(search, image, p_value)
    model, sky, sigmas = ForwardModel.of(planes, image), planes.sky, search.plan.sigmas
    # Sources are sought in the significant pixels alone, so those are the trials.
    share = max(emission.sum() / model.planes.used.sum(), _LEAST_SHARE)
    level = -math.log(-math.expm1(max(math.log1p(-min(p_value, 0.5)) / share, -2)))
    ts = np.linspace(2, 40, 381) ** 2
    threshold = float(np.interp(level, -log_p(search, image, ts, sigmas[0]), ts))
    # With a fitted background the scales reach further, to where its correction starts.
    widest = sigmas[-1] * (3 if model.planes.error is None else 1.2)
    widest = min(max(widest, 24 * sigmas[0], 48), sky.width / 2)
    likelihood = Likelihood(model, search.plan.background_uncertainty)
    mixture = Mixture(
        likelihood, threshold, shapes, min(widest * sky.pixel_size, _MAX_SIZE)
    )
    impose(mixture, given)
    if not emission.any():
        return mixture
    tried: dict[tuple[int, int], float] = {}
    merged: set[frozenset[Source]] = set()
    refits = 0 if model.planes.error is None else _MAX_REFITS
    fresh = True  # whether sources have come or gone since the background was fitted
    for _ in range(_MAX_ROUNDS):
        residual = Residual(likelihood, sigmas, emission)
        changed = _add_peaks(mixture, residual, tried)
        changed |= _settle(mixture)
        for pieces in moves.blends(mixture) if set(shapes) != {"point"} else ():
            if frozenset(pieces) not in merged and set(pieces) <= mixture.places.keys():
                merged.add(frozenset(pieces))
                changed |= moves.merge(mixture, pieces)
        fresh |= changed | _settle(mixture)
        if changed:
            continue
        if not (fresh and refits):
            break
        # Any sooner, the background would take in the sources that are yet to come.
        likelihood.refit_background()
        if refits == _MAX_REFITS:
            tried.clear()  # seeds may have failed beside what was not yet fitted
        fresh, refits = False, refits - 1
        mixture.unsettled.update(i for one, i in mixture.places.items() if one.size)
    _represent(mixture, residual, list(detections.values()))
    return mixture


def impose(mixture: Mixture, sources: Sequence[Source]) -> None:
    """Put in sources with held positions, and fit them however faint they are."""
    places = mixture.replace([], [replace(one, flux=0.0) for one in sources])
    for _ in range(2):  # for blends beyond one group
        mixture.unsettled.update(places)
        _settle(mixture)


def _add_peaks(
    mixture: Mixture, residual: Residual, tried: dict[tuple[int, int], float]
) -> bool:
    """Try a source at each peak that is new; return whether any stays."""
    first_new, changed = len(mixture.slots), False
    for scale, pixel, seed in residual.peaks():
        # A peak that this round's new sources account for waits for the next residual.
        cosines, z = mixture.overlaps(seed), seed.significance
        new = [one.significance if one else 0 for one in mixture.slots[first_new:]]
        left = z - cosines[first_new:] @ new
        # A source that has swallowed a neighbour hides most of it.
        least = MIN_Z if (cosines > _HIDING).any() else _ALONE * mixture.threshold**0.5
        if left > max(least, _OWN * z) and z > tried.get((scale, pixel), 0) + _RETRY:
            tried[scale, pixel] = z
            changed |= moves.add(mixture, moves.simplest(mixture, seed, seed.size))
    return changed


def _settle(mixture: Mixture) -> bool:
    """Revise the sources that have changed; return whether any move has won."""
    changed = False
    for _ in range(_MAX_REVISIONS):
        sources = {place: mixture.slots[place] for place in mixture.unsettled}
        order = sorted(
            (-one.significance, place) for place, one in sources.items() if one
        )
        for _, place in order:
            mixture.unsettled.discard(place)
            if (source := mixture.slots[place]) is not None:
                changed |= moves.revise(mixture, source)
    return changed


def _represent(
    mixture: Mixture, residual: Residual, detections: Sequence[Pixels]
) -> None:
    """Try a source for each detection that has none.

    A faint filament is significant as a set, but not as any of the shapes.
    """
    likelihood, sky = mixture.likelihood, mixture.model.sky
    centers = np.reshape([one.direction for one in mixture.sources], (-1, 3))
    held = sky.pixels_at(centers) if len(centers) else np.zeros(0)
    for pixels in detections:
        counts, expected, base = (
            stack[:, pixels].sum()
            for stack in (likelihood.counts, likelihood.expected, likelihood.base)
        )
        explained = expected - base > _EXPLAINED * abs(counts - base)
        if not explained and not np.isin(held, pixels).any():
            seed = residual.best_in(pixels).source
            moves.add(mixture, moves.simplest(mixture, seed, seed.size), detected=True)
