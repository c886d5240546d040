"""The share of empty skies with p <= 0.1 and 0.01 under a prior, over that p-value.

All priors judge the same skies, so their figures are not independent.
"""

import argparse
from dataclasses import replace

import numpy as np

from gammapy_minkowski.modeling.background.correction import correct
from gammapy_minkowski.stats.multiscale.repeat import RepeatedSearch
from gammapy_minkowski.stats.multiscale.search import Search

from .field import MODELS, X, prior_of, search

WIDTHS = (0.05, 0.1, 0.3, 1.0, np.inf)
LEVELS = np.array([0.1, 0.01])


def log_p_values(searches, repeated, counts):
    """Return what `run` gives for each prior, with one fit or one smoothing for all."""
    (image,) = searches[0].images
    if image.error is None:
        fields = list(repeated.fields(counts, repeated.background))
        return [
            own.trials.log_p(min(own.strongest(*field) for field in fields))
            for own in searches
        ]
    plain = replace(image, counts=counts, background=repeated.background, error=None)
    fitted = correct(plain, image.error.layout, image.used)
    return [Search([fitted], own.plan).log_p for own in searches]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("skies", type=int)
    parser.add_argument("--model", choices=MODELS, default="fit")
    parser.add_argument("--level", type=float, default=2.0, help="counts per pixel")
    skies, model, level = vars(parser.parse_args()).values()
    rng = np.random.default_rng(1)
    first = rng.poisson(level, X.shape)
    results = [search(first, level, model, prior_of(width)) for width in WIDTHS]
    searches = [maps.search for maps in results]
    repeated = RepeatedSearch(search(first, level, "fixed").search)
    check = np.exp(log_p_values(searches, repeated, 1.0 * first[None]))
    np.testing.assert_allclose(check, [maps.p_value for maps in results], rtol=0.02)
    blind = search(first, level, model)
    print(
        "A flat prior gives the result of none:",
        blind.meta["log_p"] == results[-1].meta["log_p"],
    )
    log_p = np.array(
        [
            log_p_values(searches, repeated, 1.0 * rng.poisson(repeated.background))
            for _ in range(skies)
        ]
    )
    print(f"{model}, {skies} skies; errors", np.round((skies * LEVELS) ** -0.5, 2))
    for width, own in zip(WIDTHS, log_p.T, strict=True):
        ratios = (own[:, None] <= np.log(LEVELS)).mean(axis=0) / LEVELS
        print(
            f"prior of {width:4} deg: {ratios[0]:.2f} at 0.1, {ratios[1]:.2f} at 0.01"
        )


if __name__ == "__main__":
    main()
