"""A particle that is a dict or a module. The user's functions see that, and all else one vector."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mkvjax._base.context import on_device
from mkvjax._base.leaves import is_traced
from mkvjax._trace.program import dotted
from mkvjax.domains import Free
from mkvjax.domains._base import AbstractDomain
from mkvjax.domains._space import is_domain

from .law import Law

Shape = tuple[int, ...]


class _Table(NamedTuple):
    """An array of integers in a module, in a form that can be hashed."""

    data: bytes
    dtype: np.dtype
    shape: Shape


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each entry of a particle lies in the vector."""

    structure: Any
    shapes: tuple[Shape | None, ...]  # None for a leaf of a module that is no coordinate
    fixed: tuple[Any, ...]  # those leaves
    hidden: int = 0  # the model's own coordinates, which follow the user's

    @classmethod
    def of(cls, point: Any, leading: int = 0, name: str = "x0") -> "Layout":
        """Each entry has this many `leading` axes, which count particles."""
        entries = _entries(name, point)
        outer = jax.tree.leaves(entries, is_leaf=_is_module)
        # As in Equinox, a Python number beside arrays is a setting, and is not trained.
        has_arrays = any(map(eqx.is_inexact_array, jax.tree.leaves([*filter(_is_module, outer)])))
        kinds = jax.tree.map(
            lambda each: jax.tree.map(
                lambda leaf: _is_coordinate(leaf, has_arrays) or not _is_module(each), each
            ),
            entries,
            is_leaf=_is_module,
        )
        (leaves, structure), moves = _flattened(entries), _flattened(kinds)[0]
        if not any(moves):
            raise TypeError(
                f"{name} as a {type(point).__name__} must hold real numbers, got {point!r:.80}."
            )
        pairs = list(zip(leaves, moves, strict=True))
        shapes = tuple(np.shape(leaf)[leading:] if flag else None for leaf, flag in pairs)
        return cls(structure, shapes, tuple(_hashable(name, a) for a, flag in pairs if not flag))

    @property
    def size(self) -> int:
        """Without the hidden coordinates."""
        return sum(math.prod(shape) for shape in self.shapes if shape is not None)

    @property
    def is_plain(self) -> bool:
        """Whether the user's particle is a vector too."""
        return jax.tree_util.treedef_is_leaf(self.structure)

    def leading_axes(self, name: str, particles: Any, count: int) -> Shape:
        """Those of the first entry, which the others must share."""
        pairs = zip(_flattened(_entries(name, particles))[0], self.shapes, strict=True)
        return next(np.shape(leaf)[:count] for leaf, shape in pairs if shape is not None)

    def vector(
        self, name: str, state: Any, spreads: bool = False, leading: Shape = ()
    ) -> Float[Array, "*leading size"]:
        """If it `spreads`, one number stands for a whole entry."""
        given, structure = _flattened(_entries(name, state))
        pairs = [(a, s) for a, s in zip(given, self.shapes, strict=False) if s is not None]
        # By their paths, since a module's static fields may be new functions in each draw.
        is_alike = structure == self.structure or _paths_of(structure) == _paths_of(self.structure)
        fits = is_alike and all(
            eqx.is_array_like(a) and (np.shape(a) == leading + s or (spreads and not np.shape(a)))
            for a, s in pairs
        )
        if not fits:
            raise ValueError(self._misfit(name, given, structure, spreads, leading))
        xp: Any = jnp if is_traced(pairs) else np
        # Python's numbers take the precision of the arrays beside them.
        typed = [a.dtype for a in jax.tree.leaves(state) if eqx.is_inexact_array(a)]
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(*typed)) if typed else None
        parts = (xp.broadcast_to(xp.asarray(a, dtype), leading + s) for a, s in pairs)
        return xp.concatenate(
            [a.reshape(*leading, -1) if leading else a.ravel() for a in parts], -1
        )

    def _misfit(
        self, name: str, given: list[Any], structure: Any, spreads: bool, leading: Shape
    ) -> str:
        wanted = [None if shape is None else leading + shape for shape in self.shapes]
        found = [np.shape(leaf) if eqx.is_array_like(leaf) else None for leaf in given]
        wanted, found = (_shown(*pair) for pair in [(self.structure, wanted), (structure, found)])
        if leading:
            return f"{name} must have the shape{'s' * (not self.is_plain)} {wanted}, got {found}."
        kind = self.structure.node_data()[0].__name__
        return (
            f"{name} must return {'one number, or ' * spreads}a {kind} with the shapes of x0, "
            f"{wanted}, got {found}."
        )

    def padded(self, points: Float[Array | np.ndarray, "*batch size"]) -> Any:
        """With zeros for the hidden coordinates."""
        widths = [(0, 0)] * (points.ndim - 1) + [(0, self.hidden)]
        return points.__array_namespace__().pad(points, widths) if self.hidden else points

    def arranged(self, flat: Float[Array | np.ndarray, "*batch d"]) -> Any:
        leaves, fixed, end = [], iter(self.fixed), 0
        for shape in self.shapes:
            if shape is None:
                leaves.append(_restored(next(fixed)))
                continue
            first, end = end, end + math.prod(shape)
            leaves.append(flat[..., first:end].reshape(flat.shape[:-1] + shape))
        return jax.tree.unflatten(self.structure, leaves)

    def tree(self, flat: Float[Array | np.ndarray, "*batch d"]) -> Any:
        arrays, rest = eqx.partition(self.arranged(flat), eqx.is_array)
        return eqx.combine(on_device(arrays), rest)

    def law(self, law: Law) -> Law:
        return law if law._particles is None else law._with(particles=self.arranged(law._particles))

    def domain(self, domain: Any) -> Any:
        """From one domain for all entries, or from a dict for some of them."""
        if isinstance(domain, list | tuple) and is_domain(domain):
            raise TypeError(
                "With x0 as a dict or a module, give the domain as a dict, as "
                "{'angle': Periodic(0, 1)}."
            )
        if not isinstance(domain, Mapping):
            return domain
        sizes = [None if shape is None else math.prod(shape) for shape in self.shapes]
        return _parts(domain, jax.tree.unflatten(self.structure, sizes))


