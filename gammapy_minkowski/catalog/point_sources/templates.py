"""The image of a point source in each image of a field, as a sparse row."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.irf import PSFMap
from gammapy.maps import Map, WcsGeom
from numpy.typing import NDArray
from scipy import signal, sparse, special

from ...geometry import energy, frames, grids
from ...stats.psf import Psf
from .fitted import unseen

_CONTAINMENT = 0.9995  # of a PSF's counts that its image holds

# From the index of an image to the share of a source's counts in each of its pixels.
Template = Callable[[tuple[int, ...]], Any]


def is_tabulated(psf: Any, geom: WcsGeom) -> bool:
    """Return whether `from_table` can use a PSF on this grid, without resampling."""
    if not isinstance(psf, Map):
        return isinstance(psf, PSFMap)
    scales = grids.pixel_scales(psf.geom), grids.pixel_scales(geom)
    return bool(np.allclose(*scales, rtol=1e-3))


def from_table(psf: Any, geom: WcsGeom, position: SkyCoord, spectrum: Any) -> Template:
    """Return the template of a `PSFMap`, or of a kernel with the map's pixels."""
    center = _center(geom, position)
    kernels = _kernels(psf, geom, position, spectrum)
    place = geom.axes.index_data("energy") if "energy" in geom.axes.names else None

    def template(index: tuple[int, ...]) -> Any:
        kernel = kernels[0 if place is None else index[place]]
        corner = center - (np.array(kernel.shape) - 1) / 2
        start = np.floor(corner).astype(int)
        dy, dx = corner - start
        shift = np.outer([1 - dy, dy], [1 - dx, dx])
        return _as_row(signal.convolve2d(kernel, shift), start, geom)

    return template


def from_gaussians(psfs: Sequence[Psf], geom: WcsGeom, position: SkyCoord) -> Template:
    """Return the template for one `Psf` in each image, integrated over the pixels."""
    center = _center(geom, position)
    sides = np.degrees(np.linalg.norm(grids.pixel_sides(geom, *center[::-1]), axis=-1))
    sides = np.where(sides > 0, sides, grids.pixel_scales(geom))[::-1]  # NaN at a rim
    limits = np.array(grids.image_shape(geom))

    @functools.cache
    def draw(psf: Psf) -> Any:
        reach = np.minimum(psf.containment_radius(_CONTAINMENT) / sides, limits)
        start, stop = np.floor(center - reach), np.ceil(center + reach)
        profiles = []
        for axis in range(2):
            edges = np.arange(start[axis], stop[axis] + 2) - 0.5 - center[axis]
            sigmas = np.array(psf.sigmas)[:, None] / sides[axis]
            profiles.append(np.diff(special.ndtr(edges / sigmas)))
        image = (profiles[0].T * psf.weights) @ profiles[1]
        return _as_row(image, start.astype(int), geom)

    by_index = dict(zip(np.ndindex(geom.axes.shape[::-1]), psfs, strict=True))
    return lambda index: draw(by_index[index])


def _center(geom: WcsGeom, position: SkyCoord) -> NDArray[np.float64]:
    """Return the row and column of a position."""
    center = np.array(frames.pixel_coords(geom, position)[::-1])
    if not np.all(np.abs(center) < 2**30):
        raise unseen(position)
    return center


def _as_row(image: NDArray[Any], start: NDArray[Any], geom: WcsGeom) -> Any:
    """Return an image whose first pixel is ``start`` as one row over the map."""
    ny, nx = grids.image_shape(geom)
    y, x = np.indices(image.shape) + start[:, None, None]
    if grids.wraps(geom):
        x %= nx
    keep = (image > 0) & (y >= 0) & (y < ny) & (x >= 0) & (x < nx)
    pixels = (y * nx + x)[keep]
    return sparse.csr_array((image[keep], (0 * pixels, pixels)), shape=(1, ny * nx))


def _kernels(psf: Any, geom: WcsGeom, position: SkyCoord, spectrum: Any) -> Any:
    """Return the PSF's image for each energy bin of ``geom``, each of sum 1."""
    image = psf
    if isinstance(psf, PSFMap):
        cube = geom.to_image().to_cube([psf.psf_map.geom.axes[psf.energy_name]])
        image = psf.get_psf_kernel(cube, position=position).psf_kernel_map
    axis, bins = energy.spectral_axis(image), energy.energy_axis(geom)
    planes = np.nan_to_num(image.data.astype(float)).clip(0)
    planes = planes.reshape(-1, *planes.shape[-2:])
    weights = np.ones((1 if bins is None else bins.nbin, 1))
    if len(planes) > 1:
        if axis is None or axis.nbin != len(planes):
            raise ValueError("psf must be an image, or have an energy axis alone")
        weights = energy.spectral_weights(axis, bins, spectrum)
    kernels = np.tensordot(weights, planes, 1)
    sums = kernels.sum(axis=(1, 2), keepdims=True)
    if not sums.all():
        raise ValueError(
            "psf is zero, or does not reach the energy, in some bin of the counts"
        )
    return kernels / sums
