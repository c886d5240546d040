"""Mask, check and sum the input into the images that are scanned."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from gammapy.maps import Map, WcsGeom
from numpy.typing import NDArray

from ..exceptions import LostEventsWarning
from ..geometry import energy, grids
from ..stats.windows.settings import MAX_COUNTS

_WHOLE_TOLERANCE = 1e-3
_ROUNDING = 1e-6  # negative values below this share of the largest are noise


class Field:
    """Counts, background and known sources on the result's geometry.

    All three are 0 in a pixel that is masked. ``in_use`` marks the pixels for which
    some input was unmasked, with or without background.
    """

    def __init__(self, geom: WcsGeom) -> None:
        self.geom = geom
        shape = (*geom.axes.shape[::-1], *grids.image_shape(geom))
        grids.check_size("the result", shape)
        self.counts = np.zeros(shape)
        self.background = np.zeros(shape)
        self.known = np.zeros(shape)
        self.in_use = np.zeros(shape, dtype=bool)
        self.lost_events = 0

    @classmethod
    def covering(cls, geoms: Sequence[WcsGeom], energy_edges: Any) -> "Field":
        """Return an empty field that holds ``geoms``, which are parts of one grid."""
        first = geoms[0]
        axis = energy.result_axis([energy.energy_axis(g) for g in geoms], energy_edges)
        for geom in geoms[1:]:
            _check_further_axes(geom, first)
        grid = _covering_grid(geoms)
        if grid is first and axis is energy.energy_axis(first):
            return cls(first)
        axes = [axis if own.name == "energy" else own for own in first.axes]
        return cls(grids.with_axes(grid, axes))

    def add(
        self,
        geom: WcsGeom,
        counts: NDArray[Any],
        background: NDArray[Any],
        known: NDArray[Any] | None,
        masks: Sequence[NDArray[np.bool_]],
        *,
        measured: bool = False,
        label: str = "",
    ) -> None:
        """Add arrays that broadcast to ``geom``, where all ``masks`` are true.

        A bin without background is left out, unless the background is ``measured``:
        there 0 is an estimate like any other, and only the sum must be positive.
        """
        row, column = grids.pixel_offset(geom, self.geom) or (0, 0)
        for source, target in self._pairs(geom):
            mask = np.ones(counts.shape[-2:], dtype=bool)
            for part in masks:
                mask &= _plane(part, source)
            box = grids.bounding_box(mask)
            if box is None:
                continue
            planes = [
                np.broadcast_to(_plane(data, source), mask.shape)[box].astype(float)
                for data in (counts, background, known)
                if data is not None
            ]
            used = mask[box]
            for plane in planes:
                used &= ~np.isnan(plane)
            unused = ~used
            for plane in planes:
                plane[unused] = 0
            planes[0] = _whole_counts(f"counts{label}", planes[0])
            _check_background(f"background{label}", planes[1])
            if not measured:
                self._drop_without_background(*planes)
            there: Any = (*target, *_shifted(box, row, column))
            self.in_use[there] |= used
            totals = (self.counts, self.background, self.known)
            for total, plane in zip(totals, planes, strict=False):
                total[there] += plane

    def _pairs(self, geom: WcsGeom) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
        """List each image of ``geom`` with the image of the field that it adds to."""
        names = geom.axes.names[::-1]
        if "energy" in names:
            bins = energy.result_bins(geom.axes["energy"], self.geom.axes["energy"])
        pairs = []
        for source in np.ndindex(geom.axes.shape[::-1]):
            index = dict(zip(names, source, strict=True))
            if "energy" in names:
                index["energy"] = int(bins[index["energy"]])
            if index.get("energy") != -1:
                target = tuple(index[name] for name in self.geom.axes.names[::-1])
                pairs.append((source, target))
        return pairs

    def _drop_without_background(
        self, counts: NDArray[Any], background: NDArray[Any], *others: NDArray[Any]
    ) -> None:
        empty = background == 0
        self.lost_events += int(counts.sum(where=empty))
        for data in (counts, *others):
            data[empty] = 0

    def add_known(self, known: NDArray[Any]) -> None:
        """Add predicted counts that are summed already; NaN masks a pixel."""
        np.add(self.known, known, out=self.known, where=self.background > 0)
        unknown = np.isnan(self.known)
        for data in (self.counts, self.background, self.known, self.in_use):
            data[unknown] = 0

    def finish(self) -> None:
        """Refuse sums that cannot be scanned, and warn of events that were lost."""
        box = grids.bounding_box(self.in_use)
        if box is None:
            raise ValueError(
                "every pixel is masked or NaN; check mask, the dataset's mask_safe "
                "and mask_fit (True is used), and energy_edges. A dataset fresh from "
                "MapDataset.create is wholly masked until a maker has filled it"
            )
        counts, background, known = (
            data[..., box[0], box[1]]
            for data in (self.counts, self.background, self.known)
        )
        if not background.any():
            raise ValueError(
                "the background is zero in every unmasked pixel; give the expected "
                "counts as background=, or an exposure that covers the map"
            )
        self._drop_without_background(counts, background, known)
        _check_limit("counts", counts.max())
        _check_limit("background", background.max())
        if known.any():
            _check_known(background, known)
        if self.lost_events:
            warnings.warn(
                f"{self.lost_events} events are lost: they lie in pixels whose "
                "background is zero, and these are masked",
                LostEventsWarning,
                stacklevel=4,
            )

    @staticmethod
    def images(data: NDArray[Any]) -> NDArray[Any]:
        """View one of the field's arrays as a stack of images."""
        return data.reshape(-1, *data.shape[-2:])

    def to_map(self, data: NDArray[Any]) -> Map:
        """Wrap an array with one value for each of the field's pixels."""
        return Map.from_geom(self.geom, data=data.reshape(self.counts.shape))


