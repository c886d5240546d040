"""An alert's map of probability, on the pixels of a search."""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table
from gammapy.maps import HpxNDMap, WcsNDMap
from numpy.typing import NDArray

from ..geometry import healpix
from ..geometry.sky import Array, Sky, sky_of, to_directions, to_positions
from ..io.alert_files import read_alert
from ..utils.files import expand_path
from ..utils.healpy_extra import import_healpy

Indices = NDArray[np.intp]

FLAT_SHARE = 0.05  # of the trials, so that a bright source is found anywhere
_FLAT = 1e-6  # a density that varies by less than this share is flat
_LEAST_COVERAGE = 1e-12  # the tails of real maps are never quite zero
_SMALL = 3  # a cell of fewer pixels may hold the centre of none
_LARGE = 100  # a cell of so many pixels is measured well by counting their centres
_FINEST_ORDER = 29
_DEG2_PER_SR = math.degrees(1) ** 2


class Prior(NamedTuple):
    """A prior on the pixels of one image.

    Attributes
    ----------
    density : numpy.ndarray
        The probability per square degree. It integrates to 1 over the whole sky.
    credible_level : numpy.ndarray
        The probability in all the sky that is denser than a pixel, and half of that
        in sky just as dense. It is below 0.9 within the 90% region.
    coverage : float
        The probability in the searched pixels.
    """

    density: Array
    credible_level: Array
    coverage: float


class _Tiling(NamedTuple):
    """The cells of a prior as it was given, with their square degrees in ``areas``.

    ``cells_at`` gives -1 for a direction that no cell holds.
    """

    values: Array
    is_density: bool
    areas: Array
    centers: Callable[[Indices], Array]
    cells_at: Callable[[Array], Indices]


def read_prior(prior: Any, sky: Sky, searched: NDArray[np.bool_]) -> Prior:
    """Look a prior up at the pixels of ``sky``, or refuse it.

    Parameters
    ----------
    prior : gammapy.maps.Map, astropy.table.Table or path
        A WCS or HEALPix image, a multi-order table, or the file of either. With a unit
        such as sr-1 the values are a density, and otherwise each pixel's probability.
        Their scale does not matter, and NaN counts as 0.
    sky : Sky
        The pixels.
    searched : numpy.ndarray
        An image that is true in those which hold data.
    """
    name = "prior"
    if isinstance(prior, str | os.PathLike):
        name, prior = f"prior {prior}", read_alert(expand_path(prior))
    tiling = (_multi_order if isinstance(prior, Table) else _image)(name, prior)
    density = _density(name, tiling)
    masses = density * tiling.areas
    on_pixels, shares = _resampled(tiling, density, sky, searched.ravel())
    coverage = min(float(masses @ shares), 1.0)
    if coverage < _LEAST_COVERAGE or not on_pixels[searched.ravel()].any():
        peak = to_positions(tiling.centers(density.argmax(0, keepdims=True))[0])
        raise ValueError(
            f"{name} lies off the searched sky, which holds {coverage:.2g} of its "
            f"probability; it peaks at RA {peak.ra.deg:.2f}, Dec {peak.dec.deg:.2f}. "
            "Check the alert and the mask, or search without a prior"
        )
    order = np.flatnonzero(density)
    order = order[np.argsort(density[order])]
    rising, below = density[order], np.append(0, masses[order].cumsum())
    low, high = (below[rising.searchsorted(on_pixels, s)] for s in ("left", "right"))
    levels = (1 - (low + high) / 2).clip(0, 1)
    return Prior(
        on_pixels.reshape(searched.shape), levels.reshape(searched.shape), coverage
    )


def trial_weights(density: Array, searched: NDArray[np.bool_]) -> Array | None:
    """Return the weight of a trial at each pixel, or `None` if all weigh the same.

    The weights have the mean 1 in the ``searched`` pixels, and none is below
    `FLAT_SHARE`.
    """
    values = density[searched]
    if np.ptp(values) <= _FLAT * values.max():
        return None
    return np.asarray(FLAT_SHARE + (1 - FLAT_SHARE) * density / values.mean())


def add_credible_levels(table: Table, levels: Array, sky: Sky) -> None:
    """Give each row an image's level at its ``ra`` and ``dec``; NaN off the map."""
    positions = SkyCoord(table["ra"].value, table["dec"].value, unit="deg")
    pixels = sky.pixels_at(to_directions(positions))
    table["credible_level"] = Column(
        np.where(pixels < 0, np.nan, levels.ravel()[pixels]),
        format=".3f",
        description="The prior's smallest credible region that holds the position",
    )


def _image(name: str, prior: Any) -> _Tiling:
    """Return the pixels of a map."""
    if not isinstance(prior, WcsNDMap | HpxNDMap):
        raise TypeError(
            f"{name} must be a WCS or HEALPix Map, a multi-order table, or the path "
            f"of a FITS file with one of these; got {type(prior).__name__}"
        )
    if math.prod(prior.geom.axes.shape) > 1:
        raise ValueError(
            f"{name} must be one image, but has the axes {prior.geom.axes.names}; "
            "take prior.sum_over_axes()"
        )
    sky, values = sky_of(prior.geom), healpix.without_unseen(prior.data.ravel())
    areas = np.nan_to_num(sky.solid_angles(np.arange(len(values))), copy=False)
    is_density = prior.unit.is_equivalent(u.sr**-1)
    return _Tiling(values, is_density, areas, sky.directions, sky.pixels_at)


