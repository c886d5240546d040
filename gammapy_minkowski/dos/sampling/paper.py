"""The schedule of Klatt & Mecke (arXiv:1710.03542, section 3)."""

import numpy as np

from ..checkpoint import Record
from .base import Sampler
from .jumps import jump
from .lattice import colours

_FLATNESS = 0.8
_REDUCTION = 0.7
_LAST_LOG_FACTOR = 1e-7
_JUMPS_A_MACROSTATE = 1000  # between two tests of flatness
_MOST_JUMPS = 2**22


class PaperSampler(Sampler):
    """Averages whole Wang-Landau runs, and adds runs until the precision is reached.

    In the state, ``logs`` and ``visits`` cover all cells. ``runs`` has the result of
    each finished run for ``cells``, or NaN where the cell was found only later.
    """

    n_areas = 1
    keys = ("image", "logs", "visits", "log_factor", "n_stretches", "cells", "runs")

    def _start(self) -> Record:
        image = self.lattice.random_image(self.area, self._stream(0))
        logs = np.full(self.lattice.n_cells, np.nan)
        logs[self.lattice.cell(image)] = 0.0
        return {
            "image": image,
            "logs": logs,
            "visits": np.zeros(len(logs), dtype=np.int64),
            "log_factor": np.array(1.0),
            "n_stretches": np.array(0),
            "cells": np.zeros(0, dtype=np.int64),
            "runs": np.zeros((0, 0)),
        }

    def walk(self, n_jumps: int, log_factor: float) -> None:
        """Walk on, with the modification factor ``exp(log_factor)``."""
        state, lattice = self.state, self.lattice
        state["n_stretches"] += 1
        rng = self._stream(int(state["n_stretches"]))
        codes = lattice.codes(state["image"])
        is_black = state["image"][lattice.pixels] > 0
        jump(
            rng.bit_generator.random_raw(n_jumps),
            lattice.cell(state["image"]),
            codes,
            lattice.pixels[is_black],
            lattice.pixels[~is_black],
            lattice.neighbours,
            lattice.shift_of_code(),
            log_factor,
            state["logs"],
            state["visits"],
        )
        state["image"] = colours(codes)

    def current(self) -> Record:
        """Return the estimate of the run under way, which has no errors."""
        cells = np.flatnonzero(np.isfinite(self.state["logs"]))
        ways = self._normalised(self.area, self.state["logs"][cells])
        return self.lattice.columns(self.area, cells, ways, np.zeros(len(cells)))

    def step(self) -> list[Record] | None:
        """Walk up to the next test of flatness."""
        state = self.state
        n_known = int(np.isfinite(state["logs"]).sum())
        n_jumps = min(_JUMPS_A_MACROSTATE * max(n_known, 100), _MOST_JUMPS)
        self.walk(n_jumps, float(state["log_factor"]))
        visits = state["visits"][np.isfinite(state["logs"])]
        if len(visits) > n_known:  # a small factor would never level a new macrostate
            state["log_factor"][...] = 1.0
        elif visits.min() >= _FLATNESS * visits.mean():
            state["log_factor"] *= _REDUCTION
        else:
            return None
        state["visits"][:] = 0
        if state["log_factor"] >= _LAST_LOG_FACTOR:
            return None
        self._end_run()
        return self._result()

    def _end_run(self) -> None:
        """Store the run, and start one that knows only which macrostates exist."""
        state = self.state
        cells = np.flatnonzero(np.isfinite(state["logs"]))
        runs = np.full((len(state["runs"]) + 1, len(cells)), np.nan)
        runs[:-1, np.searchsorted(cells, state["cells"])] = state["runs"]
        runs[-1] = self.current()["n_microstates"]
        state.update(cells=cells, runs=runs, log_factor=np.array(1.0))
        state["logs"][cells] = 0.0

    def _result(self) -> list[Record] | None:
        runs = self.state["runs"]
        n_values = np.isfinite(runs).sum(axis=0)
        if len(runs) < self.settings.n_runs or n_values.min() < 2:
            return None
        mean = np.nanmean(runs, axis=0)
        errors = np.nanstd(runs / mean, axis=0, ddof=1) / np.sqrt(n_values)
        if np.median(errors) > self.settings.precision:
            return None
        ways = self._normalised(self.area, np.log(mean))
        return [self.lattice.columns(self.area, self.state["cells"], ways, errors)]