def _plane(data: NDArray[Any], index: tuple[int, ...]) -> NDArray[Any]:
    """Return an image of an array whose axes of length 1 stand for every bin."""
    return np.asarray(
        data[tuple(i % n for i, n in zip(index, data.shape, strict=False))]
    )


def _shifted(box: grids.Box, row: int, column: int) -> grids.Box:
    return (
        slice(box[0].start + row, box[0].stop + row),
        slice(box[1].start + column, box[1].stop + column),
    )


def _check_further_axes(geom: WcsGeom, first: WcsGeom) -> None:
    names = set(first.axes.names)
    if set(geom.axes.names) != names or not all(
        grids.same_bins(geom.axes[name], first.axes[name])
        for name in names - {"energy"}
    ):
        raise ValueError(
            "the datasets may differ in their energy bins only, but their other axes "
            f"differ ({first.axes.names} and {geom.axes.names}); run them one by one"
        )


def _covering_grid(geoms: Sequence[WcsGeom]) -> WcsGeom:
    first = geoms[0]
    corners: list[Any] = []
    for geom in geoms:
        offset = grids.pixel_offset(geom, first)
        if offset is None:
            raise ValueError(
                f"the datasets are on different grids ({grids.describe(first)}; "
                f"{grids.describe(geom)}); make them on one geometry or its cutouts"
            )
        corners.append([offset, np.add(offset, grids.image_shape(geom))])
    low, high = np.min(corners, axis=(0, 1)), np.max(corners, axis=(0, 1))
    ny, nx = (high - low).tolist()
    for geom in geoms:
        if grids.image_shape(geom) == (ny, nx):
            return geom
    wcs = first.wcs.deepcopy()
    wcs.wcs.crpix -= low[::-1]
    wcs.array_shape = (ny, nx)
    return WcsGeom(wcs, (nx, ny), cdelt=tuple(grids.pixel_scales(first)))


def _whole_counts(name: str, counts: NDArray[Any]) -> NDArray[Any]:
    _check_limit(name, counts.max())
    if counts.min() < -_WHOLE_TOLERANCE:
        raise ValueError(
            f"{name} must not be negative, but hold {counts.min():g}; pass the "
            "observed counts, not an excess or a residual"
        )
    whole: NDArray[Any] = np.rint(counts)
    error = np.abs(counts - whole)
    if error.max() > _WHOLE_TOLERANCE:
        raise ValueError(
            f"{name} must be whole numbers, but hold {counts.flat[error.argmax()]:g}; "
            "reprojected, smoothed or predicted (Asimov) counts are not Poisson. Bin "
            "the events on this grid, or draw counts with dataset.fake()"
        )
    return whole


def _check_background(name: str, background: NDArray[Any]) -> None:
    """Refuse clearly negative values, and set those from rounding to 0."""
    low, high = background.min(), background.max()
    if np.isinf(high):
        _check_limit(name, high)
    if low < -max(_ROUNDING * high, 1e-15):
        raise ValueError(
            f"{name} must not be negative, but is {low:g} in a pixel that is used; "
            "mask such pixels, or correct the model"
        )
    if low < 0:
        np.maximum(background, 0, out=background)


def _check_known(background: NDArray[Any], known: NDArray[Any]) -> None:
    """Refuse a negative expectation, and set one from rounding to 0."""
    expected = background + known
    _check_limit("background plus known_sources", expected.max())
    if expected.min() < -_ROUNDING * expected.max():
        raise ValueError(
            f"background plus known_sources falls below zero, to {expected.min():g} "
            "counts; a negative source model must not outweigh the background"
        )
    np.maximum(known, -background, out=known, where=expected < 0)


def _check_limit(name: str, largest: float) -> None:
    if largest > MAX_COUNTS:
        raise ValueError(
            f"{name}: {largest:g} in one pixel is over the limit of {MAX_COUNTS:.0e} "
            "counts; mask that pixel, or use smaller pixels"
        )
