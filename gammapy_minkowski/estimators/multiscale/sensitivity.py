"""From the inputs of a search to the flux that it finds half of the time."""

import functools
import math
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from gammapy.maps import Map
from matplotlib.axes import Axes
from numpy.typing import NDArray

from ...geometry import grids
from ...geometry.sky import to_directions, to_positions
from ...inputs.arguments import listed_datasets
from ...inputs.field import Field
from ...inputs.psf import psfs_of
from ...inputs.psf_variation import psf_sharpness
from ...inputs.response import has_flux_unit, signal_per_flux
from ...plotting.choice import choose_image, image_label
from ...plotting.sensitivity import draw_sensitivity
from ...stats.psf import Psf
from ...stats.sensitivity.flux import half_found_flux
from ...stats.smoothing import smoothed
from . import record
from .result import MultiscaleMaps
from .source_images import Brightness, SourceImages, source_model

__all__ = ["SensitivityCurve"]

Array = NDArray[np.float64]

FLUX_UNIT = u.Unit("cm-2 s-1")
_MAX_SIZES = 100
_CELL_BLUR = 0.35  # of a PSF map's cell; it is then about linearly interpolated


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
    >>> round(float(curve["flux"][1] / curve["flux"][0]))
    2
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


def check_response(data: Any, exposure: Any, psf: Any) -> None:
    """Refuse inputs that lack what a sensitivity needs, and name it."""
    datasets = listed_datasets(data, healpix=True)
    if datasets is None and exposure is None:
        raise ValueError(
            "the sensitivity needs an exposure, to turn counts into a flux; give "
            "exposure= in cm2 s, or pass a dataset that has one"
        )
    for dataset in datasets or []:
        if dataset.exposure is None or not (dataset.exposure.data > 0).any():
            raise ValueError(
                "the sensitivity needs an exposure, to turn counts into a flux, but "
                f"dataset {dataset.name!r} has none; reduce it with 'exposure' in the "
                "selection of MapDatasetMaker"
            )
    if not has_flux_unit(data, exposure):
        raise ValueError(
            "the sensitivity needs an exposure whose unit is an area times a time; if "
            "its values are in cm2 s, use exposure.copy(unit='cm2 s')"
        )
    if psf is None:
        for dataset in datasets or [None]:
            if getattr(dataset, "psf", None) is None:
                raise _no_psf(
                    f"dataset {dataset.name!r}" if dataset else "a counts map"
                )


def _no_psf(owner: str) -> ValueError:
    return ValueError(
        f"the sensitivity needs a PSF, to spread a source over the pixels, but {owner} "
        "has none; give psf=, such as psf='0.05 deg' for the sigma of a Gaussian one"
    )


