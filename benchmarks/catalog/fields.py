"""Simulated fields for the studies of the source table, drawn event by event."""

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import Map, WcsGeom
from scipy import optimize

PIXEL = 0.02
PSF_SIGMA = 0.04


def flat_geom(npix):
    return WcsGeom.create(npix=npix, binsz=PIXEL, frame="galactic")


def gaussian_psf(rng, n):
    return rng.normal(0, PSF_SIGMA, (2, n))


def king_psf(rng, n, gamma=3):
    """Draw offsets from a King profile, whose tail falls as a power of the radius."""
    squares = 2 * gamma * ((1 - rng.random(n)) ** (1 / (1 - gamma)) - 1)
    angles = rng.uniform(0, 2 * np.pi, n)
    return PSF_SIGMA * np.sqrt(squares) * np.array([np.cos(angles), np.sin(angles)])


def king_kernel(gamma=3, npix=61, fine=5):
    steps = (np.arange(npix * fine) - (npix * fine - 1) / 2) * PIXEL / fine
    squares = (steps**2 + steps[:, None] ** 2) / PSF_SIGMA**2
    image = (1 + squares / (2 * gamma)) ** -gamma
    data = image.reshape(npix, fine, npix, fine).sum(axis=(1, 3))
    return Map.from_geom(flat_geom(npix), data=data / data.sum())


def draw(geom, background, sources, rng, psf=gaussian_psf):
    """Return counts with ``sources``, each a longitude, latitude, size and counts.

    A size is a Gaussian's sigma, or a function that draws the offsets of events.
    """
    data = rng.poisson(background, geom.data_shape).astype(float)
    for lon, lat, size, counts in sources:
        n = rng.poisson(counts)
        own = size(rng, n) if callable(size) else rng.normal(0, size, (2, n))
        east, north = own + psf(rng, n)
        lons = lon + east / np.cos(np.radians(lat))
        x, y = np.rint(geom.wcs.wcs_world2pix(lons, lat + north, 0)).astype(int)
        inside = (x >= 0) & (x < data.shape[1]) & (y >= 0) & (y < data.shape[0])
        np.add.at(data, (y[inside], x[inside]), 1)
    return Map.from_geom(geom, data=data)


def offsets(rng, n, shape, radius, axis_ratio=1, position_angle=0, inner_ratio=0):
    """Draw the offsets to the east and north of a shape's events."""
    turn = np.exp(2j * np.pi * rng.random(n))
    if shape == "disk":
        places = np.sqrt(rng.random(n)) * turn
    elif shape == "shell":
        depths = rng.uniform(inner_ratio**3, 1, n) ** (1 / 3)
        places = depths * np.sqrt(1 - rng.uniform(-1, 1, n) ** 2) * turn
    else:
        places = rng.normal(0, axis_ratio, n) + 1j * rng.normal(0, 1, n)
        places *= np.exp(-1j * np.radians(position_angle))
    return radius * np.array([places.real, places.imag])


def counts_of_image(significance, shares, background):
    """Return the counts at which an image of these shares has that significance."""

    def ts(counts):
        signal = counts * shares
        return 2 * np.sum(
            (signal + background) * np.log1p(signal / background) - signal
        )

    return optimize.brentq(lambda n: ts(n) - significance**2, 1e-3, 1e9)


def expected_significance(counts, size, background, pixel=PIXEL):
    """Return the root of the mean TS of a lone source behind the Gaussian PSF."""
    variance = (size**2 + PSF_SIGMA**2) / pixel**2 + 1 / 12
    radii = np.linspace(0, 7, 700) * np.sqrt(variance)
    signal = counts * np.exp(-0.5 * radii**2 / variance) / (2 * np.pi * variance)
    ts = 2 * ((signal + background) * np.log1p(signal / background) - signal)
    return np.sqrt(np.sum(2 * np.pi * radii * ts) * radii[1])


def counts_for(significance, size, background):
    return optimize.brentq(
        lambda n: expected_significance(n, size, background) - significance, 1, 1e8
    )


def galactic(lon, lat):
    return SkyCoord(lon, lat, unit=u.deg, frame="galactic")


def pair_off(first, second, radius):
    """Return the indices of as many one-to-one pairs within ``radius`` as there are.

    ``radius`` is in degrees, and may have a value for each of ``first``.
    """
    apart = first[:, None].separation(second[None]).deg
    costs = np.where(apart <= np.reshape(radius, (-1, 1)), apart, 1e6)
    rows, columns = optimize.linear_sum_assignment(costs)
    paired = costs[rows, columns] < 1e6
    return rows[paired], columns[paired]
