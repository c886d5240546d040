"""The counts that a table of sources predicts in other data, as known sources."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from ..geometry.sky import Array
from ..inputs.sky_planes import SkyPlanes
from ..modeling.forward import LOST, ForwardModel
from ..modeling.source import Source
from ..modeling.spectra import DEFAULT_INDEX, power_law_integral
from . import models, rows

Integral = Callable[[Any, Any], Any]  # a spectrum's flux between energies in TeV

_PURPOSE = "known_sources"
_SAME_EDGE = 1e-3


def counts_on(table: Table, planes: SkyPlanes) -> Iterator[Array]:
    """Yield the rows' counts in each image; see `SourceTable.counts_on`."""
    rows.check_fitted(table, _PURPOSE)
    sources, ranges = rows.sources(table), rows.flux_ranges(table)
    integrals, bins = _integrals(table, planes), _Bins(table, planes)
    flux, fluxes = rows.values(table, "flux"), bins.values("flux")
    coverage = bins.values("coverage", 1)
    totals = bins.values("excess") / np.where(coverage > 0, coverage, np.inf)
    lost = np.minimum(LOST, 0.1 / np.maximum(rows.values(table, "excess", 1), 1))
    for number, image in enumerate(planes.images):
        total = np.zeros((len(image), image.used.size))
        if not (sources and image.used.any()):
            yield total.reshape(image.counts.shape)
            continue
        model = _forward_model(table, planes, number, bins)
        by_flux = np.isfinite(flux) & image.response.has_flux
        of_planes = bins.of_planes(number)
        if not by_flux.all():
            events = totals[:, bins.of_image(number)].sum(axis=1)
            bad = ~by_flux & ~(events >= 0)
            rows.refuse_rows(_PURPOSE, bad, "a blank, NaN or negative excess")
        for row, source in enumerate(sources):
            factors = _factors(model, source, integrals[row], ranges[row], planes)
            if by_flux[row]:
                own = fluxes[row, of_planes]
                factors *= np.where(np.isfinite(own), own, flux[row])
            pixels, counts, seen = model.draw(source, factors, lost[row])
            if not by_flux[row] and counts.any():
                counts *= events[row] * seen / counts.sum()
            total[:, pixels] += counts
        yield total.reshape(image.counts.shape)


