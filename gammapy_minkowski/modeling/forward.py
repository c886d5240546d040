"""The one forward model: from a source on the sky to its counts in some planes."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..geometry.cells import Cells, Focus, axes_at, cells_around, pixel_sides
from ..geometry.sky import Sky
from ..inputs.sky_planes import SkyPlanes
from ..stats.planes import Planes
from ..stats.psf import Psf
from . import kernels
from .kernels import (
    CROSS,
    CURVATURE,
    EAST,
    INDEX,
    INNER,
    NORM,
    NORTH,
    PLUS,
    PSF,
    SLOPE,
    TILT,
    VARIANCE,
)
from .source import RIMMED, SHAPES, Array, Source, size_per_radius
from .spectra import TYPICAL_INDEX, Spectra

Indices = NDArray[np.intp]

LOST = 1e-4  # by default, a drawing leaves out about this share of a source
_SHARPEST = 0.12  # pixels; a narrower PSF leaves the likelihood flat in position
_NO_TABLE = np.zeros((2, 1, 1))


class SourceImage(NamedTuple):
    """A source's ``counts`` by plane, in the flat ``pixels`` that it reaches.

    ``coverage`` is the share of its events that falls into unmasked pixels.
    """

    pixels: Indices
    counts: Array
    coverage: float


class Optics:
    """The PSF of each plane, at one place.

    Attributes
    ----------
    gaussians : numpy.ndarray
        In rows, the number of a plane and the numbers of `Psf.gaussians`.
    sharpness : float
        The sigma of the narrowest Gaussian that holds a fair share of a plane's events.
    width : float
        That of the Gaussian which a point is most like, in all planes and in pixels.
    """

    def __init__(
        self, psfs: Sequence[Psf | None], pixel_size: float, shares: Array
    ) -> None:
        least = _SHARPEST * pixel_size
        self.gaussians = np.vstack(
            [
                np.insert((psf or Psf.gaussian(least)).gaussians, 0, plane, axis=1)
                for plane, psf in enumerate(psfs)
            ]
        )
        self.gaussians[:, 4::2] = np.maximum(self.gaussians[:, 4::2], least**2)
        weights, x, y, xx, xy, yy = self.gaussians.T[1:]
        mean, spread = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
        self.sharpness = math.sqrt((mean - spread)[weights > weights.max() / 30].min())
        self._tails = np.array(
            [np.hypot(x, y), mean + spread, np.log(weights)]
        ).T.tolist()
        widths = [max(psf.width if psf else 0, least) for psf in psfs]
        typical = math.exp(np.average(np.log(widths), weights=shares + 1e-300))
        self.width = math.sqrt(typical**2 + pixel_size**2 / 12)

    def reach(self, variance: float, lost: float) -> float:
        """Return a radius that holds all but about ``lost`` of a Gaussian source."""
        level = math.log(lost)
        return max(
            float(offset) + math.sqrt(2 * (own + variance) * max(log_weight - level, 0))
            for offset, own, log_weight in self._tails
        )


class ForwardModel:
    """Draws sources as some planes would see them.

    Each plane has its own PSF, at the source's place. The exposure counts where an
    event came from, and the mask where it landed.

    Parameters
    ----------
    sky : Sky
        Where the pixels lie.
    planes : Planes
        The response and the mask.
    energy_range : tuple of float, optional
        The energies in TeV between which a flux counts; by default those of the planes.
    fixed_spectrum : bool
        Whether the response holds for a spectrum of the user's, which fits then keep.
    """

    def __init__(
        self,
        sky: Sky,
        planes: Planes,
        energy_range: tuple[float, float] | None = None,
        fixed_spectrum: bool = False,
    ) -> None:
        self.sky, self.planes, self.response = sky, planes, planes.response
        self.mask = planes.mask.reshape(len(planes), -1)
        pixels = np.maximum(self.mask.sum(axis=1), 1)
        if self.response.signal is None:  # the source shares the background's spectrum
            levels = planes.background.sum(axis=(1, 2)) / pixels
            levels = levels if levels.any() else self.mask.any(axis=1) + 1e-300
            self.signal = self.mask * (levels / levels.sum())[:, None]
        else:
            signal = self.response.signal.reshape(self.mask.shape)
            self.signal = np.ascontiguousarray(signal, dtype=float)
        self.mean_signal = self.signal.sum(axis=1) / pixels
        self.spectra = Spectra(planes, self.mean_signal, energy_range)
        self.fits_index = self.spectra.has_bins and not fixed_spectrum
        edges = self.spectra.edges
        self._edges = (
            np.zeros(0) if edges is None else np.log(edges / self.spectra.pivot)
        )
        self._optics: dict[int, Optics] = {}
        self._placed: dict[tuple[int, int], tuple[Array, Array]] = {}

    @classmethod
    def of(cls, planes: SkyPlanes, image: int = 0) -> "ForwardModel":
        """Return the model of one image of a result."""
        fixed = planes.spectral_model is not None
        return cls(planes.sky, planes.images[image], planes.energy_range, fixed)

    @property
    def typical_index(self) -> float:
        """The index with which a fit starts; NaN if the spectrum is not fitted."""
        return TYPICAL_INDEX if self.fits_index else math.nan

    def draw(
        self, source: Source, factors: Array | None = None, lost: float = LOST
    ) -> SourceImage:
        """Return a source's counts.

        ``factors`` on each plane's signal, as from `Response.spectral_factors`, take
        the place of the source's own spectrum. About ``lost`` of it is left out.
        """
        cells = cells_around(self.sky, [self.focus(source, lost)])
        gaussians, _ = self.placed(source.direction, int(cells.nearest[0]))
        shares = _drawn(source, gaussians, self.spectra.log_energies, cells)
        pixels = cells.pixels
        factors = self.factors(source) if factors is None else factors
        counts = shares * self.signal.take(pixels, axis=1)
        counts *= source.flux * factors[:, None]
        covered = np.einsum("ij,ij->i", shares, self.mask.take(pixels, axis=1))
        weights = factors * self.mean_signal * (covered > 0)
        coverage = covered @ weights / weights.sum() if weights.any() else 0.0
        return SourceImage(pixels, counts, min(float(coverage), 1.0))

    def counts(self, sources: Iterable[Source]) -> Array:
        """Return the summed counts of sources, in the shape of the planes."""
        total = np.zeros(self.mask.shape)
        for source in sources:
            kernels.accumulate(total, *self.draw(source)[:2], 1.0)
        return total.reshape(self.planes.counts.shape)

    def factors(self, source: Source) -> Array:
        """Return by what a source's spectrum multiplies each plane's signal."""
        factors = self.spectrum(values_of(source), self.yields(source.direction))[:, 0]
        return factors / self.spectra.flux_per_norm(source.index)

    def spectrum(self, values: Array, yields: Array) -> Array:
        """Return `kernels.spectrum` of a source's parameters."""
        return kernels.spectrum(values, self._edges, yields)

    def yields(self, direction: Array) -> Array:
        """Return `Response.yields` for a source in this direction, by plane and bin."""
        yields = self.spectra.yields
        if yields is None:
            return np.zeros((len(self.planes), 0))
        node = self.response.node_at(direction) if len(yields) > 1 else 0
        return np.ascontiguousarray(yields[node], dtype=float)

    def optics(self, direction: Array) -> Optics:
        """Return the PSFs for a source in this direction."""
        node = 0 if self.response.profiles is None else self.response.node_at(direction)
        if node not in self._optics:
            psfs = self.response.psfs_of_node(node) or [None] * len(self.planes)
            self._optics[node] = Optics(psfs, self.sky.pixel_size, self.mean_signal)
        return self._optics[node]

    def width(self, source: Source) -> float:
        """Return the sigma of a source's image."""
        return math.hypot(self.optics(source.direction).width, source.size)

    def focus(self, source: Source, lost: float) -> Focus:
        """Return what a source needs of the pixels, if about ``lost`` is left out."""
        logs = self._log_range
        growth = math.exp(max(source.size_slope * logs[0], source.size_slope * logs[1]))
        return _focus(source, self.optics(source.direction), lost, growth)

    @functools.cached_property
    def _log_range(self) -> tuple[float, float]:
        """The lowest and highest of the energies that matter to a source's extent."""
        logs = self.spectra.log_energies.clip(-2, 2)
        return min(logs.min(), 0), max(logs.max(), 0)

    def placed(self, direction: Array, pixel: int) -> tuple[Array, Array]:
        """Return the Gaussians of the PSF, and the `yields`, at a source in a pixel.

        The signal holds the exposure where an event lands. Where ln of the exposure has
        the gradient g, taking it where the event came from moves a Gaussian of the PSF
        by -sigma^2 g, for a source of any shape.
        """
        key = self.response.node_at(direction), pixel
        if key not in self._placed:
            gaussians = self.optics(direction).gaussians
            if any(psf.shears for psf in self.response.psfs or ()):
                gaussians = _turned(gaussians, self.sky, direction, pixel)
            if (slopes := self._exposure_slopes(direction, pixel)) is not None:
                gaussians = gaussians.copy()
                sigmas = np.sqrt(gaussians[:, 4] + gaussians[:, 6])[
                    :, None
                ] / math.sqrt(2)
                shifts = (sigmas * slopes[gaussians[:, 0].astype(int)]).clip(-0.5, 0.5)
                gaussians[:, 2:4] -= sigmas * shifts
                gaussians[:, 1] *= np.exp(np.square(shifts).sum(axis=1) / 2)
            self._placed[key] = gaussians, self.yields(direction)
        return self._placed[key]

    def _exposure_slopes(self, direction: Array, pixel: int) -> Array | None:
        """Return each plane's gradient of ln exposure to the east and north, if any.

        Of the steps to two opposite neighbours the smaller counts, since the rim of a
        run's mask is no gradient.
        """
        if pixel < 0:
            return None
        own = np.array([pixel])
        around = self.sky.grid.neighbours(own)[::2, 0]
        around, middle = (
            self.signal[:, np.where(around < 0, pixel, around)],
            self.signal[:, own],
        )
        if (around == middle).all():
            return None
        steps = (around - middle) / np.maximum(middle, 1e-300)
        forth, back = steps[:, :2], -steps[:, 2:]
        steps = np.where(np.abs(forth) < np.abs(back), forth, back) * (forth * back > 0)
        sides = np.degrees(pixel_sides(self.sky, own)[:, 0] @ axes_at(direction)[:2].T)
        return np.asarray(steps.clip(-1, 1) @ np.linalg.pinv(sides).T)


