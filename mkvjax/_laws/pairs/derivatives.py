"""The derivatives of a pair sum are pair sums too.

The one with respect to the sources swaps the roles of sources and targets, so that no loop ever
reduces over its innermost axis, or scatters.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from mkvjax._trace.linear import linear_map

# Of what all pairs share, a target and a source.
Term = Callable[[Any, Any, Any], PyTree[Array]]
# For each target the sum of a term, given those three for all particles, and which pairs count.
Sum = Callable[[Term, tuple[Any, Any, Any], Any], PyTree[Array]]


def tangents_of(
    term: Term, summed: Sum, swapped: Sum, primals: Any, tangents: Any, result: list[Array]
) -> list[Array]:
    """Those of `result = summed(term, *primals)`.

    `swapped` sums over the same pairs for each source. Its own sources are the targets, paired
    with their cotangents.
    """
    residuals, structure = jax.tree.flatten(primals)
    moves = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents[0])

    def moving(tree: Any) -> Any:
        return jax.tree.map(lambda mark, leaf: leaf if mark else None, moves, tree)

    def term_near(point: Any) -> Callable[[Any], list[Array]]:
        """The term as a function of its moving inputs alone."""

        def of_moved(moved: Any) -> list[Array]:
            merged = jax.tree.map(lambda old, new: old if new is None else new, point, moved)
            return jax.tree.leaves(term(*merged))

        return of_moved

    directions, direction_structure = jax.tree.flatten(moving(tangents[0]))

    def forward(residuals: list[Array], directions: list[Array]) -> list[Array]:
        inputs, which = jax.tree.unflatten(structure, residuals)

        def derivative(*pairs: Any) -> list[Array]:
            point, direction = zip(*pairs, strict=True)
            return jax.jvp(term_near(point), (moving(point),), (direction,))[1]

        pairs: Any = zip(inputs, jax.tree.unflatten(direction_structure, directions), strict=True)
        return summed(derivative, tuple(pairs), which)

    def transpose(residuals: list[Array], cotangents: list[Array]) -> list[Array]:
        (shared, targets, sources), which = jax.tree.unflatten(structure, residuals)

        def pull_back(shared: Any, target: Any, source: Any) -> Any:
            point = (shared, target[0], source)
            return jax.vjp(term_near(point), moving(point))[1](target[1])[0]

        pulled = targets, cotangents
        to_shared, to_targets = summed(
            lambda *pair: pull_back(*pair)[:2], (shared, pulled, sources), which
        )
        to_sources = swapped(
            lambda shared, source, target: pull_back(shared, target, source)[2],
            (shared, sources, pulled),
            which,
        )
        to_shared = jax.tree.map(lambda each: each.sum(0), to_shared)
        return jax.tree.leaves((to_shared, to_targets, to_sources))

    outputs = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in result]
    return linear_map(forward, transpose, residuals, directions, outputs)
