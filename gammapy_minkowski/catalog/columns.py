"""The columns that all tables share: positions, and the bins of further axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column
from gammapy.maps import LabelMapAxis, TimeMapAxis
from numpy.typing import ArrayLike, NDArray

Datasets = Sequence[Mapping[str, Any]]


def position_columns(positions: Any, format: str = ".4f") -> list[Column]:
    """Return the columns ``ra``, ``dec``, ``glon`` and ``glat``."""
    icrs, galactic = positions.icrs, positions.galactic
    angles = {"ra": icrs.ra, "dec": icrs.dec, "glon": galactic.l, "glat": galactic.b}
    return [
        Column(angle.deg, name, unit=u.deg, format=format)
        for name, angle in angles.items()
    ]


def bin_columns(axis: Any, bins: NDArray[np.intp]) -> list[Column]:
    """Return each row's bin on an axis: its index, and its edges or label."""
    columns = [Column(bins, f"{axis.name}_bin")]
    if isinstance(axis, LabelMapAxis):
        return [*columns, Column(np.asarray(axis.center)[bins], axis.name)]
    if isinstance(axis, TimeMapAxis):
        edges = axis.time_min.mjd * u.d, axis.time_max.mjd * u.d
    else:
        edges = axis.edges_min, axis.edges_max
    return columns + [
        Column(edge.value[bins], f"{axis.name}_{end}", unit=edge.unit, format=".8g")
        for end, edge in zip(("min", "max"), edges, strict=True)
    ]


def image_columns(
    axes: Any, images: ArrayLike, datasets: Datasets | None = None
) -> list[Column]:
    """Return the columns that say in which image of a cube each row was found.

    Parameters
    ----------
    axes : gammapy.maps.MapAxes
        The result's axes beside the two of the sky.
    images : array of int
        Each row's image, counted along ``data.reshape(-1, *image_shape)``.
    datasets : list of dict, optional
        ``name``, ``start`` and ``stop`` of each bin of the axis ``"dataset"``.
    """
    if not len(axes):
        return []
    indices = np.unravel_index(np.asarray(images, dtype=np.intp), axes.shape[::-1])
    columns = []
    for axis, bins in zip(axes, indices[::-1], strict=True):
        columns += bin_columns(axis, bins)
        if datasets and axis.name == "dataset":
            for end in ("start", "stop"):
                dates = np.array([one[end] or "" for one in datasets], dtype=str)
                columns.append(Column(dates[bins], f"dataset_{end}"))
    return columns
