"""The signal that the multiscale search needs, beside that of its rivals.

Each method must find a source in half of the skies, at a whole-map p-value of 0.01. The
multiscale search is held to the p-value that it states, and each rival to its simulated
one. The pixels are 0.02 deg wide, and the PSF is a Gaussian with a sigma of 0.04 deg.
"""

import argparse
import functools
import math

import numpy as np
from gammapy.maps import Map
from scipy import fft, ndimage, special

from gammapy_minkowski import MinkowskiMapEstimator
from gammapy_minkowski.stats.multiscale.flat import FlatGrid
from gammapy_minkowski.stats.multiscale.repeat import RepeatedSearch
from gammapy_minkowski.stats.multiscale.search import Plan, Search
from gammapy_minkowski.stats.planes import Planes

SIDE, PSF, RADII, P_VALUE = 150, 2.0, (5, 10, 20), 0.01
Y, X = np.indices((SIDE, SIDE)) - SIDE // 2
R = np.hypot(X, Y)
GEOM = Map.create(npix=SIDE, binsz=0.02).geom
CLUMPS = np.random.default_rng(0).integers(-16, 17, (8, 2))
SHAPES = {
    "point": R == 0,
    "Gaussian 0.05": np.exp(-0.5 * (R / 2.5) ** 2),
    "Gaussian 0.1": np.exp(-0.5 * (R / 5) ** 2),
    "Gaussian 0.25": np.exp(-0.5 * (R / 12.5) ** 2),
    "disc 0.2": R <= 10,
    "disc 0.6": R <= 30,
    "ring 0.25": np.abs(R - 12.5) < 1,
    "ring 0.5": np.abs(R - 25) < 1,
    "arc 0.4": (np.abs(R - 20) < 1) & (X + Y / 3 > 0),
    "filament 0.5": (np.abs(Y - X / 2) < 0.6) & (R < 12.5),
    "filament 1.2": (np.abs(Y - X / 2) < 0.6) & (R < 30),
    "clumps": sum((x == X) & (y == Y) for x, y in CLUMPS),
}
THIN = [name.startswith(("ring", "arc", "filament")) for name in SHAPES]


class Counting:
    """The highest significance of the counts in circles, as in Li & Ma's method."""

    def __init__(self, background, radii=RADII):
        self.shape = background.shape
        self.size = [fft.next_fast_len(n + max(radii), True) for n in self.shape]
        y, x = np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in self.size), indexing="ij")
        self.kernels = fft.rfft2([np.hypot(x, y) <= radius for radius in radii])
        self.used = background > 0
        self.expected = self.sums(background)

    def sums(self, image):
        sums = fft.irfft2(self.kernels * fft.rfft2(image, self.size), self.size)
        return sums[:, : self.shape[0], : self.shape[1]][:, self.used]

    def __call__(self, counts, share=1.0):
        n, mu = np.abs(np.rint(self.sums(counts))), share * self.expected
        high = n > mu + 2 * np.sqrt(mu)
        return math.sqrt(2 * special.kl_div(n[high], mu[high]).max(initial=0))


def point_filter(counts, level):
    """Return the highest TS of a point source, from fits at a few fluxes."""
    psf = np.exp(-0.5 * (R / PSF) ** 2)[R <= 4 * PSF]
    y, x = (offset[R <= 4 * PSF] for offset in (Y, X))
    smooth = ndimage.gaussian_filter(counts - level, PSF, mode="constant")
    best = np.argpartition(smooth.ravel(), -30)[-30:]
    rows, columns = best[:, None] // SIDE + y, best[:, None] % SIDE + x
    inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < SIDE)
    n = counts[rows % SIDE, columns % SIDE] * inside
    peaks = math.sqrt(level) * np.geomspace(0.5, 8, 24)[:, None]
    gains = np.log1p(peaks * psf / level) @ n.T - peaks * (inside @ psf)
    return 2 * gains.max()


def paper(counts, level):
    image = Map.from_geom(GEOM, data=counts)
    maps = MinkowskiMapEstimator(background_model="fixed").run(image, background=level)
    return maps["significance"].data.max()


def exceeds_null(statistic, level, n_skies, rng):
    null = [statistic(rng.poisson(level, (SIDE, SIDE))) for _ in range(n_skies)]
    threshold = np.quantile(null, 1 - P_VALUE)
    return lambda counts: statistic(counts) > threshold


def multiscale(level):
    background = np.full((SIDE, SIDE), float(level))
    image = Planes.of(background, background)
    plan = Plan(FlatGrid((SIDE, SIDE)), tuple(PSF * 2**k for k in range(4)))
    search = RepeatedSearch(Search([image], plan))
    return lambda counts: search.log_p(counts[None], background) <= math.log(P_VALUE)


def half_point(is_found, start, n_trials):
    """Return where ``is_found`` holds half of the time, by stochastic approximation."""
    value, path = math.log(start), []
    for trial in range(n_trials):
        step = 0.25 / (1 + trial / 4) ** 0.7
        value += -step if is_found(math.exp(value)) else step
        path.append(value)
    return math.exp(np.mean(path[n_trials // 8 :]))


def events_needed(finds, level, shape, n_trials, rng):
    profile = ndimage.gaussian_filter(shape / np.sum(shape), PSF)
    start = 6 * math.sqrt(level / np.sum(profile**2)) + 8

    def is_found(events):
        return finds(rng.poisson(level + events * np.roll(profile, rng.integers(3), 1)))

    return half_point(is_found, start, n_trials)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500)
    parser.add_argument("--methods", nargs="+", default=["counting", "point", "paper"])
    args = parser.parse_args()
    ratios = {name: [] for name in args.methods}
    for level in (0.05, 1.0):
        rng = np.random.default_rng(1)
        rivals = {
            "counting": (Counting(np.full((SIDE, SIDE), level)), 1),
            "point": (functools.partial(point_filter, level=level), 2),
            "paper": (functools.partial(paper, level=level), 12),
        }
        methods = {"multiscale": (multiscale(level), 1)}
        for name in args.methods:
            statistic, cost = rivals[name]
            n_null = 12 * args.trials // cost
            methods[name] = exceeds_null(statistic, level, n_null, rng), cost
        print(f"Events at {level} counts per pixel:", *methods)
        for name, shape in SHAPES.items():
            ours, *others = (
                events_needed(finds, level, shape, args.trials // cost, rng)
                for finds, cost in methods.values()
            )
            cells = [f"{other:6.1f} ({ours / other:.2f})" for other in others]
            print(f"  {name:14} {ours:6.1f}", *cells, flush=True)
            for values, other in zip(ratios.values(), others, strict=True):
                values.append(ours / other)
    for name, values in ratios.items():
        logs = np.log(values)
        print(
            f"Over {name}: all {np.exp(logs.mean()):.3f}, thin "
            f"{np.exp(logs[THIN * 2].mean()):.3f}, worst {max(values):.3f}"
        )


if __name__ == "__main__":
    main()
