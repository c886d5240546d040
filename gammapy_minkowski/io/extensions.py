"""File names that choose a FITS extension, as in ``survey.fits[ON]``."""

import re
from pathlib import Path

from ..utils.files import PathLike, expand_path


def split_extension(path: PathLike) -> tuple[Path, str | int | None]:
    """Return the file, and the name or number of the extension if one is chosen.

    A file whose own name ends in brackets is taken as it is.
    """
    path = expand_path(path)
    match = re.fullmatch(r"(.+)\[([^\[\]]*)\]", path.name)
    if match is None or path.is_file():
        return path, None
    choice = match[2].strip()
    return path.with_name(match[1]), int(choice) if choice.isdecimal() else choice
