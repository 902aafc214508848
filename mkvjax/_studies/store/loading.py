"""Reads and merges stored results."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from mkvjax._states import Diagram

from . import diagrams
from .comparison import compare
from .files import StoreError
from .folder import HEADER, TABLE, Folder, header_in, read_record, union
from .results import SweepResult


def load(*paths: str | os.PathLike[str]) -> SweepResult | Diagram:
    """Reads stored results, or a stored diagram. It runs no code from them.

    Args:
        paths: Output folders or their results.json. Several, and the tasks of a job array
            within a folder, are merged. Of an unfinished sweep the finished points are given,
            with a warning.
    """
    if len(paths) == 1 and (record := diagrams.record_in(Path(paths[0]))):
        return diagrams.read(record).diagram
    results = _gathered([Path(path) for path in paths])
    if results.missing:
        warnings.warn(_shortfall(results), stacklevel=2)
    return results


def merge(paths: Sequence[Path], out: Path, partial: bool) -> SweepResult:
    """Writes one table and one record for the points that `paths` hold."""
    results = _gathered(paths)
    if results.missing and not partial:
        raise StoreError(f"{_shortfall(results)} Run their tasks, or merge with --partial.")
    with Folder(out, results.header).held() as folder:
        points = union(folder.points(), {point.number: point for point in results.points})
        results = SweepResult(results.header, [points[number] for number in sorted(points)])
        folder.finish(results)
    return results


def _gathered(paths: Sequence[Path]) -> SweepResult:
    if not paths:
        raise TypeError("Name at least one folder of results.")
    parts = [_read(path) for path in paths]
    header, points = parts[0].header, {}
    for path, part in zip(paths, parts, strict=True):
        difference, doubt = (None, None) if part is parts[0] else compare(part.header, header)
        if difference:
            raise StoreError(f"{path} and {paths[0]} are of different configs: {difference}.")
        if doubt:
            warnings.warn(f"The results in {path} are merged, but {doubt}.", stacklevel=1)
        points = union(points, {point.number: point for point in part.points})
    tolerances = {point.asked["tol"] for point in points.values() if point.asked}
    if "method.tol" not in header.grid and tolerances - {header.config["method"].get("tol")}:
        warnings.warn(
            f"Not all points were run to the config's tol: theirs are {sorted(tolerances)}.",
            stacklevel=1,
        )
    return SweepResult(header, [points[number] for number in sorted(points)])


def _read(path: Path) -> SweepResult:
    if diagrams.record_in(path):
        raise StoreError(f"{path} holds a diagram, which cannot be merged.")
    if path.name in (TABLE, HEADER):
        path = path.parent
    if path.is_file():
        return read_record(path)
    if (header := header_in(path)) is None:
        raise StoreError(f"There are no results in {path}.")
    return SweepResult(header, list(Folder(path, header).opened().points().values()))


def _shortfall(results: SweepResult) -> str:
    missing = results.missing
    listed = ", ".join(map(str, missing[:10])) + (", ..." if len(missing) > 10 else "")
    return f"{len(missing)} of {results.header.size} points are not finished (numbers {listed})."
