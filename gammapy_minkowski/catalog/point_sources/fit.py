"""Fit point sources at given positions, so that a scan can remove them."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from gammapy.irf import PSFKernel, PSFMap

from ...geometry import energy
from ...inputs.arguments import listed_datasets, make_field
from .fit_counts import fit_counts
from .fit_fluxes import fit_fluxes
from .fitted import PointSourceFit

__all__ = ["fit_point_sources"]

MAX_SOURCES = 200
_SCALING_ROUNDS = 3


def fit_point_sources(
    dataset: Any,
    positions: Any,
    *,
    psf: Any = None,
    background: Any = None,
    exposure: Any = None,
    mask: Any = None,
    exclusion_mask: Any = None,
    spectral_model: Any = None,
) -> PointSourceFit:
    """Fit point sources at fixed positions, for use as ``known_sources``.

    On datasets that have an exposure and a PSF, each source is a sky model with a power
    law. Otherwise its counts are fitted in each image on its own. The background and
    the dataset's own models stay fixed, and no argument is changed.

    Parameters
    ----------
    dataset : MapDataset, MapDatasetOnOff, Datasets or WcsNDMap
        The data, as for `MinkowskiMapEstimator.run`.
    positions : astropy.coordinates.SkyCoord, list of them, or astropy.table.Table
        Up to 200 positions. A table needs the columns ``ra`` and ``dec``, as that of
        `MinkowskiMaps.find_sources` has.
    psf : gammapy.irf.PSFMap or gammapy.irf.PSFKernel, optional
        The PSF, for a counts map or in place of the dataset's.
    background, exposure, mask, exclusion_mask : optional
        As for `MinkowskiMapEstimator.run`.
    spectral_model : gammapy.modeling.models.SpectralModel, optional
        For sky models: the spectrum, of which only the amplitude is fitted. By default
        the index of a source with TS above 25 is fitted too, and is 2 otherwise. For
        counts: weights a PSF or exposure over energy; by default an index of 2.

    Returns
    -------
    PointSourceFit
        The fitted sources; print it to see them.

    Examples
    --------
    >>> import numpy as np
    >>> from gammapy.irf import PSFKernel
    >>> from gammapy.maps import Map
    >>> from gammapy_minkowski import MinkowskiMapEstimator, fit_point_sources
    >>> counts = Map.create(npix=31, binsz=0.02)
    >>> psf = PSFKernel(Map.create(npix=3, binsz=0.02) + 1)
    >>> counts.data += 2
    >>> counts.data[14:17, 14:17] += 20
    >>> position = counts.geom.center_skydir
    >>> fit = fit_point_sources(counts, position, psf=psf, background=2)
    >>> round(fit.table["npred"][0], -1)
    np.float64(180.0)
    >>> estimator = MinkowskiMapEstimator(window=5)
    >>> len(estimator.run(counts, background=2, known_sources=fit).find_sources())
    0
    """
    positions = _as_positions(positions)
    energy.check_spectral_model(spectral_model)
    datasets = listed_datasets(dataset)
    options = {
        "background": background,
        "exposure": exposure,
        "mask": mask,
        "exclusion_mask": exclusion_mask,
    }
    if psf is None and datasets and all(map(_has_response, datasets)):
        field = make_field(dataset, **options)
        return fit_fluxes(datasets, positions, field, mask, spectral_model)
    if psf is None and datasets and len(datasets) == 1:
        psf = datasets[0].psf
    if not isinstance(psf, PSFMap | PSFKernel):
        raise TypeError(
            "psf must be a PSFMap or a PSFKernel, unless each dataset has a PSF and an "
            f"exposure; got {type(psf).__name__}. An image becomes one by "
            "PSFKernel(image) or PSFKernel.read(path)"
        )
    counts = dataset if datasets is None else datasets[0].counts
    if energy.energy_axis(counts.geom) is not None:
        options["energy_edges"] = "all"
    if energy.spectral_axis(exposure) is not None:
        options["spectral_model"] = spectral_model
    elif spectral_model is not None and _is_image(psf):
        raise ValueError(
            "spectral_model has no effect, since neither psf nor exposure has an "
            "energy axis; drop it"
        )
    fit = fit_counts(make_field(dataset, **options), positions, psf, spectral_model)
    if datasets is None and background is None:
        # The sources' counts were scaled into the background: take them out again.
        for _ in range(_SCALING_ROUNDS - 1):
            field = make_field(dataset, known_sources=fit, **options)
            field.known[:] = 0
            fit = fit_counts(field, positions, psf, spectral_model)
    return fit


def _is_image(psf: Any) -> bool:
    return isinstance(psf, PSFKernel) and psf.psf_kernel_map.geom.is_image


def _has_response(dataset: Any) -> bool:
    return (
        dataset.psf is not None
        and dataset.exposure is not None
        and dataset.counts.geom.axes.names == ["energy"]
    )


def _as_positions(value: Any) -> SkyCoord:
    if isinstance(value, Table) and {"ra", "dec"} <= set(value.colnames):
        value = SkyCoord(
            u.Quantity(value["ra"], "deg"), u.Quantity(value["dec"], "deg")
        )
    parts = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(part, SkyCoord) for part in parts):
        raise TypeError(
            "positions must be a SkyCoord, a list of them, or a table with the columns "
            f"ra and dec, got {value!r:.60}"
        )
    count = sum(part.size for part in parts)
    if not 1 <= count <= MAX_SOURCES:
        raise ValueError(f"positions must number 1 to {MAX_SOURCES}, got {count}")
    spherical = [part.icrs.spherical for part in parts]
    ra = np.hstack([np.ravel(point.lon.deg) for point in spherical])
    dec = np.hstack([np.ravel(point.lat.deg) for point in spherical])
    if not np.isfinite([ra, dec]).all():
        raise ValueError("positions must be finite, but one is NaN")
    positions = SkyCoord(ra, dec, unit="deg")
    close = np.triu(positions[:, None].separation(positions).arcsec < 2, 1)
    if close.any():
        first, second = np.argwhere(close)[0]
        raise ValueError(f"positions {first} and {second} are the same; give it once")
    return positions
