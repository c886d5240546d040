"""Choose the rule by which the fit assumes an amplitude.

Each sky is searched at several amplitudes, so that any rule can be tried on it. Of the
rules whose false alarms are at most 1.3 times nominal in the hardest cases, the best
costs the least signal on an exact background. false_alarms.py and cost.py check it on
other skies, and empty_runs.py on real ones.
"""

import argparse
import itertools
from unittest import mock

import numpy as np
from scipy import ndimage

from benchmarks.background.false_alarms import Field
from benchmarks.background.stacks import cached
from benchmarks.multiscale.power import PSF, SHAPES
from gammapy_minkowski.modeling.background import amplitude
from gammapy_minkowski.modeling.background.correction import Layout, correct
from gammapy_minkowski.stats.multiscale.flat import FlatGrid
from gammapy_minkowski.stats.multiscale.search import Plan, Search
from gammapy_minkowski.stats.planes import Planes

TRIED = np.array([0.003, 0.015, 0.03, 0.06, 0.12, 0.3])
HARDEST = [(2, 0.1), (2, 0.1), (20, 0.03), (20, 0.1)]  # hours, and the error
SIGMAS = (1.0, 2.0, 4.0, 8.0, 16.0)


def curves(counts, background, layout):
    """Return the amplitudes' likelihood, and ln p at each that is tried."""
    planes, log_p = Planes.of(counts, background), []
    for value in TRIED:
        with mock.patch.object(amplitude, "assumed", return_value=value) as asked:
            fitted = correct(planes, layout, planes.used)
        log_p.append(Search([fitted], Plan(layout.grid, SIGMAS)).log_p)
    return asked.call_args.args[0], log_p


def empty_skies(n_skies):
    field = Field(seed=1000)
    layout = Layout(FlatGrid(field.rate.shape), 24.0)
    cases = {}
    for case in HARDEST:
        skies = (field.sky(*case, 2.0) for _ in range(n_skies))
        cases.setdefault(case, []).extend(
            curves(n.data, b.data, layout) for n, b in skies
        )
    return cases


def sources(n_skies):
    """Return the curves of sources near the threshold, and ln p without the fit."""
    layout, rng, rows = (
        Layout(FlatGrid((75, 75)), 24.0),
        np.random.default_rng(1000),
        [],
    )
    for shape, level in itertools.product(SHAPES.values(), (0.2, 4.0)):
        profile = ndimage.gaussian_filter(shape / np.sum(shape), PSF)
        profile = profile.reshape(75, 2, 75, 2).sum(axis=(1, 3))
        events = 6.5 * np.sqrt(level / np.sum(profile**2)) + 8
        for _ in range(n_skies):
            counts = rng.poisson(level + events * profile)
            fixed = Search([Planes.of(counts, level)], Plan(layout.grid, SIGMAS[:4]))
            rows.append((curves(counts, level, layout), fixed.log_p))
    return rows


def strength(log_p):
    """Return about the z of a set, which grows as its signal; there are e^6 trials."""
    return np.sqrt(2 * (6 - np.asarray(log_p)))


def under(rule, skies):
    return np.array(
        [
            np.interp(np.log(amplitude.assumed(own, rule)), np.log(TRIED), strength(p))
            for own, p in skies
        ]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=300)
    n = parser.parse_args().skies
    empty, found = cached(f"rules-{n}", lambda: (empty_skies(n), sources(n // 30)))
    skies, fixed = zip(*found, strict=True)
    print(
        f"Rule; signal, roughly; p <= 0.1 and 0.01 at (hours, error) of {list(empty)}"
    )
    rows = []
    for values in itertools.product(
        (0.02, 0.03, 0.05, 0.1), (0.3, 0.5, 0.7, 0.9), np.arange(10, 26) / 10
    ):
        rule = amplitude.Rule(*map(float, values))
        cost = np.exp(np.log(strength(fixed) / under(rule, skies)).mean())
        levels = strength(np.log([[0.1], [0.01]]))
        rates = np.array(
            [(under(rule, own) >= levels).mean(1) for own in empty.values()]
        )
        # Too few skies reach 0.01 to judge each case alone.
        if (
            max(rates[:, 0].max(), 10 * rates[:, 1].mean()) <= 0.13
            or rule == amplitude.RULE
        ):
            rows.append((cost, rule, rates))
    for cost, rule, rates in sorted(rows, key=lambda row: row[0])[:12]:
        print(
            tuple(rule), f"{cost:.3f}", *rates.round(3), "<" * (rule == amplitude.RULE)
        )


if __name__ == "__main__":
    main()
