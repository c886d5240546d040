"""How often the multiscale search finds something in empty sky, over its promise.

Each case prints the share of skies with a p-value of at most 0.1, 0.01 and 0.001,
divided by that p-value, for excesses and for deficits. The background is exact, and
taken as fixed. Name some cases, or run them all.
"""

import argparse
import functools
import itertools
from pathlib import Path

import astropy.units as u
import numpy as np
from gammapy.data import GTI
from gammapy.datasets import Datasets, MapDatasetOnOff
from gammapy.maps import Map, MapAxis, WcsGeom

from benchmarks.multiscale.empty_skies import (
    DEFAULT,
    extremes,
    generator,
    holes,
    kept,
    log_p_values,
    offsets,
    on_off,
    plain,
    spot,
)
from benchmarks.multiscale.fermi_like import fermi_like
from benchmarks.real_fields import dataset_named, fermi_maps
from gammapy_minkowski import MultiscaleMapEstimator, simulate_counts
from gammapy_minkowski.inputs.arguments import read_planes
from gammapy_minkowski.stats.multiscale.repeat import RepeatedSearch
from gammapy_minkowski.stats.multiscale.search import Plan, Search
from gammapy_minkowski.stats.multiscale.sets import Sets

LEVELS = np.array([0.1, 0.01, 0.001])
Y, X = offsets(128)
BATCH = 100  # skies in one dataset
run = MultiscaleMapEstimator(background_model="fixed").run


def real(name):
    dataset = dataset_named(name)
    dataset.fake(random_state=0)
    return run(dataset).search


def fermi():
    _, background, psf = fermi_maps()
    counts = simulate_counts(background, random_state=0)
    return run(counts, background=background, psf=psf).search


def beside(total, psf):
    """Return the search of 0.02 counts per pixel, with a known point source."""
    return plain(0.02, psf * 2 ** np.arange(4), 64, known=total * spot(64, psf))


def with_prior(sigma, x=0.0):
    """Return the search of a falling background, with a Gaussian prior."""
    prior = 0.95 * spot(64, sigma, x) + 0.05 / 64**2
    return plain(np.exp(-offsets(64)[1] / 12), (1, 2, 4, 8), 64, prior=prior)


