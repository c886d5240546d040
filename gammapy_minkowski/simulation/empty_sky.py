"""Simulate empty skies, and reduce each to a statistic."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm.auto import tqdm

from ..stats.scaling import background_norms
from ..utils.parallel import Execution

MAX_SIMULATIONS = 10**7
_STREAM = 0xE5  # keeps our skies apart from one that the user drew with the same seed
_BATCH_ON_RAY = 16  # each task there prepares the statistic anew

# From the counts, the background and the sky's own generator to a number or an array.
# It must be picklable, and may have a method `prepare(execution)` for work that all
# skies share, which is called once.
Statistic = Callable[[NDArray[Any], NDArray[np.float64], np.random.Generator], Any]


@dataclass(frozen=True, eq=False)
class EmptySky:
    """The null hypothesis of a result: its background and known sources alone.

    The arrays are stacks of images of any shape, and 0 where masked. With a
    ``reference``, each background image is scaled anew to the simulated counts in
    those pixels.
    """

    background: NDArray[np.float64]
    known: NDArray[np.float64] | None = None
    reference: NDArray[np.bool_] | None = None

    def draw(
        self, seed: int, number: int
    ) -> tuple[NDArray[Any], NDArray[np.float64], np.random.Generator]:
        """Return the counts and background of one sky, and a generator of its own."""
        background, known = self.background, self.known
        generator = np.random.default_rng(
            np.random.SeedSequence(seed, spawn_key=(_STREAM, number))
        )
        expected = background if known is None else np.maximum(background + known, 0)
        counts = generator.poisson(expected)
        if self.reference is not None:
            norms = background_norms(counts, background, known, self.reference)
            background = background * norms.reshape(-1, *[1] * (background.ndim - 1))
        return counts, background, generator

    def simulate(
        self,
        statistic: Statistic,
        n_simulations: int,
        *,
        seed: int,
        execution: Execution | None = None,
    ) -> NDArray[np.float64]:
        """Return the statistic of each sky, one in a row, whatever the execution."""
        execution = execution or Execution()
        if n_simulations and hasattr(statistic, "prepare"):
            statistic.prepare(execution)
        size = _BATCH_ON_RAY if execution.backend else 1
        numbers = range(n_simulations)
        batches = (numbers[start : start + size] for start in numbers[::size])
        rows: list[Any] = []
        # Minutes of silence look like a hang: unless asked for, show it on a terminal.
        hidden = False if execution.progress else None
        with tqdm(desc="Simulate", total=n_simulations, disable=hidden) as bar:
            for batch in execution.run(_reduce, batches, (self, seed, statistic)):
                rows += batch
                bar.update(len(batch))
        return np.array(rows, dtype=np.float64)


def _reduce(
    numbers: range, sky: EmptySky, seed: int, statistic: Statistic
) -> list[Any]:
    return [statistic(*sky.draw(seed, number)) for number in numbers]
