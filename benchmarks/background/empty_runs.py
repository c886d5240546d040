"""False alarms in the 24 empty H.E.S.S. runs, singly and stacked by their pointings.

The groups of 6, 12 and 24 follow the runs' numbers. Further groups are drawn at random;
these share runs, and so are not independent.
"""

import argparse
import warnings

import numpy as np

from benchmarks.background.stacks import cached, empty_runs
from gammapy_minkowski import MultiscaleMapEstimator


def report(label, groups):
    results = {}
    for model in ("fit", "fixed"):
        run = MultiscaleMapEstimator(background_model=model, n_jobs=1).run
        results[model] = p = np.array([run(group).p_value for group in groups])
        print(
            f"{label:20} {model:6} p <= 0.1 in {np.sum(p <= 0.1):2} of {len(p):2}; "
            f"the least is {p.min():.2g}",
            flush=True,
        )
    return results["fit"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--random", type=int, default=10, help="groups of each size")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    runs, rng = cached("empty-runs", empty_runs), np.random.default_rng(0)
    p = np.hstack(
        [
            report(f"Groups of {n}", [runs[i : i + n] for i in range(0, len(runs), n)])
            for n in (1, 6, 12, 24)
        ]
    )
    print(f"Fitted, in all: {np.sum(p <= 0.1)} of {len(p)}; the least is {p.min():.2g}")
    for n in (6, 12, 18) if args.random else ():
        picks = [rng.choice(len(runs), n, replace=False) for _ in range(args.random)]
        report(f"Random groups of {n}", [[runs[i] for i in own] for own in picks])


if __name__ == "__main__":
    main()
