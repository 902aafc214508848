"""The parts of a stored record, in memory and as JSON."""

import functools
import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainSerializer

from .files import digest


def _numbers(null_means: float) -> BeforeValidator:
    def array(values: Any) -> np.ndarray:
        numbers = np.atleast_1d(np.array(values, np.float64))
        return np.where(np.isfinite(numbers), numbers, null_means)

    return BeforeValidator(array)


# JSON has neither NaN nor infinity.
_WITH_NULLS = PlainSerializer(lambda a: np.where(np.isfinite(a), a, np.array(None)).tolist())
Numbers = Annotated[np.ndarray, _numbers(math.nan), _WITH_NULLS]
ErrorSizes = Annotated[np.ndarray, _numbers(math.inf), _WITH_NULLS]


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True, defer_build=True)


class Running(_Record):
    times: Numbers
    value: Numbers
    stderr: Numbers


class Estimate(_Record):
    """One observable's outputs. A scalar has shape (1,)."""

    value: Numbers
    stderr: Numbers
    rmse: ErrorSizes | None = None
    errors: dict[str, ErrorSizes] | None = None
    positions: Numbers | None = None  # the centres of a density's bins
    running: Running | None = None


class Point(_Record):
    """What came of one point. One that `failed` could not be run, and is tried again."""

    number: int
    parameters: dict[str, Any]
    status: Literal["ok", "diverged", "failed"]
    device: str
    estimates: dict[str, Estimate] = {}
    cost: int | None = None
    warnings: list[str] = []
    reason: str | None = None
    converged: bool | None = None
    plan: dict[str, Any] | None = None

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)


class Header(_Record):
    """What is computed, and with what."""

    origin: Literal["config", "python"]
    config: dict[str, Any]
    seed: int
    grid: dict[str, list[Any]]
    fingerprint: str  # of the traced model, observables and start
    versions: dict[str, str]
    device: str
    sources: dict[str, str] = {}  # the text of the user's files that the config names
    directory: str | None = None  # where they were

    @property
    def size(self) -> int:
        return math.prod(map(len, self.grid.values()))

    @functools.cached_property
    def identity(self) -> str:
        """Equal for two headers if their points may be mixed."""
        return digest(self._deciding())

    def difference(self, other: "Header") -> str:
        """The first thing that `other` has otherwise, in words."""
        here, there = self._deciding(), other._deciding()
        key = next(
            key for key in [*here, *there] if digest(here.get(key)) != digest(there.get(key))
        )
        if key == "fingerprint":
            return "the model, an observable or the start computes something else"
        return f"{key} is {here.get(key)!r:.60} there, not {there.get(key)!r:.60}"

    def _deciding(self) -> dict[str, Any]:
        found = {"the list of swept keys": list(self.grid)}
        found |= {f"the sweep of {key}": values for key, values in self.grid.items()}
        for key, value in self.config.items():
            is_table = isinstance(value, dict)
            found |= {f"{key}.{k}": v for k, v in value.items()} if is_table else {key: value}
        found |= {f"the version of {name}": self.versions[name] for name in ("mkvjax", "jax")}
        return found | {"fingerprint": self.fingerprint}
