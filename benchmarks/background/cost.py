"""The signal that the fit costs where the background was exact.

Each search must find a source in half of the skies at p = 0.01. The shapes, the map and
the PSF are those of benchmarks/multiscale/power.py; by default its pixels are summed in
fours, for speed. Both searches see the same background events.
"""

import argparse
import math
import warnings

import numpy as np
from gammapy.maps import Map
from scipy import ndimage

from benchmarks.multiscale.power import P_VALUE, PSF, SHAPES, SIDE, half_point
from gammapy_minkowski import MultiscaleMapEstimator


def events_needed(model, level, profile, n_trials):
    binsz = 0.02 * SIDE / len(profile)
    geom = Map.create(npix=len(profile), binsz=binsz).geom
    run = MultiscaleMapEstimator(background_model=model, n_jobs=1).run
    skies, sources = np.random.default_rng(1), np.random.default_rng(2)

    def is_found(events):
        data = skies.poisson(level, profile.shape) + sources.poisson(events * profile)
        counts = Map.from_geom(geom, data=data)
        return run(counts, background=level, psf=f"{0.02 * PSF} deg").p_value <= P_VALUE

    return half_point(is_found, 6 * math.sqrt(level / np.sum(profile**2)) + 8, n_trials)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--rebin", type=int, choices=[1, 2], default=2)
    parser.add_argument("--shapes", nargs="+", default=list(SHAPES))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    n, ratios = args.rebin, []
    print("Events with the fit over those without, at 0.05 and 1 counts in 0.02 deg")
    for name in args.shapes:
        profile = ndimage.gaussian_filter(SHAPES[name] / np.sum(SHAPES[name]), PSF)
        profile = profile.reshape(SIDE // n, n, -1, n).sum(axis=(1, 3))
        fit, fixed = (
            np.array(
                [
                    events_needed(model, b * n**2, profile, args.trials)
                    for b in (0.05, 1)
                ]
            )
            for model in ("fit", "fixed")
        )
        ratios.append(fit / fixed)
        print(f"  {name:14}", *(f"{one:.2f}" for one in ratios[-1]), flush=True)
    print(f"Mean {np.exp(np.log(ratios).mean()):.3f}, worst {np.max(ratios):.2f}")


if __name__ == "__main__":
    main()
