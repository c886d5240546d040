"""Derive the fitted constants of the search's p-values from simulated empty skies.

Each step prints the constants of one module, to be copied there. It takes those of the
steps before it from the package. None of these cases is in `false_alarms.py`, which
checks the result. With `--keep`, only the first run simulates.
"""

import argparse
import contextlib
import functools
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import optimize

from benchmarks.multiscale.empty_skies import (
    extremes,
    generator,
    holes,
    kept,
    log_numbers,
    log_p_values,
    offsets,
    on_off,
    plain,
)
from gammapy_minkowski.stats.multiscale.flat import FlatGrid
from gammapy_minkowski.stats.multiscale.search import Plan, Search
from gammapy_minkowski.stats.multiscale.sets import LEVEL
from gammapy_minkowski.stats.multiscale.weighting import finest_width
from gammapy_minkowski.stats.planes import Planes
from gammapy_minkowski.stats.psf import Psf
from gammapy_minkowski.stats.response import Response

Y, X = offsets(60)
DEPTHS = np.array([0.1, 0.03, 0.01])  # the p-values, or expected numbers, that count
CAUTION = 2.0  # too many false alarms weigh this much more than too few


def cube(levels, widths, n_scales, side=64):
    """Return the search of planes with these counts per pixel, and PSFs in pixels."""
    ones, edges = np.ones((len(levels), side, side)), 3.5 ** np.arange(len(levels) + 1)
    background = ones * np.reshape(levels, (-1, 1, 1))
    planes = Planes.of(
        background,
        background,
        energies=np.column_stack([edges[:-1], edges[1:]]),
        response=Response(
            ones / edges[1:, None, None], True, tuple(map(Psf.gaussian, widths))
        ),
    )
    sigmas = max(finest_width(planes, 1.0), 1) * 2.0 ** np.arange(n_scales)
    return Search([planes], Plan(FlatGrid((side, side)), tuple(sigmas), pixel_size=1.0))


def part(region):
    return functools.partial(plain, 30.0 * region, (1.2, 2.4, 4.8, 9.6), 60)


EDGES = {
    "square": part(X < 60),
    "disc": part(np.hypot(X, Y) < 14),
    "band": part(np.abs(Y + X / 3) < 7),
    "ring": part(np.abs(np.hypot(X, Y) - 22) < 3),
    "sieve": part(holes(60, 30, 3, seed=1)),
    "specks": part((X % 20 < 6) & (Y % 20 < 6)),
}
CUBES = {
    "one-psf": lambda: cube([40, 3, 0.3], [2, 2, 2], 3, 60),
    "steep": lambda: cube([2, 0.3, 0.04, 0.006, 0.001], [7, 3.2, 1.6, 1, 0.9], 4),
    "steep-deep": lambda: cube([300, 50, 8, 1.2, 0.2], [7, 3.2, 1.6, 1, 0.9], 3),
    "gentle": lambda: cube([1, 0.1, 0.01], [3.5, 1.8, 1.1], 4),
}
LADDERS = {
    "one-scale": lambda: plain(20, [1.5], 60),
    "doubling": lambda: plain(20, (1.3, 2.6, 5.2, 10.4), 80),
    "doubling-few": lambda: plain(0.5, (1.3, 2.6, 5.2, 10.4), 80),
    "dense": lambda: plain(20, np.geomspace(1.2, 6, 7), 60),
    "tripling": lambda: plain(20, (1.1, 3.3, 9.9), 80),
}
# The counts per pixel, and the inner and outer radius of a ring.
RINGS = {"ring": (0.01, (10, 16)), "disc": (0.02, (0, 10))}


def alarms(log_values):
    """Return how many more skies reach each of `DEPTHS` than should, as a factor."""
    # A soft step makes this smooth in the constants.
    passed = np.clip((np.log(DEPTHS) - log_values[..., None]) / 0.4 + 0.5, 0, 1)
    return -np.log1p(-passed.mean(axis=-2)) / DEPTHS


@contextlib.contextmanager
def patched(constants):
    with contextlib.ExitStack() as stack:
        for name, value in constants.items():
            path = f"gammapy_minkowski.stats.multiscale.{name}"
            stack.enter_context(mock.patch(path, value))
        yield


def fit(starts, ratios, caution=1.0):
    """Print the values of some constants that bring ``ratios()`` closest to 1."""
    names, shapes = list(starts), [np.shape(start) for start in starts.values()]
    cuts = np.cumsum([int(np.prod(shape)) for shape in shapes])

    def constants(numbers):
        parts = zip(names, np.split(numbers, cuts), shapes, strict=False)
        return {name: values.reshape(shape) for name, values, shape in parts}

    def misses(numbers):
        with patched(constants(numbers)):
            miss = (np.sqrt(ratios()) - 1) * np.sqrt(DEPTHS)  # alike in their noise
        return np.where(miss > 0, caution * miss, miss).ravel()

    start, options = np.hstack(list(starts.values())), {"diff_step": 0.02, "ftol": 1e-3}
    best = constants(
        optimize.least_squares(misses, start, "2-point", (0, 9), **options).x
    )
    for name, value in best.items():
        print(f"{name} = {value.round(2)}", flush=True)
    with patched(best):
        spread = np.quantile(ratios().reshape(-1, len(DEPTHS)), [0, 0.5, 1], axis=0)
    print(
        f"  least, median and most alarms at {DEPTHS}:", *spread.round(2).T, flush=True
    )
    return best


