"""Text as editors save it."""

import codecs
import re
from pathlib import Path

_MAX_BYTES = 2**26
# What word processors and web pages put in place of plain characters.
_SPACES = str.maketrans(
    dict.fromkeys("\u00a0\u2009\u202f", " ") | dict.fromkeys("\ufeff\u200b\x1a", "")
)
_SIGNS = str.maketrans(
    dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u2018\u2019\u2032", "'")
    | dict.fromkeys("\u201c\u201d\u2033", '"')
)


def read_text(path: Path, *, keep_signs: bool = False) -> str:
    """Read UTF-8, UTF-16 or Windows text, with any line ends."""
    with path.open("rb") as stream:
        data = stream.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise ValueError(f"{path} is over {_MAX_BYTES >> 20} MB, too large for text")
    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if utf16 else "utf-8")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file; save it as UTF-8")
    return plain_text(text, keep_signs=keep_signs)


def plain_text(text: str, *, keep_signs: bool = False) -> str:
    """Replace typographic signs by plain ones, and any line end by a newline."""
    text = text.translate(_SPACES if keep_signs else _SPACES | _SIGNS)
    return re.sub(r"\r+\n?", "\n", text)
