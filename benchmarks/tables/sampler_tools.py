"""What the scripts on sampled tables share."""

import numpy as np

from gammapy_minkowski import DensityOfStates
from gammapy_minkowski.dos.sampling.base import Settings
from gammapy_minkowski.dos.sampling.run import SAMPLERS
from gammapy_minkowski.dos.table_file import COLUMNS


def make_sampler(schedule, window, area, *, precision=0.01, seed=0):
    return SAMPLERS[schedule](Settings(window, schedule, precision, 8, seed), area)


def finish(sampler):
    while (areas := sampler.step()) is None:
        pass
    return areas


def compile_kernels():
    finish(make_sampler("transition-matrix", 3, 4))
    make_sampler("paper", 3, 4).step()


def rows_of(table, area=None):
    """Return a table's columns, or those of one area."""
    own = slice(None) if area is None else table.area == area
    return {name: getattr(table, name)[own] for name in COLUMNS}


def keys_of(rows):
    return (rows["area"].astype(int) * 2048 + rows["perimeter"]) * 1024 + rows["euler"]


def true_sizes(window, rows):
    """Return the exact number of images for each of ``rows``."""
    exact = DensityOfStates.bundled(window)
    return exact.n_microstates[np.searchsorted(keys_of(rows_of(exact)), keys_of(rows))]
