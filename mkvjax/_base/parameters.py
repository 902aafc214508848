"""Picks a model's parameters by name, and puts new values in their places."""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mkvjax._trace.program import dotted

from .errors import suggestion

Model = TypeVar("Model")
Names = str | Sequence[str]
# Keyed by dotted path, as "sigma" or "confining.layers.0.weight".
Parameters = dict[str, Float[Array, "..."]]


def real_leaves(model: Any) -> Parameters:
    """Of a prepared model, whose real numbers are all arrays."""
    return {
        dotted(path): leaf
        for path, leaf in jax.tree.leaves_with_path(model)
        if eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
    }


def choose(argument: str, names: Names, known: Parameters) -> Parameters:
    """A name stands for one leaf, or for all the leaves below it."""
    listed = [names] if isinstance(names, str) else names
    if not isinstance(listed, list | tuple) or not all(isinstance(n, str) for n in listed):
        raise TypeError(f"{argument} must name fields, as ['theta', 'sigma'], got {names!r}.")
    chosen = {}
    for name in listed:
        below = {path: leaf for path, leaf in known.items() if f"{path}.".startswith(f"{name}.")}
        if not below:
            advice = suggestion(name, known) if known else "The model has none."
            raise ValueError(f"{argument}: {name!r} is not among the real parameters. {advice}")
        chosen |= below
    return chosen


def parameters_of(model: Any, names: Names) -> Parameters:
    chosen = choose("parameters", names, real_leaves(model))
    if not any(leaf.size for leaf in chosen.values()):
        raise ValueError("parameters is empty: name at least one field of the model.")
    return chosen


def with_parameters(model: Model, values: Parameters) -> Model:
    """The user's own object, for a result or a new trace. A run changes its programs instead."""
    return jax.tree.map_with_path(lambda path, leaf: values.get(dotted(path), leaf), model)
