"""Completeness and purity on a Galactic plane with the 78 sources of the HGPS.

Each source is a Gaussian with its position, size and flux in the catalogue; a shell
becomes the Gaussian of the same second moment. The planes are simulated at two depths,
so that faint sources are well sampled. A row is right if it pairs off with a source
within 0.1 deg or that source's size, whichever is larger.
"""

import argparse
import warnings

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from gammapy.datasets import MapDataset
from gammapy.estimators import ExcessMapEstimator
from gammapy.estimators.utils import find_peaks
from gammapy.maps import Map, MapAxis, WcsGeom

from benchmarks.catalog.fields import (
    PSF_SIGMA,
    draw,
    expected_significance,
    galactic,
    pair_off,
)
from benchmarks.real_fields import gammapy_data
from gammapy_minkowski import MultiscaleMapEstimator

PIXEL = 0.04
EXPOSURE, BACKGROUND = 2e14, 1.0  # cm2 s and counts per pixel: about 20 h above 1 TeV
DEPTHS = (1, 0.25)
BINS = (0, 4, 5, 6, 8, 12, 20, np.inf)
RADII = (0.1, 0.2, 0.4)


def catalogue():
    with warnings.catch_warnings(action="ignore"):
        table = Table.read(gammapy_data("catalogs/hgps_catalog_v1.fits.gz"), hdu=1)
    lon, lat, size, flux = (
        np.ma.filled(table[name].data, 0).astype(float)
        for name in ("GLON", "GLAT", "Size", "Flux_Map")
    )
    size[table["Spatial_Model"] == "Shell"] /= np.sqrt(2)
    return lon, lat, size, flux


def ours(counts, background):
    maps = MultiscaleMapEstimator().run(
        counts, background=background, psf=PSF_SIGMA * u.deg
    )
    table = maps.find_sources()
    return SkyCoord(table["ra"], table["dec"]), np.sqrt(table["ts"])


def counting(counts, background, radius):
    cube = counts.geom.to_cube([MapAxis.from_energy_edges([1, 100] * u.TeV)])
    dataset = MapDataset(
        counts=Map.from_geom(cube, data=counts.data[None]),
        background=Map.from_geom(cube, data=background),
    )
    z = ExcessMapEstimator(radius * u.deg).run(dataset)["sqrt_ts"].reduce_over_axes()
    peaks = find_peaks(z, threshold=5, min_distance=2 * radius * u.deg)
    return SkyCoord(peaks["ra"], peaks["dec"]), np.array(peaks["value"])


def report(title, results):
    print(f"\n{title:<26}" + "".join(f"{low:>9}+" for low in BINS[:-1]) + "       all")
    for name, pairs in results.items():
        values, right = np.hstack(pairs)
        total, good = (np.histogram(values, BINS, weights=w)[0] for w in (None, right))
        cells = zip([*good, good.sum()], [*total, total.sum()], strict=True)
        print(f"{name:<26}" + "".join(f"{f'{a:.0f}/{b}':>10}" for a, b in cells))


def main(n_planes):
    lon, lat, size, flux = catalogue()
    geom = WcsGeom.create(
        skydir=(-20, 0), width=(170, 11), binsz=PIXEL, frame="galactic"
    )
    truth, rng = galactic(lon, lat), np.random.default_rng(0)
    routes = {"find_sources": ours} | {
        f"find_peaks at {r} deg": lambda *data, r=r: counting(*data, r) for r in RADII
    }
    completeness, purity = ({name: [] for name in routes} for _ in range(2))
    for depth in np.resize(DEPTHS, n_planes):
        events, background = flux * EXPOSURE * depth, BACKGROUND * depth
        expected = [
            expected_significance(*pair, background, PIXEL)
            for pair in zip(events, size, strict=True)
        ]
        counts = draw(geom, background, zip(lon, lat, size, events, strict=True), rng)
        for name, route in routes.items():
            positions, z = route(counts, background)
            found, right = pair_off(truth, positions, np.maximum(size, 0.1))
            completeness[name].append([expected, np.isin(range(len(truth)), found)])
            purity[name].append([z, np.isin(range(len(z)), right)])
    report("Found, by expected sigma", completeness)
    report("Right, by the row's sigma", purity)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--planes", type=int, default=6)
    main(parser.parse_args().planes)
