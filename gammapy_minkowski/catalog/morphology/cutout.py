"""From the images of a search to the patch around each detection."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ...geometry.sky import Sky, TangentPlane, separation
from ...inputs.sky_planes import SkyPlanes
from ...stats.multiscale.search import Excursion, Search
from .brightness import Brightness
from .patch import REACH, Array, Patch

_CLEAR = 10.0  # sigma of a peak, at which its half lies 5 sigma from it and from 0
_STEP = 2**0.5  # between the scales that are tried
_ALIKE = 1 - 1 / _CLEAR  # peaks within this ratio differ by less than their noise


class SearchResult(Protocol):
    """A result of the multiscale search."""

    @property
    def planes(self) -> SkyPlanes:
        """The data."""

    @property
    def search(self) -> Search:
        """Their significant sets."""


class EqualAreaPlane(TangentPlane):
    """Offsets that keep areas instead of distances, however large a detection is."""

    def project(self, directions: Array) -> tuple[Array, Array]:
        """Return the offsets of directions."""
        east, north = super().project(directions)
        shrink = np.sinc(np.hypot(east, north) / 360)
        return east * shrink, north * shrink

    def deproject(self, east: Any, north: Any) -> Array:
        """Return the directions of offsets."""
        half_chord = np.clip(np.radians(np.hypot(east, north)) / 2, 1e-12, 1)
        stretch = np.arcsin(half_chord) / half_chord
        return super().deproject(east * stretch, north * stretch)

    def position_angle(self, place: tuple[float, float], angle: float) -> float:
        """Turn an axis's angle on this plane into that from the north at ``place``."""
        step = 1e-4 * np.array([np.sin(np.radians(angle)), np.cos(np.radians(angle))])
        offsets = TangentPlane(self.deproject(*place)).project(
            self.deproject(*(place + step))
        )
        return float(np.degrees(np.arctan2(*offsets)) % 180)


def patches(
    maps: SearchResult, found: Sequence[Excursion], only: int | None = None
) -> Iterator[tuple[EqualAreaPlane, Patch]]:
    """Yield the pixels around each detection, or around the one of number ``only``."""
    taken: dict[int, NDArray[np.bool_]] = {}
    for one in found:
        image = one.channel.image
        if image not in taken:
            taken[image] = np.zeros(maps.search.images[image].used.size, dtype=bool)
        taken[image][one.pixels] = True
    for one in found if only is None else [found[only]]:
        yield _clear_patch(maps, one, taken[one.channel.image])


def _clear_patch(
    maps: SearchResult, one: Excursion, taken: NDArray[np.bool_]
) -> tuple[EqualAreaPlane, Patch]:
    """Return the patch with the finest scale at which an outline is more than noise.

    The search finds a faint, wide source as a set of many barely significant pixels.
    At that scale noise breaks the outline into islands. The peak of an area gains in
    proportion to the scale, and that of a line gains nothing. So the scale grows, up to
    the search's coarsest, while a faint peak clearly gains more than its root.
    """
    sigmas = np.multiply(maps.search.plan.sigmas, maps.planes.sky.pixel_size)
    scale, tried = float(sigmas[one.channel.scale]), []
    while scale < 1.001 * sigmas.max():
        plane, patch = _patch(maps, one, taken, scale)
        peak = Brightness(patch).peak_significance
        places = 1 + patch.solid_angle[patch.own].sum() / (4 * math.pi * scale**2)
        by_chance = math.sqrt(2 * math.log(places))
        tried.append((max(peak - by_chance, 0) / math.sqrt(scale), patch))
        enough = _ALIKE * max(score for score, _ in tried)
        if peak >= _CLEAR or tried[-1][0] < enough:
            break
        scale *= _STEP
    return plane, next(patch for score, patch in tried if score >= enough)


def _patch(
    maps: SearchResult, one: Excursion, taken: NDArray[np.bool_], scale: float
) -> tuple[EqualAreaPlane, Patch]:
    sky, plan = maps.planes.sky, maps.search.plan
    image = maps.search.images[one.channel.image]
    layers = image.total.counts, image.total.background, image.total.known
    directions = sky.directions(one.pixels)
    # The plane touches the sky near the brightest part, where the outline will be.
    counts, background, known = (layer.flat[one.pixels] for layer in layers)
    weights = np.maximum(counts - background - known, 1e-9) ** 2
    middle = np.average(directions, axis=0, weights=weights)
    if np.linalg.norm(middle) < 1e-3:  # an even band around the whole sky
        middle = directions[0]
    plane = EqualAreaPlane(middle)
    pixels, east, north = _box(sky, plane, directions, REACH * scale)
    used = image.used.flat[pixels]
    pixels, east, north = pixels[used], east[used], north[used]
    counts, background, known = (layer.flat[pixels] for layer in layers)
    own, alpha = np.isin(pixels, one.pixels), image.total.alpha
    solid_angle = sky.solid_angles(pixels)
    choices = [background, solid_angle]
    if (signal := image.total.response.signal) is not None:
        choices.insert(0, signal.flat[pixels] * solid_angle)
    acceptance = next(choice for choice in choices if choice[own].all())
    return plane, Patch(
        east,
        north,
        solid_angle,
        counts,
        background + known,
        acceptance,
        own,
        taken[pixels] & ~own,
        scale,
        None if alpha is None else alpha.flat[pixels] * background,
        plan.correlated_off,
        pixels,
    )


def _box(
    sky: Sky, plane: TangentPlane, directions: Array, margin: float
) -> tuple[NDArray[np.intp], Array, Array]:
    """Return the pixels in a box around the directions, and their offsets."""
    offsets = np.array(plane.project(directions))
    low, high = offsets.min(axis=1) - margin, offsets.max(axis=1) + margin
    corner = plane.deproject(*np.maximum(-low, high))
    pixels = sky.disc(plane.center, float(separation(corner, plane.center)))
    offsets = np.array(plane.project(sky.directions(pixels)))
    inside = ((offsets >= low[:, None]) & (offsets <= high[:, None])).all(axis=0)
    return pixels[inside], offsets[0, inside], offsets[1, inside]
