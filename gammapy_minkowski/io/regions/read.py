"""Regions in text, whose format its content shows."""

import re
from typing import Any

from regions import Region

from ..text_files import plain_text
from .crtf import parse_crtf_line
from .ds9 import parse_ds9_line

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
