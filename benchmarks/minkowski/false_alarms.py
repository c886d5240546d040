"""Count false alarms on fresh empty windows, for each choice of trials and statistic.

With --five-sigma, count them at 5 sigma by brute force instead. The windows come from
NumPy's generator and carry no weights, so they share nothing with the calibration.
"""

import argparse
import math

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from benchmarks.minkowski.studies import IMAGES, empty_sky, framed, statistic_of
from gammapy_minkowski.stats.minkowski.calibration import calibrate, grid_points, snap
from gammapy_minkowski.stats.minkowski.correction import correct_evenly, stream_key
from gammapy_minkowski.stats.minkowski.settings import ScanSettings
from gammapy_minkowski.stats.minkowski.trials import (
    correct_by_union_bound,
    correct_for_trials,
)

# Each lies about halfway between two points of the calibration's grid.
MEANS = [0.0107, 0.034, 0.107, 0.34, 1.07, 3.4, 10.7, 34, 93]
LEVELS = np.array([1e-1, 1e-2, 1e-3, 1e-4])
FIVE_SIGMA = 2 * stats.norm.sf(5)
CHOICES = ["200 trials", "auto", "calibrated", "sum"]


def count_alarms(window, mean, levels, n_windows):
    """Return the number of alarms for each of CHOICES and ``levels``."""
    (target,) = snap(np.array([mean]), window)
    scorers, calibrations = {}, {}
    for name in ("max", "sum"):
        settings = ScanSettings(window, statistic=name)
        points = grid_points(np.array([mean]), settings)
        calibrations[name] = calibrate(points, settings, settings.table(None))
        scorers[name] = statistic_of(window, name)
    alarms = np.zeros((len(CHOICES), len(levels)), dtype=int)
    seed = [window, round(mean * 1e4), n_windows]
    for batch, counts in enumerate(empty_sky(mean, window, n_windows, seed)):
        windows, targets = framed(counts), np.full(len(counts), target)
        if target != mean:
            correct_evenly(windows, mean, target, stream_key(batch, *seed))
        values = {name: scorer(windows, target) for name, scorer in scorers.items()}
        neg_log_p = [
            correct_for_trials(values["max"], 200),
            correct_by_union_bound(values["max"], targets, window**2),
            *(calibrations[name].neg_log_p(values[name], targets) for name in values),
        ]
        alarms += np.sum(np.array(neg_log_p)[..., None] >= -np.log(levels), axis=1)
    return alarms


def five_sigma(n_windows):
    expected = n_windows * FIVE_SIGMA
    print(f"{n_windows:,} windows; {expected:.1f} alarms are nominal")
    for mean in (1.0, 10.0):
        alarms = count_alarms(15, mean, np.array([FIVE_SIGMA]), n_windows)[:, 0]
        for choice, n in zip(CHOICES, alarms, strict=True):
            ratio = f"{n / expected:.2f} ± {math.sqrt(n) / expected:.2f}"
            print(f"{mean:4g} {choice:11} {n:3d} alarms, {ratio}", flush=True)


def survey(n_windows):
    figure, axes = plt.subplots(
        2,
        len(CHOICES),
        figsize=(11, 5.6),
        sharex=True,
        sharey=True,
        layout="constrained",
    )
    nominal = n_windows * LEVELS
    print("window, mean, then alarms over nominal at", LEVELS, "for", CHOICES)
    for row, window in zip(axes, (8, 15), strict=True):
        alarms = np.array([count_alarms(window, m, LEVELS, n_windows) for m in MEANS])
        for mean, ratios in zip(MEANS, alarms / nominal, strict=True):
            cells = (" ".join(f"{r:.2f}" for r in choice) for choice in ratios)
            print(window, f"{mean:6g}", *cells, sep=" | ", flush=True)
        for ax, choice, found in zip(row, CHOICES, alarms.swapaxes(0, 1), strict=True):
            ax.axhspan(0.7, 1.2, color="0.92")
            ax.axhline(1, color="k", lw=0.8)
            for level, n, unit in zip(LEVELS, found.T, nominal, strict=True):
                label = f"$10^{{{math.log10(level):.0f}}}$"
                ax.errorbar(MEANS, n / unit, n**0.5 / unit, marker=".", label=label)
            ax.set(xscale="log", ylim=(0, 1.3), title=f"{choice}, window {window}")
    axes[0, 0].legend(title="nominal rate", loc="center left")
    figure.supxlabel("background, counts a pixel")
    figure.supylabel("false alarms over nominal")
    figure.savefig(IMAGES / "false_alarms.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--five-sigma", action="store_true")
    parser.add_argument("--windows", type=int, help="how many at each background")
    arguments = parser.parse_args()
    if arguments.five_sigma:
        five_sigma(arguments.windows or 60_000_000)
    else:
        survey(arguments.windows or 2_000_000)
