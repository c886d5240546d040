"""Mask, check and sum the input into the images that are scanned."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gammapy.maps import LabelMapAxis, Map, WcsGeom
from numpy.typing import NDArray

from ..exceptions import LostEventsWarning, warn
from ..geometry import alignment, energy, grids
from ..geometry.covering import covering_geom, with_energy
from .values import check_background, check_known, check_limit, whole_counts

Planes = dict[str, NDArray[Any]]


class OffNoise(NamedTuple):
    """What sets the noise of a measured background; both broadcast to the counts."""

    alpha: NDArray[Any]
    """0 where nothing was measured."""
    acceptance: NDArray[Any]
    """Follows the expected background within each image, at any scale."""


class Field:
    """Counts, background and known sources on the result's geometry.

    All three are 0 in a pixel that is masked.

    Attributes
    ----------
    in_use : numpy.ndarray
        The pixels for which some input was unmasked, with or without background.
    alpha : numpy.ndarray or None
        With the noise of Off counts: the background's variance over its expectation.
    reference : numpy.ndarray or None
        The pixels on which the background was scaled to the counts, if it was.
    bins : Field or None
        The same data in the input's finer energy bins. Its arrays sum to this field's,
        except for a scaled background, which is scaled in each of the finer bins.
    datasets : list of dict or None
        The ``name``, ``start`` and ``stop`` of each dataset, if each has an image.
    """

    def __init__(self, geom: WcsGeom, *, off_noise: bool = False) -> None:
        self.geom = geom
        shape = grids.array_shape(geom)
        grids.check_size("the result", shape)
        self.counts = np.zeros(shape)
        self.background = np.zeros(shape)
        self.known = np.zeros(shape)
        self.in_use = np.zeros(shape, dtype=bool)
        # Until `finish`, alpha holds the sum of alpha times its weight.
        self.alpha = np.zeros(shape) if off_noise else None
        self._weight = np.zeros(shape) if off_noise else None
        self.reference: NDArray[np.bool_] | None = None
        self.bins: Field | None = None
        self.datasets: list[dict[str, Any]] | None = None
        self.lost_events = 0

    @classmethod
    def covering(
        cls,
        geoms: Sequence[WcsGeom],
        energy_edges: Any,
        *,
        off_noise: bool = False,
        keep_bins: bool = False,
        labels: Sequence[str] | None = None,
    ) -> "Field":
        """Return an empty field that holds ``geoms``, which are parts of one grid.

        With ``labels`` it has a last axis named "dataset".
        """
        geom = covering_geom(geoms, energy_edges)
        if labels is not None:
            axis = LabelMapAxis(list(labels), name="dataset")
            geom = grids.with_axes(geom, [*geom.axes, axis])
        field = cls(geom, off_noise=off_noise)
        if keep_bins and (coarse := energy.energy_axis(geom)) is not None:
            fine = energy.shared_axis([g.axes["energy"] for g in geoms], coarse)
            if fine.nbin > coarse.nbin:
                field.bins = cls(with_energy(geom, geom, fine), off_noise=off_noise)
        return field

    @property
    def used(self) -> NDArray[np.bool_]:
        """The pixels that hold data: those with a background, or with an alpha."""
        used = self.background > 0
        return used if self.alpha is None else used | (self.alpha > 0)

    def part(self, index: int) -> "Field":
        """Return one bin of the last axis, as a field that shares this one's memory."""
        part = copy.copy(self)
        part.geom = grids.with_axes(self.geom, list(self.geom.axes)[:-1])
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(part, name, value[index])
        part.bins = None if self.bins is None else self.bins.part(index)
        part.lost_events, part.datasets = 0, None
        return part

    def add(
        self,
        geom: WcsGeom,
        counts: NDArray[Any],
        background: NDArray[Any],
        known: NDArray[Any] | None,
        masks: Sequence[NDArray[np.bool_]],
        *,
        measured: bool = False,
        noise: OffNoise | None = None,
        label: str = "",
    ) -> None:
        """Add arrays that broadcast to ``geom``, where all ``masks`` are true.

        A bin without background is left out, unless the background is ``measured``:
        there 0 is an estimate like any other. Then the bin needs an alpha in ``noise``,
        or without ``noise``, a positive sum.
        """
        fine = {} if self.bins is None else dict(self.bins.pairs(geom))
        for source, target in self.pairs(geom):
            mask = np.ones(counts.shape[-2:], dtype=bool)
            for part in masks:
                mask &= plane_of(part, source)
            box = grids.bounding_box(mask)
            if box is None:
                continue
            given = {"counts": counts, "background": background, "known": known}
            planes = {
                name: np.broadcast_to(plane_of(data, source), mask.shape)[box].astype(
                    float
                )
                for name, data in (given | (noise._asdict() if noise else {})).items()
                if data is not None
            }
            used = mask[box]
            self._clean(planes, used, label)
            if not measured or noise is not None:
                self._drop_empty(planes, planes.get("alpha", planes["background"]) == 0)
            if self.alpha is not None:
                _weigh_alpha(planes)
            place = alignment.place_in(geom, self.geom, box)
            self._accumulate((*target, *place), planes, used)
            if self.bins is not None:
                self.bins._accumulate((*fine[source], *place), planes, used)

    def add_field(self, other: "Field") -> None:
        """Add an unfinished field on the same pixels, with finer energy bins."""
        for field in filter(None, (self, self.bins)):
            for source, target in field.pairs(other.geom):
                planes = {name: data[source] for name, data in other._sums().items()}
                field._accumulate(target, planes, other.in_use[source])
        self.lost_events += other.lost_events

    def _sums(self) -> dict[str, NDArray[Any]]:
        names = ("counts", "background", "known", "alpha", "_weight")
        return {n: data for n in names if (data := getattr(self, n)) is not None}

    def _accumulate(self, there: Any, planes: Planes, used: NDArray[np.bool_]) -> None:
        self.in_use[there] |= used
        for name, plane in planes.items():
            getattr(self, name)[there] += plane

    @staticmethod
    def _clean(planes: Planes, used: NDArray[np.bool_], label: str) -> None:
        """Take NaN out of ``used``, zero the other pixels, and check the values."""
        for plane in planes.values():
            used &= ~np.isnan(plane)
        unused = ~used
        for plane in planes.values():
            plane[unused] = 0
        planes["counts"] = whole_counts(f"counts{label}", planes["counts"])
        check_background(f"background{label}", planes["background"])

    def pairs(
        self, geom: WcsGeom, dataset: int = 0
    ) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
        """List each image of ``geom`` with the image of the field that it adds to."""
        names = geom.axes.names[::-1]
        if "energy" in names:
            bins = energy.result_bins(geom.axes["energy"], self.geom.axes["energy"])
        pairs = []
        for source in np.ndindex(geom.axes.shape[::-1]):
            index = {"dataset": dataset, **dict(zip(names, source, strict=True))}
            if "energy" in names:
                index["energy"] = int(bins[index["energy"]])
            if index.get("energy") != -1:
                target = tuple(index[name] for name in self.geom.axes.names[::-1])
                pairs.append((source, target))
        return pairs

    def _drop_empty(self, planes: Planes, empty: NDArray[np.bool_]) -> None:
        if empty.any():
            self.lost_events += int(planes["counts"].sum(where=empty))
            for data in planes.values():
                data[empty] = 0

    def add_known(self, known: NDArray[Any]) -> None:
        """Add predicted counts that are summed already; NaN masks a pixel."""
        np.add(self.known, known, out=self.known, where=self.used)
        unknown = np.isnan(self.known)
        for data in (*self._sums().values(), self.in_use):
            data[unknown] = 0
        self.bins = None

    def finish(self) -> None:
        """Refuse sums that cannot be scanned, and warn of events that were lost."""
        box = grids.bounding_box(self.in_use)
        if box is None:
            raise ValueError(
                "every pixel is masked or NaN; check mask, the dataset's mask_safe "
                "and mask_fit (True is used), and energy_edges. A dataset fresh from "
                "MapDataset.create is wholly masked until a maker has filled it"
            )
        there: Any = (..., *box)
        planes = {name: data[there] for name, data in self._sums().items()}
        counts, background, known = (
            planes[name] for name in ("counts", "background", "known")
        )
        if not background.any():
            raise ValueError(
                "the background is zero in every unmasked pixel; give the expected "
                "counts as background=, or an exposure that covers the map"
            )
        empty = background == 0
        if self.alpha is not None:
            empty &= planes["alpha"] == 0
        self._drop_empty(planes, empty)
        check_limit("counts", counts.max())
        check_limit("background", background.max())
        if known.any():
            check_known(background, known)
        self._average_alpha()
        if self.bins is not None:
            self._finish_bins(self.bins)
        if self.lost_events:
            warn(
                f"{self.lost_events} events are lost: they lie in pixels whose "
                "background is zero, and these are masked",
                LostEventsWarning,
            )

    def _average_alpha(self) -> None:
        if self.alpha is not None and self._weight is not None:
            np.divide(self.alpha, self._weight, out=self.alpha, where=self._weight > 0)
            self._weight = None

    def _finish_bins(self, bins: "Field") -> None:
        """Mask in the finer bins what only the sum shows to be empty."""
        if (dropped := self.in_use & ~self.used).any():
            for source, target in self.pairs(bins.geom):
                for data in bins._sums().values():
                    data[source][dropped[target]] = 0
        if bins.known.min() < 0:
            np.maximum(bins.known, -bins.background, out=bins.known)
        bins._average_alpha()

    @staticmethod
    def images(data: NDArray[Any]) -> NDArray[Any]:
        """View one of the field's arrays as a stack of images."""
        return data.reshape(-1, *data.shape[-2:])

    def to_map(self, data: NDArray[Any]) -> Map:
        """Wrap an array with one value for each of the field's pixels."""
        return Map.from_geom(self.geom, data=data.reshape(self.geom.data_shape))


def _weigh_alpha(planes: Planes) -> None:
    """Weight alpha by the expected background, free of the Off counts' noise."""
    if "alpha" not in planes:
        planes["_weight"] = planes["background"]
        return
    alpha, weight = planes["alpha"], planes.pop("acceptance")
    if total := weight.sum():
        half_an_off_count = 0.5 * total / (weight[alpha > 0] / alpha[alpha > 0]).sum()
        weight *= max(planes["background"].sum(), half_an_off_count) / total
    planes["alpha"], planes["_weight"] = alpha * weight, weight


def plane_of(data: NDArray[Any], index: tuple[int, ...]) -> NDArray[Any]:
    """Return an image of an array whose axes of length 1 stand for every bin."""
    return np.asarray(
        data[tuple(i % n for i, n in zip(index, data.shape, strict=False))]
    )
