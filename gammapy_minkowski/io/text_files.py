"""Text as editors save it."""

import math
import re
from pathlib import Path

from charset_normalizer import from_path

_ENCODINGS = ["utf_8", "utf_16", "cp1252"]
_MAX_BYTES = 2**26
# What word processors and web pages put in place of plain characters.
_SPACES = str.maketrans("\u00a0\u2009\u202f", "   ", "\ufeff\u200b\x1a")
_SIGNS = str.maketrans(
    "\u2212\u2013\u2018\u2019\u2032\u201c\u201d\u2033", "--'''\"\"\""
)


def read_text(path: Path) -> str:
    """Read UTF-8, UTF-16 or Windows text, with a newline for any line end."""
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is over {_MAX_BYTES >> 20} MB, too large for text")
    # The first that decodes it: the library's own ranking can prefer garbled signs.
    matches = from_path(path, cp_isolation=_ENCODINGS, threshold=math.inf)
    found = min(matches, key=lambda one: _ENCODINGS.index(one.encoding), default=None)
    if found is None or "\0" in str(found):
        raise ValueError(f"{path} is not a text file; save it as UTF-8")
    return re.sub(r"\r+\n?", "\n", str(found).translate(_SPACES))


def plain_text(text: str) -> str:
    """Replace typographic minus signs and quotes by plain ones."""
    return text.translate(_SIGNS | _SPACES)
