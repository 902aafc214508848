"""An output folder, which belongs to one config and to one process at a time."""

import contextlib
import itertools
import os
import shutil
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import filelock

from .checkpoints import Checkpointer
from .files import DamagedFile, StoreError, read_json, replacing, write_json
from .records import Header, Point
from .results import Results
from .table import csv_of

_HEADER, _RECORD, _TABLE, _WORK = "study.json", "results.json", "results.csv", "checkpoints"
_TASKS = "task-*-of-*"
# The tasks of a job array start together, and one of them claims the folder for all.
_CLAIM_SECONDS = 30


class Folder:
    def __init__(self, path: Path, header: Header):
        self.path, self.header = path, header

    @contextlib.contextmanager
    def held(self, task: tuple[int, int] | None = None) -> Iterator["Folder"]:
        """This folder, or a task's own within it, locked. One that is refused is not touched."""
        claimed = self._is_ours()
        if task is None:
            with self._locked(0):
                yield self
            return
        if not claimed:
            with self._locked(_CLAIM_SECONDS):
                pass
        with Folder(self.path / "task-{}-of-{}".format(*task), self.header).held() as own:
            yield own

    def points(self) -> dict[int, Point]:
        """Those that are stored here, or by a task. A damaged file is named and passed over."""
        found = {}
        for task in sorted(self.path.glob(_TASKS)):
            if (folder := Folder(task, self.header))._is_ours():
                found = _union(found, folder.points())
        # The points come first: a writer removes them only after it has written the record.
        for path in [*sorted(self.path.glob(f"{_WORK}/point-*.json")), self.path / _RECORD]:
            try:
                found = _union(found, {point.number: point for point in self._points_in(path)})
            except FileNotFoundError:
                continue
            except DamagedFile as error:
                warnings.warn(f"{error} It is not used.", stacklevel=1)
        return found

    def checkpointer(self, number: int, interval: float) -> Checkpointer:
        return Checkpointer(self._work(number), f"{self.header.identity} {number}", interval)

    def add(self, point: Point) -> None:
        content = {"owner": self.header.identity, **point.as_json()}
        write_json(self._work(point.number).with_suffix(".json"), "point", content)
        if point.status != "failed":
            self.drop_checkpoints(point.number)

    def drop_checkpoints(self, number: int) -> None:
        shutil.rmtree(self._work(number), ignore_errors=True)

    def finish(self, results: Results) -> None:
        """Writes the table and the record, unless they are there already."""
        record, table = self.path / _RECORD, self.path / _TABLE
        try:
            stored = [point.as_json() for point in self._points_in(record)]
        except FileNotFoundError:
            stored = None
        except DamagedFile:
            stored = None
            names = (self.path / f"{_RECORD}.damaged-{n}" for n in itertools.count(1))
            record.rename(next(name for name in names if not name.exists()))
        is_new = stored != [point.as_json() for point in results.points]
        if is_new or not table.exists():
            with replacing(table) as file:
                file.write(csv_of(results.header, results.points))
        if is_new:
            write_json(record, "results", results.as_json())
        if (self.path / _WORK).exists():
            self._tidy(results.points)

    def _tidy(self, recorded: list[Point]) -> None:
        """Checkpoints stay only for the points that still have to be run."""
        for point in recorded:
            self._work(point.number).with_suffix(".json").unlink(missing_ok=True)
            if point.status != "failed":
                self.drop_checkpoints(point.number)
        with contextlib.suppress(OSError):
            (self.path / _WORK).rmdir()

    def _work(self, number: int) -> Path:
        return self.path / _WORK / f"point-{number}"

    def _points_in(self, path: Path) -> list[Point]:
        if path.name == _RECORD:
            results = _read_record(path)
            self._require_same(results.header)
            return results.points
        document = read_json(path, "point")
        if document["owner"] != self.header.identity:
            raise DamagedFile(path, "it belongs to another config")
        return [Point.model_validate(document)]

    @contextlib.contextmanager
    def _locked(self, patience: float) -> Iterator[None]:
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / ".lock", timeout=patience)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise StoreError(
                f"Another process is writing to {self.path}. Wait for it, or choose another folder."
            ) from None
        try:
            if not self._is_ours():
                write_json(self.path / _HEADER, "study", self.header.model_dump())
            try:
                yield
            except BaseException:
                self._give_up_if_unused()
                raise
        finally:
            lock.release()

    def _give_up_if_unused(self) -> None:
        """A run that fails before it has stored anything leaves the folder to its correction."""
        stored = [*self.path.glob(_TASKS), *self.path.glob(_RECORD), *self.path.glob(_TABLE)]
        if not stored and not any(path.is_file() for path in self.path.glob(f"{_WORK}/**/*")):
            shutil.rmtree(self.path / _WORK, ignore_errors=True)
            (self.path / _HEADER).unlink(missing_ok=True)

    def _is_ours(self) -> bool:
        """False if it is free to be taken. Raises if it is another's."""
        if self.path.exists() and not self.path.is_dir():
            raise StoreError(f"{self.path} is a file, and results need a folder.")
        taken = [name for name in (_RECORD, _TABLE, _WORK) if (self.path / name).exists()]
        if (stored := _header_in(self.path)) is not None:
            self._require_same(stored)
        elif taken:
            raise StoreError(
                f"{self.path} already holds {taken[0]}, of unknown origin. Choose another folder."
            )
        return (self.path / _HEADER).exists()

    def _require_same(self, stored: Header) -> None:
        if stored.identity != self.header.identity:
            raise StoreError(
                f"{self.path} holds the results of another config: "
                f"{stored.difference(self.header)}. It is left as it is; choose another folder."
            )


