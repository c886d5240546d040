"""How often the 95% limits lie above an injected flux.

The source is at a pixel drawn from the prior, and its significance is that before
trials. "pixel" is the value of `upper_limit_map` there, and "alert" is `upper_limit`.
Under the fit, the true background is off by a smooth 5%.
"""

import argparse

import astropy.units as u
import numpy as np
from gammapy.modeling.models import GaussianSpatialModel
from scipy import ndimage

from gammapy_minkowski.estimators.multiscale.limits import FluxScan

from .field import (
    EXPOSURE,
    MODELS,
    PIXEL,
    PSF,
    X,
    Y,
    counts_for,
    prior_of,
    search,
    shares,
)


def smooth_error(rng):
    """Return a field of unit variance whose correlation length is 24 PSF widths."""
    sigma = 24 * PSF / PIXEL / np.sqrt(2) / 4
    noise = ndimage.gaussian_filter(rng.normal(size=(80, 80)), sigma, mode="wrap")
    return ndimage.zoom(noise[:25, :25], 4, order=1) * 2 * np.sqrt(np.pi) * sigma


def limits(model, total, options, rng):
    """Return both limits of one field, over the injected flux."""
    prior = prior_of(options.prior)
    pixel = rng.choice(X.size, p=prior.data.ravel() / prior.data.sum())
    source = total * shares(X.flat[pixel], Y.flat[pixel], options.size)
    truth = options.level * np.exp(0.05 * smooth_error(rng) if model == "fit" else 0)
    maps = search(rng.poisson(truth + source), options.level, model, prior)
    shape = GaussianSpatialModel(sigma=options.size * u.deg) if options.size else None
    ((_, own),) = FluxScan(maps.planes, np.array([pixel]), shape, 0).of_image(0)
    both = own.upper_limits(0.95)[0], maps.upper_limit(shape).value
    return np.array(both) * EXPOSURE / total


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fields", type=int)
    parser.add_argument("--model", choices=MODELS, default="fit")
    parser.add_argument("--sigmas", type=float, nargs="+", default=[3, 5, 10])
    parser.add_argument("--size", type=float, default=0, help="a Gaussian's, in deg")
    parser.add_argument("--prior", type=float, default=0.1, help="its sigma in deg")
    parser.add_argument("--level", type=float, default=2, help="counts per pixel")
    options, rng = parser.parse_args(), np.random.default_rng(3)
    print(options)
    for significance in options.sigmas:
        total = counts_for(significance, options.level, options.size)
        ratios = [
            limits(options.model, total, options, rng) for _ in range(options.fields)
        ]
        covered, medians = np.mean(np.greater(ratios, 1), 0), np.median(ratios, 0)
        print(
            f"{significance:g} sigma: pixel {covered[0]:.1%}, alert {covered[1]:.1%}; "
            f"median limit over flux {medians[0]:.2f}, {medians[1]:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
