"""The counterparts of a table's rows in another catalogue."""

from typing import Any

import numpy as np
from astropy.table import Column, Table

from ..geometry.sky import separation
from ..inputs.catalogs import source_list
from . import rows

_MOST = 11.83  # a squared offset over its variance, which 0.27% of true pairs exceed
# The centres that two instruments or methods find for an extended source differ by a
# share of its size, and those of a point by a share of the PSF's width.
_SIZE_SHARE, _PSF_SHARE = 1 / 3, 1 / 4
_USUAL_PSF = 0.05  # degrees, for a table that does not say


def association_columns(table: Table, catalog: Any) -> list[Column]:
    """Return ``association`` and ``separation``; see `SourceTable.associate`."""
    others = source_list(catalog)
    own, theirs = (rows.directions(one) for one in (table, others))
    rows.refuse_rows("associate()", np.isnan(own[:, 0]), "a blank ra or dec")
    size = rows.values(table, "size", 0)
    if "size" not in table.colnames:  # a detection of the windows, taken as a disc
        size = rows.values(table, "extent", 0) / 2
    widths = [psf.width for psf in rows.psfs(table)]
    if not widths:  # if the search had no PSF, the sizes hold it
        widths = [0 if "AXES" in table.meta else _USUAL_PSF]
    error, their_error = (
        rows.values(one, "position_error", 0) / rows.RADIUS_68
        for one in (table, others)
    )
    their_size = rows.values(others, "size")
    names, apart = [""] * len(table), np.full(len(table), np.nan)
    for row in range(len(table) if len(others) else 0):
        offsets = separation(theirs, own[row])
        blur = error[row] ** 2 + their_error**2 + (_PSF_SHARE * min(widths)) ** 2
        blur = np.maximum(blur, 1e-16)
        variance = blur + _SIZE_SHARE**2 * (size[row] ** 2 + their_size**2)
        unlike = np.abs(np.log((size[row] ** 2 + blur) / (their_size**2 + blur)))
        # Minus the logarithm of the offset's density, and a cost for unlike sizes.
        cost = offsets**2 / (2 * variance) + np.log(variance) + unlike
        if (near := np.flatnonzero(offsets**2 < _MOST * variance)).size:
            best = near[cost[near].argmin()]
            names[row], apart[row] = others["name"][best], offsets[best]
    return [
        Column(np.array(names, dtype=str), "association"),
        Column(apart, "separation", unit="deg", format=".3g"),
    ]
