"""What the search needs to know of its pixels."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from .groups import Runs

Floats = NDArray[Any]  # in single or double precision
Tile = Any  # an index into an image, such as a pair of slices


class Grid(Protocol):
    """Smoothing and neighbours. Lengths are in units of the root of a pixel's area."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an image."""

    def tiles(self, used: NDArray[np.bool_], sigma: float) -> list[Tile]:
        """Return disjoint parts that cover ``used``, each a task of its own."""

    def smooth(
        self,
        images: Sequence[Floats],
        powers: Sequence[int],
        sigma: float,
        tile: Tile,
    ) -> list[Floats]:
        """Sum each whole image around the pixels of ``tile``.

        The weights are exp(-r^2 / 2 sigma^2), raised to the image's power. They are
        never negative, and do not depend on the tile. The sums of an image in single
        precision may have that too, which is faster.
        """

    def ordered(self, used: NDArray[np.bool_]) -> NDArray[np.integer]:
        """Return the flat indices of ``used``, in an order that follows the sky."""

    def neighbours(self, pixels: NDArray[np.intp]) -> NDArray[np.intp]:
        """Return the flat indices of the 8 pixels around each, in rows; -1 for none.

        The rows go round the pixel, and the even ones share a side with it.
        """

    def runs(self, selected: NDArray[np.bool_]) -> Runs:
        """Return the ``selected`` pixels, grouped with all that they touch."""

    def label(self, selected: NDArray[np.bool_]) -> NDArray[np.integer]:
        """Return a positive number for each pixel, which it shares with all it touches.

        Pixels touch at corners too. Those that are not ``selected`` get 0.
        """
