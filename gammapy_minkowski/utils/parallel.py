"""Run tasks on threads or on Ray, and hand their results back in order."""

import itertools
import logging
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from importlib import import_module
from typing import Any, TypeVar

from .checks import check_choice, check_integer
from .healpy_extra import import_extra

log = logging.getLogger(__name__)

_T = TypeVar("_T")
_R = TypeVar("_R")
_worker = threading.local()
_times_told = itertools.count()


class _DefaultJobs(int):
    """A number of jobs that the user has not chosen."""


DEFAULT_JOBS = _DefaultJobs(1)


@dataclass(frozen=True)
class Execution:
    """How work is run: on how many threads or on Ray, and whether progress shows."""

    n_jobs: int = 1
    backend: str | None = None
    progress: bool = False

    def run(
        self,
        function: Callable[..., _R],
        tasks: Iterable[Any],
        shared: tuple[Any, ...] = (),
    ) -> Iterator[_R]:
        """Yield ``function(task, *shared)`` for each task; see `run_tasks`."""
        return run_tasks(
            function, tasks, shared=shared, n_jobs=self.n_jobs, backend=self.backend
        )


def check_backend(backend: Any) -> str | None:
    """Return ``"ray"``, or `None` for threads.

    Gammapy's ``"multiprocessing"`` means threads too: they do the same work, and start
    much sooner.
    """
    name, choices = getattr(backend, "value", backend), ("multiprocessing", "ray")
    if name is None or check_choice("parallel_backend", name, choices) != "ray":
        return None
    import_extra("ray", "parallel_backend='ray' needs", "ray")
    return "ray"


def available_backend(backend: str | None) -> str | None:
    """Return ``"ray"`` if that is asked for and the user has a cluster, else `None`.

    The cluster is that of ``ray.init()`` or of ``RAY_ADDRESS``. None is ever started.
    """
    if backend != "ray" or (ray := import_module("ray")).is_initialized():
        return backend
    if (address := os.environ.get("RAY_ADDRESS", "").strip()) not in ("", "local"):
        ray.init(address=address)
        return backend
    log.log(
        logging.INFO if next(_times_told) else logging.WARNING,
        "There is no Ray cluster (ray.init() or RAY_ADDRESS), so threads do the work",
    )
    return None


def check_n_jobs(n_jobs: Any, backend: str | None) -> int:
    """Return the number of jobs; `DEFAULT_JOBS` is 1, or all cores in place of Ray."""
    if isinstance(n_jobs, _DefaultJobs) and backend == "ray":
        affinity = getattr(os, "sched_getaffinity", None)  # Linux only
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    return check_integer("n_jobs", n_jobs, 1)


def run_tasks(
    function: Callable[..., _R],
    tasks: Iterable[Any],
    *,
    shared: tuple[Any, ...] = (),
    n_jobs: int = 1,
    backend: str | None = None,
) -> Iterator[_R]:
    """Yield ``function(task, *shared)`` for each task, in order.

    Only a few tasks are under way at a time, which bounds the memory and makes
    Ctrl-C prompt. On Ray, ``shared`` is sent once, the arrays in it arrive
    read-only, and ``n_jobs`` counts only if there is no cluster.
    """
    if available_backend(backend) == "ray":
        yield from _run_on_ray(function, tasks, shared)
    elif n_jobs == 1:
        yield from (function(task, *shared) for task in tasks)
    else:
        abandoned = threading.Event()
        pool = ThreadPoolExecutor(
            n_jobs, initializer=setattr, initargs=(_worker, "abandoned", abandoned)
        )
        try:
            futures = (pool.submit(function, task, *shared) for task in tasks)
            yield from (future.result() for future in _ahead(futures, 2 * n_jobs))
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)


def stop_if_abandoned() -> None:
    """End a long task early, if Ctrl-C or an error has ended the run of its thread."""
    if hasattr(_worker, "abandoned") and _worker.abandoned.is_set():
        raise CancelledError


def _ahead(items: Iterator[_T], depth: int) -> Iterator[_T]:
    """Yield ``items``, having drawn ``depth`` more of them already."""
    queue = deque(itertools.islice(items, depth))
    while queue:
        queue.extend(itertools.islice(items, 1))
        yield queue.popleft()


def _run_on_ray(
    function: Callable[..., _R], tasks: Iterable[Any], shared: tuple[Any, ...]
) -> Iterator[_R]:
    ray = import_module("ray")
    remote = ray.remote(function)
    handles = [ray.put(item) for item in shared]
    depth = 4 * max(1, int(ray.cluster_resources().get("CPU", 1)))
    unfinished: deque[Any] = deque()

    def submit(task: Any) -> Any:
        unfinished.append(remote.remote(task, *handles))
        return unfinished[-1]

    try:
        for reference in _ahead(map(submit, tasks), depth):
            result = ray.get(reference)
            unfinished.popleft()
            yield result
    finally:
        # Ray would go on with them after Ctrl-C or an error. Compiled code does not
        # see an interrupt, so a task that runs is ended with its worker.
        while unfinished and ray.is_initialized():
            ray.cancel(unfinished.pop(), force=True)
