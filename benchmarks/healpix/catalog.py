"""Completeness and purity on a sky simulated from 3FHL; the argument is NSIDE."""

import resource
import sys
import time

import numpy as np
from astropy.coordinates import SkyCoord

from benchmarks.healpix.sky import fermi_sky
from gammapy_minkowski import MultiscaleMapEstimator

MATCH = 0.15  # degrees, beyond the radius of an extended source
EDGES = (0, 4, 5, 6, 7, 8, 10, 15, np.inf)
AFTER_TRIALS = (0, 2.33, 3, 4, 5, 7, np.inf)


def tabulate(title, values, edges, **shares):
    print(f"\n{title}: number, then {', '.join(shares)}")
    for low, high in zip(edges, edges[1:], strict=False):  # noqa: RUF007
        if (own := (values >= low) & (values < high)).any():
            cells = "".join(f"{share[own].mean():8.1%}" for share in shares.values())
            print(f"  {low:g} to {high:g}\t{own.sum():5}{cells}")
    print(
        f"  all\t\t{len(values):5}"
        + "".join(f"{s.mean():8.1%}" for s in shares.values())
    )


def main(nside=1024):
    counts, background, _, psf, truth = fermi_sky(nside)
    print(f"{counts.data.sum():.0f} events, {truth['counts'].sum():.0f} of sources")
    start = time.process_time()
    maps = MultiscaleMapEstimator().run(counts, background=background, psf=psf)
    middle = time.process_time()
    rows = maps.find_sources(p_value=0.5)
    end = time.process_time()
    print(
        f"search {middle - start:.0f} s, find_sources {end - middle:.0f} s, "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB"
    )
    true, found = (
        SkyCoord(t["glon"], t["glat"], unit="deg", frame="galactic")
        for t in (truth, rows)
    )
    apart = found[:, None].separation(true).deg
    near = apart < MATCH + np.array(truth["radius"])
    strong = np.array(rows["significance"]) > 2.326
    shares = {"found at p = 0.01": near[strong].any(axis=0), "at 0.5": near.any(axis=0)}
    tabulate("3FHL's significance", truth["catalog_significance"], EDGES, **shares)
    tabulate(
        "Expected counts", truth["counts"], (0, 5, 10, 15, 20, 30, 50, np.inf), **shares
    )
    tabulate(
        "Significance after trials",
        rows["significance"],
        AFTER_TRIALS,
        real=near.any(axis=1),
    )
    points = strong & near[:, truth["radius"] == 0].any(axis=1)
    offset = np.median(apart[points].min(axis=1))
    print(f"\nmedian offset of point sources: {offset:.3f} deg")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
