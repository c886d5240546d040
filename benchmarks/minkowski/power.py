"""Find the signal that each test needs to detect a source half of the time.

All tests get the same false-alarm rate, from simulated empty windows. The background is
known, and the source is centred in a window of 15 x 15 pixels.
"""

import matplotlib.pyplot as plt
import numpy as np
from gammapy.maps import WcsGeom
from scipy.special import xlogy

from benchmarks.minkowski.studies import IMAGES, empty_sky, framed, statistic_of
from gammapy_minkowski import make_source
from gammapy_minkowski.stats.minkowski.settings import FUNCTIONALS

WINDOW, SMALL = 15, 7
FALSE_ALARMS = 1e-4
N_EMPTY, N_SOURCES = 1_000_000, 2000
MEANS = (0.5, 5.0, 100.0)
SHAPES = {
    "flat": {"width": 15},
    "gaussian": {"width": 5},
    "point": {},
    "shell": {"width": 14, "detail": 1.5},
    "filament": {"width": 15, "detail": 1, "angle": 30},
    "clumpy": {"width": 14, "detail": 1.5},
    "ripple": {"width": 15, "detail": 2.5},
}
DISTANCES = np.hypot(*(np.indices((WINDOW, WINDOW)) - WINDOW // 2)).ravel()
DISCS = np.array([r >= DISTANCES for r in (0, 1, 1.5, 2.3, 3.2, 4.5, 6.4, 10)]).T


def li_ma(counts, mean, regions):
    """Return the best of Li & Ma's Eq. 17 in its limit of a known background."""
    on = counts.reshape(len(counts), -1).astype(np.float32) @ regions
    expected = mean * regions.sum(axis=0)
    ts = 2 * (xlogy(on, on / expected) - on + expected)
    return np.max(np.sign(on - expected) * np.sqrt(np.abs(ts)), axis=1)


def minkowski(statistic, window=WINDOW, functionals=FUNCTIONALS):
    scorer = statistic_of(window, statistic, functionals)
    part = slice((WINDOW - window) // 2, (WINDOW + window) // 2)
    return lambda counts, mean: scorer(framed(counts[:, part, part]), mean)


def matched_filter(source, mean):
    weights = np.log1p(source / mean).ravel().astype(np.float32)
    return lambda counts, _: (
        counts.reshape(len(counts), -1).astype(np.float32) @ weights
    )


def untied(values):
    """Break ties at random, so that discrete tests reach the rate exactly too."""
    return values + 1e-7 * np.random.default_rng(len(values)).random(len(values))


def cuts(tests, mean):
    found = {name: [] for name in tests}
    for counts in empty_sky(mean, WINDOW, N_EMPTY, seed=1):
        for name, test in tests.items():
            found[name].append(test(counts, mean))
    return {
        name: np.quantile(untied(np.concatenate(parts)), 1 - FALSE_ALARMS)
        for name, parts in found.items()
    }


def signal_needed(test, cut, profile, mean):
    """Bisect for the events that give a power of one half; NaN if none do."""

    def detected(signal):
        shape = (N_SOURCES, WINDOW, WINDOW)
        counts = np.random.default_rng(2).poisson(mean + signal * profile, shape)
        return np.mean(untied(test(counts, mean)) > cut) >= 0.5

    low, high = 1.0, 400 * mean**0.5
    if profile.min() < 0:
        high = min(high, -0.999 * mean / profile.min())
    if not detected(high):
        return np.nan
    while high > 1.01 * low:
        middle = (low * high) ** 0.5
        low, high = (low, middle) if detected(middle) else (middle, high)
    return (low * high) ** 0.5


def study(mean, tests, profiles):
    """Return the signal that each test needs for each shape."""
    limits = cuts(tests, mean)
    needed = {
        shape: {
            name: signal_needed(test, limits[name], profile, mean)
            for name, test in tests.items()
        }
        for shape, profile in profiles.items()
    }
    # The best filter depends a little on the signal: start from its Gaussian limit.
    filters = {
        shape: matched_filter(3.7 * mean**0.5 * profile / np.linalg.norm(profile), mean)
        for shape, profile in profiles.items()
    }
    for shape, cut in cuts(filters, mean).items():
        signal = signal_needed(filters[shape], cut, profiles[shape], mean)
        needed[shape]["matched filter"] = signal
    return needed


def main():
    tests = {
        "counting": lambda counts, mean: li_ma(counts, mean, DISCS[:, -1:]),
        "radius scan": lambda counts, mean: li_ma(counts, mean, DISCS),
        "max": minkowski("max"),
        "sum": minkowski("sum"),
        "max, area only": minkowski("max", functionals=("area",)),
        f"sum, window {SMALL}": minkowski("sum", SMALL),
    }
    profiles = {
        shape: make_source(
            WcsGeom.create(npix=WINDOW, binsz=0.02), shape, 1, **options
        ).data
        for shape, options in SHAPES.items()
    }
    figure, axes = plt.subplots(
        1, 3, figsize=(11, 4), sharey=True, layout="constrained"
    )
    print("| λ | Source |", " | ".join(tests), "| matched filter |")
    for ax, mean in zip(axes, MEANS, strict=True):
        needed = study(mean, tests, profiles)
        for shape, row in needed.items():
            cells = ("none" if np.isnan(n) else f"{n:.0f}" for n in row.values())
            print(f"| {mean:g} | {shape} |", " | ".join(cells), "|", flush=True)
        for i, (name, marker) in enumerate(zip(tests, "sDo^xv", strict=True)):
            ratios = [row[name] / row["matched filter"] for row in needed.values()]
            ax.plot(ratios, np.arange(len(SHAPES)) + (i - 2.5) / 9, marker, label=name)
        for row in range(0, len(SHAPES), 2):
            ax.axhspan(row - 0.5, row + 0.5, color="0.94", zorder=0)
        ax.set(xscale="log", xlim=(0.9, 22), title=f"λ = {mean:g}")
        ax.set_xticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
    axes[0].set_yticks(range(len(SHAPES)), SHAPES)
    axes[0].set_ylim(len(SHAPES) - 0.5, -0.5)
    axes[1].set_xlabel(
        "signal needed, over that of the matched filter (less is better)"
    )
    handles = axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=len(tests))
    figure.savefig(IMAGES / "power.png", dpi=90)


if __name__ == "__main__":
    main()
