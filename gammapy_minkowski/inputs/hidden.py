"""A strong excess that the datasets' ``mask_fit`` hides.

Gammapy's `FoVBackgroundMaker` multiplies its exclusion regions into a ``mask_fit`` that
was set before, which takes the very sources out that a search is for.
"""

from collections.abc import Sequence

import numpy as np

from ..exceptions import IgnoredInputWarning, warn
from ..geometry import grids
from ..geometry.sky import sky_of, to_positions
from ..stats.smoothing import smooth
from .opened import Input, image_of

_SIGMAS = (2, 8)  # pixels
_LEAST_Z = 7.0
_LEAST_RATIO = 1.3  # of counts to background, which the background's error may reach


def warn_of_hidden_excess(inputs: Sequence[Input]) -> None:
    """Warn if the counts under the ``hidden`` masks lie far above their expectation."""
    grid, found = inputs[0].grid, None
    for one in inputs:
        if one.hidden is None or one.background is None:
            continue
        found = np.zeros((2, *grids.image_shape(grid))) if found is None else found
        known = 0 if one.known is None else one.known
        expected = np.where(one.background > 0, one.background + known, np.nan)
        for index in np.ndindex(grids.array_shape(one.geom)[:-2]):
            pair = np.array([image_of(one.counts, index), image_of(expected, index)])
            hidden = image_of(one.hidden, index) & np.isfinite(pair).all(axis=0)
            for target, image in zip(found, pair, strict=True):
                target[one.place] += np.where(hidden, image, 0)
    if found is None:
        return
    sky = sky_of(grid)
    for sigma in _SIGMAS:
        counts, mean = (smooth(sky.grid, image, sigma) for image in found)
        # Under a Gaussian, the variance is half the mean; the roots make it 1.
        z = np.sqrt(8) * (np.sqrt(counts) - np.sqrt(_LEAST_RATIO * mean.clip(0) + 1))
        if z.max() > _LEAST_Z:
            where = to_positions(sky.directions(np.array(z.argmax())))
            warn(
                "the datasets' mask_fit hides a strong excess at RA "
                f"{where.ra.deg:.2f}, Dec {where.dec.deg:.2f}. FoVBackgroundMaker adds "
                "its exclusion regions to a mask_fit that was set before; to search "
                "there, set mask_fit anew, or to None",
                IgnoredInputWarning,
            )
            return
