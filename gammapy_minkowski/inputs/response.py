"""The counts that a source gives per unit of flux, in each pixel and energy bin.

This works on the arrays of the response functions, since Gammapy's own ways of
evaluating them take longer than a whole search.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import astropy.units as u
import numpy as np
from gammapy.datasets import MapDatasetOnOff
from gammapy.irf import EDispKernel, EDispKernelMap
from gammapy.maps import Map, MapAxis, WcsGeom
from numpy.typing import NDArray
from scipy import ndimage

from ..geometry import alignment, energy, frames, grids, healpix
from ..geometry.sky import sky_of, to_positions
from .arguments import listed_datasets
from .exposure import on_grid, sampled
from .field import Field, plane_of
from .from_datasets import dataset_masks, masks_for
from .masks import to_mask

_EXPOSURE_UNIT = u.cm**2 * u.s
_CHUNK = 2**18  # pixels whose exposure is folded at once
_SAMPLES_PER_CELL = 8  # along each side, to find the pixels of a coarse cell


def signal_per_flux(
    data: Any,
    field: Field,
    *,
    exposure: Map | None = None,
    mask: Any = None,
    spectral_model: Any = None,
) -> NDArray[np.float64] | None:
    """Return the counts of a source at each of the field's pixels, per unit of flux.

    The flux is in cm-2 s-1, and integrated over the field's whole energy range. Unless
    `has_flux_unit`, the scale is arbitrary. Masked pixels hold 0. The result is `None`
    if some input has no exposure.
    """
    parts = responses(data, field, exposure, mask, spectral_model)
    if any(part.exposure is None for part in parts):
        return None
    total = np.zeros(field.counts.shape)
    for part in parts:
        signal = part.signal()
        for plane in part.planes():
            image = plane_of(signal, plane.index).reshape(plane.used.shape)
            total[plane.target][part.place] += np.where(plane.used, image, 0)
    total *= field.used
    return total if total.any() else None


def has_flux_unit(data: Any, exposure: Map | None = None) -> bool:
    """Return whether every exposure is an area times a time, and so gives fluxes."""
    datasets = listed_datasets(data, healpix=True)
    maps = [exposure] if datasets is None else [d.exposure for d in datasets]
    return all(m is not None and _in_cm2_s(m.unit) is not None for m in maps)


@lru_cache
def _in_cm2_s(unit: u.UnitBase) -> float | None:
    """Return an exposure's unit in cm2 s, if it is of that kind."""
    unit = alignment.plain_unit(unit)
    return unit.to(_EXPOSURE_UNIT) if unit.is_equivalent(_EXPOSURE_UNIT) else None


@dataclass(frozen=True)
class Plane:
    """An image of one input, its unmasked pixels, and its image in the field."""

    index: tuple[int, ...]
    energy_bin: int
    used: NDArray[np.bool_]
    target: tuple[int, ...]


