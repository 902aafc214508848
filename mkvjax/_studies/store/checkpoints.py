"""Saves the state of a point's runs as they go, and hands it back after a crash."""

import hashlib
import math
import time
import warnings
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

from mkvjax._base.monitor import Monitor, Snapshot

from .files import DamagedFile, digest, replacing, sealed, unsealed

# However large the state, saving it takes at most this share of the time.
_SHARE_OF_TIME = 0.1


class Checkpointer(Monitor):
    """Keeps a file for each named run: a line of JSON, and then the arrays' bytes.

    A finished run keeps its file, because a point can be made of many runs.
    """

    def __init__(
        self,
        directory: Path,
        owner: str,
        interval: float,
        earlier: Collection[str] = (),
        abreast: int = 1,
    ):
        self._directory, self._owner, self._interval = directory, owner, interval
        self._share = _SHARE_OF_TIME / abreast  # that many points save in turn
        self._owners = {owner, *earlier}
        self._needless: set[str] = set()
        self._unsaved: dict[str, Callable[[], Snapshot]] = {}
        self._due = time.monotonic() + interval

    def restore(self, name: str) -> Snapshot | None:
        path = self._path(name)
        if not path.exists():
            return None
        try:
            return self._read(path, name)
        except DamagedFile as error:
            warnings.warn(f"{error} Its work is done again.", stacklevel=1)
            return None

    def offer(self, name: str, snapshot: Callable[[], Snapshot], finished: bool) -> None:
        self._unsaved[name] = snapshot
        if time.monotonic() >= self._due:
            self.save()

    def forget(self, name: str) -> None:
        self._unsaved.pop(name, None)
        self._needless.add(name)

    def save(self) -> None:
        began = time.monotonic()
        while self._unsaved:
            name = next(iter(self._unsaved))
            self._write(name, self._unsaved[name]())
            del self._unsaved[name]
        while self._needless:
            self._path(self._needless.pop()).unlink(missing_ok=True)
        now = time.monotonic()
        self._due = now + max(self._interval, (now - began) / self._share)

    def _path(self, name: str) -> Path:
        return self._directory / f"{digest(name)[:16]}.checkpoint"

    def _write(self, name: str, snapshot: Snapshot) -> None:
        buffers = [array.tobytes() for array in snapshot.arrays]
        description = {
            "owner": self._owner,
            "name": name,
            "step": int(snapshot.step),
            "arrays": [
                {"dtype": array.dtype.str, "shape": array.shape, "sha256": _hash(buffer)}
                for array, buffer in zip(snapshot.arrays, buffers, strict=True)
            ],
        }
        with replacing(self._path(name)) as file:
            file.writelines([sealed("checkpoint", description).encode(), *buffers])

    def _read(self, path: Path, name: str) -> Snapshot:
        with path.open("rb") as file:
            description = unsealed("checkpoint", file.readline(), path)
            if description["owner"] not in self._owners or description["name"] != name:
                raise DamagedFile(path, "it belongs to another run")
            arrays = []
            for entry in description["arrays"]:
                dtype = np.dtype(entry["dtype"])
                buffer = file.read(math.prod(entry["shape"]) * dtype.itemsize)
                if _hash(buffer) != entry["sha256"]:
                    raise DamagedFile(path, "an array's checksum does not match")
                arrays.append(np.frombuffer(buffer, dtype).reshape(entry["shape"]))
        return Snapshot(description["step"], arrays)


def _hash(buffer: bytes) -> str:
    return hashlib.sha256(buffer).hexdigest()
