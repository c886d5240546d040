"""Seed shares and deblended sources of the paper's estimator, on real fields."""

import time

import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.datasets import MapDataset

from benchmarks.minkowski.studies import shared_file
from gammapy_minkowski import MinkowskiMapEstimator

KNOWN = {
    "Sgr A*": SkyCoord(266.417, -29.008, unit="deg"),
    "G0.9+0.1": SkyCoord(266.849, -28.152, unit="deg"),
}
COLUMNS = ["glon", "glat", "deviation_strength", "n_pixels", "seed_share", "excess"]


def timed(name, call):
    call()
    start = time.process_time()
    result = call()
    print(f"{name}: {time.process_time() - start:.2f} s")
    return result


def show(name):
    """Print a field's detections and sources, and return both tables."""
    print(f"\n{name}")
    dataset = MapDataset.read(shared_file(f"{name}.fits.gz"))
    maps = timed("run", lambda: MinkowskiMapEstimator(n_jobs=1).run(dataset))
    whole = timed("find_sources()", maps.find_sources)
    whole[COLUMNS].pprint_all()
    split = timed("find_sources(deblend=True)", lambda: maps.find_sources(deblend=True))
    split["detection", *COLUMNS, "size", "position_error", "significance"].pprint_all()
    return whole, split


if __name__ == "__main__":
    show("hess-rxj1713")
    tables = show("cta-gc")
    for name, position in KNOWN.items():
        whole, split = (
            np.min(SkyCoord(table["ra"], table["dec"]).separation(position).deg)
            for table in tables
        )
        print(
            f"{name}: the nearest row is {whole:.3f} deg off, or {split:.3f} deblended"
        )
