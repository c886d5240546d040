"""Test sources in shapes that no fit knows, on plain arrays."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..utils.checks import root_seed

PIXEL_SHAPES = ("flat", "shell", "filament", "clumpy", "ripple")
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
N_CLUMPS = 8

_GAUSSIAN_REACH = 5 / FWHM_PER_SIGMA


def pixel_profile(
    shape: str,
    image_shape: tuple[int, int],
    width: float,
    detail: float,
    angle: float,
    center: tuple[float, float] | None,
    random_state: Any,
    wrap: bool,
) -> NDArray[np.float64]:
    """Return the share of a source's events in each pixel of an image.

    `make_source` describes the shapes. Lengths are in pixels, ``angle`` is in degrees,
    and ``center`` is (row, column), by default the image's middle. The absolute values
    add up to 1 if the whole source lies on the image. With ``wrap``, the last column
    is next to the first.
    """
    ny, nx = image_shape
    y, x = ((ny - 1) / 2, (nx - 1) / 2) if center is None else center
    turn = math.radians(angle)
    rows, columns, stamp = _stamp(shape, y, x, width, detail, turn, random_state)
    if wrap:
        columns = columns % nx
    on_y, on_x = (rows >= 0) & (rows < ny), (columns >= 0) & (columns < nx)
    image = np.zeros((ny, nx))
    np.add.at(image, np.ix_(rows[on_y], columns[on_x]), stamp[np.ix_(on_y, on_x)])
    return image


def _stamp(
    shape: str,
    y: float,
    x: float,
    width: float,
    detail: float,
    turn: float,
    random_state: Any,
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.float64]]:
    """Integrate the whole source over pixels, and name their rows and columns."""
    reach = {
        "clumpy": width / 2 + _GAUSSIAN_REACH * detail,
        "filament": math.hypot(width, detail) / 2,
    }.get(shape, width / 2)
    rows, columns = (
        np.arange(math.floor(value - reach + 0.5), math.ceil(value + reach + 0.5))
        for value in (y, x)
    )
    steps = math.ceil(max(8 / detail, 128 / width))
    offsets = (np.arange(steps) + 0.5) / steps - 0.5
    dy = (rows[:, None] + offsets - y).reshape(-1, 1)
    dx = (columns[:, None] + offsets - x).reshape(1, -1)
    fine = _brightness(shape, dy, dx, width, detail, turn, random_state)
    stamp = fine.reshape(len(rows), steps, len(columns), steps).mean(axis=(1, 3))
    if shape == "ripple":
        stamp -= np.abs(stamp) * stamp.sum() / np.abs(stamp).sum()
    return rows, columns, stamp / np.abs(stamp).sum()


def _brightness(
    shape: str,
    dy: NDArray[np.float64],
    dx: NDArray[np.float64],
    width: float,
    detail: float,
    turn: float,
    random_state: Any,
) -> NDArray[Any]:
    """Evaluate a shape, at any scale, on a column and a row of offsets."""
    if shape == "clumpy":
        generator = np.random.default_rng(root_seed(random_state))
        radii = (width - detail) / 2 * np.sqrt(generator.random(N_CLUMPS))
        places = radii * np.exp(2j * np.pi * generator.random(N_CLUMPS))
        return _bell(dy - places.imag, detail) @ _bell(dx.T - places.real, detail).T
    if shape == "shell":
        radius = np.hypot(dy, dx)
        return (radius < width / 2) & (radius >= width / 2 - detail)
    square = (np.abs(dy) < width / 2) & (np.abs(dx) < width / 2)
    if shape == "flat":
        return square
    across = dy * math.cos(turn) - dx * math.sin(turn)
    if shape == "ripple":
        return np.where(square, np.sin(np.pi * across / detail), 0)
    along = dy * math.sin(turn) + dx * math.cos(turn)
    return (np.abs(along) < width / 2) & (np.abs(across) < detail / 2)


def _bell(offset: NDArray[np.float64], fwhm: float) -> NDArray[np.float64]:
    return np.exp(-0.5 * (offset * FWHM_PER_SIGMA / fwhm) ** 2)