@dataclass(frozen=True)
class Response:
    """The exposure, energy dispersion and masks of one dataset or counts map."""

    field: Field
    geom: Any
    masks: list[NDArray[np.bool_]]
    exposure: Map | None
    spectral_model: Any
    dataset: Any = None
    number: int = 0

    @cached_property
    def place(self) -> tuple[Any, Any]:
        """The part of the field's images that this input covers."""
        return alignment.place_in(self.geom, self.field.geom)

    def cells(self, source: Any) -> NDArray[np.intp]:
        """Return the nearest flat pixel of a response map to each of the input's."""
        for other, cells in self._cells:
            if alignment.same_grid(source, other):
                return cells
        self._cells.append((source, cells_of(source, self.geom)))
        return self._cells[-1][1]

    @cached_property
    def _cells(self) -> list[tuple[Any, NDArray[np.intp]]]:
        return []

    def planes(self) -> Iterator[Plane]:
        """Yield the images that add to the field."""
        names = self.geom.axes.names[::-1]
        for index, target in self.field.pairs(self.geom, self.number):
            used = np.ones(grids.image_shape(self.geom), dtype=bool)
            for mask in self.masks:
                used &= plane_of(mask, index)
            own = index[names.index("energy")] if "energy" in names else 0
            yield Plane(index, own, used, target)

    @cached_property
    def true_axis(self) -> MapAxis | None:
        """The exposure's energy axis."""
        return energy.spectral_axis(self.exposure)

    @cached_property
    def _is_foreign(self) -> bool:
        """Whether the exposure stays on its own grid, since HEALPix maps are large."""
        assert self.exposure is not None
        return self.geom.is_hpx and not alignment.same_grid(
            self.exposure.geom, self.geom
        )

    @cached_property
    def _raw(self) -> NDArray[Any]:
        """The exposure's values by true energy, the input's axes, and flat pixel."""
        assert self.exposure is not None
        source, axis = self.exposure.geom, self.true_axis
        data = grids.array_of(self.exposure)
        if not (self._is_foreign or alignment.same_grid(source, self.geom)):
            data = on_grid(data, source, self.geom)
        data = data.reshape(*source.axes.shape[::-1], 1, -1)
        if axis is None:
            data = data[None]
        else:
            data = np.moveaxis(data, source.axes.index_data(axis.name), 0)
        others = [own for own in source.axes if own is not axis]
        first = alignment.arrange("exposure", data[0], others, self.geom, repeat=True)
        if len(others) > 1:
            data = np.array(
                [
                    alignment.arrange("exposure", d, others, self.geom, repeat=True)
                    for d in data
                ]
            )
        return data.reshape(len(data), *first.shape[:-2], -1)

    def _at(self, data: NDArray[Any], pixels: Any) -> NDArray[np.float64]:
        """Return data like `_raw` at the input's pixels, in cm2 s, with 0 for NaN."""
        assert self.exposure is not None
        if self._is_foreign:
            source = self.exposure.geom
            images = data.reshape(-1, *grids.image_shape(source))
            values = sampled(images, source, self.geom, np.r_[pixels], 0)
            values = values.reshape(*data.shape[:-1], -1)
        elif isinstance(pixels, slice):
            values = data[..., pixels]
        else:
            values = data.take(pixels, axis=-1)
        values = np.multiply(values, _in_cm2_s(self.exposure.unit) or 1, dtype=float)
        return np.asarray(np.fmax(values, 0, out=values))

    def shares(self, true_axis: MapAxis | None) -> NDArray[np.float64]:
        """Return the flux by true and reconstructed bin, without any dispersion."""
        bins, whole = energy.energy_axis(self.geom), energy.energy_axis(self.field.geom)
        if bins is None and true_axis is None:
            return np.ones((1, 1))
        true = _edges(true_axis or bins)
        if true_axis is None:
            true = true[[0, -1]]
        measured = true[[0, -1]] if bins is None else _edges(bins)
        low = np.maximum(true[:-1, None], measured[:-1])
        high = np.maximum(np.minimum(true[1:, None], measured[1:]), low)
        return self._flux(low, high, measured if whole is None else _edges(whole))

    def _flux(self, low: Any, high: Any, whole: NDArray[Any]) -> NDArray[np.float64]:
        """Return the flux between energies in TeV, over that in the range ``whole``."""
        lows, highs = np.append(low, whole[0]), np.append(high, whole[-1])
        if self.spectral_model is None:
            flux = 1 / lows - 1 / highs
        else:
            flux, wide = np.zeros(len(lows)), highs > lows
            limits = lows[wide] * u.TeV, highs[wide] * u.TeV
            with np.errstate(all="ignore"):  # Gammapy divides by 0 at an index of 1
                flux[wide] = self.spectral_model.integral(*limits).value
        if not (np.isfinite(flux).all() and flux.min() >= 0 and flux[-1] > 0):
            raise ValueError(
                "spectral_model must have a finite, positive flux from "
                f"{lows.min():.4g} to {highs.max():.4g} TeV"
            )
        return np.asarray(flux[:-1] / flux[-1]).reshape(np.shape(low))

    @cached_property
    def dispersion(self) -> tuple[NDArray[np.float64], NDArray[np.intp] | None]:
        """The flux by cell, true and reconstructed bin; and the cell of each pixel.

        The second is `None` if there is one cell.
        """
        edisp, bins = (
            getattr(self.dataset, "edisp", None),
            energy.energy_axis(self.geom),
        )
        axis = self.true_axis
        if edisp is None or bins is None or axis is None or axis.name == "energy":
            return self.shares(axis)[None], None
        cells = None
        if isinstance(edisp, EDispKernel):
            axes, matrices = edisp.axes, edisp.pdf_matrix[None]
        else:
            if not isinstance(edisp, EDispKernelMap):
                edisp = edisp.to_edisp_kernel_map(bins)
            axes = edisp.edisp_map.geom.axes
            matrices = by_cell(edisp.edisp_map, ("energy_true", "energy"))
            if (matrices != matrices[0]).any():
                cells = self.cells(edisp.edisp_map.geom)
        if not matrices.any() or not alignment.same_bins(axes["energy"], bins):
            return self.shares(axis)[None], None
        true = _edges(axis)
        matrices = mixing(axes["energy_true"], axis) @ matrices
        flux = self._flux(true[:-1], true[1:], _edges(self.field.geom.axes["energy"]))
        return matrices * flux[:, None], cells

    def signal(self) -> NDArray[np.float64]:
        """Return the counts per flux by the input's axes and flat pixel, unmasked."""
        (matrices, cells), exposure = self.dispersion, self._raw
        size = math.prod(grids.image_shape(self.geom))
        if self._is_foreign and cells is None:  # fewer images are then interpolated
            exposure = np.tensordot(matrices[0], np.fmax(exposure, 0), (0, 0))
            matrices = np.eye(len(exposure))[None]
        signal = np.empty((matrices.shape[-1], *exposure.shape[1:-1], size))
        for cell, pixels in _members(cells, size):
            part = self._at(exposure, pixels)
            folded = matrices[cell].T @ part.reshape(len(part), -1)
            rows = signal.reshape(-1, size)
            for row, values in zip(rows, folded.reshape(len(rows), -1), strict=True):
                row[pixels] = values
        if "energy" not in self.geom.axes.names:
            return np.asarray(signal[0])
        place = self.geom.axes.index_data("energy")
        return np.moveaxis(signal.squeeze(place + 1), 0, place)

    def signal_by_true_energy(
        self, plane: Plane, pixels: NDArray[np.intp]
    ) -> NDArray[np.float64]:
        """Return the counts per flux in ``plane`` by pixel and true energy."""
        matrices, cells = self.dispersion
        raw = plane_of(np.moveaxis(self._raw, 0, -2), plane.index)
        exposure = self._at(raw, pixels).T
        own = 0 if cells is None else cells[pixels]
        return np.asarray(exposure * matrices[own, :, plane.energy_bin])


