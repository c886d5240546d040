"""Point sources as images of the PSF, whose counts are fitted in each bin."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column
from numpy.typing import NDArray
from scipy import sparse

from ..columns import bin_columns
from .field import Field
from .fitted import PointSourceFit, schedule, summary, unseen
from .norms import NormLikelihood
from .templates import Template

_MIN_SHARE = 1e-3  # of a source's counts that must fall on unmasked pixels


def fit_counts(
    field: Field, positions: SkyCoord, sources: Sequence[Template]
) -> PointSourceFit:
    """Fit the counts of a source at each position, in each image of ``field``."""
    geom = field.geom
    indices = list(np.ndindex(geom.axes.shape[::-1]))
    npred = np.zeros(field.counts.shape)
    results = np.zeros((4, len(positions), len(indices)))
    results[1:3] = np.nan  # a source in a masked part has no error and no limit
    seen = np.zeros(len(positions), dtype=bool)
    for number, index in enumerate(indices):
        templates = sparse.vstack([source(index) for source in sources], format="csr")
        expected = (field.background[index] + field.known[index]).ravel()
        shares = templates @ (expected > 0)
        visible = np.flatnonzero(shares > _MIN_SHARE)
        if visible.size:
            seen[visible] = True
            fit = _fit_image(field.counts[index].ravel(), expected, templates[visible])
            npred[index] = (templates[visible].T @ fit[0]).reshape(npred.shape[-2:])
            fit[:3] *= shares[visible]
            results[:, visible, number] = fit
    if not seen.all():
        raise unseen(positions[np.argmin(seen)])
    counts, errors, limits, ts = results.reshape(4, -1)
    rows = np.repeat(np.arange(len(positions)), len(indices))
    table = summary(positions[rows], counts, ts)
    for name, values in (("npred_err", errors), ("npred_ul", limits)):
        column = Column(values, name, format=".1f")
        table.add_column(column, index=table.colnames.index("ts"))
    for number, axis in enumerate(geom.axes, start=1):
        bins = np.tile([index[-number] for index in indices], len(positions))
        table.add_columns(bin_columns(axis, bins))
    return PointSourceFit(table, field.to_map(npred))


def _fit_image(counts: NDArray[Any], expected: NDArray[Any], templates: Any) -> Any:
    """Return the rows of `FittedNorms` for all templates."""
    fit = np.zeros((4, templates.shape[0]))
    for group in schedule(templates):
        fit[0, group] = 0
        fixed = np.where(expected > 0, expected + templates.T @ fit[0], 0)
        fit[:, group] = NormLikelihood.of(counts, fixed, templates[group]).fit()
    return fit
