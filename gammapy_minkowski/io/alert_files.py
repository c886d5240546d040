"""The probability maps of alerts, which `gammapy.maps.Map.read` does not open."""

from pathlib import Path

from astropy.table import Table
from gammapy.maps import Map

from .extensions import split_extension
from .healpix_files import frame_of, is_healpix, read_healpix, value_columns
from .map_files import open_fits, read_map

_COLUMNS = ("PROB", "PROBABILITY", "PROBDENSITY")


def read_alert(path: Path) -> Map | Table:
    """Return a file's map of probability, or its multi-order table.

    The table has the file's frame as ``meta["frame"]``.
    """
    with open_fits(path) as hdus:
        for hdu in filter(is_healpix, () if split_extension(path)[1] else hdus):
            names = {name.upper(): name for name in value_columns(hdu)}
            if "UNIQ" in names:
                return Table(hdu.data.copy(), meta={"frame": frame_of(hdu)})
            for name in filter(names.__contains__, _COLUMNS):
                hdu.columns[names[name]].unit = "sr-1" if "DENSITY" in name else ""
                return read_healpix(hdus, hdu, column=names[name])
    return read_map(path)
