"""The parts of a stored record, in memory and as JSON."""

import functools
import math
from collections.abc import Collection
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainSerializer, field_serializer

from mkvjax._base.tables import SAMPLING_ONLY, WITH_BIAS, Row, Tabular, in_words, rows_of

from .files import NEWEST_FORMAT, PLAIN_FORMAT, digest


def _numbers(null_means: float) -> BeforeValidator:
    def array(values: Any) -> np.ndarray:
        numbers = np.atleast_1d(np.array(values, np.float64))
        return np.where(np.isfinite(numbers), numbers, null_means)

    return BeforeValidator(array)


# JSON has neither NaN nor infinity.
_WITH_NULLS = PlainSerializer(lambda a: np.where(np.isfinite(a), a, np.array(None)).tolist())
Numbers = Annotated[np.ndarray, _numbers(math.nan), _WITH_NULLS]
ErrorSizes = Annotated[np.ndarray, _numbers(math.inf), _WITH_NULLS]
# Settings that a record of format 1 or 2 may not have, with the values that it then means.
_UNSTATED = [("method.pairs", "auto"), ("method.pairs_tol", 1e-3)]
# The adaptive method's settings that may change between attempts in one folder.
GOALS = ("tol", "max_seconds", "max_cost")


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True, defer_build=True)


class Running(_Record):
    times: Numbers
    value: Numbers
    stderr: Numbers


class Estimate(_Record):
    """One observable's outputs. A scalar has shape (1,), and in a curve the first axis is time."""

    value: Numbers
    stderr: Numbers
    rmse: ErrorSizes | None = None
    errors: dict[str, ErrorSizes] | None = None
    positions: Numbers | None = None  # the centres of a density's bins
    running: Running | None = None


class GridDensity(_Record):
    """A law on a grid. Each axis has its kind, its first coordinate and its number of nodes."""

    nodes: Numbers
    weights: Numbers
    volumes: Numbers
    axes: list[tuple[str, int, int]]

    @field_serializer("axes")
    def _as_lists(self, axes: list[tuple[str, int, int]]) -> list[list[str | int]]:
        return [[*axis] for axis in axes]


class Point(Tabular, _Record):
    """What came of one point. One that `failed` could not be run, and is tried again."""

    number: int
    parameters: dict[str, Any]
    status: Literal["ok", "diverged", "failed"]
    device: str
    times: Numbers | None = None  # of a curve
    estimates: dict[str, Estimate] = {}
    cost: int | None = None
    warnings: list[str] = []
    reason: str | None = None
    converged: bool | None = None
    plan: dict[str, Any] | None = None
    rate: float | None = None  # of the slowest return to a state that was solved for
    density: GridDensity | None = None  # of that state, in a lone run
    made_by: dict[str, str] | None = None  # the versions
    asked: dict[str, float] | None = None  # of the adaptive method: its tolerance and budgets
    attempt: int | None = None  # how many results it has replaced

    def stored_under(self, header: "Header") -> "Point":
        """With what format 1 kept in the header alone."""
        if self.made_by is not None:
            return self
        swept = {key.removeprefix("method."): value for key, value in self.parameters.items()}
        method = header.config.get("method", {}) | swept
        asked = {key: method[key] for key in GOALS if key in method} or None
        return self.model_copy(update={"made_by": header.versions, "asked": asked})

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)

    def _rows(self) -> list[Row]:
        return [
            row | {"observable": name}
            for name, each in self.estimates.items()
            for row in rows_of(
                times=self.times, value=each.value, stderr=each.stderr, rmse=each.rmse
            )
        ]

    def _notes_shown(self) -> list[str]:
        errors = SAMPLING_ONLY if self.converged is None else WITH_BIAS
        return [f"{in_words(self.parameters | {'status': self.status})}. {errors}"]


class Header(_Record):
    """What is computed, and with what."""

    origin: Literal["config", "python"]
    config: dict[str, Any]
    seed: int
    grid: dict[str, list[Any]]
    fingerprint: str  # of the traced model, observables and start
    fingerprint_format: int = 1
    probes: list[list[float] | None] | None = None  # their values at a few places
    calls_back: bool = False  # whether they run Python that a trace cannot see into
    versions: dict[str, str]
    device: str
    sources: dict[str, str] = {}  # the text of the user's files that the config names
    directory: str | None = None  # where they were

    @property
    def size(self) -> int:
        return math.prod(map(len, self.grid.values()))

    @property
    def times(self) -> list[float] | None:
        return self.config.get("times")

    @property
    def format_version(self) -> int:
        """That of the files which hold it, or its points."""
        methods = self.grid.get("method.name", [self.config.get("method", {}).get("name")])
        return NEWEST_FORMAT if self.times or "fokker-planck" in methods else PLAIN_FORMAT

    @functools.cached_property
    def identity(self) -> str:
        """What marks a point or a checkpoint as this header's."""
        if self.fingerprint_format > 1:
            return digest(self.settings(without=GOALS) | {"fingerprint": self.fingerprint})
        versions = {f"the version of {name}": self.versions[name] for name in ("mkvjax", "jax")}
        return digest(self.settings() | versions | {"fingerprint": self.fingerprint})

    def settings(self, without: Collection[str] = ()) -> dict[str, Any]:
        """The grid and the config by dotted keys, less these keys of the method."""
        found = {"the list of swept keys": list(self.grid)}
        found |= {f"the sweep of {key}": values for key, values in self.grid.items()}
        for key, value in self.config.items():
            is_table = isinstance(value, dict)
            found |= {f"{key}.{k}": v for k, v in value.items()} if is_table else {key: value}
        # A diagram goes on with the solver that began it, whichever is asked for.
        left_out = ["branches.solver", *(f"method.{name}" for name in without)]
        return {k: v for k, v in found.items() if k not in left_out and (k, v) not in _UNSTATED}
