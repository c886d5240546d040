"""The table of bursts."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table
from astropy.time import Time
from regions import Regions
from scipy import ndimage

from ..inputs.events import EDGES, OFFSETS, TRUE_EDGES, EventRun
from ..modeling.spectra import TYPICAL_INDEX, power_law_integral
from ..stats.transients.bursts import CONTAINMENT, Measured
from .columns import position_columns
from .rows import FLUX_UNIT, RADIUS_68
from .sky_table import SkyTable
from .source_table import SourceTable

__all__ = ["TransientTable"]

_INDICES = np.linspace(0.5, 6, 56)
_INDEX_SPREAD = 1.0  # of the prior, which keeps the index of a few events sane
_NUMBERS = {  # the format and the unit of each column of floats
    "position_error": (".4f", u.deg),
    "significance": (".2f", None),
    "duration": (".1f", u.s),
    "background": (".1f", None),
    "excess": (".1f", None),
    "excess_error": (".1f", None),
    "flux": (".3e", FLUX_UNIT),
    "flux_error": (".3e", FLUX_UNIT),
    "index": (".2f", None),
    "index_error": (".2f", None),
    "e_min": (".4g", u.TeV),
    "e_max": (".4g", u.TeV),
}


class TransientTable(SkyTable):
    """An Astropy table of bursts, which is also written and read as DS9 regions.

    `TransientMaps.find_transients` makes it. ``start`` and ``stop`` are times in UTC.

    Examples
    --------
    >>> from gammapy_minkowski import TransientTable
    >>> len(TransientTable({"ra": [329.72], "dec": [-30.23]}).to_regions())
    1
    """

    kind = "transients"

    def to_regions(self) -> Regions:
        """Return a circle of each burst's ``position_error``.

        Returns
        -------
        regions.Regions
            The regions, labelled with their significance.
        """
        return SourceTable(self, copy=False).to_regions()

    @classmethod
    def _from_regions(cls, regions: Regions) -> Table:
        return SourceTable._from_regions(regions)


def transient_table(
    rows: Sequence[dict[str, Any]], p_value: float, has_prior: bool
) -> TransientTable:
    """Return the table of what `transient_row` gives, with a ``significance`` added."""

    def column(name: str, dtype: Any = float) -> Any:
        return np.array([row[name] for row in rows], dtype=dtype)

    positions = SkyCoord(column("ra"), column("dec"), unit=u.deg)
    table = TransientTable(position_columns(positions), meta={"PVALUE": p_value})
    for name, (form, unit) in _NUMBERS.items():
        table[name] = Column(column(name), unit=unit, format=form)
    place = table.colnames.index("duration")
    dates = [Time(column(name, str), format="isot") for name in ("start", "stop")]
    table.add_columns(dates, [place] * 2, ["start", "stop"])
    numbers = [column("obs_id", None if rows else int), column("counts", int)]
    table.add_columns(numbers, [place + 3] * 2, ["obs_id", "counts"])
    if has_prior:
        table["credible_level"] = Column(column("credible_level"), format=".3f")
    return table


def transient_row(run: EventRun, burst: Measured) -> dict[str, Any]:
    """Describe a burst. Its flux is that of a power law, averaged over the indices."""
    events, prior, (low, high) = run.events, run.prior, run.energy_range
    during = (events.times >= burst.start) & (events.times <= burst.stop)
    counts = int((burst.circle & during).sum())
    excess = (counts - burst.background) / CONTAINMENT
    error = np.sqrt(counts + burst.background_variance) / CONTAINMENT

    offset = np.hypot(burst.x, burst.y) / events.radius
    nodes = np.maximum(1 - np.abs(offset - OFFSETS) / OFFSETS[1], 0)
    fluxes = power_law_integral(TRUE_EDGES[:-1], TRUE_EDGES[1:], _INDICES[:, None])
    fluxes /= power_law_integral(1, high / low, _INDICES[:, None])
    areas = fluxes @ np.tensordot(nodes / nodes.sum(), run.areas, 1) + 1e-30
    totals = areas.sum(axis=1)
    seen, usual = (
        np.histogram(events.energies[burst.circle & when] / low, EDGES)[0]
        for when in (during, ~during)
    )
    steady = (usual + 0.5) / (usual + 0.5).sum() * burst.background
    expected = max(excess, 1) * CONTAINMENT * areas / totals[:, None] + steady
    logs = (
        np.log(expected) @ seen - ((_INDICES - TYPICAL_INDEX) / _INDEX_SPREAD) ** 2 / 2
    )
    weights = np.exp(logs - logs.max())
    means = np.average([_INDICES, 1 / totals], 1, weights)
    spreads = (
        np.average(([_INDICES, 1 / totals] - means[:, None]) ** 2, 1, weights) ** 0.5
    )
    duration = max(events.on_time(burst.start, burst.stop), 1e-9)

    middle = events.grid.shape[0] // 2
    pixel = np.array([burst.x, burst.y]) / events.pixel_size + middle
    position = run.geom.wcs.pixel_to_world(*pixel)
    level = (
        prior is not None
        and ndimage.map_coordinates(
            prior[2], pixel[::-1, None], order=1, mode="nearest"
        )[0]
    )
    return {
        "credible_level": level,
        "ra": position.ra.deg,
        "dec": position.dec.deg,
        "position_error": RADIUS_68 * burst.error,
        "start": run.time(burst.start).utc.isot,
        "stop": run.time(burst.stop).utc.isot,
        "duration": duration,
        "obs_id": run.obs_id,
        "counts": counts,
        "background": burst.background,
        "excess": excess,
        "excess_error": error,
        "flux": excess * means[1] / duration,
        "flux_error": np.hypot(error * means[1], excess * spreads[1]) / duration,
        "index": means[0],
        "index_error": spreads[0],
        "e_min": low,
        "e_max": high,
    }
