"""The counts that sky models predict for a dataset, on either kind of grid.

Gammapy's own evaluation on HEALPix fails for a model or a PSF that is small beside a
pixel, and blurs a point over four pixels. So each source is folded on a finer, flat map
around it, which is then integrated over the HEALPix pixels.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from gammapy.datasets import MapDataset
from gammapy.maps import Map, WcsGeom
from gammapy.modeling.models import TemplateNPredModel
from numpy.typing import NDArray
from scipy import ndimage

from ..geometry import frames, grids, healpix
from ..geometry.sky import HealpixSky, to_directions, to_positions
from .exposure import sampled
from .model_checks import check_foldable, check_predictions

_MAX_RADIUS = 30.0  # degrees, of a model that a flat map can hold
_FINE = 3  # flat pixels along one of HEALPix's
_MAX_STEPS = 100  # flat pixels along the radius of a wide model
_CONTAINMENT = 0.999  # of the PSF, as in Gammapy


def fold(dataset: MapDataset, sources: Sequence[Any], mask: Map) -> NDArray[Any]:
    """Return the counts of ``sources``; those far from ``mask`` may be left out."""
    check_foldable(dataset, sources)
    geom = dataset.counts.geom
    if not geom.is_hpx:
        return _by_gammapy(dataset, sources, mask)
    signal, sky = np.zeros(grids.array_shape(geom)), HealpixSky(geom)
    for model in sources:
        if _radius(model) <= _MAX_RADIUS:
            pixels, counts = _by_flat_map(dataset, sky, model)
            signal[:, 0, pixels] += counts
            continue
        try:
            signal += _by_gammapy(dataset, [model], mask)
        except (NotImplementedError, TypeError, ValueError) as error:
            raise ValueError(
                f"Gammapy cannot fold the wide model {model.name!r} on the HEALPix map "
                f"of dataset {dataset.name!r} ({error}); pass its predicted counts as "
                "a Map in known_sources, or add them to the background"
            ) from error
    return signal


def _by_gammapy(
    dataset: MapDataset, sources: Sequence[Any], mask: Map | None
) -> NDArray[Any]:
    # This copy shares the maps, but has its own caches and a mask that Gammapy can use.
    other = copy.copy(dataset)
    other.mask_safe, other.mask_fit, other.models = mask, None, list(sources)
    with np.errstate(invalid="ignore", divide="ignore"):
        signal = grids.array_of(other.npred_signal())
    check_predictions(other)
    return signal


def _radius(model: Any) -> float:
    """Return how far a model reaches, in degrees."""
    if isinstance(model, TemplateNPredModel) or model.spatial_model is None:
        return math.inf
    radius = model.evaluation_radius
    return math.inf if radius is None else float(radius.to_value(u.deg))


def _psf_radius(psf: Any, position: Any) -> float:
    if psf is None:
        return 0.0
    energies = {psf.energy_name: psf.psf_map.geom.axes[psf.energy_name].center}
    radii = psf.containment_radius(_CONTAINMENT, position=position, **energies)
    return float(np.nan_to_num(radii.to_value(u.deg)).max())


def _by_flat_map(
    dataset: MapDataset, sky: HealpixSky, model: Any
) -> tuple[NDArray[np.intp], NDArray[Any]]:
    """Return the pixels that a model reaches, and its counts there by energy bin."""
    step = max(sky.pixel_size / _FINE, _radius(model) / _MAX_STEPS)
    reach = _radius(model) + _psf_radius(dataset.psf, model.position) + 2 * step
    pixels = sky.disc(to_directions(model.position), reach + sky.pixel_size)
    if not len(pixels):
        return pixels, np.zeros((sky.geom.axes[0].nbin, 0))
    side = 2 * math.ceil(min(reach, 90) / step) + 1
    flat = WcsGeom.create(side, step, "ARC", "icrs", skydir=model.position.icrs)
    exposure, source = dataset.exposure, dataset.exposure.geom
    rows, columns = np.indices((side, side))
    images = grids.array_of(exposure).reshape(-1, *grids.image_shape(source))
    local = MapDataset(
        counts=Map.from_geom(flat.to_cube(sky.geom.axes)),
        exposure=Map.from_geom(
            flat.to_cube(source.axes),
            data=sampled(images, source, flat, columns, rows),
            unit=exposure.unit,
        ),
        psf=dataset.psf,
        edisp=dataset.edisp,
        gti=dataset.gti,
        name=dataset.name,
    )
    density = _by_gammapy(local, [model], None) / flat.solid_angle().to_value("deg2")
    parts = 2 ** max(math.ceil(math.log2(2 * sky.pixel_size / step)), 0)
    points = healpix.subpixels(sky.geom, pixels, parts) @ healpix.rotation(
        sky.geom.frame
    )
    places = frames.pixel_coords(flat, to_positions(points))[::-1]
    values = [ndimage.map_coordinates(image, places, order=1) for image in density]
    return pixels, np.mean(values, axis=-1) * sky.pixel_size**2
