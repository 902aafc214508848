"""The config of one run: its resolved form, and the job that it describes."""

from typing import Any, Literal

import jax
import pydantic

from mkvjax._base.errors import one_of, spelling
from mkvjax._loop.devices import Placement
from mkvjax._problem.optional import declared_domain
from mkvjax._studies.sweep import Job
from mkvjax._studies.sweep.study import DURATIONS, checked_seed
from mkvjax.domains._space import is_domain

from .catalog import class_named
from .fields import checked, constructed, resolved, with_known_keys
from .observables import Density, observables_of, proper_names
from .starts import Resolved, resolved_start, start_of
from .times import resolved_times, with_horizon
from .user_code import UserCode


class Config(pydantic.BaseModel):
    """Files that mean the same resolve to equal configs."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    seed: int = 0
    x0: Resolved
    observables: list[str] = ["mean", "second_moment"]
    precision: Literal["float32", "float64"] = "float32"
    devices: int | Literal["all"] | None = None
    split: Literal["clouds", "particles"] = "clouds"
    model: dict[str, Any]
    method: dict[str, Any]
    density: dict[str, Any] | None = None
    sensitivities: list[str] | None = None
    times: list[float] | None = None

    @classmethod
    def resolve(cls, table: dict[str, Any], code: UserCode) -> "Config":
        given = with_known_keys(table, cls.model_fields, "the config")
        for key, field in cls.model_fields.items():
            if field.is_required() and key not in given:
                raise ValueError(f"The config has no {key}. {_REMEDIES[key]}")
            given.setdefault(key, field.default)
        precision = precision_of(given["precision"])
        times = None if given["times"] is None else resolved_times(given["times"])
        # A user's file may make arrays as it is loaded.
        with jax.enable_x64(precision == "float64"):
            model_class, model = _named_table("model", given["model"], code)
        observables = proper_names(given["observables"], model_class)
        density = resolved(Density, given["density"] or {}, "density")
        if "density" in observables and is_domain(_domain_of(model, precision, code)):
            # What the file leaves open follows the domain, which a sweep may change.
            stated = with_known_keys(given["density"] or {}, density, "[density]")
            density = {
                key: value
                for key, value in density.items()
                if key in ("bins", "coordinate", *stated)
            }
        return cls(
            seed=checked_seed(checked(given["seed"], int, "seed")),
            x0=resolved_start(given["x0"]),
            observables=observables,
            precision=precision,
            devices=_devices(given["devices"]),
            split=checked(given["split"], cls.model_fields["split"].annotation, "split"),
            model=model,
            method=_named_table("method", given["method"], code, times)[1],
            density=density if "density" in observables or given["density"] else None,
            sensitivities=_parameter_names(given["sensitivities"] or []) or None,
            times=times,
        )

    def job(self, code: UserCode) -> Job:
        x64 = self.precision == "float64" or self.method["name"] == "fokker-planck"
        with jax.enable_x64(x64):
            model, method = (
                _instance("model", self.model, code),
                _instance("method", with_horizon(self.method, self.times), code),
            )
            x0 = start_of(self.x0, "float64" if x64 else "float32", code)
            density = Density.on(model, x0, self.density or {})
            return Job(
                model,
                observables_of(self.observables, type(model), density, code),
                method,
                x0,
                self.seed,
                Placement.of(self.devices, self.split),
                x64,
                {"density": density.centres} if "density" in self.observables else {},
                self.sensitivities or (),
                tuple(self.times) if self.times else None,
            )


_REMEDIES = {
    "x0": "Give the start, as x0 = [1.0], above the first [table].",
    "model": 'Add a table [model] with name = "dawson", or another of `mkvjax models`.',
    "method": 'Add a table [method] with name = "adaptive" and tol = 0.01, or a fixed method.',
}


def precision_of(value: Any) -> Any:
    return one_of("precision", value, ("float32", "float64"))


def name_in(table: Any, where: str) -> tuple[Any, dict[str, Any]]:
    """The name in `[model]` or `[method]`, and the other keys."""
    if isinstance(table, str):
        return table, {}
    if not isinstance(table, dict):
        raise TypeError(f"{where} must be a table, [{where}], got {table!r:.80}.")
    names = [key for key in table if spelling(key) == "name"]
    if len(names) != 1:
        raise ValueError(f"[{where}] needs exactly one name. {_REMEDIES[where]}")
    return table[names[0]], {key: value for key, value in table.items() if key not in names}


def _named_table(
    where: str, table: Any, code: UserCode, times: list[float] | None = None
) -> tuple[type, dict[str, Any]]:
    name, rest = name_in(table, where)
    name, cls = class_named(where, name, code)
    try:
        values = resolved(cls, rest, where, without=DURATIONS if times else ())
    except ValueError as error:
        for key in rest:
            if spelling(key) in map(spelling, Config.model_fields) and repr(key) in str(error):
                error.add_note(f"{key} belongs above the first [table] of the file.")
        raise
    if where == "method":
        # It has the proper spelling of its options.
        method = constructed(cls, with_horizon(values, times), code)
        values |= {key: getattr(method, key) for key, v in values.items() if isinstance(v, str)}
    return cls, {"name": name, **values}


def _instance(where: str, table: dict[str, Any], code: UserCode) -> Any:
    name, values = name_in(table, where)
    return constructed(class_named(where, name, code)[1], values, code)


def _domain_of(model: dict[str, Any], precision: str, code: UserCode) -> Any:
    with jax.enable_x64(precision == "float64"):
        return declared_domain(_instance("model", model, code))


def _parameter_names(names: Any) -> list[str]:
    names = checked(
        names.split(",") if isinstance(names, str) else names, list[str], "sensitivities"
    )
    return list(dict.fromkeys(name.removeprefix("model.") for name in names))


def _devices(value: Any) -> int | Literal["all"] | None:
    if isinstance(value, str) and spelling(value) == "all":
        return "all"
    try:
        return None if value is None else checked(value, int, "devices")
    except ValueError:
        raise ValueError(f'devices must be a count or "all", got {value!r:.80}.') from None
