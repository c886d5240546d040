"""Kernels work without Numba's cache, and a damaged one is named."""

import errno
import importlib.util
import os
import re
import sys
from unittest import mock

import numba
import pytest

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="needs the compiler")

SOURCE = """
from gammapy_minkowski.utils.jit import kernel

@kernel
def double(x):
    return 2 * x
"""


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Return a function that defines the kernel anew, as another process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (tmp_path / "sample.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("sample", tmp_path / "sample.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "sample", module)
        spec.loader.exec_module(module)
        return module.double

    return load


def came_from_the_cache(double):
    assert double(21) == 42
    return bool(double.stats.cache_hits)


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda data: b""),
        ("nbi", lambda data: data[:-20]),
        ("nbc", lambda data: b"\0" * len(data)),
    ],
)
def test_a_damaged_cache_is_replaced_or_else_named(
    fresh_kernel, tmp_path, suffix, damage, monkeypatch
):
    assert not came_from_the_cache(fresh_kernel())
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    with monkeypatch.context() as read_only:
        read_only.setattr(os, "replace", mock.Mock(side_effect=PermissionError))
        with pytest.raises(
            OSError, match=f"delete the folder {re.escape(str(path.parent))},"
        ):
            fresh_kernel()(21)
    assert not came_from_the_cache(fresh_kernel())
    assert came_from_the_cache(fresh_kernel())


def test_a_full_disk_only_costs_the_cache(fresh_kernel, monkeypatch):
    def fail(*paths):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", fail)
    for _ in range(2):
        assert not came_from_the_cache(fresh_kernel())
