"""Point sources as images of the PSF, whose counts are fitted in each bin."""

from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.datasets import Datasets, MapDataset
from gammapy.irf import PSFKernel
from gammapy.maps import Map, MapAxis, WcsGeom
from gammapy.modeling.models import TemplateNPredModel
from numpy.typing import NDArray
from scipy import signal, sparse

from ...geometry import energy, grids
from ...inputs.field import Field
from ..window_detections import bin_columns
from .fitted import (
    MIN_TS,
    PointSourceFit,
    likelihood_gains,
    optimize,
    schedule,
    summary,
    unseen,
)

_MIN_SHARE = 1e-3  # of a source's counts that must fall on unmasked pixels


def fit_counts(
    field: Field, positions: SkyCoord, psf: Any, spectrum: Any
) -> PointSourceFit:
    """Fit the counts of a source at each position, in each image of ``field``."""
    geom = field.geom
    kernels = [_kernels(psf, geom, position, spectrum) for position in positions]
    indices = list(np.ndindex(geom.axes.shape[::-1]))
    place = geom.axes.index_data("energy") if "energy" in geom.axes.names else None
    npred = np.zeros(field.counts.shape)
    results = np.zeros((3, len(positions), len(indices)))
    seen = np.zeros(len(positions), dtype=bool)
    for number, index in enumerate(indices):
        templates = sparse.vstack(
            [
                _template(kernel[0 if place is None else index[place]], geom, position)
                for kernel, position in zip(kernels, positions, strict=True)
            ],
            format="csr",
        )
        expected = (field.background[index] + field.known[index]).ravel()
        shares = templates @ (expected > 0)
        visible = np.flatnonzero(shares > _MIN_SHARE)
        if visible.size:
            seen[visible] = True
            fit = _fit_image(field.counts[index].ravel(), expected, templates[visible])
            npred[index] = (templates[visible].T @ fit[0]).reshape(npred.shape[-2:])
            fit[:2] *= shares[visible]
            results[:, visible, number] = fit
    if not seen.all():
        raise unseen(positions[np.argmin(seen)])
    counts, errors, ts = results.reshape(3, -1)
    rows = np.repeat(np.arange(len(positions)), len(indices))
    table = summary(positions[rows], counts, ts)
    errors[ts < MIN_TS] = np.nan
    table.add_column(errors, name="npred_err", index=table.colnames.index("ts"))
    table["npred_err"].format = ".1f"
    for number, axis in enumerate(geom.axes, start=1):
        bins = np.tile([index[-number] for index in indices], len(positions))
        table.add_columns(bin_columns(axis, bins))
    return PointSourceFit(table, field.to_map(npred))


def _kernels(psf: Any, geom: WcsGeom, position: SkyCoord, spectrum: Any) -> Any:
    """Return the PSF's image for each energy bin of ``geom``, each of sum 1."""
    if not isinstance(psf, PSFKernel):
        axis = psf.psf_map.geom.axes[psf.energy_name]
        psf = psf.get_psf_kernel(geom.to_image().to_cube([axis]), position=position)
    image = psf.psf_kernel_map
    scales = grids.pixel_scales(image.geom), grids.pixel_scales(geom)
    if not np.allclose(*scales, rtol=1e-3):
        raise ValueError(
            f"psf has pixels of {scales[0][0]:g} deg, but the counts have "
            f"{scales[1][0]:g} deg; make the kernel on the counts' geometry"
        )
    axis, bins = energy.spectral_axis(image), energy.energy_axis(geom)
    planes = Field.images(np.nan_to_num(image.data.astype(float)).clip(0))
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


def _template(kernel: NDArray[Any], geom: WcsGeom, position: SkyCoord) -> Any:
    """Return the kernel at ``position`` as one sparse row over the map's pixels."""
    ny, nx = grids.image_shape(geom)
    center = np.array(geom.wcs.world_to_pixel(position)[::-1])
    corner = center - (np.array(kernel.shape) - 1) / 2
    if not np.all(np.abs(corner) < 2**31):
        raise unseen(position)
    start = np.floor(corner).astype(int)
    dy, dx = corner - start
    image = signal.convolve2d(kernel, np.outer([1 - dy, dy], [1 - dx, dx]))
    y, x = np.indices(image.shape) + start[:, None, None]
    if grids.wraps(geom):
        x %= nx
    keep = (image > 0) & (y >= 0) & (y < ny) & (x >= 0) & (x < nx)
    pixels = (y * nx + x)[keep]
    return sparse.csr_array((image[keep], (0 * pixels, pixels)), shape=(1, ny * nx))


def _fit_image(counts: NDArray[Any], expected: NDArray[Any], templates: Any) -> Any:
    """Return each template's norm, its error and its TS."""
    fit = np.zeros((3, templates.shape[0]))
    for group in schedule(templates):
        fit[0, group] = 0
        fixed = np.where(expected > 0, expected + templates.T @ fit[0], 0)
        fit[:, group] = _fit_group(counts, fixed, templates[group])
    return fit


def _fit_group(counts: NDArray[Any], expected: NDArray[Any], templates: Any) -> Any:
    pixels = np.unique(templates.indices)
    pixels = pixels[expected[pixels] > 0]
    # The pixels that a source reaches, side by side: their place no longer matters.
    axis = MapAxis.from_energy_edges([1, 2], unit="TeV")
    row = WcsGeom.create(npix=(len(pixels), 1), binsz=1e-6, axes=[axis])

    def as_map(values: NDArray[Any]) -> Map:
        return Map.from_geom(row, data=values.reshape(1, 1, -1))

    excess, models = counts[pixels] - expected[pixels], []
    for number in range(templates.shape[0]):
        template = templates[[number]][:, pixels].toarray().ravel()
        model = TemplateNPredModel(as_map(template))
        model.spectral_model.norm.min = 0
        model.spectral_model.norm.value = max(template @ excess / sum(template**2), 1)
        models.append(model)
    dataset = MapDataset(
        counts=as_map(counts[pixels]),
        background=as_map(expected[pixels]),
        models=models,
    )
    datasets = Datasets([dataset])
    optimize(datasets)
    norms = [model.spectral_model.norm for model in models]
    values, errors = zip(*((norm.value, norm.error) for norm in norms), strict=True)
    return np.array([values, errors, likelihood_gains(datasets, norms)])
