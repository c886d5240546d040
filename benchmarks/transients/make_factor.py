"""Fit the factor on the burst search's count of trials, on simulated steady skies.

The skies have 200 to 50,000 events in a field of 1.5 deg, with a flat or a falling
acceptance. `false_alarms.py` checks the result on real runs.
"""

import argparse
import itertools

import numpy as np
from scipy import ndimage, optimize

from gammapy_minkowski.stats.psf import Psf
from gammapy_minkowski.stats.transients import scan
from gammapy_minkowski.stats.transients.events import Events

AIM = 0.8  # of the nominal false alarms
LEVEL = 3.0  # bursts are counted down to this number on a steady sky
RADIUS, LENGTH = 1.5, 1700.0


def steady_events(n, acceptance, rng):
    """Return events whose density falls as a Gaussian with this sigma."""
    inside = -np.expm1(-0.5 * (RADIUS / acceptance) ** 2)
    r = acceptance * np.sqrt(-2 * np.log1p(-inside * rng.random(n)))
    angles, times = rng.uniform(0, 2 * np.pi, n), np.sort(rng.uniform(0, LENGTH, n))
    places, intervals = r * [np.cos(angles), np.sin(angles)], np.array([[0, LENGTH]])
    return Events(*places, times, rng.random(n), intervals, RADIUS, Psf.gaussian(0.065))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=200, help="of each kind")
    skies, rng = parser.parse_args().skies, np.random.default_rng(0)
    scan._FACTOR, scan._SPARSE_POWER = 1.0, 0.0
    cases = []
    sizes = (200, 600, 2000, 6000, 20000, 50000)
    for n, (acceptance, shortest) in itertools.product(
        sizes, [(9, 10), (0.9, 10), (1.2, 100)]
    ):
        found, repeats = 0, max(skies * 2000 // max(n, 2000), skies // 8)
        for _ in range(repeats):
            events = steady_events(n, acceptance, rng)
            search = scan.BurstSearch(events, scan.Limits(shortest))
            numbers = search.scan().log_number
            lowest = numbers == ndimage.minimum_filter(numbers, 7)
            found += (lowest & (numbers < np.log(LEVEL))).sum()
        share = max(shortest / LENGTH, scan._FEWEST / n)
        sparse = np.minimum(search.sky.means.sum(axis=0) * share / scan._DENSE, 1)
        cases.append((found, repeats * LEVEL, sparse[events.used]))
        print(
            f"{n:6} events, {shortest:3} s: {found / repeats / LEVEL:.2f}", flush=True
        )

    def ratios(parameters):
        return np.array(
            [parameters[0] * (s ** parameters[1]).mean() for *_, s in cases]
        )

    seen = np.array([found / nominal for found, nominal, _ in cases])
    fit = optimize.least_squares(lambda p: np.log(seen / ratios(p)), [0.4, 0.3]).x
    print(f"_FACTOR = {fit[0] / AIM:.2f}, _SPARSE_POWER = {fit[1]:.2f}")
    print(
        "False alarms over nominal, with these:", np.round(AIM * seen / ratios(fit), 2)
    )


if __name__ == "__main__":
    main()
