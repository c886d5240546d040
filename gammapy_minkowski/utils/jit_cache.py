"""Numba's cache, made to survive damaged files and a full disk."""

import hashlib
import logging
import pickle
from contextlib import suppress
from typing import Any

from numba.core import caching, serialize

log = logging.getLogger(__name__)


class _SealedEntries:
    """Stores each entry with its digest, since altered machine code would crash."""

    def __init__(self, entries: Any) -> None:
        self._entries = entries

    def __getattr__(self, name: str) -> Any:
        return getattr(self._entries, name)

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps((key, data))
        self._entries.save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        if (entry := self._entries.load(key)) is None:
            return None
        digest, content = entry
        if hashlib.sha256(content).digest() != digest:
            raise ValueError("its digest is wrong")
        stored_key, data = pickle.loads(content)
        return data if stored_key == key else None


class TolerantCache(caching.FunctionCache):
    """A cache whose failures only cost the time to compile again."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file: Any = _SealedEntries(self._cache_file)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled function, or `None` if it has to be compiled."""
        try:
            return super().load_overload(sig, target_context)
        except Exception as error:  # a damaged pickle can raise anything
            log.info("Compiling again, as %r is damaged: %r", self, error)
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Store the compiled function, if that is possible."""
        try:
            super().save_overload(sig, data)
        except Exception as error:  # saving reads the index first
            log.info("Could not save to %r: %r", self, error)
