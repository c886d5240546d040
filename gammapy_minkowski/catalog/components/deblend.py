"""Explain the significant emission of one image by components."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...stats.planes import Array, Planes
from ..scene import Scene
from .mixture import Mixture
from .model import Model
from .noise import Observed
from .seeds import find_seeds, residual_z, weighted_seeds

_MAX_ROUNDS = 12
_WEIGHTED_ROUNDS = 2
_MAX_UNDER = 3.0  # the others' counts under such a component, over its own
_RETRY = 0.3  # a seed that failed is tried again once its z has changed this much
_LEAST_SHARE = 0.25  # of the map counts as tried, since sets grow around chance peaks
_MAX_SIZE = 20.0  # degrees; wider Gaussians feel the curvature of the sky
_EXPLAINED = 0.5  # the share of a detection's excess that others' components must give


def log_p(scene: Scene, number: int, ts: Array | float, width: float) -> Array:
    """Return ln p, after all trials, of a component whose image has this width."""
    sigmas = np.array(scene.search.plan.sigmas) * scene.sky.pixel_size
    scale = int(np.abs(np.log(sigmas / width)).argmin())
    return scene.search.log_p_of_peak(np.sqrt(ts), number, scale)


def empty_mixture(
    scene: Scene, number: int, emission: NDArray[np.bool_], p_value: float
) -> Mixture:
    """Return the mixture of an image whose significant pixels are ``emission``."""
    sky, plan, image = scene.sky, scene.search.plan, scene.search.images[number]
    psf = None if scene.psfs is None else scene.psfs[number]
    signal = None if scene.signal is None else scene.signal[number].ravel()
    exposure = signal / signal.max() if signal is not None and signal.any() else None
    widest = max(3 * plan.sigmas[-1], 24 * plan.sigmas[0], 48)
    max_size = min(min(widest, sky.width / 2) * sky.pixel_size, _MAX_SIZE)
    model = Model(sky, Observed.of(image, plan, emission), psf, exposure, max_size)
    widths, ts = np.array(plan.sigmas) * sky.pixel_size, np.linspace(2, 40, 381) ** 2
    # Components are sought in the significant pixels alone, so those are the trials.
    share = max(emission.sum() / image.used.sum(), _LEAST_SHARE)
    level = -math.log(-math.expm1(max(math.log1p(-min(p_value, 0.5)) / share, -2)))
    thresholds = [
        np.interp(level, -log_p(scene, number, ts, width), ts) for width in widths
    ]
    return Mixture(
        model, lambda width: float(thresholds[np.abs(np.log(widths / width)).argmin()])
    )


def deblend(
    scene: Scene,
    number: int,
    detections: Sequence[NDArray[np.intp]],
    emission: NDArray[np.bool_],
    p_value: float,
) -> Mixture:
    """Return the components of an image, seeded among the pixels ``emission``.

    Each is significant, but for those that stand for a set that is.
    """
    mixture = empty_mixture(scene, number, emission, p_value)
    region = np.flatnonzero(emission)
    model, sky, sigmas = mixture.model, scene.sky, scene.search.plan.sigmas
    tried: dict[tuple[int, int], float] = {}
    for _ in range(_MAX_ROUNDS):
        sources, changed = model.expected - model.observed.expected, False
        for scale, pixel, z in find_seeds(scene.search, number, region, sources):
            if abs(z - tried.get((scale, pixel), 0)) > _RETRY:
                tried[scale, pixel] = z
                center = sky.directions(np.array([pixel]))[0]
                changed |= mixture.add(center, _start(mixture, sigmas, scale))
        if not mixture.settle() and not changed:
            break
    mixture.polish()
    mixture.prune()
    if _represent(scene, number, mixture, detections):
        mixture.polish()
    if True in scene.search.plan.weightings(scene.search.images[number]):
        _add_hard_emission(scene, number, mixture, emission, p_value)
    return mixture


def _add_hard_emission(
    scene: Scene,
    number: int,
    mixture: Mixture,
    emission: NDArray[np.bool_],
    p_value: float,
) -> None:
    """Add components for the peaks that are significant only with energy weights."""
    model, search = mixture.model, scene.search
    for _ in range(_WEIGHTED_ROUNDS):
        sources, added = _by_energy(mixture, search.images[number]), False
        for scale, pixel, z in weighted_seeds(search, number, sources, p_value):
            center = scene.sky.directions(np.array([pixel]))[0]
            width = _start(mixture, search.plan.sigmas, scale)
            trial = model.component(center, width**2, 1, extended=False)
            if not emission[pixel] or z**2 < mixture.threshold(model.width(trial)):
                continue
            # Under a brighter source, it is the PSF's change with energy that shows.
            amplitude, _ = model.test(trial, added=False)
            if model.crowding(trial.scaled(amplitude)) < _MAX_UNDER:
                added |= mixture.add(center, width, forced=True)
        if not added:
            break
        mixture.polish()


def _by_energy(mixture: Mixture, image: Planes) -> Array:
    """Share each component's counts among the energy bins like the excess under it."""
    counts, background, known = image.counts, image.background, image.known
    excess = (counts - background - known).reshape(len(counts), -1)
    sources = np.zeros(excess.shape)
    for one in mixture.components:
        weights = one.counts / mixture.model.expected[one.pixels]
        shares = np.maximum(excess[:, one.pixels] @ weights, 1e-30)
        sources[:, one.pixels] += np.outer(shares / shares.sum(), one.counts)
    return sources


def _start(mixture: Mixture, sigmas: Sequence[float], scale: int) -> float:
    """Return the width with which a seed starts; 0, for a point, if it may be one."""
    width = sigmas[scale] * mixture.model.sky.pixel_size
    return width if width**2 > 2 * mixture.model.point_variance else 0.0


def _represent(
    scene: Scene, number: int, mixture: Mixture, detections: Sequence[NDArray[np.intp]]
) -> bool:
    """Give a component to each detection that has none; return whether there was one.

    A faint filament, or a source that only the energy weights bring out, is
    significant as a set but not as a Gaussian.
    """
    model, sigmas = mixture.model, scene.search.plan.sigmas
    observed, fields = model.observed, None
    for pixels in detections:
        excess = np.sum(observed.counts[pixels] - observed.expected[pixels])
        given = np.sum(model.expected[pixels] - observed.expected[pixels])
        if given >= _EXPLAINED * excess:
            continue
        if fields is None:
            sources = model.expected - observed.expected
            scales = range(len(sigmas))
            fields = np.array(
                [residual_z(scene.search, number, i, sources) for i in scales]
            )
        if _holds_a_center(scene, mixture, pixels):
            continue
        # A scale far below the detection's own would pick a chance peak within it.
        radius = math.sqrt(len(pixels) / math.pi)
        first = min(int(np.searchsorted(sigmas, radius / 6)), len(sigmas) - 1)
        scale, best = divmod(int(fields[first:, pixels].argmax()), len(pixels))
        center = scene.sky.directions(pixels[[best]])[0]
        mixture.add(center, _start(mixture, sigmas, first + scale), forced=True)
    return fields is not None


def _holds_a_center(scene: Scene, mixture: Mixture, pixels: NDArray[np.intp]) -> bool:
    centers = np.reshape([one.direction for one in mixture.components], (-1, 3))
    return bool(len(centers) and np.isin(scene.sky.pixels_at(centers), pixels).any())