def spread(
    sky: Sky, source: Source, psf: Psf | None = None, lost: float = LOST
) -> tuple[Indices, Array]:
    """Return some pixels, and a source's share in each of them, behind ``psf``."""
    optics = Optics([psf], sky.pixel_size, np.ones(1))
    focus = _focus(source, optics, lost, 1.0)
    cells, gaussians = cells_around(sky, [focus]), optics.gaussians
    if psf is not None and psf.shears:
        gaussians = _turned(gaussians, sky, source.direction, int(cells.nearest[0]))
    return cells.pixels, _drawn(source, gaussians, np.zeros(1), cells)[0]


def values_of(source: Source) -> Array:
    """Return a source's row of parameters, with its flux in place of the norm."""
    values = np.zeros(kernels.PARAMETERS)
    values[NORM], values[INDEX] = source.flux, source.index
    values[CURVATURE], values[VARIANCE] = source.curvature, source.size**2
    if source.shape == "point":
        values[PSF] = source.psf_scale
    else:
        values[SLOPE], values[INNER] = source.size_slope, source.inner_ratio
    if source.shape in RIMMED:
        values[TILT:] = source.tilt
    if source.shape == "ellipse":
        excess = source.radius**2 * (1 - source.axis_ratio**2) / 2
        angle = 2 * math.radians(source.position_angle)
        values[PLUS], values[CROSS] = (
            -excess * math.cos(angle),
            excess * math.sin(angle),
        )
    return values


