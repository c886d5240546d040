"""Minkowski functionals and tensors of the sets above a level, from their contours."""

from typing import Any, NamedTuple, cast

import contourpy
import numpy as np
from numpy.typing import NDArray

from .patch import Array


class ContourFunctionals(NamedTuple):
    """The measures of a set in each image; all but the first three are NaN if empty.

    ``centroid`` is east + i north. ``stretch`` is ln(elongation) exp(2i angle), with
    the angle from north to east. Unlike those two, its noise is Gaussian for a round
    set too.
    """

    area: Array
    perimeter: Array
    euler: Array
    centroid: NDArray[np.complex128]
    stretch: NDArray[np.complex128]


class Contours:
    """Sub-pixel contours of a stack of images, which are low all along their borders.

    ``x`` and ``y`` are evenly spaced and rise. The images are traced as one tall one,
    so that a hundred of them need no more calls than one.
    """

    def __init__(self, images: Array, x: Array, y: Array) -> None:
        self._n_images, self._height = images.shape[:2]
        self._origin, self._steps = np.array([x[0], y[0]]), [x[1] - x[0], y[1] - y[0]]
        self._tracer = contourpy.contour_generator(
            z=images.reshape(-1, len(x)),
            line_type=contourpy.LineType.ChunkCombinedOffset,
            corner_mask=False,
        )

    def rings(self, level: float) -> list[Array]:
        """Return the closed curves, as (x, y), with the set on their left."""
        points, offsets, _ = self._trace(level)
        return np.split(points, offsets[1:-1]) if len(points) else []

    def functionals(self, level: float) -> ContourFunctionals:
        """Measure each image's set, by Green's theorem along its contours."""
        points, offsets, images = self._trace(level)
        starts = offsets[:-1]
        (x, y), (u, v) = points.T, np.roll(points, -1, axis=0).T
        is_side = np.ones(len(points))
        is_side[offsets[1:] - 1] = 0  # the step from one ring to the next
        cross = (x * v - u * y) * is_side
        terms = [
            cross / 2,
            np.hypot(u - x, v - y) * is_side,
            cross * (x + u) / 6,
            cross * (y + v) / 6,
            cross * (x * x + x * u + u * u) / 12,
            cross * (y * y + y * v + v * v) / 12,
            cross * (2 * x * y + x * v + u * y + 2 * u * v) / 24,
        ]
        rings = [np.add.reduceat(term, starts) for term in terms]
        euler, area, perimeter, *moments = (
            np.bincount(images, values, self._n_images).astype(float)
            for values in (np.sign(rings[0]), *rings)
        )
        mx, my, xx, yy, xy = np.array(moments) / np.where(area > 0, area, np.nan)
        xx, yy, xy = xx - mx * mx, yy - my * my, xy - mx * my
        skew = yy - xx + 2j * xy
        # The eigenvalues of the tensor are half of its trace, plus or minus |skew|.
        contrast = np.minimum(np.abs(skew) / np.maximum(xx + yy, 1e-300), 1 - 1e-12)
        stretch = np.arctanh(contrast) * np.exp(1j * np.angle(skew))
        return ContourFunctionals(area, perimeter, euler, mx + 1j * my, stretch)

    def _trace(self, level: float) -> tuple[Array, NDArray[np.intp], NDArray[np.intp]]:
        """Return all corners, where each ring starts, and the image of each ring."""
        (found,), (starts,) = cast(Any, self._tracer.lines(level))
        points = np.empty((0, 2)) if found is None else np.asarray(found, dtype=float)
        offsets = np.asarray([0] if starts is None else starts, dtype=np.intp)
        images, points[:, 1] = np.divmod(points[:, 1], self._height)
        points = self._origin + points * self._steps
        return points, offsets, images[offsets[:-1]].astype(np.intp)