def responses(
    data: Any, field: Field, exposure: Map | None, mask: Any, spectral_model: Any
) -> list[Response]:
    """Return the response of each dataset in ``data``, or that of a counts map."""
    datasets = listed_datasets(data, healpix=True)
    if datasets is None:
        masks = [] if mask is None else [to_mask("mask", mask, data.geom)]
        return [Response(field, data.geom, masks, exposure, spectral_model)]
    parts = []
    for number, extra in enumerate(masks_for(datasets, mask, field)):
        dataset = datasets[number]
        geom, own = dataset.counts.geom, dataset.exposure
        masks = dataset_masks(dataset) + extra
        if not isinstance(dataset, MapDatasetOnOff):
            masks.append(
                alignment.in_counts("background", dataset.background, geom) > 0
            )
        if own is not None and not own.data.any():  # as MapDataset.create leaves it
            own = None
        parts.append(Response(field, geom, masks, own, spectral_model, dataset, number))
    return parts


def _members(cells: NDArray[np.intp] | None, size: int) -> Iterator[tuple[int, Any]]:
    """Yield each cell that has pixels, with an index of some of them."""
    if cells is None:
        for start in range(0, size, _CHUNK):
            yield 0, slice(start, min(start + _CHUNK, size))
        return
    sizes = np.bincount(cells)
    order = np.argsort(cells.astype(np.min_scalar_type(len(sizes))), kind="stable")
    ends = sizes.cumsum()
    for cell in np.flatnonzero(sizes):
        for start in range(ends[cell] - sizes[cell], ends[cell], _CHUNK):
            yield int(cell), order[start : min(start + _CHUNK, ends[cell])]