def load(*paths: str | os.PathLike[str]) -> Results:
    """Reads stored results. It runs no code from them.

    Args:
        paths: Output folders or their results.json. Several, and the tasks of a job array
            within a folder, are merged. Of an unfinished sweep the finished points are given,
            with a warning.
    """
    results = _gathered([Path(path) for path in paths])
    if results.missing:
        warnings.warn(_shortfall(results), stacklevel=2)
    return results


def merge(paths: Sequence[Path], out: Path, partial: bool) -> Results:
    """Writes one table and one record for the points that `paths` hold."""
    results = _gathered(paths)
    if results.missing and not partial:
        raise StoreError(f"{_shortfall(results)} Run their tasks, or merge with --partial.")
    with Folder(out, results.header).held() as folder:
        points = _union(folder.points(), {point.number: point for point in results.points})
        results = Results(results.header, [points[number] for number in sorted(points)])
        folder.finish(results)
    return results


def _gathered(paths: Sequence[Path]) -> Results:
    if not paths:
        raise TypeError("Name at least one folder of results.")
    parts = [_read(path) for path in paths]
    header, points = parts[0].header, {}
    for path, part in zip(paths, parts, strict=True):
        if part.header.identity != header.identity:
            raise StoreError(
                f"{path} and {paths[0]} are of different configs: {part.header.difference(header)}."
            )
        points = _union(points, {point.number: point for point in part.points})
    return Results(header, [points[number] for number in sorted(points)])


def _read(path: Path) -> Results:
    if path.name in (_TABLE, _HEADER):
        path = path.parent
    if path.is_file():
        return _read_record(path)
    if (header := _header_in(path)) is None:
        raise StoreError(f"There are no results in {path}.")
    return Results(header, list(Folder(path, header).points().values()))


def _read_record(path: Path) -> Results:
    return Results.from_json(read_json(path, "results"))


def _header_in(path: Path) -> Header | None:
    """From the first file that has it whole."""
    damage = None
    tasks = itertools.chain.from_iterable(task.glob(_HEADER) for task in path.glob(_TASKS))
    for file in itertools.chain([path / _HEADER, path / _RECORD], tasks):
        try:
            kind = "study" if file.name == _HEADER else "results"
            header = Header.model_validate(read_json(file, kind))
        except FileNotFoundError:
            continue
        except DamagedFile as error:
            damage = damage or error
            continue
        if damage:
            warnings.warn(f"{damage} It is not used.", stacklevel=1)
        return header
    if damage:
        raise StoreError(f"{damage} Whose results {path} holds cannot be told; choose another.")
    return None


def _union(first: dict[int, Point], second: dict[int, Point]) -> dict[int, Point]:
    """Adds to `first`. A point that was run is preferred to one that could not be."""
    for number, point in second.items():
        if number not in first or first[number].status == "failed":
            first[number] = point
    return first


def _shortfall(results: Results) -> str:
    missing = results.missing
    listed = ", ".join(map(str, missing[:10])) + (", ..." if len(missing) > 10 else "")
    return f"{len(missing)} of {results.header.size} points are not finished (numbers {listed})."
