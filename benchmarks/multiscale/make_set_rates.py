"""Make the bundled table of how often empty sky holds a strong set or a high peak.

Plain simulation cannot reach the rates that 5 sigma after trials needs. So a source is
injected into each small periodic sky, and the sky gets the weight that undoes this:
its probability when empty, over its mean probability under all the sources that could
have been drawn (importance sampling). `false_alarms.py` checks the table
against plain simulation.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
from scipy import ndimage, optimize, special

from gammapy_minkowski.stats.multiscale import rates
from gammapy_minkowski.stats.multiscale.saddlepoint import gaussian_field
from gammapy_minkowski.stats.multiscale.sets import LEVEL
from gammapy_minkowski.utils.files import atomic_write

SIGMAS = np.array([0.5, 0.7, 1, 1.4, 2, 3.2])
COUNTS = np.array([1e-8, 1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 100, 1e4])
SCORES = np.arange(0, 16.1, 0.125)
PEAKS = np.arange(LEVEL, 7.51, 0.05)
WIDTHS = (1, 1.7, 2.6)  # of the injected sources, in sigma
STRENGTHS = (2.5, 3.7, 4.9, 6.1, 7.3, 8.5)  # their significance, if they were known
BATCH = 100


def circulant(side, sigma):
    offset = (np.arange(side)[:, None] - np.arange(side) + side // 2) % side - side // 2
    return np.exp(-0.5 * (offset / sigma) ** 2)


def tilt(level, weights, strength):
    """Return the t for which the counts level * exp(t weights) have this strength."""

    def miss(t):
        x = t * weights
        return 2 * level * np.sum(x * np.exp(x) - np.expm1(x)) - strength**2

    return optimize.brentq(miss, 0, 60)


def periodic_sets(z, sigma):
    """Return the sky, score and peak of each set of a stack of periodic skies."""
    side, found = z.shape[-1], []
    for number, sky in enumerate(z):  # cut each open opposite its highest pixel
        row, column = divmod(int(sky.argmax()), side)
        z[number] = np.roll(sky, (side // 2 - row, side // 2 - column), (0, 1))
    structure = np.zeros((3, 3, 3), dtype=bool)
    structure[1] = True
    labels, count = ndimage.label(z > LEVEL, structure)
    pixels = np.flatnonzero(labels)
    members, values = labels.ravel()[pixels] - 1, z.ravel()[pixels].astype(float)
    for quantity in (pixels // side**2, values):
        found.append(np.zeros(count, dtype=quantity.dtype))
        np.maximum.at(found[-1], members, quantity)
    scores = np.bincount(members, values**2 - LEVEL**2, count) / (8 * np.pi * sigma**2)
    return found[0], scores, found[1]


def simulate(sigma, m, n_skies, rng):
    """Return the rates in a resel of sets above SCORES, and of peaks above PEAKS."""
    side = max(round(20 * sigma), 18)
    kernels = [circulant(side, sigma * width) for width in WIDTHS]
    shapes = [np.outer(kernel[0], kernel[0]) for kernel in kernels]
    sums = [np.sum(shapes[0] ** k) for k in (1, 2, 3)]
    level = m / (2 * sums[1] * (sums[1] / sums[2] / 1.5) ** 2)
    sources = [(0, 0.0)] + [
        (width, tilt(level, shapes[width], strength))
        for width, strength in itertools.product(range(len(WIDTHS)), STRENGTHS)
    ]
    means = np.array([level * np.exp(t * shapes[width]) for width, t in sources])
    added = means.sum(axis=(1, 2)) - level * side**2
    cumulants = [np.full((BATCH, side, side), level * total) for total in sums]
    parts = []
    for start in range(0, n_skies, BATCH):
        drawn = np.arange(start, start + BATCH) % len(sources)
        counts = rng.poisson(means[drawn]).astype(float)
        smooth = [kernel @ counts @ kernel for kernel in kernels]
        tops = [image.max(axis=(1, 2)) for image in smooth]
        below = [
            (image - top[:, None, None]).astype(np.float32)
            for image, top in zip(smooth, tops, strict=True)
        ]
        log_ratios = [
            np.log(np.exp(np.maximum(t * below[width], -60)).mean(axis=(1, 2)))
            + t * tops[width]
            - extra
            for (width, t), extra in zip(sources, added, strict=True)
        ]
        weights = len(sources) * np.exp(-special.logsumexp(log_ratios, axis=0))
        z = gaussian_field(smooth[0] - cumulants[0], *cumulants)
        sky, scores, peaks = periodic_sets(z, sigma)
        parts.append((weights[sky], scores, peaks))
    weights, scores, peaks = map(np.hstack, zip(*parts, strict=True))
    resels = n_skies * side**2 / (4 * np.pi * sigma**2)
    return [
        np.cumsum(np.histogram(x, [*edges, np.inf], weights=weights)[0][::-1])[::-1]
        / resels
        for x, edges in ((scores, SCORES), (peaks, PEAKS))
    ]


def upper_hull(x, y):
    """Return the least concave curve that is nowhere below y."""
    hull = []
    for point in zip(x, y, strict=True):
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (x1 - x0) * (point[1] - y0) < (y1 - y0) * (point[0] - x0):
                break
            hull.pop()
        hull.append(point)
    return np.interp(x, *zip(*hull, strict=True))


def smoothed(rate, x, width):
    """Return ln(rate) without its noise, and above the steps of few events.

    The steps move with m, so only a curve over their corners can be interpolated. Its
    bin is taken at its lower edge, as a corner can lie anywhere in it.
    """
    log_rate = np.log(np.maximum(rate, 1e-300))
    trend = np.polyval(np.polyfit(np.sqrt(x), log_rate[-1, -1], 5), np.sqrt(x))
    result = np.empty_like(log_rate)
    for i, j in np.ndindex(log_rate.shape[:2]):
        ratio = log_rate[i, j] - trend
        stepped = COUNTS[j] < 0.2 or (SIGMAS[i] < 0.9 and COUNTS[j] < 20)
        if stepped:
            ratio = upper_hull(x, np.append(ratio[0], log_rate[i, j, :-1] - trend[1:]))
        else:
            ratio = ndimage.gaussian_filter1d(ratio, width, mode="nearest")
        result[i, j] = np.minimum.accumulate(ratio + trend)
    return result


def pooled(sets):
    """Average the deep, noisy end over the scales at which pixels no longer matter."""
    wide, share = SIGMAS > 1.2, np.clip((SCORES - 6) / 4, 0, 1)
    result = sets.copy()
    result[wide] += share * (sets[wide].mean(axis=0) - sets[wide])
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for checkpoints")
    parser.add_argument("--skies", type=int, default=22800)
    args = parser.parse_args()
    rows = []
    for (i, sigma), (j, m) in itertools.product(enumerate(SIGMAS), enumerate(COUNTS)):
        path = args.folder / f"rates-{sigma:g}-{m:g}-{args.skies}.npz"
        if not path.exists():
            n_skies = args.skies * (2 if sigma < 2.5 else 1)
            sets, peaks = simulate(sigma, m, n_skies, np.random.default_rng([i, j]))
            with atomic_write(path, overwrite=True) as partial:
                np.savez(partial, sets=sets, peaks=peaks)
        with np.load(path) as stored:
            rows.append(dict(stored))
        print(sigma, m, rows[-1]["sets"][[16, 32, 64, 128]], flush=True)
    sets, peaks = (
        np.reshape([row[key] for row in rows], (len(SIGMAS), len(COUNTS), -1))
        for key in ("sets", "peaks")
    )
    target = Path(rates.__file__).parent / "data" / "rates.npz"
    with atomic_write(target, overwrite=True) as partial:
        np.savez_compressed(
            partial,
            sigmas=SIGMAS,
            counts=COUNTS,
            scores=SCORES,
            peaks=PEAKS,
            log_set_rates=smoothed(pooled(sets), SCORES, 3).astype(np.float32),
            log_peak_rates=smoothed(peaks, PEAKS**2, 4).astype(np.float32),
        )


if __name__ == "__main__":
    main()
