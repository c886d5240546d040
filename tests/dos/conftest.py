import os
from pathlib import Path

import pytest

from gammapy_minkowski import DensityOfStates
from gammapy_minkowski.dos.checkpoint import Checkpoint
from gammapy_minkowski.dos.sampling import run


@pytest.fixture(scope="session")
def minkmaps_folder():
    """The folder of the authors' tables."""
    if "MINKOWSKI_REFERENCE" not in os.environ:
        pytest.skip("needs MINKOWSKI_REFERENCE")
    return Path(os.environ["MINKOWSKI_REFERENCE"]) / "minkmaps"


@pytest.fixture(scope="session")
def sampled():
    """An unbroken run on one thread, to which other ways to run are compared."""
    return DensityOfStates.wang_landau(4, precision=0.05)


@pytest.fixture
def short_turns(monkeypatch):
    """Hand back and save a sampler's state after every step."""
    monkeypatch.setattr(run, "SECONDS_A_TURN", {None: 0.0, "ray": 0.0})
    monkeypatch.setattr(run, "SECONDS_BETWEEN_SAVES", 0.0)


@pytest.fixture
def saves(monkeypatch):
    """Lists the records saved; the save numbered ``saves.last`` ends in a Ctrl-C."""

    class Saves(list):
        last = None

    names, save = Saves(), Checkpoint.save

    def watched(self, name, record):
        save(self, name, record)
        names.append(name)
        if len(names) == names.last:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save", watched)
    return names
