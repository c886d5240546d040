"""A background that follows the exposure, scaled to the counts."""

from dataclasses import replace

import numpy as np

from ..stats.planes import Planes
from ..stats.scaling import background_norms, totals


def scaled_to_counts(planes: Planes, number: int) -> Planes:
    """Scale each plane of image ``number`` to its counts less the known sources.

    Only the pixels outside the user's exclusion mask count.
    """
    if not planes.used.any():
        return planes
    if not planes.counts.any():  # as the top energy bin may be
        return planes.within(np.zeros_like(planes.used))
    part = True if planes.outside is None else planes.outside
    arrays = planes.counts, planes.background, planes.known
    counts, shape, known = (totals(data, part) for data in arrays)
    if not shape.any():
        raise ValueError(
            "exclusion_mask leaves no pixel to scale the exposure on; in a Map, "
            "True marks the pixels to use, while regions mark those to leave out"
        )
    if counts.sum() <= known.sum():
        raise ValueError(
            f"cannot scale the exposure in image {number}: outside exclusion_mask "
            f"it has {counts.sum():g} counts, and known_sources predicts "
            f"{known.sum():g}; use wider energy bins, or give background="
        )
    norms = background_norms(*arrays, part)
    norms *= (counts - known).sum() / (norms @ shape)  # empty planes got half an event
    scaled = replace(planes, background=planes.background * norms[:, None, None])
    return scaled if norms.all() else scaled.within(norms[:, None, None] > 0)
