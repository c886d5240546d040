"""P-values from the simulated null distribution of a statistic."""

from .curves import Calibration
from .grid import grid_points, snap
from .store import calibrate

__all__ = ["Calibration", "calibrate", "grid_points", "snap"]
