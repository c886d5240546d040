"""A Ray cluster for tests, which stays on this machine. Start none in another way."""

import gc
import os
import warnings
from contextlib import ExitStack, contextmanager
from unittest import mock

import pytest


@contextmanager
def local_cluster(n_cpus=2):
    """Yield Ray with a cluster from `start_local`, or skip the test without Ray."""
    ray = pytest.importorskip("ray")
    # Ray leaves its log files and child processes to the garbage collector.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResourceWarning)
        warnings.simplefilter("ignore", FutureWarning)
        try:
            start_local(ray, n_cpus)
            yield ray
        finally:
            ray.shutdown()
            gc.collect()


def start_local(ray, n_cpus):
    """Start a cluster that listens on 127.0.0.1 alone, and contacts nobody.

    Ray's options do not suffice for that. It swaps 127.0.0.1 for the outward address
    unless a switch was off on import, and even without a dashboard and usage reports
    it starts a process that probes the metadata services of cloud providers. Both are
    turned off inside Ray, for this call; if that fails, nothing is started.
    """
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
                f"cannot keep a cluster of Ray {ray.__version__} to this machine"
            ) from error
        ray.init(
            address="local",
            num_cpus=n_cpus,
            include_dashboard=False,
            _node_ip_address="127.0.0.1",
        )