class Sensitivity:
    """The search ``maps`` of a ``field``, and the response of its ``data``."""

    def __init__(
        self, maps: MultiscaleMaps, data: Any, field: Field, psf: Any, **response: Any
    ) -> None:
        self._scene, self._field = maps.scene, field
        self._data, self._psf, self._options = data, psf, response
        self._response = functools.cache(self._response_in)
        self._sharpness = functools.lru_cache(2)(self._sharpness_in)

    def map(self, model: Any, p_value: float) -> Map:
        """Return the flux for a source centred on each pixel."""
        brightness = Brightness.of(model, self._scene.sky)
        numbers = range(len(self._scene.search.images))
        flux = np.array([self._flux(number, brightness, p_value) for number in numbers])
        return Map.from_geom(
            self._field.geom, data=self._field.to_map(flux).data, unit=FLUX_UNIT
        )

    def curve(
        self, shape: str, sizes: Any, position: Any, image: Any, p_value: float
    ) -> SensitivityCurve:
        """Return the flux at one position for sources of several sizes."""
        sky, geom = self._scene.sky, self._field.geom
        signals = self._response(False)[0]
        number = choose_image(geom, signals.sum(axis=(1, 2)), image)
        pixel = self._pixel(position, signals[number])
        if sizes is None:
            widest = sky.width * sky.pixel_size / (12 if shape == "gaussian" else 6)
            least = min(self._scene.search.plan.sigmas[0] * sky.pixel_size / 2, widest)
            sizes = np.hstack([0, np.unique(np.geomspace(least, widest, 6))]) * u.deg
        models = [source_model(shape, size) for size in sizes]
        fluxes = [
            self._flux(number, Brightness.of(model, sky), p_value, pixel).flat[pixel]
            for model in models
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
            "image": image_label(geom, number, self._field.datasets),
        }
        curve = SensitivityCurve(columns, meta=meta)
        for name, style in {"size": ".3g", "flux": ".2e", "excess": ".1f"}.items():
            curve[name].format = style
        return curve

    def _pixel(self, position: Any, signal: Array) -> int:
        sky = self._scene.sky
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
        self, number: int, source: Brightness, p_value: float, pixel: int | None = None
    ) -> Array:
        sky, search = self._scene.sky, self._scene.search
        fine = any(search.plan.weightings(search.images[number]))
        signals, psfs, owners = self._response(fine)
        own = np.flatnonzero(owners == number)
        signals = signals[own]
        if not signals.any():
            return np.full(sky.grid.shape, np.nan)
        # The search gathers a point with its finest kernel, a wide source with more.
        size = source.radius(0.68) / 1.51
        sigma = math.hypot(search.plan.sigmas[0] * sky.pixel_size, math.sqrt(2) * size)
        if (sharpness := self._sharpness(fine, sigma)) is not None:
            blur = min(_CELL_BLUR * sharpness[1] / sky.pixel_size, sky.width / 4)
            for signal, shares in zip(signals, sharpness[0][own], strict=True):
                if (known := signal * (shares > 0)).any():
                    local = smoothed(sky.grid, shares, known > 0, max(blur, 0.5))
                    mean = np.average(local, weights=known)
                    signal *= np.where(known > 0, local / mean, 1)
        images = SourceImages(source, [psfs[i] for i in own], sky)
        return half_found_flux(
            search,
            number,
            signals,
            images,
            p_value,
            crowding=self._crowding,
            pixel=pixel,
        )

    def _layers(self, fine: bool) -> tuple[Field, NDArray[np.intp], Any]:
        """Return the field or its finer bins, their images, and their order."""
        field = self._field
        if fine and field.bins is not None:
            return field.bins, *record.bin_order(field, field.bins)
        return field, np.arange(len(self._scene.search.images)), ...

    def _response_in(self, fine: bool) -> tuple[Array, list[Psf], NDArray[np.intp]]:
        """Return the counts per flux, the PSF and the image of each energy bin."""
        field, owners, order = self._layers(fine)
        signal = signal_per_flux(self._data, field, **self._options)
        if signal is None:
            raise ValueError(
                "the sensitivity needs an exposure, but that is zero in every unmasked "
                "pixel and energy bin"
            )
        psfs = psfs_of(self._data, field, self._psf, **self._options)
        if psfs is None:
            raise _no_psf("the data's PSF map is empty, so it")
        psfs = [psfs[i] for i in np.arange(len(psfs))[order]]
        return Field.images(signal)[order], psfs, owners

    def _sharpness_in(self, fine: bool, sigma: float) -> tuple[Array, float] | None:
        field, _, order = self._layers(fine)
        found = psf_sharpness(self._data, field, self._psf, sigma, **self._options)
        return found and (Field.images(found[0])[order], found[1])

    @functools.cached_property
    def _crowding(self) -> Array:
        """How many pixels share the nominal area of one, where a projection bends."""
        sky = self._scene.sky
        areas = sky.solid_angles(np.arange(math.prod(sky.grid.shape)))
        areas = np.where(areas > 0, areas, np.nan).reshape(sky.grid.shape)
        return np.asarray(np.nan_to_num(sky.pixel_size**2 / areas, nan=1))


def check_curve(shape: Any, sizes: Any, position: Any) -> list[Any] | None:
    """Refuse wrong arguments of a curve, and return ``sizes`` as a list."""
    if not (
        position is None or (isinstance(position, SkyCoord) and position.size == 1)
    ):
        raise TypeError(f"position must be one SkyCoord, got {position!r}")
    source_model(shape, 0)
    if sizes is None:
        return None
    listed = (
        list(sizes) if np.iterable(sizes) and not isinstance(sizes, str) else [sizes]
    )
    if not 1 <= len(listed) <= _MAX_SIZES:
        raise ValueError(f"sizes must number 1 to {_MAX_SIZES}, got {len(listed)}")
    for size in listed:
        source_model(shape, size)
    return listed
