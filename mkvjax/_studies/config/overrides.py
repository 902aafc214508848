"""Changes a config's table by dotted keys, for `--set` and for the points of a sweep."""

import re
import tomllib
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from mkvjax._base.errors import one_of, spelling

from .catalog import METHODS
from .fields import known_key, parameters_of, with_known_keys
from .reading import DEEPEST, check_depth
from .schema import Config, name_in
from .user_code import is_reference

KEYS = (*Config.model_fields, "sweep", "branches")
SWEEPABLE = ("seed", "x0", "precision", "model", "method")
_COUNTS = ("seed", "method.particles", "method.batch_size")
_RANGE_KEYS = {"start", "stop", "count", "step"}


def with_value(table: Mapping[str, Any], dotted: str, value: Any) -> dict[str, Any]:
    if dotted.count(".") >= DEEPEST:
        raise ValueError(f"{dotted:.40}... nests a key too deeply: the limit is {DEEPEST} parts.")
    first, _, rest = dotted.partition(".")
    key = first if _minds_case(table, first) else key_in(table, first)
    if rest:
        inner = table.get(key, {})
        if isinstance(inner, str) and key in ("model", "method"):
            inner = {"name": inner}
        if not isinstance(inner, dict):
            raise ValueError(f"Cannot set {dotted}: {key} is {inner!r:.80}, which has no keys.")
        value = with_value(inner, rest, value)
    return {**table, key: value}


def key_in(table: Mapping[str, Any], key: str) -> str:
    """The table's own spelling of `key`."""
    matches = [name for name in table if spelling(name) == spelling(key)]
    return matches[0] if len(matches) == 1 else key


def _minds_case(table: Any, key: str) -> bool:
    """A user's own model may have both `sigma` and `Sigma`."""
    name = table.get(key_in(table, "name")) if isinstance(table, dict) else None
    return is_reference(name) and spelling(key) != "name"


def _swept_as(table: Mapping[str, Any], axes: Mapping[str, Any], dotted: str) -> str:
    """The key that `dotted` has in `[sweep]`, if it is there."""
    first, _, rest = dotted.partition(".")
    if _minds_case(table.get(spelling(first)), rest):
        axes = {key: None for key in axes if key.partition(".")[2] == rest}
    return key_in(axes, dotted)


def flat_axes(sweep: Any, prefix: str = "") -> dict[str, Any]:
    """TOML reads `model.sigma = [...]` without quotes as a table within a table."""
    if not isinstance(sweep, dict):
        raise TypeError(
            f'[sweep] must be a table, with lines like "seed" = [0, 1], got {sweep!r:.80}.'
        )
    axes = {}
    for key, value in sweep.items():
        # A model may have a parameter named like a key of a range.
        is_table = isinstance(value, dict) and (
            spelling(prefix + key) in ("model", "method")
            or not _RANGE_KEYS & set(map(spelling, value))
        )
        inner = flat_axes(value, f"{prefix}{key}.") if is_table else {prefix + key: value}
        for twice in inner.keys() & axes.keys():
            raise ValueError(f"[sweep] gives {twice} twice.")
        axes |= inner
    return axes


def apply_settings(
    table: dict[str, Any], settings: Iterable[str], sweeps: bool = False
) -> dict[str, Any]:
    """Applies each KEY=VALUE. Setting a swept key leaves it that one value.

    If it `sweeps`, KEY=A,B sweeps those values.
    """
    table = with_known_keys(table, KEYS, "the config")
    axes = flat_axes(table.pop("sweep", {}))
    original, set_keys = table.get("method"), set()
    for setting in settings:
        dotted, equals, text = setting.partition("=")
        if not equals or not text.strip():
            raise ValueError(f"--set takes KEY=VALUE, as model.sigma=0.6, got {setting!r}.")
        check_depth(setting, "--set")
        first, dot, rest = dotted.strip().partition(".")
        first, value = known_key(first, KEYS, "--set"), _value(text)
        if first == "sweep":
            given = flat_axes({rest: value} if rest else value)
            axes |= {
                _swept_as(table, axes, key.strip('"')): values for key, values in given.items()
            }
            continue
        dotted = first + dot + rest
        if sweeps and first in SWEEPABLE and (values := _listed(table, dotted, text)):
            axes[_swept_as(table, axes, dotted)] = values
            continue
        table = with_value(table, dotted, value)
        set_keys.add(spelling(dotted))
        if (swept := _swept_as(table, axes, dotted)) in axes:
            axes[swept] = [value]
    if "method.name" in set_keys and original is not None:
        table["method"] = _without_foreign_keys(table["method"], set_keys)
    return table | {"sweep": axes}


def _listed(table: Mapping[str, Any], dotted: str, text: str) -> list[Any] | None:
    """The values between commas, if there are several."""
    text, (first, _, rest) = text.strip(), dotted.partition(".")
    values = _value(f"[{text}]")
    if len(values) < 2 or _value(text) != text:
        return None
    own = table.get(first)
    words = [value for value in values if isinstance(value, str) and not is_reference(value)]
    if words and _minds_case(own, rest):
        warnings.warn(
            f"{dotted} is set to the text {text!r}. To sweep it, write sweep.{dotted}=[{text}].",
            stacklevel=1,
        )
        return None
    if any(re.fullmatch(r"[-+]?\d+", word) for word in words):
        raise ValueError(f"Is the comma in {dotted}={text} a decimal one? Write a point for that.")
    held = own.get(key_in(own, rest)) if rest and isinstance(own, dict) else own
    is_flat = not any(isinstance(value, list) for value in values)
    readings = []
    if re.fullmatch(r"[-+]?\d+,\d+", text) and spelling(dotted) not in map(spelling, _COUNTS):
        readings.append(f"for one decimal, write {text.replace(',', '.')}")
    if isinstance(held, list) and is_flat:
        readings.append(f"for one list, write [{text}]")
    if readings:
        others = "; ".join(readings)
        warnings.warn(f"{dotted}={text} sweeps {len(values)} values; {others}.", stacklevel=1)
    return values


def _without_foreign_keys(method: dict[str, Any], set_keys: set[str]) -> dict[str, Any]:
    """Drops the file's keys for another method, which the command line could not remove."""
    name, rest = name_in(method, "method")
    name = one_of("method", name, METHODS)
    own = set(map(spelling, parameters_of(METHODS[name])))
    if name == "adaptive" and "dt" in map(spelling, rest):
        own.remove("scheme")  # That of a fixed method was chosen for its step.
    others = {spelling(key) for cls in METHODS.values() for key in parameters_of(cls)} - own
    dropped = [k for k in rest if spelling(k) in others and spelling(f"method.{k}") not in set_keys]
    if dropped:
        warnings.warn(
            f"The method {name} does not use the file's {', '.join(dropped)}.", stacklevel=1
        )
    return {key: value for key, value in method.items() if key not in dropped}


def _value(text: str) -> Any:
    """As in TOML, except that text needs no quotes: a shell would strip them."""
    text = text.strip()
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        if re.fullmatch(r"\[.*\]", text, re.DOTALL) and not re.search(r"\]\s*,\s*\[", text):
            return [_value(item) for item in text[1:-1].split(",")]
        return text
