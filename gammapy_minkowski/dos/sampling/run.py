"""Estimate a range of areas, on threads or Ray, from a checkpoint.

A job is the areas of one sampler. It goes to a worker for a short time and comes back
with its state, so Ctrl-C is prompt and only this process needs the checkpoint folder.
The record ``state-A`` holds a job under way, and ``area-A`` a finished area.
"""

import time
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from ...utils.checks import check_choice, check_integer, check_number, root_seed
from ...utils.files import PathLike
from ...utils.parallel import available_backend, check_backend, check_n_jobs, run_tasks
from ..checkpoint import Checkpoint, Record, claimed
from ..columns import MAX_WINDOW, MIN_WINDOW
from ..table_file import COLUMNS
from .base import Sampler, Settings
from .few_pixels import count_area, is_countable
from .paper import PaperSampler
from .transition_matrix import TransitionMatrixSampler

SAMPLERS: dict[str, type[Sampler]] = {
    "transition-matrix": TransitionMatrixSampler,
    "paper": PaperSampler,
}
SECONDS_A_TURN = {None: 0.3, "ray": 20.0}  # on Ray, the state travels at each turn
SECONDS_BETWEEN_SAVES = 60.0
_ADVICE = "delete that file, and only its areas are made again"


class _Job(NamedTuple):
    area: int
    state: Record | None = None
    results: list[Record] | None = None


def check_settings(
    window: Any, schedule: Any, precision: Any, n_runs: Any, random_state: Any
) -> Settings:
    """Return the settings of a run, or refuse them."""
    return Settings(
        check_integer("window", window, MIN_WINDOW, MAX_WINDOW),
        check_choice("schedule", schedule, tuple(SAMPLERS)),
        check_number("precision", precision, 1e-4, 1, bounds="[)"),
        check_integer("n_runs", n_runs, 3, 100),
        root_seed(random_state),
    )


def _open_checkpoint(
    folder: PathLike | None, settings: Settings, areas: range, any_seed: bool
) -> tuple[Checkpoint | None, Settings]:
    """Return a run's checkpoint and settings; ``any_seed`` accepts the stored seed."""
    if folder is None:
        return None, settings
    store = Checkpoint(
        folder,
        {"method": "wang-landau", **settings._asdict(), "areas": [areas[0], areas[-1]]},
        unchecked=["random_state"] if any_seed else [],
        advice=_ADVICE,
    )
    return store, settings._replace(random_state=store.settings["random_state"])


def sample_areas(
    settings: Settings,
    areas: range,
    *,
    checkpoint: PathLike | None,
    any_seed: bool = False,
    n_jobs: Any,
    parallel_backend: Any,
    progress: bool,
) -> tuple[Record, Settings]:
    """Return the table's columns for ``areas``, and the settings that made them."""
    backend = check_backend(parallel_backend)
    n_jobs = check_n_jobs(n_jobs, backend)
    backend = available_backend(backend)
    with claimed(checkpoint):
        store, settings = _open_checkpoint(checkpoint, settings, areas, any_seed)
        return _sample(settings, areas, store, n_jobs, backend, progress), settings


def _sample(
    settings: Settings,
    areas: range,
    store: Checkpoint | None,
    n_jobs: int,
    backend: str | None,
    progress: bool,
) -> Record:
    done = {}
    for area in areas:
        if is_countable(settings.window, area):
            done[area] = count_area(settings.window, area)
        elif store and store.has(f"area-{area}"):
            done[area] = store.load(f"area-{area}", COLUMNS)
    missing = set(areas) - set(done)
    with (
        tqdm(
            desc="Areas", total=len(areas), initial=len(done), disable=not progress
        ) as bar,
        # This keeps the rounding, and so the walks, the same for any number of cores.
        threadpool_limits(1, user_api="blas"),
    ):
        for area, columns in _run_jobs(settings, missing, store, n_jobs, backend):
            done[area] = columns
            bar.update()
    return {
        name: np.concatenate([done[area][name] for area in areas]) for name in COLUMNS
    }


def _run_jobs(
    settings: Settings,
    areas: set[int],
    store: Checkpoint | None,
    n_jobs: int,
    backend: str | None,
) -> Iterator[tuple[int, Record]]:
    """Yield each of ``areas`` once it is finished and saved."""
    sampler = SAMPLERS[settings.schedule]
    waiting: deque[_Job] = deque()
    # The jobs start at fixed areas, so that no number depends on the range asked for.
    for first in sorted({area - area % sampler.n_areas for area in areas}):
        if store and store.has(f"state-{first}"):
            waiting.appendleft(_Job(first, store.load(f"state-{first}", sampler.keys)))
        else:
            waiting.append(_Job(first))

    def take_waiting() -> Iterator[_Job]:
        while waiting:
            yield waiting.popleft()

    saved_at: dict[int, float] = {}
    shared = (settings, SECONDS_A_TURN[backend])
    while waiting:
        for job in run_tasks(
            _take_turn, take_waiting(), shared=shared, n_jobs=n_jobs, backend=backend
        ):
            if job.state is not None:
                waiting.appendleft(job)  # few jobs are under way, which saves memory
                now = time.monotonic()
                age = now - saved_at.setdefault(job.area, now)
                if store and age >= SECONDS_BETWEEN_SAVES:
                    store.save(f"state-{job.area}", job.state)
                    saved_at[job.area] = now
                continue
            for area, columns in enumerate(job.results or [], start=job.area):
                if area in areas:
                    if store:
                        store.save(f"area-{area}", columns)
                    yield area, columns
            if store:
                store.delete(f"state-{job.area}")


def _take_turn(job: _Job, settings: Settings, seconds: float) -> _Job:
    """Work on a job for about ``seconds``; where it stops changes no result."""
    sampler = SAMPLERS[settings.schedule](settings, job.area, job.state)
    end = time.monotonic() + seconds
    with threadpool_limits(1, user_api="blas"):  # again, for a worker of Ray
        while (results := sampler.step()) is None:
            if time.monotonic() >= end:
                return _Job(job.area, state=sampler.state)
    return _Job(job.area, results=results)
