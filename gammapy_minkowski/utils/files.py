"""Paths, and writes that leave either the old file or the whole new one."""

import hashlib
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .locks import locked

PathLike = str | os.PathLike[str]

_PARTIAL = ".partial-"
_LOCK = ".partial-lock"


def expand_path(path: PathLike) -> Path:
    """Expand ``$VARIABLES`` and ``~``."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"a path must be a string or a Path, got {path!r}")
    return Path(os.path.expandvars(path)).expanduser()


def name_digest(name: str) -> str:
    """Return eight characters that stand for a file's name."""
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:8]


def check_output(path: PathLike, *, overwrite: bool) -> Path:
    """Expand an output path, and refuse one that cannot or must not be written."""
    path = expand_path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; use overwrite to replace it")
    target = _target(path)
    if target.is_symlink() or (path.exists() and not path.is_file()):
        raise OSError(
            f"cannot write {path}: it is a device, a pipe or a loop of links; give the "
            "name of a file"
        )
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir():
        raise NotADirectoryError(f"cannot write {path}: {folder} is not a folder")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"cannot write {path}: {folder} is read-only")
    return path


def _target(path: Path) -> Path:
    """Return the file at the end of all symbolic links."""
    return Path(os.path.realpath(path))


@contextmanager
def atomic_write(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path that replaces ``path`` once the block has ended well.

    It has the name of ``path``, for writers that go by the suffix, and lies in a hidden
    folder. If ``path`` is a symbolic link, the link stays and its target is written.
    """
    path = check_output(path, overwrite=overwrite)
    target = _target(path)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        remove_leftovers(target.parent, target.name)
        with _scratch_folder(target) as folder:
            partial = folder / path.name
            yield partial
            with partial.open("rb+") as stream:
                os.fsync(stream.fileno())
            partial.replace(target)
    except OSError as error:
        cause = error.strerror or str(error)
        raise OSError(error.errno, f"cannot write {path}: {cause}") from error


@contextmanager
def _scratch_folder(target: Path) -> Iterator[Path]:
    """Yield a new folder beside ``target``, with a lock that shows it is in use."""
    with ExitStack() as stack:
        while True:
            name = f"{_PARTIAL}{name_digest(target.name)}-{uuid.uuid4().hex[:8]}"
            folder = target.with_name(name)
            folder.mkdir()
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            # Until it is locked, another writer can take it for a leftover.
            with suppress(BlockingIOError, FileNotFoundError):
                stack.enter_context(locked(folder / _LOCK))
                break
        yield folder


def remove_leftovers(folder: Path, name: str | None = None) -> None:
    """Remove what killed writers of the file ``name``, or of any file, have left."""
    start = _PARTIAL if name is None else f"{_PARTIAL}{name_digest(name)}-"
    for entry in folder.glob(f"{_PARTIAL}*"):
        with suppress(OSError):  # it is in use, or not ours to remove
            if entry.is_symlink() or not entry.is_dir():
                # Release 0.1.0 wrote to a file in place of a folder.
                if name is None or entry.name.endswith(f"-{name}"):
                    entry.unlink()
            elif entry.name.startswith(start):
                with locked(entry / _LOCK) as is_abandoned:
                    if is_abandoned:
                        # Moved first, so that no writer can lock it while it goes.
                        shutil.rmtree(entry.rename(f"{entry}x"))
