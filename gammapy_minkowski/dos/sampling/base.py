"""What all ways to estimate an area have in common."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from ..checkpoint import Record
from .lattice import make_lattice


class Settings(NamedTuple):
    """All that the numbers of a sampled table depend on."""

    window: int
    schedule: str
    precision: float
    n_runs: int
    random_state: int

    @property
    def meta(self) -> dict[str, Any]:
        """The settings as a table records them, beside its window."""
        return {key: value for key, value in self._asdict().items() if key != "window"}


class Sampler(ABC):
    """Estimates `n_areas` areas, from ``area`` up, in short steps.

    ``state`` is all that it needs to go on after any step. It holds no generator,
    since each stretch of a walk has a random stream of its own.
    """

    n_areas: ClassVar[int]
    keys: ClassVar[tuple[str, ...]]  # of the state

    def __init__(
        self, settings: Settings, area: int, state: Record | None = None
    ) -> None:
        self.settings, self.area = settings, area
        self.lattice = make_lattice(settings.window)
        if state is None:
            state = self._start()
        self.state = {
            key: np.require(state[key], requirements=["C", "W"]) for key in state
        }

    @abstractmethod
    def _start(self) -> Record:
        """Return the first state."""

    @abstractmethod
    def step(self) -> list[Record] | None:
        """Do a little work; once done, return the table's columns for each area."""

    def _stream(self, *position: int) -> np.random.Generator:
        key = (self.settings.window, self.area, *position)
        sequence = np.random.SeedSequence(self.settings.random_state, spawn_key=key)
        return np.random.Generator(np.random.SFC64(sequence))

    def _normalised(self, area: int, logs: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return ``exp(logs)``, scaled to the number of images of an area."""
        total = float(math.comb(self.settings.window**2, area))
        return np.asarray(total * softmax(logs))
