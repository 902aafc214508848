"""Lets one process at a time write to a folder."""

import contextlib
import errno
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock

from .files import StoreError

# How file systems refuse `flock`. With ENOSYS none of their clients has it, so a marker is safe.
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)


@contextlib.contextmanager
def locked(folder: Path, patience: float) -> Iterator[None]:
    """Waits for another writer for `patience` seconds."""
    path, refusal = folder / ".lock", _refusal_of_flock(folder)
    if refusal and refusal.errno != errno.ENOSYS:
        raise StoreError(
            f"{path} cannot be locked, as its file system does not support flock "
            f"({refusal.strerror}). Choose a folder on another file system, such as a local disk, "
            "or have this one mounted with locking."
        )
    lock = (filelock.SoftFileLock if refusal else filelock.FileLock)(path, timeout=patience)
    try:
        lock.acquire()
    except filelock.Timeout:
        if refusal:
            raise StoreError(
                f"{path} marks this folder as in use. Its file system does not support flock, so "
                "a process that was killed leaves that file behind. If no other process is writing "
                f"there, delete {path} and run the same command."
            ) from None
        raise StoreError(
            f"Another process is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    try:
        yield
    finally:
        lock.release()


def _refusal_of_flock(folder: Path) -> OSError | None:
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Any other error, as of a folder that cannot be written, is the lock's own to raise.
        return error if error.errno in _NO_FLOCK else None
    return None
