"""From the inputs of a search to the flux that it finds half of the time."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from gammapy.maps import Map
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ...geometry import grids
from ...geometry.sky import to_directions, to_positions
from ...inputs.sky_planes import SkyPlanes
from ...modeling.background.correction import correct, correction_of
from ...modeling.forward import ForwardModel
from ...modeling.source import Source
from ...plotting.choice import choose_image, image_label
from ...plotting.sensitivity import draw_sensitivity
from ...stats.multiscale.search import Channel, Search
from ...stats.planes import BackgroundError, Planes
from ...stats.sensitivity.flux import half_found_flux
from ...stats.smoothing import smoothed
from .source_images import Brightness, SourceImages, round_source

__all__ = ["SensitivityCurve"]

Array = NDArray[np.float64]

FLUX_UNIT = u.Unit("cm-2 s-1")
_MAX_SIZES = 100


class SensitivityCurve(Table):
    """The sensitivity at one position against a source's size, as an Astropy table.

    `MultiscaleMapEstimator.sensitivity_curve` returns it. Its columns are ``size``
    (a Gaussian's sigma, or the outer radius), ``flux``, and ``excess``, the counts
    which that flux gives at the exposure of the position.

    Examples
    --------
    >>> from gammapy.maps import Map
    >>> from gammapy_minkowski import MultiscaleMapEstimator
    >>> counts = Map.create(npix=60, binsz=0.02) + 1
    >>> exposure = Map.from_geom(counts.geom, data=1e12, unit="cm2 s")
    >>> curve = MultiscaleMapEstimator().sensitivity_curve(
    ...     counts, sizes=[0, "0.1 deg"], exposure=exposure, psf="0.04 deg"
    ... )
    >>> bool(curve["flux"][1] > 2 * curve["flux"][0])
    True
    >>> ax = curve.plot()
    """

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Plot the flux against the size.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default the current axes, unless these are sky axes.
        **kwargs
            Passed on to Matplotlib's ``plot``.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        sizes = self["size"].quantity.to_value(u.deg)
        fluxes = self["flux"].quantity.to_value(FLUX_UNIT)
        return draw_sensitivity(ax, sizes, fluxes, self.meta, **kwargs)


def check_response(planes: SkyPlanes, subject: str = "the sensitivity") -> None:
    """Refuse planes that lack what a flux needs, and name it."""
    for response in (one.response for one in planes.images if one.used.any()):
        if response.signal is None:
            raise ValueError(
                f"{subject} needs an exposure, to turn counts into a flux; give "
                "exposure= in cm2 s, or datasets that each have one"
            )
        if not response.has_flux:
            raise ValueError(
                f"{subject} needs an exposure whose unit is an area times a time; "
                "if its values are in cm2 s, use exposure.copy(unit='cm2 s')"
            )
        if response.psfs is None:
            raise ValueError(
                f"{subject} needs a PSF, to spread a source over the pixels; give "
                "psf=, such as psf='0.05 deg' for the sigma of a Gaussian one"
            )


class Sensitivity:
    """The flux that a ``search`` of ``planes`` finds."""

    def __init__(self, planes: SkyPlanes, search: Search) -> None:
        self._planes, self._search = planes, search

    def map(self, model: Any, p_value: float) -> Map:
        """Return the flux for a source centred on each pixel."""
        brightness = Brightness.of(model, self._planes.sky)
        numbers = range(len(self._search.images))
        flux = np.array([self._flux(number, brightness, p_value) for number in numbers])
        result = self._planes.to_map(flux, FLUX_UNIT)
        result.meta = self._assumed(self._search.images)
        return result

    @staticmethod
    def _assumed(images: Iterable[Planes]) -> dict[str, float]:
        """Return the median amplitude of the errors that a fit allows for, if any."""
        fits = [correction_of(one) for one in images if one.error is not None]
        amplitudes = [np.median(one.field.amplitudes[0]) for one in fits]
        return {"background_amplitude": float(np.median(amplitudes))} if fits else {}

    def curve(
        self, shape: str, sizes: Any, position: Any, image: Any, p_value: float
    ) -> SensitivityCurve:
        """Return the flux at one position for sources of several sizes."""
        sky, geom = self._planes.sky, self._planes.geom
        signals = np.array(
            [
                0 * one.counts[0]
                if one.response.signal is None
                else one.response.signal.sum(axis=0)
                for one in self._planes.images
            ]
        )
        number = choose_image(geom, signals.sum(axis=(1, 2)), image)
        pixel = self._pixel(position, signals[number])
        if sizes is None:
            widest = sky.width * sky.pixel_size / (12 if shape == "gaussian" else 6)
            least = min(self._search.plan.sigmas[0] * sky.pixel_size / 2, widest)
            sizes = np.hstack([0, np.unique(np.geomspace(least, widest, 6))]) * u.deg
        fluxes = [
            self._flux(number, round_source(shape, size), p_value, pixel).flat[pixel]
            for size in sizes
        ]
        where = to_positions(sky.directions(np.array(pixel)))
        columns = {
            "size": [u.Quantity(size, u.deg).value for size in sizes] * u.deg,
            "flux": fluxes * FLUX_UNIT,
            "excess": np.multiply(fluxes, signals[number].flat[pixel]),
        }
        meta = {
            "shape": shape,
            "p_value": p_value,
            "ra": float(where.ra.deg),
            "dec": float(where.dec.deg),
            "image": image_label(geom, number, self._planes.datasets),
            **self._assumed([self._search.images[number]]),
        }
        curve = SensitivityCurve(columns, meta=meta)
        for name, style in {"size": ".3g", "flux": ".2e", "excess": ".1f"}.items():
            curve[name].format = style
        return curve

    def _pixel(self, position: Any, signal: Array) -> int:
        sky = self._planes.sky
        if position is None:  # of the pixels with the most exposure, the middle one
            best = np.flatnonzero(signal >= 0.999 * signal.max())
            directions = sky.directions(best)
            pixel = int(best[(directions @ directions.mean(axis=0)).argmax()])
        else:
            pixel = int(sky.pixels_at(to_directions(position.reshape(1)))[0])
        if pixel < 0:
            raise ValueError(f"position is off the map ({grids.describe(sky.geom)})")
        if not signal.flat[pixel] > 0:
            raise ValueError("position is masked, or has no exposure, in this image")
        return pixel

    def _flux(
        self,
        number: int,
        source: Brightness | Source,
        p_value: float,
        pixel: int | None = None,
    ) -> Array:
        sky, search = self._planes.sky, self._search
        image = search.images[number]
        channel = Channel(number, 0, search.plan.weightings(image)[0])
        signal, psfs = image.response.signal, image.response.psfs
        if signal is None or psfs is None or not signal.any():
            return np.full(sky.grid.shape, np.nan)
        # The search gathers a point with its finest kernels, a wide source with more.
        widths = search.kernels(channel).widths * sky.pixel_size
        sigmas = np.hypot(widths * np.ones(len(image)), math.sqrt(2) * source.size)
        response = dataclasses.replace(
            image.response, signal=signal * self._sharpness(image, sigmas)
        )
        image = dataclasses.replace(image, response=response)
        image = image if channel.weighted else image.total
        assert image.response.psfs is not None
        seen = SourceImages(source, image.response.psfs, sky)
        refit = functools.partial(self._error_with, number, source.size)
        return half_found_flux(
            search,
            number,
            image,
            seen,
            p_value,
            refit=refit,
            crowding=self._crowding,
            pixel=pixel,
        )

    def _error_with(
        self, number: int, size: float, pixel: int, flux: float
    ) -> BackgroundError | None:
        """Return the error of the fitted background, if a Gaussian source were there.

        A wide source leaves less calm sky, so the fit assumes larger errors and takes
        more of it. The amplitudes that it brings about are taken everywhere. The sky is
        the fitted one, since the noise of the real one would not repeat.
        """
        image = self._search.images[number]
        if not (size and image.counts.any() and math.isfinite(flux)):
            return image.error
        own, direction = (
            correction_of(image),
            self._planes.sky.directions(np.array(pixel)),
        )
        source = Source(direction, flux, "gaussian", size)
        added = ForwardModel.of(self._planes, number).counts([source])
        raw = own.without_field(image)
        sky = dataclasses.replace(raw, counts=image.background + image.known + added)
        old = own.field.amplitudes
        new = correction_of(correct(sky, own.layout, own.fitted)).field.amplitudes
        least = np.maximum(old, new[:, [(new[0] / old[0]).argmax()]])
        return correct(raw, own.layout, own.fitted, limits=(least, least)).error

    def _sharpness(self, image: Planes, sigmas: Array) -> Any:
        """Return the share of a point under each plane's kernel, over its mean.

        That takes the PSF at each place, for kernels of ``sigmas`` degrees.
        """
        sky, response = self._planes.sky, image.response
        radii, profiles, signal = response.radii, response.profiles, response.signal
        if radii is None or profiles is None or signal is None:
            return 1.0
        rings = profiles * radii * np.gradient(radii)
        under = (rings * np.exp(-0.5 * (radii / sigmas[:, None]) ** 2)).sum(axis=2)
        shares = under / np.maximum(rings.sum(axis=2), 1e-300)
        pixels, result = np.flatnonzero(image.used), np.ones(signal.shape)
        distances, nearest = KDTree(response.nodes).query(sky.directions(pixels))
        blur = max(math.degrees(np.median(distances)) / sky.pixel_size, 0.5)
        for target, own, weights in zip(result, shares.T, signal, strict=True):
            local = np.zeros(sky.grid.shape)
            local.flat[pixels] = own[nearest]
            if (known := weights * (local > 0)).any():
                local = smoothed(sky.grid, local, known > 0, blur)
                np.divide(
                    local, np.average(local, weights=known), target, where=known > 0
                )
        return result

    @functools.cached_property
    def _crowding(self) -> Array:
        """How many pixels share the nominal area of one, where a projection bends."""
        sky = self._planes.sky
        areas = sky.solid_angles(np.arange(math.prod(sky.grid.shape)))
        areas = np.where(areas > 0, areas, np.nan).reshape(sky.grid.shape)
        return np.asarray(np.nan_to_num(sky.pixel_size**2 / areas, nan=1))


def check_curve(shape: Any, sizes: Any, position: Any) -> list[Any] | None:
    """Refuse wrong arguments of a curve, and return ``sizes`` as a list."""
    if not (
        position is None or (isinstance(position, SkyCoord) and position.size == 1)
    ):
        raise TypeError(f"position must be one SkyCoord, got {position!r}")
    round_source(shape, 0)
    if sizes is None:
        return None
    listed = (
        list(sizes) if np.iterable(sizes) and not isinstance(sizes, str) else [sizes]
    )
    if not 1 <= len(listed) <= _MAX_SIZES:
        raise ValueError(f"sizes must number 1 to {_MAX_SIZES}, got {len(listed)}")
    for size in listed:
        round_source(shape, size)
    return listed
