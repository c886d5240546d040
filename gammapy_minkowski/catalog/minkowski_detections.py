"""From a map of deviation strengths to a list of detections."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from ..stats.minkowski.footprint import window_sums

NEEDED = ("deviation_strength", "significance", "counts", "background", "known_sources")
Pixels = tuple[NDArray[np.intp], NDArray[np.intp]]


@dataclass
class Detection:
    """Connected pixels above the threshold, and the excess in their windows.

    ``covered`` has the flat indices, within the image, of all pixels of those windows.
    """

    image: int
    sign: int
    pixels: Pixels
    covered: NDArray[np.intp]
    strength: float
    significance: float
    x: float
    y: float
    excess: float


def find_detections(
    stacks: Mapping[str, NDArray[Any]],
    footprint: NDArray[np.bool_],
    wrap: bool,
    threshold: float,
    *,
    deficits: bool,
) -> list[Detection]:
    """Return the detections in the `NEEDED` stacks of images, strongest first."""
    found = []
    for number in range(len(stacks["counts"])):
        planes = {name: stacks[name][number] for name in NEEDED}
        image = _ScannedImage(number, planes, footprint, wrap)
        for sign in (1, -1) if deficits else (1,):
            found += image.detections(threshold, sign)
    return sorted(found, key=lambda one: -one.strength)


def best_of_datasets(found: list[Detection], per_dataset: int) -> list[Detection]:
    """Drop each detection that a stronger one in another dataset mostly covers.

    ``found`` is ordered by strength, and each dataset has ``per_dataset`` images.
    """
    kept: list[Detection] = []
    for one in found:
        if not any(
            other.image != one.image
            and (other.image - one.image) % per_dataset == 0
            and other.sign == one.sign
            and np.isin(one.covered, other.covered).mean() > 0.5
            for other in kept
        ):
            kept.append(one)
    return kept


@dataclass
class _ScannedImage:
    """One image of a result."""

    number: int
    maps: dict[str, NDArray[Any]]
    footprint: NDArray[np.bool_]
    wrap: bool

    @property
    def window(self) -> int:
        """The side of the window's square."""
        return len(self.footprint)

    def detections(self, threshold: float, sign: int) -> list[Detection]:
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

    def _labels_around(self, labels: NDArray[Any], one: Detection) -> list[int]:
        """Return the labels of the pixels whose windows hold a detection's position."""
        steps = np.arange(self.window) - (self.window - 1) // 2
        rows = labels.take(round(one.y) + steps, axis=0, mode="clip")
        patch = rows.take(round(one.x) + steps, 1, mode="wrap" if self.wrap else "clip")
        return [int(label) for label in np.unique(patch[self.footprint])]

    def _measure(self, pixels: Pixels, sign: int) -> Detection:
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
        # An even window has its extra row and column before its pixel.
        margins = ((self.window - 1) // 2, self.window // 2)
        under = window_sums(np.pad(own, margins), self.footprint) & on_map
        if self.wrap:
            under[:, nx + self.window :] = False  # no column twice
        smooth = ndimage.gaussian_filter(sign * excess, max(1, self.window / 8))
        weights = under * np.maximum(smooth - smooth[under].max() / 2, 0)
        row, column = ndimage.center_of_mass(weights if weights.any() else under)
        return Detection(
            self.number,
            sign,
            pixels,
            np.unique((patch[0] * nx + patch[1])[under]),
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
