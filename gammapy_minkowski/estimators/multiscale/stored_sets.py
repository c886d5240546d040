"""The sets of a search as plain arrays, and back.

With a fitted background they come from several passes, which a result cannot repeat.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...stats.multiscale.search import Channel, Excursion


def to_arrays(sets: Sequence[Excursion]) -> dict[str, NDArray[Any]]:
    """Return a row of numbers for each set, and the pixels of all."""
    if not sets:
        return {}
    rows = [
        (*one.channel, len(one.pixels), one.score, one.peak, one.log_number, one.log_p)
        for one in sets
    ]
    pixels = np.hstack([one.pixels for one in sets], dtype=np.int32)
    return {"sets/rows": np.array(rows, dtype=float), "sets/pixels": pixels}


def from_arrays(arrays: Mapping[str, NDArray[Any]]) -> list[Excursion]:
    """Return the sets that `to_arrays` was given."""
    if (rows := arrays.get("sets/rows")) is None:
        return []
    ends = rows[:-1, 3].astype(np.intp).cumsum()
    pixels = np.split(arrays["sets/pixels"].astype(np.intp), ends)
    return [
        Excursion(Channel(*map(int, row[:3])), own, *row[4:])
        for row, own in zip(rows.tolist(), pixels, strict=True)
    ]
