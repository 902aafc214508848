"""Pytrees for the library's own parts. An Equinox module costs too much on each host call."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

Class = TypeVar("Class", bound=type)


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that is a part of the compiled program, not one of its arguments."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(field_specifiers=(static,))
def node(cls: Class) -> Class:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))
