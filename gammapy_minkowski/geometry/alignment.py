"""How one map lies on the grid and the bins of another."""

from typing import Any

import astropy.units as u
import numpy as np
from gammapy.maps import WcsGeom
from numpy.typing import NDArray

from . import healpix
from .frames import frame_name, pixels_on, same_frame
from .grids import (
    PIXEL_TOLERANCE,
    Box,
    array_of,
    check_map,
    describe,
    image_shape,
    pixel_scales,
)
from .healpix_regrid import converted


def pixel_offset(geom: WcsGeom, parent: WcsGeom) -> tuple[int, int] | None:
    """Return the row and column of ``parent`` at which ``geom`` starts.

    The result is `None` unless the pixels of the two coincide.
    """
    if geom.wcs is parent.wcs:
        return 0, 0
    own, other = geom.wcs.wcs, parent.wcs.wcs
    # This compares all but the reference pixel and the frame.
    if same_frame(geom, parent) and own.compare(other, cmp=3, tolerance=1e-9):
        shifts = (other.crpix - own.crpix)[::-1, None]
    else:
        ny, nx = image_shape(geom)
        y, x = np.meshgrid(np.linspace(0, ny - 1, 7), np.linspace(0, nx - 1, 7))
        there = pixels_on(parent, geom, x, y)
        shifts = np.reshape([there[1] - y, there[0] - x], (2, -1))
        shifts = shifts[:, np.isfinite(shifts).all(axis=0)]
        if not shifts.size:
            return None
    whole = np.rint(shifts[:, :1])
    if np.abs(shifts - whole).max() > PIXEL_TOLERANCE:
        return None
    return int(whole[0, 0]), int(whole[1, 0])


def place_in(geom: WcsGeom, parent: WcsGeom, box: Box | None = None) -> tuple[Any, Any]:
    """Return where an image of ``parent`` holds a ``box`` of its part ``geom``."""
    ny, nx = image_shape(geom)
    rows, columns = box or (slice(0, ny), slice(0, nx))
    if geom.is_hpx and not healpix.same_pixels(geom, parent):
        return 0, healpix.places_in(geom, parent)[None, columns]
    row, column = (not geom.is_hpx and pixel_offset(geom, parent)) or (0, 0)
    return (
        slice(rows.start + row, rows.stop + row),
        slice(columns.start + column, columns.stop + column),
    )


def difference(geom: WcsGeom, other: WcsGeom) -> str:
    """Say how the grid ``geom`` differs from ``other``."""
    if geom.is_hpx and other.is_hpx:
        return f"its {'NSIDE' if geom.frame == other.frame else 'frame'} differs"
    if geom.is_hpx or other.is_hpx:
        return "only one of them is HEALPix"
    for what, read in (
        ("frame is", frame_name),
        ("projection is", lambda own: own.projection),
        ("first axis is", lambda own: ("longitude", "latitude")[own.wcs.wcs.lng]),
    ):
        if read(geom) != read(other) and not (
            read is frame_name and same_frame(geom, other)
        ):
            return f"its {what} {read(geom)}, not {read(other)}"
    sizes, others = pixel_scales(geom), pixel_scales(other)
    if not np.allclose(sizes, others, rtol=1e-3, atol=0):
        return "its pixels are {:.6g} x {:.6g} deg, not {:.6g} x {:.6g}".format(
            *sizes, *others
        )
    ny, nx = image_shape(geom)
    x, y = (nx - 1) / 2 + np.array([0, 0.1, 0]), (ny - 1) / 2 + np.array([0, 0, 0.1])
    there = np.array(pixels_on(other, geom, x, y))
    steps = there[:, 1:] - there[:, :1]
    if not np.isfinite(steps).all():
        return "it lies elsewhere on the sky"
    if np.linalg.det(steps) < 0:
        return f"it is flipped along {'x' if steps[0, 0] < steps[1, 1] else 'y'}"
    angle = np.degrees(np.arctan2(steps[1, 0], steps[0, 0]))
    shift = there[:, 0] - (np.array(image_shape(other)[::-1]) - 1) / 2
    found = []
    if image_shape(geom) != image_shape(other):
        found.append("it has another number of pixels")
    if abs(np.radians(angle)) * max(nx, ny) / 2 > PIXEL_TOLERANCE:
        found.append(f"it is rotated by {angle:.3g} deg")
    if np.abs(shift).max() > PIXEL_TOLERANCE:
        found.append("its centre is shifted by ({:.2f}, {:.2f}) pixels".format(*shift))
    return " and ".join(found) or "its pixels drift off theirs away from the centre"


