"""Count the false alarms of `extrapolated_p_value`, far beyond its 99 simulations.

The peaks of many small empty maps give the truth. Each trial draws 99, and finds
the share of all peaks whose extrapolated p-value is at or below a level.
"""

import argparse
import bisect
import tempfile
from pathlib import Path

import numpy as np

from gammapy_minkowski import WholeMapPValue
from gammapy_minkowski.stats.minkowski.scan import scan
from gammapy_minkowski.stats.minkowski.settings import ScanSettings

LEVELS = (1e-2, 1e-3)
N_SIMULATIONS, N_TRIALS, MAPS_PER_ROW = 99, 400, 16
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--maps", type=int, default=30_000, help="how many in each case"
    )
    parser.add_argument(
        "--keep", type=Path, help="a folder for the peaks, to reuse them"
    )
    arguments = parser.parse_args()
    print("| Case | Pixels | Counts per pixel |", *(f"At {p:g} |" for p in LEVELS))
    print("|---" * (len(LEVELS) + 3) + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for name, (side, left, right, options) in CASES.items():
            path = Path(arguments.keep or scratch, f"{name} {arguments.maps}.npy")
            if not path.exists():
                np.save(path, empty_peaks(side, left, right, options, arguments.maps))
            ratios = false_alarms(np.load(path), side**2)
            counts = f"{left:g}" if left == right else f"{left:g} to {right:g}"
            cells = (f"{ratio:.2f} |" for ratio in ratios)
            print(f"| {name} | {side} x {side} | {counts} |", *cells, flush=True)


if __name__ == "__main__":
    main()