def _parts(domain: Any, sizes: Any) -> list[Any]:
    if isinstance(sizes, int):
        if isinstance(domain, AbstractDomain) and domain._own_size() in (None, sizes):
            return [dataclasses.replace(domain, size=sizes)]
        raise ValueError(f"An entry of {sizes} numbers takes one domain, got {domain!r:.80}.")
    children = jax.tree.leaves_with_path(sizes, lambda each: each is not sizes)
    children = {dotted(path): child for path, child in children if child is not None}
    if not isinstance(domain, Mapping):
        domain = dict.fromkeys(children, domain)
    domain = {str(name): part for name, part in domain.items()}
    for unknown in domain.keys() - children.keys():
        raise ValueError(f"The domain has an entry {unknown!r}, and x0 only {[*children]}.")
    return [part for name in children for part in _parts(domain.get(name, Free()), children[name])]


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
        return lambda *points: arrays_of(function(*map(self._layout.arranged, points)))


class Function(OnVectors):
    """Of points, such as a log density."""

    def __call__(self, *points: Float[Array, " d"]) -> Any:
        return self._given_states(self._inner)(*points)


class Draw(OnVectors):
    def __call__(self, key: Array) -> Float[Array, " d"]:
        layout, point = self._layout, self._inner(key)
        return layout.padded(
            jnp.ravel(jnp.asarray(point)) if layout.is_plain else layout.vector("x0", point)
        )


def is_structured(point: Any) -> bool:
    return isinstance(point, dict | eqx.Module)


def arrays_of(tree: Any) -> Any:
    """Without a module's functions, so that a particle can be its own feature or observable."""

    def filtered(each: Any) -> Any:
        return eqx.filter(each, eqx.is_array_like) if _is_module(each) else each

    return jax.tree.map(filtered, tree, is_leaf=_is_module)


def as_array(name: str, entry: Any) -> Any:
    """A list or a tuple is one array."""
    try:
        array = jnp.asarray(entry) if is_traced(entry) else np.asarray(entry)
    except (TypeError, ValueError):
        array = None
    if array is not None and array.dtype.kind not in "OSU":
        return array
    advice = (
        " A list or a tuple is one array, so its items must be numbers of one shape. For other "
        "parts use a dict, as {'weights': w, 'bias': b}, or an Equinox module."
    )
    raise TypeError(
        f"{name} must hold numbers or arrays, got {entry!r:.80}."
        + advice * isinstance(entry, list | tuple)
    )


def _entries(name: str, state: Any) -> Any:
    """With an array for each entry that is not within a module."""

    def is_entry(each: Any) -> bool:
        holds_parts = isinstance(each, list | tuple) and each and all(map(is_structured, each))
        return not (isinstance(each, dict) or holds_parts)

    def converted(entry: Any) -> Any:
        return entry if _is_module(entry) else as_array(name, entry)

    return jax.tree.map(converted, state, is_leaf=is_entry)


def _flattened(tree: Any) -> tuple[list[Any], Any]:
    """None counts as a leaf, since a gradient has it in the places of a module's functions."""
    return jax.tree.flatten(tree, is_leaf=lambda each: each is None)


def _is_module(each: Any) -> bool:
    return isinstance(each, eqx.Module)


def _is_coordinate(leaf: Any, has_arrays: bool) -> bool:
    return eqx.is_inexact_array(leaf) or (type(leaf) in (int, float) and not has_arrays)


def _hashable(name: str, leaf: Any) -> Any:
    if not eqx.is_array(leaf):
        return leaf
    if is_traced(leaf) or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"{name} holds an array of {leaf.dtype}, which cannot be a particle's coordinates. "
            "Make it real, or keep it in the model."
        )
    return _Table(np.asarray(leaf).tobytes(), leaf.dtype, leaf.shape)


def _restored(leaf: Any) -> Any:
    is_table = isinstance(leaf, _Table)
    return np.frombuffer(leaf.data, leaf.dtype).reshape(leaf.shape) if is_table else leaf


def _paths_of(structure: Any) -> list[tuple[Any, ...]]:
    numbered = jax.tree.unflatten(structure, range(structure.num_leaves))
    return [path for path, _ in jax.tree.leaves_with_path(numbered)]


def _shown(structure: Any, shapes: list[Shape | None]) -> Any:
    """The shape of a lone array, or those of several by their names."""
    pairs = zip(_paths_of(structure), shapes, strict=True)
    named = {dotted(path): shape for path, shape in pairs if shape is not None}
    return named.get("", named)
