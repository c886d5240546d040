"""Checks of the numbers in one image of counts, background or known sources."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..utils.limits import MAX_COUNTS

_WHOLE_TOLERANCE = 1e-3
_NEGATIVE_NOISE = 1e-5  # as a convolution in single precision leaves it
_ROUNDING = 1e-6  # negative values below this share of the largest are noise


def whole_counts(name: str, counts: NDArray[Any]) -> NDArray[Any]:
    """Return counts without their rounding noise, or refuse them."""
    check_limit(name, counts.max())
    if counts.min() < -_WHOLE_TOLERANCE:
        raise ValueError(
            f"{name} must not be negative, but hold {counts.min():g}; pass the "
            "observed counts, not an excess or a residual"
        )
    whole: NDArray[Any] = np.rint(counts)
    error = np.abs(counts - whole)
    if error.max() > _WHOLE_TOLERANCE:
        raise ValueError(
            f"{name} must be whole numbers, but hold {counts.flat[error.argmax()]:g}; "
            "reprojected, smoothed or predicted (Asimov) counts are not Poisson. Bin "
            "the events on this grid, or draw counts with dataset.fake()"
        )
    return whole


def check_background(name: str, background: NDArray[Any]) -> None:
    """Refuse clearly negative values, and set those from rounding to 0."""
    low, high = background.min(), background.max()
    if np.isinf(high):
        check_limit(name, high)
    if low < -_NEGATIVE_NOISE * max(high, 1):
        raise ValueError(
            f"{name} must not be negative, but is {low:g} in a pixel that is used; "
            "mask such pixels, or correct the model"
        )
    if low < 0:
        np.maximum(background, 0, out=background)


def check_known(background: NDArray[Any], known: NDArray[Any]) -> None:
    """Refuse an expectation that is negative by more than rounding."""
    expected = background + known
    check_limit("background plus known_sources", expected.max())
    if expected.min() < -_ROUNDING * expected.max():
        raise ValueError(
            f"background plus known_sources falls below zero, to {expected.min():g} "
            "counts; a negative source model must not outweigh the background"
        )


def check_limit(name: str, largest: float) -> None:
    """Refuse more counts in a pixel than can be handled."""
    if largest > MAX_COUNTS:
        raise ValueError(
            f"{name}: {largest:g} in one pixel is over the limit of {MAX_COUNTS:.0e} "
            "counts; mask that pixel, or use smaller pixels"
        )
