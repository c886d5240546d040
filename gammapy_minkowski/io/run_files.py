"""Observations from a data store, or from the files of single runs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from astropy.io import fits
from gammapy.data import DataStore, Observation

from ..utils.files import expand_path
from ..utils.fits_files import DAMAGE


def holds_runs(path: Path) -> bool:
    """Return whether a path is a folder, a data store's HDU index, or a run's file."""
    if path.is_dir():
        return True
    try:
        return bool({"EVENTS", "HDU_INDEX"} & _extensions(path))
    except DAMAGE:
        return False


def list_runs(paths: Sequence[str | Path]) -> list[dict[str, Any]]:
    """Return a row for each run in some data stores, HDU indexes or files of runs.

    Beside the columns of an index of runs, it has the ``run`` or its ``store``, and
    the lists of its ``files`` and ``indexes``.
    """
    rows: list[dict[str, Any]] = []
    for path in map(expand_path, paths):
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist")
        try:
            is_run = path.is_file() and "HDU_INDEX" not in _extensions(path)
            rows += [_run_file(path)] if is_run else _store(path)
        except DAMAGE as error:
            raise ValueError(
                f"{path} is not a data store, nor a run's file with the tables EVENTS "
                f"and GTI: {error}"
            ) from error
    return rows


def _extensions(path: Path) -> set[str]:
    with path.open("rb") as stream, fits.open(stream) as hdus:
        return {hdu.name for hdu in hdus}


def _run_file(path: Path) -> dict[str, Any]:
    """Describe a run's file as a row of an index would."""
    run = Observation.read(path)
    own = {"OBS_ID": run.obs_id, "run": run, "files": [path], "indexes": []}
    return {**run.events.table.meta, **own}


def _store(path: Path) -> list[dict[str, Any]]:
    """Return the rows of a data store's index of runs, each with its files."""
    index = path / DataStore.DEFAULT_HDU_TABLE if path.is_dir() else path
    store = DataStore.from_dir(index.parent, index.name)
    indexes = [index, index.with_name(DataStore.DEFAULT_OBS_TABLE)]
    rows: dict[int, dict[str, Any]] = {
        int(number): {"OBS_ID": int(number), "store": store, "files": []}
        for number in store.obs_ids
    }
    for place, number in enumerate(store.hdu_table["OBS_ID"]):
        rows[number]["files"].append(store.hdu_table.location_info(place).path())
    listed = [] if store.obs_table is None else store.obs_table
    details = {row["OBS_ID"]: dict(row) for row in listed}
    return [
        details.get(number, {}) | row | {"indexes": indexes}
        for number, row in rows.items()
    ]
