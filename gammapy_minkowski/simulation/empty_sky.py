"""Scan simulated empty skies in the way that a result's counts were scanned."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from gammapy.maps import WcsGeom
from gammapy.utils import parallel, pbar
from numpy.typing import NDArray
from tqdm.auto import tqdm

from ..estimators.minkowski.scan_inputs import ScanInputs
from ..inputs.field import Field
from ..inputs.masks import to_mask
from ..stats.windows.scan import make_scanner, scan
from ..utils.checks import check_integer, root_seed
from ..utils.parallel import check_backend, run_tasks

MAX_SIMULATIONS = 10**7
_STREAM = 0xE5  # keeps our skies apart from one that the user drew with the same seed
_BATCH_ON_RAY = 16  # each task there prepares the table anew

Summary = Callable[[NDArray[np.float64]], Any]


def selection(name: str, value: Any, geom: WcsGeom, *, inside: bool) -> NDArray[Any]:
    """Return the pixels that a mask argument leaves, as a stack of images."""
    chosen = True if value is None else to_mask(name, value, geom, inside=inside)
    return Field.images(np.broadcast_to(chosen, geom.data_shape))


def was_scaled(inputs: ScanInputs, part: NDArray[np.bool_]) -> bool:
    """Return whether each image's expectation adds up to its counts in ``part``."""
    known = 0 if inputs.known is None else inputs.known
    observed, expected = (
        _totals(data, part) for data in (inputs.counts, inputs.background + known)
    )
    return bool(np.allclose(observed, expected, rtol=1e-9, atol=0))


def _totals(data: NDArray[Any], part: NDArray[np.bool_]) -> NDArray[np.float64]:
    return np.asarray(data.sum(axis=(1, 2), where=part, dtype=np.float64))


@dataclass(frozen=True)
class EmptySky:
    """The null hypothesis of a result: its background and known sources alone.

    With a ``reference``, the background is scaled anew to each simulation's counts
    in those pixels.
    """

    inputs: ScanInputs
    reference: NDArray[np.bool_] | None

    def deviation_strength(self, seed: int, number: int) -> NDArray[np.float64]:
        """Draw and scan one sky, with random numbers that no other one shares."""
        _, background, known, settings, _, wrap, dos = self.inputs
        generator = np.random.default_rng(
            np.random.SeedSequence(seed, spawn_key=(_STREAM, number))
        )
        expected = background if known is None else np.maximum(background + known, 0)
        counts = generator.poisson(expected)
        if self.reference is not None:
            background = background * self._norms(counts, self.reference)[:, None, None]
        scan_seed = root_seed(generator)
        maps = scan(
            counts, background, known, settings, seed=scan_seed, dos=dos, wrap=wrap
        )
        return maps["deviation_strength"]

    def _norms(self, counts: NDArray[Any], part: NDArray[np.bool_]) -> NDArray[Any]:
        known = 0 if self.inputs.known is None else self.inputs.known
        events = _totals(counts - known, part)
        shape = _totals(self.inputs.background, part)
        # The estimator would refuse a sky without events; half of one stands in.
        return np.where(events > 0, events, 0.5) / np.where(shape > 0, shape, 1)

    def simulate(
        self,
        summary: Summary,
        n_simulations: int,
        *,
        random_state: Any,
        n_jobs: int | None,
        backend: str | None,
    ) -> NDArray[np.float64]:
        """Return ``summary`` of each simulation's deviation strength, one a row."""
        n_jobs = parallel.N_JOBS_DEFAULT if n_jobs is None else n_jobs
        how: dict[str, Any] = {
            "n_jobs": check_integer("n_jobs", n_jobs, 1),
            "backend": check_backend(backend),
        }
        seed, progress = root_seed(random_state), bool(pbar.SHOW_PROGRESS_BAR)
        inputs = self.inputs
        if inputs.settings.is_calibrated:  # once, rather than in every thread
            make_scanner(
                inputs.background,
                inputs.settings,
                seed=0,
                dos=inputs.dos,
                progress=progress,
                **how,
            )
        size = _BATCH_ON_RAY if backend else 1
        numbers = range(n_simulations)
        batches = (numbers[start : start + size] for start in numbers[::size])
        rows: list[Any] = []
        # Minutes of silence look like a hang: unless asked for, show it on a terminal.
        with tqdm(
            desc="Simulate", total=n_simulations, disable=False if progress else None
        ) as bar:
            shared = (self, seed, summary)
            for batch in run_tasks(_summarise, batches, shared=shared, **how):
                rows += batch
                bar.update(len(batch))
        return np.array(rows, dtype=np.float64)


def _summarise(numbers: range, sky: EmptySky, seed: int, summary: Summary) -> list[Any]:
    return [summary(sky.deviation_strength(seed, number)) for number in numbers]
