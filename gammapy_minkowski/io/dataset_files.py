"""Gammapy's YAML files that list datasets.

`Datasets.read` would pass over the checks of `read_data`, and a file listed twice.
"""

from pathlib import Path

from gammapy.datasets import MapDataset

from .map_files import read_data
from .yaml_files import listed_files, named_file, read_list


def read_datasets(path: Path) -> list[MapDataset]:
    """Read the map datasets that a file lists, as `Datasets.write` makes it."""
    if path.suffix.lower() not in (".yaml", ".yml") and not listed_files(path):
        raise ValueError(f"{path} is not a FITS file, nor a YAML file of Datasets")
    datasets = []
    seen: set[object] = set()
    try:
        for entry in read_list(path, "datasets", "Datasets.write")["datasets"]:
            name, kind = entry["name"], str(entry["type"])
            file = named_file(entry["filename"], path).resolve()
            if kind.lower() not in ("mapdataset", "mapdatasetonoff"):
                raise ValueError(f"{name!r} is a {kind}, not a MapDataset; remove it")
            if twice := seen & {name, file}:
                raise ValueError(f"it lists {str(twice.pop())!r} twice")
            seen |= {name, file}
            datasets.append(read_data(file, name, rename=True))
            if not isinstance(datasets[-1], MapDataset):
                raise ValueError(f"{file} holds a single map, not a dataset")
    except (AttributeError, KeyError, OSError, TypeError, ValueError) as error:
        cause = f"a dataset has no {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"datasets file {path}: {cause}") from error
    return datasets
