"""The summed images in which point sources are fitted."""

from typing import Any

from ...geometry import grids
from ...inputs.arguments import read_planes


class Field:
    """Counts, background and known sources on the result's geometry."""

    def __init__(self, data: Any, **arguments: Any) -> None:
        self.planes = planes = read_planes(data, healpix=False, **arguments)
        self.geom, self.to_map = planes.geom, planes.to_map
        self.counts, self.background, self.known = (
            planes.summed(name).reshape(grids.array_shape(self.geom)).copy()
            for name in ("counts", "background", "known")
        )
