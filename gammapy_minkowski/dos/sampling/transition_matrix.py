"""The default schedule: Wang-Landau weights, and an estimate from the possible flips.

The runs of two neighbouring areas first explore them with a large modification factor.
Rounds of growing length follow. Each takes its weights from the estimate so far, with a
factor that falls as 1/t and only keeps a run from getting trapped. The runs share the
weights, which steer them but do not enter the estimate.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..checkpoint import Record
from .balance import Solution, solve
from .base import Sampler
from .flips import N_KINDS, UNSEEN, walk
from .lattice import FRAME, KIND_OF_CODE, colours

# Lengths are in visits a macrostate, summed over the runs.
_EXPLORING_STRETCH = 16
_FIRST_ROUND = 50
_SHORTEST_WALK = 800
_EXTRA_STATES = 1000  # added to their number: few macrostates mix no faster than many
_MOST_FLIPS = 2**21  # of all runs in one step

_EXPLORING_PENALTY = 10.0
_PENALTY_A_ROUND = 30.0
_EXPLORING_SHARE = 1e-3  # what those biased tallies count; they keep all states linked
# Hard-to-find macrostates lie beside the rarest ones, or beside those with the most
# clusters for their perimeter. Both kinds get this many times more visits.
_RARE_BOOST, _RARE_SHARE = 50.0, 0.03
_CLUSTER_BOOST = 30.0
_FEWEST_FINDERS = 3  # a macrostate that few runs found hints at others that none did

_GROUP_OF_CODE = np.concatenate(
    [
        KIND_OF_CODE + N_KINDS * colours(np.arange(FRAME, dtype=np.uint16)),
        np.full(FRAME, 2 * N_KINDS),
    ]
).astype(np.uint8)


class TransitionMatrixSampler(Sampler):
    """Walks until the precision is reached and the list of macrostates has settled.

    In the state, ``cells`` lists the macrostates in the order of their discovery.
    ``penalties`` and ``tallies`` follow that order, and have room for more.
    """

    n_areas = 2
    keys = (
        "images",
        "cells",
        "weights",
        "penalties",
        "tallies",
        "n_flips",
        "last_discovery",
        "round_end",
    )

    def _start(self) -> Record:
        image = self.lattice.random_image(self.area, self._stream(0))
        n_runs = self.settings.n_runs
        return {
            "images": np.tile(image, (n_runs, 1)),
            "cells": np.array([self.lattice.cell(image)]),
            "weights": np.ones(1),
            "penalties": np.array([_EXPLORING_PENALTY]),
            "tallies": np.zeros((n_runs, 1, N_KINDS + 1)),
            "n_flips": np.array(0),
            "last_discovery": np.array(0),
            "round_end": np.array(0),  # 0 while exploring
        }

    def step(self) -> list[Record] | None:
        """Walk a stretch of every run, or end a round."""
        state = self.state
        n_left = int(state["round_end"] - state["n_flips"])
        if not state["round_end"]:
            self._explore()
        elif n_left > 0:
            self._walk(min(n_left, _MOST_FLIPS))
        else:
            return self._end_round()
        return None

    def solution(self) -> Solution:
        """Return the estimate so far."""
        cells = self.state["cells"]
        return solve(self.lattice, cells, self.state["tallies"][:, : len(cells)])

    def _visits(self, n_visits: int) -> int:
        return n_visits * (len(self.state["cells"]) + _EXTRA_STATES)

    def _explore(self) -> None:
        state = self.state
        n_known = len(state["cells"])
        self._walk(_EXPLORING_STRETCH * max(n_known, 20))
        is_slowing = len(state["cells"]) < 1.002 * n_known
        if is_slowing and state["n_flips"] > _FIRST_ROUND * n_known:
            self._begin_round(self.solution().logs, self._visits(_FIRST_ROUND))
            state["tallies"] *= _EXPLORING_SHARE

    def _walk(self, n_flips: int) -> None:
        state, lattice = self.state, self.lattice
        self._make_room()
        n_states = len(state["cells"])
        weights = np.full(2 * lattice.n_cells, UNSEEN)
        weights[state["cells"]] = state["weights"]
        state_of_cell = np.full(len(weights), -1, dtype=np.int32)
        state_of_cell[state["cells"]] = np.arange(n_states)
        upwards = lattice.shifts + lattice.n_cells
        # An even number of flips ends in the lower area.
        length = 2 * math.ceil(n_flips / (2 * self.settings.n_runs))
        for run, image in enumerate(state["images"]):
            codes = lattice.codes(image)
            n_states = walk(
                self._stream(int(state["n_flips"]), run).random((length, 2)),
                lattice.cell(image),
                codes,
                lattice.neighbours,
                _GROUP_OF_CODE,
                np.concatenate([upwards, -upwards]),
                weights,
                state_of_cell,
                n_states,
                state["penalties"],
                state["tallies"][run],
            )
            image[:] = colours(codes)
        state["n_flips"] += length * self.settings.n_runs
        if n_states > len(state["cells"]):
            known = np.flatnonzero(state_of_cell >= 0)
            state["cells"] = known[np.argsort(state_of_cell[known])]
            state["last_discovery"][...] = state["n_flips"]
        state["weights"] = weights[state["cells"]] / weights[state["cells"]].max()

    def _make_room(self) -> None:
        state = self.state
        n_states = len(state["cells"])
        n_spare = len(state["penalties"]) - n_states
        if n_spare < 100:
            more = (0, 200 + n_states // 4)
            state["penalties"] = np.pad(state["penalties"], more, mode="minimum")
            state["tallies"] = np.pad(state["tallies"], ((0, 0), more, (0, 0)))

    def _begin_round(self, logs: NDArray[np.float64], n_flips: int) -> None:
        state = self.state
        ranks = np.argsort(np.argsort(logs, kind="stable")) / len(logs)
        visits = 1 + _RARE_BOOST / (1 + ranks / _RARE_SHARE) ** 2
        visits[~np.isin(state["cells"] + 1, state["cells"])] += _CLUSTER_BOOST
        visits *= n_flips / visits.sum()
        log_weights = (np.log(visits) - logs) / 2
        state["weights"] = np.exp(log_weights - log_weights.max())
        state["penalties"][:] = _PENALTY_A_ROUND / visits.max()
        state["penalties"][: len(logs)] = _PENALTY_A_ROUND / visits
        state["round_end"][...] = state["n_flips"] + n_flips

    def _end_round(self) -> list[Record] | None:
        state = self.state
        solution = self.solution()
        areas = self.columns(solution)
        worst = max(np.median(columns["relative_error"]) for columns in areas)
        n_flips = int(state["n_flips"])
        needed = max(
            self._visits(_SHORTEST_WALK),
            2 * int(state["last_discovery"]),
            n_flips * (worst / self.settings.precision) ** 2,
        )
        n_finders = (state["tallies"][:, : len(solution.logs), -1] > 0).sum(axis=0)
        if n_flips >= needed and n_finders.min() >= _FEWEST_FINDERS:
            return areas
        growth = np.clip(1.1 * needed / n_flips - 1, 0.25, 1.0)
        self._begin_round(solution.logs, int(growth * n_flips))
        return None

    def columns(self, solution: Solution) -> list[Record]:
        """Return the rows of the table for each of the two areas."""
        level, cells = np.divmod(self.state["cells"], self.lattice.n_cells)
        return [
            self.lattice.columns(
                area,
                cells[own],
                self._normalised(area, solution.logs[own]),
                solution.errors[own],
            )
            for area, own in ((self.area, level == 0), (self.area + 1, level == 1))
        ]
