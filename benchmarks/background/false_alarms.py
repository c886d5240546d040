"""False alarms of the fitted background, under simulated errors of the model.

The field is like one of H.E.S.S.: a radius of 2.4 deg, a PSF of 0.073 deg, and 7000
events in an hour. The error is a Gaussian random field in the logarithm. With --mask,
the user excludes a circle of 0.3 to 1.5 deg, in turns at the centre and around the
counts' highest fluctuation. With --source, each sky holds a Gaussian of 10 to 50 sigma
and up to 0.3 deg, and the p-value is that of the strongest detection away from it.
"""

import argparse
import itertools
import warnings

import numpy as np
from gammapy.maps import Map, WcsGeom
from scipy import ndimage, optimize, special

from gammapy_minkowski import MultiscaleMapEstimator

PSF, EVENTS, HOURS = 0.073, 7000, (2, 20, 200)


class Field:
    """Draws skies on pixels of ``binsz`` degrees."""

    def __init__(self, binsz=PSF, seed=0):
        side = round(5 / binsz)
        self.geom, self.rng = (
            WcsGeom.create(npix=side, binsz=binsz),
            np.random.default_rng(seed),
        )
        self.x = (np.arange(side) - (side - 1) / 2) * binsz
        radius = np.hypot(self.x, self.x[:, None])
        self.rate = np.exp(-0.5 * (radius / 1.5) ** 2) * (radius < 2.4)
        self.rate *= EVENTS / self.rate.sum()

    def error(self, length):
        """Return a unit field with the correlation exp(-d^2 / 2 length^2)."""
        sizes, modes = np.linalg.eigh(
            np.exp(-0.5 * ((self.x - self.x[:, None]) / length) ** 2)
        )
        root = modes * np.sqrt(sizes.clip(0))
        return root @ self.rng.standard_normal(root.shape) @ root.T

    def sky(self, hours, size, length, source=0):
        """Return the counts and the model of the background."""
        model = hours * self.rate
        counts = self.rng.poisson(model * np.exp(size * self.error(length)) + source)
        return Map.from_geom(self.geom, data=counts), Map.from_geom(
            self.geom, data=model
        )

    def source(self, hours):
        """Return the counts of a source, and the pixels within its reach."""
        x, y, width, sigmas = self.rng.uniform([-1, -1, PSF, 10], [1, 1, 0.3, 50])
        radius = np.hypot(self.x - x, self.x[:, None] - y) / width
        shape, model = np.exp(-0.5 * radius**2), hours * self.rate

        def missing(height):
            return (
                2 * special.kl_div(model + height * shape * model, model).sum()
                - sigmas**2
            )

        return optimize.brentq(missing, 0, 1e3) * shape * model, radius < 3

    def mask(self, counts, model, number):
        radius, y, x = self.rng.uniform(0.3, 1.5), 0, 0
        if number % 2:
            pulls = (counts.data - model.data) / np.sqrt(model.data + 1e-9)
            smooth = ndimage.gaussian_filter(pulls, radius / 2 / np.diff(self.x)[0])
            y, x = self.x[list(np.unravel_index(smooth.argmax(), smooth.shape))]
        return Map.from_geom(
            self.geom, data=np.hypot(self.x - x, self.x[:, None] - y) > radius
        )


def least_p(maps, near):
    """Return the least p-value of the detections that touch no pixel ``near``."""
    away = [
        one for one in maps.search.detections(0.5) if not near.flat[one.pixels].any()
    ]
    return np.exp(away[0].log_p) if away else 1.0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=100, help="for each case")
    parser.add_argument("--lengths", type=float, nargs="+", default=[2, 4, 0.6])
    parser.add_argument("--errors", type=float, nargs="+", default=[0, 0.01, 0.03, 0.1])
    parser.add_argument("--binsz", type=float, default=PSF)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--mask", action="store_true")
    parser.add_argument("--source", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    field, run = (
        Field(args.binsz, args.seed),
        MultiscaleMapEstimator(background_model="fit", n_jobs=1).run,
    )
    print(f"The shares of {args.skies} skies with p <= 0.1 and 0.01, at {HOURS} hours")
    pooled = []
    for length, size in itertools.product(args.lengths, args.errors):
        if not size and length != args.lengths[0]:
            continue
        p = np.zeros((len(HOURS), args.skies))
        for row, number in np.ndindex(p.shape):
            source, near = field.source(HOURS[row]) if args.source else (0, None)
            counts, model = field.sky(HOURS[row], size, length, source)
            mask = field.mask(counts, model, number) if args.mask else None
            maps = run(counts, background=model, psf=f"{PSF} deg", exclusion_mask=mask)
            p[row, number] = maps.p_value if near is None else least_p(maps, near)
        cells = [f"{np.mean(own <= 0.1):.3f} {np.mean(own <= 0.01):.3f}" for own in p]
        print(
            f"{size:4.0%} on {length:3g} deg:",
            " | ".join(cells),
            f"least {p.min():.1g}",
            flush=True,
        )
        pooled += [p] * (length >= 2)
    if pooled:
        p = np.ravel(pooled)
        print(f"{len(p)} from 2 deg: {np.mean(p <= 0.1):.4f} {np.mean(p <= 0.01):.4f}")


if __name__ == "__main__":
    main()