def by_cell(irf: Map, names: tuple[str, ...]) -> NDArray[np.float64]:
    """Return a response map by flat pixel, then by the axes ``names``.

    Other axes are averaged. An empty pixel takes the values of the nearest that is not.
    """
    axes = irf.geom.axes
    data = irf.data.astype(float).reshape(*axes.shape[::-1], -1)
    data[~(np.isfinite(data) & (data > 0))] = 0
    places = [-1, *(axes.index_data(name) for name in names)]
    data = np.moveaxis(data, places, range(len(places)))
    data = data.reshape(*data.shape[: len(places)], -1).mean(axis=-1)
    empty = ~data.reshape(len(data), -1).any(axis=1)
    if empty.any() and not empty.all():
        image = empty.reshape(irf.data.shape[len(axes) :])
        nearest = ndimage.distance_transform_edt(image, None, False, True)
        data = data[np.ravel_multi_index(tuple(nearest), image.shape).ravel()]
    return np.asarray(data)


def mixing(axis: MapAxis, wanted: MapAxis) -> NDArray[np.float64]:
    """Return the matrix that interpolates from the bins of ``axis`` to ``wanted``."""
    own, other = (np.log(_edges(a)[1:] * _edges(a)[:-1]) for a in (axis, wanted))
    return np.transpose([np.interp(other, own, row) for row in np.eye(len(own))])


def cells_of(source: Any, geom: Any) -> NDArray[np.intp]:
    """Return the flat pixel of ``source`` that is nearest to each of ``geom``.

    On a much finer projection, small blocks of pixels share the answer.
    """
    if geom.is_hpx or source.is_hpx:
        sky, own, cells = sky_of(geom), sky_of(source), []
        for pixels in healpix.chunks(math.prod(sky.grid.shape)):
            directions = np.nan_to_num(sky.directions(pixels))
            if source.is_hpx:
                cells.append(np.maximum(own.pixels_at(directions), 0))
            else:
                there = frames.pixel_coords(source, to_positions(directions))
                cells.append(_nearest(source, *there))
        return np.hstack(cells)
    ratio = grids.pixel_scales(source).min() / grids.pixel_scales(geom).max()
    step = max(int(ratio / _SAMPLES_PER_CELL), 1)
    ny, nx = grids.image_shape(geom)
    x, y = np.meshgrid(
        *(np.minimum(np.arange(0, n, step) + (step - 1) / 2, n - 1) for n in (nx, ny))
    )
    blocks = _nearest(source, *frames.pixels_on(source, geom, x, y))
    return blocks.repeat(step, 0)[:ny].repeat(step, 1)[:, :nx].ravel()


def _nearest(geom: WcsGeom, x: Any, y: Any) -> NDArray[np.intp]:
    index = np.rint(np.nan_to_num([y, x])).astype(np.intp)
    shape = grids.image_shape(geom)
    return np.asarray(np.ravel_multi_index(tuple(index), shape, mode="clip"))


def _edges(axis: MapAxis) -> NDArray[np.float64]:
    return np.asarray(axis.edges.to_value(u.TeV))
