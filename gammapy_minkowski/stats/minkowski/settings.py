"""The choices that define a scan, checked once."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...dos.columns import MAX_WINDOW, MIN_WINDOW
from ...dos.table import DensityOfStates, check_bundled
from ...utils.checks import check_choice, check_choices, check_integer, check_number
from . import footprint

FUNCTIONALS = ("area", "perimeter", "euler")
DEFAULT_WINDOW = 15
MAX_AREA_WINDOW = 201
MAX_REALIZATIONS = 10_000


@dataclass(frozen=True)
class ScanSettings:
    """What is tested, and how. `MinkowskiMapEstimator` explains each field.

    The fields are normalised to plain Python values, which convert to JSON.
    """

    window: int = DEFAULT_WINDOW
    functionals: tuple[str, ...] = FUNCTIONALS
    acceptance_correction: str = "local"
    target_acceptance: float | None = None
    n_trials: int | str = "auto"
    statistic: str = "max"
    background_uncertainty: float = 0.0
    n_realizations: int = 1
    window_shape: str = "square"

    def __post_init__(self) -> None:
        """Normalise the fields, and refuse bad ones."""
        functionals = check_choices("functionals", self.functionals, FUNCTIONALS)
        if not functionals:
            raise ValueError(f"functionals must name at least one of {FUNCTIONALS}")
        shape = check_choice("window_shape", self.window_shape, footprint.WINDOW_SHAPES)
        if shape == "round" and functionals != ("area",):
            raise ValueError(
                "window_shape='round' needs functionals='area', since the tables of "
                f"the other functionals are for squares; got {functionals}"
            )
        name, limit = (
            ("window", MAX_AREA_WINDOW)
            if functionals == ("area",)
            else (f"window (to {MAX_AREA_WINDOW} with functionals='area')", MAX_WINDOW)
        )
        values = {
            "functionals": functionals,
            "window_shape": shape,
            "window": check_integer(name, self.window, MIN_WINDOW, limit),
            "acceptance_correction": check_choice(
                "acceptance_correction", self.acceptance_correction, ("local", "global")
            ),
            "target_acceptance": self._checked_target(),
            "statistic": check_choice("statistic", self.statistic, ("max", "sum")),
            "n_trials": self._checked_trials(),
            "background_uncertainty": check_number(
                "background_uncertainty", self.background_uncertainty, 0, 1, bounds="[)"
            ),
            "n_realizations": check_integer(
                "n_realizations", self.n_realizations, 1, MAX_REALIZATIONS
            ),
        }
        for field, value in values.items():
            object.__setattr__(self, field, value)

    def _checked_target(self) -> float | None:
        if self.target_acceptance is None:
            return None
        if self.acceptance_correction == "local":
            raise ValueError(
                f"target_acceptance={self.target_acceptance!r} has no effect with the "
                "local correction; drop it, or use acceptance_correction='global'"
            )
        return check_number(
            "target_acceptance", self.target_acceptance, 0, 1, bounds="(]"
        )

    def _checked_trials(self) -> int | str:
        if isinstance(self.n_trials, str):
            return check_choice(
                "n_trials, unless an integer,", self.n_trials, ("auto", "calibrated")
            )
        n_trials = check_integer(
            "n_trials, unless 'auto' or 'calibrated',", self.n_trials, 1
        )
        if self.statistic == "sum":
            raise ValueError(
                f"n_trials={n_trials} has no effect with statistic='sum', whose "
                "p-value is always calibrated; drop it, or use statistic='max'"
            )
        return n_trials

    @property
    def footprint(self) -> NDArray[np.bool_]:
        """The pixels of its square that a window uses."""
        return footprint.footprint(self.window, self.window_shape)

    @property
    def n_pixels(self) -> int:
        """The number of pixels in a window."""
        return footprint.n_pixels(self.window, self.window_shape)

    @property
    def needs_table(self) -> bool:
        """Whether a density of states is needed: the area alone is binomial."""
        return self.functionals != ("area",)

    @property
    def is_calibrated(self) -> bool:
        """Whether p-values come from a simulated null distribution."""
        return self.statistic == "sum" or self.n_trials == "calibrated"

    @property
    def gives_p_values(self) -> bool:
        """Whether 10^-D is a valid p-value for each window, at any background."""
        return isinstance(self.n_trials, str) and self.n_realizations == 1

    def check_table(self, dos: DensityOfStates | None) -> None:
        """Refuse a table that does not fit, or the lack of one, without reading any."""
        if dos is None:
            if self.needs_table:
                check_bundled(self.window)
        elif not self.needs_table:
            raise ValueError("dos has no effect with functionals='area'; drop it")
        elif dos.window != self.window:
            raise ValueError(
                f"dos is for window {dos.window}, but window is {self.window}; "
                "leave window out, or give the matching table"
            )

    def table(self, dos: DensityOfStates | None) -> DensityOfStates | None:
        """Return ``dos``, the bundled table in its place, or `None` if none is used."""
        self.check_table(dos)
        if dos is None and self.needs_table:
            return DensityOfStates.bundled(self.window)
        return dos
