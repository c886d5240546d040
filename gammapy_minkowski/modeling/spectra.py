"""Power laws, and the energies at which some planes see them."""

import math
from typing import Any

import numpy as np
from scipy import special

from ..stats.planes import Array, Planes

DEFAULT_INDEX = 2.0  # that of a response's signal, unless the user gave a spectrum
TYPICAL_INDEX = 2.3


def power_law_integral(low: Any, high: Any, index: Any) -> Any:
    """Return the integral of E^-index from ``low`` to ``high``."""
    span = np.log(high / low)
    return low ** (1 - index) * span * special.exprel((1 - index) * span)


class Spectra:
    """What each plane makes of a power law.

    Attributes
    ----------
    edges : numpy.ndarray or None
        The edges of the bins of true energy in TeV, if a spectrum can be folded.
    yields : numpy.ndarray or None
        As in `Response`. Without a response, each plane sees just its own energies,
        and an index only tilts the planes' shares against each other.
    energy_range : tuple of float or None
        The energies between which a flux counts.
    pivot : float
        The energy in TeV at which a typical source is best measured.
    log_energies : numpy.ndarray
        For each plane, ln of its energy over the pivot.
    has_bins : bool
        Whether the planes lie at several energies, and so can tell an index.
    """

    def __init__(
        self, planes: Planes, signals: Array, energy_range: tuple[float, float] | None
    ) -> None:
        """Take the planes, and the mean counts in each of a source of unit flux."""
        self.edges, self.yields = planes.response.true_edges, planes.response.yields
        self.energy_range, self.pivot = energy_range, 1.0
        self.log_energies, self.has_bins = np.zeros(len(planes)), False
        energies, seen = planes.energies, signals > 0
        if energies is not None and np.min(energies) > 0 and seen.any():
            self.energy_range = energy_range or (energies.min(), energies.max())
            logs = np.log(energies).mean(axis=1)
            pixels = np.maximum(planes.mask.sum(axis=(1, 2)), 1)
            levels = np.maximum(planes.background.sum(axis=(1, 2)) / pixels, 1e-30)
            # Between the weights of a bright source and of a faint one.
            typical = signals * np.exp((DEFAULT_INDEX - TYPICAL_INDEX) * logs)
            weights = typical * np.minimum(
                typical / levels, np.median(typical / levels)
            )
            middle = float(np.average(logs, weights=weights + 1e-30 * typical))
            self.pivot, self.log_energies = math.exp(middle), logs - middle
            self.has_bins = bool(np.ptp(logs[seen]) > 0)
            if self.yields is None:
                self._own_energies(energies)
        elif self.edges is not None:
            self.energy_range = energy_range or (self.edges[0], self.edges[-1])
        if self.yields is None:
            self.edges = None

    def _own_energies(self, energies: Array) -> None:
        assert self.energy_range is not None
        self.edges = edges = np.unique(energies)
        inside = (energies[:, :1] <= edges[:-1]) & (edges[1:] <= energies[:, 1:])
        shares = power_law_integral(energies[:, 0], energies[:, 1], DEFAULT_INDEX)
        shares /= power_law_integral(*self.energy_range, DEFAULT_INDEX)
        self.yields = (inside / shares[:, None])[None]

    def flux_per_norm(self, index: float) -> float:
        """Return the flux of a power law whose E dN/dE is 1 at the pivot."""
        if self.edges is None or self.energy_range is None or math.isnan(index):
            return 1.0
        low, high = (math.log(energy / self.pivot) for energy in self.energy_range)
        power = 1 - index or 1e-12
        return math.exp(power * low) * math.expm1(power * (high - low)) / power
