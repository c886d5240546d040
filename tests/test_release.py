"""Programs written against a release keep working, and keep their results."""

import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from gammapy.maps import Map
from numpy.testing import assert_allclose

import gammapy_minkowski
from gammapy_minkowski import MinkowskiMapEstimator, exceptions
from gammapy_minkowski.cli import main

DATA = Path(__file__).parent / "data"
RELEASED = json.loads((DATA / "interface-0.1.0.json").read_text())
SCANS = {
    "default": {},
    "even": {"window": 6, "n_realizations": 3, "background_uncertainty": 0.1},
    "global": {"window": 7, "acceptance_correction": "global", "n_trials": 200},
    "area": {"window": 9, "functionals": "area"},
    "euler": {"window": 5, "functionals": "euler"},
    "no_area": {"window": 8, "functionals": ("perimeter", "euler")},
    "sum": {"statistic": "sum"},
}


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def options(command):
    return {
        flag: {
            "required": param.required,
            "multiple": param.multiple,
            "flag": getattr(param, "is_flag", False),
            "choices": list(getattr(param.type, "choices", [])),
        }
        for param in command.params
        for flag in (param.opts if param.param_type_name == "option" else [])
    }


def scan(name):
    """Scan a source on a sloping background, with a known source and a hole."""
    background = Map.create(npix=(28, 22), binsz=0.02) + np.linspace(1, 4, 28)
    known = background * 0
    known.data[3:6, 20:23] = 6
    expected = background.data + known.data
    expected[10:14, 8:12] += 5
    counts = background.copy(data=np.random.RandomState(1).poisson(expected))
    background.data[17:19, 4:7] = np.nan
    estimator = MinkowskiMapEstimator(random_state=7, **SCANS[name])
    maps = estimator.run(counts, background=background, known_sources=known)
    keys = ("deviation_strength", "significance", "threshold", "coverage")
    return np.stack([maps[key].data for key in keys])


def test_the_public_names_remain():
    assert set(RELEASED["names"]) <= set(gammapy_minkowski.__all__)
    for name, base in RELEASED["exceptions"].items():
        assert name in exceptions.__all__
        assert base in [kind.__name__ for kind in getattr(exceptions, name).__mro__]
    for path in RELEASED["attributes"]:
        owner, name = path.split(".")
        assert hasattr(getattr(gammapy_minkowski, owner), name), path


@pytest.mark.parametrize("path", RELEASED["calls"])
def test_a_released_call_still_binds(path):
    function = gammapy_minkowski
    for name in path.split("."):
        function = getattr(function, name)
    old, new = RELEASED["calls"][path], parameters(function)
    positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert new[: len(positional)] == positional
    defaults = {name: default for name, _, default in new}
    for name, kind, default in old:
        if kind.startswith("VAR_"):
            assert kind in [p[1] for p in new]
        else:
            assert defaults[name] == default
    for name, kind, default in new:
        if name not in [p[0] for p in old] and not kind.startswith("VAR_"):
            assert default is not None, f"the new argument {name} needs a default"


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_the_released_flags_remain(command):
    old, new = RELEASED["commands"][command], options(main.commands[command])
    for flag, then in old.items():
        now = new[flag]
        assert now["flag"] == then["flag"]
        assert now["multiple"] >= then["multiple"]
        assert set(now["choices"]) >= set(then["choices"])
    assert all(old[flag]["required"] for flag in new if new[flag]["required"])


@pytest.mark.parametrize("name", SCANS)
def test_a_fixed_seed_gives_the_released_maps(name):
    with np.load(DATA / "scans-0.1.0.npz") as released:
        # Another processor may round the sums differently.
        assert_allclose(scan(name), released[name], rtol=1e-9, atol=1e-9)
