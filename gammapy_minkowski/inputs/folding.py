"""The counts that sky models predict for a dataset, on either kind of grid.

Gammapy evaluates a model on the map's own pixels, so no light comes in from beyond its
rim. A projection is therefore widened by the PSF's reach. On HEALPix, Gammapy fails for
most models, and on a map of the whole sky it misses the seam and the poles. There each
source is folded on a finer, flat map around it, which is then integrated over the
pixels. On HEALPix, a wide model gets one such map for each tile of the sky.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.datasets import MapDataset
from gammapy.datasets.evaluator import PSF_CONTAINMENT, MapEvaluator
from gammapy.irf import PSFKernel
from gammapy.maps import Map, WcsGeom
from gammapy.modeling import models
from numpy.typing import NDArray
from scipy import ndimage

from ..geometry import alignment, frames, grids, healpix
from ..geometry.sky import Sky, sky_of, to_directions, to_positions
from .exposure import sampled
from .model_checks import check_foldable, check_prediction, check_predictions

_MAX_RADIUS = 30.0  # degrees, of a model that one flat map can hold
_FINE = 3  # flat pixels along one of HEALPix's
_MAX_STEPS = 100  # flat pixels along the radius of a model
_TILE_PIXELS = 256  # HEALPix pixels along a tile, at most
_TILE_STEP = 0.1  # degrees; a tile gets finer pixels only if HEALPix's are finer
_SHARP = models.DiskSpatialModel, models.ShellSpatialModel, models.Shell2SpatialModel


class _FlatMap(NamedTuple):
    """Some pixels, and the flat map for them; the angles are in degrees."""

    pixels: NDArray[np.intp]
    center: SkyCoord
    reach: float
    step: float
    holds_model: bool


def fold(dataset: MapDataset, sources: Sequence[Any], mask: Map) -> NDArray[Any]:
    """Return the counts of ``sources``; those far from ``mask`` may be left out."""
    check_foldable(dataset, sources)
    geom = dataset.counts.geom
    signal, sky, plain = np.zeros(grids.array_shape(geom)), sky_of(geom), []
    whole_sky = geom.is_hpx or geom.is_allsky or grids.wraps(geom)
    for model in sources:
        shape = model.spatial_model if isinstance(model, models.SkyModel) else None
        if geom.is_hpx or (whole_sky and shape is not None and _is_compact(sky, shape)):
            for patch in _patches(dataset.psf, sky, shape):
                counts = _by_flat_map(dataset, sky, model, patch)
                signal.reshape(len(signal), -1)[:, patch.pixels] += counts
        else:
            plain.append(model)
    blurred = [
        model
        for model in plain
        if isinstance(model, models.SkyModel) and model.spatial_model and not whole_sky
    ]
    if rest := [model for model in plain if model not in blurred]:
        signal += _by_gammapy(dataset, rest, mask)
    if blurred:
        signal += _on_wider_map(dataset, blurred, mask)
    return signal


def _by_gammapy(dataset: MapDataset, sources: Sequence[Any], mask: Map) -> NDArray[Any]:
    # This copy shares the maps, but has its own caches and a mask that Gammapy can use.
    other = copy.copy(dataset)
    other.mask_safe, other.mask_fit, other.models = mask, None, list(sources)
    with np.errstate(invalid="ignore", divide="ignore"):
        signal = grids.array_of(other.npred_signal())
    check_predictions(other)
    return signal


def _on_wider_map(dataset: MapDataset, sources: Sequence[Any], mask: Map) -> Any:
    """Fold on a map with a margin, in which the exposure is that of the rim."""
    geom = dataset.counts.geom
    reach = psf_radius(dataset.psf, geom.center_skydir) / grids.pixel_scales(geom).min()
    margin = min(math.ceil(reach), max(grids.image_shape(geom)))
    if not margin or not alignment.same_grid(dataset.exposure.geom, geom):
        return _by_gammapy(dataset, sources, mask)

    def widened(value: Map) -> Map:
        widths = [(0, 0)] * len(value.geom.axes) + [(margin, margin)] * 2
        data = np.pad(value.data, widths, "edge")
        return Map.from_geom(value.geom.pad(margin, None), data=data, unit=value.unit)

    wide, mask = copy.copy(dataset), widened(mask)
    wide.counts, wide.exposure = Map.from_geom(mask.geom), widened(dataset.exposure)
    return _by_gammapy(wide, sources, mask)[..., margin:-margin, margin:-margin]


def _tile_step(sky: Sky) -> float:
    return min(sky.pixel_size, max(sky.pixel_size / _FINE, _TILE_STEP))


def _is_compact(sky: Sky, shape: Any) -> bool:
    """Return whether one flat map can hold a spatial model."""
    return _radius(shape) <= min(_MAX_RADIUS, _MAX_STEPS * _tile_step(sky))


def _radius(shape: Any) -> float:
    """Return how far a spatial model reaches, in degrees."""
    if shape.evaluation_radius is None:
        return math.inf
    radius = float(shape.evaluation_radius.to_value(u.deg))
    if isinstance(shape, models.TemplateSpatialModel):
        # Gammapy's radius leaves out the corners, and half of a whole HEALPix sky.
        return radius * (2 if shape.map.geom.is_hpx else 1.5)
    return radius


def psf_radius(psf: Any, position: SkyCoord) -> float:
    """Return how far a dataset's PSF carries light, in degrees."""
    if psf is None:
        return 0.0
    if isinstance(psf, PSFKernel):
        return float(psf.psf_kernel_map.geom.width.to_value(u.deg).max() / 2)
    energies = {psf.energy_name: psf.psf_map.geom.axes[psf.energy_name].center}
    radii = psf.containment_radius(PSF_CONTAINMENT, position=position, **energies)
    return float(np.nan_to_num(radii.to_value(u.deg)).max())