def with_values(source: Source, values: Array, flux_per_norm: float) -> Source:
    """Return a source with a row of parameters, whose offsets count from its place."""
    own, direction = values.tolist(), source.direction
    if own[EAST] or own[NORTH]:
        direction = np.array([*np.radians(values[EAST : NORTH + 1]), 1]) @ axes_at(
            direction
        )
        direction /= math.sqrt(direction @ direction)
    ratio, angle, variance = 1.0, 0.0, max(own[VARIANCE], 0)
    if source.shape == "ellipse" and variance:
        excess = min(math.hypot(own[PLUS], own[CROSS]), variance)
        ratio = math.sqrt((variance - excess) / (variance + excess))
        angle = math.degrees(math.atan2(own[CROSS], -own[PLUS])) / 2 % 180
    inner = own[INNER] if source.shape == "shell" else 0.0
    return replace(
        source,
        direction=direction,
        flux=own[NORM] * flux_per_norm,
        radius=math.sqrt(variance) / size_per_radius(source.shape, ratio, inner),
        axis_ratio=ratio,
        position_angle=angle,
        inner_ratio=inner,
        index=own[INDEX],
        curvature=own[CURVATURE],
        size_slope=own[SLOPE],
        tilt=(own[TILT], own[TILT + 1]),
        psf_scale=own[PSF],
    )


