import os
import signal
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from local_ray import local_cluster

from gammapy_minkowski.stats.minkowski import scan as scan_module
from gammapy_minkowski.stats.minkowski.settings import ScanSettings
from gammapy_minkowski.utils.parallel import check_backend, run_tasks, stop_if_abandoned


def test_results_keep_their_order_and_few_tasks_run_ahead():
    drawn = []
    tasks = (drawn.append(task) or task for task in range(100))
    results = run_tasks(pow, tasks, shared=(2,), n_jobs=2)
    assert next(results) == 0
    assert len(drawn) < 10
    assert list(results) == [task**2 for task in range(1, 100)]


def test_an_interrupt_ends_the_tasks_that_run():
    started, finished = threading.Event(), []

    def work(task):
        if task == 0:
            started.wait(30)
            raise KeyboardInterrupt
        started.set()
        for _ in range(3000):
            stop_if_abandoned()
            time.sleep(0.01)
        finished.append(task)

    with pytest.raises(KeyboardInterrupt):
        list(run_tasks(work, range(4), n_jobs=2))
    assert not finished


def test_without_ray_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    with pytest.raises(ImportError, match=r"pip install ray.*\[ray\]"):
        check_backend("ray")


def test_ray_gives_the_same_map_though_a_worker_dies(monkeypatch, tmp_path):
    background = np.linspace(1, 3, 40) * np.ones((1, 40, 1))
    counts = np.random.default_rng(0).poisson(background)
    arguments = (counts, background, None, ScanSettings(5))
    expected = scan_module.scan(*arguments, seed=1)
    scan_tile, marker = scan_module.scan_tile, tmp_path / "killed"

    def die_once_halfway(tile, scanner):
        if tile.rows.start == tile.columns.start == 20 and not marker.exists():
            marker.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return scan_tile(tile, scanner)

    monkeypatch.setattr(scan_module, "scan_tile", die_once_halfway)
    with local_cluster() as ray:
        maps = scan_module.scan(
            *arguments, seed=1, backend="ray", n_jobs=2, tile_side=10
        )
        (node,) = ray.nodes()
        assert node["NodeManagerAddress"] == "127.0.0.1"
        logs = Path(node["RayletSocketName"]).parents[1] / "logs"
        assert (logs / "raylet.out").exists()
        assert not (logs / "dashboard.log").exists(), "it would probe cloud services"
    assert int(marker.read_text()) != os.getpid()
    for name, values in expected.items():
        np.testing.assert_array_equal(maps[name], values)