def _patches(psf: Any, sky: Sky, shape: Any) -> Iterator[_FlatMap]:
    """Yield one patch for a compact model, and the tiles that a wide one reaches."""
    radius, size = _radius(shape), sky.pixel_size
    tile_step = _tile_step(sky)
    if _is_compact(sky, shape):
        step = max(size / _FINE, radius / _MAX_STEPS)
        reach = radius + psf_radius(psf, shape.position) + 2 * step
        if len(pixels := sky.disc(to_directions(shape.position), reach + size)):
            yield _FlatMap(pixels, shape.position, reach, step, holds_model=True)
        return
    nside = max(healpix.nside_of(sky.geom) // _TILE_PIXELS, 2)
    for pixels in healpix.tiles(sky.geom, nside):
        middle, extent = healpix.bounding_disc(sky.geom, pixels)
        center = to_positions(middle @ healpix.rotation(sky.geom.frame))
        reach = extent + size + psf_radius(psf, center) + 2 * tile_step
        if radius > 180 or center.separation(shape.position).deg < radius + reach:
            yield _FlatMap(pixels, center, reach, tile_step, holds_model=False)


def _by_flat_map(
    dataset: MapDataset, sky: Sky, model: Any, patch: _FlatMap
) -> NDArray[Any]:
    """Return the counts of a model in the pixels of a patch, by energy bin."""
    # Gammapy's solid angles are wrong beside a pole, so take the frame with none near.
    near_pole = abs(patch.center.icrs.dec) > abs(patch.center.galactic.b)
    center = patch.center.galactic if near_pole else patch.center.icrs
    side = 2 * math.ceil(min(patch.reach, 90) / patch.step) + 1
    flat = WcsGeom.create(side, patch.step, "ARC", center.name, skydir=center)
    density = _on_flat_map(dataset, model, flat) / flat.solid_angle().to_value("deg2")
    if patch.holds_model and isinstance(model.spatial_model, _SHARP):
        # Its integral is 1, which Gammapy misses if the rim spans few pixels.
        shares = model.spatial_model.integrate_geom(flat).quantity
        density /= shares.sum().to_value("") or 1
    parts = 2 ** math.ceil(math.log2(2 * sky.pixel_size / patch.step))
    areas: Any = sky.pixel_size**2
    if sky.geom.is_hpx:
        points = healpix.subpixels(sky.geom, patch.pixels, parts)
        positions = to_positions(points @ healpix.rotation(sky.geom.frame))
    else:
        y, x = np.divmod(patch.pixels[:, None], sky.grid.shape[1])
        up, across = (np.indices((parts, parts)).reshape(2, -1) + 0.5) / parts - 0.5
        positions = frames.sky_coords(sky.geom, x + across, y + up)
        sides = grids.pixel_sides(sky.geom, x + across, y + up)
        areas = np.linalg.norm(np.cross(*sides), axis=-1) * math.degrees(1) ** 2
    places = np.nan_to_num(frames.pixel_coords(flat, positions)[::-1], nan=-2)
    values = [ndimage.map_coordinates(image, places, order=1) for image in density]
    return np.asarray(np.nan_to_num(np.multiply(values, areas)).mean(axis=-1))


def _on_flat_map(dataset: MapDataset, model: Any, flat: WcsGeom) -> NDArray[Any]:
    """Fold a model with the PSF and the dispersion at the middle of a flat map."""
    source = dataset.exposure.geom
    rows, columns = np.indices(flat.data_shape)
    images = grids.array_of(dataset.exposure).reshape(-1, *grids.image_shape(source))
    data = sampled(images, source, flat, columns, rows)
    if (beyond := ~data.any(axis=0)).any() and not beyond.all():  # as at the map's rim
        data = data[:, *ndimage.distance_transform_edt(beyond, None, False, True)]
    exposure = Map.from_geom(
        flat.to_cube(source.axes), data=data, unit=dataset.exposure.unit
    )
    # Gammapy looks the response up at its model's position, so a point stands in.
    point = models.PointSpatialModel.from_position(flat.center_skydir)
    stand_in = models.SkyModel(models.PowerLawSpectralModel(), point, name="stand-in")
    evaluator = MapEvaluator(stand_in, gti=dataset.gti, evaluation_mode="global")
    geom = flat.to_cube(dataset.counts.geom.axes)
    evaluator.update(exposure, dataset.psf, dataset.edisp, geom, mask=None)
    evaluator.model = model
    with np.errstate(invalid="ignore", divide="ignore"):
        counts = grids.array_of(evaluator.compute_npred())
    check_prediction(model, counts)
    return np.asarray(np.nan_to_num(counts))
