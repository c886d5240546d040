"""How the PSF changes over the field, which `psfs_of` averages away."""

from typing import Any

import astropy.units as u
import numpy as np
from gammapy.irf import PSFMap
from gammapy.maps import Map
from numpy.typing import NDArray

from .field import Field
from .psf import PsfTable, check_psf
from .response import cells_of, responses


def psf_sharpness(
    data: Any,
    field: Field,
    psf: Any,
    sigma: float,
    *,
    exposure: Map | None,
    mask: Any,
    spectral_model: Any,
) -> tuple[NDArray[np.float64], float] | None:
    """Return the share of a point source under a Gaussian of ``sigma`` degrees.

    There is a value for each of the field's pixels, from the nearest cell of the PSF
    maps, and 0 where none is known. The size of those cells in degrees comes with it.
    The result is `None` if the PSF is the same everywhere.
    """
    given, cell_size = check_psf(psf), 0.0
    sums, totals = np.zeros((2, *field.counts.shape))
    for part in responses(data, field, exposure, mask, spectral_model):
        own = getattr(part.dataset, "psf", None) if given is None else given
        if not isinstance(own, PSFMap):
            continue
        table, source = PsfTable.of(own), own.psf_map.geom
        cells: Any = np.zeros(1, dtype=np.intp)
        if table.cells is not None:
            cells = cells_of(source, part.geom)
            cell_size = max(cell_size, float(source.pixel_scales.to_value(u.deg).max()))
        radii = source.axes["rad"].center.to_value(u.deg)
        under = table.values @ (table.areas * np.exp(-0.5 * (radii / sigma) ** 2))
        for plane, _, signal in table.signals(part, True):
            shares = (under @ signal.sum(axis=0))[cells]
            known = ((under > 0) @ signal.sum(axis=0))[cells]
            for total, values in ((sums, shares), (totals, known)):
                values = np.broadcast_to(values, plane.used.size)
                target = total[plane.target][part.place]
                target += values.reshape(plane.used.shape) * plane.used
    return (
        (sums / np.where(totals > 0, totals, np.inf), cell_size) if cell_size else None
    )
