"""The correction of one image's background: norms, a smooth field, and their error."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ...stats.multiscale.grid import Grid
from ...stats.planes import DatasetPart, Planes
from . import norms
from .amplitude import TYPICAL
from .field import Design, FittedField, NodeSums, fit_field
from .mesh import Array, Mesh
from .patches import RUNGS, NodePatch, around, basis_at, split

Mask = NDArray[np.bool_]

_SPACING = 0.25  # of the nodes, in correlation lengths
# The mesh and the patches leave about a tenth of this share of a variance unaccounted.
_LEAST_FACTOR = 0.02
_LEAST_MODE = 0.03  # of the largest, among those that a fit of sources is given
_KEPT_BYTES = 2e8  # of the modes of the patches that were last asked for
# A new band begins at the first bin that has these shares of the background below it.
_BANDS = (0.15, 0.75)


@dataclass(frozen=True, eq=False)
class Layout:
    """The nodes and patches of a grid, for a correlation length of ``scale`` pixels."""

    grid: Grid
    scale: float

    def __getstate__(self) -> dict[str, Any]:
        """Leave out of a pickle or a copy what can be made again."""
        return {"grid": self.grid, "scale": self.scale}

    @functools.cached_property
    def mesh(self) -> Mesh:
        """The nodes."""
        return Mesh.of(self.grid, _SPACING * self.scale)

    @functools.cached_property
    def points(self) -> Array:
        """Their places, in correlation lengths."""
        return self.mesh.points / self.scale

    @functools.cached_property
    def patches(self) -> list[NodePatch]:
        """The patches, which are fitted one by one."""
        return split(self.points)


@dataclass(frozen=True, eq=False)
class Correction:
    """What was fitted to an image. It is the ``error`` of the corrected `Planes`.

    Attributes
    ----------
    layout : Layout
        Where the nodes lie.
    field : FittedField
        The smooth part of the correction, at the nodes.
    bands : numpy.ndarray
        The band of each plane.
    layers : list of (str or None, int, float)
        The norms, each with its dataset's name, if there are several, and its plane.
    fitted : numpy.ndarray
        The pixels that are not excluded.
    held : numpy.ndarray or None
        The excluded pixels that hold no detection of ours, and stay out of a `refit`.
    """

    layout: Layout
    field: FittedField
    bands: NDArray[np.intp]
    layers: list[tuple[str | None, int, float]]
    fitted: Mask
    held: Mask | None = None
    _modes: dict[bytes, tuple[NDArray[np.intp], NDArray[np.float32]]] = (
        dataclasses.field(default_factory=dict, init=False, repr=False)
    )
    _factors: dict[tuple[float, ...], Array] = dataclasses.field(
        default_factory=dict, init=False, repr=False
    )

    def variance_factor(self, weights: Array, sigma: float, tile: Any) -> Array:
        """Return by what the fit multiplies the variance of a smoothed excess.

        ``weights`` are the heights of the planes' kernels, and ``sigma`` their width in
        pixels. The factor's logarithm grows as the kernel's area at first, so its ratio
        to that is interpolated between the rungs.
        """
        weights = np.broadcast_to(weights, self.field.slopes.shape[1])
        if (key := (sigma, *weights.tolist())) not in self._factors:
            self._factors[key] = self._node_factors(weights, sigma)
        return self.layout.mesh.spread(self._factors[key], tile)

    def _node_factors(self, weights: Array, sigma: float) -> Array:
        own, width = self.field, min(sigma / self.layout.scale, RUNGS[-1])
        place = np.interp(math.log(width), np.log(RUNGS), np.arange(len(RUNGS)))
        by_band = weights * (self.bands == np.arange(len(own.values))[:, None])
        logarithm = np.zeros(len(own.errors))
        for rung, share in enumerate(1 - np.abs(np.arange(len(RUNGS)) - place)):
            if share > 0:
                variance = np.maximum(weights**2 @ own.variances[rung], 1e-300)
                slopes = by_band @ own.slopes[rung]
                taken = np.einsum("ai,abi,bi->i", slopes, own.followed[rung], slopes)
                taken /= variance
                # Where the fit adds variance, that grows as the area itself.
                area = (width / RUNGS[rung]) ** 2
                added = np.log1p(area * np.maximum(-taken, 0))
                lost = area * np.log(np.clip(1 - taken, _LEAST_FACTOR, 1))
                logarithm += share * (added + lost)
        return np.asarray(np.maximum(np.exp(logarithm), _LEAST_FACTOR))

    def modes(self, pixels: NDArray[np.intp]) -> Array:
        """Return independent errors of ln(background), by band, flat pixel and mode."""
        nodes, weights = self.layout.mesh.weights(pixels)
        near, places = np.unique(nodes, return_inverse=True)
        points, own = self.layout.points, self.field
        box = around(points, near)
        if (key := box.tobytes()) not in self._modes:
            patch = np.flatnonzero(
                ((points >= box[0]) & (points <= box[1])).all(axis=1)
            )
            information = own.information[:, patch]
            amplitudes = np.median(own.amplitudes[:, near], axis=1)
            design = Design.of(basis_at(points[patch]), amplitudes, information.sum(1))
            if sum(own.nbytes for _, own in self._modes.values()) > _KEPT_BYTES:
                del self._modes[next(iter(self._modes))]
            errors = design.fields(design.error_modes(information))
            self._modes[key] = patch, errors.astype(np.float32)
        patch, kept = self._modes[key]
        errors = kept[:, np.searchsorted(patch, near)].astype(float)
        # Few combinations of the patch's modes move the counts within these pixels.
        counts = own.slopes[0][:, near].sum(axis=1)
        felt = errors * np.sqrt(np.bincount(self.bands, counts))[:, None, None]
        felt = felt.reshape(-1, felt.shape[-1])
        if len(felt) < felt.shape[1]:
            _, sizes, axes = np.linalg.svd(felt, full_matrices=False)
        else:
            squares, axes = np.linalg.eigh(felt.T @ felt)
            sizes, axes = np.sqrt(np.abs(squares)), axes.T
        errors = errors @ axes[sizes >= _LEAST_MODE * sizes.max()].T
        at_corners = errors[:, places.reshape(-1, 4)]
        return np.asarray(np.einsum("ij,bijk->bik", weights, at_corners))

    def smooth_factors(self) -> Array:
        """Return exp f by plane and pixel; the first axis may be left to broadcast."""
        images = np.empty((len(self.field.values), *self.fitted.shape))
        for image, values in zip(images, self.field.values, strict=True):
            np.exp(self.layout.mesh.spread(values), out=image, dtype=np.float32)  # fast
        return images if len(images) == 1 else images[self.bands]

    def without_field(self, planes: Planes) -> Planes:
        """Return corrected planes with their norms alone."""
        return _times(planes, 1 / self.smooth_factors())

    def refit(self, planes: Planes, sources: Array) -> Planes:
        """Fit corrected planes anew, with ``sources`` in place of their exclusion.

        The amplitudes may fall, since the sources explain what raised them.
        """
        plain = replace(self.without_field(planes), known=planes.known + sources)
        fitted = np.ones_like(self.fitted) if self.held is None else ~self.held
        limits = 0.0, self.field.amplitudes
        again = correct(plain, self.layout, fitted, self.held, limits, self.bands)
        return replace(again, known=planes.known)


def correction_of(planes: Planes) -> Correction:
    """Return what was fitted to corrected planes."""
    assert isinstance(planes.error, Correction)
    return planes.error


def correct(
    planes: Planes,
    layout: Layout,
    fitted: Mask,
    held: Mask | None = None,
    limits: tuple[Any, Any] = (0.0, math.inf),
    bands: NDArray[np.intp] | None = None,
) -> Planes:
    """Return planes whose background is fitted to the counts of the ``fitted`` pixels.

    The amplitudes lie between the ``limits``, which may go by field and node. Without
    any counts, as in a planned observation, the background is unchanged, and has the
    error of a fit with the typical amplitude.
    """
    mesh, given = layout.mesh, planes
    layers: list[tuple[str | None, int, float]]
    if planned := not planes.counts.any():
        layers = [(name, plane, 1.0) for name, plane, *_ in _layers(planes)]
        planes = replace(planes, counts=planes.background + planes.known)
        limits = TYPICAL, TYPICAL
    else:
        planes, layers = _fit_norms(planes, mesh, fitted)
    bands = _bands(planes) if bands is None else bands
    own = fit_field(layout.patches, _sums(planes, bands, mesh, fitted), limits)
    error = Correction(layout, own, bands, layers, fitted, held)
    planes = given if planned else _times(planes, error.smooth_factors())
    return replace(planes, parts=(), error=error)


def _times(planes: Planes, factor: Any) -> Planes:
    """Multiply the background. For On/Off data, that is a change of alpha."""
    changed: Any = {
        name: data * factor
        for name in ("background", "alpha", "acceptance")
        if (data := getattr(planes, name)) is not None
    }
    return replace(planes, **changed, parts=(), error=None)


def _layers(planes: Planes) -> Iterator[DatasetPart]:
    """Yield each dataset's part of each plane, or else the planes without a name."""
    yield from planes.parts
    for plane in range(0 if planes.parts else len(planes)):
        arrays: Any = planes.counts[plane], planes.background[plane], None
        yield DatasetPart(None, plane, np.s_[:, :], *arrays)  # type: ignore[arg-type]


