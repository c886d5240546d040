"""False alarms on the whole sky, and one source at the awkward places of HEALPix.

The argument is the number of empty skies in each case; by default 1000.
"""

import sys

import healpy as hp
import numpy as np
from gammapy.maps import HpxGeom, Map
from healpix_sky import galactic_map, galaxy
from scipy import stats

from gammapy_minkowski import MultiscaleMapEstimator

LEVELS = (0.3, 0.1, 0.03, 0.01)
PLACES = {
    "l = 30, b = 10": (30, 10),
    "north pole": (0, 90),
    "south pole": (0, -90),
    "l = 180": (180, 0),
    "l = 0": (0, 20),
    "corner of three": (90, np.degrees(np.arcsin(2 / 3))),
}


def false_alarms(n_skies):
    print("False alarms over nominal, at p =", *LEVELS)
    for seed, (nside, level) in enumerate([(64, 1), (64, 0.01), (32, 30)]):
        background = galactic_map(nside, galaxy) * level
        counts = background.copy(data=np.random.default_rng(0).poisson(background.data))
        maps = MultiscaleMapEstimator().run(counts, background=background)
        peaks = maps.whole_map_p_value(n_skies, random_state=seed).simulated_peaks
        hits = [(stats.norm.sf(peaks) <= p).sum() for p in LEVELS]
        cells = [
            f"{n / p / n_skies:.2f} +- {np.sqrt(n * (1 - n / n_skies)) / p / n_skies:.2f}"
            for n, p in zip(hits, LEVELS, strict=True)
        ]
        low, high = background.data.min(), background.data.max()
        print(
            f"  NSIDE {nside}, {low:.2g} to {high:.2g} counts:",
            ", ".join(cells),
            flush=True,
        )


def with_source(place, width, nside=64, nest=True):
    """Search a Gaussian of ``width`` pixels without noise, its counts rounded."""
    fine = hp.pix2vec(4 * nside, np.arange(12 * (4 * nside) ** 2), nest=True)
    angles = np.arccos(np.clip(hp.ang2vec(*place, lonlat=True) @ fine, -1, 1))
    profile = np.exp(-0.5 * (angles / (width * hp.nside2resol(nside))) ** 2)
    source = profile.reshape(-1, 16).sum(axis=1) * 4000 * width / profile.sum()
    source = source if nest else hp.reorder(source, n2r=True)
    counts = Map.from_geom(HpxGeom(nside, nest, "galactic"), data=np.rint(1e4 + source))
    return MultiscaleMapEstimator().run(counts, background=1e4)


def places():
    print("Significance after trials, for a width of 1, 3 and 8 pixels")
    table = np.array(
        [
            [
                with_source(place, width)["detection_significance"].data.max()
                for width in (1, 3, 8)
            ]
            for place in PLACES.values()
        ]
    )
    for name, row in zip(PLACES, table, strict=True):
        print(f"  {name:16}", *(f"{value:7.2f}" for value in row))
    print("  largest over least", *(f"{r:.3f}" for r in table.max(0) / table.min(0)))


def orderings():
    background = galactic_map(64, galaxy)
    counts = background.copy(
        data=np.random.default_rng(1).poisson(1.002 * background.data)
    )
    nested = MultiscaleMapEstimator().run(counts, background=background)
    geom = counts.geom.to_swapped()
    ring = Map.from_geom(geom, data=hp.reorder(counts.data, n2r=True))
    ring = MultiscaleMapEstimator().run(ring, background=background)
    z = hp.reorder(nested["significance"].data, n2r=True)
    print(
        f"NESTED and RING: p = {nested.p_value:.12g} and {ring.p_value:.12g}; z differs "
        f"by up to {np.abs(z - ring['significance'].data).max():g}"
    )


if __name__ == "__main__":
    orderings()
    places()
    false_alarms(int(sys.argv[1]) if sys.argv[1:] else 1000)
