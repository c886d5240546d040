"""On/Off datasets: their alpha, and when their Off counts are too noisy to ignore."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gammapy.datasets import MapDatasetOnOff
from gammapy.maps import Map
from numpy.typing import NDArray

from ..exceptions import NoisyBackgroundWarning, warn
from ..geometry import grids
from .field import Field, OffNoise

_ROUNDING = 1e-6  # of an image's largest value, as a convolution leaves it
_ALPHA_WARN, _ALPHA_REFUSE = 0.02, 0.1
_MAX_SHARE_WITHOUT_OFF = 0.05
_HOW_TO_SMOOTH = (
    "The scan takes the background as exact. Use a wider ring, or smooth it: "
    "run(dataset.counts, background=dataset.background.smooth('0.2 deg'), "
    "mask=dataset.mask_safe)"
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
        return np.broadcast_to(np.asarray(value, dtype=float), geom.data_shape)
    label = f"{name} of dataset {dataset.name!r}"
    unit = getattr(dataset.acceptance, "unit", value.unit)
    data = grids.aligned(label, value, geom, repeat=True)
    return np.asarray(data, dtype=float) * float(value.unit.to(unit))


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
    if alpha >= _ALPHA_WARN:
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
