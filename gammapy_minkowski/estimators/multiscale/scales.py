"""The widths of the kernels that a search tries."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import astropy.units as u

from ...geometry.sky import Sky
from ...inputs.sky_planes import SkyPlanes
from ...stats.multiscale.ladder import MAX_SCALES, doublings
from ...stats.multiscale.rates import MIN_SIGMA
from ...stats.multiscale.weighting import finest_width

_WITH_PSF, _WITHOUT_PSF = 8.0, 16.0  # the widest scale, in PSF widths or in pixels


def check_scales(scales: Any) -> list[Any] | None:
    """Return `None`, or a list of positive angles and numbers of pixels."""
    if scales is None:
        return None
    several = isinstance(scales, Iterable) and not isinstance(scales, str)
    listed = (
        list(scales) if several and getattr(scales, "ndim", None) != 0 else [scales]
    )
    if not 1 <= len(listed) <= MAX_SCALES:
        raise ValueError(
            f"scales must number 1 to {MAX_SCALES}, got {len(listed)}; steps of a "
            "factor 2 are enough"
        )
    return [_check_scale(scale) for scale in listed]


def _check_scale(scale: Any) -> Any:
    message = (
        "scales must be positive, finite numbers of pixels or angles, such as "
        f"[1, 2, 4] or [0.05, 0.1] * u.deg, but one is {scale!r}"
    )
    if isinstance(scale, str | u.Quantity):
        try:
            scale = u.Quantity(scale)
            if scale.unit == u.pix:
                scale = value = float(scale.value)
            else:
                value = float(scale.to_value("deg"))
        except (TypeError, ValueError) as error:
            raise ValueError(message) from error
    elif isinstance(scale, numbers.Real) and not isinstance(scale, bool):
        scale = value = float(scale)
    else:
        raise TypeError(message)
    if not 0 < value < math.inf:
        raise ValueError(message)
    return scale


def given_sigmas(scales: list[Any], sky: Sky) -> tuple[float, ...]:
    """Return the user's scales in pixels, in rising order."""
    sigmas = set()
    for scale in scales:
        is_angle = isinstance(scale, u.Quantity)
        sigma = float(scale.to_value("deg")) / sky.pixel_size if is_angle else scale
        if sigma > sky.width:
            raise ValueError(
                f"scales: {scale}{'' if is_angle else ' pixels'} is wider than the map "
                f"({sky.width:.4g} pixels, or {sky.width * sky.pixel_size:.4g} deg); a "
                "scale is the sigma of a Gaussian, and a plain number is in pixels"
            )
        sigmas.add(max(round(sigma, 9), MIN_SIGMA))
    return tuple(sorted(sigmas))


def default_sigmas(planes: SkyPlanes, widest: float = 0.0) -> tuple[float, ...]:
    """Return doublings of the PSF's width or of a pixel, to a quarter of the map.

    They reach at least to ``widest``, in pixels, if the map allows.
    """
    sky, seen = planes.sky, [one for one in planes.images if one.psf and one.used.any()]
    finest, reach = 1.0, _WITHOUT_PSF
    if seen:
        width = min(finest_width(one, sky.pixel_size) or 0.0 for one in seen)
        finest = max(width / sky.pixel_size, 1.0)
        if finest > sky.width:
            raise ValueError(
                f"psf is {width:.3g} deg wide, which is wider than the map; check "
                "its unit, or give scales="
            )
        # The wide planes of a PSF that narrows with energy need their scales too.
        whole = min(one.psf.width for one in seen if one.psf) / sky.pixel_size
        reach = _WITH_PSF * max(finest, whole / math.sqrt(2))
    return doublings(finest, max(reach, widest), sky.width)
