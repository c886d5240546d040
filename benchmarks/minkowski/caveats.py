"""Measure how high empty maps peak, how D scatters, and what a wrong norm does."""

import numpy as np
from gammapy.maps import Map

from gammapy_minkowski import MinkowskiMapEstimator, simulate_counts

N_MAPS = 200


def field(side, mean, sigma=np.inf):
    """Return a background that falls off as a Gaussian of ``sigma`` pixels."""
    background = Map.create(npix=side, binsz=0.02, dtype=float)
    radius = np.hypot(*(np.indices((side, side)) - side / 2))
    background.data = mean * np.exp(-0.5 * (radius / sigma) ** 2)
    return background


def run(counts, background, **options):
    return MinkowskiMapEstimator(background_model="fixed", **options).run(
        counts, background=background
    )


def empty_peaks():
    background, peaks = field(250, 1.0), []
    for seed in range(N_MAPS):
        counts = simulate_counts(background, random_state=seed)
        significance = run(counts, background, random_state=seed)["significance"]
        peaks.append(np.abs(significance.data).max())
    for level in (4, 4.5, 5):
        print(
            f"{np.mean(np.array(peaks) >= level):.1%} of empty maps reach {level} sigma"
        )


def scatter():
    background = field(250, 2.5, sigma=58)
    source = background * 0.5
    counts = simulate_counts(background, source, random_state=0)
    maps = run(counts, background, n_realizations=20)
    near = np.abs(maps["deviation_strength"].data - 6.24) < 0.5
    near &= maps["coverage"].data == 1
    spread = np.percentile(maps["deviation_strength_std"].data[near], [16, 50, 84])
    print("Scatter of D near 5 sigma: {1:.2f} ({0:.2f} to {2:.2f})".format(*spread))


def wrong_norm():
    norms = (0.9, 0.95, 1.0, 1.05, 1.1)
    print("Share above D = 2 without / with background_uncertainty=0.1, at", norms)
    for mean in (0.3, 1, 10, 100):
        background, cells = field(400, mean), []
        for seed, norm in enumerate(norms):
            counts = simulate_counts(background * norm, random_state=seed)
            shares = (
                np.mean(maps["deviation_strength"].data > 2)
                for maps in (
                    run(counts, background, background_uncertainty=error)
                    for error in (0, 0.1)
                )
            )
            cells.append("{:.1%} / {:.2%}".format(*shares))
        print(f"| {mean:g} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    empty_peaks()
    scatter()
    wrong_norm()