def same_grid(geom: WcsGeom, other: WcsGeom) -> bool:
    """Return whether two geometries have the same pixels on the sky."""
    if geom.is_hpx or other.is_hpx:
        return healpix.same_pixels(geom, other)
    same_shape = image_shape(geom) == image_shape(other)
    return same_shape and pixel_offset(geom, other) == (0, 0)


def same_bins(axis: Any, other: Any) -> bool:
    """Return whether two axes have the same bins, whatever their interpolation."""
    if axis is other:
        return True
    if type(axis) is not type(other) or axis.nbin != other.nbin:
        return False
    if not hasattr(axis, "interp") or not axis.unit.is_equivalent(other.unit):
        return bool(axis == other)
    edges = other.edges.to_value(axis.unit)
    return bool(np.allclose(axis.edges.value, edges, rtol=1e-4, atol=0))


def arrange(
    name: str, data: NDArray[Any], axes: Any, geom: WcsGeom, *, repeat: bool
) -> NDArray[Any]:
    """View ``data``, whose further axes are ``axes``, with the axes of ``geom``.

    With ``repeat``, an axis that ``data`` lacks, or has one bin of, stands for every
    bin of ``geom``. The view has length 1 there.
    """
    own = {axis.name: axis for axis in axes}
    order = []
    for axis in reversed(list(geom.axes)):
        mine = own.pop(axis.name, None)
        if mine is None:
            fits = repeat or axis.nbin == 1
        else:
            fits = same_bins(mine, axis) or (repeat and mine.nbin == 1)
            order.append(axis.name)
        if not fits:
            raise ValueError(
                f"{name} must have the counts' {axis.name} bins ({_bins(axis)}), but "
                f"has {_bins(mine)}; rebin one of them, or pass both as images"
            )
    for axis in own.values():
        if axis.nbin > 1:
            raise ValueError(
                f"{name} has the axis {axis.name!r} ({_bins(axis)}), which the counts "
                "lack; reduce it over that axis, or pass counts with the same bins"
            )
    names = [axis.name for axis in reversed(list(axes))]
    data = np.moveaxis(data, [names.index(key) for key in order], range(len(order)))
    lengths = dict(zip(order, data.shape, strict=False))
    shape = [lengths.get(key, 1) for key in reversed(geom.axes.names)]
    return data.reshape(*shape, *data.shape[-2:])


def _bins(axis: Any) -> str:
    if axis is None:
        return "no such axis"
    if not hasattr(axis, "interp"):
        return f"{axis.nbin} bins"
    return f"{axis.nbin} from {axis.edges[0]:.4g} to {axis.edges[-1]:.4g}"


def aligned(name: str, value: Any, geom: WcsGeom, *, repeat: bool) -> NDArray[Any]:
    """View a map's data with the axes of ``geom``, or refuse another grid.

    HEALPix pixels are converted where that is exact: as a mask's with ``repeat``, and
    otherwise as counts.
    """
    check_map(name, value)
    data = array_of(value)
    if value.geom is geom:
        return data
    if value.geom.is_hpx and geom.is_hpx:
        data = converted(name, data, value.geom, geom, is_mask=repeat)
    elif not same_grid(value.geom, geom):
        raise ValueError(
            f"{name} is on another grid ({describe(value.geom)}) than the counts "
            f"({describe(geom)}): {difference(value.geom, geom)}; make it on the "
            "counts' geometry"
        )
    return arrange(name, data, value.geom.axes, geom, repeat=repeat)


def in_counts(name: str, value: Any, geom: WcsGeom) -> NDArray[Any]:
    """Return the data of a map of observed or expected counts, as `aligned` does."""
    data = aligned(name, value, geom, repeat=False)
    if data.dtype.kind == "b":
        raise TypeError(f"{name} must hold counts, but is a boolean map, like a mask")
    if (unit := plain_unit(value.unit)) == u.one:
        return data
    if not unit.is_equivalent(u.one):
        raise ValueError(
            f"{name} must be in counts per pixel, without a unit, but is in "
            f"{value.unit}; an exposure goes in as exposure="
        )
    return np.asarray(data * unit.to(u.one))


def plain_unit(unit: u.UnitBase) -> u.UnitBase:
    """Return a unit without the counts, photons and pixels in it."""
    for base, power in zip(unit.bases, unit.powers, strict=True):
        if base in (u.ct, u.ph, u.pix):
            unit = unit / base**power
    return unit
