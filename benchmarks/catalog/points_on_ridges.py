"""The counts that fit_point_sources gives a point on diffuse emission.

Usage: python -m benchmarks.catalog.points_on_ridges [fields for each case]

A point's significance is that over the background and the diffuse emission. The skies
are drawn from formulas, and most of them are no shape that the fit knows. "Alone" is
the result of a fit that has only the point and the true background.
"""

import sys
import time

import numpy as np
from gammapy.maps import Map
from scipy import ndimage, optimize

from gammapy_minkowski import fit_point_sources

PIXEL, SIDE, PSF, BACKGROUND = 0.02, 100, 2.0, 2.0  # the PSF's sigma is in pixels
BLANK = Map.create(npix=SIDE, binsz=PIXEL, skydir=(266.4, -29), proj="TAN")
PLACE = 50.3, 49.6
Y, X = np.indices((SIDE, SIDE)) - np.reshape(PLACE[::-1], (2, 1, 1))
R = np.hypot(X, Y)
POINT = np.exp(-0.5 * R**2 / (PSF**2 + 1 / 12)) / (2 * np.pi * (PSF**2 + 1 / 12))
# Each is scaled to the background's level under the point.
SKIES = {
    "Gaussian ridge": np.exp(-0.5 * ((X / 25) ** 2 + (Y / 5) ** 2)),
    "Ridge across the map": np.exp(-np.abs(Y + 0.3 * X) / 8),
    "Bent ridge, off centre": np.exp(
        -0.5 * ((X / 20) ** 2 + ((Y - 3 - X**2 / 80) / 5) ** 2)
    ),
    "Gaussian halo": np.exp(-0.5 * (R / 8) ** 2),
    "Halo with a cusp": np.exp(-R / 10),
    "Halo, off centre": np.exp(-0.5 * (np.hypot(X - 7, Y - 4) / 12) ** 2),
    "No diffuse emission": 0 * R,
}


def counts_for(sigma, rest):
    def shortfall(total):
        own = total * POINT
        return 2 * ((rest + own) * np.log1p(own / rest) - own).sum() - sigma**2

    return optimize.brentq(shortfall, 1, 1e8)


def alone(counts):
    def slope(total):
        return (POINT * (counts / (BACKGROUND + total * POINT) - 1)).sum()

    return optimize.brentq(slope, 0, 1e8)


def main(n_fields):
    print("| Sky | Sigma | Counts over truth | Within the error | Alone | CPU s |")
    position = BLANK.geom.wcs.pixel_to_world(*PLACE)
    for number, (name, sky) in enumerate(SKIES.items()):
        diffuse = ndimage.gaussian_filter(sky, PSF)
        rest = BACKGROUND * (1 + diffuse / ((diffuse * POINT).sum() or 1))
        for sigma in (10, 30, 100):
            truth, rows = counts_for(sigma, rest), []
            generator, start = (
                np.random.default_rng((number, sigma)),
                time.process_time(),
            )
            for _ in range(n_fields):
                counts = BLANK.copy(data=generator.poisson(rest + truth * POINT))
                (row,) = fit_point_sources(
                    counts, position, psf=f"{PSF * PIXEL} deg", background=BACKGROUND
                ).table
                rows.append((row["npred"], row["npred_err"], alone(counts.data)))
            found, errors, plain = np.transpose(rows) / truth
            print(
                f"| {name} | {sigma} | {found.mean():.2f} ± "
                f"{found.std() / n_fields**0.5:.2f} "
                f"| {np.mean(np.abs(found - 1) < errors):.0%} | {plain.mean():.2f} "
                f"| {(time.process_time() - start) / n_fields:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 40)
