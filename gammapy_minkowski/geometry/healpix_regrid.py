"""From one HEALPix geometry to another: exactly, or by interpolation."""

from typing import Any

import numpy as np
from gammapy.maps import HpxGeom
from numpy.typing import NDArray

from ..utils.healpy_extra import import_healpy
from . import healpix
from .healpix import Array, describe, nside_of, size_of

_CHUNK = 2**18


def converted(
    name: str, data: NDArray[Any], source: HpxGeom, geom: HpxGeom, *, is_mask: bool
) -> NDArray[Any]:
    """Return data, with the pixels of ``source`` on a last axis, on those of ``geom``.

    Any ordering will do, and a larger part of the sky. Finer counts are summed. A mask
    may be coarser, or finer if it splits no pixel. All else is refused.
    """
    if healpix.same_pixels(source, geom):
        return data

    def refusal(
        cause: str, advice: str = "make it on the counts' geometry"
    ) -> ValueError:
        return ValueError(
            f"{name} ({describe(source)}) cannot be converted exactly to the counts' "
            f"pixels ({describe(geom)}): {cause}; {advice}"
        )

    own, nside = nside_of(source), nside_of(geom)
    if source.frame != geom.frame:
        raise refusal("it is in another frame")
    if own != nside and (own & (own - 1) or nside & (nside - 1)):
        raise refusal("pixels nest only where each NSIDE is a power of 2")
    if own < nside and not is_mask:
        raise refusal(
            "its resolution is coarser, and does not say how a pixel's counts divide",
            "make it at the counts' NSIDE, interpolate it yourself, or sum the counts "
            f"to NSIDE {own}",
        )
    parts = max(own // nside, 1) ** 2
    kind = data.dtype if is_mask or parts == 1 else np.float64
    result = np.empty((*data.shape[:-1], size_of(geom)), dtype=kind)
    for indices in healpix.chunks(size_of(geom), max(_CHUNK // parts, 1)):
        found = _counterparts(indices, geom, source)
        if (found < 0).any():
            raise refusal("it lacks some of them")
        values = data[..., found]
        if not is_mask:
            result[..., indices] = values.sum(axis=-1, dtype=kind)
        elif not np.ptp(np.nan_to_num(values.astype(float)), axis=-1).any():
            result[..., indices] = values[..., 0]
        else:
            raise refusal("its resolution is finer, and it splits some of them")
    return result


def _counterparts(indices: NDArray[np.intp], geom: HpxGeom, source: HpxGeom) -> Any:
    """Return a row for each pixel: its parts in ``source``, or what holds it."""
    own, nside = nside_of(source), nside_of(geom)
    numbers, nest = healpix.grid_of(geom).numbers(indices)[:, None], geom.nest
    if own != nside:
        numbers, nest = healpix.reordered(nside, numbers, nest, True), True
        parts = (max(own, nside) // min(own, nside)) ** 2
        numbers = (
            numbers // parts if own < nside else numbers * parts + np.arange(parts)
        )
    numbers = healpix.reordered(own, numbers, nest, source.nest)
    return healpix.grid_of(source).indices(numbers)


def interpolated(images: Array, source: HpxGeom, vectors: Array) -> Array:
    """Return a stack of flat images at unit vectors of their frame, bilinearly.

    Pixels that are missing or NaN are left out. Beyond the others, the result is 0.
    """
    valid = np.asarray(np.isfinite(vectors).all(axis=-1))
    x, y, z = np.where(valid[..., None], vectors, 1).reshape(-1, 3).T
    numbers, weights = import_healpy().get_interp_weights(
        nside_of(source), np.arctan2(np.hypot(x, y), z), np.arctan2(y, x), source.nest
    )
    indices = healpix.grid_of(source).indices(numbers)
    weights *= (indices >= 0) & valid.ravel()
    result = np.zeros((len(images), len(x)))
    for image, target in zip(images, result, strict=True):
        values, own = image[indices], weights
        if (missing := np.isnan(values)).any():
            values, own = np.where(missing, 0, values), np.where(missing, 0, weights)
        total = own.sum(axis=0)
        np.divide((values * own).sum(axis=0), total, out=target, where=total > 0.1)
    return result.reshape(len(images), *valid.shape)
