"""Paths, and writes that leave either the old file or the whole new one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def expand_path(path: PathLike) -> Path:
    """Expand ``$VARIABLES`` and ``~``."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"a path must be a string or a Path, got {path!r}")
    return Path(os.path.expandvars(path)).expanduser()


def check_output(path: PathLike, *, overwrite: bool) -> Path:
    """Expand an output path, and refuse one that cannot or must not be written."""
    path = expand_path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; use overwrite to replace it")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir():
        raise NotADirectoryError(f"cannot write {path}: {folder} is not a folder")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"cannot write {path}: {folder} is read-only")
    return path


@contextmanager
def atomic_write(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path that replaces ``path`` once the block has ended well.

    Its name ends in that of ``path``, for writers that go by the suffix.
    """
    path = check_output(path, overwrite=overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield partial
        with partial.open("rb+") as stream:
            os.fsync(stream.fileno())
        partial.replace(path)
    except OSError as error:
        cause = error.strerror or str(error)
        raise OSError(error.errno, f"cannot write {path}: {cause}") from error
    finally:
        partial.unlink(missing_ok=True)
