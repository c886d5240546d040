"""How often the multiscale search finds something in empty sky, over its promise.

Each case prints the share of skies with a p-value of at most 0.1 and 0.01, divided by
that p-value, for excesses and for deficits. Name some cases, or run them all.
"""

import argparse
import dataclasses
import functools
import itertools
import zlib
from pathlib import Path

import numpy as np
from scipy import signal

from gammapy_minkowski.stats.multiscale.flat import FlatGrid
from gammapy_minkowski.stats.multiscale.repeat import RepeatedSearch
from gammapy_minkowski.stats.multiscale.search import Plan, Search
from gammapy_minkowski.stats.multiscale.sets import Sets
from gammapy_minkowski.stats.off_counts import are_shared
from gammapy_minkowski.stats.planes import Planes
from gammapy_minkowski.utils.files import atomic_write

SIDE = 128
DEFAULT = (1, 2, 4, 8, 16)
LEVELS = np.array([0.1, 0.01])
Y, X = np.indices((SIDE, SIDE)) - SIDE / 2


def plain(background, sigmas=DEFAULT, shape=(SIDE, SIDE), n_images=1):
    background = background + np.zeros(shape)
    image = Planes.of(background, background)
    return Search([image] * n_images, Plan(FlatGrid(shape), tuple(sigmas)))


def real(name):
    from real_fields import dataset_named

    from gammapy_minkowski import MultiscaleMapEstimator

    dataset = dataset_named(name)
    dataset.fake(random_state=0)
    return MultiscaleMapEstimator().run(dataset).scene.search


def fermi():
    from real_fields import fermi_maps

    from gammapy_minkowski import MultiscaleMapEstimator, simulate_counts

    _, background, psf = fermi_maps()
    counts = simulate_counts(background, random_state=0)
    return (
        MultiscaleMapEstimator()
        .run(counts, background=background, psf=psf)
        .scene.search
    )


def holes():
    centers = np.random.default_rng(0).uniform(-64, 64, (25, 2))
    return np.all([np.hypot(X - x, Y - y) > 6 for x, y in centers], axis=0)


POISSON = {
    **{
        f"flat-{level:g}": functools.partial(plain, level)
        for level in (1e-4, 1e-3, 0.01, 0.05, 0.3, 3, 1000)
    },
    "psf-2": lambda: plain(1, (2, 4, 8, 16)),
    "small-map": lambda: plain(1, (1, 2, 4, 8), (40, 40)),
    "ten-images": lambda: plain(1, (1, 2, 4, 8), (40, 40), 10),
    "holes": lambda: plain(1.0 * holes()),
    "strip": lambda: plain(1.0 * (np.abs(X - Y) < 5)),
    "island": lambda: plain(1.0 * (np.hypot(X, Y) < 4)),
    "islands": lambda: plain(1.0 * ((X % 32 < 4) & (Y % 32 < 4))),
    "step-14": lambda: plain(np.where(X % 32 < 16, 0.1, 1.4)),
    "scale-0.5": lambda: plain(1, [0.5]),
    "scale-3": lambda: plain(1, [3]),
    "scale-30": lambda: plain(1, [30]),
    "scales-1-and-10": lambda: plain(1, [1, 10]),
    "scales-32": lambda: plain(1, np.geomspace(1, 8, 32), (64, 64)),
    **{
        name: functools.partial(real, name)
        for name in ("hess-off", "hess-crab", "hess-rxj1713", "cta-gc")
    },
    "fermi-gc": fermi,
}
# The background, and alpha or the inner and outer radius of a ring.
ON_OFF = {
    "off-0.02": (1, 0.02),
    "off-0.2": (1, 0.2),
    "off-1": (1, 1.0),
    "off-3": (10, 3.0),
    "off-0.2-few": (0.02, 0.2),
    "ring-narrow": (1, (8, 11)),
    "ring-wide": (1, (25, 35)),
    "ring-few": (0.05, (12, 18)),
    "smoothed-off": (1, (0, 12)),
}


def extremes(search, n_skies, rng):
    """Return the highest score, highest z and lowest z of each sky and channel."""
    repeated, plan = RepeatedSearch(search), search.plan
    rows = np.zeros((n_skies, len(search.rates), 3))
    for row in rows:
        fields = repeated.fields(rng.poisson(repeated.background), repeated.background)
        for values, (channel, z) in zip(row, fields, strict=True):
            sets = Sets.of(z, plan.sigmas[channel.scale], plan.grid)
            values[:] = sets.scores.max(initial=0), z.max(), z.min()
    return rows