def _multi_order(name: str, table: Table) -> _Tiling:
    """Return the cells of a table whose ``UNIQ`` is 4 NSIDE^2 plus a NESTED pixel."""
    columns = {key.upper(): np.ma.filled(table[key], 0) for key in table.colnames}
    is_density = "PROBDENSITY" in columns
    values = columns.get("PROBDENSITY", columns.get("PROB"))
    if values is None or not len(values) or np.min(columns.get("UNIQ", 0)) < 4:
        raise ValueError(
            f"{name} must have the columns UNIQ, with numbers from 4, and PROBDENSITY "
            f"or PROB; it has {len(table)} rows of {', '.join(table.colnames)}"
        )
    healpy, to_icrs = import_healpy(), healpix.rotation(table.meta.get("frame", "icrs"))
    uniq = np.asarray(columns["UNIQ"], dtype=np.int64)
    orders = np.searchsorted(4 ** np.arange(2, _FINEST_ORDER + 2), uniq, "right")
    numbers, sizes = uniq - 4 ** (orders + 1), 4 ** (_FINEST_ORDER - orders)
    ranks = np.argsort(numbers * sizes)
    starts, stops = (numbers * sizes)[ranks], ((numbers + 1) * sizes)[ranks]
    if (starts[1:] < stops[:-1]).any():
        raise ValueError(f"{name} has cells that overlap; check its column UNIQ")

    def centers(cells: Indices) -> Array:
        vectors = healpy.pix2vec(2 ** orders[cells], numbers[cells], nest=True)
        return np.asarray(np.transpose(vectors) @ to_icrs)

    def cells_at(directions: Array) -> Indices:
        finest = healpy.vec2pix(2**_FINEST_ORDER, *to_icrs @ directions.T, nest=True)
        rank = starts.searchsorted(finest, "right") - 1
        return np.where((rank >= 0) & (finest < stops[rank]), ranks[rank], -1)

    areas = math.pi / 3 * _DEG2_PER_SR / 4.0**orders
    return _Tiling(np.asarray(values), is_density, areas, centers, cells_at)


def _density(name: str, tiling: _Tiling) -> Array:
    """Return the probability per square degree in each cell, or refuse the values."""
    real = (tiling.areas > 0) & ~np.isnan(tiling.values)
    values = np.where(real, tiling.values, 0).astype(float, copy=False)
    low, high = values.min(where=real, initial=math.inf), values.max()
    if low < 0 or high == math.inf:
        raise ValueError(
            f"{name} must be finite and not negative, but holds "
            f"{low if low < 0 else high:g}; give the probability, not its logarithm"
        )
    if not high:
        raise ValueError(f"{name} is zero or NaN everywhere, so it holds no position")
    values /= high
    if not tiling.is_density and low < high:  # a constant is meant to be flat
        np.divide(values, tiling.areas, out=values, where=real)
    return np.asarray(values / (values @ tiling.areas))


def _resampled(
    tiling: _Tiling, density: Array, sky: Sky, searched: NDArray[np.bool_]
) -> tuple[Array, Array]:
    """Return the density in each flat pixel, and the searched share of each cell.

    A pixel takes the density at its centre. If small cells lie in it, it takes their
    mean, so that a peak which is narrower than the pixel is not missed.
    """
    result, shares = np.zeros(len(searched)), np.zeros(len(density))
    anchor, nearest = sky.directions(searched.argmax(0, keepdims=True))[0], 1.0
    for pixels in healpix.chunks(len(result)):
        pixels = pixels[np.isfinite(sky.directions(pixels)[:, 0])]
        directions = sky.directions(pixels)
        nearest = min(nearest, (directions @ anchor).min(initial=1))
        cells = tiling.cells_at(directions)
        result[pixels] = np.where(cells < 0, 0, density[cells])
        own = (cells >= 0) & searched[pixels]
        np.add.at(shares, cells[own], np.nan_to_num(sky.solid_angles(pixels[own])))
    shares = np.minimum(shares / np.maximum(tiling.areas, 1e-300), 1)
    reach = math.acos(max(nearest, -1)) + math.radians(2 * sky.pixel_size)
    masses, areas = np.zeros((2, len(result)))
    for cells in healpix.chunks(len(density)):
        sizes = tiling.areas[cells] / sky.pixel_size**2
        small = cells[(sizes > 0) & (sizes < _LARGE)]
        centers = tiling.centers(small)
        near = centers @ anchor >= math.cos(min(reach, math.pi))
        small, pixels = small[near], sky.pixels_at(centers[near])
        shares[small] = (pixels >= 0) & searched[pixels]
        own = (pixels >= 0) & (tiling.areas[small] < _SMALL * sky.pixel_size**2)
        np.add.at(areas, pixels[own], tiling.areas[small[own]])
        np.add.at(masses, pixels[own], tiling.areas[small[own]] * density[small[own]])
    return np.divide(masses, areas, out=result, where=areas > 0), shares
