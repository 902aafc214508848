"""Files that are either whole or absent, and JSON that shows when it has been damaged."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

# A file has the oldest format that holds it. A reader of format 2 would take a curve's values for
# stationary ones, and lose what the density's solver adds.
PLAIN_FORMAT, NEWEST_FORMAT = 2, 3


class StoreError(ValueError):
    """A folder or a file cannot be used. The message names it and the remedy."""


class DamagedFile(StoreError):
    def __init__(self, path: Path, cause: object):
        super().__init__(f"{path} is damaged ({cause}).")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """What is written takes the place of `path` only once all of it is on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not write {path}: {error.strerror or error}. What was saved before is "
            "intact: mend this, and run the same command to go on.",
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    _sync_directory(path.parent)


def remove_folder(path: Path) -> None:
    """As far as it can. `shutil.rmtree` closes a descriptor twice if Ctrl-C comes just then."""
    with contextlib.suppress(OSError):
        for entry in [] if path.is_symlink() else [*path.iterdir()]:
            if entry.is_dir() and not entry.is_symlink():
                remove_folder(entry)
            else:
                entry.unlink()
        path.rmdir()


def _sync_directory(path: Path) -> None:
    # Windows and some network file systems cannot do this.
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def sealed(kind: str, content: dict[str, Any], version: int = PLAIN_FORMAT) -> str:
    """Strict JSON, with the format's name, its version and a checksum."""
    document = {"format": f"mkvjax-{kind}", "format_version": version, **content}
    return json.dumps({**document, "checksum": digest(document)}, allow_nan=False) + "\n"


def unsealed(kind: str, data: bytes, path: Path) -> dict[str, Any]:
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise DamagedFile(path, "it is not complete JSON") from error
    if not isinstance(document, dict) or document.get("format") != f"mkvjax-{kind}":
        raise DamagedFile(path, f"it is not in the format mkvjax-{kind}")
    version = document.get("format_version")
    if isinstance(version, int) and version > NEWEST_FORMAT:
        raise StoreError(
            f"{path} has format version {version}, and this mkvjax reads up to "
            f"{NEWEST_FORMAT}. Upgrade mkvjax."
        )
    if document.pop("checksum", None) != digest(document):
        raise DamagedFile(path, "its checksum does not match")
    return document


def write_json(path: Path, kind: str, content: dict[str, Any], version: int = PLAIN_FORMAT) -> None:
    with replacing(path) as file:
        file.write(sealed(kind, content, version).encode())


def read_json(path: Path, kind: str) -> dict[str, Any]:
    return unsealed(kind, path.read_bytes(), path)
