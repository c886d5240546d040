"""The cost of exact counts, and how well they meet the closed forms.

Usage: python -m benchmarks.tables.exact_cost [--n-jobs 2] WINDOW...

Give the windows in rising order, since the peak memory is that of the process.
"""

import argparse
import resource
import time

import numpy as np

from gammapy_minkowski import DensityOfStates
from gammapy_minkowski.dos.closed_forms import binomials

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("windows", type=int, nargs="+")
    parser.add_argument("--n-jobs", type=int, default=2)
    args = parser.parse_args()
    DensityOfStates.exact(3)  # compiles
    print("window  macrostates  error of sums  wall s   CPU s  memory GB")
    for window in args.windows:
        wall, cpu = time.perf_counter(), time.process_time()
        table = DensityOfStates.exact(window, n_jobs=args.n_jobs)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        sums = np.bincount(table.area, table.n_microstates)
        error = abs(sums / binomials(window) - 1).max()
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # on Linux
        print(
            f"{window:6}{len(table):13,}{error:15.1e}{wall:8.1f}{cpu:8.1f}"
            f"{memory:11.2f}",
            flush=True,
        )
