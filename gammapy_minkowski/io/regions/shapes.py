"""Regions from the numbers of a file, on the sky or in pixels."""

from typing import Any

import numpy as np
import regions as reg


def make_shape(kind: str, position: Any, *sizes: Any, include: bool = True) -> Any:
    """Return a region of ``kind``, such as "Circle", at a `SkyCoord` or a `PixCoord`.

    An annulus without a hole, which the regions package refuses, is its outer shape.
    """
    space = "Pixel" if isinstance(position, reg.PixCoord) else "Sky"
    if kind == "CircleAnnulus" and sizes[0] == 0:
        kind, sizes = "Circle", sizes[1:]
    elif kind == "EllipseAnnulus" and (sizes[0] == 0 or sizes[2] == 0):
        kind, sizes = "Ellipse", (sizes[1], *sizes[3:])
    region = getattr(reg, f"{kind}{space}Region")(
        position, *sizes, meta=reg.RegionMeta(include=include)
    )
    check_finite(region)
    return region


def make_mark(*, include: bool) -> reg.Region:
    """Return a stand-in for a point or a line, whose place has no effect on a mask."""
    return reg.PointPixelRegion(
        reg.PixCoord(0, 0), meta=reg.RegionMeta(include=include)
    )


def check_finite(region: reg.Region) -> None:
    """Refuse a region with NaN or infinity for a position, size or angle."""
    for name, value in vars(region).items():
        if isinstance(value, reg.PixCoord):
            value = value.xy
        elif name in ("center", "vertices"):
            value = value.cartesian.xyz
        if (
            isinstance(value, tuple | float | np.ndarray)
            and not np.isfinite(value).all()
        ):
            raise ValueError(f"its {name} is not finite")
