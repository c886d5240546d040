"""From a fitted source to a row: its TS, errors, limits and flags."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...geometry.sky import separation
from ...modeling.fit import Fit, Priors, upper_limit
from ...modeling.forward import values_of, with_values
from ...modeling.kernels import (
    EAST,
    INDEX,
    INNER,
    NORM,
    NORTH,
    PSF,
    SLOPE,
    TILT,
    VARIANCE,
)
from ...modeling.source import Array, Source
from ...stats.psf import Psf
from .mixture import PENALTY, Mixture, is_held
from .moves import reshaped, shaped, stand_ins

_RADIUS_68 = math.sqrt(-2 * math.log(1 - 0.6827))
_ONE_SIDED_95 = 1.645
_TOLERANCE = 0.01  # in TS, which is a tenth of an error
_EVIDENT = 3.0  # sigma, from which a row departs from the nominal PSF or its shape
_PRIORS = Priors(size_slope=0.5)
_POINT_ODDS = 4.0  # beforehand, that a compact source is a point
_EDGE_COVERAGE = 0.9
_LEAST_COVERAGE = 0.12
_BLENDED = 0.05  # the light of others under a source, over its own
_LEAST_SIZE = (
    0.55  # pixels; Gammapy itself spreads a point over four, by up to half one
)
_WIDEST_HALO = 6.0  # times the width of its core
_SHAPE_FIELDS = ("size", "radius", "axis_ratio", "position_angle", "inner_ratio")


@dataclass(frozen=True)
class Measurement:
    """One source, as the table gives it. Angles are in degrees.

    Attributes
    ----------
    source : Source
        The best power law.
    ts : float
        The loss in 2 ln L without it, once its neighbours are refitted.
    errors : dict
        The 68% errors of the fitted fields of ``source``, and of its "position".
    covariance : numpy.ndarray
        That of the flux and the index.
    excess, excess_error : float
        Its counts in unmasked pixels.
    coverage : float
        The share of its events that falls into those.
    width : float
        The sigma of its image.
    size_slope, size_ul : float
        d ln size / d ln energy, and the 95% upper limit on the size.
    runner_up, shape_margin : str, float
        The next best shape, and by how much its score is lower.
    flux_ul, excess_ul : float
        The upper limits, if they were asked for.
    blended, at_limit, failed : bool
        The table's flags.
    """

    source: Source
    ts: float
    errors: Mapping[str, float]
    covariance: Array
    excess: float
    excess_error: float
    coverage: float
    width: float
    size_slope: float
    size_ul: float
    runner_up: str
    shape_margin: float
    flux_ul: float
    excess_ul: float
    blended: bool
    at_limit: bool
    failed: bool

    @property
    def edge(self) -> bool:
        """Whether much of it lies off the map or under a mask."""
        return self.coverage < _EDGE_COVERAGE


def measure(
    mixture: Mixture, number: int, n_sigma_ul: float | None = None
) -> Measurement:
    """Measure one of a mixture's sources, with its neighbours and the background free.

    With ``n_sigma_ul``, it gets upper limits from the profile likelihood.
    """
    model, original = mixture.model, mixture.sources[number]
    group = mixture.group(original)
    window = mixture.likelihood.window([*group, *stand_ins(mixture, original)])

    def fit(sources: Sequence[Source], start: Fit | None) -> Fit:
        return Fit(
            window,
            sources,
            start,
            tolerance=_TOLERANCE,
            max_size=mixture.max_size,
            priors=_PRIORS,
        )

    full = fit(group, None)
    own, *others = full.sources
    spreads = np.sqrt(full.covariance(0).diagonal())
    best = fit([_plain(own, spreads), *others], full)
    law = _power_law(best)
    source, covariance = law.sources[0], law.covariance(0)
    errors = _errors(source, covariance)
    if spreads[SLOPE]:
        errors["size_slope"] = spreads[SLOPE]
    excess = float(best.light(0).sum())
    per_flux = excess / source.flux if source.flux else math.nan
    image = mixture.likelihood.images[original]
    if not source.flux > 0:
        image = model.draw(replace(source, flux=1.0))
        per_flux = float(image.counts.sum())
    sized, systematic = best, 0.0
    if source.shape == "point" and not is_held(source):
        start = reshaped(mixture, best.sources[0], "gaussian")
        sized = fit(
            [replace(start, held=start.held | {"size_slope"}), *best.sources[1:]], best
        )
        systematic = _hidden_share(best, sized) * source.flux
    margin = best.mimicry(
        0, mixture.likelihood.background_uncertainty * window.background
    )
    systematic = math.hypot(
        systematic, source.flux * margin / max(source.significance, 1e-9)
    )
    covariance[NORM, NORM] += systematic**2
    errors["flux"] = math.sqrt(covariance[NORM, NORM])
    rivals = _rivals(mixture, full, sized)
    close = [
        one for lack, one in rivals if lack < PENALTY and source.shape != "gaussian"
    ]
    size_ul = max(_size_limit(one, _ONE_SIDED_95) for one in (sized, *close))
    tiny = source.size < _LEAST_SIZE * model.sky.pixel_size
    if tiny and "point" in mixture.shapes and not is_held(source):
        errors = {
            name: errors[name]
            for name in errors
            if name not in (*_SHAPE_FIELDS, "size_slope")
        }
        source = source if source.shape == "point" else shaped(source, "point", 0)
        errors["size"] = _size_limit(sized, 1)
    flux_ul = math.nan if n_sigma_ul is None else upper_limit(law, 0, n_sigma_ul)
    runner_up, shape_margin = "", math.nan
    if rivals:
        runner_up, shape_margin = rivals[0][1].sources[0].shape, rivals[0][0]
    if runner_up == source.shape:  # too small to be listed as what it was fitted as
        runner_up, shape_margin = own.shape, 0.0
    return Measurement(
        source=source,
        ts=max(math.sqrt(_loss(mixture, full, 1)) - margin, 0) ** 2,
        errors=errors,
        covariance=covariance[np.ix_([NORM, INDEX], [NORM, INDEX])],
        excess=excess,
        excess_error=math.hypot(best.counts_error(0), systematic * per_flux),
        coverage=image.coverage,
        width=model.width(source),
        size_slope=own.size_slope if "size_slope" in errors else math.nan,
        size_ul=size_ul,
        runner_up=runner_up,
        shape_margin=shape_margin,
        flux_ul=flux_ul,
        excess_ul=flux_ul * per_flux,
        blended=best.mimicry(0, best.others(0)) > _BLENDED * source.significance,
        at_limit=source.size > 0.99 * mixture.max_size * math.sqrt(image.coverage)
        or image.coverage < _LEAST_COVERAGE,
        failed=not best.converged,
    )


def _plain(source: Source, spreads: Array) -> Source:
    """Return a source without those departures from its shape that are not evident."""
    evident = np.abs(values_of(source)) > _EVIDENT * spreads
    plain: dict[str, Any] = {} if evident[PSF] else {"psf_scale": 0.0}
    plain |= {} if evident[SLOPE] else {"size_slope": 0.0}
    plain |= {} if evident[TILT:].any() else {"tilt": (0.0, 0.0)}
    return replace(source, held=source.held | set(plain), **plain)


def _power_law(best: Fit) -> Fit:
    """Return a fit with the first source as the best power law, and all else as it is.

    Were the rest refitted, a neighbour might move in to make up for the curvature.
    Without an exposure no spectrum is stated, and the curvature stays.
    """
    (source, *others), window = best.sources, best.window
    if not source.curvature or window.model.response.signal is None:
        return best
    form, plain = {"position", "shape", "psf_scale"}, source.held | {"curvature"}
    start = replace(source, curvature=0.0, held=plain | form)
    held = [replace(one, held=one.held | form | {"flux", "index"}) for one in others]
    source = Fit(window, [start, *held], best, tolerance=_TOLERANCE).sources[0]
    sources = [replace(source, held=plain), *others]
    return Fit(window, sources, best, tolerance=math.inf, priors=_PRIORS)


def _hidden_share(point: Fit, sized: Fit) -> float:
    """Return the share of a flux that a point may miss, since it may have a size.

    That is what the ``sized`` fit adds, and its further error if a size is likely.
    """
    counts = max(float(point.light(0).sum()), 1e-30)
    shift = max(float(sized.light(0).sum()) - counts, 0)
    more = sized.counts_error(0) ** 2 - point.counts_error(0) ** 2
    odds = _POINT_ODDS * math.exp(min(point.gain - sized.gain, 0) / 2)
    return (shift + math.sqrt(max(more, 0)) / (1 + odds)) / counts


def _rivals(mixture: Mixture, best: Fit, sized: Fit) -> list[tuple[float, Fit]]:
    """Fit the first source in other shapes; return these by what their scores lack.

    ``sized`` is the fit of a point as a Gaussian, which is the start for other shapes.
    Only the first margin is exact, since the other fits end once they have lost.
    """
    source, *others = best.sources
    shapes = [shape for shape in mixture.shapes if shape != source.shape]
    shapes.sort(key="point".__eq__)
    start, rivals = source, list[tuple[float, Fit]]()
    if source.shape == "point":  # to which all shapes are alike but for their penalties
        start, shapes = sized.sources[0], shapes[:1]
    for shape in [] if is_held(source) else shapes:
        new = reshaped(mixture, start, shape)
        needed = best.gain - mixture.penalty([source]) + mixture.penalty([new])
        rival = Fit(
            best.window,
            [new, *others],
            best,
            target=needed - min((pair[0] for pair in rivals), default=math.inf),
            tolerance=0.3,
            max_size=mixture.max_size,
            priors=_PRIORS,
        )
        rivals.append((max(needed - rival.gain, 0.0), rival))
    return sorted(rivals, key=lambda pair: pair[0])


def _loss(mixture: Mixture, best: Fit, count: int) -> float:
    """Return the TS of the first ``count`` sources of a fit.

    Without them the others are refitted. Fainter ones keep their places and shapes,
    or one of them would simply become the source that was taken out.
    """
    level = max(one.significance for one in best.sources[:count])
    others = [
        one
        if one.significance > level
        else replace(one, held=one.held | {"position", "shape", "psf_scale"})
        for one in best.sources[count:]
    ]
    without = Fit(best.window, others, best, max_size=mixture.max_size, priors=_PRIORS)
    return max(best.gain - without.gain, 0.0)


def _errors(source: Source, covariance: Array) -> dict[str, float]:
    """Propagate a covariance to the fields of a source that were fitted."""
    spreads = np.sqrt(covariance.diagonal())
    errors = {"index": float(spreads[INDEX])} if spreads[INDEX] else {}
    if spreads[EAST]:
        errors["position"] = (
            _RADIUS_68 * math.hypot(*spreads[[EAST, NORTH]]) / math.sqrt(2)
        )
    if not spreads[VARIANCE]:
        return errors
    values, slopes = values_of(source), np.zeros((len(spreads), len(_SHAPE_FIELDS)))
    for i in VARIANCE + np.flatnonzero(spreads[VARIANCE:TILT]):
        step = 1e-3 * min(spreads[i], values[VARIANCE] if i != INNER else 1)
        moved = with_values(source, values + step * (np.arange(len(values)) == i), 1)
        change = np.array(
            [getattr(moved, n) - getattr(source, n) for n in _SHAPE_FIELDS]
        )
        slopes[i] = ((change + 90) % 180 - 90) / step  # the angle wraps
    widths = np.sqrt(np.einsum("ij,ik,kj->j", slopes, covariance, slopes).clip(0))
    # Near 0, a size is no more uncertain than the root of its square's error.
    widths[:2] *= min(math.sqrt(spreads[VARIANCE]) / widths[0], 1)
    names = {"ellipse": _SHAPE_FIELDS[:4], "shell": (*_SHAPE_FIELDS[:2], "inner_ratio")}
    fitted = names.get(source.shape, _SHAPE_FIELDS[:2])
    return errors | {name: float(widths[_SHAPE_FIELDS.index(name)]) for name in fitted}


def _size_limit(fit: Fit, n_sigma: float) -> float:
    """Return the first source's size, ``n_sigma`` errors above the best.

    A wider source of the same flux is fainter, and its width less certain. So it is the
    inverse of the image's width that has a steady error.
    """
    source, spread = fit.sources[0], math.sqrt(fit.covariance(0)[VARIANCE, VARIANCE])
    square = fit.window.model.width(source) ** 2
    growth = 1 / max(1 - n_sigma * spread / (2 * square), 0.1)
    return math.sqrt(source.size**2 + square * (growth**2 - 1))


def measure_all(mixture: Mixture) -> list[Measurement]:
    """Measure all sources of a mixture.

    Without a PSF, concentric sources are joined, since that is what its tail leaves.
    """
    left = {one: measure(mixture, i) for i, one in enumerate(mixture.sources)}
    if mixture.model.response.psfs is not None:
        return list(left.values())
    rows = []
    for core in sorted(left, key=mixture.model.width):
        if (row := left.pop(core, None)) is None:
            continue
        halos = [
            one
            for one in mixture.group(core)
            if one in left
            and left[one].width < _WIDEST_HALO * row.width
            and separation(one.direction, core.direction)
            < row.width / 2 + 2 * left[one].errors["position"]
        ]
        if halos:
            group = mixture.group(core, *halos)
            ts = _loss(
                mixture, Fit(mixture.likelihood.window(group), group), 1 + len(halos)
            )
            row = _joined([row, *(left.pop(one) for one in halos)], ts)
        rows.append(row)
    return rows


def _joined(parts: list[Measurement], ts: float) -> Measurement:
    """Return one Gaussian for a core and its halos, with the same 68% radius.

    Their errors add in quadrature, which errs on the high side.
    """
    core, fluxes = parts[0], np.array([part.source.flux for part in parts]) + 1e-300
    shares = fluxes / fluxes.sum()
    width = Psf(tuple(shares), tuple(part.width for part in parts)).width
    size = math.sqrt(max(width**2 - core.width**2 + core.source.size**2, 0))
    spread = math.hypot(*shares * [part.errors["size"] for part in parts])
    covariance = core.covariance * [[0, 0], [0, 1]]
    covariance[0, 0] = sum(part.covariance[0, 0] for part in parts)
    errors = {
        name: core.errors[name] for name in ("position", "index") if name in core.errors
    }
    return replace(
        core,
        source=replace(shaped(core.source, "gaussian", size), flux=fluxes.sum()),
        ts=ts,
        errors=errors
        | {"size": spread, "radius": spread, "flux": math.sqrt(covariance[0, 0])},
        covariance=covariance,
        excess=sum(part.excess for part in parts),
        excess_error=math.hypot(*(part.excess_error for part in parts)),
        coverage=float(shares @ [part.coverage for part in parts]),
        width=width,
        size_slope=math.nan,
        size_ul=size + _ONE_SIDED_95 * spread,
        runner_up="",
        shape_margin=math.nan,
        blended=False,
        failed=any(part.failed for part in parts),
    )