def fit_edges(rows):
    """Fit the rates of sets, peaks and troughs near edges, for each channel alone."""

    def ratios():
        numbers = [log_numbers(make(), rows(name)) for name, make in EDGES.items()]
        return alarms(np.array(numbers))

    fit({"rates.RIM": 1.0, "rates.CUT": (1.0, 1.0, 4.0)}, ratios, CAUTION)


def fit_trials(rows):
    """Fit how much channels overlap. The safety covers the boldest case, by 2 sigma."""
    cases = LADDERS | CUBES | {name: EDGES[name] for name in ("square", "sieve")}
    images = [name for name in cases if name not in CUBES]

    def ratios(names, side=0):
        log_p = [log_p_values(cases[name](), rows(name))[side] for name in names]
        return alarms(np.log(-np.log1p(-np.exp(np.minimum(log_p, -1e-9)))))

    steps = [
        ({"trials.SET_FACTOR": 1.0, "trials.PEAK_FACTOR": 0.3}, images, 0),
        # Sets are counted cautiously where kernels differ, which must not lower this.
        ({"trials.WEIGHTING_FACTOR": 1.0}, ["one-psf"], 0),
        # Troughs are rarer at few counts, so these cases have many.
        ({"trials.TROUGH_FACTOR": 1.0}, ["doubling", "dense", "tripling", "square"], 1),
    ]
    found = {"trials.SAFETY": 1.0}
    for starts, names, side in steps:
        with patched(found):
            found |= fit(starts, functools.partial(ratios, names, side))
    with patched(found):
        both = [ratios(cases, side) for side in (0, 1)]
    means = np.average(both, axis=2, weights=np.sqrt(DEPTHS))
    weights = np.sqrt(DEPTHS) / np.sqrt(DEPTHS).sum()
    variance = weights @ (1 / np.maximum.outer(DEPTHS, DEPTHS)) @ weights
    error = np.sqrt(variance / len(rows("square")))
    print(f"trials.SAFETY = {means.max() + 2 * error:.2f}")
    print(*map("  {}: {}".format, cases, means.T.round(2)), sep="\n")


def ring_margin(significance=5.0):
    """Return how much more of a common error than of the noise a rare set adds up.

    Simulations do not reach far enough for this. Of all Gaussian bumps that are equally
    rare, the one with the highest score is the usual set. If its variance is q times
    the kernel's, it sums the noise of q - 1 times the kernel's area.
    """

    def loss(q):
        square = 4 * significance**2 * (q - 1) / q**2  # of its peak
        return -q * (square - LEVEL**2 * (1 + np.log(square / LEVEL**2)))

    return round(float(optimize.minimize_scalar(loss, bounds=(2, 20)).x) - 1, 1)


def fit_rings(n_skies, folder):
    """Find the fewest extra Off counts with which no sparse ring is too bold."""
    found = {"field.RING_MARGIN": ring_margin()}

    def ratio(name, case):
        searches = on_off(*case, n_skies, generator(name, 0), side=48)
        label = f"{name} {n_skies} {list(found.values())}"
        log_p = kept(folder, label, lambda: np.array([one.log_p for one in searches]))
        mean = np.average(alarms(log_p), weights=np.sqrt(DEPTHS))
        print(f"  {label}: {mean:.2f}", flush=True)
        return mean

    for found["field.EXTRA_OFF_COUNTS"] in range(1, 10):
        with patched(found):
            if all(ratio(*pair) <= 1 for pair in RINGS.items()):
                break
    print(*map("{} = {}".format, found, found.values()), sep="\n")


def main():
    steps = {"edges": fit_edges, "trials": fit_trials}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("steps", nargs="*", default=[*steps, "rings"])
    parser.add_argument("--skies", type=int, default=10_000)
    parser.add_argument("--keep", type=Path, help="a folder for checkpoints")
    args = parser.parse_args()

    @functools.cache
    def rows(name):
        search, rng = (EDGES | CUBES | LADDERS)[name](), generator(name, 0)
        label = f"{name} {args.skies}"
        return kept(args.keep, label, lambda: extremes(search, args.skies, rng))

    for step in args.steps:
        if step == "rings":
            fit_rings(args.skies // 5, args.keep)
        else:
            steps[step](rows)


if __name__ == "__main__":
    main()
