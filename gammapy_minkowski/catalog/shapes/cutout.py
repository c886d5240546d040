"""From the images of a search to the patch around each detection."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...geometry.sky import Plane, separation
from ...stats.excursion.search import Excursion
from ..scene import Scene
from .patch import REACH, Array, Patch


class EqualAreaPlane(Plane):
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


def patches(
    scene: Scene, found: Sequence[Excursion], only: int | None = None
) -> Iterator[tuple[Plane, Patch]]:
    """Yield the pixels around each detection, or around the one of number ``only``."""
    taken: dict[int, NDArray[np.bool_]] = {}
    for one in found:
        image = one.channel.image
        if image not in taken:
            taken[image] = np.zeros(scene.search.images[image].used.size, dtype=bool)
        taken[image][one.pixels] = True
    for one in found if only is None else [found[only]]:
        yield _patch(scene, one, taken[one.channel.image])


def _patch(
    scene: Scene, one: Excursion, taken: NDArray[np.bool_]
) -> tuple[Plane, Patch]:
    sky, plan = scene.sky, scene.search.plan
    image = scene.search.images[one.channel.image]
    scale = plan.sigmas[one.channel.scale] * sky.pixel_size
    directions = sky.directions(one.pixels)
    middle = directions.mean(axis=0)  # a band around the whole sky has none
    plane = EqualAreaPlane(middle if np.linalg.norm(middle) > 1e-3 else directions[0])
    radius = float(separation(directions, plane.center).max())
    pixels = sky.disc(plane.center, min(radius + REACH * scale, 180))
    pixels = pixels[image.used.flat[pixels]]
    east, north = plane.project(sky.directions(pixels))
    counts, background, known = (layer.flat[pixels] for layer in image.total[:3])
    solid_angle, acceptance = sky.solid_angles(pixels), background
    if scene.signal is not None:
        acceptance = scene.signal[one.channel.image].flat[pixels] * solid_angle
    own, alpha = np.isin(pixels, one.pixels), image.total.alpha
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
    )
