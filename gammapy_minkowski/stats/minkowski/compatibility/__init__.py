"""The compatibility C of a shape with the background (Klatt & Mecke II, Eq. 1).

C is the summed probability of all macrostates that are no more probable than the
observed one. There is one way to sum it for each kind of subset of the functionals.
"""

import threading
import weakref
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ....dos.table import DensityOfStates
from ..footprint import n_pixels
from .area_only import AreaOnly
from .with_area import WithArea
from .without_area import WithoutArea


class Compatibility(Protocol):
    """Sums C for a batch of windows."""

    def __call__(
        self,
        starts: NDArray[np.int64],
        shapes: NDArray[np.int64],
        tails: NDArray[np.float64],
        enough: NDArray[np.float64] | None,
        log_c: NDArray[np.float64],
    ) -> int:
        """Fill ``log_c``, and return the number of shapes that the table lacks.

        Window w has the rows ``starts[w]:starts[w + 1]``. A row of ``shapes`` is the
        threshold, area, perimeter and Euler characteristic, and one of ``tails`` is
        ln p and ln(1 - p).

        Unless ``enough`` is `None`, only each window's least C counts, and rows that
        cannot have it may get 0. A window whose -ln C is sure to pass ``enough[w]``
        may then get any value from that up to the true one.
        """


_prepared: weakref.WeakKeyDictionary[
    DensityOfStates, dict[tuple[str, ...], Compatibility]
] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def prepare(
    window: int,
    functionals: tuple[str, ...],
    dos: DensityOfStates | None,
    window_shape: str = "square",
) -> Compatibility:
    """Arrange a table for look-ups, once for as long as it lives."""
    if dos is None:
        return AreaOnly(n_pixels(window, window_shape))
    with _lock:
        known = _prepared.setdefault(dos, {})
        if functionals not in known:
            kind = WithArea if "area" in functionals else WithoutArea
            known[functionals] = kind(
                dos, "perimeter" in functionals, "euler" in functionals
            )
        return known[functionals]
