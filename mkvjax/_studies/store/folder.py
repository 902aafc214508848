"""An output folder, which belongs to one config and to one process at a time."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

from .checkpoints import Checkpointer
from .comparison import compare
from .files import DamagedFile, StoreError, read_json, remove_folder, replacing, write_json
from .locks import locked
from .records import Header, Point
from .results import SweepResult
from .table import csv_of, is_cut_short

HEADER, _RECORD, TABLE, _WORK = "study.json", "results.json", "results.csv", "checkpoints"
DIAGRAM = "diagram.json"
_TASKS = "task-*-of-*"
# The tasks of a job array start together, and one of them claims the folder for all.
_CLAIM_SECONDS = 30


class Folder:
    """`as_format_1` gives the header's fingerprint in that format, should the folder need it."""

    def __init__(self, path: Path, header: Header, as_format_1: Callable[[], str] | None = None):
        self.path, self.header = path, header
        self._as_format_1 = as_format_1
        self._parent: Folder | None = None
        # The headers that have been found to mean the same, by their identities.
        self._owners: dict[str, Header] = {}
        self._doubts: set[str] = set()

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
        with self._within("task-{}-of-{}".format(*task)).held() as own:
            yield own

    def opened(self) -> "Folder":
        """For reading only."""
        self._is_ours()
        return self

    def _within(self, name: str) -> "Folder":
        task = Folder(self.path / name, self.header, self._as_format_1)
        task._parent, task._owners, task._doubts = self, self._owners, self._doubts
        return task

    def take_over(self) -> None:
        """Before new work: makes the folder this header's, and keeps what earlier ones stored."""
        if self._parent is not None and header_in(self._parent.path) != self.header:
            with self._parent._locked(_CLAIM_SECONDS):
                self._parent.take_over()
        if header_in(self.path) != self.header:
            self._write_header()

    def stored_header(self) -> Header:
        """That of the record, if there is one."""
        with contextlib.suppress(FileNotFoundError, DamagedFile):
            return read_record(self.path / _RECORD).header
        return header_in(self.path) or self.header

    def warn_of_doubts(self) -> None:
        while self._doubts:
            warnings.warn(
                f"The results in {self.path} are used, but {self._doubts.pop()}. If you have "
                "changed either, choose another folder.",
                stacklevel=1,
            )

    def points(self) -> dict[int, Point]:
        """Those that are stored here, or by a task. A damaged file is named and passed over."""
        found = {}
        for task in sorted(self.path.glob(_TASKS)):
            if (folder := self._within(task.name))._is_ours():
                found = union(found, folder.points())
        # The points come first: a writer removes them only after it has written the record.
        for path in [*sorted(self.path.glob(f"{_WORK}/point-*.json")), self.path / _RECORD]:
            try:
                found = union(found, {point.number: point for point in self._points_in(path)})
            except FileNotFoundError:
                continue
            except DamagedFile as error:
                warnings.warn(f"{error} It is not used.", stacklevel=1)
        return found

    def checkpointer(self, number: int, interval: float, abreast: int = 1) -> Checkpointer:
        own, *earlier = (f"{owner} {number}" for owner in [self.header.identity, *self._owners])
        return Checkpointer(self._work(number), own, interval, earlier, abreast)

    def add(self, point: Point) -> None:
        content = {"owner": self.header.identity, **point.as_json()}
        path = self._work(point.number).with_suffix(".json")
        write_json(path, "point", content, self.header.format_version)
        if _is_final(point):
            self.drop_checkpoints(point.number)

    def drop_checkpoints(self, number: int) -> None:
        remove_folder(self._work(number))

    def finish(self, results: SweepResult) -> None:
        """Writes the table and the record, unless they are there already."""
        record, table = self.path / _RECORD, self.path / TABLE
        try:
            stored = [point.as_json() for point in self._points_in(record)]
        except FileNotFoundError:
            stored = None
        except DamagedFile:
            stored = None
            set_aside(record)
        is_new = stored != [point.as_json() for point in results.points]
        version = results.header.format_version
        version = version if is_new else read_json(record, "results")["format_version"]
        whole = csv_of(results.header, results.points, version)
        if is_new or not table.exists() or is_cut_short(table.read_bytes(), whole):
            with replacing(table) as file:
                file.write(whole)
        if is_new:
            write_json(record, "results", results.as_json(), version)
        if (self.path / _WORK).exists():
            self._tidy(results.points)

    def _tidy(self, recorded: list[Point]) -> None:
        """Checkpoints stay only for the points that may go on."""
        for point in recorded:
            self._work(point.number).with_suffix(".json").unlink(missing_ok=True)
            if _is_final(point):
                self.drop_checkpoints(point.number)
        with contextlib.suppress(OSError):
            (self.path / _WORK).rmdir()

    def _work(self, number: int) -> Path:
        return self.path / _WORK / f"point-{number}"

    def _points_in(self, path: Path) -> list[Point]:
        if path.name == _RECORD:
            results = read_record(path)
            self.require_same(results.header)
            return results.points
        document = read_json(path, "point")
        if document["owner"] not in self._owners:
            raise DamagedFile(path, "it belongs to another config")
        return [Point.model_validate(document).stored_under(self._owners[document["owner"]])]

    @contextlib.contextmanager
    def _locked(self, patience: float) -> Iterator[None]:
        self.path.mkdir(parents=True, exist_ok=True)
        with locked(self.path, patience):
            if not self._is_ours():
                self._write_header()
            try:
                yield
            except BaseException:
                self._give_up_if_unused()
                raise

    def _write_header(self) -> None:
        self._owners[self.header.identity] = self.header
        earlier = [each.model_dump() for each in self._owners.values() if each != self.header]
        content = self.header.model_dump() | {"earlier": earlier}
        write_json(self.path / HEADER, "study", content, self.header.format_version)

    def _give_up_if_unused(self) -> None:
        """A run that fails before it has stored anything leaves the folder to its correction."""
        stored = [
            path for name in (_TASKS, _RECORD, DIAGRAM, TABLE) for path in self.path.glob(name)
        ]
        if not stored and not any(path.is_file() for path in self.path.glob(f"{_WORK}/**/*")):
            remove_folder(self.path / _WORK)
            (self.path / HEADER).unlink(missing_ok=True)

    def _is_ours(self) -> bool:
        """False if it is free to be taken. Raises if it is another's."""
        if self.path.exists() and not self.path.is_dir():
            raise StoreError(f"{self.path} is a file, and results need a folder.")
        taken = [name for name in (_RECORD, DIAGRAM, TABLE, _WORK) if (self.path / name).exists()]
        if (stored := header_in(self.path)) is not None:
            self.require_same(stored)
            with contextlib.suppress(FileNotFoundError, DamagedFile):
                earlier = read_json(self.path / HEADER, "study").get("earlier", [])
                self._owners.update({h.identity: h for h in map(Header.model_validate, earlier)})
        elif taken:
            raise StoreError(
                f"{self.path} already holds {taken[0]}, of unknown origin. Choose another folder."
            )
        return (self.path / HEADER).exists()

    def require_same(self, stored: Header) -> None:
        if stored.identity in self._owners:
            return
        difference, doubt = compare(stored, self.header, self._as_format_1)
        if difference:
            raise StoreError(
                f"{self.path} holds the results of another config: {difference}. It is left as it "
                "is; choose another folder."
            )
        self._owners[stored.identity] = stored
        self._doubts.update([doubt] if doubt else [])


