"""The tables of minkmaps, the program of the paper's authors.

A window's folder has a text file for each area, with the columns P, Euler and Omega.
"""

import codecs
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..exceptions import FileFormatError
from .columns import name_areas

TYPICAL_ERROR = 1e-3  # of a sampled area, by section 3.3 of the paper

_NAME = re.compile(
    r"DoS_\w*?A_(\d+)_PC_pix_wbc_(\d{1,2})x\2(?:_\w*)?\.dat", re.IGNORECASE
)
_EXAMPLE = "DoS_averaged_A_5_PC_pix_wbc_9x9_seed_0_seedwght_0.dat"


def read_folder(folder: Path) -> tuple[int, dict[str, NDArray[Any]]]:
    """Return the window and the table's columns."""
    window, paths = _find_files(folder)
    areas = [read_area(paths[area], window, area) for area in range(window**2 + 1)]
    return window, {
        name: np.concatenate([columns[name] for columns in areas]) for name in areas[0]
    }


def _find_files(folder: Path) -> tuple[int, dict[int, Path]]:
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is a file; give the folder of all areas")
    found = [
        (int(match[2]), int(match[1]), path)
        for path in sorted(folder.iterdir())
        if (match := _NAME.fullmatch(path.name))
    ]
    windows = sorted({window for window, _, _ in found})
    if len(windows) != 1:
        held = f"the windows {windows}" if windows else f"no file like {_EXAMPLE}"
        raise FileFormatError(
            f"{folder} holds {held}; give one window's folder, such as structure_9x9"
        )
    paths: dict[int, Path] = {}
    for _, area, path in found:
        if paths.setdefault(area, path) != path:
            raise FileFormatError(
                f"{folder} holds area {area} twice, in {paths[area].name} and "
                f"{path.name}; keep one"
            )
    if missing := sorted(set(range(windows[0] ** 2 + 1)) - set(paths)):
        raise FileFormatError(
            f"{folder} lacks the files of the areas {name_areas(missing)}"
        )
    return windows[0], paths


def read_area(path: Path, window: int, area: int) -> dict[str, NDArray[Any]]:
    """Return the table's columns for the file of one area."""
    content = path.read_bytes()
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    rows = []
    for number, line in enumerate(text.splitlines(), start=1):
        if not (fields := line.partition("#")[0].split()):
            continue
        try:
            rows.append(_parse_row(fields))
        except (OverflowError, ValueError) as error:
            raise FileFormatError(
                f"line {number} of {path} must hold two integers and a number (P, "
                f"Euler, Omega) with spaces between, but is {line.strip()[:60]!r}"
            ) from error
    perimeter, euler, ways = np.array([row for row in rows if row[2]]).reshape(-1, 3).T
    # Floats from 2^53 up are all whole, so only a smaller sum can show an exact count.
    total = math.comb(window**2, area)
    is_exact = total < 2**53 and not (ways % 1).any() and ways.sum() == total
    return {
        "area": np.full(len(ways), area),
        "perimeter": perimeter.astype(np.int64),
        "euler": euler.astype(np.int64),
        "n_microstates": ways,
        "relative_error": np.full(len(ways), 0.0 if is_exact else TYPICAL_ERROR),
    }


def _parse_row(fields: list[str]) -> tuple[float, float, float]:
    perimeter, euler, ways = map(float, fields)
    if np.int16(int(perimeter)) != perimeter or np.int16(int(euler)) != euler:
        raise ValueError("not an integer")
    if not 0 <= ways < math.inf:
        raise ValueError("not a number of images")
    return perimeter, euler, ways
