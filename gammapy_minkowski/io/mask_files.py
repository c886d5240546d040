"""The files that a mask may be: a map, a multi-order coverage (MOC), or regions."""

from pathlib import Path
from typing import Any

import numpy as np
from gammapy.maps import Map
from numpy.typing import NDArray
from regions import Region

from ..geometry import frames, grids
from ..utils.healpy_extra import import_healpy
from .healpix_files import is_moc
from .map_files import chosen_hdu, is_fits, open_fits, read_map
from .regions.fits_table import is_region_table, regions_of
from .regions.read import parse_regions
from .text_files import read_text


def read_mask(
    path: Path, geom: Any, origin: str, *, inside: bool = True
) -> Map | list[Region]:
    """Return a map or regions; ``origin`` names the file in errors.

    A MOC becomes a boolean image on ``geom``, which is true ``inside`` it, or else
    outside, as for regions.
    """
    if not is_fits(path):
        return parse_regions(read_text(path), origin)
    with open_fits(path) as hdus:
        chosen = hdus if (hdu := chosen_hdu(hdus, path)) is None else [hdu]
        tables = [hdu for hdu in chosen if is_region_table(hdu) or is_moc(hdu)]
        if tables and not any(hdu.is_image and hdu.shape for hdu in chosen):
            if len(tables) > 1:
                numbers = [hdus.index(table) for table in tables]
                raise ValueError(
                    f"its extensions {numbers} all hold regions; choose one, as in "
                    f"{path.name}[{numbers[0]}]"
                )
            (hdu,) = tables
            return _covered(hdu, geom, inside) if is_moc(hdu) else regions_of(hdu)
    return read_map(path)


def _covered(hdu: Any, geom: Any, inside: bool) -> Map:
    """Look each pixel's centre up in a MOC's ranges of NESTED pixels of order 29."""
    cells: NDArray[Any] = hdu.data.field(0).astype(np.int64)
    if hdu.header["ORDERING"] == "RANGE":
        starts, stops = cells[0::2], cells[1::2]
    else:  # a cell is 4 ** (order + 1) plus its number
        order = np.searchsorted(4 ** np.arange(2, 31), cells, side="right")
        starts = (cells - 4 ** (order + 1)) << 2 * (29 - order)
        stops = starts + 4 ** (29 - order)
    starts, stops = np.sort(starts), np.sort(stops)
    frame = "galactic" if hdu.header.get("COORDSYS") == "G" else "icrs"
    used = np.zeros(grids.image_shape(geom), bool)
    for box in grids.row_chunks(tuple(slice(0, n) for n in used.shape)):  # type: ignore[arg-type]
        where = frames.sky_coords(geom, *np.mgrid[box][::-1]).transform_to(frame)
        vectors = np.nan_to_num(where.cartesian.xyz.value, nan=1)
        numbers = import_healpy().vec2pix(2**29, *vectors, nest=True)
        opened, closed = (np.searchsorted(n, numbers, "right") for n in (starts, stops))
        used[box] = (opened > closed) == inside
    image = grids.with_axes(geom, [])
    return Map.from_geom(image, data=used.reshape(image.data_shape))