def log_p_values(search, rows):
    excesses, deficits = [], []
    for channel, (score, peak, low) in zip(
        search.rates, rows.transpose(1, 2, 0), strict=True
    ):
        numbers = search.log_numbers(channel, score, peak)
        excesses.append(np.where(score > 0, numbers, np.inf))
        deficits.append(search.rates[channel].troughs(-low))
    return (
        search.trials.log_p(np.min(excesses, axis=0)),
        search.trials.log_p(np.min(deficits, axis=0), deficit=True),
    )


def on_off(level, kind, n_skies, rng, side=64):
    """Search On/Off skies in full. A ring sums the same map, and a disc another one."""
    shape = (side, side)
    plan = Plan(FlatGrid(shape), DEFAULT)
    if isinstance(kind, tuple):
        radius = np.hypot(*np.indices((71, 71)) - 35)
        ring = 1.0 * ((radius >= kind[0]) & (radius <= kind[1]))
        alpha = 1 / np.rint(signal.fftconvolve(np.ones(shape), ring, "same"))
    else:
        alpha = np.full(shape, kind)
    for _ in range(n_skies):
        counts = rng.poisson(level, shape).astype(float)
        if isinstance(kind, tuple):
            source = counts if kind[0] else rng.poisson(level, shape)
            off = np.abs(np.rint(signal.fftconvolve(source, ring, "same")))
        else:
            off = rng.poisson(level / alpha)
        image = Planes.of(counts, alpha * off, alpha=alpha)
        correlated = are_shared(off)
        search = Search([image], dataclasses.replace(plan, correlated_off=correlated))
        yield search.log_p, search.deficit_log_p


def set_rates(n_maps, rng, side=1280, field=64):
    """Print plain counts of sets on large maps, over the number that is expected.

    The four depths are those at which the default search of a small field has a p-value
    of 0.1 to 1e-4.
    """
    for level in (0.05, 1):
        small = plain(level, DEFAULT, (field, field))
        grid, wanted = np.linspace(-14, 0, 200), np.log(0.1 ** np.arange(1, 5))
        limits = np.interp(wanted, small.trials.log_p(grid), grid)
        repeated = RepeatedSearch(plain(level, (1, 2), (side, side)))
        shift = 2 * np.log(side / field)
        found = np.zeros((2, 2, 4))
        for _ in range(n_maps):
            events = rng.integers(side**2, size=rng.poisson(level * side**2))
            counts = np.bincount(events, minlength=side**2).reshape(1, side, side)
            for channel, z in repeated.fields(counts, repeated.background):
                plan, rates = repeated.search.plan, repeated.search.rates[channel]
                sets = Sets.of(z, plan.sigmas[channel.scale], plan.grid)
                numbers = np.array([rates.sets(sets.scores), rates.peaks(sets.peaks)])
                found[channel.scale] += (numbers[..., None] <= limits + shift).sum(
                    axis=1
                )
        print("Expected:", *(f"{n:7.1f}" for n in n_maps * np.exp(limits + shift)))
        kinds = itertools.product((1, 2), ("sets", "peaks"))
        for (sigma, name), row in zip(kinds, found.reshape(4, 4), strict=True):
            print(f"{level:g} counts, sigma {sigma}, {name:6}", *row, flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*POISSON, *ON_OFF])
    parser.add_argument("--skies", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a folder for checkpoints")
    parser.add_argument("--large-maps", type=int, help="check the rate of sets instead")
    args = parser.parse_args()
    if args.large_maps:
        set_rates(args.large_maps, np.random.default_rng(args.seed))
        return
    print(f"{args.skies} skies: excesses at {LEVELS}, then deficits")
    for name in args.cases:
        rng = np.random.default_rng([args.seed, zlib.crc32(name.encode())])
        if name in ON_OFF:
            log_p = np.transpose(list(on_off(*ON_OFF[name], args.skies, rng)))
        else:
            search = POISSON[name]()
            path = args.keep and args.keep / f"{name}-{args.seed}-{args.skies}.npy"
            if path and path.exists():
                rows = np.load(path)
            else:
                rows = extremes(search, args.skies, rng)
            if path:
                with atomic_write(path, overwrite=True) as partial:
                    np.save(partial, rows)
            log_p = np.array(log_p_values(search, rows))
        ratios = (log_p[..., None] <= np.log(LEVELS)).mean(axis=1) / LEVELS
        print(f"{name:18}", *(f"{ratio:5.2f}" for ratio in ratios.ravel()), flush=True)


if __name__ == "__main__":
    main()
