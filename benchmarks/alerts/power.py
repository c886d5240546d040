"""The signal that a point source needs under a prior of 0.1 deg, and without one.

Its position is drawn from the prior. It counts as found at p <= 0.01, in half of the
skies. Then a source of 10 sigma is put where the prior is zero.
"""

import argparse

import numpy as np
from astropy.coordinates import SkyCoord

from gammapy_minkowski.stats.multiscale.repeat import RepeatedSearch

from .false_alarms import log_p_values
from .field import GEOM, MODELS, X, counts_for, prior_of, search, shares

LEVEL, WIDTH = 2.0, 0.1
SIGNIFICANCES = np.array([3.0, 4.0, 5.0])


def needed(model, skies, rng):
    """Return the significance before trials that each of the two searches needs."""
    first = rng.poisson(LEVEL, X.shape)
    searches = [search(first, LEVEL, model, p).search for p in (None, prior_of(WIDTH))]
    repeated = RepeatedSearch(search(first, LEVEL, "fixed").search)
    steps, log_p = np.diff(counts_for(SIGNIFICANCES, LEVEL), prepend=0), []
    for _ in range(skies):
        source = steps[:, None, None] * shares(*rng.normal(0, WIDTH, 2))
        stack = rng.poisson(repeated.background) + rng.poisson(source).cumsum(axis=0)
        log_p.append([log_p_values(searches, repeated, 1.0 * n[None]) for n in stack])
    medians = np.sqrt(-np.median(log_p, axis=0).T)
    return [np.interp(np.log(100) ** 0.5, own, SIGNIFICANCES) for own in medians]


def found_outside(model, rng):
    """Return whether the table lists a source that lies where the prior is zero."""
    counts = rng.poisson(LEVEL + counts_for(10, LEVEL) * shares(1.2, -0.8))
    rows = search(counts, LEVEL, model, prior_of(WIDTH)).find_detections()
    truth = GEOM.pix_to_coord((49.5 + 30, 49.5 - 20))
    gaps = SkyCoord(rows["ra"].quantity, rows["dec"].quantity).separation(
        SkyCoord(*truth)
    )
    return bool((gaps.deg < 0.1).any())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("skies", type=int)
    skies, rng = parser.parse_args().skies, np.random.default_rng(2)
    for model in MODELS:
        blind, guided = counts_for(needed(model, skies, rng), LEVEL)
        found = [found_outside(model, rng) for _ in range(skies // 10)]
        print(
            f"{model}: {guided:.1f} counts under the prior and {blind:.1f} without, a "
            f"ratio of {guided / blind:.2f}; outside it, {sum(found)} of {len(found)}",
            flush=True,
        )


if __name__ == "__main__":
    main()
