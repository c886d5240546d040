"""A rectangle of an image with the margin that its windows need."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Tile:
    """The pixels under the windows of ``rows`` x ``columns`` in one image.

    The window of the tile's own pixel (y, x) starts at (y, x) in these arrays, which
    are 0 where a pixel is masked or off the map. ``places`` numbers the pixels of the
    whole image and its surroundings, for the random draws.
    """

    image: int
    rows: slice
    columns: slice
    window: int
    counts: NDArray[np.int32]
    background: NDArray[np.float64]
    known: NDArray[np.float64]
    places: NDArray[np.int64]

    def own(self, array: NDArray[Any]) -> NDArray[Any]:
        """Strip the margin from one of the tile's arrays."""
        before, after = self.window // 2, (self.window - 1) // 2
        return array[before : len(array) - after, before : array.shape[1] - after]


@dataclass(frozen=True)
class Images:
    """The input of a scan, as `scan` describes it."""

    counts: NDArray[Any]
    background: NDArray[Any]
    known: NDArray[Any] | None
    wrap: bool

    def tile(self, image: int, rows: slice, columns: slice, window: int) -> Tile:
        """Cut out a tile; the slices must lie within the image."""
        _, height, width = self.counts.shape
        before, after = window // 2, (window - 1) // 2
        y = np.arange(rows.start - before, rows.stop + after)
        x = np.arange(columns.start - before, columns.stop + after)
        if self.wrap and width >= window:  # no window may hold a pixel twice
            x %= width
        on_y, on_x = (y >= 0) & (y < height), (x >= 0) & (x < width)
        y_source, x_source = y.clip(0, height - 1), x.clip(0, width - 1)

        def cut(array: NDArray[Any]) -> NDArray[Any]:
            return np.asarray(array[image][y_source[:, None], x_source])

        background = cut(self.background)
        real = (background > 0) & on_y[:, None] & on_x
        known = 0.0 if self.known is None else cut(self.known)
        counts = np.where(real, cut(self.counts), 0)
        return Tile(
            image,
            rows,
            columns,
            window,
            (np.rint(counts) if counts.dtype.kind == "f" else counts).astype(np.int32),
            np.where(real, background, 0).astype(np.float64),
            np.where(real, known, 0).astype(np.float64),
            ((y[:, None] + window) << 31) + (x + window),
        )
