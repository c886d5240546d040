"""Lists of regions, drawn on a WCS grid or on HEALPix pixels."""

import abc
import copy
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import regions as reg
from astropy.coordinates import BaseCoordinateFrame, SkyCoord
from gammapy.maps import WcsGeom
from numpy.typing import NDArray

from . import frames, grids, healpix
from .outlines import SHAPES, Outline, Vectors, outline_of

NO_AREA = (
    reg.PointSkyRegion,
    reg.PointPixelRegion,
    reg.LineSkyRegion,
    reg.LinePixelRegion,
)
COMPOUND = (reg.CompoundSkyRegion, reg.CompoundPixelRegion)
_BLOCK = 64  # pixels along a side of the blocks that a shape can skip


def is_included(region: reg.Region) -> bool:
    """Return whether a region stands for its inside, and not for a hole."""
    # A compound region borrows the meta of its first part, where it counts already.
    if isinstance(region, COMPOUND) and region.meta == region.region1.meta:
        return True
    include = region.meta.get("include", True)
    return bool(include) and str(include).lower() not in ("false", "0", "-")


class Canvas(abc.ABC):
    """Draws regions on the pixels of ``geom``, in time that follows their size.

    ``unseen`` collects the shapes that lie on the map, but between its pixels' centres.
    """

    def __init__(self, geom: Any) -> None:
        self._geom = geom
        self.shape = grids.image_shape(geom)
        self.unseen: list[reg.Region] = []

    def draw_all(self, shapes: Sequence[reg.Region]) -> NDArray[np.bool_]:
        """Return the union of ``shapes``, less those that are marked as excluded."""
        included = [shape for shape in shapes if is_included(shape)]
        image = np.full(self.shape, not included)
        for shape in included:
            self._draw(image, shape, True)
        for shape in shapes:
            if not is_included(shape):
                self._draw(image, shape, False)
        return image

    def _draw(self, image: NDArray[np.bool_], shape: reg.Region, value: bool) -> None:
        if isinstance(shape, COMPOUND):
            parts = (self.draw_all([part]) for part in (shape.region1, shape.region2))
            image[shape.operator(*parts)] = value
        elif isinstance(shape, SHAPES):
            outline, near, seen = outline_of(shape, self.frame), False, False
            for where, directions in self._near(outline):
                covered = outline.covers(directions)
                image[where] = np.where(covered, value, image[where])
                near, seen = True, seen or bool(covered.any())
            if near and not seen and self._holds(outline.center):
                self.unseen.append(shape)
        elif not isinstance(shape, NO_AREA):
            self._draw_flat(image, shape, value)

    @functools.cached_property
    def frame(self) -> BaseCoordinateFrame:
        """The grid's frame, which regions in pixels do without."""
        return frames.sky_frame(self._geom)

    @abc.abstractmethod
    def _near(self, outline: Outline) -> Iterator[tuple[Any, Vectors]]:
        """Yield indices, and their directions, that hold an outline's pixels."""

    @abc.abstractmethod
    def _holds(self, direction: Vectors) -> bool:
        """Return whether a direction lies on the map."""

    @abc.abstractmethod
    def _draw_flat(
        self, image: NDArray[np.bool_], shape: reg.Region, value: bool
    ) -> None:
        """Draw a region that has no outline on the sphere."""


class HealpixCanvas(Canvas):
    """Draws sky regions on HEALPix pixels."""

    def _near(self, outline: Outline) -> Iterator[tuple[Any, Vectors]]:
        reach = np.degrees(outline.reach) + healpix.pixel_size(self._geom) * 2
        pixels = healpix.disc(self._geom, outline.center, reach)
        for part in healpix.chunks(len(pixels)):
            yield (0, pixels[part]), healpix.directions(self._geom, pixels[part])

    def _holds(self, direction: Vectors) -> bool:
        return bool(healpix.indices_at(self._geom, direction) >= 0)

    def _draw_flat(
        self, image: NDArray[np.bool_], shape: reg.Region, value: bool
    ) -> None:
        raise TypeError(
            f"a {type(shape).__name__} needs a WCS grid; give circles, ellipses, boxes "
            "or polygons in sky coordinates"
        )


