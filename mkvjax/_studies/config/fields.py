"""Reads a table as the arguments of a class, guided by the class's own annotations."""

import collections.abc
import dataclasses
import functools
import inspect
import math
import re
import types
import typing
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pydantic

from mkvjax._base.errors import one_of, spelling, suggestion

from .user_code import UserCode, is_reference

REQUIRED = inspect.Parameter.empty
_LISTS = (list, tuple, collections.abc.Sequence)
_EXPECTED = {float: "a number", int: "a whole number", bool: "true or false", str: "text"}
# "1.000" is one to some readers, and a thousand to others.
_GROUPED_DIGITS = re.compile(r"\s*[1-9]\d{0,2}(\.\d{3})+\s*")
_COMMAS = (
    " A decimal takes a point, as 0.5, and a list brackets, as [1, 2]. To run each of several"
    " values, give them to `mkvjax sweep` with --set."
)


class Parameter(NamedTuple):
    annotation: Any
    default: Any

    @property
    def is_code(self) -> bool:
        """Whether it takes a function or another object, which a config can only refer to."""
        return not any(map(_is_data, _alternatives(self.annotation)))


@functools.cache
def parameters_of(cls: type) -> dict[str, Parameter]:
    try:
        signature = inspect.signature(cls.__init__, eval_str=True)
    except (AttributeError, NameError, SyntaxError, TypeError):
        signature = inspect.signature(cls.__init__)
    fields = {f.name: f for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}
    found = {}
    for name, parameter in list(signature.parameters.items())[1:]:
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        annotation = parameter.annotation
        if annotation in (REQUIRED, Any) and name in fields:
            annotation = fields[name].type
        if isinstance(annotation, str):
            annotation = {kind.__name__: kind for kind in _EXPECTED}.get(annotation, Any)
        found[name] = Parameter(Any if annotation is REQUIRED else annotation, parameter.default)
    return found


def known_key(key: str, known: Collection[str], where: str) -> str:
    """The known key that `key` spells. Letter case counts only where it tells two apart."""
    if key in known:
        return key
    matches = [name for name in known if spelling(name) == spelling(key)]
    if len(matches) != 1:
        options = suggestion(key, known) if known else "It takes none."
        raise ValueError(f"Unknown key {key!r} in {where}. {options}")
    return matches[0]


def with_known_keys(table: Any, known: Collection[str], where: str) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise TypeError(f"{where} must be a table of keys and values, got {table!r:.80}.")
    found = {}
    for key, value in table.items():
        if (name := known_key(key, known, where)) in found:
            raise ValueError(f"{where} gives {name} twice, once as {key!r}.")
        found[name] = value
    return found


def resolved(cls: type, table: Any, where: str, without: Collection[str] = ()) -> dict[str, Any]:
    """Checked values under their proper keys, with the defaults that a file could hold."""
    parameters = {name: each for name, each in parameters_of(cls).items() if name not in without}
    given = with_known_keys(table, parameters, f"[{where}]")
    found = {}
    for name, parameter in parameters.items():
        if name in given:
            found[name] = checked(given[name], parameter.annotation, f"{where}.{name}")
        elif parameter.default is REQUIRED:
            form = 'as "my_file.py:name"' if parameter.is_code else "a value"
            raise ValueError(f"{where}.{name} is missing: give it {form}.")
        elif type(parameter.default) in _EXPECTED and parameter.default not in (
            math.inf,
            -math.inf,
        ):
            found[name] = parameter.default
    return found


def constructed(cls: type, values: Mapping[str, Any], code: UserCode) -> Any:
    """An instance, from values that `resolved` gave."""
    parameters = parameters_of(cls)
    return cls(**{k: _argument(v, parameters[k].annotation, code) for k, v in values.items()})


def checked(value: Any, annotation: Any, name: str) -> Any:
    """One form for all the ways to write a value. It is still plain data."""
    if is_reference(value) and annotation is not str:
        return value.strip()
    problems, kinds = [], _alternatives(annotation)
    for kind in kinds:
        try:
            return _checked(value, kind, name)
        except (TypeError, ValueError) as problem:
            problems.append(problem)
    literals = [kind for kind in kinds[1:] if typing.get_origin(kind) is typing.Literal]
    if words := [repr(word) for kind in literals for word in typing.get_args(kind)]:
        raise ValueError(f"{problems[0]} It may also be {' or '.join(words)}.")
    raise problems[0]


