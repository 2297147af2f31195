"""Numba's cache on disk, made safe, and the time that goes to compiling."""

import hashlib
import pickle
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core import caching, event, serialize


class SafeCache(caching.FunctionCache):
    """A cache whose faults cost a recompilation, and nothing more.

    Numba's own raises if a file is cut short or the disk is full, and runs whatever machine code it
    finds. It also misses a change in any source file but the function's own.

    Args:
        function: the one to be compiled.
        sources: the contents of all source files that its machine code depends on.
    """

    def __init__(self, function: Callable[..., Any], sources: bytes) -> None:
        super().__init__(function)
        self._cache_file: Any = _SealedFile(self._cache_file, sources)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A damaged pickle can raise anything.
            with suppress(OSError):
                self.flush()  # Saving reads the index too, so it must be made whole.
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


class _SealedFile:
    """Keeps a digest beside each entry, of its bytes, its key and the sources."""

    def __init__(self, file: Any, sources: bytes) -> None:
        self._file = file
        self._sources = sources
        self.flush = file.flush

    def save(self, key: Any, entry: Any) -> None:
        content = serialize.dumps(entry)
        self._file.save(key, (self._digest(key, content), content))

    def load(self, key: Any) -> Any:
        sealed = self._file.load(key)
        if sealed is None:
            return None
        digest, content = sealed
        return pickle.loads(content) if digest == self._digest(key, content) else None

    def _digest(self, key: Any, content: bytes) -> bytes:
        return hashlib.sha256(self._sources + repr(key).encode() + content).digest()


class _Stopwatch(event.Listener):
    """Runs while any thread compiles a function, or loads one from the cache."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth = 0
        self._began = 0.0
        self.seconds = 0.0

    def on_start(self, _: Any) -> None:
        with self._lock:
            if not self._depth:
                self._began = time.monotonic()
            self._depth += 1

    def on_end(self, _: Any) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth:
                self.seconds += time.monotonic() - self._began


_COMPILING = _Stopwatch()
event.register("numba:compiler_lock", _COMPILING)


def working_time() -> float:
    """Return a clock's reading, in seconds. It stands still while Numba compiles."""
    return time.monotonic() - _COMPILING.seconds
