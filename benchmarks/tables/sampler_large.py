"""Areas of a window without an exact table: their cost, and the closed-form means.

Usage: python -m benchmarks.tables.sampler_large [--window 20] [--precision P] AREA...

Each even area is made together with the next. The errors of the means come from the
scatter of the runs, since the errors of neighbouring macrostates are correlated.
"""

import argparse
import resource
import time

import numpy as np

from benchmarks.tables.sampler_tools import compile_kernels, finish, make_sampler
from gammapy_minkowski.dos.closed_forms import mean_euler, mean_perimeter

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("areas", type=int, nargs="+")
    parser.add_argument("--window", type=int, default=20)
    parser.add_argument("--precision", type=float, default=0.05)
    args = parser.parse_args()
    compile_kernels()
    for area in args.areas:
        start = time.process_time()
        sampler = make_sampler(
            "transition-matrix", args.window, area, precision=args.precision
        )
        rows = finish(sampler)[0]
        seconds = time.process_time() - start
        is_lower = sampler.state["cells"] < sampler.lattice.n_cells
        deviations = sampler.solution().deviations[is_lower]
        shares = rows["n_microstates"] / rows["n_microstates"].sum()
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # on Linux
        print(
            f"area {area}: {seconds:.0f} CPU s, {memory:.2f} GB, {len(shares):,} "
            f"macrostates, median error {np.median(rows['relative_error']):.1%}"
        )
        for name, mean in (("perimeter", mean_perimeter), ("euler", mean_euler)):
            found = shares @ rows[name]
            changes = (shares * (rows[name] - found)) @ deviations
            error = changes.std(ddof=1) / np.sqrt(len(changes))
            expected = mean(args.window)[area]
            print(
                f"  mean {name} {found:.4f} +- {error:.4f}, exact {expected:.4f}",
                flush=True,
            )
