"""A folder of named records from which a long run resumes.

A record is an uncompressed ``.npz`` file without pickles, whose CRCs reveal damage.
The record ``run`` holds the format version and the settings of the run.
"""

import errno
import json
import shutil
import zipfile
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from numpy.typing import NDArray

from ..exceptions import FileFormatError
from ..utils.files import (
    PathLike,
    atomic_write,
    check_output,
    expand_path,
    remove_leftovers,
)

FORMAT_VERSION = 1
LOCK = ".lock"
_SPARE_BYTES = 2**20
_ADVICE = "restore it, or start again in an empty folder"

Record = dict[str, NDArray[Any]]

_claimed: ContextVar[Path | None] = ContextVar("claimed", default=None)


@contextmanager
def claimed(folder: PathLike | None) -> Iterator[None]:
    """Keep other runs out of a checkpoint's folder, if there is one; claims nest."""
    path = None if folder is None else expand_path(folder)
    with ExitStack() as stack:
        if path is not None and path != _claimed.get():
            _make_folder(path)
            try:
                stack.enter_context(FileLock(path / LOCK, blocking=False))
                stack.callback(_claimed.reset, _claimed.set(path))
            except Timeout:
                raise OSError(
                    f"checkpoint in use: another run is writing to {path}; wait for it "
                    "to end, or give another folder"
                ) from None
        yield


def _make_folder(folder: Path) -> None:
    if folder.is_file():
        raise NotADirectoryError(f"checkpoint {folder} must be a folder")
    check_output(folder / "run.npz", overwrite=True)
    folder.mkdir(parents=True, exist_ok=True)


class Checkpoint:
    """The folder of one run; that of a run with other ``settings`` is refused.

    Settings named in ``unchecked`` may differ, and the attribute ``settings`` has the
    stored ones. ``advice`` says what to do about a damaged record.
    """

    def __init__(
        self,
        folder: PathLike,
        settings: Mapping[str, Any],
        *,
        unchecked: Container[str] = (),
        advice: str = _ADVICE,
    ) -> None:
        self._advice = _ADVICE
        self.folder = expand_path(folder)
        _make_folder(self.folder)
        wanted = json.loads(json.dumps({"format": FORMAT_VERSION, **settings}))
        self.settings: dict[str, Any] = wanted
        if self.has("run"):
            self.settings = self._read_settings()
            self._check_settings({k: wanted[k] for k in wanted if k not in unchecked})
        elif any(self.folder.glob("[!.]*.npz")):
            raise FileFormatError(
                f"checkpoint {self.folder} holds .npz files but no run.npz; "
                "give an empty folder"
            )
        else:
            self.save("run", {"settings": np.array(json.dumps(wanted))})
        remove_leftovers(self.folder)
        self._advice = advice

    def _read_settings(self) -> dict[str, Any]:
        text = str(self.load("run", ["settings"])["settings"])
        try:
            found = dict(json.loads(text))
            is_newer = found["format"] > FORMAT_VERSION
        except (KeyError, TypeError, ValueError) as error:
            raise FileFormatError(
                f"{self.folder} is not a checkpoint of gammapy-minkowski; give an "
                "empty folder"
            ) from error
        if is_newer:
            raise FileFormatError(
                f"checkpoint {self.folder} has the newer format {found['format']}; "
                "upgrade gammapy-minkowski"
            )
        return found

    def _check_settings(self, wanted: Mapping[str, Any]) -> None:
        found = self.settings
        for key, value in wanted.items():
            if found.get(key) != value:
                raise FileFormatError(
                    f"checkpoint {self.folder} is of a run with {key}="
                    f"{found.get(key)!r}, not {value!r}; give another folder"
                )

    def _path(self, name: str) -> Path:
        return self.folder / f"{name}.npz"

    def has(self, name: str) -> bool:
        """Tell whether the record exists."""
        return self._path(name).exists()

    def require_space(self, n_bytes: float) -> None:
        """Raise `OSError` unless the disk has room for ``n_bytes`` more."""
        free = shutil.disk_usage(self.folder).free
        if free < n_bytes + _SPARE_BYTES:
            raise OSError(
                errno.ENOSPC,
                f"{self.folder} needs {(n_bytes + _SPARE_BYTES) / 1e9:.3g} GB more, "
                f"and the disk has {free / 1e9:.3g} GB free; make room and run "
                "again with the same checkpoint, which keeps the finished work",
            )

    def save(self, name: str, record: Mapping[str, NDArray[Any]]) -> None:
        """Write or replace a record, atomically."""
        self.require_space(sum(array.nbytes for array in record.values()))
        with atomic_write(self._path(name), overwrite=True) as partial:
            np.savez(partial, **record)  # type: ignore[arg-type]

    def load(self, name: str, keys: Iterable[str] | None = None) -> Record:
        """Read a record, or only its ``keys``."""
        path = self._path(name)
        try:
            with path.open("rb") as stream, np.lib.npyio.NpzFile(stream) as archive:
                return {key: archive[key] for key in keys or archive.files}
        except (
            zipfile.BadZipFile,
            EOFError,
            KeyError,
            OSError,
            RuntimeError,  # zipfile takes altered flags for features that it lacks
            ValueError,
        ) as error:
            raise FileFormatError(
                f"checkpoint file {path} is missing, cut short or altered ({error}); "
                f"{self._advice}"
            ) from error

    def delete(self, name: str) -> None:
        """Remove a record, if it exists."""
        self._path(name).unlink(missing_ok=True)
