"""Regions in text, whose format its content shows."""

import re
from pathlib import Path
from typing import Any

from regions import Region

from ..map_files import chosen_hdu, is_fits, open_fits
from ..text_files import plain_text, read_text
from .crtf import parse_crtf_line
from .ds9 import parse_ds9_line
from .fits_table import is_region_table, regions_of

_CRTF = re.compile(r"^[ \t]*(#[ \t]*crtf|[^#\n\[=]*\[[ \t]*\[)", re.I | re.MULTILINE)


def parse_regions(text: str, origin: str) -> list[Region]:
    """Return the regions in DS9 or CRTF text; ``origin`` names it in errors.

    Points and lines come as stand-ins. Labels and annotations are passed over.
    """
    parse, regions = parse_crtf_line if _CRTF.search(text) else parse_ds9_line, []
    state: dict[str, Any] = {}
    for number, line in enumerate(plain_text(text).split("\n"), start=1):
        try:
            regions += parse(" ".join(line.lower().split()), state)
        except ValueError as error:
            where = f"{origin}, line {number}, {line.strip()[:80]!r}"
            raise ValueError(f"{where}: {error}") from error
    return regions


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
