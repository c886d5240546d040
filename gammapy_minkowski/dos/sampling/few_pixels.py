"""Count the areas near 0 and near the window's size, image by image."""

import numpy as np
from numpy.typing import NDArray

from ...utils.jit import kernel
from ..checkpoint import Record
from .lattice import make_lattice

MOST_PIXELS = 3  # of the rarer colour: 1e7 images at 20 x 20


@kernel
def _count(
    n_flips: int,
    cell: int,
    codes: NDArray[np.uint16],
    pixels: NDArray[np.int64],
    neighbours: NDArray[np.int64],
    shift_of_code: NDArray[np.int64],
    ways: NDArray[np.float64],
) -> None:
    """Add to ``ways`` each image that ``n_flips`` flips of different pixels give."""
    chosen = np.zeros(n_flips + 1, dtype=np.int64)
    depth = 0
    while True:
        if depth == n_flips:
            ways[cell] += 1.0
        if depth < n_flips and chosen[depth] < len(pixels):
            pixel = pixels[chosen[depth]]
            cell += shift_of_code[codes[pixel]]
            chosen[depth + 1] = chosen[depth] + 1
            depth += 1
        elif depth > 0:
            depth -= 1
            pixel = pixels[chosen[depth]]
            cell -= shift_of_code[codes[pixel]]
            chosen[depth] += 1
        else:
            return
        for bit in range(9):
            codes[pixel - neighbours[bit]] ^= 1 << bit


def is_countable(window: int, area: int) -> bool:
    """Tell whether `count_area` is quick."""
    return min(area, window**2 - area) <= MOST_PIXELS


def count_area(window: int, area: int) -> Record:
    """Return the exact rows of one area."""
    lattice = make_lattice(window)
    image = np.zeros((window + 2) ** 2, dtype=np.uint8)
    n_flips, shifts = area, lattice.shift_of_code()
    if 2 * area > window**2:
        image[lattice.pixels] = 1
        n_flips, shifts = window**2 - area, -shifts
    ways = np.zeros(lattice.n_cells)
    cell, codes = lattice.cell(image), lattice.codes(image)
    _count(n_flips, cell, codes, lattice.pixels, lattice.neighbours, shifts, ways)
    cells = np.flatnonzero(ways)
    return lattice.columns(area, cells, ways[cells], np.zeros(len(cells)))
