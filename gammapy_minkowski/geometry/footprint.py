"""The image of a round source in the pixels around it, on any grid."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..stats.psf import Psf
from ..utils.jit import helper, kernel
from .sky import Array, Sky, TangentPlane

_SHARPEST = 0.12  # pixels; a narrower PSF leaves the likelihood flat in position
_EXACT_BELOW = 0.8  # pixels; for a wider Gaussian a pixel acts as a Gaussian, to 0.5%
_CUT = 36.0  # squared sigmas, beyond which a Gaussian counts as 0
_ALIKE = 1.15  # variances within this ratio are evaluated as one


def resolvable(psf: Psf | None, sky: Sky) -> Psf:
    """Return ``psf``, or a point for `None`, no sharper than pixels can show."""
    least = _SHARPEST * sky.pixel_size
    if psf is None:
        return Psf.gaussian(least)
    return Psf(psf.weights, tuple(np.maximum(psf.sigmas, least)))


def reach(psf: Psf, variance: float, lost: float) -> float:
    """Return a radius that holds all but about the share ``lost`` of a source."""
    return math.sqrt(
        max(
            2 * (sigma**2 + variance) * math.log(max(weight / lost, 1))
            for weight, sigma in zip(psf.weights, psf.sigmas, strict=True)
        )
    )


@dataclass(frozen=True)
class Footprint:
    """The pixels within ``radius`` of the centre of ``plane``, in rising order.

    ``offsets`` holds their positions in degrees along the two sides of a pixel, whose
    lengths are ``sides``. ``turn`` takes east and north to these directions.
    """

    plane: TangentPlane
    radius: float
    pixels: NDArray[np.intp]
    offsets: Array
    areas: Array
    sides: tuple[float, float]
    turn: Array

    @classmethod
    def around(
        cls, sky: Sky, center: Array, radius: float, used: NDArray[Any] | None = None
    ) -> "Footprint":
        """Collect the pixels around a direction, or those of them that are ``used``."""
        plane = TangentPlane(center)
        pixels = sky.disc(plane.center, radius + 2 * sky.pixel_size)
        offsets = np.array(plane.project(sky.directions(pixels)))
        areas = np.nan_to_num(sky.solid_angles(pixels))
        step, area = np.array([sky.pixel_size, 0]), sky.pixel_size**2
        if len(pixels) > 1:  # the way to the nearest neighbour is one side of a pixel
            middle = np.square(offsets).sum(axis=0).argmin()
            steps = offsets - offsets[:, middle, None]
            lengths = np.square(steps).sum(axis=0)
            lengths[lengths < 1e-8 * area] = np.inf
            step, area = steps[:, lengths.argmin()], areas[middle] or area
        side = max(math.hypot(*step), 1e-4 * sky.pixel_size)
        turn = np.array([step, [-step[1], step[0]]]) / side
        if used is not None:
            kept = used[pixels]
            pixels, offsets, areas = pixels[kept], offsets[:, kept], areas[kept]
        pixels, offsets = pixels.astype(np.intp), np.ascontiguousarray(turn @ offsets)
        return cls(plane, radius, pixels, offsets, areas, (side, area / side), turn)

    def direction(self, x: float, y: float) -> Array:
        """Return the direction of an offset along the pixels' sides."""
        return self.plane.deproject(*(self.turn.T @ (x, y)))

    def image(self, psf: Psf, variance: float, x: float = 0, y: float = 0) -> Array:
        """Return each pixel's share of a Gaussian source at an offset, behind ``psf``.

        Three more columns hold its derivatives by ``x``, ``y`` and ``variance``.
        """
        weights: list[float] = []
        variances: list[float] = []
        for sigma, weight in sorted(zip(psf.sigmas, psf.weights, strict=True)):
            own = sigma**2 + variance
            if variances and own < _ALIKE * variances[-1]:
                weights[-1] += weight
                variances[-1] += (own - variances[-1]) * weight / weights[-1]
            else:
                weights.append(weight)
                variances.append(own)
        gaussians = np.array([weights, variances])
        return _image(
            self.offsets, self.areas, gaussians, float(x), float(y), *self.sides
        )


@helper
def _across_pixel(
    offset: float, side: float, variance: float
) -> tuple[float, float, float]:
    """Return a Gaussian's mean over a pixel, and its slopes in centre and variance."""
    scale = 1 / math.sqrt(2 * variance)
    low, high = (offset - side / 2) * scale, (offset + side / 2) * scale
    norm = scale / (math.sqrt(math.pi) * side)
    left, right = norm * math.exp(-low * low), norm * math.exp(-high * high)
    mean = (math.erf(high) - math.erf(low)) / (2 * side)
    return mean, left - right, (low * left - high * right) * scale


@kernel
def _image(
    offsets: Array,
    areas: Array,
    gaussians: Array,
    x: float,
    y: float,
    width: float,
    height: float,
) -> Array:
    """Sum the Gaussians, whose weights and variances are the rows of ``gaussians``."""
    result = np.zeros((len(areas), 4))
    for j in range(gaussians.shape[1]):
        weight, variance = gaussians[0, j], gaussians[1, j]
        exact = variance < (_EXACT_BELOW * max(width, height)) ** 2
        p, q = 1 / (variance + width**2 / 12), 1 / (variance + height**2 / 12)
        norm = weight * math.sqrt(p * q) / (2 * math.pi)
        for i in range(len(areas)):
            u, v = offsets[0, i] - x, offsets[1, i] - y
            square = p * u * u + q * v * v
            if square > _CUT:
                continue
            if exact:
                f, f_x, f_variance = _across_pixel(u, width, variance)
                g, g_y, g_variance = _across_pixel(v, height, variance)
                scale = weight * areas[i]
                result[i, 0] += scale * f * g
                result[i, 1] += scale * f_x * g
                result[i, 2] += scale * f * g_y
                result[i, 3] += scale * (f_variance * g + f * g_variance)
            else:
                value = norm * areas[i] * math.exp(-0.5 * square)
                result[i, 0] += value
                result[i, 1] += value * p * u
                result[i, 2] += value * q * v
                result[i, 3] += value * 0.5 * ((p * u) ** 2 + (q * v) ** 2 - p - q)
    return result
