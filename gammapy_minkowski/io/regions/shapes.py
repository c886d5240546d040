"""Regions from the numbers of a file, on the sky or in pixels."""

import warnings
from typing import Any

import numpy as np
import regions as reg
from astropy.coordinates import IllegalSecondWarning


def parse_strictly(text: str, format: str, *, include: bool) -> list[Any]:
    """Return what the regions package reads in one shape; its warnings are errors."""
    try:
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", IllegalSecondWarning)  # 60, from rounding
            regions = list(reg.Regions.parse(text, format=format))
    except Exception as error:  # its parsers raise many kinds, their own among them
        raise ValueError(f"cannot read its values: {error}") from error
    return [_checked(region, include) for region in regions]


def make_shape(kind: str, position: Any, *sizes: Any, include: bool = True) -> Any:
    """Return a region of ``kind``, such as "Circle", at a `SkyCoord` or a `PixCoord`.

    An annulus without a hole, which the regions package refuses, is its outer shape.
    """
    space = "Pixel" if isinstance(position, reg.PixCoord) else "Sky"
    if kind == "CircleAnnulus" and sizes[0] == 0:
        kind, sizes = "Circle", sizes[1:]
    elif kind == "EllipseAnnulus" and (sizes[0] == 0 or sizes[2] == 0):
        kind, sizes = "Ellipse", (sizes[1], *sizes[3:])
    region = getattr(reg, f"{kind}{space}Region")(position, *sizes)
    return _checked(region, include)


def make_mark(*, include: bool) -> reg.Region:
    """Return a stand-in for a point or a line, whose place has no effect on a mask."""
    return make_shape("Point", reg.PixCoord(0, 0), include=include)


def _checked(region: reg.Region, include: bool) -> reg.Region:
    """Refuse NaN or infinity for a position, size or angle, and set ``include``."""
    for name, value in vars(region).items():
        if isinstance(value, reg.PixCoord):
            value = value.xy
        elif name in ("center", "vertices"):
            value = value.cartesian.xyz
        is_number = isinstance(value, tuple | float | np.ndarray)
        if is_number and not np.isfinite(value).all():
            raise ValueError(f"its {name} is not finite")
    region.meta = reg.RegionMeta(include=include)
    return region
