"""The multiscale search on real H.E.S.S. data, from which events are removed at random.

It finds the share of the observing time at which half of the skies give a detection
with a whole-map p-value of 0.01. Its rival is counting at 0.1, 0.2 and 0.4 deg.
"""

import argparse
import copy
import warnings

import numpy as np

from benchmarks.multiscale.power import P_VALUE, Counting, half_point
from benchmarks.real_fields import dataset_named
from gammapy_minkowski import MultiscaleMapEstimator
from gammapy_minkowski.exceptions import BackgroundModelWarning


def thinned(name, start, n_trials):
    dataset, rng = dataset_named(name), np.random.default_rng(1)
    estimator = MultiscaleMapEstimator()
    background = estimator.run(dataset)["background"].data[0]
    counts = np.rint(dataset.counts.data * dataset.mask_safe.data).astype(int)

    def multiscale(share):
        part = copy.copy(dataset)
        part.counts = dataset.counts.copy(data=rng.binomial(counts, share))
        part.background = dataset.background * share
        part.models = None
        return estimator.run(part).p_value <= P_VALUE

    ours = half_point(multiscale, start, n_trials)
    statistic, share = Counting(background), ours
    for n_null in (
        n_trials,
        8 * n_trials,
    ):  # its threshold depends a little on the time
        null = [
            statistic(rng.poisson(share * background), share) for _ in range(n_null)
        ]
        threshold = np.quantile(null, 1 - P_VALUE)

        def counting(share, threshold=threshold):
            return statistic(rng.binomial(counts.sum(0), share), share) > threshold

        share = half_point(counting, share, n_null // 4)
    print(f"{name}: {ours:.4f} of the time, counting {share:.4f}: {ours / share:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=300)
    args = parser.parse_args()
    warnings.simplefilter("ignore", BackgroundModelWarning)
    thinned("hess-rxj1713", 0.06, args.trials)
    thinned("hess-crab", 0.012, args.trials)


if __name__ == "__main__":
    main()
