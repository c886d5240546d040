"""The time and memory of the search with a fitted background, as ratios of CPU time.

"field" takes seconds, and "spread" a minute. "survey" and "sphere" each need a process
of their own.
"""

import argparse
import itertools
import resource
import time
import warnings

import numpy as np
from gammapy.estimators import ExcessMapEstimator
from gammapy.maps import HpxGeom, Map, WcsGeom

from benchmarks.minkowski.speed import medians
from benchmarks.real_fields import dataset_named
from gammapy_minkowski import MultiscaleMapEstimator


def search(data, model="fit", **inputs):
    estimator = MultiscaleMapEstimator(background_model=model, n_jobs=1)
    return lambda: estimator.run(data, **inputs)


def sky(geom, level, **inputs):
    """Return the search of a map with 100 point sources in a million pixels, or one."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(level, geom.data_shape).astype(np.float32)
    counts.flat[
        rng.choice(counts.size, max(counts.size // 10**4, 1), replace=False)
    ] += 60
    background = Map.from_geom(geom, data=np.full(geom.data_shape, level, np.float32))
    return search(Map.from_geom(geom, data=counts), background=background, **inputs)


def field():
    excess = ExcessMapEstimator("0.169 deg", sum_over_energy_groups=True)
    for name in ("hess-off", "hess-crab", "hess-rxj1713", "cta-gc"):
        dataset = dataset_named(name)
        calls = {
            "excess": lambda dataset=dataset: excess.run(dataset),
            "fit": search(dataset),
            "fixed": search(dataset, "fixed"),
        }
        rival, fit, fixed = medians(calls, 7, time.process_time).values()
        print(
            f"{name:13} {fit * 1e3:4.0f} ms: {fit / rival:.2f} x ExcessMapEstimator, "
            f"and {fit / fixed:.1f} times the search with a fixed background"
        )
    sizes = {n: sky(WcsGeom.create(npix=n, binsz=0.02), 1.0) for n in (200, 632, 2000)}
    times = np.array(list(medians(sizes, 1, time.process_time).values()))
    print(f"Maps of {list(sizes)} pixels a side take {times.round(2)} s:", end=" ")
    print(f"ten times the pixels, {(times[1:] / times[:-1]).round(1)} times as long")


def spread():
    """Show how the ratios vary with the number of passes, and of patches."""
    excess = ExcessMapEstimator("0.169 deg", sum_over_energy_groups=True)
    dataset, ratios = dataset_named("cta-gc"), []
    counts, calls = dataset.counts.data.astype(int), {"fit": search(dataset)}
    calls["excess"] = lambda: excess.run(dataset)
    for seed in range(12):
        dataset.counts.data = np.random.default_rng(seed).binomial(counts, 0.95)
        ratios.append(np.divide(*medians(calls, 3, time.process_time).values()))
    print("cta-gc, with 95% of its events:", np.sort(ratios).round(1))
    for psf, side in itertools.product((None, "0.02 deg"), (100, 200, 380, 500)):
        geoms = (WcsGeom.create(npix=round(side * k), binsz=0.02) for k in (10**0.5, 1))
        calls = dict(enumerate(sky(geom, 1.0, psf=psf) for geom in geoms))
        ratio = np.divide(*medians(calls, 1, time.process_time).values())
        print(f"Ten times {side}^2 pixels, with psf={psf}: {ratio:.1f} times as long")


def large(geom):
    sky(WcsGeom.create(npix=100, binsz=0.02), 1.0)()  # compiles
    call, start = sky(geom, 1.0), time.process_time()
    call()
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"{time.process_time() - start:.1f} s; the process takes {memory:.2f} GB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["field", "spread", "survey", "sphere"])
    parser.add_argument("--nside", type=int, default=1024)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.study == "field":
        field()
    elif args.study == "spread":
        spread()
    elif args.study == "survey":
        large(WcsGeom.create(npix=(10_000, 500), binsz=0.02))
    else:
        large(HpxGeom.create(nside=args.nside))


if __name__ == "__main__":
    main()
