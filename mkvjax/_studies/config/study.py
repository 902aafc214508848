"""A config with its `[sweep]`, as a study."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from mkvjax._base.errors import spelling
from mkvjax._studies.sweep import Study
from mkvjax._studies.sweep.study import at_point, check_size, check_swept_with_times

from .fields import known_key
from .overrides import SWEEPABLE, with_value
from .ranges import is_logarithmic, listed
from .schema import Config, name_in
from .times import without_durations
from .user_code import UserCode


def study_of(table: dict[str, Any], code: UserCode) -> Study:
    """`table` is as `apply_settings` gives it."""
    base = {key: value for key, value in table.items() if key not in ("sweep", "branches")}
    axes = {
        _checked_key(key): listed(f"sweep.{key}", values) for key, values in table["sweep"].items()
    }
    if len(axes) < len(table["sweep"]):
        raise ValueError(f"[sweep] gives a key twice, among {', '.join(table['sweep'])}.")
    check_size(axes)
    if "times" in base:
        check_swept_with_times(axes)
        base = without_durations(base)
    logarithmic = [
        key
        for key, given in zip(axes, table["sweep"].values(), strict=True)
        if is_logarithmic(f"sweep.{key}", given)
    ]

    def config_at(parameters: Mapping[str, Any]) -> Config:
        changed = functools.reduce(lambda t, item: with_value(t, *item), parameters.items(), base)
        return Config.resolve(changed, code)

    first = {key: values[0] for key, values in axes.items()}
    config = config_at(first)
    grid = {}
    for key, values in axes.items():
        proper = _proper_key(key, config)
        if proper in grid:
            raise ValueError(f"[sweep] gives {proper} twice.")
        grid[proper] = []
        if key in logarithmic and np.asarray(_entry(config, proper)).dtype.kind == "i":
            values = list(dict.fromkeys(map(round, values)))
        for value in values:
            with at_point({key: value}):
                grid[proper].append(_entry(config_at(first | {key: value}), proper))
    stored = config.model_dump(exclude_none=True)
    for where in ("model", "method"):
        if f"{where}.name" in grid:
            stored[where] = _without_defaults(stored[where], base.get(where), where)
    base = stored
    config.job(code)  # This loads the rest of the user's files.
    directory = str(code.directory) if code.is_used else None
    return Study("config", stored, grid, lambda p: config_at(p).job(code), code.sources, directory)


def _checked_key(key: str) -> str:
    first, dot, rest = key.partition(".")
    if spelling(first) == "times":
        raise ValueError(
            "times cannot be swept, since one run gives them all. It belongs above the first "
            "[table] of the file."
        )
    try:
        first = known_key(first, SWEEPABLE, "[sweep]")
    except ValueError as error:
        error.add_note('A parameter is named with its table, as "model.sigma" or "method.dt".')
        raise
    if first in ("model", "method") and not rest:
        raise ValueError(f'Sweep a key of [{first}], as "{first}.name", and not the whole table.')
    return first + dot + rest


def _proper_key(key: str, config: Config) -> str:
    first, _, rest = key.partition(".")
    return f"{first}.{known_key(rest, getattr(config, first), '[sweep]')}" if rest else first


def _entry(config: Config, key: str) -> Any:
    first, _, rest = key.partition(".")
    return getattr(config, first)[rest] if rest else getattr(config, first)


def _without_defaults(table: dict[str, Any], given: Any, where: str) -> dict[str, Any]:
    """Where the name is swept, one class's defaults must not be imposed on the others."""
    given = name_in(with_value({where: given or {}}, f"{where}.name", "")[where], where)[1]
    kept = {"name", *(known_key(key, table, f"[{where}]") for key in given)}
    return {key: value for key, value in table.items() if key in kept}
