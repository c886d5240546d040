"""Sampled tables against exact ones.

Usage: python -m benchmarks.tables.sampler_accuracy [--precision 0.01] WINDOW...
"""

import argparse
import time

import numpy as np

from benchmarks.tables.sampler_tools import compile_kernels, rows_of, true_sizes
from gammapy_minkowski import DensityOfStates

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("windows", type=int, nargs="+")
    parser.add_argument("--precision", type=float, default=0.01)
    args = parser.parse_args()
    compile_kernels()
    for window in args.windows:
        start = time.process_time()
        table = DensityOfStates.wang_landau(window, precision=args.precision)
        seconds = time.process_time() - start
        is_sampled = table.relative_error > 0
        ratios = (table.n_microstates / true_sizes(window, rows_of(table)))[is_sampled]
        scores = (ratios - 1) / table.relative_error[is_sampled]
        median, tail = np.quantile(abs(ratios - 1), [0.5, 0.99])
        print(
            f"window {window}: {seconds:.0f} CPU s, {len(table):,} of "
            f"{len(DensityOfStates.bundled(window)):,} macrostates; true error: median "
            f"{median:.2%}, 99th percentile {tail:.1%}, worst factor "
            f"{np.exp(abs(np.log(ratios)).max()):.1f}; over the error bars: "
            f"rms {np.sqrt(np.mean(scores**2)):.2f}"
        )
