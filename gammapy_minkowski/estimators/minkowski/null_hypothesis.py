"""Scan simulated empty skies in the way that a result's counts were scanned."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from ...stats.minkowski.footprint import window_sums
from ...stats.minkowski.scan import make_scanner, scan
from ...utils.checks import root_seed
from ...utils.parallel import Execution
from .. import null_check, whole_map
from ..result import EstimatorMaps
from .scan_inputs import ScanInputs


@dataclasses.dataclass(frozen=True)
class ScanStatistic:
    """The ``summary`` of the deviation strengths of an empty sky."""

    inputs: ScanInputs
    summary: Callable[[NDArray[np.float64]], Any]

    def prepare(self, execution: Execution) -> None:
        """Calibrate once, rather than in every thread."""
        _, background, _, settings, _, _, dos = self.inputs
        if settings.is_calibrated:
            how = dataclasses.asdict(execution)
            make_scanner(background, settings, seed=0, dos=dos, **how)

    def __call__(
        self,
        counts: NDArray[Any],
        background: NDArray[Any],
        generator: np.random.Generator,
    ) -> Any:
        """Scan the counts, with a seed of their own."""
        _, _, known, settings, _, wrap, dos = self.inputs
        seed = root_seed(generator)
        maps = scan(counts, background, known, settings, seed=seed, dos=dos, wrap=wrap)
        return self.summary(maps["deviation_strength"])


def whole_map_p_value(
    maps: EstimatorMaps,
    inputs: ScanInputs,
    n_simulations: int,
    *,
    mask: Any,
    exclusion_mask: Any,
    random_state: Any,
    execution: Execution,
) -> whole_map.WholeMapPValue:
    """Do the work of `MinkowskiMaps.whole_map_p_value`."""
    searched = maps._searched(mask)
    peak = functools.partial(np.max, where=searched, initial=0.0)
    return whole_map.whole_map_p_value(
        float(peak(maps._images("deviation_strength"))),
        maps._empty_sky(exclusion_mask),
        ScanStatistic(inputs, peak),
        n_simulations,
        random_state=random_state,
        execution=execution,
        n_tests=int(searched.sum()) if inputs.settings.gives_p_values else None,
    )


def clear_windows(
    excluded: NDArray[np.bool_], footprint: NDArray[np.bool_], wrap: bool
) -> NDArray[np.bool_]:
    """Return the pixels of a stack of images whose window holds no excluded one."""
    none, margins = (0, 0), (len(footprint) // 2, (len(footprint) - 1) // 2)
    padded = np.pad(excluded, (none, none, margins), "wrap" if wrap else "constant")
    padded = np.pad(padded, (none, margins, none))
    return ~np.stack([window_sums(image, footprint) for image in padded])


def plot_null_check(
    maps: EstimatorMaps,
    inputs: ScanInputs,
    exclusion_mask: Any,
    *,
    n_simulations: int,
    ax: Axes | None,
    random_state: Any,
    execution: Execution,
) -> Axes:
    """Do the work of `MinkowskiMaps.plot_null_check`."""
    settings = inputs.settings
    excluded, sky = maps._excluded(exclusion_mask)
    clear = clear_windows(excluded, settings.footprint, inputs.wrap)
    # The mean of several realisations is a p-value only after a factor e.
    offset = math.log10(math.e) if settings.n_realizations > 1 else 0.0
    neg_log_p = functools.partial(np.add, -offset)
    return null_check.plot_null_check(
        neg_log_p(maps._images("deviation_strength")),
        clear & (inputs.background > 0),
        sky,
        ScanStatistic(inputs, neg_log_p),
        n_simulations=n_simulations,
        ax=ax,
        random_state=random_state,
        execution=execution,
        test="window",
    )
