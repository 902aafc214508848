"""A config with its `[branches]`, as a study of one point and a span."""

import dataclasses
import numbers
import warnings
from typing import Any, Literal

from mkvjax._api.states import MOST_SECONDS
from mkvjax._base.errors import spelling
from mkvjax._studies.store.records import GOALS
from mkvjax._studies.sweep import Study

from .fields import resolved
from .ranges import listed
from .schema import name_in
from .study import study_of
from .user_code import UserCode


@dataclasses.dataclass(frozen=True)
class Branches:
    parameter: str
    span: list[float]
    solver: Literal["auto", "density", "particles"] | None = None
    search: list[Any] | None = None


def branch_study_of(table: dict[str, Any], code: UserCode) -> Study:
    """`table` is as `apply_settings` gives it. Its method says the tolerance and the budgets."""
    table = dict(table)
    if "times" in table:
        raise ValueError("A diagram shows stationary states, which have no times. Remove that key.")
    given = resolved(Branches, table.pop("branches", None) or _swept(table["sweep"]), "branches")
    if table.get("sensitivities"):
        raise ValueError("A diagram has no sensitivities. Remove that key.")
    name, values = name_in(table.get("method", "adaptive"), "method")
    if spelling(str(name)) != "adaptive":
        if spelling(str(name)) == spelling("fokker-planck"):
            given.setdefault("solver", "density")
        else:
            warnings.warn(f"A diagram chooses its own runs, so {name} is not used.", stacklevel=1)
        own = set(map(spelling, GOALS))
        values = {key: value for key, value in values.items() if spelling(key) in own}
    for goal, default in {"tol": 1e-3, "max_seconds": MOST_SECONDS}.items():
        if spelling(goal) not in map(spelling, values):
            values[goal] = default
    study = study_of(table | {"method": {"name": "adaptive", **values}, "sweep": {}}, code)
    given["parameter"] = given["parameter"].removeprefix("model.")
    return dataclasses.replace(study, config=study.config | {"branches": given})


def _swept(axes: dict[str, Any]) -> dict[str, Any]:
    """A sweep of one of the model's parameters says as much."""
    keys = [key for key in axes if spelling(key.partition(".")[0]) == "model"]
    values = listed(f"sweep.{keys[0]}", axes[keys[0]]) if len(keys) == 1 else []
    if not values or not all(isinstance(value, numbers.Real) for value in values):
        raise ValueError(
            'The config has no [branches]. Add one, with parameter = "sigma" and span = [0.6, 1.3].'
        )
    return {"parameter": keys[0].partition(".")[2], "span": [min(values), max(values)]}
