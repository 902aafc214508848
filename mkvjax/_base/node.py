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
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(self: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(self, n) for n in traced], tuple(getattr(self, n) for n in fixed)

    def unflatten(constants: tuple[Any, ...], children: Any) -> Any:
        return cls(**dict(zip([*fixed, *traced], [*constants, *children], strict=True)))

    # Not `register_dataclass`: it takes two classes with equal fields for one structure, and
    # `jit` would then run one scheme's program for another.
    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls
