"""Observations from a data store, or from the files of single runs."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from gammapy.data import DataStore, Observation, Observations

from ..exceptions import IgnoredInputWarning, warn
from ..utils.files import expand_path
from ..utils.fits_files import DAMAGE

# Degrees. A target further from the pointing is outside most cameras' useful field.
_TARGET_RADIUS = 2.5


def holds_runs(path: Path) -> bool:
    """Return whether a path is a folder, a data store's HDU index, or a run's file."""
    if path.is_dir():
        return True
    try:
        return bool({"EVENTS", "HDU_INDEX"} & _extensions(path))
    except DAMAGE:
        return False


def read_observations(
    paths: Sequence[str | Path],
    obs_ids: Sequence[int] | None = None,
    target: str | None = None,
) -> tuple[Observations, list[Path]]:
    """Read runs, whichever responses they have.

    Parameters
    ----------
    paths : sequence of path
        Folders of data stores, their HDU indexes, or files with an EVENTS table.
    obs_ids : sequence of int, optional
        The runs to take; by default all.
    target : str, optional
        Take only the runs on this target: its name in the runs' index or headers, or
        ``"RA,Dec"`` in degrees, for the pointings within 2.5 degrees.

    Returns
    -------
    observations : gammapy.data.Observations
        The runs.
    files : list of pathlib.Path
        The files that they are read from, which no output may replace.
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
    if obs_ids:
        if unknown := sorted(set(obs_ids) - {row["OBS_ID"] for row in rows}):
            raise ValueError(f"the input has no run {_listed(unknown)}")
        rows = [row for row in rows if row["OBS_ID"] in obs_ids]
    if target is not None:
        rows = _on_target(rows, target)
    present = [row for row in rows if all(file.exists() for file in row["files"])]
    if lost := {row["OBS_ID"] for row in rows} - {row["OBS_ID"] for row in present}:
        message = f"the index lists run {_listed(sorted(lost))}, but files are missing"
        if obs_ids or not present:
            raise FileNotFoundError(message)
        warn(f"{message}; {len(lost)} runs are left out", IgnoredInputWarning)
    observations = [
        row.get("run") or row["store"].obs(row["OBS_ID"], required_irf="all-optional")
        for row in present
    ]
    files = {file for row in rows for file in row["files"] + row["indexes"]}
    return Observations(observations), sorted(files)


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


def _on_target(rows: list[dict[str, Any]], target: str) -> list[dict[str, Any]]:
    """Keep the runs that name the target, or that point near its position."""

    def names(row: dict[str, Any]) -> set[str]:
        return {
            str(row[key]).strip() for key in ("OBJECT", "TARGET_NAME") if key in row
        }

    def plain(name: str) -> str:
        return re.sub(r"[\s_]", "", name).lower()

    if match := re.fullmatch(r"\s*(\d+\.?\d*)\s*[, ]\s*([-+]?\d+\.?\d*)\s*", target):
        place = SkyCoord(*map(float, match.groups()), unit="deg")
        angles = [
            [row.get(key, np.nan) for key in ("RA_PNT", "DEC_PNT")] for row in rows
        ]
        chosen = place.separation(SkyCoord(angles, unit="deg")).deg < _TARGET_RADIUS
    else:
        chosen = [plain(target) in map(plain, names(row)) for row in rows]
    if not any(chosen):
        known = _listed(sorted(set().union(*map(names, rows))), 20) or "not named"
        raise ValueError(
            f"no run is on the target {target!r}. Give a position as 'RA,Dec' in "
            f"degrees, or the name of one of the runs' targets, which are {known}"
        )
    return [row for row, keep in zip(rows, chosen, strict=True) if keep]


def _listed(items: Sequence[Any], most: int = 5) -> str:
    return ", ".join(map(str, items[:most])) + (", ..." if len(items) > most else "")