def _weights(planes: Planes, plane: int) -> Array | None:
    """Return the background's share in the variance of each pixel's excess, if not 1.

    Counts that are summed with these weights have their mean as their variance. So the
    fit is little moved by known sources, and allows for that of Off counts.
    """
    background, known = planes.background[plane], planes.known[plane]
    alpha = 0.0 if planes.alpha is None or planes.shared_off else planes.alpha[plane]
    if not known.any():
        return np.asarray(1 / (1 + alpha)) if np.any(alpha) else None
    if planes.acceptance is not None:  # the weights must not follow the Off events
        background = np.where(alpha > 0, planes.acceptance[plane], background)
    variance = background * (1 + alpha) + np.maximum(known, 0)
    return np.asarray(background / np.maximum(variance, 1e-300))


def _fit_norms(
    planes: Planes, mesh: Mesh, fitted: Mask
) -> tuple[Planes, list[tuple[str | None, int, float]]]:
    """Return the planes with fitted norms, and the layers of a `Correction`."""
    layers = list(_layers(planes))
    in_plane = np.array([layer.plane for layer in layers])
    groupings = [(in_plane, norms.PLANE)]
    if planes.parts:
        names = np.unique([layer.name for layer in layers], return_inverse=True)[1]
        groupings += [(names, norms.DATASET)]
        groupings += [(np.arange(len(layers)), norms.DATASET_IN_PLANE)]
    scaled, factors = planes, np.ones(len(layers))
    for _ in range(3):  # the weights depend on the norms
        weights = [_weights(scaled, plane) for plane in range(len(planes))]
        sums = _layer_sums(planes, layers, mesh, fitted, weights)
        if not sums[1].sum() > 0:
            break
        before, factors = factors, norms.fit_norms(*sums, groupings)
        scaled = _with_norms(planes, layers, factors)
        change = np.abs(np.log(factors / before)) @ sums[0].clip(0)
        if all(own is None for own in weights) or change < 0.3 * sums[0].sum():
            break
    pairs = zip(layers, factors.tolist(), strict=True)
    return scaled, [(layer.name, layer.plane, factor) for layer, factor in pairs]