def table_for(shape: str) -> Array:
    """Return the table that `kernels.render` needs, which is made on first use."""
    return kernels.round_profiles() if shape in RIMMED else _NO_TABLE


def _focus(source: Source, optics: Optics, lost: float, growth: float) -> Focus:
    radius = 0 if source.shape == "point" else source.radius * growth
    if source.shape in RIMMED:
        reach, plateau = radius + optics.reach(0, lost), radius
    else:
        reach, plateau = optics.reach(radius**2, lost), 2 * radius
    narrowest = source.size * {"gaussian": 1, "ellipse": source.axis_ratio}.get(
        source.shape, 0.5
    )
    sharpness = math.hypot(optics.sharpness, narrowest)
    return Focus(
        source.direction, reach * math.exp(source.psf_scale), plateau, sharpness
    )


def _drawn(source: Source, gaussians: Array, logs: Array, cells: Cells) -> Array:
    """Return each plane's share of a source in cells that are single pixels."""
    columns = np.empty((len(logs), 1, len(cells.pixels)))
    kernels.render(
        values_of(source),
        SHAPES.index(source.shape),
        axes_at(source.direction),
        math.inf,
        gaussians,
        logs,
        table_for(source.shape),
        cells.samples[:],
        np.tile(cells.areas, (len(logs), 1)),
        columns,
        0,
        1,
    )
    return np.maximum(columns[:, 0], 0)


def _turned(gaussians: Array, sky: Sky, direction: Array, pixel: int) -> Array:
    """Take a PSF from the map's rows and columns to the east and north.

    HEALPix has no rows, so there the PSF is made round.
    """
    result = gaussians.copy()
    if sky.geom.is_hpx or pixel < 0:
        result[:, 4::2], result[:, 5] = (
            gaussians[:, 4::2].mean(axis=1, keepdims=True),
            0,
        )
        return result
    sides = pixel_sides(sky, np.array([pixel]))[:, 0] @ axes_at(direction)[:2].T
    left, _, right = np.linalg.svd(sides)
    turn = left @ right
    covariances = turn.T @ gaussians[:, [4, 5, 5, 6]].reshape(-1, 2, 2) @ turn
    result[:, 4:] = covariances.reshape(-1, 4)[:, [0, 1, 3]]
    return result
