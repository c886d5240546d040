"""Choose among the runs of a data store, by their numbers or their target."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from gammapy.data import Observations

from ..exceptions import IgnoredInputWarning, warn
from ..io.run_files import list_runs

# Degrees. A target further from the pointing is outside most cameras' useful field.
_TARGET_RADIUS = 2.5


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
    rows = list_runs(paths)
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
