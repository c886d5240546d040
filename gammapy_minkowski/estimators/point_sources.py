"""Fit point sources at given positions, so that a scan can remove them."""

from contextlib import suppress
from typing import Any

from gammapy.maps import Map

from ..catalog.point_sources.fit import fit_points
from ..catalog.point_sources.fitted import PointSourceFit
from ..catalog.point_sources.positions import Positions
from ..geometry import energy
from ..geometry.covering import covering_geom
from ..inputs.arguments import listed_datasets
from ..inputs.exposure import in_cm2_s
from ..inputs.psf import check_psf
from ..stats.psf import Psf
from .multiscale.estimator import MultiscaleMapEstimator

__all__ = ["fit_point_sources"]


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
    background_model: str = "fit",
    background_scale: Any = None,
) -> PointSourceFit:
    """Fit point sources at fixed positions, for use as ``known_sources``.

    This is the fit of `MultiscaleMaps.find_sources`, with the points put in first.
    Other emission gets components of its own, so a point on a ridge takes only its own
    events. Only the points are returned.

    On datasets that have an exposure and a PSF, each point is a sky model with a power
    law. Otherwise its counts are fitted in each image on its own. The dataset's own
    models stay fixed, and no argument is changed.

    Parameters
    ----------
    dataset : MapDataset, MapDatasetOnOff, Datasets or Map
        The data, as for `MultiscaleMapEstimator.run`.
    positions : SkyCoord, list of them, Table, SourceCatalog or path
        A table needs columns such as ``ra`` and ``dec``. A source that the table of a
        cube lists in several images is fitted once, at its strongest row. Of a
        published catalogue, the sources on the map are taken.
    psf : PSFMap, PSFKernel, WcsNDMap, path or angle, optional
        The PSF, for a counts map or in place of the dataset's. A map is the image of a
        kernel, and an angle is a Gaussian's sigma.
    background, exposure, mask, exclusion_mask : optional
        As for `MultiscaleMapEstimator.run`.
    spectral_model : gammapy.modeling.models.SpectralModel, optional
        For sky models: the spectrum, of which only the amplitude is fitted. By default
        the index of a source with TS above 25 is fitted too, and is 2 otherwise. For
        counts: weights a PSF or exposure over energy; by default an index of 2.
    background_model : {"fit", "fixed"}
        Whether the background is fitted too, as by the estimators, or taken as exact.
    background_scale : astropy.units.Quantity or str, optional
        The correlation length of the background's errors, as for the estimators.

    Returns
    -------
    PointSourceFit
        The fitted sources and their upper limits; print it to see them.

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
    places = Positions.of(positions)
    datasets = listed_datasets(dataset, healpix=True) or []
    if psf is None and not (datasets and all(d.psf is not None for d in datasets)):
        raise TypeError(
            "psf must be given, unless each dataset has one: a PSFMap, a PSFKernel, a "
            "kernel image, a file of one, or a Gaussian's sigma as an angle, such as "
            "'0.05 deg'"
        )
    geoms = [d.counts.geom for d in datasets] or [dataset.geom]
    as_models = psf is None and all(map(_gives_fluxes, datasets))
    by_bin = not as_models and energy.energy_axis(geoms[0]) is not None
    if spectral_model is not None and not (datasets or energy.spectral_axis(exposure)):
        psf = check_psf(psf)
        if isinstance(psf, Psf) or (isinstance(psf, Map) and psf.geom.is_image):
            raise ValueError(
                "spectral_model has no effect, since neither psf nor exposure has an "
                "energy axis; drop it"
            )
    estimator = MultiscaleMapEstimator(
        energy_edges="all" if by_bin else None,
        spectral_model=spectral_model,
        background_model=background_model,
        background_scale=background_scale,
    )
    maps = estimator.run(
        dataset,
        psf=psf,
        background=background,
        exposure=exposure,
        mask=mask,
        exclusion_mask=exclusion_mask,
    )
    cube = None
    if as_models:
        cube = maps.planes.geom
        with suppress(ValueError):  # the datasets' energy bins differ
            cube = covering_geom(geoms, "all")
    return fit_points(maps.planes, maps.search, places, cube)


def _gives_fluxes(dataset: Any) -> bool:
    return (
        dataset.exposure is not None
        and in_cm2_s(dataset.exposure.unit) is not None
        and dataset.counts.geom.axes.names == ["energy"]
    )
