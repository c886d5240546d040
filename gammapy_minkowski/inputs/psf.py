"""What ``psf`` may be, and its values as a table."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from gammapy.irf import PSFKernel, PSFMap, RecoPSFMap
from gammapy.maps import Map, MapAxis, WcsGeom
from numpy.typing import NDArray

from ..geometry import energy, grids
from ..io.map_files import is_fits, read_map
from ..stats.psf import Psf
from ..utils.files import expand_path
from ..utils.fits_files import DAMAGE
from .cells import by_cell

_MAX_SIGMA = 30.0  # degrees
_KINDS = (
    "psf must be a PSFMap, a PSFKernel, a kernel image as a WcsNDMap, a file of one, "
    "or a Gaussian's sigma as an angle, such as '0.05 deg'"
)


def check_psf(value: Any) -> Psf | PSFMap | Map | None:
    """Return the argument ``psf`` as a `Psf`, a `PSFMap` or a kernel, or refuse it."""
    if value is None or isinstance(value, Psf):
        return value
    if isinstance(value, str):
        try:
            value = u.Quantity(value)
        except (TypeError, ValueError):
            value = Path(value)
    if isinstance(value, u.Quantity):
        return _gaussian(value)
    if isinstance(value, os.PathLike):
        value = _read(expand_path(value))
    if isinstance(value, PSFKernel):
        value = value.psf_kernel_map
    if isinstance(value, PSFMap):
        data = value.psf_map.data
    elif isinstance(value, Map) and isinstance(value.geom, WcsGeom):
        data = value.data
        _check_kernel(value)
    else:
        raise TypeError(f"{_KINDS}; got {type(value).__name__}")
    if not (np.isfinite(data) & (data > 0)).any():
        raise ValueError(
            "psf is empty or NaN: it has no positive value. Give one that is filled, "
            "or a Gaussian's sigma, such as psf='0.05 deg'"
        )
    return value


def _gaussian(angle: u.Quantity) -> Psf:
    if not (angle.isscalar and angle.unit.is_equivalent(u.deg)):
        raise ValueError(f"{_KINDS}; got {angle}")
    sigma = float(angle.to_value(u.deg))
    if not 0 < sigma <= _MAX_SIGMA:
        raise ValueError(
            f"psf, as a Gaussian's sigma, must be above 0 and at most {_MAX_SIGMA:g} "
            f"deg, and not NaN; got {angle}"
        )
    return Psf.gaussian(sigma)


def _read(path: Path) -> PSFMap | Map:
    if not (path.is_file() and is_fits(path)):
        raise ValueError(f"{_KINDS}; {str(path)!r} is no angle and no FITS file")
    try:
        with fits.open(path, memmap=False) as hdus:
            if "THETA" in hdus:
                return PSFMap.read(path, format="gtpsf")
            if "PSF_BANDS" in hdus and "RAD_MIN" in hdus["PSF_BANDS"].columns.names:
                true = "ENERGY_TRUE_MIN" in hdus["PSF_BANDS"].columns.names
                return (PSFMap if true else RecoPSFMap).from_hdulist(hdus)
    except DAMAGE as error:
        raise ValueError(f"cannot read the psf in {path}: {error}") from error
    return read_map(path)


def _check_kernel(kernel: Map) -> None:
    """Refuse an image that is no PSF around its centre."""
    if not np.isfinite(kernel.data).all():
        raise ValueError(
            "psf holds NaN or infinite values; set them to 0 if they lie outside the "
            "kernel, or give a Gaussian's sigma, such as psf='0.05 deg'"
        )
    if kernel.unit.is_equivalent(u.deg):
        raise ValueError(
            f"psf is a map of radii in {kernel.unit}, not the image of a point source; "
            "give a Gaussian's sigma, such as psf='0.05 deg' (the 68% radius over "
            "1.51), or a PSFMap"
        )
    if "rad" in kernel.geom.axes.names:
        raise ValueError("psf is a map with a 'rad' axis; pass it as PSFMap(psf)")
    image = kernel.data.reshape(-1, *kernel.data.shape[-2:]).sum(axis=0, dtype=float)
    if image.max() <= 0:
        return
    if image.min() < -0.01 * image.max():
        raise ValueError("psf has negative values; give the image of a point source")
    offsets = np.indices(image.shape).T - (np.array(image.shape) - 1) / 2
    weights = np.maximum(image, 0).T.ravel()
    offsets = offsets.reshape(-1, 2)
    shift = np.hypot(*np.average(offsets, 0, weights))
    spread = np.sqrt(np.average(offsets**2, 0, weights).mean())
    if shift > max(0.75, 0.25 * spread):
        raise ValueError(
            f"psf is not centred: its mean lies {shift:.1f} pixels from the middle of "
            "the image. Cut the kernel out around its peak"
        )


@dataclass(frozen=True)
class PsfTable:
    """Tabulated PSFs by cell on the sky, energy, and ring or pixel of the kernel.

    A `PSFMap` gives the ``radii`` of its rings in degrees, and the geometry of its
    ``cells`` if they differ. A kernel gives the function that will ``fit`` its pixels.
    """

    values: NDArray[np.float64]
    areas: NDArray[np.float64]
    axis: MapAxis | None
    cells: Any
    radii: NDArray[np.float64] | None = None
    fit: Callable[[NDArray[Any]], Psf] | None = None

    @classmethod
    def of(cls, psf: Any) -> "PsfTable":
        """Take a `PSFMap`, a `PSFKernel` or a kernel image."""
        if isinstance(psf, PSFMap):
            source = psf.psf_map
            axis, rad = energy.spectral_axis(source), source.geom.axes["rad"]
            if axis is None:
                raise ValueError("a PSFMap needs an energy axis, and this one has none")
            values = by_cell(source, (axis.name, "rad"))
            areas = np.diff(rad.edges.to_value(u.deg) ** 2)
            cells = source.geom if (values != values[0]).any() else None
            return cls(
                _normalised(values, areas),
                areas,
                axis,
                cells,
                rad.center.to_value(u.deg),
            )
        kernel = psf.psf_kernel_map if isinstance(psf, PSFKernel) else psf
        axis, shape = energy.spectral_axis(kernel), kernel.data.shape[-2:]
        data = np.fmax(kernel.data.astype(float), 0)
        if axis is not None:
            data = np.moveaxis(data, kernel.geom.axes.index_data(axis.name), 0)
        areas = np.ones(shape[0] * shape[1])
        values = data.reshape(1, axis.nbin if axis else 1, -1, len(areas)).mean(axis=2)
        sides = grids.pixel_scales(kernel.geom).tolist()
        return cls(
            _normalised(values, areas),
            areas,
            axis,
            None,
            None,
            lambda flat: Psf.from_image(flat.reshape(shape), sides),
        )


def _normalised(values: NDArray[Any], areas: NDArray[Any]) -> NDArray[np.float64]:
    totals = (values @ areas)[..., None]
    return np.asarray(values / np.where(totals > 0, totals, np.inf))
