"""The CPU time in which each schedule reaches a true error, on areas of 15 x 15.

Run python -m benchmarks.tables.sampler_schedules [--seconds S] [--n-seeds N] AREA...

One run of the paper's schedule sets the goal: the median true error at its end, or
after the given time. Each other schedule then runs until it is as good, or as long.
The two 1/t schedules use the paper's walk, from a flat guess or from the 12 x 12 table.
The default gets no credit for the second area that it makes. Choose areas in which the
paper's run ends in time: before its end, its error is no serious goal.
"""

import argparse
import time

import numpy as np
from scipy.interpolate import NearestNDInterpolator

from benchmarks.tables.sampler_tools import (
    compile_kernels,
    make_sampler,
    rows_of,
    true_sizes,
)
from gammapy_minkowski import DensityOfStates
from gammapy_minkowski.dos.closed_forms import mean_euler, mean_perimeter

WINDOW, SMALLER = 15, 12


def paper(area, seed):
    sampler = make_sampler("paper", WINDOW, area, seed=seed)
    while not len(sampler.state["runs"]):
        sampler.step()
        yield None if len(sampler.state["runs"]) else sampler.current
    rows = sampler.current() | {"n_microstates": sampler.state["runs"][0]}
    yield lambda: rows


def one_over_t(area, seed, guess=None):
    """Belardinelli & Pereyra: halve ln f once all is visited, until it meets 1/t."""
    sampler, n_jumps = make_sampler("paper", WINDOW, area, seed=seed), 0
    logs, visits = sampler.state["logs"], sampler.state["visits"]
    log_factor, is_late = 1.0, False
    if guess:
        cells, values = guess(sampler)
        logs[:], log_factor = np.nan, 0.01
        logs[cells] = values
    while True:
        known = np.isfinite(logs)
        length = 100 * max(known.sum(), 1000)
        sampler.walk(length, log_factor)
        n_jumps += length
        if visits[known].all():
            visits[:], log_factor = 0, log_factor / 2
        is_late |= log_factor < known.sum() / n_jumps
        if is_late:
            log_factor = known.sum() / n_jumps
        yield sampler.current


def rescaled(sampler):
    """Stretch the smaller window's ln Omega about the means; all cells are given."""
    area, scale = sampler.area, (WINDOW / SMALLER) ** 2
    lattice, small_area = sampler.lattice, round(sampler.area / scale)

    def centred(window, area):
        rows = rows_of(DensityOfStates.bundled(window), area)
        means = [mean_perimeter(window)[area], mean_euler(window)[area]]
        return rows, np.c_[rows["perimeter"], rows["euler"]] - means

    (small, known), (rows, wanted) = centred(SMALLER, small_area), centred(WINDOW, area)
    logs = scale * np.log(small["n_microstates"])
    pairs = 2 * area - rows["perimeter"] // 2
    cells = lattice.origin + pairs * lattice.stride + rows["euler"]
    return cells, NearestNDInterpolator(scale * known, logs)(wanted)


def default(area, seed):
    sampler = make_sampler("transition-matrix", WINDOW, area, precision=1e-4, seed=seed)
    while True:
        sampler.step()
        has_begun = sampler.state["round_end"]
        yield (lambda: sampler.columns(sampler.solution())[0]) if has_begun else None


def race(steps, seconds, goal=0.0):
    """Return the CPU time, true error and macrostates at the goal or the deadline."""
    spent, checked = 0.0, 0.0
    while True:
        start = time.process_time()
        estimate = next(steps, False)
        spent += time.process_time() - start
        is_over = estimate is False or spent > seconds
        if estimate:
            latest = estimate
        if is_over or (estimate and goal and spent > 1.1 * checked):
            rows, checked = latest(), spent
            ratios = rows["n_microstates"] / true_sizes(WINDOW, rows)
            with np.errstate(divide="ignore"):  # the first estimates can underflow
                error = np.median(abs(np.log(ratios)))
            if is_over or error <= goal:
                return spent, error, len(ratios)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("areas", type=int, nargs="+")
    parser.add_argument("--seconds", type=float, default=150)
    parser.add_argument("--n-seeds", type=int, default=3)
    args = parser.parse_args()
    compile_kernels()
    others = {
        "1/t": one_over_t,
        "1/t, rescaled": lambda area, seed: one_over_t(area, seed, rescaled),
        "default": default,
    }
    print("area  schedule        CPU s  true error  macrostates  (medians over seeds)")
    for area in args.areas:
        seeds, n_exact = (
            range(args.n_seeds),
            (DensityOfStates.bundled(WINDOW).area == area).sum(),
        )
        results = {"paper": [race(paper(area, seed), args.seconds) for seed in seeds]}
        seconds, goal, _ = np.median(results["paper"], axis=0)
        for name, schedule in others.items():
            results[name] = [
                race(schedule(area, seed), seconds, goal) for seed in seeds
            ]
        for name, values in results.items():
            spent, error, found = np.median(values, axis=0)
            print(
                f"{area:4}  {name:14}{spent:7.2f}{error:12.2%}{found:8.0f}/{n_exact}",
                flush=True,
            )