def _layer_sums(
    planes: Planes,
    layers: list[DatasetPart],
    mesh: Mesh,
    fitted: Mask,
    weights: list[Array | None],
) -> tuple[Array, sparse.csr_array, Array]:
    """Return the first three arguments of `fit_norms`."""
    counts, rows, total = [], [], np.zeros(len(mesh.points))
    # Known sources that belong to no dataset are shared out as the background is.
    loose = planes.known if planes.known.any() else None
    if loose is not None and planes.parts:
        loose = loose.copy()
        for part in planes.parts:
            loose[part.plane][part.place] -= 0 if part.known is None else part.known
        loose /= np.maximum(planes.background, 1e-30)
    for _, plane, place, events, background, known in layers:
        if loose is not None:
            events = events - loose[plane][place] * (background if planes.parts else 1)
        pair = [events if known is None else events - known, background]
        if (own := weights[plane]) is not None:
            pair = [own[place] * image for image in pair]
        seen, sums = (mesh.gather(image, place, fitted) for image in pair)
        total += seen
        counts.append(seen.sum())
        rows.append((sums[sums > 0], np.flatnonzero(sums > 0)))
    values, nodes = map(np.concatenate, zip(*rows, strict=True))
    starts = np.cumsum([0, *(len(own) for own, _ in rows)])
    shape = (len(layers), len(mesh.points))
    expected = sparse.csr_array((values, nodes, starts), shape)
    return np.array(counts), expected, total


