"""Whether the fit keeps sources that are as wide as its own correction.

The map is 128 PSF widths across, with 4 background counts in a squared width. Each
source has 50 sigma over the true background. Sizes are in PSF widths. With --least, it
finds the counts that Gaussians need at p = 0.01, over those with a fixed background.
"""

import argparse
import warnings

import numpy as np
from gammapy.maps import Map, WcsGeom
from scipy import ndimage, optimize, special

from benchmarks.multiscale.power import P_VALUE, half_point
from gammapy_minkowski import MultiscaleMapEstimator

WIDTHS, LEVEL, SIGMAS, PSF = 128, 4.0, 50, 0.04
SHAPES = {
    "Gaussian 10": lambda r: np.exp(-0.5 * (r / 10) ** 2),
    "Gaussian 20": lambda r: np.exp(-0.5 * (r / 20) ** 2),
    "disc 30": lambda r: 1.0 * (r <= 30),
    "ring 30": lambda r: 1.0 * (np.abs(r - 30) <= 1),
}


def source(shape, pixels=1, offset=(0, 0), sigmas=SIGMAS):
    """Return the expected counts of a source, for so many pixels in a PSF width."""
    x = (np.arange(WIDTHS * pixels) + 0.5) / pixels - WIDTHS / 2
    image = SHAPES[shape](np.hypot(x - offset[0], x[:, None] - offset[1]))
    image, level = ndimage.gaussian_filter(image, pixels), LEVEL / pixels**2

    def missing(height):
        return 2 * special.kl_div(level + height * image, level).sum() - sigmas**2

    return image * optimize.brentq(missing, 0, 1e3)


def search(image, rng, model="fit"):
    pixels = len(image) // WIDTHS
    geom, level = WcsGeom.create(npix=len(image), binsz=PSF / pixels), LEVEL / pixels**2
    counts = Map.from_geom(geom, data=rng.poisson(level + image))
    estimator = MultiscaleMapEstimator(background_model=model, n_jobs=1)
    return estimator.run(counts, background=level, psf=f"{PSF} deg")


def least_counts(sigma, model, n_trials):
    rng, x = np.random.default_rng(0), np.arange(WIDTHS) - WIDTHS / 2
    image = np.exp(-0.5 * (x**2 + x[:, None] ** 2) / sigma**2) / (2 * np.pi * sigma**2)

    def is_found(counts):
        return search(counts * image, rng, model).p_value <= P_VALUE

    return half_point(is_found, 8 * np.sqrt(LEVEL / np.sum(image**2)), n_trials)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fields", type=int, default=5)
    parser.add_argument("--pixels", type=int, default=1, help="in a PSF width")
    parser.add_argument("--least", type=int, metavar="TRIALS")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.least:
        for sigma in (5, 10, 15, 20):
            fit, fixed = (least_counts(sigma, m, args.least) for m in ("fit", "fixed"))
            print(
                f"Gaussian {sigma}: {fit:.0f} counts, {fit / fixed:.2f} times as many"
            )
        return
    rng = np.random.default_rng(0)
    for shape in SHAPES:
        rows = []
        for _ in range(args.fields):
            image = source(shape, args.pixels, rng.uniform(-10, 10, 2))
            maps = search(image, rng)
            table, bias = maps.find_sources(), maps.background_fit.norm
            rows.append(
                [
                    maps.whole_map_significance,
                    table["excess"].sum() / image.sum(),
                    len(table),
                    bias,
                ]
            )
        sigmas, shares, lengths, norms = np.transpose(rows)
        print(
            f"{shape:12} {np.median(sigmas):.0f} sigma, at least {sigmas.min():.1f}; "
            f"{np.median(lengths):.0f} rows hold {np.median(shares):.2f} of the counts "
            f"({shares.min():.2f} to {shares.max():.2f}); norm {np.median(norms):.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
