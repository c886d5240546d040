"""Derive the constants of the goodness of fit's p-value, in `comparison.py`.

A large pool of empty skies gives the truth. Its most unusual skies are each compared
with several draws of 199 others, as an observed sky would be. None of these cases is in
`goodness_of_fit.py`, which checks the result.
"""

import argparse
import itertools
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.multiscale.empty_skies import generator, kept, offsets, plain, spot
from gammapy_minkowski.stats.goodness import comparison
from gammapy_minkowski.stats.goodness.residuals import Residuals

LEVELS = np.array([0.01, 0.003, 0.001])
UNUSUAL, DRAWS, N_SIMULATIONS = 0.05, 3, 199
DISC = np.hypot(*offsets(56)) < 25
CASES = {
    "many counts": lambda: plain(30, (1.5, 3, 6), 48),
    "few counts": lambda: plain(0.05, (1, 2, 4, 8), 48),
    "a source": lambda: plain(0.5 * DISC, (2, 4, 8), 56, known=2e3 * spot(56, 2)),
}


def study(name, n_skies, folder):
    """Return the scores in each comparison, and each sky's three p-values."""
    residuals, rng = Residuals(CASES[name]()), generator(name, 0)
    pool = kept(
        folder,
        f"{name} {n_skies}",
        lambda: np.array([residuals.simulated(rng) for _ in range(n_skies)], "f4"),
    )
    curves, extremes = residuals.split(pool.astype(float))
    truth, rng = comparison.compare(curves).p_values, generator(name, 1)

    def scores():
        rows = []
        with mock.patch.object(comparison, "p_values_of", rows.append):
            for sky in np.argsort(truth)[: int(UNUSUAL * n_skies)].repeat(DRAWS):
                others = (sky + 1 + rng.permutation(n_skies - 1)) % n_skies
                comparison.compare(curves[np.append(sky, others[:N_SIMULATIONS])])
        return np.array(rows)

    ranks = (np.argsort(np.argsort(truth)) + 1) / n_skies
    parts = np.column_stack([np.exp(extremes), ranks])
    return kept(folder, f"{name} {n_skies} scores", scores), parts


def alarms(scores, **constants):
    """Return the false alarms over the nominal ones, at each of `LEVELS`."""
    with mock.patch.multiple(comparison, **constants):
        p_values = np.array([comparison.p_values_of(row)[0] for row in scores])
    return UNUSUAL * (p_values[:, None] <= LEVELS).mean(axis=0) / LEVELS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=8000)
    parser.add_argument("--keep", type=Path, help="a folder for checkpoints")
    args = parser.parse_args()
    studies = [study(name, args.skies, args.keep) for name in CASES]
    tails = {}  # for each shape, the least mean with which no case is too bold
    for shape in (0.02, 0.05, 0.1, 0.15, 0.2):
        for mean in itertools.count(0.8, 0.1):
            ratios = [alarms(one, SHAPE=shape, LEAST_MEAN=mean) for one, _ in studies]
            if np.max(ratios) <= 1:
                tails[shape, mean] = np.mean(ratios)
                print(f"  shape {shape}, mean {mean:.1f}:", *np.round(ratios, 2))
                break
    shape, mean = max(tails, key=tails.get)
    print(f"comparison.SHAPE = {shape}\ncomparison.LEAST_MEAN = {mean:.1f}")
    for name, (_, parts) in zip(CASES, studies, strict=True):
        true = -np.log1p(-np.mean(parts.min(axis=1) <= 0.01)) / 0.01
        ratio = true / comparison.effective_trials(parts)
        print(f"  {name}: the trials at p = 0.01 over those counted are {ratio:.2f}")


if __name__ == "__main__":
    main()