def _checked(value: Any, kind: Any, name: str) -> Any:
    origin, inner = typing.get_origin(kind) or kind, typing.get_args(kind)
    if kind in _EXPECTED:
        return _scalar(value, kind, name)
    if origin is typing.Literal:
        return one_of(name, value, inner) if isinstance(inner[0], str) else _untyped(value, name)
    if origin in _LISTS:
        items = value if isinstance(value, list) else [value]
        return [
            checked(item, inner[0] if len({*inner} - {...}) == 1 else Any, name) for item in items
        ]
    if _is_array(kind):
        return _array(value, _element(kind), name)
    if _is_data(kind):
        return _untyped(value, name)
    raise TypeError(f'{name} takes a Python object, named as "my_file.py:name", got {value!r:.80}.')


def _scalar(value: Any, kind: type, name: str) -> Any:
    advice = _COMMAS * (isinstance(value, str) and "," in value)
    wrong = ValueError(f"{name} must be {_EXPECTED[kind]}, got {value!r:.80}.{advice}")
    if kind in (int, float) and isinstance(value, bool):
        raise wrong
    if kind is int and isinstance(value, str) and _GROUPED_DIGITS.fullmatch(value):
        raise wrong
    try:
        value = value.strip() if isinstance(value, str) else value
        if kind is int and isinstance(value, str):
            value = _adapter(float).validate_python(value)
        value = _adapter(kind).validate_python(value)
    except pydantic.ValidationError:
        raise wrong from None
    if kind is float and not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}.")
    return value


def _array(value: Any, element: type, name: str) -> Any:
    if not isinstance(value, list):
        return _scalar(value, element, name)
    rows = [_array(row, element, name) for row in value]
    if len({np.shape(row) for row in rows}) > 1:
        raise ValueError(f"The rows of {name} differ in length.")
    return rows


def _untyped(value: Any, name: str) -> Any:
    if isinstance(value, list):
        return [_untyped(item, name) for item in value]
    if isinstance(value, dict):
        return {key: _untyped(item, f"{name}.{key}") for key, item in value.items()}
    return _scalar(value, type(value) if type(value) in _EXPECTED else float, name)


def _argument(value: Any, annotation: Any, code: UserCode) -> Any:
    if is_reference(value) and annotation is not str:
        return code.find(value)
    kinds = _alternatives(annotation)
    if not isinstance(value, list) or any((typing.get_origin(k) or k) is list for k in kinds):
        return value
    if any((typing.get_origin(kind) or kind) in _LISTS for kind in kinds):
        return tuple(value)
    array = np.asarray(value)
    return array if np.issubdtype(array.dtype, np.number) or array.dtype == bool else tuple(value)


@functools.cache
def _adapter(kind: type) -> pydantic.TypeAdapter[Any]:
    return pydantic.TypeAdapter(kind)


def _alternatives(annotation: Any) -> list[Any]:
    """The members of a union. With an array among them, numbers are read as its elements."""
    if typing.get_origin(annotation) not in (typing.Union, types.UnionType):
        return [annotation]
    kinds = [kind for kind in typing.get_args(annotation) if kind is not types.NoneType]
    return sorted(kinds, key=lambda kind: not _is_array(kind))


def _is_array(kind: Any) -> bool:
    origin = typing.get_origin(kind) or kind
    return hasattr(kind, "array_type") or origin in (jax.Array, np.ndarray)


def _element(kind: Any) -> type:
    dtype = getattr(getattr(kind, "dtype", None), "__name__", "")
    return int if "Int" in dtype else bool if dtype == "Bool" else float


def _is_data(kind: Any) -> bool:
    origin = typing.get_origin(kind) or kind
    return origin in (*_EXPECTED, *_LISTS, Any, dict, typing.Literal) or _is_array(kind)
