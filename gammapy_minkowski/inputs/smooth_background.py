"""An On/Off dataset with a smooth background."""

from typing import Any

import numpy as np
from gammapy.datasets import MapDataset, MapDatasetOnOff
from gammapy.maps import Map
from gammapy.modeling.models import FoVBackgroundModel

from ..geometry import alignment, grids
from ..geometry.sky import sky_of
from ..stats.off_counts import smooth_ratio
from ..utils.checks import check_number
from .on_off import alpha_of

__all__ = ["smooth_background"]

_KEPT = ("counts", "exposure", "psf", "edisp", "mask_safe", "mask_fit", "gti", "name")


def smooth_background(dataset: MapDatasetOnOff, width: Any = "0.2 deg") -> MapDataset:
    """Return an On/Off dataset as a plain one, with a less noisy background.

    The ratio of the Off counts to their acceptance is smoothed, inside ``mask_safe``.
    So the background keeps the acceptance's shape, and does not fade at the mask's rim.

    Parameters
    ----------
    dataset : gammapy.datasets.MapDatasetOnOff
        The data. It is not changed, and shares its other maps with the result.
    width : str, astropy.units.Quantity or float
        The Gaussian's sigma, as an angle or in pixels.

    Returns
    -------
    gammapy.datasets.MapDataset
        The same counts, response, masks and sky models, with the new background.

    Examples
    --------
    >>> from gammapy.datasets import MapDatasetOnOff
    >>> from gammapy.maps import Map
    >>> from gammapy_minkowski import smooth_background
    >>> one = Map.create(npix=20, binsz=0.05) + 1
    >>> dataset = MapDatasetOnOff(
    ...     counts=one * 2, counts_off=one * 10, acceptance=one, acceptance_off=one * 5
    ... )
    >>> print(smooth_background(dataset, "0.2 deg").background.data.min().round(6))
    2.0
    """
    if not isinstance(dataset, MapDatasetOnOff) or dataset.counts_off is None:
        raise TypeError(
            "dataset must be a MapDatasetOnOff with Off counts, got "
            f"{type(dataset).__name__}; smooth several one by one"
        )
    grids.check_map("counts", dataset.counts)
    grids.refuse_healpix("counts", dataset.counts.geom)
    geom, angle = dataset.counts.geom, grids.as_angle("width", width)
    if angle is not None:
        width = grids.to_pixels("width", angle, geom)
    sigma = check_number("width", width, 0, 10 * max(geom.data_shape), bounds="(]")
    safe = []
    if dataset.mask_safe is not None:
        safe = [
            alignment.aligned("mask_safe", dataset.mask_safe, geom, repeat=True) > 0
        ]
    measured, alpha, acceptance, _ = alpha_of(dataset, safe, "auto")
    alpha = alpha * np.isfinite(measured) * (safe[0] if safe else True)
    background, grid = np.zeros(alpha.shape), sky_of(geom).grid
    for index in np.ndindex(alpha.shape[:-2]):
        shape = np.where(alpha[index] > 0, acceptance[index], 0)
        ratio = smooth_ratio(grid, measured[index], alpha[index], shape, sigma)
        background[index] = ratio * shape
    models = [m for m in dataset.models or () if not isinstance(m, FoVBackgroundModel)]
    return MapDataset(
        background=Map.from_geom(geom, data=background),
        models=models or None,
        **{name: getattr(dataset, name) for name in _KEPT},
    )
