"""How well a burst of 25 events in 40 s is measured, in real empty runs."""

import argparse

import numpy as np

from benchmarks.transients.runs import draw_burst, event_run, observations, with_burst
from gammapy_minkowski.catalog.rows import RADIUS_68
from gammapy_minkowski.stats.transients import bursts
from gammapy_minkowski.stats.transients.scan import BurstSearch, Limits

EVENTS, DURATION = 25, 40


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10, help="in each run")
    trials, rng, rows = parser.parse_args().trials, np.random.default_rng(0), []
    for run in observations("offdata"):
        events = event_run(run).events
        for _ in range(trials):
            place, start, burst = draw_burst(events, EVENTS, DURATION, rng)
            search = BurstSearch(with_burst(events, burst), Limits(10.0))
            found = bursts.find_bursts(search, np.log(0.01))
            one = bursts.measure(search, found[0], found)
            times = search.events.times[one.circle]
            counts = ((times >= one.start) & (times <= one.stop)).sum()
            rate = (
                (counts - one.background) / bursts.CONTAINMENT / (one.stop - one.start)
            )
            miss = np.hypot(one.x - place[0], one.y - place[1])
            covered = miss < RADIUS_68 * one.error
            rows.append((len(found) == 1, miss, abs(one.start - start), covered, rate))
    single, miss, late, covered, rate = np.transpose(rows)
    print(f"Of {len(rows)} bursts, {single.mean():.1%} have exactly one row")
    print(f"{np.mean((miss < 0.07) & (late < 20)):.1%} are within 0.07 deg and 20 s")
    print(
        "90% are within {:.3f} deg, {:.1f} s".format(*np.quantile([miss, late], 0.9, 1))
    )
    print(f"position_error covers {covered.mean():.0%}")
    print(
        f"The median rate is {np.median(rate) * DURATION / EVENTS:.2f} of the true one"
    )


if __name__ == "__main__":
    main()
