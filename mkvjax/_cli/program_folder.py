"""A folder of compiled programs that many processes share, and that mends itself."""

import contextlib
import os
import time
import uuid
from collections.abc import Callable
from pathlib import Path

# The names are JAX's, so that any other program of JAX can use the same folder.
_PROGRAM, _LAST_USE, _PARTIAL = "-cache", "-atime", ".partial"
# The share of the limit that is freed at once, so that the folder is seldom listed.
_HEADROOM = 1 / 16


class ProgramFolder:
    """Stands in for JAX's own, which writes in place and lists the folder at each write.

    A file appears whole or not at all, so nothing needs a lock. A `max_size` of -1 is no limit.
    """

    def __init__(self, path: str, max_size: int, decompress: Callable[[bytes], bytes]):
        self._path, self._max_size, self._decompress = Path(path), max_size, decompress
        self._room = 0  # what this process may write before it looks at the folder's size

    def get(self, key: str) -> bytes | None:
        """None also for a damaged entry, which JAX then compiles and puts again."""
        try:
            entry = (self._path / f"{key}{_PROGRAM}").read_bytes()
            if not self._decompress(entry):
                return None
        except Exception:  # Each of JAX's codecs has an error of its own.
            return None
        with contextlib.suppress(OSError):
            self._mark_used(key)
        return entry

    def put(self, key: str, value: bytes) -> None:
        """A full disk costs only the time to compile again."""
        if 0 <= self._max_size < len(value):
            return
        partial = self._path / f"{uuid.uuid4().hex}{_PARTIAL}"
        with contextlib.suppress(OSError):
            self._path.mkdir(parents=True, exist_ok=True)
            if self._max_size >= 0 and len(value) > self._room:
                self._room = max(len(value), int(_HEADROOM * self._max_size))
                self._shrink_to(self._max_size - self._room)
            self._room -= len(value)
            try:
                partial.write_bytes(value)
                self._mark_used(key)
                partial.replace(self._path / f"{key}{_PROGRAM}")
            finally:
                partial.unlink(missing_ok=True)

    def _mark_used(self, key: str) -> None:
        if self._max_size >= 0:
            (self._path / f"{key}{_LAST_USE}").write_bytes(time.time_ns().to_bytes(8, "little"))

    def _shrink_to(self, size: int) -> None:
        """Removes what was used longest ago, and so in time what a killed writer has left."""
        files = {}
        for file in os.scandir(self._path):
            if file.name.endswith((_PROGRAM, _PARTIAL)):
                with contextlib.suppress(FileNotFoundError):  # Another process has removed it.
                    files[file.path] = file.stat()
        excess = sum(status.st_size for status in files.values()) - size
        if excess <= 0:
            return

        def last_use(path: str) -> int:
            try:
                with open(path.removesuffix(_PROGRAM) + _LAST_USE, "rb") as mark:
                    return int.from_bytes(mark.read(8), "little")
            except OSError:
                return files[path].st_mtime_ns

        for path in sorted(files, key=last_use):
            if excess <= 0:
                break
            Path(path).unlink(missing_ok=True)
            Path(path.removesuffix(_PROGRAM) + _LAST_USE).unlink(missing_ok=True)
            excess -= files[path].st_size
