"""A bifurcation diagram in a folder, with what it takes to go on with it."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mkvjax._states import ContinuationState, Diagram
from mkvjax._states.accuracy import Effort
from mkvjax._states.curves import Curve
from mkvjax._states.nodes import Node
from mkvjax._states.results import BranchPoint, SpecialPoint
from mkvjax._states.special import Special

from .files import NEWEST_FORMAT, PLAIN_FORMAT, DamagedFile, read_json, replacing, write_json
from .folder import DIAGRAM, TABLE, Folder, set_aside
from .records import Header
from .table import csv_from, is_cut_short

_COLUMNS = ["branch", "parameter", "observable", "index", "value", "rmse", "stable"]


class Stored(NamedTuple):
    header: Header
    diagram: Diagram
    progress: ContinuationState


def record_in(path: Path) -> Path | None:
    """The record of a diagram, from its folder or from any file there."""
    record = path / DIAGRAM if path.is_dir() else path.with_name(DIAGRAM)
    return record if record.is_file() and path.exists() else None


def read(record: Path) -> Stored:
    document = read_json(record, "diagram")

    def arrays(fields: dict[str, Any]) -> dict[str, Any]:
        return {
            key: {n: np.array(a) for n, a in value.items()} if isinstance(value, dict) else value
            for key, value in fields.items()
        }

    diagram = Diagram(
        document["parameter"],
        tuple(tuple(BranchPoint(**arrays(p)) for p in each) for each in document["branches"]),
        tuple(
            SpecialPoint(**arrays(p | {"branches": tuple(p["branches"])}))
            for p in document["special"]
        ),
        document["converged"],
        tuple(document["warnings"]),
        document["searched"],
        document["cost"],
        document.get("solver", "particles"),
    )
    return Stored(Header.model_validate(document), diagram, _progress_from(document["progress"]))


def header_of(path: Path) -> Header:
    return read(record_in(path) or path).header


def held_in(folder: Folder) -> Stored | None:
    """A damaged record is named, and set aside."""
    try:
        stored = read(folder.path / DIAGRAM)
    except FileNotFoundError:
        return None
    except DamagedFile as error:
        warnings.warn(f"{error} It is not used.", stacklevel=1)
        set_aside(folder.path / DIAGRAM)
        return None
    folder.require_same(stored.header)
    return stored


def as_json(header: Header, diagram: Diagram) -> dict[str, Any]:
    points = {
        "branches": [[point._asdict() for point in branch] for branch in diagram.branches],
        "special": [point._asdict() for point in diagram.special],
    }
    return header.model_dump(exclude_none=True) | _plain(_held(vars(diagram), diagram) | points)


def version_of(diagram: Diagram) -> int:
    return PLAIN_FORMAT if diagram.solver == "particles" else NEWEST_FORMAT


def _held(fields: dict[str, Any], diagram: Diagram) -> dict[str, Any]:
    """Those that its format has."""
    later = ("solver", "chart", "sighted") if version_of(diagram) == PLAIN_FORMAT else ()
    return {name: value for name, value in fields.items() if name not in later}


def write(folder: Path, stored: Stored) -> None:
    header, diagram, state = stored
    progress = {"progress": _held(_plain(state), diagram)}
    write_json(
        folder / DIAGRAM, "diagram", as_json(header, diagram) | progress, version_of(diagram)
    )
    write_table(folder, stored.diagram, keeps_edits=False)


def write_table(folder: Path, diagram: Diagram, keeps_edits: bool) -> None:
    table, whole = folder / TABLE, csv_from(_COLUMNS, diagram._rows(), version_of(diagram))
    if not (keeps_edits and table.exists()) or is_cut_short(table.read_bytes(), whole):
        with replacing(table) as file:
            file.write(whole)


def _progress_from(data: dict[str, Any]) -> ContinuationState:
    def arrays(fields: dict[str, Any]) -> dict[str, Any]:
        return {k: np.array(v, float) if isinstance(v, list) else v for k, v in fields.items()}

    def node(fields: dict[str, Any]) -> Node:
        found = Node(**arrays(fields | {"effort": Effort(**fields["effort"])}))
        found.neutral = found.neutral.reshape(-1, len(found.place) - 1)
        return found

    parts = {
        "scale": data["scale"] and np.array(data["scale"]),
        "curves": [Curve(**c | {"nodes": [*map(node, c["nodes"])]}) for c in data["curves"]],
        "special": [Special(**arrays(each)) for each in data["special"]],
        "seeds": [*map(node, data["seeds"])],
        "sighted": [*map(node, data.get("sighted", []))],
    }
    return ContinuationState(**data | parts)


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return _plain(vars(value))
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    is_numpy = isinstance(value, np.ndarray | np.generic)
    if is_numpy and not np.isfinite(value).all():
        value = np.nan_to_num(value, nan=1e300, posinf=1e300)
    return value.tolist() if is_numpy else value
