"""How often a source gets one row of the right shape, and how its errors cover.

Usage: python -m benchmarks.catalog.shapes [bright faint] [--fields N]
"""

import argparse
import collections
import functools

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.maps import WcsGeom

from benchmarks.catalog import fields
from benchmarks.catalog.fields import PIXEL, PSF_SIGMA
from gammapy_minkowski import MultiscaleMapEstimator

GEOM = WcsGeom.create(npix=150, binsz=PIXEL)
BACKGROUNDS = (0.3, 3.0)
SHAPES = {
    "point": {"radius": 0},
    "gaussian": {"radius": 4 * PSF_SIGMA},
    "ellipse": {"radius": 4 * PSF_SIGMA, "axis_ratio": 0.4, "position_angle": 50},
    "disk": {"radius": 10 * PSF_SIGMA},
    "shell": {"radius": 10 * PSF_SIGMA, "inner_ratio": 0.7},
}


def study(shape, truth, significance, options):
    """Print the shapes that a source gets, and the coverage of the right ones."""
    rng = np.random.default_rng(1)
    events = functools.partial(fields.offsets, shape=shape, **truth)
    shares = fields.draw(GEOM, 0, [(0, 0, events, 1e6)], rng).data / 1e6
    size = np.sqrt(np.mean(events(rng, 10**6) ** 2))
    estimator = MultiscaleMapEstimator(background_model=options.background_model)
    found, hits = collections.Counter(), collections.defaultdict(list)
    for background in np.resize(BACKGROUNDS, options.fields):
        counts = fields.counts_of_image(significance, shares, background)
        place = rng.uniform(-0.1, 0.1, 2)
        data = fields.draw(GEOM, background, [(*place, events, counts)], rng)
        maps = estimator.run(data, background=background, psf=PSF_SIGMA * u.deg)
        table = maps.find_sources()
        found[table["shape"][0] if len(table) == 1 else f"{len(table)} rows"] += 1
        if len(table) != 1:
            continue
        (row,) = table
        hits["size_ul"].append(row["size_ul"] >= size)
        if row["shape"] != shape:
            continue
        here, true = (SkyCoord(*p, unit="deg") for p in (row["ra", "dec"], place))
        hits["position"].append(here.separation(true).deg < row["position_error"])
        values = truth | {"size": size} if size else {}
        for name, value in (values | {"excess": counts}).items():
            hits[name].append(abs(row[name] - value) < row[f"{name}_error"])
    kinds = ", ".join(f"{k} {n / options.fields:.0%}" for k, n in found.most_common())
    covered = ", ".join(f"{name} {np.mean(own):.0%}" for name, own in hits.items())
    print(
        f"{shape} at {significance} sigma: {kinds}\n    covered: {covered}", flush=True
    )


def bright(options):
    for shape, truth in SHAPES.items():
        study(shape, truth, 40, options)


def faint(options):
    for widths in (0, 0.5, 1, 2, 4):
        shape = "gaussian" if widths else "point"
        print(f"sigma of {widths} PSF widths: ", end="")
        study(shape, {"radius": widths * PSF_SIGMA}, 10, options)


if __name__ == "__main__":
    studies = {one.__name__: one for one in (bright, faint)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--fields", type=int, default=200)
    parser.add_argument("--background-model", default="fit")
    arguments = parser.parse_args()
    for chosen in arguments.studies:
        studies[chosen](arguments)
