"""Sweeps from Python."""

import dataclasses
import json
import os
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from mkvjax._api.estimate import Method
from mkvjax._base.context import insulated
from mkvjax._base.errors import suggestion
from mkvjax._base.exhaustion import as_memory_error
from mkvjax._base.parameters import Names
from mkvjax._base.tables import name_of
from mkvjax._density import FokkerPlanck
from mkvjax._loop.devices import Devices, Placement, Split
from mkvjax._problem.model import AbstractModel
from mkvjax._problem.problem import Observable
from mkvjax._problem.start import Start
from mkvjax._problem.times import checked_times
from mkvjax._studies.store import SweepResult

from .outcome import settings_of
from .runner import run_study
from .study import Job, Study, check_size, check_swept_with_times, checked_seed

_LARGEST_RECORDED_ARRAY = 100


@as_memory_error()
@insulated()
def sweep(
    model: AbstractModel | Callable[..., AbstractModel],
    f: Observable,
    method: Method,
    grid: Mapping[str, Collection[Any]],
    *,
    x0: Start,
    seed: int = 0,
    times: Float[ArrayLike, " times"] | list[float] | None = None,
    sensitivities: Names = (),
    out: str | os.PathLike[str] | None = None,
    task: tuple[int, int] | None = None,
    devices: Devices = None,
    split: Split = "clouds",
    progress: bool | None = None,
) -> SweepResult:
    """`estimate` at every point of a grid, each with `key=jax.random.key(seed)`.

    A point that diverges or runs out of memory is recorded with its reason, and the rest go on.

    Args:
        model: A model, or a function that makes one from the swept `model.*` keywords.
        grid: Lists of values for "model.NAME", "method.NAME", "x0" and "seed". Their product
            is run. An empty grid is one run.
        times: If given, each point is the curve of `evolve` at these times.
        sensitivities: The parameters in which each output's derivative is wanted too, as by
            `sensitivity`. They are stored under names such as "d mean / d sigma".
        out: A folder for results.csv, results.json and checkpoints. The same call goes on from
            what is there.
        task: `(index, count)`: run only this share of the points. `load(out)` merges the shares.
        progress: Whether to show a bar; by default, on a terminal.

    Examples:
        >>> import mkvjax as mk
        >>> method = mk.CAEA(horizon=60, dt=0.01, particles=256, clouds=16, burn_in=10)
        >>> grid = {"model.sigma": [1.0, 2.0]}
        >>> results = mk.sweep(mk.models.Linear(), lambda x: x[0] ** 2, method, grid, x0=[1.0])
        >>> results.table()["value"].round(1).tolist()
        [0.5, 2.0]
    """
    if not isinstance(method, Method):
        raise TypeError(f"method must be a method, such as mkvjax.CAEA(...), got {method!r}.")
    axes, placement = _axes(grid), Placement.of(devices, split)
    x64 = bool(jax.enable_x64.value) or isinstance(method, FokkerPlanck)
    names = [sensitivities] if isinstance(sensitivities, str) else list(sensitivities)
    moments = None if times is None else checked_times(times)
    if moments:
        check_swept_with_times(axes)

    def build(parameters: dict[str, Any]) -> Job:
        changes = {
            name: np.asarray(value) if isinstance(value, list) else value
            for name, value in _within("model", parameters).items()
        }
        if isinstance(model, AbstractModel) or not callable(model):
            made = _replaced(model, changes, "model")
        else:
            made = model(**changes)
        start = parameters.get("x0", x0)
        if "x0" in parameters and eqx.is_inexact_array(x0):
            start = np.asarray(start, np.asarray(x0).dtype)  # which sets the precision
        changed = _replaced(method, _within("method", parameters), "method")
        own_seed = checked_seed(parameters.get("seed", seed))
        return Job(
            made, f, changed, start, own_seed, placement, x64, sensitivities=names, times=moments
        )

    first = build({key: values[0] for key, values in axes.items()})
    config = {
        "seed": first.seed,
        "precision": first.problem.dtype.name,
        "x0": _described(first.x0),
        "observables": [name_of(path) for path, _ in jax.tree.leaves_with_path(f, callable)],
        "model": _described(first.model),
        "method": settings_of(first.method),
        "devices": len(placement.devices) or None,
        "split": "particles" if placement.splits_particles else "clouds",
    }
    config |= {"sensitivities": names} if names else {}
    config |= {"times": list(moments)} if moments else {}
    study = Study(
        "python", config, axes, build, builds_by_user=not isinstance(model, AbstractModel)
    )
    return run_study(study, None if out is None else Path(out).expanduser(), task, progress)


def _axes(grid: Mapping[str, Collection[Any]]) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must map keys to lists, as {{'model.sigma': [1, 2]}}, got {grid!r}.")
    for key, values in grid.items():
        if key not in ("seed", "x0") and not str(key).startswith(("model.", "method.")):
            raise ValueError(
                f"Cannot sweep {key!r}. Use 'model.NAME', 'method.NAME', 'x0' or 'seed'."
            )
        if isinstance(values, str) or not isinstance(values, Collection):
            raise TypeError(f"The sweep of {key} must be a list of values, got {values!r}.")
    check_size(grid)
    return {key: [_plain(key, value) for value in values] for key, values in grid.items()}


def _plain(key: str, value: Any) -> Any:
    """The value as it is stored."""
    try:
        return json.loads(json.dumps(value, allow_nan=False, default=lambda a: a.tolist()))
    except (AttributeError, TypeError, ValueError):
        raise ValueError(
            f"The sweep of {key} takes finite numbers, arrays and text, got {value!r}. To sweep "
            "anything else, pass as the model a function that picks it by name."
        ) from None


def _within(table: str, parameters: dict[str, Any]) -> dict[str, Any]:
    prefix = f"{table}."
    return {key.removeprefix(prefix): v for key, v in parameters.items() if key.startswith(prefix)}


def _replaced(record: Any, changes: dict[str, Any], where: str) -> Any:
    """A copy made by the constructor, so that its checks run and derived fields follow."""
    if not changes:
        return record
    options = getattr(record, "__dataclass_params__", None)
    if options is None or not options.init:
        raise TypeError(
            f"{where} is not built from its fields, so it cannot be rebuilt with others. Pass as "
            "the model a function of the swept parameters, as `lambda sigma: MyModel(sigma)`."
        )
    known = [field.name for field in dataclasses.fields(record) if field.init]
    fields = {}
    for name in dict.fromkeys(key.partition(".")[0] for key in changes):
        if name not in known:
            raise ValueError(f"{where} has no parameter {name!r}. {suggestion(name, known)}")
        value = changes.get(name, getattr(record, name))
        fields[name] = _replaced(value, _within(name, changes), f"{where}.{name}")
    return dataclasses.replace(record, **fields)


def _described(value: Any) -> Any:
    """For a reader of the record. What is left out here is in the fingerprint."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: _described(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"name": type(value).__name__} | fields
    if isinstance(value, np.ndarray | jax.Array) and value.size > _LARGEST_RECORDED_ARRAY:
        return f"an array of shape {value.shape}"
    try:
        return _plain("", value)
    except ValueError:
        return getattr(value, "__name__", type(value).__name__)
