"""How often the source table is right, on simulated fields.

Usage: python -m benchmarks.catalog.simulated [pairs single] [--fields N]
"""

import argparse
import itertools

import astropy.units as u
import numpy as np

from benchmarks.catalog import fields
from benchmarks.catalog.fields import (
    PIXEL,
    PSF_SIGMA,
    counts_for,
    draw,
    galactic,
)
from gammapy_minkowski import MultiscaleMapEstimator

BACKGROUNDS = (0.1, 3.0)
PSF = PSF_SIGMA * u.deg


def search(counts, background, psf=PSF):
    estimator = MultiscaleMapEstimator()
    return estimator.run(counts, background=background, psf=psf).find_sources()


def pairs(n_fields, rng):
    print(
        "Two equal points, each of 15 sigma: share of fields with just these two rows"
    )
    geom = fields.flat_geom(100)
    for background, apart in itertools.product(BACKGROUNDS, (2, 2.5, 3, 4)):
        counts, right = counts_for(15, 0, background), 0
        for _ in range(n_fields):
            step = apart * PSF_SIGMA / 2 * np.exp(1j * rng.uniform(0, np.pi))
            places = rng.uniform(-PIXEL, PIXEL, 2) @ [1, 1j] + np.array([step, -step])
            sources = [(place.real, place.imag, 0, counts) for place in places]
            table = search(draw(geom, background, sources, rng), background)
            found = galactic(table["glon"], table["glat"])
            true = galactic(places.real, places.imag)
            right += len(table) == len(fields.pair_off(true, found, PSF_SIGMA)[0]) == 2
        print(f"  {background} counts/pixel, {apart} PSF sigma: {right / n_fields:.1%}")


def single(n_fields, rng):
    print("One bright source: share of fields with one row, and with the right kind")
    geom = fields.flat_geom(120)
    psfs = {
        "Gaussian PSF": (fields.gaussian_psf, PSF),
        "King PSF": (fields.king_psf, fields.king_kernel()),
        "King PSF, not given": (fields.king_psf, None),
    }
    for name, size, significance in itertools.product(psfs, (0, 0.15), (30, 100, 300)):
        one = kind = 0
        for background in np.resize(BACKGROUNDS, n_fields):
            counts = counts_for(significance, size, background)
            source = (*rng.uniform(-0.1, 0.1, 2), size, counts)
            data = draw(geom, background, [source], rng, psfs[name][0])
            table = search(data, background, psfs[name][1])
            one += len(table) == 1
            kind += (table["size"][0] > 0) == (size > 0 or psfs[name][1] is None)
        print(
            f"  {name}, size {size}, {significance} sigma: "
            f"{one / n_fields:.1%}, {kind / n_fields:.1%}"
        )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (pairs, single)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--fields", type=int, default=300)
    options = parser.parse_args()
    for chosen in options.studies:
        studies[chosen](options.fields, np.random.default_rng(1))
