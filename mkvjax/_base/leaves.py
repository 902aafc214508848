"""Puts users' pytrees into a form under which new values reuse a compiled program."""

import dataclasses
import dis
import re
import types
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")

_REAL_ANNOTATION = re.compile(r"float|array|scalar|real", re.IGNORECASE)
_INTEGER_ANNOTATION = re.compile(r"\b(U?Int|Integer|Bool|Key)\w*\[|PRNGKey")
_STATELESS_PACKAGES = ("jax", "numpy", "math")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_parameters(tree: Tree, dtype: np.dtype, name: str) -> Tree:
    """Real leaves become arrays of `dtype`, and a NaN among them is refused.

    An integer is taken for a real only in a field that is annotated as one, since others
    may be sizes or indices.
    """

    def convert(path: tuple[Any, ...], leaf: Any) -> Any:
        if isinstance(leaf, types.FunctionType):
            return _comparable(leaf)
        if not _is_real(tree, path, leaf):
            return leaf
        if isinstance(leaf, jax.core.Tracer):
            return jnp.asarray(leaf, dtype)
        array = np.asarray(leaf, dtype)
        if np.isnan(array).any():
            raise ValueError(f"{name}{jax.tree_util.keystr(path)} is NaN.")
        return array

    return jax.tree.map_with_path(convert, tree)


def _is_real(tree: Any, path: tuple[Any, ...], leaf: Any) -> bool:
    if isinstance(leaf, float):
        return True
    if eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating):
        return True
    whole_array = eqx.is_array(leaf) and leaf.ndim == 0 and jnp.issubdtype(leaf.dtype, jnp.integer)
    if type(leaf) is not int and not whole_array:
        return False
    annotation = _annotation(tree, path)
    if whole_array:
        return annotation in ("float", str(float))
    return bool(_REAL_ANNOTATION.search(annotation) and not _INTEGER_ANNOTATION.search(annotation))


def _annotation(node: Any, path: tuple[Any, ...]) -> str:
    """The annotation of the dataclass field that `path` ends in, if it does."""
    annotation = ""
    for entry in path:
        if not (isinstance(entry, jax.tree_util.GetAttrKey) and dataclasses.is_dataclass(node)):
            return ""
        annotation = str({f.name: f.type for f in dataclasses.fields(node)}.get(entry.name, ""))
        node = getattr(node, entry.name)
    return annotation


class _ByValue:
    """A function that equals every other with the same code and the same constants."""

    def __init__(self, function: Callable[..., Any], key: Hashable):
        self.__wrapped__ = function
        self._key = key

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByValue) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _comparable(function: types.FunctionType) -> Callable[..., Any]:
    """Lets a lambda that is written anew for each call compile only once.

    A function that reads anything mutable, or writes outside itself, keeps its identity.
    """
    codes, read = [function.__code__], []
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
        for instruction in dis.get_instructions(code):
            if instruction.opname in ("STORE_DEREF", "STORE_GLOBAL", "IMPORT_NAME"):
                return function
            if instruction.opname == "LOAD_GLOBAL":
                read.append(function.__globals__.get(instruction.argval))
    try:
        read += [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # a variable that is not assigned yet
        return function
    read += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    if function.__dict__ or not all(map(_is_constant, read)):
        return function
    return _ByValue(function, (function.__code__, tuple(map(repr, read))))


def _is_constant(value: Any) -> bool:
    if isinstance(value, types.ModuleType):
        return value.__name__.partition(".")[0] in _STATELESS_PACKAGES
    return value is None or type(value) in (bool, int, float, str)