class _Bins:
    """Which images of the table's search stand for each image of these data."""

    def __init__(self, table: Table, planes: SkyPlanes) -> None:
        self._table, self._planes = table, planes
        self._own = {a.name: models.describe_axis(a) for a in planes.geom.axes}
        self._theirs = {axis["name"]: axis for axis in table.meta.get("AXES", [])}
        size = math.prod(rows.values(table, "excess_by_bin").shape[1:])
        # Stacking tables joins their lists of axes.
        stacked = table.meta.get("AXES", [])
        self._mixed = any(axis != self._theirs[axis["name"]] for axis in stacked)
        if ("AXES" not in table.meta or self._mixed) and size > 1:
            self._theirs = self._axes_without_meta(size)
        self._theirs = {
            name: axis
            for name, axis in self._theirs.items()
            if axis["nbin"] > 1 or name == "energy"
        }
        lengths = [axis["nbin"] for axis in self._theirs.values()]
        self._numbers = np.arange(math.prod(lengths)).reshape(lengths[::-1]).T

    def _axes_without_meta(self, size: int) -> dict[str, Any]:
        names = {name[:-4] for name in self._table.colnames if name.endswith("_bin")}
        names = {name for name in names if not name.endswith("_by")}
        if (size, names, self._mixed) == (
            len(self._planes.images),
            {*self._own},
            False,
        ):
            return self._own
        if names == {"energy"} and np.isfinite(rows.values(self._table, "flux")).all():
            return {"energy": {"nbin": 1, "edges": [0.0, 0.0]}}
        raise ValueError(
            f"{_PURPOSE}: the table has counts in {size} bins of {sorted(names)}, and "
            "does not say which; use the ECSV or FITS table of one search"
        )

    def values(self, name: str, default: float = np.nan) -> Array:
        """Return a column with a value for each row and image of the table's search."""
        size = self._numbers.size
        data = rows.values(self._table, name + "_by_bin" * (size > 1), default)
        if size > 1 and data.shape[1:] != (size,) and name == "excess":
            raise ValueError(
                f"{_PURPOSE}: the table of a cube's sources lacks 'excess_by_bin'"
            )
        return np.broadcast_to(data.T, (size, len(self._table))).T

    def of_planes(self, image: int) -> NDArray[np.intp]:
        """Return the table's image that is nearest in energy to each plane."""
        numbers, planes = self._along_energy(image), self._planes.images[image]
        if planes.energies is None or len(numbers) == 1:
            return numbers[np.zeros(len(planes), dtype=np.intp)]
        middles = np.sqrt(planes.energies.prod(axis=1))
        inner = self._theirs["energy"]["edges"][1:-1]
        return np.asarray(numbers[np.searchsorted(inner, middles)])

    def of_image(self, image: int) -> NDArray[np.intp]:
        """Return the table's images whose counts add up to those of an image."""
        numbers, place = self._along_energy(image), self._place(image)
        more = [n for n, axis in self._own.items() if axis["nbin"] > 1]
        if (
            not (lacking := [name for name in more if name not in self._theirs])
            and not self._mixed
        ):
            if "energy" not in self._own or "energy" not in self._theirs:
                return numbers
            ends = self._own["energy"]["edges"][place["energy"] :][:2]
            edges = np.array(self._theirs["energy"]["edges"])
            if (
                len(found := np.isclose(edges[:, None], ends, _SAME_EDGE).nonzero()[0])
                > 1
            ):
                return numbers[found[0] : found[-1]]
        raise ValueError(
            f"{_PURPOSE}: without a flux in both the table and these data, its counts "
            f"are used, and those are for other bins of {[*lacking, 'energy'][0]}; "
            "search these data for their own table"
        )

    def _place(self, image: int) -> dict[str, int]:
        lengths = [axis["nbin"] for axis in self._own.values()]
        indices = np.unravel_index(image, lengths, order="F") if lengths else ()
        return dict(zip(self._own, map(int, indices), strict=True))

    def _along_energy(self, image: int) -> NDArray[np.intp]:
        """Return the table's images that share an image's bins, energy apart."""
        place, index = self._place(image), list[Any]()
        for name, axis in self._theirs.items():
            own = self._own.get(name, {})
            label = own["labels"][place[name]] if "labels" in own else None
            if name == "energy":
                index.append(slice(None))
            elif label in axis.get("labels", ()):
                index.append(axis["labels"].index(label))
            elif own == axis:
                index.append(place[name])
            else:
                raise ValueError(
                    f"{_PURPOSE}: the table has counts in {axis['nbin']} bins of "
                    f"{name!r}, which these data lack; search them for their own table"
                )
        return np.atleast_1d(self._numbers[tuple(index)])


def _forward_model(
    table: Table, planes: SkyPlanes, number: int, bins: _Bins
) -> ForwardModel:
    """Return the model of an image, with the PSF that goes with the table's sizes."""
    image, psfs = planes.images[number], rows.psfs(table)
    response = image.response
    if not psfs and "AXES" in table.meta:  # it had none, so its sizes hold the PSF
        response = replace(response, psfs=None, profiles=None)
    elif response.psfs is None and psfs:
        own = tuple(psfs[i % len(psfs)] for i in bins.of_planes(number))
        response = replace(response, psfs=own, profiles=None)
    elif response.psfs is None and not rows.values(table, "size").all():
        raise ValueError(
            f"{_PURPOSE}: the table has points, and neither it nor these data have a "
            "PSF; give psf=, or use the table from its ECSV or FITS file"
        )
    image = replace(image, response=response)
    return ForwardModel(planes.sky, image, planes.energy_range)


def _integrals(table: Table, planes: SkyPlanes) -> list[Integral]:
    """Return each row's spectrum, at any scale."""
    given = models.given_spectrum(table)
    if "AXES" not in table.meta:
        given = planes.spectral_model

    def integral(index: float) -> Integral:
        if math.isnan(index) and given is not None:
            return lambda low, high: models.integral(given, low, high)
        index = DEFAULT_INDEX if math.isnan(index) else index
        return lambda low, high: power_law_integral(low, high, index)

    return [integral(index) for index in rows.values(table, "index").tolist()]


def _factors(
    model: ForwardModel,
    source: Source,
    integral: Integral,
    ends: Array,
    planes: SkyPlanes,
) -> Array:
    """Return the factor on each plane's signal for a unit of flux between ``ends``."""
    edges, own = model.spectra.edges, model.spectra.energy_range
    ones = np.ones(len(model.planes))
    if own is None:
        return ones
    unit = integral(*(ends if np.isfinite(ends).all() else own))
    unfolded = model.response.yields is None and planes.spectral_model is not None
    if edges is None or unfolded:
        return np.asarray(ones * integral(*own) / unit)
    fluxes = integral(edges[:-1], edges[1:]) / unit
    return np.asarray(model.yields(source.direction) @ fluxes)
