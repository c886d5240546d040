"""The colourings of one row, and the blocks in which half-tables are kept.

E counts black pairs that share an edge. K counts all-black 2 x 2 blocks, less those
with just a black diagonal. Then P = 4A - 2E and Euler = A - E + K.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class RowGroup(NamedTuple):
    """The rows, as bit patterns, with equal numbers of black pixels and pairs.

    Of two mirror images, ``rows`` has the lower and ``mirrors`` the other.
    """

    pixels: int
    pairs: int
    rows: NDArray[np.int64]
    mirrors: NDArray[np.int64]

    @property
    def key(self) -> tuple[int, int]:
        """What tells the group from the others."""
        return self.pixels, self.pairs


class Block(NamedTuple):
    """The colourings of one area above each row of a group.

    ``ways[i, j]`` of them lie above row i and have (E, K) = ``cells[:, j]``. That
    includes their contact with the row, but not the row's own pixels and pairs.
    """

    cells: NDArray[np.int64]
    ways: NDArray[np.float64]

    @classmethod
    def without_rows(cls, group: RowGroup) -> "Block":
        """Return the block of the window's first row, above which lies nothing."""
        return cls(np.zeros((2, 1), dtype=np.int64), np.ones((len(group.rows), 1)))


def row_groups(window: int) -> list[RowGroup]:
    """Sort all rows of ``window`` pixels into groups."""
    rows = np.arange(2**window, dtype=np.int64)
    bits = (rows[:, None] >> np.arange(window)) & 1
    mirrors = bits[:, ::-1] @ (1 << np.arange(window))
    pixels, pairs = bits.sum(axis=1), (bits[:, 1:] & bits[:, :-1]).sum(axis=1)
    groups = []
    for n_pixels, n_pairs in np.unique([pixels, pairs], axis=1).T.tolist():
        member = (pixels == n_pixels) & (pairs == n_pairs) & (rows <= mirrors)
        groups.append(RowGroup(n_pixels, n_pairs, rows[member], mirrors[member]))
    return groups
