"""The signal that sources need in real stacks of empty H.E.S.S. runs.

Gaussian sources of index 2 are put 0.5 deg from the pointing into random stacks of the
24 empty runs. The fitted background is compared with a fixed one and an allowance of
10%, whose runs get their norms first, and with Gammapy's ring background and its excess
map at 0.1, 0.2 and 0.4 deg. Each must find the source half of the time: first at its
stated p = 0.01, then at the threshold that a tenth of the empty stacks pass.
"""

import argparse
import functools
import warnings

import numpy as np
from gammapy.datasets import MapDataset
from gammapy.estimators import ExcessMapEstimator
from gammapy.makers import RingBackgroundMaker
from gammapy.maps import Map
from gammapy.modeling.models import (
    GaussianSpatialModel,
    PowerLawSpectralModel,
    SkyModel,
)

from benchmarks.background.stacks import cached, empty_runs
from benchmarks.multiscale.power import P_VALUE, half_point
from gammapy_minkowski import MultiscaleMapEstimator

SIZES = (0.001, 0.1, 0.3)  # degrees


def stacked(runs):
    """Return the sum of runs, each with the norm that Gammapy's maker would give it."""
    total = runs[0].copy()  # its PSF and dispersion stand for all
    safe = np.array([run.mask_safe.data for run in runs])
    counts, models = (
        safe * [getattr(run, name).data for run in runs]
        for name in ("counts", "background")
    )
    norms = counts.sum(axis=(1, 2, 3)) / models.sum(axis=(1, 2, 3))
    total.counts.data, total.mask_safe.data = counts.sum(axis=0), safe.any(axis=0)
    total.background.data = np.tensordot(norms, models, 1)
    return total


def profile(dataset, size):
    shape = GaussianSpatialModel(lon_0="0.4 deg", lat_0="0.3 deg", sigma=f"{size} deg")
    dataset.models = [SkyModel(PowerLawSpectralModel(), shape)]
    counts = dataset.npred_signal().data.clip(0) * dataset.mask_safe.data
    dataset.models = None
    return counts / counts.sum()


def ours(dataset, **options):
    return -MultiscaleMapEstimator(n_jobs=1, **options).run(dataset).meta["log_p"]


def ring(dataset):
    counts, background = (
        (own * dataset.mask_safe).sum_over_axes()
        for own in (dataset.counts, dataset.background)
    )
    safe = Map.from_geom(counts.geom, data=background.data > 0)
    image = MapDataset(counts=counts, background=background, mask_safe=safe)
    on_off = RingBackgroundMaker("0.9 deg", "0.3 deg").run(image)
    maps = (ExcessMapEstimator(f"{r} deg").run(on_off) for r in (0.1, 0.2, 0.4))
    return max(np.nanmax(own["sqrt_ts"].data) for own in maps)


def events_needed(statistic, threshold, stacks, profiles, n_trials):
    rng = np.random.default_rng(1)

    def is_found(events):
        number = rng.integers(len(stacks))
        dataset, empty = stacks[number], stacks[number].counts
        dataset.counts = empty.copy(
            data=empty.data + rng.poisson(events * profiles[number])
        )
        value, dataset.counts = statistic(dataset), empty
        return value > threshold

    own = profiles[0].sum(axis=0)
    start = 5 * np.sqrt(np.sum(own**2 * stacks[0].background.data)) / np.sum(own**2)
    return half_point(is_found, start, n_trials)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=12, help="in a stack")
    parser.add_argument("--stacks", type=int, default=30)
    parser.add_argument("--trials", type=int, default=40)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    runs, rng = (
        cached("empty-runs-coarse", lambda: empty_runs(0.04)),
        np.random.default_rng(0),
    )
    picks = (
        rng.choice(len(runs), args.runs, replace=False) for _ in range(args.stacks)
    )
    stacks = [stacked([runs[i] for i in own]) for own in picks]
    methods = {
        "fit": functools.partial(ours, background_model="fit"),
        "fixed + 10%": functools.partial(
            ours, background_model="fixed", background_uncertainty=0.1
        ),
        "ring": ring,
    }
    true = {
        k: np.quantile([own(one) for one in stacks], 0.9) for k, own in methods.items()
    }
    stated = dict.fromkeys(list(methods)[:2], -np.log(P_VALUE))
    print(
        "Thresholds of the empty stacks:",
        {k: round(float(v), 2) for k, v in true.items()},
    )
    profiles = {size: [profile(one, size) for one in stacks] for size in SIZES}
    for label, thresholds in (("Stated p = 0.01", stated), ("True rate 0.1", true)):
        events = np.array(
            [
                [
                    events_needed(methods[k], v, stacks, profiles[size], args.trials)
                    for size in SIZES
                ]
                for k, v in thresholds.items()
            ]
        )
        print(f"{label}: events for sigmas of {SIZES} deg, and the fit's over these")
        for name, own in zip(thresholds, events, strict=True):
            ratios = events[0] / own
            mean = np.exp(np.log(ratios).mean())
            print(
                f"  {name:12}",
                own.round(),
                ratios.round(2),
                f"mean {mean:.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
