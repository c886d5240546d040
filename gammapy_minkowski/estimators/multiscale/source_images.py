"""A source as the PSF shows it, on small images around its centre."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from gammapy.maps import WcsGeom
from gammapy.modeling.models import (
    PointSpatialModel,
    SpatialModel,
    TemplateSpatialModel,
)
from numpy.typing import NDArray
from scipy import signal

from ...geometry import energy, frames, grids
from ...geometry.sky import Sky, sky_of
from ...modeling.forward import spread
from ...modeling.source import Source
from ...stats.psf import Psf
from ...utils.checks import check_choice

Array = NDArray[np.float64]

SHAPES = ("gaussian", "disk", "shell")
POINT = Source(np.array([1.0, 0, 0]))  # at the centre of the images
_SHELL_WIDTH = 0.2  # of its outer radius
_NODES = (100, 300)  # from the centre of a model to its edge, at least and at most
_FINE = 400  # images up to this many pixels wide are folded in thirds of a pixel


def round_source(shape: str, size: Any) -> Source:
    """Return a source whose sigma or outer radius is ``size``; 0 is a point."""
    check_choice("shape", shape, SHAPES)
    message = (
        f"a size must be an angle from 0 to 90 deg, such as '0.2 deg', got {size!r}"
    )
    try:
        angle = u.Quantity(size)
        radius = 0.0 if angle.value == 0 else float(angle.to_value(u.deg))
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error
    if not 0 <= radius <= 90:
        raise ValueError(message)
    if radius == 0:
        return POINT
    inner = 1 - _SHELL_WIDTH if shape == "shell" else 0.0
    return Source(POINT.direction, shape=shape, radius=radius, inner_ratio=inner)


def check_spatial_model(model: Any) -> None:
    """Refuse an argument ``spatial_model`` that is no source."""
    if model is None:
        return
    if not isinstance(model, SpatialModel):
        raise TypeError(
            "spatial_model must be a Gammapy SpatialModel, such as a SkyModel's "
            f".spatial_model, or None for a point source; got {type(model).__name__}"
        )
    if not np.isfinite(model.parameters.value).all():
        raise ValueError("spatial_model has a parameter that is NaN or infinite")
    if model.evaluation_radius is None:
        raise ValueError(
            f"spatial_model is a {type(model).__name__}, which has no extent and so "
            "is no source to search for; take a wide DiskSpatialModel"
        )


@dataclass(frozen=True)
class Brightness:
    """The shares of a source at nodes along a map's axes, ``spacing`` degrees apart."""

    shares: Array
    spacing: float

    @classmethod
    def of(cls, model: Any, sky: Sky) -> "Brightness | Source":
        """Let Gammapy evaluate a model, turned as at the centre of the map."""
        if model is None or isinstance(model, PointSpatialModel):
            return POINT
        radius = abs(float(u.Quantity(model.evaluation_radius).to_value(u.deg)))
        if radius < 1e-3 * sky.pixel_size:
            return POINT
        if isinstance(model, TemplateSpatialModel):
            radius *= math.sqrt(2)  # its corners
        radius = min(radius, 180.0)
        half = int(np.clip(2 * radius / sky.pixel_size, *_NODES))
        y, x = np.mgrid[-half : half + 1, -half : half + 1] * (radius / half)
        offsets = np.tensordot(_axes(sky.geom, model.frame), [x, y], 1)
        distance = np.hypot(*offsets)
        nodes = model.position.directional_offset_by(
            np.arctan2(*offsets) * u.rad, distance * u.deg
        )
        more = (
            {"energy": _typical_energy(sky.geom)} if model.is_energy_dependent else {}
        )
        values = u.Quantity(model(nodes.data.lon, nodes.data.lat, **more)).value
        values = np.nan_to_num(np.reshape(values, x.shape)).clip(0)
        values = values * np.sinc(distance / 180).clip(0)  # the area around a node
        if not 0 < values.sum() < math.inf:
            raise ValueError(
                "spatial_model is zero or NaN all around its position; check its "
                "parameters, or the values of its template"
            )
        return cls(values / values.sum(), radius / half)

    @property
    def offsets(self) -> Array:
        """The places of the nodes along either axis, in degrees."""
        steps = np.arange(len(self.shares), dtype=np.float64) - len(self.shares) // 2
        return steps * self.spacing

    @property
    def size(self) -> float:
        """The sigma of the Gaussian with the same 68% radius."""
        return self.containment_radius(0.68) / 1.51

    def containment_radius(self, share: float) -> float:
        """Return the radius in degrees that holds a share of the source."""
        distance = np.hypot(*np.meshgrid(self.offsets, self.offsets)).ravel()
        order = np.argsort(distance)
        inside = np.searchsorted(self.shares.ravel()[order].cumsum(), share)
        return float(distance[order[inside]])


