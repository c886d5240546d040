"""Reach a Ray cluster, or start one that stays on this machine."""

import os
from contextlib import ExitStack
from typing import Any


def import_ray() -> Any:
    """Return Ray, or say how to install it."""
    try:
        import ray
    except ImportError as error:
        raise ImportError(
            "parallel_backend='ray' needs Ray: run pip install ray, or install "
            "gammapy-minkowski with its extra [ray]"
        ) from error
    return ray


def connect(n_cpus: int) -> Any:
    """Return Ray, connected: as it is, to ``RAY_ADDRESS``, or to a new local cluster.

    ``n_cpus`` only sizes a cluster that has to be started.
    """
    ray = import_ray()
    if not ray.is_initialized():
        address = os.environ.get("RAY_ADDRESS", "").strip()
        if address in ("", "local"):
            _start_local(ray, n_cpus)
        else:
            ray.init(address=address)
    return ray


def _start_local(ray: Any, n_cpus: int) -> None:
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
