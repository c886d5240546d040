"""The scan at its defaults: rows in empty skies, and a ridge under a point source.

Usage: python -m benchmarks.minkowski.defaults [empty|large|ridge] [number of skies]
"""

import sys

import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.datasets import MapDataset, MapDatasetOnOff
from gammapy.maps import Map, WcsGeom
from scipy import ndimage

from benchmarks.minkowski.studies import shared_file
from gammapy_minkowski import MinkowskiMapEstimator, fit_point_sources

PIXEL = 0.02
SGR_A = SkyCoord(266.4168, -29.0078, unit="deg")


def error_field(side, rms, length, rng):
    """Return a factor with this rms, and the correlation exp(-d^2 / 2 length^2)."""
    step = 10
    sigma, nodes = length / PIXEL / step / np.sqrt(2), side // step + 1
    margin = int(4 * sigma)
    noise = rng.normal(size=(nodes + 2 * margin,) * 2)
    field = ndimage.gaussian_filter(noise, sigma) * 2 * np.sqrt(np.pi) * sigma
    places = np.indices((side, side)) / step + margin
    return np.exp(rms * ndimage.map_coordinates(field, places, order=1))


def has_a_row(seed, side=245, level=1.0, rms=0.0, alpha=None):
    rng, geom = np.random.default_rng(seed), WcsGeom.create(npix=side, binsz=PIXEL)
    truth = level * error_field(side, rms, 2.0, rng)
    counts = Map.from_geom(geom, data=rng.poisson(truth))
    if alpha is None:
        maps = MinkowskiMapEstimator().run(counts, background=level)
    else:
        one = Map.from_geom(geom) + 1
        off = Map.from_geom(geom, data=rng.poisson(truth / alpha))
        maps = MinkowskiMapEstimator().run(
            MapDatasetOnOff(
                counts=counts,
                counts_off=off,
                acceptance=one,
                acceptance_off=one / alpha,
            )
        )
    return len(maps.find_sources()) > 0


def count_rows(cases, n_skies):
    for number, case in enumerate(cases):
        found = sum(has_a_row((number, seed), **case) for seed in range(n_skies))
        print(f"{case}: {found} of {n_skies} empty skies have a row", flush=True)


def empty(n_skies=100):
    errors = [{"level": level, "rms": 0.1} for level in (1, 30)]
    count_rows([{}, *errors, *({"alpha": a} for a in (0.01, 0.1, 1))], n_skies)


def large(n_skies=50):
    count_rows([{"side": 1000}], n_skies)


def ridge(n_seeds=8):
    dataset = MapDataset.read(shared_file("cta-gc.fits.gz"))
    maps = {"exposure": dataset.exposure, "psf": dataset.psf, "mask": dataset.mask_safe}
    for name, data, inputs in (
        ("dataset", dataset, {}),
        ("counts and exposure", dataset.counts, maps),
    ):
        fit = fit_point_sources(data, SGR_A, **inputs)
        scans = (
            MinkowskiMapEstimator(random_state=seed).run(
                data, known_sources=fit, **inputs
            )
            for seed in range(n_seeds)
        )
        sigmas = [
            one["significance"].sum_over_axes(keepdims=False).get_by_coord(SGR_A).item()
            for one in scans
        ]
        print(
            f"{name}: Sgr A* has {fit.table['npred'].sum():.0f} counts. Under it, the "
            f"ridge has {sigmas[0]:.1f} sigma ({min(sigmas):.1f} to {max(sigmas):.1f} "
            f"with {n_seeds} seeds)"
        )


if __name__ == "__main__":
    studies = {"empty": empty, "large": large, "ridge": ridge}
    for study in sys.argv[1:2] or studies:
        studies[study](*map(int, sys.argv[2:]))
