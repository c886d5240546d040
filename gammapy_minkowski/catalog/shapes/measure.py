"""The shape of a detection at half of its maximum, and at other levels, with errors."""

import math
from typing import NamedTuple

import numpy as np

from .brightness import Brightness
from .contours import Contours, Functionals
from .patch import Array

HALF = 0.5
FUNCTIONALS = ("area", "perimeter", "euler")

_RESAMPLES = (32, 100)
_BUDGET = 1_000_000  # nodes in all resampled images, within those limits
_ONE_SIGMA = 0.6827
# What the grid itself does to a length or an axis ratio, over (step / radius)².
_GRID_ERROR = 0.18


class Estimate(NamedTuple):
    """A value and its 68% error."""

    value: float
    error: float


class Shape(NamedTuple):
    """The set above half maximum, in degrees. The angle runs from north to east."""

    area: Estimate
    perimeter: Estimate
    euler: Estimate
    elongation: Estimate
    position_angle: Estimate
    centroid: tuple[float, float]
    rings: list[Array]
    truncated: bool


def outline(brightness: Brightness) -> list[Array]:
    """Return the closed contours at half maximum, as (east, north), longest first."""
    return sorted(_observed(brightness).rings(HALF), key=len, reverse=True)


def measure_shape(brightness: Brightness) -> Shape:
    """Measure the set above half maximum, with errors from Poisson resampling."""
    found = _observed(brightness).functionals(HALF)
    draws = _resampled(brightness).functionals(HALF)
    area, perimeter, euler = (float(getattr(found, name)[0]) for name in FUNCTIONALS)
    floor = _GRID_ERROR * (brightness.step * perimeter / (2 * area)) ** 2
    estimates = [
        Estimate(area, math.hypot(_scatter(draws.area, area), 2 * floor * area)),
        Estimate(
            perimeter,
            math.hypot(_scatter(draws.perimeter, perimeter), floor * perimeter),
        ),
        Estimate(round(euler), math.sqrt(np.mean((draws.euler - euler) ** 2))),
        *_elongation(complex(found.stretch[0]), draws, floor),
    ]
    if not brightness.has_excess:
        estimates = [Estimate(value, math.nan) for value, _ in estimates]
    centroid = float(found.centroid[0].real), float(found.centroid[0].imag)
    return Shape._make(
        [*estimates, centroid, outline(brightness), brightness.truncated]
    )


def level_curves(brightness: Brightness, levels: Array) -> dict[str, Array]:
    """Return each functional's values, and its errors in a second row."""
    observed, resampled = _observed(brightness), _resampled(brightness)
    values = np.array([observed.functionals(level)[:3] for level in levels])
    draws = np.array([resampled.functionals(level)[:3] for level in levels])
    errors = _scatter(draws, values)
    errors[:, 2] = np.sqrt(np.mean((draws - values)[:, 2] ** 2, axis=-1))
    return {
        name: np.array([values[:, i, 0], errors[:, i]])
        for i, name in enumerate(FUNCTIONALS)
    }


def _observed(brightness: Brightness) -> Contours:
    return Contours(brightness.isolated(), brightness.x, brightness.y)


def _resampled(brightness: Brightness) -> Contours:
    size = int(np.clip(_BUDGET // brightness.image.size, *_RESAMPLES))
    return Contours(brightness.resampled(size), brightness.x, brightness.y)


def _scatter(draws: Array, value: float | Array) -> Array:
    """Return the distance from the measured value within which 68% of the draws lie."""
    return np.asarray(np.quantile(np.abs(draws - value), _ONE_SIGMA, axis=-1))


def _elongation(stretch: complex, draws: Functionals, floor: float) -> list[Estimate]:
    """Return the elongation and the position angle.

    Noise in any direction makes a round set look elongated. As for a degree of
    polarisation, that bias is removed by subtracting the noise in quadrature.
    """
    turn = np.angle(stretch)
    others = draws.stretch[draws.area > 0] * np.exp(-1j * turn)
    if not len(others):
        others = np.full(1, complex(math.nan))
    along = math.hypot(_scatter(others.real, abs(stretch)), floor)
    across = math.hypot(_scatter(others.imag, 0), floor)
    elongation = math.exp(math.sqrt(max(0, abs(stretch) ** 2 - across**2)))
    wobble = math.hypot(_scatter(np.angle(others), 0), math.atan2(floor, abs(stretch)))
    return [
        Estimate(elongation, elongation * along),
        Estimate(math.degrees(turn / 2) % 180, math.degrees(wobble / 2)),
    ]
