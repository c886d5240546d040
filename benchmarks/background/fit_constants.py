"""Choose the width of the amplitude's prior.

Each sky is searched at several amplitudes, so that any prior can be tried on it. Of the
widths whose false alarms are at most nominal in the hardest cases, the narrowest costs
the least signal on an exact background. false_alarms.py and cost.py check it on other
skies, and empty_runs.py on real ones.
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

TRIED = np.geomspace(0.004, 0.5, 8)
WIDTHS = (0.003, 0.005, 0.01, 0.02, 0.03, 0.05, 0.1)
HARDEST = [(2, 0.1), (20, 0.03), (20, 0.1), (200, 0.03)]  # hours, and the error
SIGMAS = (1.0, 2.0, 4.0, 8.0, 16.0)


def curves(counts, background, layout):
    """Return the evidence on the amplitude, and ln p at each that is tried."""
    planes, log_p = Planes.of(counts, background), []
    for value in TRIED:
        with mock.patch.object(amplitude, "assumed", return_value=value) as asked:
            fitted = correct(planes, layout, planes.used)
        log_p.append(Search([fitted], Plan(layout.grid, SIGMAS)).log_p)
    return asked.call_args.args[0], log_p


def empty_skies(n_skies):
    field = Field(seed=1000)
    layout = Layout(FlatGrid(field.rate.shape), 24.0)
    cases = {case: [] for case in HARDEST}
    for case, _ in itertools.product(HARDEST, range(n_skies)):
        counts, model = field.sky(*case, 2.0)
        cases[case].append(curves(counts.data, model.data, layout))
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


def under(width, skies):
    return np.array(
        [
            np.interp(np.log(amplitude.assumed(own, width)), np.log(TRIED), strength(p))
            for own, p in skies
        ]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=1000)
    n = parser.parse_args().skies
    empty, found = cached(f"priors-{n}", lambda: (empty_skies(n), sources(n // 50)))
    skies, fixed = zip(*found, strict=True)
    print(f"Width; signal, roughly; p <= 0.1 and 0.01 at (hours, error) of {HARDEST}")
    nominal, passed = np.array([[0.1], [0.01]]), []
    for width in WIDTHS:
        cost = np.exp(np.log(strength(fixed) / under(width, skies)).mean())
        strengths = np.array([under(width, own) for own in empty.values()])
        rates = (strengths[:, None] >= strength(np.log(nominal))).mean(axis=-1)
        passed += [width] * bool((rates <= nominal.T).all())
        print(f"{width:5} {cost:.3f}", *rates.round(3))
    print(f"PRIOR = {passed[0]}; the package has {amplitude.PRIOR}")


if __name__ == "__main__":
    main()
