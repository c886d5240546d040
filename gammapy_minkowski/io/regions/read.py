"""Tell the formats of region files apart by their content."""

import re
from pathlib import Path

from regions import Region

from ..map_files import chosen_hdu, is_fits, open_fits
from ..text_files import plain_text, read_text
from .crtf import parse_crtf
from .ds9 import parse_ds9
from .fits_table import is_region_table, regions_of

_CRTF = re.compile(r"^[ \t]*(#[ \t]*crtf|[^#\n\[=]*\[[ \t]*\[)", re.I | re.MULTILINE)


def parse_regions(text: str, origin: str) -> list[Region]:
    """Return the regions in DS9 or CRTF text; ``origin`` names it in errors."""
    text = plain_text(text)
    return (parse_crtf if _CRTF.search(text) else parse_ds9)(text, origin)


def holds_regions(path: Path) -> bool:
    """Return whether a FITS file, or its chosen extension, is a table of regions."""
    with open_fits(path) as hdus:
        if (hdu := chosen_hdu(hdus, path)) is not None:
            return is_region_table(hdu)
        has_image = any(hdu.is_image and hdu.shape for hdu in hdus)
        return not has_image and any(is_region_table(hdu) for hdu in hdus)


def read_regions(path: Path, origin: str) -> list[Region]:
    """Read a DS9 or CRTF file, or a FITS file that `holds_regions`."""
    if not is_fits(path):
        return parse_regions(read_text(path), origin)
    with open_fits(path) as hdus:
        if (hdu := chosen_hdu(hdus, path)) is None:
            hdu, *others = (hdu for hdu in hdus if is_region_table(hdu))
            if others:
                numbers = [hdus.index(table) for table in (hdu, *others)]
                raise ValueError(
                    f"its extensions {numbers} all hold regions; choose one, as in "
                    f"{path.name}[{numbers[0]}]"
                )
        return regions_of(hdu)
