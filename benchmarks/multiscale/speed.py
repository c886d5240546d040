"""Time the search of a fixed background, as ratios within one run."""

import warnings

import numpy as np
from gammapy.estimators import ExcessMapEstimator
from gammapy.maps import Map

from benchmarks.minkowski.speed import in_new_process, medians
from benchmarks.real_fields import dataset_named
from gammapy_minkowski import MultiscaleMapEstimator, simulate_counts
from gammapy_minkowski.exceptions import BackgroundModelWarning

SURVEY = """
import resource, time, numpy as np
from gammapy.maps import Map
from gammapy_minkowski import MultiscaleMapEstimator
counts, background = (Map.create(npix=(10_000, 500), binsz=0.02) for _ in range(2))
background.data += np.exp(-np.linspace(-1.6, 1.6, 500) ** 2)[:, None] * 2
counts.data += np.random.default_rng(0).poisson(background.data)
estimator = MultiscaleMapEstimator(background_model="fixed", n_jobs=1)
start = time.perf_counter()
estimator.run(counts, background=background)
print(time.perf_counter() - start, resource.getrusage(0).ru_maxrss * 1024 / 1e9)
"""


def run(data, background=None, n_jobs=1, **options):
    estimator = MultiscaleMapEstimator(
        background_model="fixed", n_jobs=n_jobs, **options
    )
    return lambda: estimator.run(data, background=background)


def main():
    warnings.simplefilter("ignore", BackgroundModelWarning)
    dataset, excess = dataset_named("hess-rxj1713"), ExcessMapEstimator("0.169 deg")
    calls = {
        "ExcessMapEstimator": lambda: excess.run(dataset),
        "one thread": run(dataset),
        "two threads": run(dataset, n_jobs=2),
        'energy_weighting="none"': run(dataset, energy_weighting="none"),
        "background_uncertainty=0.1": run(dataset, background_uncertainty=0.1),
    }
    times = medians(calls, 15)
    for name, seconds in times.items():
        ratio = seconds / times["ExcessMapEstimator"]
        print(f"{name:28} {seconds * 1e3:7.0f} ms {ratio:6.2f} x")

    background, sizes = run(dataset)()["background"].data[0], {}
    for copies in (1, 10, 100):
        wide = Map.create(
            npix=(250 * min(copies, 10), 250 * max(copies // 10, 1)), binsz=0.02
        )
        wide.data = np.tile(background, np.array(wide.data.shape) // 250)
        sizes[copies] = run(simulate_counts(wide, random_state=0), wide)
    times = medians(sizes, 5)
    for few in (1, 10):
        ratio = times[10 * few] / times[few]
        print(f"From {few} to {10 * few} such fields, the time grows {ratio:.1f}-fold")
    _, seconds, gigabytes = in_new_process(SURVEY)
    print(f"10,000 x 500 pixels take {seconds:.1f} s; the process, {gigabytes:.2f} GB")


if __name__ == "__main__":
    main()
