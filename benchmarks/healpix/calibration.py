"""False alarms on the whole sky, and one source at the awkward places of HEALPix.

The argument is the number of empty skies in each case; by default 600.
"""

import sys

import astropy.units as u
import healpy as hp
import numpy as np
from gammapy.maps import HpxGeom, Map
from scipy import stats

from benchmarks.healpix.sky import galactic_map, galaxy
from gammapy_minkowski import MultiscaleMapEstimator

LEVELS = (0.3, 0.1, 0.03, 0.01)
MAPS = ("significance", "detection_significance")
PLACES = {
    "l = 30, b = 10": (30, 10),
    "north pole": (0, 90),
    "l = 180": (180, 0),
    "corner of three": (90, np.degrees(np.arcsin(2 / 3))),
}
run = MultiscaleMapEstimator(background_model="fixed").run


def false_alarms(n_skies):
    print("False alarms over nominal, at p =", *LEVELS)
    for seed, (nside, level) in enumerate([(64, 1), (32, 0.01)]):
        background = galactic_map(nside, galaxy) * level
        counts = background.copy(data=np.random.default_rng(0).poisson(background.data))
        maps = run(counts, background=background)
        peaks = maps.whole_map_p_value(n_skies, random_state=seed).simulated_peaks
        hits = [(stats.norm.sf(peaks) <= p).sum() for p in LEVELS]
        errors = [np.sqrt(n * (1 - n / n_skies)) for n in hits]
        ratios = np.divide([hits, errors], n_skies * np.array(LEVELS))
        cells = [f"{ratio:.2f} +- {error:.2f}" for ratio, error in ratios.T]
        low, high = background.data.min(), background.data.max()
        print(
            f"  NSIDE {nside}, {low:.2g} to {high:.2g} counts:",
            ", ".join(cells),
            flush=True,
        )


def with_source(place, width, nside=32):
    """Return the significances of a point, through a PSF of ``width`` pixels.

    It has no noise but the rounding of its counts.
    """
    fine = hp.pix2vec(4 * nside, np.arange(12 * (4 * nside) ** 2), nest=True)
    angles = np.arccos(np.clip(hp.ang2vec(*place, lonlat=True) @ fine, -1, 1))
    profile = np.exp(-0.5 * (angles / (width * hp.nside2resol(nside))) ** 2)
    source = profile.reshape(-1, 16).sum(axis=1) * 4000 * width / profile.sum()
    counts = Map.from_geom(HpxGeom(nside, True, "galactic"), data=np.rint(1e4 + source))
    psf = width * hp.nside2resol(nside) * u.rad
    maps = run(counts, background=1e4, psf=psf)
    peaks = (maps[name].data.max() for name in MAPS)
    return maps.find_sources()["significance"][0], *peaks


def places():
    print("Significance at", "; ".join(PLACES), "and the largest over the least")
    for width in (1, 1.5, 3):
        table = np.transpose([with_source(place, width) for place in PLACES.values()])
        for name, row in zip(("find_sources", *MAPS), table, strict=True):
            cells = "".join(f"{value:7.2f}" for value in row)
            print(
                f"  PSF {width:3} pixels, {name:23}{cells}{row.max() / row.min():8.3f}"
            )


def orderings():
    background = galactic_map(32, galaxy)
    counts = background.copy(
        data=np.random.default_rng(1).poisson(1.002 * background.data)
    )
    nested = run(counts, background=background)
    geom = counts.geom.to_swapped()
    ring = Map.from_geom(geom, data=hp.reorder(counts.data, n2r=True))
    ring = run(ring, background=background)
    z = hp.reorder(nested["significance"].data, n2r=True)
    print(
        f"NESTED and RING: p = {nested.p_value:.12g} and {ring.p_value:.12g}; "
        f"z differs by up to {np.abs(z - ring['significance'].data).max():g}"
    )


if __name__ == "__main__":
    orderings()
    places()
    false_alarms(int(sys.argv[1]) if sys.argv[1:] else 600)
