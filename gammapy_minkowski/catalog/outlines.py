"""Outlines on the sky: as text in a table's cell, and as one polygon.

An outline is a list of rings, each an array of (RA, Dec) in degrees whose last corner
is joined to its first. A point is inside if an odd number of rings go round it.
"""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from numpy.typing import NDArray
from scipy.spatial import KDTree

Ring = NDArray[np.float64]


def to_text(rings: Sequence[Ring]) -> str:
    """Write ``ra dec ra dec ...`` for each ring, with a bar between rings."""
    return "|".join(" ".join(f"{x:.6f}" for x in ring.ravel()) for ring in rings)


def from_text(text: str) -> list[Ring]:
    """Undo `to_text`."""
    return [
        np.array(part.split(), dtype=float).reshape(-1, 2) for part in text.split("|")
    ]


def to_sky(ring: Ring) -> SkyCoord:
    """Return the corners of a ring as coordinates."""
    return SkyCoord(ring[:, 0], ring[:, 1], unit=u.deg)


def joined(rings: Sequence[Ring]) -> Ring:
    """Return one ring with the same inside, for formats that know no holes.

    Each further ring hangs on a seam of no width, which is walked there and back.
    """
    path, *others = rings
    while others:
        tree = KDTree(_directions(path))
        gaps = [tree.query(_directions(ring)) for ring in others]
        nearest = int(np.argmin([distances.min() for distances, _ in gaps]))
        ring, (distances, places) = others.pop(nearest), gaps[nearest]
        start = int(distances.argmin())
        place = places[start]
        parts = path[: place + 1], ring[start:], ring[: start + 1], path[place:]
        path = np.concatenate(parts)
    return path


def _directions(ring: Ring) -> NDArray[np.float64]:
    ra, dec = np.radians(ring).T
    return np.stack(
        [np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], 1
    )
