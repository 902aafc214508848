"""Puts users' pytrees into a form under which new values reuse a compiled program."""

import dataclasses
import re
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from mkvjax._trace.tracers import is_tracer

Tree = TypeVar("Tree")

_REAL_ANNOTATION = re.compile(r"float|array|scalar|real", re.IGNORECASE)
_FLOAT_OR_WORD = re.compile(r"(typing\.Union\[float, |float \| )(typing\.)?Literal\[")
_INTEGER_ANNOTATION = re.compile(r"\b(U?Int|Integer|Bool|Key)\w*\[|PRNGKey")


def is_traced(tree: Any) -> bool:
    return any(map(is_tracer, jax.tree.leaves(tree)))


def as_parameters(tree: Tree, dtype: np.dtype, name: str) -> Tree:
    """Real leaves become arrays of `dtype`, and a NaN among them is refused.

    An integer is taken for a real only in a field that is annotated as one, since others
    may be sizes or indices.
    """

    def convert(path: tuple[Any, ...], leaf: Any) -> Any:
        if not _is_real(tree, path, leaf):
            return leaf
        if is_tracer(leaf):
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
        return annotation in ("float", str(float)) or bool(_FLOAT_OR_WORD.match(annotation))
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
