"""A state that is a dict of arrays. The user's functions see the dict, and all else one vector."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.leaves import is_traced
from mkvjax.domains import Free
from mkvjax.domains._base import AbstractDomain
from mkvjax.domains._space import is_domain

from .law import Law
from .outputs import Outputs


class Layout(Outputs):
    """Where each entry of a state lies in the vector."""

    @classmethod
    def of(cls, point: Mapping[str, Any]) -> "Layout":
        leaves, structure = _entries(point)
        if not leaves or any(leaf is None or callable(leaf) for leaf in leaves):
            raise TypeError(f"x0 as a dict must hold numbers or arrays, got {point!r:.80}.")
        shapes = tuple(np.shape(_array(leaf)) for leaf in leaves)
        return cls(structure, shapes, (False,) * len(leaves))

    def vector(self, name: str, state: Any, spreads: bool = False) -> Float[Array, " d"]:
        """If it `spreads`, one number stands for a whole entry."""
        leaves, structure = _entries(state)
        arrays = [*map(_array, leaves)] if structure == self.structure else []
        fits = [
            a.shape == shape or (spreads and not a.shape)
            for a, shape in zip(arrays, self.shapes, strict=False)
        ]
        if not (fits and all(fits)):
            expected = jax.tree.unflatten(self.structure, self.shapes)
            found = jax.tree.unflatten(structure, [np.shape(_array(leaf)) for leaf in leaves])
            raise ValueError(
                f"{name} must return {'one number, or ' * spreads}a dict with the shapes of x0, "
                f"{expected}, got {found}."
            )
        xp: Any = jnp if is_traced(arrays) else np
        # Python's numbers take the precision of the arrays beside them.
        typed = [a.dtype for a in leaves if eqx.is_inexact_array(a)]
        dtype = np.result_type(*typed) if typed else None
        pairs = zip(arrays, self.shapes, strict=True)
        return xp.concatenate([xp.broadcast_to(xp.asarray(a, dtype), s).ravel() for a, s in pairs])

    def law(self, law: Law) -> Law:
        return law if law._particles is None else law._with(particles=self.arranged(law._particles))

    def domain(self, domain: Any) -> Any:
        """From one domain for all entries, or from a dict for some of them."""
        if isinstance(domain, list | tuple) and is_domain(domain):
            raise TypeError(
                "With x0 as a dict, give the domain as a dict too, as {'angle': Periodic(0, 1)}."
            )
        if not isinstance(domain, Mapping):
            return domain
        return self._parts(domain, jax.tree.unflatten(self.structure, self.shapes))

    def _parts(self, domain: Any, shapes: Any) -> list[Any]:
        if not isinstance(shapes, dict):
            size = math.prod(shapes)
            if isinstance(domain, AbstractDomain) and domain._own_size() in (None, size):
                return [dataclasses.replace(domain, size=size)]
            raise ValueError(f"An entry of {size} numbers takes one domain, got {domain!r:.80}.")
        if not isinstance(domain, Mapping):
            domain = dict.fromkeys(shapes, domain)
        for unknown in domain.keys() - shapes.keys():
            raise ValueError(f"The domain has an entry {unknown!r}, and x0 only {[*shapes]}.")
        return [part for k in shapes for part in self._parts(domain.get(k, Free()), shapes[k])]


class OnVectors:
    """Stands for `inner`, and as a pytree has its children, so that parameters keep their names."""

    def __init__(self, inner: Any, layout: Layout):
        self._inner, self._layout = inner, layout

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys_class(cls)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_inner":
            raise AttributeError(name)
        return getattr(self._inner, name)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        inner = self._inner
        children, structure = jax.tree.flatten_with_path(inner, lambda each: each is not inner)
        itself = (jax.tree_util.SequenceKey(0),)
        return [((path or itself)[0], child) for path, child in children], (structure, self._layout)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> Any:
        return cls(jax.tree.unflatten(static[0], children), static[1])

    def _given_states(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *points: function(*map(self._layout.arranged, points))


class Function(OnVectors):
    """Of points, such as a log density."""

    def __call__(self, *points: Float[Array, " d"]) -> Any:
        return self._given_states(self._inner)(*points)


class Draw(OnVectors):
    def __call__(self, key: Array) -> Float[Array, " d"]:
        return self._layout.vector("x0", self._inner(key))


def _entries(state: Any) -> tuple[list[Any], Any]:
    """A list within a dict is one array."""
    return jax.tree.flatten(state, is_leaf=lambda each: not isinstance(each, dict))


def _array(leaf: Any) -> Any:
    return jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf)
