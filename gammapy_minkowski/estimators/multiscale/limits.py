"""Move a source over the map, tile by tile, for the likelihood of its flux."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from numpy.typing import NDArray
from scipy import ndimage

from ...geometry.cells import Focus, axes_at, pixel_sides
from ...geometry.sky import Array, TangentPlane, separation, to_directions
from ...inputs.sky_planes import SkyPlanes
from ...modeling.forward import ForwardModel
from ...modeling.likelihood import Likelihood
from ...modeling.limits import FluxLikelihoods, signal_ratios
from ...stats.psf import Psf
from .source_images import Brightness, SourceImages

Indices = NDArray[np.intp]

_TILE_SIDE = 24  # pixels, at most
_FLAT_SKY = 12.0  # degrees across which a tangent plane bends distances by under 1%
_CELL = 0.7  # the longest side of merged pixels, in sigmas of the source's detail
_ALIKE = 0.025  # images whose widths differ by less than this share are drawn once
_TABLE_STEPS = 150  # from the centre of a source's table to its edge, at most


class FluxScan:
    """The likelihoods of a source that is centred on each of some flat ``pixels``.

    ``tiles`` holds these in compact groups, each of which shares a window of data.
    """

    def __init__(
        self,
        planes: SkyPlanes,
        pixels: Indices,
        spatial_model: Any,
        background_uncertainty: float,
    ) -> None:
        self._planes, self._uncertainty = planes, background_uncertainty
        self._source = Brightness.of(spatial_model, planes.sky)
        frame = getattr(spatial_model, "frame", "icrs")
        self._pole = to_directions(SkyCoord(0, 90, unit="deg", frame=frame))
        self.tiles = list(self._split(pixels))
        sums = np.array([planes.sky.directions(own).sum(axis=0) for own in self.tiles])
        self._centers = sums / np.linalg.norm(sums, axis=1, keepdims=True)

    def _split(self, pixels: Indices) -> Iterator[Indices]:
        """Halve the pixels across their longest extent, until the parts are small."""
        sky = self._planes.sky
        directions = sky.directions(pixels)
        extents = np.degrees(np.ptp(directions, axis=0))
        side = min(_TILE_SIDE * sky.pixel_size, _FLAT_SKY)
        if extents.max() <= side and len(pixels) <= _TILE_SIDE**2:
            yield pixels
            return
        order = directions[:, extents.argmax()].argsort(kind="stable")
        for half in np.array_split(pixels[order], 2):
            yield from self._split(half)

    def of_image(self, number: int) -> Iterator[tuple[int, FluxLikelihoods]]:
        """Yield the number and the likelihoods of each tile that an image reaches."""
        sky, model = self._planes.sky, ForwardModel.of(self._planes, number)
        if model.response.signal is None or not model.response.signal.any():
            return
        likelihood = Likelihood(model, self._uncertainty)
        for psfs, indices in self._by_psfs(model).items():
            seen, table = SourceImages(self._source, psfs, sky), None
            core = model.optics(self._centers[indices[0]]).sharpness
            sharpness, plateau = self._features(core)
            reach = seen.reach * sky.pixel_size
            step = max(sharpness / 4, reach / _TABLE_STEPS)
            for index in indices:
                plane = TangentPlane(self._centers[index])
                directions = sky.directions(self.tiles[index])
                radius = separation(directions, plane.center).max()
                lengths = radius + reach, radius + plateau, sharpness, _CELL * sharpness
                window = likelihood.window([], [Focus(plane.center, *lengths)])
                points, variances = window.cells.samples[:2]
                if table is None:
                    # A sample stands for a Gaussian, part of which the table's own
                    # steps supply. No PSF is drawn sharper than the catalogue's.
                    blur = variances[(points @ plane.center).argmax()] - step**2 / 4
                    blur += max(core**2 - min(psf.width for psf in psfs) ** 2, 0)
                    sigma = math.sqrt(max(blur, 0)) / step
                    images = seen.images(math.ceil(reach / step), step / sky.pixel_size)
                    images = ndimage.gaussian_filter(images, (0, sigma, sigma))
                    table = np.ascontiguousarray(images.transpose(1, 2, 0)) / step**2
                turn = self._turn(index) / step
                places = (
                    np.transpose(plane.project(x)) @ turn for x in (directions, points)
                )
                ratios = signal_ratios(window, table, *places)
                yield index, FluxLikelihoods.of(window, ratios)

    def _by_psfs(self, model: ForwardModel) -> dict[tuple[Psf, ...], list[int]]:
        """Group the tiles that hold data and see the source alike, by their PSFs."""
        groups: dict[tuple[Psf, ...], list[int]] = {}
        widths: list[Array] = []
        size = self._source.size
        for index, tile in enumerate(self.tiles):
            if model.planes.used.ravel()[tile].any():
                psfs = model.response.psfs_at(self._centers[index])
                assert psfs is not None
                own = np.log([math.hypot(psf.width, size) for psf in psfs])
                gaps = [
                    np.average(abs(own - w), weights=model.mean_signal) for w in widths
                ]
                if min(gaps, default=1) < _ALIKE:
                    psfs = list(groups)[np.argmin(gaps)]
                else:
                    widths.append(own)
                groups.setdefault(psfs, []).append(index)
        return groups

    def _features(self, core: float) -> tuple[float, float]:
        """Return the sigma of the source's detail, and the radius that holds that.

        ``core`` is the sigma of the PSF's sharpest part. A Gaussian's sigma is its
        root mean square over that of its gradient.
        """
        if not isinstance(source := self._source, Brightness):
            return core, 0.0
        if core > source.offsets[-1]:
            return core, source.offsets[-1]
        sigma = core / source.spacing
        image = ndimage.gaussian_filter(
            np.pad(source.shares, int(3 * sigma) + 1), sigma
        )
        ratio = np.linalg.norm(image) / np.linalg.norm(np.gradient(image))
        return float(source.spacing * ratio), source.containment_radius(0.995)

    def _turn(self, index: int) -> Array:
        """Return the matrix from a tile's east and north to the axes of the source.

        These are the map's, or on HEALPix the east and north of the model's frame.
        """
        sky, tile, center = self._planes.sky, self.tiles[index], self._centers[index]
        if sky.geom.is_hpx:
            east = np.cross(self._pole, center)
            sides = np.array([east, np.cross(center, east)])
        else:
            middle = tile[[(sky.directions(tile) @ center).argmax()]]
            sides = pixel_sides(sky, middle)[:, 0]
        left, _, right = np.linalg.svd(axes_at(center)[:2] @ sides.T)
        return np.asarray(left @ right)
