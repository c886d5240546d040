"""The real data that the studies of the multiscale search use."""

import os
from pathlib import Path

from gammapy.datasets import MapDataset, MapDatasetOnOff
from gammapy.maps import Map

from benchmarks.minkowski.studies import shared_file


def gammapy_data(name):
    """Return a file of the folder that GAMMAPY_DATA names."""
    if "GAMMAPY_DATA" not in os.environ:
        raise SystemExit(f"set GAMMAPY_DATA to the folder that holds {name}")
    return Path(os.environ["GAMMAPY_DATA"], name)


def dataset_named(name):
    kind = MapDatasetOnOff if name.endswith("ring") else MapDataset
    return kind.read(shared_file(f"{name}.fits.gz"), name=name)


def fermi_maps():
    """Return the counts, background and PSF images of the Galactic centre."""
    return [
        Map.read(gammapy_data(f"fermi-3fhl-gc/fermi-3fhl-gc-{name}.fits.gz"))
        for name in ("counts", "background", "psf")
    ]