POISSON = {
    **{
        f"flat-{level:g}": functools.partial(plain, level)
        for level in (1e-4, 1e-3, 0.01, 0.05, 0.3, 3, 1000)
    },
    "psf-2": lambda: plain(1, (2, 4, 8, 16)),
    "small-map": lambda: plain(1, (1, 2, 4, 8), 40),
    "ten-images": lambda: plain(1, (1, 2, 4, 8), 40, 10),
    "holes": lambda: plain(1.0 * holes(128, 25, 6)),
    "strip": lambda: plain(1.0 * (np.abs(X - Y) < 5)),
    "island": lambda: plain(1.0 * (np.hypot(X, Y) < 4)),
    "islands": lambda: plain(1.0 * ((X % 32 < 4) & (Y % 32 < 4))),
    "step-14": lambda: plain(np.where(X % 32 < 16, 0.1, 1.4)),
    "scale-0.5": lambda: plain(1, [0.5]),
    "scale-3": lambda: plain(1, [3]),
    "scale-30": lambda: plain(1, [30]),
    "scales-1-and-10": lambda: plain(1, [1, 10]),
    "scales-32": lambda: plain(1, np.geomspace(1, 8, 32), 64),
    "known-1e4": lambda: beside(1e4, 2.0),
    "known-1e5": lambda: beside(1e5, 1.0),
    "known-1e6": lambda: beside(1e6, 2.0),
    "prior-narrow": lambda: with_prior(1.0),
    "prior-wide": lambda: with_prior(8.0),
    "prior-at-edge": lambda: with_prior(4.0, -31),
    "fermi-like": lambda: run(fermi_like(100)).search,
    "fermi-like-deep": lambda: run(fermi_like(100, depth=100)).search,
    "fermi-like-healpix": lambda: run(fermi_like(100, nside=512)).search,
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
# How Gammapy joins On/Off data, the background of each part, and their alphas.
UNEQUAL = {
    f"{how}-{name}": (how, *case)
    for how in ("summed", "rebinned", "stacked")
    for name, case in {"few": (0.1, (0.1, 1.0)), "many": (3, (0.05, 0.4))}.items()
}


def on_off_dataset(level, alpha, rng, number=0):
    """Return a dataset with an image of ``alpha`` in each energy bin."""
    axis = MapAxis.from_energy_bounds(1, 100, len(alpha), unit="TeV")
    geom = WcsGeom.create(npix=alpha.shape[-1], binsz=0.02, axes=[axis])
    arrays = {
        "counts": rng.poisson(level, alpha.shape) * 1.0,
        "counts_off": rng.poisson(level / alpha) * 1.0,
        "acceptance": np.ones(alpha.shape),
        "acceptance_off": 1 / alpha,
        "mask_safe": alpha > 0,
    }
    gti = GTI.create(2 * number * u.h, (2 * number + 1) * u.h)
    maps = {name: Map.from_geom(geom, data=data) for name, data in arrays.items()}
    return MapDatasetOnOff(**maps, gti=gti)


def unequal(how, level, alphas, n_skies, rng, side=48):
    """Yield searches of On/Off data that Gammapy has joined; each bin is one sky."""
    ones = np.ones((BATCH, side, side))
    for _ in range(0, n_skies, BATCH):
        if how == "stacked":
            parts = [
                on_off_dataset(level, a * ones, rng, i) for i, a in enumerate(alphas)
            ]
            data = Datasets(parts).stack_reduce()
        elif how == "summed":
            alpha = np.tile(alphas, BATCH)[:, None, None] * ones[0]
            data = on_off_dataset(level, alpha, rng)
            data = data.resample_energy_axis(data.counts.geom.axes[0].downsample(2))
        else:
            alpha = np.tile(alphas, (BATCH, 2 * side, side))
            data = on_off_dataset(level / 2, alpha, rng).downsample(2)
        planes = read_planes(data, energy_edges="all", background_model="fixed")
        for image in planes.images:
            plan = Plan(planes.sky.grid, DEFAULT[:4], correlated_off=image.shared_off)
            yield Search([image], plan)


def simulate(name, n_skies, seed, folder):
    """Return ln p of the strongest excess and deficit in each of a case's skies."""
    rng = generator(name, seed)
    if name in ON_OFF:
        searches = on_off(*ON_OFF[name], n_skies, rng)
    elif name in UNEQUAL:
        searches = unequal(*UNEQUAL[name], n_skies, rng)
    elif (search := POISSON[name]()).plan.prior is None:
        label = f"{name}-{seed}-{n_skies}"
        rows = kept(folder, label, lambda: extremes(search, n_skies, rng))
        return log_p_values(search, rows)
    else:
        repeated = RepeatedSearch(search)
        skies = (rng.poisson(repeated.background) for _ in range(n_skies))
        return np.array([[repeated.log_p(sky, repeated.background) for sky in skies]])
    return np.transpose([(one.log_p, one.deficit_log_p) for one in searches])


def set_rates(n_maps, rng, side=1280, field=64):
    """Print plain counts of sets on large maps, over the number that is expected.

    The four depths are those at which the default search of a small field has a p-value
    of 0.1 to 1e-4.
    """
    for level in (0.05, 1):
        small = plain(level, DEFAULT, field)
        grid, wanted = np.linspace(-14, 0, 200), np.log(0.1 ** np.arange(1, 5))
        limits = np.interp(wanted, small.trials.log_p(grid), grid)
        repeated = RepeatedSearch(plain(level, (1, 2), side))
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
    parser.add_argument("cases", nargs="*", default=[*POISSON, *ON_OFF, *UNEQUAL])
    parser.add_argument("--skies", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a folder for checkpoints")
    parser.add_argument("--large-maps", type=int, help="check the rate of sets instead")
    args = parser.parse_args()
    np.seterr(invalid="ignore")  # Gammapy divides by pixels without Off events
    if args.large_maps:
        set_rates(args.large_maps, np.random.default_rng(args.seed))
        return
    print(f"{args.skies} skies: excesses at {LEVELS}, then deficits")
    for name in args.cases:
        log_p = simulate(name, args.skies, args.seed, args.keep)
        ratios = (log_p[..., None] <= np.log(LEVELS)).mean(axis=1) / LEVELS
        print(f"{name:18}", *(f"{ratio:5.2f}" for ratio in ratios.ravel()), flush=True)


if __name__ == "__main__":
    main()
