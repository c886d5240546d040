"""Recover from a result what was scanned, to repeat or simulate the scan."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ...dos.table import DensityOfStates, bundled_windows
from ...stats.minkowski.settings import ScanSettings
from ...utils.files import PathLike
from ..result import EstimatorMaps


class MissingTableError(ValueError):
    """The table with which a result was made is not at hand."""


class ScanInputs(NamedTuple):
    """The arguments of `scan` that give a result again, bit for bit."""

    counts: NDArray[Any]
    background: NDArray[Any]
    known: NDArray[Any] | None
    settings: ScanSettings
    seed: int
    wrap: bool
    dos: DensityOfStates | None


def recorded_settings(maps: EstimatorMaps) -> ScanSettings:
    """Return a result's settings. One that its release lacked has its default."""
    stored = maps.meta["settings"]
    names = [field.name for field in dataclasses.fields(ScanSettings)]
    return ScanSettings(**{name: stored[name] for name in names if name in stored})


def scan_inputs(
    maps: EstimatorMaps, dos: DensityOfStates | PathLike | None = None
) -> ScanInputs:
    """Return what was scanned, as stacks of images that share the maps' memory.

    ``dos`` is needed for a table that is neither bundled nor at its recorded path.
    """
    settings = recorded_settings(maps)
    return ScanInputs(
        *maps._input_images(),
        settings,
        maps.meta["seed"],
        maps.meta["wrap"],
        settings.table(_recorded_table(maps.meta["table"], dos)),
    )


def _recorded_table(
    record: dict[str, Any] | None, dos: DensityOfStates | PathLike | None
) -> DensityOfStates | None:
    if dos is None and record is not None:
        if record["path"] and Path(record["path"]).is_file():
            dos = record["path"]
        elif record["window"] in bundled_windows():
            dos = DensityOfStates.bundled(record["window"])
    if dos is not None and not isinstance(dos, DensityOfStates):
        dos = DensityOfStates.read(dos)
    if record is None or (dos is not None and dos.fingerprint == record["fingerprint"]):
        return dos
    raise MissingTableError(
        f"this result was made with another table ({record['method']}, window "
        f"{record['window']}, {record['path'] or 'no file'}); pass that one as dos="
    )
