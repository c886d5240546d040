"""Sky regions on the sphere, tested against plain arrays of unit vectors.

A circle holds the directions within its radius. An ellipse or a box lies in the plane
that keeps distances and bearings from its centre. A polygon's edges are great circles,
and it holds the smaller of the two parts into which they cut the sky.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import regions as reg
from astropy.coordinates import (
    BaseCoordinateFrame,
    CartesianRepresentation,
    SkyCoord,
    UnitSphericalRepresentation,
)
from numpy.typing import NDArray

Vectors = NDArray[np.float64]

_ROUND = (reg.CircleSkyRegion, reg.CircleAnnulusSkyRegion)
_OVAL = (reg.EllipseSkyRegion, reg.EllipseAnnulusSkyRegion)
_BOXES = (reg.RectangleSkyRegion, reg.RectangleAnnulusSkyRegion)
SHAPES = (*_ROUND, *_OVAL, *_BOXES, reg.PolygonSkyRegion)
_INSIDE = 1 - 1e-9  # a direction on the outline is outside, whatever the rounding
_STEP = 1e-3  # radians from the centre to the point that marks a shape's angle


class Outline(NamedTuple):
    """A shape that lies within ``reach`` radians of the direction ``center``."""

    center: Vectors
    reach: float
    covers: Callable[[Vectors], NDArray[np.bool_]]
    """Takes unit vectors along the last axis; NaN is outside."""


def outline_of(shape: reg.SkyRegion, frame: BaseCoordinateFrame) -> Outline:
    """Return one of `SHAPES` for directions in ``frame``, whatever its ``include``."""
    if isinstance(shape, reg.PolygonSkyRegion):
        corners = _vectors(shape.vertices)
        return _polygon(_transformed(corners, shape.vertices.frame, frame))
    axes = _axes(shape, frame)
    boxy = isinstance(shape, _BOXES)
    outer, inner = _half_sides(shape, ""), None
    if outer is None:
        outer, inner = _half_sides(shape, "outer_"), _half_sides(shape, "inner_")
    assert outer is not None

    def covers(directions: Vectors) -> NDArray[np.bool_]:
        x, y, z = np.moveaxis(directions @ axes.T, -1, 0)
        distance, bearing = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
        x, y = distance * np.abs(np.cos(bearing)), distance * np.abs(np.sin(bearing))
        norm = np.maximum if boxy else np.hypot
        inside = norm(x / outer[0], y / outer[1]) < _INSIDE
        if inner is not None:
            inside &= norm(x / inner[0], y / inner[1]) >= _INSIDE
        return np.asarray(inside)

    return Outline(axes[2], float(np.hypot(*outer) if boxy else max(outer)), covers)


def _half_sides(shape: reg.SkyRegion, prefix: str) -> tuple[float, float] | None:
    if (radius := getattr(shape, f"{prefix}radius", None)) is not None:
        return radius.to_value("rad"), radius.to_value("rad")
    if (width := getattr(shape, f"{prefix}width", None)) is None:
        return None
    height = getattr(shape, f"{prefix}height")
    return width.to_value("rad") / 2, height.to_value("rad") / 2


def _axes(shape: reg.SkyRegion, frame: BaseCoordinateFrame) -> Vectors:
    """Return the directions of a shape's width, height and centre, as rows.

    Its angle turns the width from west to north, in the frame of its own centre.
    """
    lon, lat = _angles(shape.center)
    west = np.array([np.sin(lon), -np.cos(lon), 0])
    center = np.array(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )
    angle = 0.0 if isinstance(shape, _ROUND) else shape.angle.to_value("rad")
    along = np.cos(angle) * west + np.sin(angle) * np.cross(west, center)
    points = np.array([center, _unit(center + _STEP * along)])
    center, ahead = _transformed(points, shape.center.frame, frame)
    across = _unit(np.cross(center, ahead))
    return np.array([np.cross(across, center), across, center])


def _angles(position: SkyCoord) -> tuple[Any, Any]:
    angles = position.data.represent_as(UnitSphericalRepresentation)
    lon, lat = angles.lon.rad, angles.lat.rad
    if not np.isfinite([lon, lat]).all():
        raise ValueError("a region has NaN for a position; correct or remove it")
    return lon, lat


def _vectors(position: SkyCoord) -> Vectors:
    lon, lat = _angles(position)
    return np.stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1
    )


def _unit(vectors: Vectors) -> Vectors:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def _transformed(
    vectors: Vectors, own: BaseCoordinateFrame, frame: BaseCoordinateFrame
) -> Vectors:
    if own.is_equivalent_frame(frame):
        return vectors
    data = UnitSphericalRepresentation.from_cartesian(
        CartesianRepresentation(vectors.T)
    )
    return _unit(own.realize_frame(data).transform_to(frame).cartesian.xyz.value.T)


def _polygon(corners: Vectors) -> Outline:
    if len(corners) < 3:
        raise ValueError(f"a polygon needs three corners, but has {len(corners)}")
    if (np.linalg.norm(corners + np.roll(corners, 1, axis=0), axis=-1) < 1e-9).any():
        raise ValueError(
            "a polygon has an edge between opposite points of the sky, which could run "
            "anywhere; add a corner between them"
        )
    # The odd weights keep the centre off pixel centres and lines of symmetry.
    size = np.ptp(corners, axis=0).max()
    center = _unit(corners.mean(axis=0) + size * np.array([1.3e-3, 2.9e-3, 4.7e-3]))
    odd = functools.partial(_crossed_oddly, corners, center)
    if (corners @ center).min() > 0:
        chord = np.linalg.norm(corners - center, axis=-1).max()
        return Outline(center, float(2 * np.arcsin(chord / 2)), odd)
    larger = odd(_even_directions(20_000)).mean() > 0.5
    return Outline(center, np.pi, lambda v: (odd(v) != larger) & ~np.isnan(v[..., 0]))


def _crossed_oddly(
    corners: Vectors, center: Vectors, directions: Vectors
) -> NDArray[np.bool_]:
    """Return whether the way from each direction to ``-center`` crosses oddly often."""
    odd = np.zeros(directions.shape[:-1], dtype=bool)
    start = corners[-1]
    start_ahead = directions @ np.cross(start, center) > 0
    for end in corners:
        end_ahead = directions @ np.cross(end, center) > 0
        normal = np.cross(start, end - start)
        if normal @ center > 0:
            odd ^= end_ahead & ~start_ahead & (directions @ normal > 0)
        elif normal @ center < 0:
            odd ^= start_ahead & ~end_ahead & (directions @ normal < 0)
        start, start_ahead = end, end_ahead
    return odd


def _even_directions(number: int) -> Vectors:
    """Return a Fibonacci lattice, whose points each stand for the same area."""
    index = np.arange(number) + 0.5
    z, lon = 1 - 2 * index / number, np.pi * (1 + np.sqrt(5)) * index
    return np.stack(
        [np.sqrt(1 - z**2) * np.cos(lon), np.sqrt(1 - z**2) * np.sin(lon), z], -1
    )
