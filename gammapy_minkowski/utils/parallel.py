"""Run tasks on threads or on Ray, and hand their results back in order."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, TypeVar

from .checks import check_choice

_T = TypeVar("_T")
_R = TypeVar("_R")
_worker = threading.local()


def check_backend(backend: Any) -> str | None:
    """Return ``"ray"``, or `None` for threads."""
    if backend is None:
        return None
    check_choice("parallel_backend (None is threads)", backend, ("ray",))
    _import_ray()
    return "ray"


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
    read-only, and ``n_jobs`` only sizes a cluster that has to be started.
    """
    if backend == "ray":
        yield from _run_on_ray(function, tasks, shared, n_jobs)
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


def _ahead(items: Iterable[_T], depth: int) -> Iterator[_T]:
    """Yield ``items``, having drawn ``depth`` more of them already."""
    queue: deque[_T] = deque()
    for item in items:
        queue.append(item)
        if len(queue) > depth:
            yield queue.popleft()
    yield from queue


def _import_ray() -> Any:
    try:
        import ray
    except ImportError as error:
        raise ImportError(
            "parallel_backend='ray' needs Ray: run pip install ray, or install "
            "gammapy-minkowski with its extra [ray]"
        ) from error
    return ray


def _start_local_ray(ray: Any, n_cpus: int) -> None:
    """Start a cluster that listens on 127.0.0.1 alone, and contacts nobody.

    Ray's options do not suffice for that. It swaps 127.0.0.1 for the outward address
    unless a switch was off on import, and even without a dashboard and usage reports
    it starts a process that probes the metadata services of cloud providers. Both are
    turned off inside Ray, for this call; if that fails, nothing is started.
    """
    from unittest import mock

    switches = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
    }
    with ExitStack() as stack:
        try:
            for patch in (
                mock.patch.dict(os.environ, switches),
                mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False),
                mock.patch("ray._private.node.Node.start_api_server"),
            ):
                stack.enter_context(patch)
        except (AttributeError, ImportError) as error:
            raise ImportError(
                f"cannot keep a cluster of Ray {ray.__version__} to this machine; "
                "start one yourself with ray.init() or set RAY_ADDRESS, and run again"
            ) from error
        ray.init(
            address="local",
            num_cpus=n_cpus,
            include_dashboard=False,
            _node_ip_address="127.0.0.1",
        )


def _run_on_ray(
    function: Callable[..., _R],
    tasks: Iterable[Any],
    shared: tuple[Any, ...],
    n_jobs: int,
) -> Iterator[_R]:
    ray = _import_ray()
    if not ray.is_initialized():
        if os.environ.get("RAY_ADDRESS", "local") != "local":
            ray.init()
        else:
            _start_local_ray(ray, n_jobs)
    remote = ray.remote(function)
    handles = [ray.put(item) for item in shared]
    depth = 4 * max(1, int(ray.cluster_resources().get("CPU", 1)))
    references = (remote.remote(task, *handles) for task in tasks)
    yield from (ray.get(reference) for reference in _ahead(references, depth))