def set_aside(damaged: Path) -> None:
    names = (damaged.with_name(f"{damaged.name}.damaged-{n}") for n in itertools.count(1))
    damaged.rename(next(name for name in names if not name.exists()))


def read_record(path: Path) -> SweepResult:
    return SweepResult.from_json(read_json(path, "results"))


def header_in(path: Path) -> Header | None:
    """From the first file that has it whole."""
    damage = None
    tasks = itertools.chain.from_iterable(task.glob(HEADER) for task in path.glob(_TASKS))
    for file in itertools.chain([path / HEADER, path / _RECORD, path / DIAGRAM], tasks):
        try:
            header = Header.model_validate(read_json(file, file.stem))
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


def union(first: dict[int, Point], second: dict[int, Point]) -> dict[int, Point]:
    """Adds to `first`. A point that was run is preferred, and then the later attempt."""
    for number, point in second.items():
        if (
            number not in first
            or _rank(point) > _rank(first[number])
            or not _rank(first[number])[0]
        ):
            first[number] = point
    return first


def _rank(point: Point) -> tuple[bool, int]:
    return point.status != "failed", point.attempt or 0


def _is_final(point: Point) -> bool:
    """An adaptive point goes on from its checkpoints if more is asked of it."""
    return point.status != "failed" and point.asked is None
