"""The time and memory of the burst search, beside one map of ExcessMapEstimator."""

import argparse
import time
import tracemalloc

from gammapy.estimators import ExcessMapEstimator

from benchmarks.transients.runs import observations
from gammapy_minkowski.estimators.make_datasets import make_datasets
from gammapy_minkowski.estimators.transients.estimator import TransientEstimator


def seconds(function, repeats):
    """Return the least CPU time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats, runs = parser.parse_args().repeats, observations("offdata")

    def search(chosen):
        return TransientEstimator().run(chosen).find_transients()

    search(runs[0])
    image = make_datasets(runs[0])[0].to_image()
    excess = ExcessMapEstimator("0.1 deg", sum_over_energy_groups=True)
    theirs = seconds(lambda: excess.run(image), repeats)
    ours = seconds(lambda: search(runs[0]), repeats)
    print(f"One run, from its file: {ours:.2f} s, {ours / theirs:.1f} excess maps")
    few, many = runs[4:24:10], runs[4:24]
    times = [seconds(lambda: search(own), repeats) for own in (few, many)]  # noqa: B023
    print(f"20 runs: {times[1]:.2f} s, {times[1] / times[0]:.1f} times as long as 2")
    for own in (few, many):
        tracemalloc.start()
        search(own)
        print(f"{len(own)} runs: {tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB")
        tracemalloc.stop()


if __name__ == "__main__":
    main()