class GridCanvas(Canvas):
    """Draws regions on a WCS grid."""

    def __init__(self, geom: WcsGeom) -> None:
        super().__init__(geom)
        self._block = functools.lru_cache(maxsize=256)(self._block_at)

    @functools.cached_property
    def _caps(self) -> tuple[Vectors, NDArray[np.float64]]:
        """The centre of each block, and an angle that its pixels lie within."""
        y, x = (
            np.linspace(starts, np.minimum(starts + _BLOCK, n) - 1, 5, axis=-1)
            for n in self.shape
            for starts in [np.arange(0, n, _BLOCK)]
        )
        samples = grids.directions(self._geom, x[None, :, None, :], y[:, None, :, None])
        centers = samples[:, :, 2, 2]
        chords = np.linalg.norm(samples - centers[:, :, None, None], axis=-1)
        # Twice the chord exceeds the angle, and allows for bends between the samples.
        radii = 2 * chords.max(axis=(2, 3))
        return np.nan_to_num(centers), np.nan_to_num(radii, nan=np.inf)

    def _near(self, outline: Outline) -> Iterator[tuple[Any, Vectors]]:
        centers, radii = self._caps
        distances = np.arccos(np.clip(centers @ outline.center, -1, 1))
        for row, column in np.argwhere(distances <= radii + outline.reach + 1e-7):
            where, directions = self._block(row, column)
            if np.isinf(radii[row, column]):  # partly off the sky: now it is known
                on_sky = directions[~np.isnan(directions[..., 0])]
                radii[row, column] = -np.inf
                if len(on_sky):
                    centers[row, column] = center = on_sky[len(on_sky) // 2]
                    radii[row, column] = (
                        2 * np.linalg.norm(on_sky - center, axis=1).max()
                    )
            yield where, directions

    def _block_at(self, row: int, column: int) -> tuple[grids.Box, Vectors]:
        rows, columns = (
            slice(index * _BLOCK, min((index + 1) * _BLOCK, n))
            for index, n in zip((row, column), self.shape, strict=True)
        )
        y, x = np.mgrid[rows, columns]
        return (rows, columns), grids.directions(self._geom, x, y)

    def _holds(self, direction: Vectors) -> bool:
        lon = np.arctan2(direction[1], direction[0])
        lat = np.arcsin(np.clip(direction[2], -1, 1))
        position = SkyCoord(lon, lat, unit="rad", frame=self.frame)
        return self._on_grid(*frames.pixel_coords(self._geom, position))

    def _on_grid(self, x: Any, y: Any) -> bool:
        return bool(
            -0.5 <= x <= self.shape[1] - 0.5 and -0.5 <= y <= self.shape[0] - 0.5
        )

    def _draw_flat(
        self, image: NDArray[np.bool_], shape: reg.Region, value: bool
    ) -> None:
        pixels = isinstance(shape, reg.PixelRegion)
        flat = copy.copy(shape) if pixels else shape.to_pixel(self._geom.wcs)
        flat.meta = reg.RegionMeta()  # versions differ in what `contains` makes of it
        bounds, (ny, nx), seen = flat.bounding_box, self.shape, False
        rows = slice(max(bounds.iymin, 0), min(bounds.iymax, ny))
        columns = slice(max(bounds.ixmin, 0), min(bounds.ixmax, nx))
        for chunk in (
            grids.row_chunks((rows, columns)) if columns.start < columns.stop else ()
        ):
            y, x = np.mgrid[chunk]
            covered = flat.contains(reg.PixCoord(x, y))
            image[chunk][covered] = value
            seen = seen or bool(covered.any())
        if not seen and self._on_grid(*bounds.center[::-1]):
            self.unseen.append(shape)


def canvas_of(geom: Any) -> Canvas:
    """Return the canvas for a geometry."""
    return HealpixCanvas(geom) if geom.is_hpx else GridCanvas(geom)
