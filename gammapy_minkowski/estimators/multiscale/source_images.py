"""A spatial model as the PSF shows it, on small images around its centre."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from gammapy.maps import WcsGeom
from gammapy.modeling.models import (
    DiskSpatialModel,
    GaussianSpatialModel,
    PointSpatialModel,
    ShellSpatialModel,
    SpatialModel,
    TemplateSpatialModel,
)
from numpy.typing import NDArray
from scipy import special

from ...geometry import energy, frames, grids
from ...geometry.sky import Sky
from ...stats.psf import Psf
from ...utils.checks import check_choice

Array = NDArray[np.float64]

SHAPES = ("gaussian", "disk", "shell")
_SHELL_WIDTH = 0.2  # of its outer radius
_NODES = (100, 300)  # from the centre of a model to its edge, at least and at most


def source_model(shape: str, size: Any) -> SpatialModel:
    """Return a round model; ``size`` is its sigma or outer radius, and 0 is a point."""
    check_choice("shape", shape, SHAPES)
    message = (
        f"a size must be an angle from 0 to 90 deg, such as '0.2 deg', got {size!r}"
    )
    try:
        angle = u.Quantity(size)
        angle = 0 * u.deg if angle.value == 0 else angle.to(u.deg)
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error
    if not 0 <= angle.value <= 90:
        raise ValueError(message)
    if angle.value == 0:
        return PointSpatialModel()
    if shape == "shell":
        width = _SHELL_WIDTH * angle
        return ShellSpatialModel(radius=angle - width, width=width)
    if shape == "disk":
        return DiskSpatialModel(r_0=angle)
    return GaussianSpatialModel(sigma=angle)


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
    def of(cls, model: Any, sky: Sky) -> "Brightness":
        """Evaluate a model, turned as it would be at the centre of the map."""
        if model is None or isinstance(model, PointSpatialModel):
            return cls(np.ones((1, 1)), 0.0)
        radius = abs(float(u.Quantity(model.evaluation_radius).to_value(u.deg)))
        if radius < 1e-3 * sky.pixel_size:
            return cls.of(None, sky)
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

    def radius(self, share: float) -> float:
        """Return the radius in degrees that holds a share of the source."""
        distance = np.hypot(*np.meshgrid(self.offsets, self.offsets)).ravel()
        order = np.argsort(distance)
        inside = np.searchsorted(self.shares.ravel()[order].cumsum(), share)
        return float(distance[order[inside]])


class SourceImages:
    """A source through the PSF of each energy bin; see `demands.Source`."""

    def __init__(self, brightness: Brightness, psfs: Sequence[Psf], sky: Sky) -> None:
        self._brightness, self._psfs, self._size = brightness, psfs, sky.pixel_size
        blur = max(psf.containment_radius(0.98) for psf in set(psfs))
        self.reach = min((brightness.radius(0.995) + blur) / self._size + 1, sky.width)

    def images(self, half: int, step: int = 1, aspect: float = 1.0) -> Array:
        """Return the source's share in each pixel, for each energy bin."""
        edges = (np.arange(-half, half + 2) - 0.5) * step * self._size
        brightness, images = self._brightness, {}
        for psf in set(self._psfs):
            images[psf] = np.zeros((2 * half + 1, 2 * half + 1))
            for weight, sigma in zip(psf.weights, psf.sigmas, strict=True):
                width = max(sigma, 0.7 * brightness.spacing)  # the nodes must not show
                rows, columns = (
                    np.diff(special.ndtr((e - brightness.offsets[:, None]) / width))
                    for e in (edges / math.sqrt(aspect), edges * math.sqrt(aspect))
                )
                images[psf] += weight * rows.T @ brightness.shares @ columns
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
