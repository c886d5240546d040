"""From a map of deviation strengths to a list of detections."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column
from gammapy.maps import LabelMapAxis, TimeMapAxis, WcsGeom
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from ..geometry import grids
from ..utils.checks import check_number
from .source_table import FORMAT_VERSION, SourceTable

Pixels = tuple[NDArray[np.intp], NDArray[np.intp]]


@dataclass
class _Detection:
    """Connected pixels above the threshold, and the excess in their windows."""

    pixels: Pixels
    strength: float
    significance: float
    x: float
    y: float
    excess: float


@dataclass
class _Image:
    """One image of a result."""

    maps: dict[str, NDArray[Any]]
    window: int
    wrap: bool

    def detections(self, threshold: float, sign: int) -> list[_Detection]:
        """Return the detections of one sign, strongest first.

        Noise splits islands off the rim of a plateau. Such a one owes its strength to
        counts under a stronger detection, and is joined to it.
        """
        strength = self.maps["deviation_strength"]
        negative = np.signbit(self.maps["significance"])
        labels = _label((strength > threshold) & (negative == (sign < 0)), self.wrap)
        groups = ndimage.value_indices(labels, ignore_value=0)
        found = {key: self._measure(pixels, sign) for key, pixels in groups.items()}
        owners: dict[int, int] = {}
        members: dict[int, list[Pixels]] = {}
        for key in sorted(found, key=lambda key: -found[key].strength):
            near = self._labels_around(labels, found[key])
            stronger = [owners[label] for label in near if label in owners]
            owners[key] = max(stronger, key=lambda k: found[k].strength, default=key)
            members.setdefault(owners[key], []).append(found[key].pixels)
        return [
            self._measure(tuple(np.hstack(parts)), sign) if len(parts) > 1 else found[k]
            for k, parts in members.items()
        ]

    def _labels_around(self, labels: NDArray[Any], one: _Detection) -> list[int]:
        """Return the labels of the pixels whose windows hold a detection's position."""
        steps = np.arange(self.window) - (self.window - 1) // 2
        rows = labels.take(round(one.y) + steps, axis=0, mode="clip")
        patch = rows.take(round(one.x) + steps, 1, mode="wrap" if self.wrap else "clip")
        return [int(label) for label in np.unique(patch)]

    def _measure(self, pixels: Pixels, sign: int) -> _Detection:
        """Locate the excess: the centroid of its smoothed part above half maximum."""
        peak = np.argmax(self.maps["deviation_strength"][pixels])
        y, x = pixels
        ny, nx = self.maps["counts"].shape
        if self.wrap:
            x = (x - x[peak] + nx // 2) % nx - nx // 2 + x[peak]
        rows = np.arange(y.min() - self.window, y.max() + self.window + 1)
        columns = np.arange(x.min() - self.window, x.max() + self.window + 1)
        on_map = (rows[:, None] >= 0) & (rows[:, None] < ny)
        on_map = on_map & (self.wrap | (columns >= 0) & (columns < nx))
        patch = np.ix_(rows % ny, columns % nx)
        excess = on_map * (
            self.maps["counts"][patch]
            - self.maps["background"][patch]
            - self.maps["known_sources"][patch]
        )
        own = np.zeros(excess.shape, dtype=bool)
        own[y - rows[0], x - columns[0]] = True
        # The origin puts an even window's extra row and column before its pixel.
        under = ndimage.maximum_filter(own, self.window, origin=self.window % 2 - 1)
        under &= on_map
        if self.wrap:
            under[:, nx + self.window :] = False  # no column twice
        smooth = ndimage.gaussian_filter(sign * excess, max(1, self.window / 8))
        weights = under * np.maximum(smooth - smooth[under].max() / 2, 0)
        row, column = ndimage.center_of_mass(weights if weights.any() else under)
        return _Detection(
            pixels,
            float(self.maps["deviation_strength"][pixels][peak]),
            float(self.maps["significance"][pixels][peak]),
            x=(columns[0] + column + 0.5) % nx - 0.5,
            y=rows[0] + row,
            excess=float(excess[under].sum()),
        )


def _label(above: NDArray[np.bool_], wrap: bool) -> NDArray[Any]:
    """Label the groups of pixels that touch, at a corner or across the seam too."""
    labels: NDArray[Any]
    labels, count = ndimage.label(above, np.ones((3, 3)))
    if not wrap:
        return labels
    left = np.pad(labels[:, 0], 1)
    pairs = np.hstack([[left[i : i + len(labels)], labels[:, -1]] for i in range(3)])
    pairs = pairs[:, pairs.all(axis=0)]
    links = sparse.coo_array(
        (np.ones(pairs.shape[1]), tuple(pairs)), shape=(count + 1, count + 1)
    )
    merged = connected_components(links, directed=False)[1]
    return np.where(above, merged[labels] + 1, 0)


def find_sources(maps: Any, threshold: float, *, deficits: bool) -> SourceTable:
    """Return the table of `MinkowskiMaps.find_sources`."""
    threshold = check_number("threshold", threshold, 0, bounds="(]")
    geom = maps["deviation_strength"].geom
    window = maps.meta["settings"]["window"]
    found = []
    for index in np.ndindex(geom.axes.shape[::-1]):
        planes = {name: maps[name].data[index] for name in _NEEDED}
        image = _Image(planes, window, maps.meta["wrap"])
        for sign in (1, -1) if deficits else (1,):
            found += [(index, one) for one in image.detections(threshold, sign)]
    found.sort(key=lambda item: -item[1].strength)
    table = _table(geom, [detection for _, detection in found])
    for place, axis in enumerate(geom.axes, start=1):
        bins = np.array([index[-place] for index, _ in found], dtype=int)
        table.add_columns(bin_columns(axis, bins))
    table.meta.update(
        MINKKIND="sources", MINKVERS=FORMAT_VERSION, THRESH=threshold, WINDOW=window
    )
    return table


_NEEDED = (
    "deviation_strength",
    "significance",
    "counts",
    "background",
    "known_sources",
)


def _table(geom: WcsGeom, found: list[_Detection]) -> SourceTable:
    def values(name: str) -> NDArray[np.float64]:
        return np.array([getattr(one, name) for one in found], dtype=float)

    x, y = values("x"), values("y")
    n_pixels = np.array([len(one.pixels[0]) for one in found], dtype=int)
    extent = np.zeros(len(found))
    if found:
        pixel = np.linalg.norm(np.cross(*grids.pixel_sides(geom, x, y)), axis=-1)
        extent = np.degrees(np.sqrt(n_pixels * pixel / np.pi))
    return SourceTable(
        [
            *position_columns(geom.wcs.pixel_to_world(x, y)),
            Column(values("strength"), "deviation_strength", format=".2f"),
            Column(values("significance"), "significance", format=".2f"),
            Column(extent, "extent", unit=u.deg, format=".3f"),
            Column(n_pixels, "n_pixels"),
            Column(values("excess"), "excess", format=".1f"),
        ]
    )


def position_columns(positions: Any) -> list[Column]:
    """Return the columns ``ra``, ``dec``, ``glon`` and ``glat``."""
    icrs, galactic = positions.icrs, positions.galactic
    angles = {"ra": icrs.ra, "dec": icrs.dec, "glon": galactic.l, "glat": galactic.b}
    return [
        Column(angle.deg, name, unit=u.deg, format=".4f")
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
