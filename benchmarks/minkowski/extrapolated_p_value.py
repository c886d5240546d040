"""Derive the constants of `extrapolated_p_value`, and count its false alarms.

The peaks of many small empty maps give the truth. Each trial draws 99, and finds
the share of all peaks whose extrapolated p-value is at or below a level. The first
three cases give the constants. The table is for those of the package.
"""

import argparse
import bisect
import math
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import optimize

from benchmarks.multiscale.empty_skies import kept
from gammapy_minkowski import WholeMapPValue
from gammapy_minkowski.estimators import whole_map
from gammapy_minkowski.stats.minkowski.scan import scan
from gammapy_minkowski.stats.minkowski.settings import ScanSettings

LEVELS = (1e-2, 1e-3)
N_SIMULATIONS, N_TRIALS, MAPS_PER_ROW = 99, 400, 16
N_FITTED = 3  # cases
AREA = {"functionals": "area"}
CASES = {  # the map's side, counts per pixel at its left and right edge, settings
    "Window 7": (24, 2, 2, {"window": 7}),
    "Window 15": (30, 1, 1, {}),
    "Window 5, a gradient": (20, 0.2, 0.6, {"window": 5}),
    "Window 9, area": (24, 8, 8, {"window": 9, **AREA}),
    "Window 8, few counts": (20, 0.05, 0.05, {"window": 8}),
    "Window 15, calibrated": (20, 3, 3, {"n_trials": "calibrated"}),
    "Window 11, round": (24, 1, 2, {"window": 11, "window_shape": "round", **AREA}),
    "Window 3": (16, 5, 5, {"window": 3}),
}


def empty_peaks(side, left, right, options, n_maps):
    """Scan maps side by side, with masked gaps that no window spans."""
    settings = ScanSettings(**options)
    cell = np.pad(np.tile(np.linspace(left, right, side), (side, 1)), (0, 8))
    background = np.tile(cell, (1, MAPS_PER_ROW, MAPS_PER_ROW))
    rng, peaks = np.random.default_rng(side), []
    for seed in range(-(-n_maps // MAPS_PER_ROW**2)):
        maps = scan(rng.poisson(background), background, None, settings, seed=seed)
        cells = maps["deviation_strength"].reshape(
            MAPS_PER_ROW, len(cell), -1, len(cell)
        )
        peaks.append(np.nanmax(cells, axis=(1, 3)).ravel())
    return np.concatenate(peaks)


def false_alarms(peaks, n_windows):
    """Return the false alarms over the nominal ones, at each level."""
    rng, falling, alarms = np.random.default_rng(0), np.sort(peaks)[::-1], []
    for _ in range(N_TRIALS):
        simulated = rng.choice(peaks, N_SIMULATIONS)
        result = WholeMapPValue(0.0, simulated, False, 0, n_tests=n_windows)
        alarms.append(
            [
                bisect.bisect(
                    falling,
                    level,
                    key=lambda peak, result=result: (
                        result.at(peak).extrapolated_p_value
                    ),
                )
                for level in LEVELS
            ]
        )
    return np.mean(alarms, axis=0) / len(peaks) / LEVELS


def growth(samples):
    """Return the power of D with which the number of independent windows rises.

    It is the likeliest for the highest peaks, where each case has a number of its own.
    """

    def misfit(power):
        total = 0.0
        for peaks in samples:
            least = np.quantile(peaks, 0.6)
            high = peaks[peaks > least]
            rates = np.maximum(peaks, least) ** power * 10 ** -np.maximum(peaks, least)
            densities = high**power * 10**-high * (math.log(10) - power / high)
            total -= np.log(densities * len(high) / rates.sum()).sum()
        return total

    return optimize.minimize_scalar(misfit, bounds=(-2, 2)).x


def derive(samples):
    """Print the growth, and the least confidence with which no case is too bold."""
    power = round(growth(samples), 2)
    for confidence in (0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99):
        with mock.patch.multiple(whole_map, GROWTH=power, CONFIDENCE=confidence):
            if all(false_alarms(peaks, None).max() <= 1 for peaks in samples):
                break
    print(f"whole_map.GROWTH = {power}\nwhole_map.CONFIDENCE = {confidence}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--maps", type=int, default=20_000, help="how many in each case"
    )
    parser.add_argument(
        "--keep", type=Path, help="a folder for the peaks, to reuse them"
    )
    arguments = parser.parse_args()
    samples = {
        name: kept(
            arguments.keep,
            f"{name} {arguments.maps}",
            lambda case=case: empty_peaks(*case, arguments.maps),
        )
        for name, case in CASES.items()
    }
    derive(list(samples.values())[:N_FITTED])
    print("| Case | Pixels | Counts per pixel |", *(f"At {p:g} |" for p in LEVELS))
    print("|---" * (len(LEVELS) + 3) + "|")
    for name, (side, left, right, _) in CASES.items():
        counts = f"{left:g}" if left == right else f"{left:g} to {right:g}"
        cells = (f"{ratio:.2f} |" for ratio in false_alarms(samples[name], side**2))
        print(f"| {name} | {side} x {side} | {counts} |", *cells, flush=True)


if __name__ == "__main__":
    main()