def _with_norms(planes: Planes, layers: list[DatasetPart], factors: Array) -> Planes:
    if not planes.parts:
        return _times(planes, factors[:, None, None])
    background = np.zeros(planes.background.shape)
    for layer, factor in zip(layers, factors, strict=True):
        background[layer.plane][layer.place] += factor * layer.background
    if planes.alpha is None:
        return replace(planes, background=background, parts=())
    # A pixel without Off counts takes the mean norm of its plane.
    seen, given = (own.sum(axis=(1, 2)) for own in (background, planes.background))
    means = np.divide(seen, given, out=np.ones(len(seen)), where=given > 0)
    ratios = np.zeros(background.shape) + means[:, None, None]
    np.divide(background, planes.background, out=ratios, where=background > 0)
    return _times(planes, ratios)


def _bands(planes: Planes) -> NDArray[np.intp]:
    """Return each plane's band, by the share of the background below its energy."""
    if planes.energies is None or len(planes) == 1:
        return np.zeros(len(planes), dtype=np.intp)
    bins = np.unique(planes.energies[:, 0], return_inverse=True)[1]
    totals = np.bincount(bins, planes.background.sum(axis=(1, 2)))
    below = (np.cumsum(totals) - totals) / max(totals.sum(), 1e-300)
    return np.unique(np.searchsorted(_BANDS, below), return_inverse=True)[1][bins]


def _sums(
    planes: Planes, bands: NDArray[np.intp], mesh: Mesh, fitted: Mask
) -> NodeSums:
    sums = np.zeros((5, len(planes), len(mesh.points)))
    total: Any = 0.0
    for plane, own in enumerate(planes.background):
        counts, mean, slope, slopes, variances = sums[:, plane]
        events, expected = planes.counts[plane], own
        if (weights := _weights(planes, plane)) is not None:
            events, expected = weights * (events - planes.known[plane]), weights * own
            known = np.maximum(planes.known[plane], 0)
            if planes.alpha is not None and not planes.shared_off:
                # The search takes the excess over the mean of On and Off events.
                own, known = (a / (1 + planes.alpha[plane]) for a in (own, known))
            variances += mesh.gather(known)
        counts += mesh.gather(events, where=fitted)
        mean += mesh.gather(expected, where=fitted)
        slope += mean if own is expected else mesh.gather(own, where=fitted)
        slopes += mesh.gather(own)
        total = total + expected if plane else expected
    suspect = np.zeros(len(mesh.points), dtype=bool)
    if planes.outside is not None:
        suspect = mesh.gather(total, where=~planes.outside) > 0.5 * mesh.gather(total)
    counts, mean, slope = (bands == np.arange(bands.max() + 1)[:, None]) @ sums[:3]
    overlaps = mesh.overlaps(total * fitted)
    return NodeSums(
        bands, counts, mean, overlaps, slope, sums[3], sums[3] + sums[4], suspect
    )
