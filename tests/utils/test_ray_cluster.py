"""The routes to Ray, on a stand-in that starts nothing."""

import os
import sys
from unittest import mock

import pytest
from gammapy.utils.parallel import ParallelBackendEnum

from gammapy_minkowski import DensityOfStates
from gammapy_minkowski.estimators.base import check_execution
from gammapy_minkowski.utils import ray_cluster
from gammapy_minkowski.utils.parallel import Execution, run_tasks


@pytest.fixture
def ray(monkeypatch):
    fake = mock.MagicMock(__version__="2.40")
    fake.is_initialized = lambda: fake.init.called
    fake.cluster_resources.return_value = {"CPU": 1}
    private = fake._private
    modules = {
        "ray": fake,
        "ray._private": private,
        "ray._private.node": private.node,
        "ray._private.ray_constants": private.ray_constants,
    }
    for name, module in modules.items():
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(12), raising=False)
    return fake


@pytest.mark.parametrize("address", [None, "", " ", "local"])
def test_without_an_address_the_start_is_guarded(ray, monkeypatch, address):
    def check_guards(**options):
        assert ray._private.ray_constants.ENABLE_RAY_CLUSTER is False
        assert ray._private.node.Node.start_api_server is not start_api_server
        assert os.environ["RAY_USAGE_STATS_ENABLED"] == "0"

    start_api_server = ray._private.node.Node.start_api_server
    ray.init.side_effect = check_guards
    if address is not None:
        monkeypatch.setenv("RAY_ADDRESS", address)
    ray_cluster.connect(3)
    ray.init.assert_called_once_with(
        address="local",
        num_cpus=3,
        include_dashboard=False,
        _node_ip_address="127.0.0.1",
    )


def test_nothing_starts_if_a_guard_is_missing(ray):
    del ray._private.node.Node.start_api_server
    with pytest.raises(ImportError, match="cannot keep a cluster"):
        ray_cluster.connect(1)
    ray.init.assert_not_called()


def test_an_address_is_joined_once(ray, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "auto")
    ray_cluster.connect(1)
    ray_cluster.connect(1)
    ray.init.assert_called_once_with(address="auto")


def test_an_interrupt_cancels_the_unfinished_tasks(ray):
    ray.remote.return_value.remote = lambda task: task
    ray.get.side_effect = [0, 1, KeyboardInterrupt]
    with pytest.raises(KeyboardInterrupt):
        list(run_tasks(abs, range(100), backend="ray"))
    assert sorted(call.args[0] for call in ray.cancel.mock_calls) == [2, 3, 4, 5, 6]


def test_ray_gets_all_cores_unless_told_otherwise(ray):
    assert [check_execution(n, "ray").n_jobs for n in (None, 1, 3)] == [12, 1, 3]
    ray.get.side_effect = KeyboardInterrupt
    with pytest.raises(KeyboardInterrupt):
        DensityOfStates.wang_landau(3, parallel_backend="ray")
    assert ray.init.call_args.kwargs["num_cpus"] == 12


@pytest.mark.parametrize(
    "name", ["multiprocessing", ParallelBackendEnum.multiprocessing]
)
def test_gammapys_own_backend_means_threads(name):
    assert check_execution(2, name) == Execution(2, None)
    assert check_execution(None, name).n_jobs == 1
