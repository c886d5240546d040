"""Gammapy's YAML files that list datasets."""

import re
from pathlib import Path
from typing import Any

from gammapy.datasets import MapDataset

from ..utils.files import expand_path
from .map_files import read_data
from .text_files import read_text
from .yaml_files import read_list

_TYPES = ("mapdataset", "mapdatasetonoff")


def read_datasets(path: Path) -> list[MapDataset]:
    """Read the map datasets that a file lists, as `Datasets.write` makes it."""
    if path.suffix.lower() not in (".yaml", ".yml") and not _mentions_datasets(path):
        raise ValueError(f"{path} is not a FITS file, nor a YAML file of Datasets")
    try:
        data = read_list(path, "datasets", "Datasets.write")
        if not data["datasets"]:
            raise ValueError("its list 'datasets' is empty")
        if stray := sorted(set(data) & {"name", "type", "filename"}):
            raise ValueError(f"{stray[0]!r} belongs to no dataset; indent it")
        entries = [_entry(entry, path.parent) for entry in data["datasets"]]
        for values in zip(*entries, strict=True):
            if twice := [value for value in values if values.count(value) > 1]:
                raise ValueError(f"it lists {str(twice[0])!r} twice")
        return [_read(name, file) for name, file in entries]
    except (OSError, ValueError) as error:
        raise ValueError(f"datasets file {path}: {error}") from error


def _mentions_datasets(path: Path) -> bool:
    try:
        return bool(re.search(r"datasets\W?\s*:", read_text(path), re.IGNORECASE))
    except ValueError:
        return False


def _entry(entry: Any, folder: Path) -> tuple[str, Path]:
    for key in ("name", "type", "filename"):
        if not isinstance(entry, dict) or not isinstance(entry.get(key), str):
            raise ValueError(f"the dataset {entry!r:.100} has no {key!r}")
    if entry["type"].strip().lower() not in _TYPES:
        raise ValueError(
            f"dataset {entry['name']!r} is a {entry['type']}, but only a MapDataset or "
            "a MapDatasetOnOff has pixels; remove it"
        )
    file = expand_path(entry["filename"])
    for place in (folder / file, file):
        if place.is_file():
            return entry["name"], place.resolve()
    raise ValueError(f"{folder / file}, of dataset {entry['name']!r}, does not exist")


def _read(name: str, file: Path) -> MapDataset:
    dataset = read_data(file, name, rename=True)
    if not isinstance(dataset, MapDataset):
        raise ValueError(f"{file} holds a single map, not a dataset")
    return dataset
