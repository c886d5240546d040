"""The goodness of fit in words."""

import math
import textwrap
from collections.abc import Mapping
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from ...plotting.goodness import Curves
from ...stats.goodness.comparison import LEAST_P_VALUE, after_trials
from ...stats.multiscale.search import Search

DOUBTFUL, FAILED = 0.05, 0.01
LEFT_OUT = {
    True: "It does not count, as it cannot allow for the background_uncertainty.",
    False: "It does not count, as the background's own error reaches all scales.",
}


class Spot(NamedTuple):
    """An extreme of the residuals, with the counts in an aperture around it."""

    position: SkyCoord
    z: float
    scale: u.Quantity
    image: int
    label: str
    counts: float
    background: float
    known: float


def describe(
    least: float,
    trials: float,
    log_p: Mapping[str, float],
    spots: Mapping[str, Spot],
    pattern: str,
    note: str,
) -> str:
    """State the verdict on the ``least`` ln p of the parts, then each part."""
    p_value = after_trials(least, trials)
    verdict = "The model describes the data"
    if p_value <= DOUBTFUL:
        verdict = "The model " + ("fails" if p_value <= FAILED else "is doubtful")
    lines = [f"{verdict}: {_p(p_value)}"]
    for name, value in log_p.items():
        own, text = math.exp(value), "Nothing stands out."
        if own <= DOUBTFUL:
            text = pattern if name == "structure" else _describe_spot(spots[name])
        stated = _p(own)
        if name == "structure":
            text = f"{text} {note}"
            stated = stated if own > 1.001 * LEAST_P_VALUE else f"p < {LEAST_P_VALUE:g}"
        line = f"{name.capitalize()}: {stated}. {text}"
        lines += textwrap.wrap(line, 88, initial_indent="  ", subsequent_indent="    ")
    return "\n".join(lines)


def _p(p_value: float) -> str:
    return f"p = {p_value:.2g}" if p_value > 1e-300 else "p < 1e-300"


def _describe_spot(spot: Spot) -> str:
    where = f"RA {spot.position.ra.deg:.2f}, Dec {spot.position.dec.deg:.2f}"
    if spot.label:
        where += f" in {spot.label}"
    expected = spot.background + spot.known
    modelled = spot.known > 0.5 * abs(spot.counts - expected)
    if spot.z > 0:
        cause = "A source is missing, or the background is too low."
        if modelled:
            cause = "A known source is too faint there, or has the wrong shape."
    else:
        cause = "The background is too high there."
        if modelled:
            cause = "A known source is too bright there, or has the wrong shape."
    return (
        f"Too {'many' if spot.z > 0 else 'few'} counts at {where}: {spot.z:+.1f} sigma "
        f"on a scale of {spot.scale.value:.2g} deg, with {spot.counts:.0f} counts "
        f"where the model has {expected:.1f}. {cause}"
    )


def describe_structure(curves: Curves, test: str, search: Search) -> str:
    """Say how the curves that stand out most, in this ``test``, differ from noise."""
    text = f"On a scale of {curves.labels[curves.worst]}, the "
    if test == "peaks":
        text += (
            "residuals have more peaks than noise has, as from faint sources that are "
            "missing, or from a background that is too low in places."
        )
    elif test == "troughs":
        text += (
            "residuals have more troughs than noise has, as from a model that is too "
            "high in places."
        )
    else:
        pulls = np.nan_to_num(curves.pulls()[curves.worst])
        row, column = np.unravel_index(np.abs(pulls).argmax(), pulls.shape)
        text += _describe_pull(int(row), curves.levels[column], pulls[row, column] > 0)
    return text + _describe_total(search)


def _describe_pull(functional: int, level: float, higher: bool) -> str:
    side = f"{'below' if level < 0 else 'above'} {level:g} sigma"
    more = higher != (level < 0)  # below a negative level, holes are what stands out
    return (
        f"residuals lie {side} in {'more' if more else 'less'} of the map than noise.",
        f"outlines at {level:g} sigma are {'longer' if higher else 'shorter'} than in "
        "noise.",
        f"residuals form {'more' if more else 'fewer'} patches {side} than noise.",
    )[functional]


def _describe_total(search: Search) -> str:
    totals = [image.total for image in search.images]
    counts = sum(float(own.counts.sum()) for own in totals)
    expected = sum(float((own.background + own.known).sum()) for own in totals)
    noise = sum(np.vdot(t.alpha, t.background) for t in totals if t.alpha is not None)
    if expected <= 0 or abs(counts - expected) < 3 * math.sqrt(expected + noise):
        return ""
    return f" In all, the counts are {counts / expected:.4g} times the model's."
