"""The simulated field of these benchmarks: 4 degrees wide, like one of H.E.S.S."""

import astropy.units as u
import numpy as np
from gammapy.maps import Map, WcsGeom

from gammapy_minkowski import MultiscaleMapEstimator

PIXEL, PSF, EXPOSURE = 0.04, 0.06, 1e12  # degrees, degrees and cm2 s
GEOM = WcsGeom.create(npix=100, binsz=PIXEL, proj="TAN")
Y, X = (np.indices(GEOM.data_shape) - 49.5) * PIXEL
MODELS = ("fixed", "fit")


def to_map(data, unit=""):
    return Map.from_geom(GEOM, data=data + 0 * X, unit=unit)


def bell(sigma, x=0.0, y=0.0):
    return np.exp(-((X - x) ** 2 + (Y - y) ** 2) / (2 * sigma**2))


def prior_of(sigma):
    """Return a Gaussian prior that ends at 6 sigma, or a flat one for infinity."""
    return to_map(bell(sigma) * (bell(sigma) > np.exp(-18)))


def shares(x=0.0, y=0.0, size=0.0):
    """Return the share of a Gaussian source in each pixel."""
    variance = size**2 + PSF**2 + PIXEL**2 / 12
    return bell(variance**0.5, x, y) * PIXEL**2 / (2 * np.pi * variance)


def counts_for(significance, level, size=0.0):
    """Return the counts that give this root of TS at a known position."""
    totals = np.geomspace(1, 1e5, 200)
    source = totals[:, None] * shares(size=size).ravel()
    ts = 2 * ((level + source) * np.log1p(source / level) - source).sum(axis=1)
    return np.interp(significance, np.sqrt(ts), totals)


def search(counts, level, model, prior=None):
    return MultiscaleMapEstimator(background_model=model).run(
        to_map(counts),
        background=to_map(level),
        exposure=to_map(EXPOSURE, "cm2 s"),
        psf=PSF * u.deg,
        prior=prior,
    )
