"""On/Off datasets: their alpha, and when their Off counts are too noisy to ignore."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gammapy.datasets import MapDataset, MapDatasetOnOff
from gammapy.maps import Map
from gammapy.modeling.models import FoVBackgroundModel
from numpy.typing import NDArray
from scipy import ndimage

from ..exceptions import LostEventsWarning, NoisyBackgroundWarning, warn
from ..geometry import alignment, grids
from ..utils.checks import check_number
from .field import Field, OffNoise

__all__ = ["smooth_background"]

_ROUNDING = 1e-5  # of an image's largest value, as a convolution leaves it
_ALPHA_WARN, _ALPHA_REFUSE = 0.01, 0.1
_MAX_SHARE_WITHOUT_OFF = 0.05
_HOW_TO_SMOOTH = (
    "MinkowskiMapEstimator takes the background as exact. Use MultiscaleMapEstimator, "
    "which does not, or a wider ring, or run(smooth_background(dataset, '0.2 deg'))"
)
_EMPTY_RING = (
    "have no Off acceptance, as when their ring lies wholly in exclusion regions or "
    "off the map"
)


def off_noise_of(dataset: MapDatasetOnOff) -> OffNoise:
    """Return alpha from the acceptances; it is 0 where either of them is."""
    on, off = (_acceptance(dataset, name) for name in ("acceptance", "acceptance_off"))
    largest = np.fmax.reduce(off, axis=(-2, -1), keepdims=True)
    valid = (on > 0) & (off > 0) & np.isfinite(on) & np.isfinite(off)
    valid &= (off > _ROUNDING * largest) | (off > on)
    alpha = np.divide(on, off, out=np.zeros(valid.shape), where=valid)
    return OffNoise(alpha, on)


def _acceptance(dataset: MapDatasetOnOff, name: str) -> NDArray[np.float64]:
    value, geom = getattr(dataset, name), dataset.counts.geom
    if not isinstance(value, Map):
        return np.broadcast_to(np.asarray(value, dtype=float), grids.array_shape(geom))
    label = f"{name} of dataset {dataset.name!r}"
    unit = getattr(dataset.acceptance, "unit", value.unit)
    data = alignment.aligned(label, value, geom, repeat=True)
    return np.asarray(data * np.float64(value.unit.to(unit)), dtype=np.float64)


def without_rounding(
    dataset: MapDatasetOnOff, background: NDArray[Any], noise: OffNoise
) -> NDArray[Any]:
    """Return the background, with 0 where the Off counts are a convolution's noise."""
    off = np.abs(grids.array_of(dataset.counts_off))
    largest = np.fmax.reduce(off, axis=(-2, -1), keepdims=True)
    empty = (off < np.minimum(_ROUNDING * largest, 1e-3)) | (noise.alpha == 0)
    return np.where(empty & ~np.isnan(background), 0, background)


def ring_masks(
    dataset: MapDatasetOnOff,
    noise: OffNoise,
    masks: Sequence[NDArray[np.bool_]],
    *,
    strict: bool,
) -> list[NDArray[np.bool_]]:
    """Return a mask without the pixels whose ring is empty, and say why they go.

    If ``strict``, many such pixels are refused.
    """
    empty = (noise.alpha == 0) & (noise.acceptance > 0)
    if not empty.any():
        return []
    used = np.broadcast_to(noise.acceptance > 0, grids.array_shape(dataset.counts.geom))
    for mask in masks:
        used = used & mask
    lost, further = used & empty, tuple(range(used.ndim - 2))
    share = 1 - (used & ~empty).any(further).sum() / max(used.any(further).sum(), 1)
    if not used.any() and noise.alpha.any():
        share = 0  # the masks are the cause
    advice = "Use a larger ring, or smaller exclusion regions"
    if (strict and share > _MAX_SHARE_WITHOUT_OFF) or not noise.alpha.any():
        raise ValueError(
            f"{share:.0%} of the pixels of dataset {dataset.name!r} {_EMPTY_RING}, and "
            f"so no Off counts. {advice}"
        )
    if events := int(np.nansum(grids.array_of(dataset.counts)[lost])):
        warn(
            f"{events} events of dataset {dataset.name!r} are lost: their pixels "
            f"{_EMPTY_RING}. {advice}",
            LostEventsWarning,
        )
    return [~empty]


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
    alpha, acceptance = off_noise_of(dataset)
    off = alignment.in_counts("counts_off", dataset.counts_off, geom)
    used = (alpha > 0) & np.isfinite(off)
    if dataset.mask_safe is not None:
        used &= alignment.aligned("mask_safe", dataset.mask_safe, geom, repeat=True) > 0
    sigmas = (0,) * len(geom.axes) + (sigma, sigma)
    events, exposed = (
        ndimage.gaussian_filter(np.where(used, data, 0.0), sigmas, mode="constant")
        for data in (off.clip(0).astype(float), acceptance / np.where(used, alpha, 1))
    )
    ratio = np.divide(events, exposed, out=np.zeros(used.shape), where=used)
    kept = (
        "counts",
        "exposure",
        "psf",
        "edisp",
        "mask_safe",
        "mask_fit",
        "gti",
        "name",
    )
    models = [m for m in dataset.models or () if not isinstance(m, FoVBackgroundModel)]
    return MapDataset(
        background=Map.from_geom(geom, data=np.where(used, ratio * acceptance, 0)),
        models=models or None,
        **{name: getattr(dataset, name) for name in kept},
    )


def check_alpha(
    dataset: MapDatasetOnOff,
    background: NDArray[Any],
    masks: Sequence[NDArray[np.bool_]],
) -> None:
    """Refuse Off counts that are too noisy to stand for the true background."""
    used = background > 0
    for mask in masks:
        used &= mask
    if not used.any():
        return
    alpha = round(float(np.median(background[used] / dataset.counts_off.data[used])), 6)
    message = (
        f"dataset {dataset.name!r} has a median alpha of {alpha:.3g}, so its Off "
        "counts are noisy enough to give false detections"
    )
    if alpha >= _ALPHA_REFUSE:
        raise ValueError(f"{message} (the limit is {_ALPHA_REFUSE}). {_HOW_TO_SMOOTH}")
    if alpha > _ALPHA_WARN:
        warn(f"{message}. {_HOW_TO_SMOOTH}", NoisyBackgroundWarning)


def check_off_counts(field: Field) -> None:
    """Refuse images in which many pixels have no Off counts."""
    in_use = Field.images(field.in_use).sum(axis=(1, 2))
    with_off = np.count_nonzero(Field.images(field.background), axis=(1, 2))
    share = ((in_use - with_off) / np.maximum(in_use, 1)).max()
    if share > _MAX_SHARE_WITHOUT_OFF:
        raise ValueError(
            f"{share:.0%} of the unmasked pixels of an image have no Off counts (the "
            f"limit is {_MAX_SHARE_WITHOUT_OFF:.0%}); wider energy bins may help. "
            f"{_HOW_TO_SMOOTH}"
        )
