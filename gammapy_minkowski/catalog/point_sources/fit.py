"""Fit point sources at given positions, so that a scan can remove them."""

from collections.abc import Callable
from typing import Any

from astropy.coordinates import SkyCoord
from gammapy.irf import PSFKernel, PSFMap
from gammapy.maps import Map, WcsGeom

from ...geometry import energy, grids
from ...inputs.arguments import listed_datasets
from ...inputs.psf import check_psf
from ...stats.psf import Psf
from . import templates
from .field import Field
from .fit_counts import fit_counts
from .fit_fluxes import fit_fluxes
from .fitted import PointSourceFit
from .positions import as_positions, check_distinct, image_numbers, one_row_each

__all__ = ["fit_point_sources"]

_SCALING_ROUNDS = 3
_SAME_SOURCE_PIXELS = 3  # or the PSF's 68% radius, if that is more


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
        `MinkowskiMaps.find_sources` has, or ``RAJ2000`` and ``DEJ2000``, in any letter
        case. A source that the table of a cube lists in several images is fitted once,
        at the position of its strongest row.
    psf : PSFMap, PSFKernel, WcsNDMap, path or angle, optional
        The PSF, for a counts map or in place of the dataset's. A map is the image of a
        kernel, and an angle is a Gaussian's sigma.
    background, exposure, mask, exclusion_mask : optional
        As for `MinkowskiMapEstimator.run`.
    spectral_model : gammapy.modeling.models.SpectralModel, optional
        For sky models: the spectrum, of which only the amplitude is fitted. By default
        the index of a source with TS above 25 is fitted too, and is 2 otherwise. For
        counts: weights a PSF or exposure over energy; by default an index of 2.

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
    places = as_positions(positions)
    energy.check_spectral_model(spectral_model)
    datasets = listed_datasets(dataset)
    geom = (dataset if datasets is None else datasets[0].counts).geom
    if not isinstance(geom, WcsGeom):
        raise TypeError(
            "dataset must be on a WCS grid; bin the events around the sources on one"
        )
    as_models = (
        psf is None and bool(datasets) and all(map(_has_response, datasets or []))
    )
    psf = _chosen_psf(psf, datasets)
    options = {
        "background": background,
        "exposure": exposure,
        "mask": mask,
        "exclusion_mask": exclusion_mask,
    }
    if not as_models and energy.energy_axis(geom) is not None:
        options["energy_edges"] = "all"
    if energy.spectral_axis(exposure) is not None:
        options["spectral_model"] = spectral_model
    elif spectral_model is not None and not as_models and _has_no_energy(psf):
        raise ValueError(
            "spectral_model has no effect, since neither psf nor exposure has an "
            "energy axis; drop it"
        )
    field = Field(dataset, **options)

    def psfs() -> list[Psf]:
        images = Field(
            dataset, **options | {"psf": psf, "spectral_model": spectral_model}
        ).planes.images
        known = next((one.psf for one in images if one.psf), None)
        found = None if known is None else [one.psf or known for one in images]
        if found is None:
            raise ValueError(
                "the datasets' PSF is empty where they are unmasked; give psf="
            )
        return found

    if (images := image_numbers(positions)) is not None:
        pixels = _SAME_SOURCE_PIXELS * grids.pixel_scales(geom).max()
        radius = max(pixels, *(one.containment_radius() for one in set(psfs())))
        places = one_row_each(places, positions, images, radius)
    check_distinct(places)
    if datasets and as_models:
        return fit_fluxes(datasets, places, field, mask, spectral_model)
    sources = _templates(psf, psfs, field, places, spectral_model)
    fit = fit_counts(field, places, sources)
    if datasets is None and background is None:
        # The sources' counts were scaled into the background: take them out again.
        for _ in range(_SCALING_ROUNDS - 1):
            field = Field(dataset, known_sources=fit, **options)
            field.known[:] = 0
            fit = fit_counts(field, places, sources)
    return fit


def _chosen_psf(psf: Any, datasets: list[Any] | None) -> Psf | PSFMap | Map | None:
    """Return the PSF of the fit, or `None` if several datasets each bring their own."""
    if psf is None:
        if not datasets or any(dataset.psf is None for dataset in datasets):
            raise TypeError(
                "psf must be given, unless each dataset has one: a PSFMap, a "
                "PSFKernel, a kernel image, a file of one, or a Gaussian's sigma as an "
                "angle, such as '0.05 deg'"
            )
        if len(datasets) > 1:
            return None
        psf = datasets[0].psf
    if isinstance(psf, PSFKernel):
        return psf.psf_kernel_map
    return psf if isinstance(psf, PSFMap) else check_psf(psf)


def _templates(
    psf: Any,
    psfs: Callable[[], list[Psf]],
    field: Field,
    places: SkyCoord,
    spectrum: Any,
) -> list[templates.Template]:
    geom = field.geom
    if templates.is_tabulated(psf, geom):
        return [templates.from_table(psf, geom, place, spectrum) for place in places]
    gaussians = psfs()
    return [templates.from_gaussians(gaussians, geom, place) for place in places]


def _has_no_energy(psf: Any) -> bool:
    return isinstance(psf, Psf) or (isinstance(psf, Map) and psf.geom.is_image)


def _has_response(dataset: Any) -> bool:
    return (
        dataset.psf is not None
        and dataset.exposure is not None
        and dataset.counts.geom.axes.names == ["energy"]
    )
