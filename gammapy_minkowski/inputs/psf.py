"""The PSF of each image of a field, from ``psf=`` or from the datasets."""

import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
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
from .arguments import listed_datasets
from .field import Field
from .response import Plane, Response, by_cell, mixing, responses

log = logging.getLogger(__name__)

_SAMPLES = 300  # pixels of an image over which the PSF is averaged
_MAX_SIGMA = 30.0  # degrees
_KINDS = (
    "psf must be a PSFMap, a PSFKernel, a kernel image as a WcsNDMap, a file of one, "
    "or a Gaussian's sigma as an angle, such as '0.05 deg'"
)


def psfs_of(
    data: Any,
    field: Field,
    psf: Any = None,
    spectral_model: Any = None,
    *,
    exposure: Map | None = None,
    mask: Any = None,
) -> list[Psf] | None:
    """Return the PSF of each of the field's images, or `None` if there is none.

    It is ``psf``, or else that of the datasets, averaged over energies, pixels and
    datasets in proportion to the signal that a source would give there.
    """
    given = check_psf(psf)
    shape = field.geom.axes.shape[::-1]
    if isinstance(given, Psf):
        return [given] * int(np.prod(shape))
    try:
        found = _parts(data, field, given, exposure, mask, spectral_model)
    except ValueError as error:
        if given is not None:
            raise
        # A search can do without the PSF, so a response that does not fit is no reason
        # to refuse the counts.
        log.info("The datasets' PSF is not used: %s", error)
        return None
    if not found:
        if given is not None:
            raise ValueError(
                "psf is empty or NaN wherever the map is unmasked; give one that "
                "covers its energies and its sky, or a Gaussian's sigma"
            )
        return None
    psfs = {target: _mixture(pairs) for target, pairs in found.items()}
    if len(psfs) < np.prod(shape):  # a masked image gets the mean of the others
        mean = _mixture([pair for pairs in found.values() for pair in pairs])
        return [psfs.get(target, mean) for target in np.ndindex(shape)]
    return [psfs[target] for target in np.ndindex(shape)]


def _parts(
    data: Any, field: Field, given: Any, *response: Any
) -> dict[tuple[int, ...], list[tuple[Psf, float]]]:
    """Return for each image the PSF and the signal of each input that adds to it."""
    found: dict[tuple[int, ...], list[tuple[Psf, float]]] = {}
    datasets = listed_datasets(data, healpix=True) or ()
    if given is None and all(dataset.psf is None for dataset in datasets):
        return found
    common = None if given is None else PsfTable.of(given)
    parts = responses(data, field, *response)
    weighted = all(part.exposure is not None for part in parts)
    for part in parts:
        own = getattr(part.dataset, "psf", None)
        table = common or (None if own is None else PsfTable.of(own))
        if table is not None:
            for target, profile in table.averages(part, weighted).items():
                if (share := float(profile @ table.areas)) > 0:
                    found.setdefault(target, []).append((table.fit(profile), share))
    return found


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


def _mixture(pairs: list[tuple[Psf, float]]) -> Psf:
    return Psf.mixture([psf for psf, _ in pairs], [share for _, share in pairs])


@dataclass(frozen=True)
class PsfTable:
    """Tabulated PSFs by cell on the sky, energy, and ring or pixel of the kernel."""

    values: NDArray[np.float64]
    areas: NDArray[np.float64]
    axis: MapAxis | None
    cells: Any
    fit: Callable[[NDArray[Any]], Psf]

    @classmethod
    def of(cls, psf: Any) -> "PsfTable":
        """Take a `PSFMap`, a `PSFKernel` or a kernel image."""
        if isinstance(psf, PSFMap):
            source = psf.psf_map
            axis, rad = energy.spectral_axis(source), source.geom.axes["rad"]
            assert axis is not None
            values = by_cell(source, (axis.name, "rad"))
            areas = np.diff(rad.edges.to_value(u.deg) ** 2)
            fit = partial(Psf.from_profile, rad.center.to_value(u.deg))
            cells = source.geom if (values != values[0]).any() else None
            return cls(_normalised(values, areas), areas, axis, cells, fit)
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
            lambda flat: Psf.from_image(flat.reshape(shape), sides),
        )

    def averages(
        self, part: Response, weighted: bool
    ) -> dict[tuple[int, ...], NDArray[np.float64]]:
        """Return the signal's profile in each image of the field that it adds to."""
        cells = None if self.cells is None else part.cells(self.cells)
        sums: dict[tuple[int, ...], NDArray[np.float64]] = {}
        for plane, pixels, signal in self.signals(part, weighted):
            if cells is None:
                profile = signal.sum(axis=0) @ self.values[0]
            else:
                profile = np.tensordot(signal, self.values[cells[pixels]], 2)
            sums[plane.target] = sums.get(plane.target, 0) + profile
        return sums

    def signals(
        self, part: Response, weighted: bool
    ) -> Iterator[tuple[Plane, NDArray[np.intp], NDArray[np.float64]]]:
        """Yield some pixels of each image, and their signal by the PSF's energies."""
        bins = energy.energy_axis(part.geom)
        weighted &= part.true_axis is not None or self.axis is None
        true = part.true_axis
        if not weighted:
            true = self.axis if bins is None else bins.upsample(4)
            shares = part.shares(true)
        measured = self.axis is not None and self.axis.name == "energy" and bins
        if self.axis is None:
            matrix = np.ones((true.nbin if true else 1, 1))
        else:
            matrix = mixing(self.axis, bins if measured else true)
        for plane in part.planes():
            pixels = np.flatnonzero(plane.used)
            step = len(pixels) // _SAMPLES | 1
            pixels = pixels[step // 2 :: step]
            if weighted:
                signal = step * part.signal_by_true_energy(plane, pixels)
            else:
                signal = np.outer(
                    np.full(len(pixels), step), shares[:, plane.energy_bin]
                )
            if measured:
                yield plane, pixels, np.outer(signal.sum(1), matrix[plane.energy_bin])
            else:
                yield plane, pixels, signal @ matrix


def _normalised(values: NDArray[Any], areas: NDArray[Any]) -> NDArray[np.float64]:
    totals = (values @ areas)[..., None]
    return np.asarray(values / np.where(totals > 0, totals, np.inf))
