"""The steps of the method, on plain arrays."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...dos.columns import MIN_WINDOW
from ...dos.table import DensityOfStates
from ...utils.checks import check_number, root_seed
from ...utils.limits import MAX_COUNTS
from . import compatibility
from .correction import correct_pixels, stream_key
from .scan import warn_of_missing
from .settings import FUNCTIONALS, ScanSettings
from .trials import LN10

__all__ = ["correct_counts", "deviation_strength", "minkowski_functionals"]

_ROUNDING_NOISE = 1e-3


def minkowski_functionals(image: ArrayLike) -> tuple[int, int, int]:
    """Measure a black-and-white image.

    Outside the image is white, and black pixels that touch at a corner are connected.

    Parameters
    ----------
    image : array_like
        A 2D array of any shape: `True` or 1 is black, `False` or 0 is white.

    Returns
    -------
    area, perimeter, euler : int
        The number of black pixels, the number of edges between black and white, and
        the number of clusters minus that of holes.

    Examples
    --------
    >>> from gammapy_minkowski import minkowski_functionals
    >>> minkowski_functionals([[1, 1, 1], [1, 0, 1], [1, 1, 1]])
    (8, 16, 0)
    """
    black = np.pad(_black_and_white(image), 1)
    across, down = black[:, 1:] | black[:, :-1], black[1:] | black[:-1]
    pixels, edges = int(black.sum()), int(across.sum() + down.sum())
    corners = int((across[1:] | across[:-1]).sum())
    return pixels, 2 * edges - 4 * pixels, corners - edges + pixels


def deviation_strength(
    image: ArrayLike, p: float, dos: DensityOfStates | None = None
) -> float:
    """Tell how unlikely the shape of one black-and-white image is.

    This is D = -log10 C (Klatt & Mecke II, Eq. 2) of the joint test, without a
    correction for trials.

    Parameters
    ----------
    image : array_like
        A square array: `True` or 1 is black, `False` or 0 is white.
    p : float
        The probability that a pixel is black, strictly between 0 and 1.
    dos : DensityOfStates, optional
        The table for the image's size; by default the bundled one.

    Returns
    -------
    float
        The deviation strength.

    Examples
    --------
    >>> import numpy as np
    >>> from gammapy_minkowski import deviation_strength
    >>> round(deviation_strength(np.ones((3, 3)), p=0.1), 6)
    9.0
    """
    black = _black_and_white(image)
    if black.shape[0] != black.shape[1] or len(black) < MIN_WINDOW:
        raise ValueError(f"image must be square and at least 2 x 2, got {black.shape}")
    p = check_number("p", p, 0, 1, bounds="()")
    if not isinstance(dos, DensityOfStates | None):
        raise TypeError(
            f"dos must be a DensityOfStates, got {dos!r}; see DensityOfStates.read"
        )
    if dos is not None and dos.window != len(black):
        raise ValueError(f"dos is for window {dos.window}, but image is {black.shape}")
    table = ScanSettings(len(black)).table(dos)
    log_c = np.empty(1)
    n_missing = compatibility.prepare(len(black), FUNCTIONALS, table)(
        np.array([0, 1]),
        np.array([[1, *minkowski_functionals(black)]]),
        np.array([[np.log(p), np.log1p(-p)]]),
        None,
        log_c,
    )
    warn_of_missing(n_missing)
    return float(-log_c[0] / LN10) if log_c[0] < -1e-9 else 0.0


def correct_counts(
    counts: ArrayLike, expected: ArrayLike, target: ArrayLike, random_state: Any = 0
) -> NDArray[np.int64]:
    """Turn Poisson counts of one expectation into Poisson counts of another.

    Where ``expected`` exceeds ``target``, each event is kept with probability
    ``target / expected``. Elsewhere, Poisson(``target - expected``) events are added.

    Parameters
    ----------
    counts : array_like
        Whole numbers from 0 to 1e9, of any shape.
    expected, target : array_like
        The expected counts before and after, from 0 to 1e9. They are broadcast to
        the shape of ``counts``.
    random_state : int, str, numpy.random.Generator or numpy.random.RandomState
        The seed, as for `MinkowskiMapEstimator`.

    Returns
    -------
    numpy.ndarray
        The corrected counts, as a new array.

    Examples
    --------
    >>> from gammapy_minkowski import correct_counts
    >>> correct_counts([4, 7, 5], expected=5.0, target=[5.0, 5.0, 0.0])
    array([4, 7, 0])
    """
    values = _amounts("counts", counts, np.shape(counts), -_ROUNDING_NOISE)
    if np.any(np.abs(values - np.rint(values)) > _ROUNDING_NOISE):
        raise ValueError("counts must be whole numbers: give the events as detected")
    corrected = np.rint(values).astype(np.int32)
    correct_pixels(
        corrected,
        _amounts("expected", expected, np.shape(counts), 0.0),
        _amounts("target", target, np.shape(counts), 0.0),
        np.arange(len(corrected)),
        stream_key(root_seed(random_state)),
    )
    return corrected.astype(np.int64).reshape(np.shape(counts))


def _numbers(name: str, values: ArrayLike) -> NDArray[Any]:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; fill them first")
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of numbers, got {array.dtype} values")
    return array


def _black_and_white(image: ArrayLike) -> NDArray[np.bool_]:
    array = _numbers("image", image)
    if array.ndim != 2:
        raise ValueError(f"image must be 2D, got the shape {array.shape}")
    if not np.all((array == 0) | (array == 1)):
        raise ValueError(
            "image must hold only 0 and 1, or booleans; for counts, pass "
            "counts >= threshold"
        )
    return array.astype(bool)


def _amounts(
    name: str, values: ArrayLike, shape: tuple[int, ...], low: float
) -> NDArray[np.float64]:
    """Return a flat copy of ``values``, broadcast to ``shape``."""
    array = _numbers(name, values).astype(np.float64)
    if not np.all((array >= low) & (array <= MAX_COUNTS)):
        raise ValueError(f"{name} must be finite and from 0 to {MAX_COUNTS:.0e}")
    try:
        return np.broadcast_to(array, shape).flatten()
    except ValueError:
        raise ValueError(
            f"{name} has the shape {array.shape}, which does not fit counts of {shape}"
        ) from None
