"""What the ``positions`` of point sources may be."""

import os
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Row, Table
from gammapy.catalog import SourceCatalog
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ...geometry.sky import Array, separation, to_directions
from ...inputs.catalogs import source_list
from ...io.known_files import read_catalog
from ...utils.files import expand_path
from .. import rows

_SAME = np.radians(2 / 3600)  # positions that are nearer are one


class Positions(NamedTuple):
    """Where points are to be fitted.

    Attributes
    ----------
    directions : numpy.ndarray
        ICRS unit vectors in rows.
    names : list of str
        Their names, which are empty where none was given.
    table : astropy.table.Table
        The table that they came from, or an empty one.
    is_catalog : bool
        Whether they are a published catalogue, of which most lies off the map.
    """

    directions: Array
    names: list[str]
    table: Table
    is_catalog: bool

    @classmethod
    def of(cls, value: Any) -> "Positions":
        """Take the argument ``positions``, or refuse it."""
        if isinstance(value, str | os.PathLike):
            value = read_catalog(expand_path(value))
        if isinstance(value, Row):
            value = value.table[[value.index]]
        if isinstance(value, Table | SourceCatalog):
            listed = source_list(value, "positions")
            directions = rows.directions(listed)
            names = [n * (n != str(i)) for i, n in enumerate(listed["name"].tolist())]
        else:
            directions = _directions(value)
            names = [""] * len(directions)
        if not len(directions):
            raise ValueError("positions is empty; give at least one")
        table = value if isinstance(value, Table) else Table()
        return cls(directions, names, table, isinstance(value, SourceCatalog))

    def distinct(self, radius: float) -> NDArray[np.intp]:
        """Return one number for each source, and refuse a position that is given twice.

        The table of a cube lists a source in several images. Rows of different images
        are one source within ``radius`` degrees, or within three times their position
        errors, and the strongest stands for it.
        """
        table, numbers = self.table, np.arange(len(self.directions))
        bins = [
            table[name]
            for name in table.colnames
            if name.endswith("_bin") and table[name].ndim == 1
        ]
        if bins:
            images = list(zip(*(column.tolist() for column in bins), strict=True))
            errors = np.nan_to_num(rows.values(table, "position_error"), posinf=0)
            seen_in: dict[int, set[Any]] = {}
            for row in np.argsort(-rows.values(table, "significance"), kind="stable"):
                kept = np.array(
                    [k for k in seen_in if images[row] not in seen_in[k]], int
                )
                apart = separation(self.directions[kept], self.directions[row])
                near = apart <= np.maximum(
                    radius, 3 * np.hypot(errors[kept], errors[row])
                )
                owner = kept[near][apart[near].argmin()] if near.any() else row
                seen_in.setdefault(int(owner), set()).add(images[row])
            numbers = np.array(sorted(seen_in))
        if twins := KDTree(self.directions[numbers]).query_pairs(_SAME):
            first, second = numbers[list(min(twins))]
            if not self.is_catalog:
                raise ValueError(
                    f"positions {first} and {second} are the same; give it once"
                )
            numbers = np.delete(numbers, [pair[1] for pair in twins])
        return numbers


def _directions(value: Any) -> Array:
    """Return the directions of a `SkyCoord`, or of a list of them."""
    parts = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(part, SkyCoord) for part in parts):
        raise TypeError(
            "positions must be a SkyCoord, a list of them, a table with the columns "
            f"ra and dec, a Gammapy catalogue, or the file of one; got {value!r:.60}"
        )
    own = [
        np.where(
            np.ravel(getattr(part, "mask", False))[:, None],
            np.nan,
            to_directions(part).reshape(-1, 3),
        )
        for part in parts
    ]
    directions = np.vstack([np.zeros((0, 3)), *own])
    if not (known := np.isfinite(directions).all(axis=1)).all():
        raise ValueError(
            f"positions must be finite, but number {known.argmin()} is NaN or masked"
        )
    return directions
