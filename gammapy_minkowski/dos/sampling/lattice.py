"""Images and macrostates in the flat form that the walks work on.

An image has a white frame and is stored row by row. A pixel's code holds the colours
of its 3 x 3 neighbourhood, and so decides what a flip does. A macrostate is a cell of
a flat grid over the black pairs E = 2A - P / 2 and the Euler characteristic, in which
every flip is a shift.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..checkpoint import Record

FRAME = 512
_MARGIN = 4  # one flip from any macrostate stays inside the grid


def _changes() -> NDArray[np.int64]:
    """Return, for each code, what a black centre adds to E and to Euler."""
    bits = ((np.arange(512)[:, None] >> np.arange(9)) & 1).reshape(512, 3, 3)
    pairs = bits[:, 1, ::2].sum(axis=1) + bits[:, ::2, 1].sum(axis=1)
    bits[:, 1, 1] = 0
    own_corners = sum(
        1 - bits[:, y : y + 2, x : x + 2].max(axis=(1, 2))
        for y in (0, 1)
        for x in (0, 1)
    )
    return np.stack([pairs, own_corners - (4 - pairs) + 1], axis=1)


#: The twelve kinds of flip as changes of (E, Euler), and the kind of each code.
KINDS, KIND_OF_CODE = np.unique(_changes(), axis=0, return_inverse=True)
KIND_OF_CODE = KIND_OF_CODE.ravel()  # NumPy 2.0.0 gives a column


class Lattice(NamedTuple):
    """The look-up tables of one window; make them with `make_lattice`."""

    window: int
    pixels: NDArray[np.int64]  # the places of the window's pixels in an image
    neighbours: NDArray[np.int64]  # the offset of each bit of a code
    shifts: NDArray[np.int64]  # how far each kind of flip to black moves the cell
    origin: int  # the cell of the white image
    stride: int  # the cells of one E
    n_cells: int

    def random_image(self, area: int, rng: np.random.Generator) -> NDArray[np.uint8]:
        """Return an image with ``area`` black pixels in random places."""
        image = np.zeros((self.window + 2) ** 2, dtype=np.uint8)
        image[rng.permutation(self.pixels)[:area]] = 1
        return image

    def codes(self, image: NDArray[np.uint8]) -> NDArray[np.uint16]:
        """Return the code of each pixel; those of the frame are from `FRAME` up."""
        codes = np.full(len(image), FRAME, dtype=np.uint16)
        around = image[self.pixels[:, None] + self.neighbours]
        codes[self.pixels] = around @ (1 << np.arange(9))
        return codes

    def cell(self, image: NDArray[np.uint8]) -> int:
        """Return the macrostate of an image, by adding its pixels in order."""
        earlier = self.codes(image)[image > 0] & 0b1111
        return self.origin + int(self.shift_of_code()[earlier].sum())

    def shift_of_code(self) -> NDArray[np.int64]:
        """Return how far the cell moves if a pixel of each code turns black."""
        shifts: NDArray[np.int64] = self.shifts[KIND_OF_CODE]
        return shifts

    def columns(
        self,
        area: int,
        cells: NDArray[np.int64],
        n_microstates: NDArray[np.float64],
        relative_error: NDArray[np.float64],
    ) -> Record:
        """Return the rows of a table for some cells of one area."""
        pairs, euler = np.divmod(cells, self.stride)
        return {
            "area": np.full(len(cells), area),
            "perimeter": 4 * area - 2 * (pairs - _MARGIN),
            "euler": euler - self.origin % self.stride,
            "n_microstates": n_microstates,
            "relative_error": relative_error,
        }


def colours(codes: NDArray[np.uint16]) -> NDArray[np.uint8]:
    """Return the image that has these codes."""
    return ((codes >> 4) & 1).astype(np.uint8)


def make_lattice(window: int) -> Lattice:
    """Return the tables of a window."""
    width, inner = window + 2, np.arange(1, window + 1)
    most_holes, most_clusters = window**2 // 2, ((window + 1) // 2) ** 2
    stride = most_holes + most_clusters + 2 * _MARGIN + 1
    steps = np.arange(-1, 2)
    return Lattice(
        window=window,
        pixels=(inner[:, None] * width + inner).ravel(),
        neighbours=(steps[:, None] * width + steps).ravel(),
        shifts=KINDS @ np.array([stride, 1]),
        origin=_MARGIN * stride + most_holes + _MARGIN,
        stride=stride,
        n_cells=(2 * window * (window - 1) + 2 * _MARGIN + 1) * stride,
    )
