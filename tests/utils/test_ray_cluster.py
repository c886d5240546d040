"""The routes to Ray, on a stand-in that starts nothing."""

import os
import sys
from unittest import mock

import pytest
from gammapy.utils.parallel import ParallelBackendEnum
from local_ray import start_local

from gammapy_minkowski.estimators.base import check_execution
from gammapy_minkowski.utils.parallel import Execution, available_backend, run_tasks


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
def test_without_a_cluster_threads_do_the_work(ray, monkeypatch, caplog, address):
    if address is not None:
        monkeypatch.setenv("RAY_ADDRESS", address)
    with caplog.at_level("INFO"):
        assert list(run_tasks(abs, [-1, -2], n_jobs=2, backend="ray")) == [1, 2]
    assert "no Ray cluster" in caplog.text
    ray.init.assert_not_called()
    ray.remote.assert_not_called()


def test_the_start_of_the_tests_own_cluster_is_guarded(ray):
    def check_guards(**options):
        assert ray._private.ray_constants.ENABLE_RAY_CLUSTER is False
        assert ray._private.node.Node.start_api_server is not start_api_server
        assert os.environ["RAY_USAGE_STATS_ENABLED"] == "0"

    start_api_server = ray._private.node.Node.start_api_server
    ray.init.side_effect = check_guards
    start_local(ray, 3)
    ray.init.assert_called_once_with(
        address="local",
        num_cpus=3,
        include_dashboard=False,
        _node_ip_address="127.0.0.1",
    )


def test_nothing_starts_if_a_guard_is_missing(ray):
    del ray._private.node.Node.start_api_server
    with pytest.raises(ImportError, match="cannot keep a cluster"):
        start_local(ray, 1)
    ray.init.assert_not_called()


def test_an_address_is_joined_once(ray, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "auto")
    assert [available_backend("ray") for _ in range(2)] == ["ray", "ray"]
    ray.init.assert_called_once_with(address="auto")


def test_an_interrupt_cancels_the_unfinished_tasks(ray):
    ray.is_initialized = lambda: True
    ray.remote.return_value.remote = lambda task: task
    ray.get.side_effect = [0, 1, KeyboardInterrupt]
    with pytest.raises(KeyboardInterrupt):
        list(run_tasks(abs, range(100), backend="ray"))
    assert sorted(call.args[0] for call in ray.cancel.mock_calls) == [2, 3, 4, 5, 6]


def test_threads_in_place_of_ray_get_all_cores_unless_told_otherwise(ray):
    assert [check_execution(n, "ray").n_jobs for n in (None, 1, 3)] == [12, 1, 3]


@pytest.mark.parametrize(
    "name", ["multiprocessing", ParallelBackendEnum.multiprocessing]
)
def test_gammapys_own_backend_means_threads(name):
    assert check_execution(2, name) == Execution(2, None)
    assert check_execution(None, name).n_jobs == 1
