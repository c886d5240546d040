"""Mask, check and sum opened inputs into the planes of each image."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import astropy.units as u
import numpy as np
from gammapy.maps import MapAxis
from numpy.typing import NDArray

from ..geometry import alignment, energy, grids
from ..stats.planes import Array, DatasetPart, Planes
from ..stats.psf import Psf
from . import nodes, values
from .classes import classes_of
from .exposure import in_cm2_s
from .opened import Input, image_of, targets
from .psf import PsfTable
from .response import Instrument, true_edges_of, true_fluxes


class Summation:
    """Sums ``inputs`` into the images of ``geom``, which has no axis of datasets.

    ``psf`` is the checked argument. With ``one_class``, all inputs share their planes.

    Attributes
    ----------
    bins : gammapy.maps.MapAxis or None
        The planes' energy bins: the finest that cut no bin of any input.
    lost_events : int
        The events of the images so far that lay in pixels without a background.
    unmasked : bool
        Whether any pixel was left by the masks.
    """

    def __init__(
        self,
        inputs: Sequence[Input],
        geom: Any,
        psf: Any,
        spectral_model: Any,
        *,
        one_class: bool = False,
    ) -> None:
        self._inputs, self._geom, self._psf = inputs, geom, psf
        self.lost_events, self.unmasked = 0, False
        self.bins: MapAxis | None = energy.energy_axis(geom)
        table = None if psf is None or isinstance(psf, Psf) else PsfTable.of(psf)
        self._edges = true_edges_of(inputs, table)
        fluxes = true_fluxes(spectral_model, self._edges, self.bins)
        if self.bins is not None:
            axes = [one.geom.axes["energy"] for one in inputs]
            self.bins = energy.shared_axis(axes, self.bins)
        self._instruments = [Instrument(i, self._edges, fluxes, table) for i in inputs]
        self._exposed = all(one.exposure is not None for one in inputs)
        self._signal = functools.lru_cache(1)(lambda n: self._instruments[n].signal())
        blank = not self._exposed and not any(one.psf for one in self._instruments)
        blank &= len(inputs) == 1
        pixels = np.zeros(1, dtype=np.intp) if blank else nodes.node_pixels(inputs)
        pixels = pixels if len(pixels) else np.zeros(1, dtype=np.intp)
        self._nodes = np.eye(3)[:1] if blank else nodes.directions_of(geom, pixels)
        self._entries: dict[int, list[tuple[int, Any, int, nodes.Sample]]] = {}
        samples: list[list[tuple[int, nodes.Sample]]] = [[] for _ in inputs]
        for number, one in enumerate(inputs):
            own, instrument = one.own_pixels(pixels), self._instruments[number]
            for index, energy_bin, image, fine in targets(one.geom, geom, self.bins):
                if one.background is None:
                    instrument.check_covers(energy_bin)
                sample = nodes.Sample.of(one, instrument, own, index, energy_bin)
                self._entries.setdefault(image, []).append(
                    (number, index, fine, sample)
                )
                samples[number].append((fine, sample))
        n_bins = 1 if self.bins is None else self.bins.nbin
        self._classes = [0] * len(inputs) if one_class else classes_of(samples, n_bins)

    def images(self) -> Iterator[tuple[list[int], Planes]]:
        """Yield the planes of each image, and the energy bin of each plane."""
        for image in range(math.prod(self._geom.axes.shape)):
            yield self._image(self._entries.get(image, []))

    def _image(self, entries: list[Any]) -> tuple[list[int], Planes]:
        keys = sorted({(self._classes[n], fine) for n, _, fine, _ in entries}) or [
            (0, 0)
        ]
        inputs, shape = self._inputs, (len(keys), *grids.image_shape(self._geom))
        names = ["counts", "background", "known", *["signal"] * self._exposed]
        names += ["alpha", "acceptance"] * any(one.alpha is not None for one in inputs)
        sums = {name: np.zeros(shape) for name in names}
        mask, excluded = np.zeros(shape, dtype=bool), np.zeros(shape[1:], dtype=bool)
        samples: list[list[nodes.Sample]] = [[] for _ in keys]
        parts = []
        for number, index, fine, sample in entries:
            one, plane = inputs[number], keys.index((self._classes[number], fine))
            if one.outside is not None:
                excluded[one.place] |= ~image_of(one.outside, index)
            if (found := self._cut(number, index)) is None:
                continue
            place, used, arrays = found
            mask[plane][place] |= used
            samples[plane] += [sample] * bool(used.any())
            for name, data in arrays.items():
                sums[name][plane][place] += data
            if len(inputs) > 1:
                own = [arrays.get(name) for name in ("counts", "background", "known")]
                narrow: Any = [a if a is None else a.astype(np.float32) for a in own]
                parts.append(DatasetPart(one.name, plane, place, *narrow))
        if "alpha" in sums:
            np.divide(
                sums["alpha"],
                sums["acceptance"],
                out=sums["alpha"],
                where=sums["acceptance"] > 0,
            )
        classes, fine_bins = np.transpose(keys)
        edges = None if self.bins is None else self.bins.edges.to_value(u.TeV)
        response = self._response(samples, sums.pop("signal", None))
        return fine_bins.tolist(), Planes(
            **sums,  # type: ignore[arg-type]
            mask=mask,
            shared_off=any(one.shared_off for one in inputs),
            energies=None if edges is None else edges[fine_bins[:, None] + [0, 1]],
            classes=classes,
            response=response,
            outside=~excluded if any(i.outside is not None for i in inputs) else None,
            scaled=inputs[0].background is None,
            parts=tuple(parts),
        )

    def _response(self, samples: list[list[nodes.Sample]], signal: Array | None) -> Any:
        signal = signal if signal is not None and signal.any() else None
        has_flux = signal is not None and all(
            one.exposure is not None and in_cm2_s(one.exposure.unit) is not None
            for one in self._inputs
        )
        known: Any = {"signal": signal, "has_flux": has_flux, "true_edges": self._edges}
        if isinstance(self._psf, Psf):
            known["psfs"] = (self._psf,) * len(samples)
        return nodes.response_of(samples, self._nodes, **known)

    @functools.cached_property
    def _areas(self) -> Array:
        """The solid angles of a counts map's pixels; NaN off the sky."""
        areas, box = np.zeros(grids.image_shape(self._geom)), self._inputs[0].box
        areas[box] = grids.solid_angle(self._geom, box)
        return areas

    def _cut(
        self, number: int, index: Any
    ) -> tuple[Any, NDArray[np.bool_], Any] | None:
        """Return the place, the used pixels and the arrays of one image of an input.

        They are cut to the box around its mask. A pixel without background is left
        out, but for On/Off data, where 0 is an estimate like any other.
        """
        one = self._inputs[number]
        used = one.used(index)
        if (box := grids.bounding_box(used)) is None:
            return None
        given = {
            name: getattr(one, name)
            for name in ("counts", "background", "known", "alpha", "acceptance")
        }
        given["signal"] = self._signal(number) if self._exposed else None
        arrays = {
            name: np.broadcast_to(image_of(data, index), used.shape)[box].astype(float)
            for name, data in given.items()
            if data is not None
        }
        if one.background is None:  # in any unit; it is scaled to the counts later
            areas = self._areas[box]
            arrays["background"] = areas * arrays.get("signal", 1.0)
        used = used[box]
        for data in arrays.values():
            used &= ~np.isnan(data)
        self.unmasked |= bool(used.any())
        _zero(arrays, used)
        arrays["counts"] = values.whole_counts(f"counts{one.label}", arrays["counts"])
        values.check_background(f"background{one.label}", arrays["background"])
        if (empty := used & (arrays.get("alpha", arrays["background"]) == 0)).any():
            self.lost_events += int(arrays["counts"].sum(where=empty))
            used &= ~empty
            _zero(arrays, used)
        if "alpha" in arrays:
            _weigh_alpha(arrays)
        return alignment.place_in(one.geom, one.grid, box), used, arrays


def _zero(arrays: dict[str, Array], used: NDArray[np.bool_]) -> None:
    if not used.all():
        unused = ~used
        for data in arrays.values():
            data[unused] = 0


def _weigh_alpha(arrays: dict[str, Array]) -> None:
    """Scale the acceptance to the background, and weight alpha with it.

    Unlike the measured background, that weight is free of the Off counts' noise.
    """
    alpha, weight = arrays["alpha"], arrays["acceptance"]
    if total := weight.sum():
        half_an_off_count = 0.5 * total / (weight[alpha > 0] / alpha[alpha > 0]).sum()
        weight *= max(arrays["background"].sum(), half_an_off_count) / total
    alpha *= weight
