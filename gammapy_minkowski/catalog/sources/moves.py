"""The moves of the deblender: add, drop, change shape, split and merge.

Each proposes a start, and leaves the verdict to the score of a `Contest`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ...geometry.cells import axes_at
from ...geometry.sky import TangentPlane, separation
from ...modeling.forward import values_of, with_values
from ...modeling.kernels import CROSS, PLUS, VARIANCE
from ...modeling.source import RIMMED, Source, size_per_radius
from .mixture import PENALTY, Contest, Mixture, is_held

# A Gaussian that is fitted to a disc or a shell comes out wider than it, by about this.
_AS_GAUSSIAN = {"disk": 1.12, "shell": 1.2}
_FIRST_INNER_RATIO = 0.8
_WIDEST_PSF = 1.25  # at the start of a fit
_SURE = (
    3.0  # times its penalty; a source whose flux is this certain need not be dropped
)
_ELONGATED = 9.0  # the TS of an ellipse over a round shape that suggests two sources
_TOUCHING = 2.5  # times the sum of two images' widths
_ALIKE = 4.0  # the pieces of one source differ in width by less than this factor
_MOST_PIECES = 24


def shaped(source: Source, shape: str, size: float) -> Source:
    """Return a source with another shape, which is round and has this size."""
    inner = _FIRST_INNER_RATIO if shape == "shell" else 0.0
    return replace(
        source,
        shape=shape,
        radius=0.0 if shape == "point" else size / size_per_radius(shape, 1, inner),
        axis_ratio=1.0,
        position_angle=0.0,
        inner_ratio=inner,
        size_slope=0.0 if shape == "point" else source.size_slope,
        tilt=source.tilt if shape in RIMMED else (0.0, 0.0),
        psf_scale=0.0,
    )


def reshaped(mixture: Mixture, source: Source, shape: str) -> Source:
    """Return the start for the fit of a fitted source in another shape."""
    model = mixture.model
    width = model.optics(source.direction).width
    if shape == "point":  # whose PSF may widen, and the rest of the flux is lost
        growth = model.width(source) / width
        wider = min(growth, _WIDEST_PSF)
        point = replace(shaped(source, shape, 0), psf_scale=math.log(wider))
        return replace(point, flux=source.flux * wider / growth)
    if source.shape != "point":
        ratio = _AS_GAUSSIAN.get(source.shape, 1) / _AS_GAUSSIAN.get(shape, 1)
        return shaped(source, shape, source.size * ratio)
    # Within one pixel a size has no slope, so the start must not be too small.
    size = width * math.sqrt(max(math.expm1(2 * source.psf_scale), 0.2))
    return shaped(
        source, shape, size if model.response.psfs else model.sky.pixel_size / 2
    )


def stand_ins(mixture: Mixture, source: Source) -> list[Source]:
    """Return sources that make a window fit for all shapes that ``source`` may take."""
    if source.shape == "point" or is_held(source):
        return []
    compact = source.size < 2 * mixture.model.optics(source.direction).width
    shapes = ("gaussian", "point")[: 1 + compact]
    return [reshaped(mixture, source, one) for one in shapes if one != source.shape]


def simplest(mixture: Mixture, source: Source, size: float) -> Source:
    """Return a source in the first allowed shape: a point if that suits ``size``."""
    width = mixture.model.optics(source.direction).width
    extended = [shape for shape in mixture.shapes if shape != "point"]
    if not extended or (size < width and "point" in mixture.shapes):
        return shaped(source, "point", 0)
    return shaped(source, extended[0], min(max(size, width / 2), mixture.max_size))


def add(mixture: Mixture, seed: Source, detected: bool = False) -> bool:
    """Try a new source, and return whether it stays.

    One that is ``detected`` stands for a set that the search has found significant, so
    half of its penalty is paid.
    """
    contest = Contest(mixture, mixture.group(seed), seed)
    # Its shape is only a guess, and is paid for once it has been revised.
    bonus = mixture.penalty([seed]) - mixture.threshold / (2 if detected else 1)
    rival = contest.fit([*contest.best.sources, seed], bonus)
    if not detected and contest.lead(rival) + bonus > 0:
        bonus -= mixture.doubt(rival, len(contest.group))
    contest.judge(rival, bonus)
    if (stays := contest.conclude()) and detected:
        contest = Contest(mixture, mixture.group(rival.sources[-1]))
        _change_shape(contest)
        contest.conclude()
    return stays


def revise(mixture: Mixture, source: Source) -> bool:
    """Refit a source, and try to reshape, split or drop it; return whether one won."""
    contest = Contest(mixture, mixture.group(source), *stand_ins(mixture, source))
    # What has outgrown its window is fitted on in the next one, before any move.
    if not is_held(source) and contest.window.suits(contest.best.sources[0]):
        ellipse = _change_shape(contest)
        if not _drop(contest) and ellipse is not None:
            _split(contest, ellipse)
    return contest.conclude()


def _drop(contest: Contest) -> bool:
    """Let the neighbours do without the first source."""
    mixture, best = contest.mixture, contest.best
    doubt = mixture.doubt(best, 0)
    if (
        best.certainty(0) > _SURE * (mixture.penalty(best.sources[:1]) + doubt)
        and contest.score > -math.inf
    ):
        return False
    return contest.judge(contest.fit(best.sources[1:], doubt), doubt)


def _change_shape(contest: Contest) -> Source | None:
    """Try the first source in other shapes; return its ellipse if it is elongated."""
    mixture, start = contest.mixture, contest.best
    source, *others = start.sources
    width = mixture.model.optics(source.direction).width
    if source.shape == "point":
        if (shape := simplest(mixture, source, width).shape) != "point":
            contest.judge(contest.fit([reshaped(mixture, source, shape), *others]))
        return None
    # Only the source's own share in its image's variance can tell shapes apart.
    resolved = source.size**2 / (source.size**2 + width**2)
    hopeless = {source.shape}
    hopeless |= {"point"} if resolved > 0.6 and source.significance > 20 else set()
    hopeless |= {*RIMMED} if source.significance * resolved**2 < 2 else set()
    ellipse = source if source.shape == "ellipse" else None
    for shape in dict.fromkeys([*mixture.shapes, "ellipse"]):
        if shape in hopeless:
            continue
        new = reshaped(mixture, source, shape)
        if shape != "ellipse":
            contest.judge(contest.fit([new, *others]))
            continue
        bonus = (
            mixture.penalty([new])
            - mixture.penalty(contest.best.sources[:1])
            - _ELONGATED
        )
        rival = contest.fit([new, *others], bonus)
        if rival.gain > contest.best.gain + _ELONGATED:
            ellipse = rival.sources[0]
            if shape in mixture.shapes:
                contest.judge(rival)
    return ellipse


def _split(contest: Contest, ellipse: Source) -> None:
    """Try two sources for the first, with the moments of this ellipse."""
    mixture, others = contest.mixture, contest.best.sources[1:]
    minor, angle = (
        ellipse.radius * ellipse.axis_ratio,
        math.radians(ellipse.position_angle),
    )
    step = math.radians(math.sqrt(ellipse.radius**2 - minor**2))
    along = (
        np.array([math.sin(angle), math.cos(angle)]) @ axes_at(ellipse.direction)[:2]
    )
    halves = [
        replace(
            ellipse,
            direction=math.cos(step) * ellipse.direction
            + math.sin(sign * step) * along,
            flux=ellipse.flux / 2,
        )
        for sign in (1, -1)
    ]
    width = mixture.model.optics(ellipse.direction).width
    sizes = [max(minor, width)] + [0.0] * (minor < 1.5 * width)
    for size in sizes:
        pair = [simplest(mixture, half, size) for half in halves]
        rival = contest.fit([*pair, *others], PENALTY)
        if contest.lead(rival) + PENALTY < 0:
            continue
        fainter = int(rival.sources[1].significance < rival.sources[0].significance)
        doubt = mixture.doubt(rival, fainter)
        contest.judge(rival, -doubt)
        if size:  # one of the two may be a point
            narrow, wide = sorted(rival.sources[:2], key=lambda one: one.size)
            pair = [simplest(mixture, narrow, 0), wide]
            contest.judge(contest.fit([*pair, *rival.sources[2:]]), -doubt)


def blends(mixture: Mixture) -> Iterator[list[Source]]:
    """Yield the groups of touching sources that may be one, the larger ones first.

    They are the nodes of a tree that joins the closest two, again and again.
    """
    sources = [one for one in mixture.sources if not is_held(one)]
    if len(sources) < 2:
        return
    directions = np.array([one.direction for one in sources])
    widths = np.array([mixture.model.width(one) for one in sources])
    near = KDTree(directions).query_ball_point(
        directions, 2 * _TOUCHING * np.radians(widths)
    )
    i, j = np.repeat(np.arange(len(near)), list(map(len, near))), np.hstack(near)
    links = separation(directions[i], directions[j]) / (widths[i] + widths[j])
    alike = (
        (i != j)
        & (links < _TOUCHING)
        & (widths[i] < _ALIKE * widths[j])
        & (widths[j] <= widths[i])
    )
    groups, found = {k: [k] for k in range(len(sources))}, []
    for link, first, second in sorted(
        zip(links[alike], i[alike], j[alike], strict=True)
    ):
        if groups[first] is not groups[second]:
            both = groups[first] + groups[second]
            groups.update(dict.fromkeys(both, both))
            # Two alone are one source only if they overlap much.
            if len(both) <= _MOST_PIECES and (len(both) > 2 or link < _TOUCHING / 2):
                found.append([sources[k] for k in both])
    yield from reversed(found)


def merge(mixture: Mixture, pieces: Sequence[Source]) -> bool:
    """Try one source of any shape for all ``pieces``; return whether it stays."""
    whole = _whole(mixture, pieces)
    contest = Contest(mixture, mixture.group(whole, *pieces), whole)
    others = contest.best.sources[len(pieces) :]
    for shape in mixture.shapes:
        if shape != "point":
            new = whole if shape == "ellipse" else shaped(whole, shape, whole.size)
            contest.judge(contest.fit([new, *others]))
    return contest.conclude()


def _whole(mixture: Mixture, pieces: Sequence[Source]) -> Source:
    """Return the ellipse with the counts and the moments of some sources."""
    model = mixture.model
    rates = (
        np.array([one.flux * model.factors(one) @ model.mean_signal for one in pieces])
        + 1e-300
    )
    shares, directions = (
        rates / rates.sum(),
        np.array([one.direction for one in pieces]),
    )
    plane = TangentPlane(shares @ directions)
    east, north = plane.project(directions)
    values = shares @ np.array([values_of(one) for one in pieces])
    values[VARIANCE] += shares @ (east**2 + north**2) / 2 + 1e-12
    values[PLUS] = 0.9 * (values[PLUS] + shares @ (east**2 - north**2) / 2)
    values[CROSS] = 0.9 * (values[CROSS] + shares @ (east * north))
    whole = with_values(Source(plane.center, shape="ellipse"), values, 1)
    whole = replace(whole, size_slope=0.0, tilt=(0, 0), psf_scale=0.0)
    return replace(
        whole,
        flux=rates.sum() / (model.factors(whole) @ model.mean_signal),
        significance=math.hypot(*(one.significance for one in pieces)),
    )
