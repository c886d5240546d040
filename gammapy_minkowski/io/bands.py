"""The table of a cube's bins: Gammapy's ``BANDS``, ``EBOUNDS`` or ``ENERGIES``.

Gammapy's reader sorts labels and edges but not the planes, closes gaps between bins,
and takes any ``ENERGIES`` for MeV.
"""

from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from gammapy.maps import LabelMapAxis, MapAxes, MapAxis

from .units import read_unit

FERMI_TABLES = ("EBOUNDS", "ENERGIES")


def axes_of(bands: fits.BinTableHDU, n_planes: int, *, exposure: bool) -> list[Any]:
    """Return the axes in the file's order. An ``exposure`` has true energies."""
    table = Table.read(bands, unit_parse_strict="silent")
    table.rename_columns(table.colnames, [name.upper() for name in table.colnames])
    for name in {"NSIDE", "NPIX"} & set(table.colnames):
        if (table[name] != table[name][0]).any():
            raise ValueError(f"it has another {name} in each bin; write it on one grid")
    for name in {"E_MIN", "E_MAX", "ENERGY"} & set(table.colnames):
        default = "MeV" if bands.name == "ENERGIES" else "keV"
        table[name] = table[name].value.astype(float) * read_unit(
            table[name].unit, default
        )
    if "AXCOLS1" in table.meta and bands.name not in FERMI_TABLES:
        keys = sorted(key for key in table.meta if key.startswith("AXCOLS"))
        table.meta.update({key: table.meta[key].upper() for key in keys})
        pairs = zip(MapAxes.from_table(table, format="gadf"), keys, strict=True)
        return [_as_listed(axis, table, table.meta[key]) for axis, key in pairs]
    if "E_MIN" in table.colnames and bands.name != "ENERGIES":
        _check_bins(table, "E_MIN,E_MAX")
        return [MapAxis.from_table(table)]
    energies = table["ENERGY"].quantity.ravel()
    kind = "edges" if len(energies) == n_planes + 1 else "center"
    name = "energy_true" if exposure else "energy"
    _check_bins(table, "ENERGY")
    return [MapAxis(energies, "log", name, kind)]


def _as_listed(axis: Any, table: Table, columns: str) -> Any:
    """Put labels in the order of the rows, and check the bins of any other axis."""
    if isinstance(axis, LabelMapAxis):
        labels = dict.fromkeys(str(label).strip() for label in table[columns])
        return LabelMapAxis(list(labels), name=axis.name)
    _check_bins(table, columns if isinstance(axis, MapAxis) else columns.split(",")[0])
    return axis


def _check_bins(table: Table, columns: str) -> None:
    """Refuse bins that no axis describes; ``columns`` hold centres, or both edges."""
    listed = (np.ravel(table[name]).tolist() for name in columns.split(","))
    low, *high = (list(dict.fromkeys(values)) for values in listed)
    if low != sorted(low) or (high and not np.allclose(high[0][:-1], low[1:], 1e-4, 0)):
        raise ValueError(
            f"its bins ({columns}) have a gap, overlap or do not rise; write the "
            "planes in rising order, and fill a gap with a plane of NaN"
        )
