"""The pixels around some sources, merged or divided as their images require.

Far from a source's centre its image is smooth, so blocks of pixels count as one cell,
and a fit costs the same whatever the source's size. Where an image is sharper than a
pixel, the pixel is sampled at several points.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..utils.jit import kernel
from . import healpix
from .sky import Array, Sky, separation

Indices = NDArray[np.intp]

# For a Gaussian this many pixels wide, a pixel acts as a Gaussian too, to 0.6%.
_SMOOTH = 0.7
_UNEVEN = 0.02  # a sample's two variances may differ by this share of an image's
_WINGS = 3.0  # beyond its plateau, an image changes over a third of the distance
_MOST_PARTS = 8  # along a side of a pixel
_LEVELS = 9  # a cell's side is up to 2^8 pixels


class Focus(NamedTuple):
    """What one source needs of the cells. Lengths are in degrees.

    Attributes
    ----------
    direction : numpy.ndarray
        Its centre.
    reach : float
        The radius out to which it is drawn.
    plateau : float
        The radius within which it may have sharp features.
    sharpness : float
        The sigma of the sharpest one.
    coarsest : float
        The longest side of a cell on the plateau; infinite where no pixels may merge.
    """

    direction: Array
    reach: float
    plateau: float
    sharpness: float
    coarsest: float = math.inf


class Samples(NamedTuple):
    """The points at which an image is evaluated.

    Each stands for a Gaussian of the given variance, and for a share of its cell.
    """

    directions: Array
    variances: Array
    shares: Array
    cells: Indices


class Cells(NamedTuple):
    """Groups of pixels.

    ``numbers`` holds the cell of each of ``pixels``, and ``areas`` its square degrees.
    ``middles`` is a pixel near the middle of each cell, and ``nearest`` the pixel that
    is nearest to each focus.
    """

    pixels: Indices
    numbers: Indices
    areas: Array
    middles: Indices
    nearest: Indices
    samples: Samples


def axes_at(direction: Array) -> Array:
    """Return the ICRS east, the north and the direction itself, in rows."""
    x, y, z = direction.tolist()
    across = math.hypot(x, y)
    cos, sin = (x / across, y / across) if across else (1.0, 0.0)
    return np.array([[-sin, cos, 0], [-z * cos, -z * sin, across], [x, y, z]])


def pixel_sides(sky: Sky, pixels: Indices) -> Array:
    """Return the steps from pixels to the next column and row, by side and pixel."""
    around = sky.grid.neighbours(pixels)[::2]
    steps = sky.directions(np.where(around < 0, pixels, around)) - sky.directions(
        pixels
    )
    steps = np.nan_to_num(steps, copy=False)
    seen = steps.any(axis=-1, keepdims=True).astype(int)
    return np.asarray((steps[:2] - steps[2:]) / np.maximum(seen[:2] + seen[2:], 1))


def cells_around(
    sky: Sky, foci: Sequence[Focus], used: NDArray[np.bool_] | None = None
) -> Cells:
    """Return the cells that some sources reach, of all pixels or the ``used`` ones."""
    centers = np.array([focus.direction for focus in foci])
    needs = np.array([focus[1:] for focus in foci])
    center = centers[needs[:, 0].argmax()]
    radius = (separation(centers, center) + needs[:, 0]).max() + 2 * sky.pixel_size
    pixels = sky.disc(center, radius).astype(np.intp, copy=False)
    if used is not None:
        pixels = pixels[used[pixels]]
    if not len(pixels):
        none = np.zeros(0)
        samples = Samples(np.zeros((0, 3)), none, none, pixels)
        return Cells(pixels, pixels, none, pixels, np.full(len(foci), -1), samples)
    directions = np.ascontiguousarray(sky.directions(pixels))
    nearest = pixels[(centers @ directions.T).argmax(axis=1)]
    origin = nearest[[needs[:, 0].argmax()]]
    sides = np.degrees(pixel_sides(sky, origin)[:, 0])
    (aa, ab), (_, bb) = (sides @ sides.T).tolist()
    longest = math.sqrt(max(aa, bb, sky.pixel_size**2 * (min(aa, bb) == 0)))
    uneven = math.sqrt(math.hypot(aa - bb, 2 * ab) / 12 / _UNEVEN)
    axes = axes_at(sky.directions(origin)[0])
    if aa:  # blocks follow the map's rows
        cos, sin = axes[:2] @ sides[0] / math.sqrt(aa)
        axes[:2] = np.array([[cos, sin], [-sin, cos]]) @ axes[:2]
    numbers, levels, parts, middles, places = _partition(
        directions, axes, centers, needs, sky.pixel_size, longest, uneven
    )
    variances = np.where(levels, 4.0**levels * sky.pixel_size**2 / 12, (aa + bb) / 24)
    whole = np.flatnonzero(parts == 1)
    pieces = [(places[whole], variances[whole], np.ones(len(whole)), whole)]
    for count in np.unique(parts[parts > 1]).tolist():
        own = np.flatnonzero(parts == count)
        points = _subpixels(sky, pixels[middles[own]], count).reshape(-1, 3)
        own, share = own.repeat(count**2), 1 / count**2
        pieces.append((points, variances[own] * share, np.full(len(own), share), own))
    samples = Samples(*(np.concatenate(both) for both in zip(*pieces, strict=True)))
    kept = numbers >= 0
    areas = np.nan_to_num(sky.solid_angles(pixels[kept]), copy=False)
    return Cells(pixels[kept], numbers[kept], areas, pixels[middles], nearest, samples)


def _subpixels(sky: Sky, pixels: Indices, parts: int) -> Array:
    """Return the centres of equal pieces of each pixel, ``parts`` along a side."""
    if sky.geom.is_hpx and healpix.nside_of(sky.geom).bit_count() == 1:
        pieces = healpix.subpixels(sky.geom, pixels, parts)
        return np.asarray(pieces @ healpix.rotation(sky.geom.frame))
    steps = (np.indices((parts, parts)).reshape(2, -1).T + 0.5) / parts - 0.5
    sides = pixel_sides(sky, pixels).swapaxes(0, 1)
    points = sky.directions(pixels)[:, None] + steps @ sides
    return np.asarray(points / np.linalg.norm(points, axis=-1, keepdims=True))


@kernel
def _partition(
    directions: Array,
    axes: Array,
    centers: Array,
    needs: Array,
    pixel: float,
    longest: float,
    uneven: float,
) -> tuple[Any, Any, Any, Any, Any]:
    """Group pixels into square blocks whose sides are powers of 2.

    ``needs`` holds the lengths of each `Focus`. ``longest`` is a pixel's longer side,
    and ``uneven`` the sigma of the narrowest image that its elongation does not bend.

    Returns each pixel's cell, or -1; and for each cell its level, the parts into which
    each side is cut, the index of its middle pixel, and its centre.
    """
    count, degree = len(directions), 180 / math.pi
    wanted = np.full(count, -1)  # the highest level that each pixel allows
    cuts = np.ones(count, np.intp)
    places = np.zeros((count, 2), np.intp)
    half = 0
    for i in range(count):
        x, y, z = directions[i, 0], directions[i, 1], directions[i, 2]
        side, sharpest, reached = math.inf, math.inf, False
        for j in range(len(centers)):
            dx, dy, dz = x - centers[j, 0], y - centers[j, 1], z - centers[j, 2]
            distance = degree * math.sqrt(dx * dx + dy * dy + dz * dz)
            reached |= distance <= needs[j, 0] + longest
            beyond = (distance - needs[j, 1] - longest) / _WINGS
            sharpest = min(sharpest, max(needs[j, 2], _SMOOTH * beyond))
            side = min(side, max(needs[j, 3], beyond) if needs[j, 3] < math.inf else 0)
        if not reached:
            continue
        while cuts[i] < _MOST_PARTS and cuts[i] * sharpest < max(
            _SMOOTH * longest, uneven
        ):
            cuts[i] *= 2
        wanted[i] = 0
        while (
            cuts[i] == 1
            and wanted[i] < _LEVELS - 1
            and pixel * (2 << wanted[i]) <= side
        ):
            wanted[i] += 1
        up = axes[2, 0] * x + axes[2, 1] * y + axes[2, 2] * z
        stretch = degree / pixel * math.sqrt(2 / max(1 + up, 1e-9))
        for k in range(2):
            along = axes[k, 0] * x + axes[k, 1] * y + axes[k, 2] * z
            places[i, k] = math.floor(along * stretch + 0.5)
            half = max(half, abs(places[i, k]) + 1)
    # One square of blocks for each level from 1: -1 free, -2 needed finer, or a cell.
    top, starts = max(wanted.max(), 0), np.zeros(_LEVELS + 1, np.intp)
    for level in range(1, top + 1):
        starts[level + 1] = starts[level] + ((2 * half >> level) + 1) ** 2
    blocks = np.full(starts[top + 1], -1)
    numbers, levels = np.full(count, -1), np.zeros(count, np.intp)
    parts, sums, total = np.ones(count, np.intp), np.zeros((count, 3)), 0
    for sweep in range(2):
        for i in range(count):
            if wanted[i] < 0:
                continue
            level, block = top, 0
            while level > 0:
                row, column = (
                    (places[i, 0] + half) >> level,
                    (places[i, 1] + half) >> level,
                )
                block = starts[level] + row * ((2 * half >> level) + 1) + column
                if level <= wanted[i] and blocks[block] != -2:
                    break
                blocks[block] = -2
                level -= 1
            if sweep == 0:
                continue
            numbers[i] = blocks[block] if level else -1
            if numbers[i] < 0:
                numbers[i], levels[total], parts[total] = total, level, cuts[i]
                if level:
                    blocks[block] = total
                total += 1
            for k in range(3):
                sums[numbers[i], k] += directions[i, k]
    for i in range(total):
        length = math.sqrt(sums[i, 0] ** 2 + sums[i, 1] ** 2 + sums[i, 2] ** 2)
        for k in range(3):
            sums[i, k] /= length
    middles, closest = np.zeros(total, np.intp), np.full(total, math.inf)
    for i in range(count):
        cell = numbers[i]
        if cell >= 0:
            square = 0.0
            for k in range(3):
                square += (directions[i, k] - sums[cell, k]) ** 2
            if square < closest[cell]:
                middles[cell], closest[cell] = i, square
    return numbers, levels[:total], parts[:total], middles, sums[:total]
