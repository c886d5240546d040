"""The counts that a source gives per unit of flux, in each pixel and energy bin.

This works on the arrays of the response functions, since Gammapy's own ways of
evaluating them take longer than a whole search.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
from gammapy.irf import EDispKernel, EDispKernelMap
from gammapy.maps import MapAxis
from numpy.typing import NDArray

from ..exceptions import IgnoredInputWarning, warn
from ..geometry import alignment, energy, grids
from ..stats.planes import Array
from .cells import by_cell, cells_of, members
from .exposure import in_cm2_s, on_grid, sampled
from .opened import Input, image_of
from .psf import PsfTable

_PARTS_OF_A_BIN = 4  # over which a PSF is averaged, if the exposure has no energy axis


def true_edges_of(inputs: Sequence[Input], psf: PsfTable | None) -> Array | None:
    """Return edges in TeV that cut every true and measured bin of the inputs."""
    axes = []
    for one in inputs:
        true, bins = energy.spectral_axis(one.exposure), energy.energy_axis(one.geom)
        if true is None and bins is not None:
            true = bins.upsample(_PARTS_OF_A_BIN)
        axes += [true, bins if one.edisp is None or true is None else None]
    own = [_edges(axis) for axis in axes if axis is not None]
    if not own and psf is not None and psf.axis is not None:
        own = [_edges(psf.axis)]
    if not own:
        return None
    edges = np.unique(np.hstack(own))
    return np.asarray(edges[np.append(True, np.diff(edges) > 1e-6 * edges[1:])])


def true_fluxes(model: Any, edges: Array | None, bins: MapAxis | None) -> Array:
    """Return a spectrum's flux between ``edges``, over its flux in all ``bins``.

    Without a ``model`` it is a power law of index 2.
    """
    if edges is None:
        return np.ones(1)
    whole = edges if bins is None else _edges(bins)
    lows, highs = np.append(edges[:-1], whole[0]), np.append(edges[1:], whole[-1])
    flux = 1 / lows - 1 / highs
    if model is not None:
        with np.errstate(all="ignore"):  # Gammapy divides by 0 at an index of 1
            flux = model.integral(lows * u.TeV, highs * u.TeV).value.ravel()
    if not (np.isfinite(flux).all() and flux.min() >= 0 and flux[-1] > 0):
        raise ValueError(
            "spectral_model must have a finite, positive flux from "
            f"{lows.min():.4g} to {highs.max():.4g} TeV"
        )
    return np.asarray(flux[:-1] / flux[-1])


class Instrument:
    """The exposure, energy dispersion and PSF of one input.

    ``edges`` are those of `true_edges_of`, and ``fluxes`` holds the spectrum between
    them. A ``psf`` takes the place of the input's own.
    """

    def __init__(
        self, one: Input, edges: Array | None, fluxes: Array, psf: PsfTable | None
    ) -> None:
        self._input, self.geom, self.exposure = one, one.geom, one.exposure
        self.true_axis = energy.spectral_axis(one.exposure)
        self._cells: list[tuple[Any, NDArray[np.intp]]] = []
        self._centers = np.ones(1) if edges is None else _centers(edges)
        self.fluxes, self.is_on_off = fluxes, one.alpha is not None
        # By common bin and bin of the exposure: whether the first lies in the second.
        self._within = _inside(self._centers, self.true_axis)
        self.psf = psf or self._own_psf()

    def _own_psf(self) -> PsfTable | None:
        if self._input.psf is None:
            return None
        try:
            return PsfTable.of(self._input.psf)
        except (KeyError, ValueError) as error:
            message = f"the PSF{self._input.label} is not used ({error}); give psf="
            warn(message, IgnoredInputWarning)
            return None

    def check_covers(self, energy_bin: int) -> None:
        """Refuse an exposure that says nothing of one of the input's energy bins."""
        axis, shares = self.true_axis, self._dispersion[0]
        if axis is not None and not (self._within.T @ shares[..., energy_bin].T).any():
            raise ValueError(
                f"exposure covers {axis.edges[0]:.4g} to {axis.edges[-1]:.4g}, and so "
                "gives no flux in some energy bins of the counts; narrow energy_edges"
            )

    def cells(self, source: Any) -> NDArray[np.intp]:
        """Return the nearest flat pixel of a response map to each of the input's."""
        for other, cells in self._cells:
            if alignment.same_grid(source, other):
                return cells
        self._cells.append((source, cells_of(source, self.geom)))
        return self._cells[-1][1]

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
            data = on_grid(data, source, self.geom, self._input.box)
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
        values = np.multiply(values, in_cm2_s(self.exposure.unit) or 1, dtype=float)
        return np.asarray(np.fmax(values, 0, out=values))

    @cached_property
    def _dispersion(self) -> tuple[Array, NDArray[np.intp] | None]:
        """The share of the events by cell, common true bin and measured bin.

        The cell of each pixel comes with it, or `None` if there is one cell.
        """
        edisp, axis = self._input.edisp, self.true_axis
        bins = energy.energy_axis(self.geom)
        if (
            bins is None
            or axis is None
            or axis.name == "energy"
            or not self._input.name
        ):
            return _inside(self._centers, bins)[None], None
        # Without a dispersion, Gammapy shares a true bin out by its width in energy.
        diagonal = (self._within @ _overlap(_edges(axis), _edges(bins)))[None]
        if edisp is None:
            return diagonal, None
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
        if not matrices.any():
            return diagonal, None
        if not alignment.same_bins(axes["energy"], bins):
            own, wanted = np.log(_edges(axes["energy"])), np.log(_edges(bins))
            matrices = matrices @ _overlap(own, wanted)
        mixing = _mixing(axes["energy_true"], _centers(_edges(axis)))
        return self._within @ mixing @ matrices, cells

    def signal(self) -> Array:
        """Return the counts per flux, unmasked, with the axes of the input."""
        (shares, cells), exposure = self._dispersion, self._raw
        matrices = (self._within.T * self.fluxes) @ shares
        shape = grids.image_shape(self.geom)
        size = math.prod(shape)
        if self._is_foreign and cells is None:  # fewer images are then interpolated
            exposure = np.tensordot(matrices[0], np.fmax(exposure, 0), (0, 0))
            matrices = np.eye(len(exposure))[None]
        signal = np.empty((matrices.shape[-1], *exposure.shape[1:-1], size))
        for cell, pixels in members(cells, size):
            part = self._at(exposure, pixels)
            folded = matrices[cell].T @ part.reshape(len(part), -1)
            rows = signal.reshape(-1, size)
            for row, values in zip(rows, folded.reshape(len(rows), -1), strict=True):
                row[pixels] = values
        signal = signal.reshape(*signal.shape[:-1], *shape)
        if "energy" not in self.geom.axes.names:
            return np.asarray(signal[0])
        place = self.geom.axes.index_data("energy")
        return np.moveaxis(signal.squeeze(place + 1), 0, place)

    def yields(self, index: Any, energy_bin: int, pixels: NDArray[np.intp]) -> Array:
        """Return the counts per flux in one image, by pixel and common true bin.

        Without an exposure, that is taken as flat.
        """
        shares, cells = self._dispersion
        own = shares[np.zeros_like(pixels) if cells is None else cells[pixels]]
        if self.exposure is None:
            return np.asarray(own[..., energy_bin])
        raw = image_of(np.moveaxis(self._raw, 0, -2), index)
        return np.asarray(
            (self._within @ self._at(raw, pixels)).T * own[..., energy_bin]
        )

    def profiles(self, counts: Array, energy_bin: int, pixels: Any) -> Array:
        """Return the PSF's table at some pixels, times a source's counts there.

        ``counts`` goes by pixel and common true bin. If the PSF is the same
        everywhere, the result has one row, for all pixels together.
        """
        table, bins = self.psf, energy.energy_axis(self.geom)
        assert table is not None
        centers = self._centers
        if table.axis is not None and table.axis.name == "energy" and bins is not None:
            centers = np.full_like(centers, _centers(_edges(bins))[energy_bin])
        elif self.true_axis is not None:  # as Gammapy does, at the exposure's energies
            centers = np.maximum(self._within @ _centers(_edges(self.true_axis)), 1e-30)
        weights = counts @ _mixing(table.axis, centers)
        if table.cells is None:
            return np.asarray(weights.sum(axis=0, keepdims=True) @ table.values[0])
        values = table.values[self.cells(table.cells)[pixels]]
        return np.asarray((weights[:, None] @ values)[:, 0])


def _inside(energies: Array, axis: MapAxis | None) -> Array:
    """Return 1 where an energy lies in a bin; without an axis, one bin holds all."""
    edges = np.array([0, np.inf]) if axis is None else _edges(axis)
    return np.asarray(np.diff(1.0 * (energies[:, None] < edges)))


def _overlap(edges: Array, wanted: Array) -> Array:
    """Return the share of each bin between ``edges`` that lies in each wanted bin."""
    shares = (wanted - edges[:-1, None]) / np.diff(edges)[:, None]
    return np.asarray(np.diff(shares.clip(0, 1)))


def _mixing(axis: MapAxis | None, energies: Array) -> Array:
    """Return the matrix that interpolates from the bins of ``axis`` to energies."""
    own = np.zeros(1) if axis is None else np.log(_centers(_edges(axis)))
    return np.transpose([np.interp(np.log(energies), own, r) for r in np.eye(len(own))])


def _centers(edges: Array) -> Array:
    return np.asarray(np.sqrt(edges[1:] * edges[:-1]))


def _edges(axis: MapAxis) -> Array:
    return np.asarray(axis.edges.to_value(u.TeV), dtype=np.float64)
