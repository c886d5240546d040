"""The acceptance corrections on a simulated field (Klatt & Mecke II, Appendix A)."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gammapy.maps import Map, WcsGeom
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..estimators.minkowski.estimator import MinkowskiMapEstimator
from ..estimators.minkowski.result import MinkowskiMaps
from ..plotting.sky import draw_image, layout
from ..simulation.profiles import FWHM_PER_SIGMA
from ..simulation.sources import make_source, simulate_counts

SIDE = 90
WINDOW = 6
LEVEL = 100.0
SPACING = 30
SIGMA = 2.0
PEAK = 26.0
SOURCES = {"central": (0, 0), "side": (1, 0), "corner": (1, 1)}  # in grid steps

_CENTER = (SIDE - 1) / 2
_CORRECTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "filling": ("Filling", {"acceptance_correction": "global"}),
    "target": (
        "Target 0.5",
        {"acceptance_correction": "global", "target_acceptance": 0.5},
    ),
    "local": ("Local", {}),
}
_STEPS = list(itertools.product((-1, 0, 1), repeat=2))


def _distance(steps: tuple[int, ...]) -> NDArray[np.float64]:
    """Return each pixel's distance from a point of the sources' grid."""
    y, x = np.indices((SIDE, SIDE)) - _CENTER
    return np.asarray(np.hypot(y - SPACING * steps[0], x - SPACING * steps[1]))


def _acceptance(radius: Any) -> Any:
    return 0.5 ** ((radius / SPACING) ** 2)


class DemoField:
    """Nine sources, each as significant as the others, under a falling acceptance."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.acceptance = _acceptance(_distance((0, 0)))
        geom = WcsGeom.create(npix=SIDE, binsz=0.02, proj="TAN")
        self.sources = np.zeros((SIDE, SIDE))
        for steps in _STEPS:
            peak = PEAK / math.sqrt(_acceptance(SPACING * math.hypot(*steps)))
            y, x = (_CENTER + SPACING * step for step in steps)
            self.sources += make_source(
                geom,
                "gaussian",
                peak * 2 * math.pi * SIGMA**2,
                width=SIGMA * FWHM_PER_SIGMA,
                position=geom.wcs.pixel_to_world(x, y),
            ).data
        self.background = Map.from_geom(geom, data=LEVEL * self.acceptance)
        seen = Map.from_geom(geom, data=self.sources * self.acceptance)
        self.counts = simulate_counts(self.background, seen, random_state=seed)

    def scan(
        self, correction: str, n_realizations: int = 1, n_jobs: int = 1
    ) -> MinkowskiMaps:
        """Scan with the paper's 200 trials and one of its three corrections."""
        estimator = MinkowskiMapEstimator(
            WINDOW,
            n_trials=200,
            background_model="fixed",
            n_realizations=n_realizations,
            random_state=self.seed,
            n_jobs=n_jobs,
            **_CORRECTIONS[correction][1],
        )
        return estimator.run(self.counts, background=self.background)

    def plot(self, results: Mapping[tuple[str, str], MinkowskiMaps]) -> Figure:
        """Show the field above the results, whose keys are correction and kind."""
        figure = Figure((12, 10.4), layout=layout())
        axes = figure.subplots(3, 3, sharex=True, sharey=True)
        draw_image(axes[0, 0], LEVEL + self.sources, "Sky: expected counts", "viridis")
        draw_image(axes[0, 1], self.acceptance, "Acceptance", "viridis")
        draw_image(axes[0, 2], self.counts.data, "Counts", "viridis")
        top = max(maps["deviation_strength"].data.max() for maps in results.values())
        for column, (correction, (label, _)) in enumerate(_CORRECTIONS.items()):
            for row, kind in enumerate(("single", "mean"), start=1):
                maps = results[correction, kind]
                n = maps.meta["settings"]["n_realizations"]
                title = f"{label}: D, " + (f"mean of {n}" if n > 1 else "one map")
                strength = maps["deviation_strength"].data
                norm = Normalize(0, top)
                draw_image(axes[row, column], strength, title, "inferno", norm)
        figure.supxlabel("Pixel x", fontsize="medium")
        figure.supylabel("Pixel y", fontsize="medium")
        figure.suptitle(
            f"Deviation strength D under three acceptance corrections (window {WINDOW})"
        )
        return figure


def source_peaks(maps: MinkowskiMaps) -> list[float]:
    """Return the mean peak D within 3 pixels of each kind of source in `SOURCES`."""
    strength = maps["deviation_strength"].data
    peaks: dict[float, list[float]] = {}
    for steps in _STEPS:
        peak = strength[_distance(steps) <= 3].max()
        peaks.setdefault(math.hypot(*steps), []).append(peak)
    return [float(np.mean(peaks[math.hypot(*steps)])) for steps in SOURCES.values()]
