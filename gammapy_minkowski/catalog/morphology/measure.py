"""The shape of a detection at half of its maximum, and at other levels, with errors."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .brightness import Brightness
from .contours import ContourFunctionals, Contours
from .patch import Array

HALF = 0.5
FUNCTIONALS = ("area", "perimeter", "euler")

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
    levels = HALF, HALF * brightness.plain_maximum
    found, plain = map(_observed(brightness).functionals, levels)
    draws = _resampled(brightness).functionals(HALF)
    area, perimeter, euler = _estimates(found, plain, draws)
    floor = _GRID_ERROR * (brightness.step * perimeter.value / (2 * area.value)) ** 2
    estimates = [
        Estimate(area.value, math.hypot(area.error, 2 * floor * area.value)),
        Estimate(perimeter.value, math.hypot(perimeter.error, floor * perimeter.value)),
        euler,
        *_elongation(complex(found.stretch[0]), draws.stretch, floor),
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
    rows = [
        _estimates(
            observed.functionals(level),
            observed.functionals(level * brightness.plain_maximum),
            resampled.functionals(level),
        )
        for level in levels
    ]
    return dict(zip(FUNCTIONALS, np.transpose(rows, (1, 2, 0)), strict=True))


def _observed(brightness: Brightness) -> Contours:
    return Contours(brightness.isolated(), brightness.x, brightness.y)


def _resampled(brightness: Brightness) -> Contours:
    return Contours(brightness.resampled(), brightness.x, brightness.y)


def _spread(deviations: Array) -> float:
    """Return the distance from 0 within which 68% of the deviations lie."""
    return float(np.quantile(np.abs(deviations), _ONE_SIGMA))


def _odd_spread(draws: Array) -> float:
    """Return the spread of that part of the draws which changes sign with the noise.

    A draw holds the noise twice, once from the data. The other part is what the two
    make together, such as islands that the data alone would seldom show.
    """
    added, subtracted = draws.reshape(2, -1)
    return _spread((added - subtracted) / 2)


def _estimates(
    found: ContourFunctionals, plain: ContourFunctionals, draws: ContourFunctionals
) -> list[Estimate]:
    """Return the area, the perimeter and the Euler characteristic.

    ``plain`` is the set that the maximum would give with its noise left in. That
    correction is rough, so all of it counts as an error.
    """
    area, perimeter = (
        Estimate(float(own[0]), math.hypot(_odd_spread(drawn), own[0] - other[0]))
        for own, other, drawn in zip(found[:2], plain[:2], draws[:2], strict=True)
    )
    euler = float(found.euler[0])
    spread = math.sqrt(np.mean((draws.euler - euler) ** 2))
    return [area, perimeter, Estimate(euler, spread)]


def _elongation(
    stretch: complex, draws: NDArray[np.complex128], floor: float
) -> list[Estimate]:
    """Return the elongation and the position angle.

    Noise in any direction makes a round set look elongated. As for a degree of
    polarisation, that bias is removed by subtracting the noise in quadrature.
    """
    size, turn = abs(stretch), np.angle(stretch)
    deviations = np.nan_to_num(draws) * np.exp(-1j * turn) - size  # NaN: set is gone
    parts = deviations.real, deviations.imag
    along, across = (math.hypot(_spread(part), floor) for part in parts)
    elongation = math.exp(math.sqrt(max(0, size**2 - across**2)))
    longer, turned = (part * _odd_spread(part) / (_spread(part) or 1) for part in parts)
    wobble = _spread(np.arctan2(turned, size + longer))
    wobble = math.hypot(wobble, math.atan2(floor, size))
    return [
        Estimate(elongation, elongation * along),
        Estimate(math.degrees(turn / 2) % 180, min(math.degrees(wobble / 2), 90)),
    ]
