"""Paths, and writes that leave either the old file or the whole new one."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock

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


def target_of(path: Path) -> Path:
    """Return the file at the end of all symbolic links."""
    return Path(os.path.realpath(path))


def check_output(path: PathLike, *, overwrite: bool) -> Path:
    """Expand an output path, and refuse one that cannot or must not be written."""
    path = expand_path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; use overwrite to replace it")
    target = target_of(path)
    if target.is_symlink() or (path.exists() and not path.is_file()):
        raise OSError(f"{path} is a device, pipe or loop; give the name of a file")
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir():
        raise NotADirectoryError(f"cannot write {path}: {folder} is not a folder")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"cannot write {path}: {folder} is read-only")
    return path


@contextmanager
def atomic_write(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path that replaces ``path`` once the block has ended well.

    A file that is replaced keeps its mode. If ``path`` is a symbolic link, the link
    stays and its target is written.
    """
    path = check_output(path, overwrite=overwrite)
    try:
        with draft_of(path) as draft:
            yield draft
            publish({path: draft}, overwrite=overwrite)
    except OSError as error:
        cause = error.strerror or str(error)
        raise OSError(error.errno, f"cannot write {path}: {cause}") from error


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """Yield a path of the same name in a hidden folder, which is removed afterwards."""
    target = target_of(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    prefix = f"{_PARTIAL}{name_digest(target.name)}-"
    remove_leftovers(target.parent, prefix)
    with ExitStack() as stack:
        folder = Path(tempfile.mkdtemp(prefix=prefix, dir=target.parent))
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        with suppress(OSError, NotImplementedError):  # the lock only tells of a kill
            stack.enter_context(FileLock(folder / _LOCK))
        yield folder / path.name


def publish(drafts: dict[Path, Path], *, overwrite: bool) -> None:
    """Move each draft to its path, so that old and new files never stand together."""
    targets = {target_of(path): draft for path, draft in drafts.items()}
    for target, draft in targets.items():
        with draft.open("rb+") as stream:
            os.fsync(stream.fileno())
        with suppress(FileNotFoundError, PermissionError):
            shutil.copymode(target, draft)
    for target in list(targets)[1:] if overwrite else ():
        target.unlink(missing_ok=True)
    for target, draft in targets.items():
        if not overwrite:
            target.touch(exist_ok=False)  # of two writers, only one gets past this
        draft.replace(target)


def remove_leftovers(folder: Path, prefix: str = _PARTIAL) -> None:
    """Remove the drafts of writers that were killed."""
    # A writer takes the lock before it starts its draft.
    for draft in list(folder.glob(f"{prefix}*/*")):
        if draft.name != _LOCK and draft.exists() and not draft.parent.is_symlink():
            lock = FileLock(draft.with_name(_LOCK), blocking=False)
            with suppress(OSError, NotImplementedError), lock:  # if it is not in use
                shutil.rmtree(draft.parent)
