"""A config with its `[sweep]`, as a study."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from mkvjax._studies.sweep import Study
from mkvjax._studies.sweep.study import MOST_POINTS, at_point, check_size

from .fields import known_key, resolved
from .overrides import SWEEPABLE, with_value
from .schema import Config, name_in
from .user_code import UserCode


@dataclasses.dataclass(frozen=True)
class Range:
    """From `start` to `stop`, both included: `count` values, or one at every `step`."""

    start: float
    stop: float
    count: int | None = None
    log: bool = False
    step: float | None = None

    def values(self, where: str) -> list[float]:
        if self.count is None:
            return self._stepped(where).values(where)
        if self.step is not None:
            raise ValueError(f"{where} has both count and step. Give one of them.")
        if not 1 <= self.count <= MOST_POINTS:
            raise ValueError(
                f"{where}.count must be from 1 to {MOST_POINTS:,}, got {self.count:,}."
            )
        if self.log and min(self.start, self.stop) <= 0:
            raise ValueError(f"{where} has log = true, so its start and stop must be positive.")
        values = (np.geomspace if self.log else np.linspace)(self.start, self.stop, self.count)
        # Rounded, so that the table has 0.3 and not 0.30000000000000004, and 0 and not 1e-17.
        noise = 0 if self.log else 1e-14 * abs(values).max()
        return [float(f"{value:.12g}") if abs(value) > noise else 0.0 for value in values]

    def _stepped(self, where: str) -> "Range":
        if self.step is None:
            raise ValueError(f"{where} needs count, the number of its values, or step.")
        if self.log:
            raise ValueError(f"{where} has log = true, so it takes count and not step.")
        # In decimals as they were typed, since 0.3 / 0.1 falls short of 3 in binary.
        start, stop, step = (Fraction(str(each)) for each in (self.start, self.stop, self.step))
        if not step or (stop - start) / step < 0:
            raise ValueError(
                f"{where}.step = {self.step} does not lead from {self.start} to {self.stop}."
            )
        steps = math.floor((stop - start) / step)
        if steps >= MOST_POINTS:
            raise ValueError(
                f"{where}.step = {self.step} gives more than {MOST_POINTS:,} values, the limit."
            )
        return Range(self.start, float(start + steps * step), steps + 1)


def study_of(table: dict[str, Any], code: UserCode) -> Study:
    """`table` is as `apply_settings` gives it."""
    base = {key: value for key, value in table.items() if key not in ("sweep", "branches")}
    axes = {_checked_key(key): listed(key, values) for key, values in table["sweep"].items()}
    if len(axes) < len(table["sweep"]):
        raise ValueError(f"[sweep] gives a key twice, among {', '.join(table['sweep'])}.")
    check_size(axes)
    logarithmic = [
        key for key, given in zip(axes, table["sweep"].values(), strict=True) if _is_log(key, given)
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
    try:
        first = known_key(first, SWEEPABLE, "[sweep]")
    except ValueError as error:
        error.add_note('A parameter is named with its table, as "model.sigma" or "method.dt".')
        raise
    if first in ("model", "method") and not rest:
        raise ValueError(f'Sweep a key of [{first}], as "{first}.name", and not the whole table.')
    return first + dot + rest


def _is_log(key: str, values: Any) -> bool:
    return isinstance(values, dict) and resolved(Range, values, f"sweep.{key}")["log"]


def listed(key: str, values: Any) -> list[Any]:
    if not isinstance(values, dict):
        return values if isinstance(values, list) else [values]
    try:
        given = resolved(Range, values, f"sweep.{key}")
    except ValueError as error:
        error.add_note("A range has start, stop, and either count, the number of values, or step.")
        raise
    return Range(**given).values(f"sweep.{key}")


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
