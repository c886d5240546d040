"""Keep tests and doctests away from the screen and from the user's cache."""

import tempfile

import pytest


def pytest_configure(config):
    # A hook reaches the package's doctests too, which a fixture in this folder cannot.
    cache = tempfile.TemporaryDirectory(prefix="gammapy-minkowski-")
    config.add_cleanup(cache.cleanup)
    patch = pytest.MonkeyPatch()
    config.add_cleanup(patch.undo)
    patch.setenv("GAMMAPY_MINKOWSKI_CACHE", cache.name)
    patch.setenv("MPLBACKEND", "Agg")
    patch.setenv("RAY_worker_niceness", "0")  # or they starve beside other tests


def pytest_runtest_teardown():
    import matplotlib.pyplot as plt

    plt.close("all")