class SourceImages:
    """A source through the PSF of each plane; see `demands.SeenSource`."""

    def __init__(
        self, source: Brightness | Source, psfs: Sequence[Psf], sky: Sky
    ) -> None:
        self._source, self._psfs, self._size = source, psfs, sky.pixel_size
        if isinstance(source, Brightness):
            radius = source.containment_radius(0.995)
        else:
            radius = source.radius * (3.3 if source.shape == "gaussian" else 1)
        blur = max(psf.containment_radius(0.98) for psf in set(psfs))
        self.reach = min((radius + blur) / self._size + 1, sky.width)
        self.images = functools.lru_cache(4)(self._images)

    def _images(self, half: int, step: float = 1, aspect: float = 1.0) -> Array:
        """Return the source's share in each pixel, for each plane."""
        source, side = self._source, 2 * half + 1
        sides = step * self._size * np.sqrt([aspect, 1 / aspect])
        if isinstance(source, Source):
            return self._drawn(source, side, sides)
        fine = 3 if 3 * side <= _FINE else 1
        edges = (np.arange(fine * side + 1) / fine - side / 2) * sides[:, None]
        places = (edges[:, None] - source.offsets[:, None]) / source.spacing
        columns, rows = np.diff(places.clip(-0.5, 0.5))
        points = self._drawn(POINT, fine * side, sides / fine)
        images = signal.fftconvolve(
            points, (rows.T @ source.shares @ columns)[None], "same", axes=(1, 2)
        )
        return np.asarray(
            images.reshape(-1, side, fine, side, fine).sum((2, 4)).clip(0)
        )

    def _drawn(self, source: Source, side: int, sides: Array) -> Array:
        """Draw a source in each plane, on pixels whose ``sides`` are in degrees."""
        sky = sky_of(WcsGeom.create(npix=side, binsz=tuple(sides), proj="ARC"))
        images = {psf: np.zeros((side, side)) for psf in self._psfs}
        for psf, image in images.items():
            pixels, shares = spread(sky, source, psf)
            image.flat[pixels] = shares
        return np.array([images[psf] for psf in self._psfs])


def _axes(geom: Any, frame: str) -> Array:
    """Return the matrix from a map's x and y to the east and north of ``frame``."""
    if not isinstance(geom, WcsGeom):
        return np.eye(2)
    y, x = (np.array(grids.image_shape(geom)) - 1) / 2
    steps = np.array([[0, 0.1, 0], [0, 0, 0.1]])
    points = frames.sky_coords(geom, x + steps[0], y + steps[1]).transform_to(frame)
    angles = points[0].position_angle(points[1:]).rad
    if not np.isfinite(angles).all():
        return np.eye(2)
    return np.array([np.sin(angles), np.cos(angles)])


def _typical_energy(geom: Any) -> u.Quantity:
    """Return the median energy of a power law of index 2 in the map's range."""
    axis = energy.energy_axis(geom)
    if axis is None:
        raise ValueError(
            "spatial_model depends on the energy, but the map has no energy axis"
        )
    return 2 / (1 / axis.edges[0] + 1 / axis.edges[-1])
