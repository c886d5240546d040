"""How often the source table is right, on simulated fields.

Usage: python -m benchmarks.catalog.simulated [pairs single errors scaling] [--fields N]
"""

import argparse
import itertools
import time

import astropy.units as u
import numpy as np
from gammapy.datasets import MapDataset
from gammapy.maps import Map, MapAxis

from benchmarks.catalog import fields
from benchmarks.catalog.fields import (
    EXPOSURE,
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


def errors(n_fields, rng):
    print("Share of fields in which the error covers the truth (68.3% is ideal)")
    geom = fields.flat_geom(100)
    cube = geom.to_cube([MapAxis.from_energy_edges([1, 10] * u.TeV)])
    exposure = Map.from_geom(cube.as_energy_true, data=EXPOSURE, unit="cm2 s")
    for background, size, significance in itertools.product(
        BACKGROUNDS, (0, 0.1), (10, 30)
    ):
        counts, hits = counts_for(significance, size, background), []
        for _ in range(n_fields):
            lon, lat = rng.uniform(-0.1, 0.1, 2)
            data = draw(geom, background, [(lon, lat, size, counts)], rng).data
            dataset = MapDataset(
                counts=Map.from_geom(cube, data=data[None]),
                background=Map.from_geom(cube, data=background),
                exposure=exposure,
            )
            row = MultiscaleMapEstimator().run(dataset, psf=PSF).find_sources()[0]
            apart = galactic(row["glon"], row["glat"]).separation(galactic(lon, lat))
            hits.append(
                [
                    apart.deg < row["position_error"],
                    abs(row["flux"] - counts / EXPOSURE) < row["flux_error"],
                    abs(row["size"] - size) < row["size_error"],
                ]
            )
        position, flux, extent = np.mean(hits, axis=0)
        print(
            f"  {background} counts/pixel, size {size}, {significance} sigma: position "
            f"{position:.1%}, flux {flux:.1%}"
            + (f", size {extent:.1%}" if size else "")
        )


def scaling(_, rng):
    print("Sources of 8 to 30 sigma, a third of them extended, 2.5 in a square degree")
    before = None
    for number in (10, 10, 100, 1000):  # the first run loads the compiled code
        side = np.sqrt(number / 2.5)
        sizes = np.where(np.arange(number) % 3 == 0, 0.08, 0)
        counts = [counts_for(rng.uniform(8, 30), size, 1) for size in sizes]
        lon, lat = rng.uniform(-0.48, 0.48, (2, number)) * side
        sources = zip(lon, lat, sizes, counts, strict=True)
        data = draw(fields.flat_geom(round(side / PIXEL)), 1, sources, rng)
        start = time.process_time()
        table = search(data, 1)
        seconds = time.process_time() - start
        if before is not None:
            found = galactic(table["glon"], table["glat"])
            right = len(fields.pair_off(galactic(lon, lat), found, 0.05)[0])
            ratio = f", {seconds / before:.1f} times as long" if number > 10 else ""
            print(
                f"  {number}: {len(table)} rows, {right} right, {seconds:.2f} s{ratio}"
            )
        before = seconds


if __name__ == "__main__":
    studies = {study.__name__: study for study in (pairs, single, errors, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--fields", type=int, default=300)
    options = parser.parse_args()
    for chosen in options.studies:
        studies[chosen](options.fields, np.random.default_rng(1))
