"""Branches and loops that stay cheap under `vmap` and in reverse mode.

Under `vmap`, `jax.lax.switch` runs all its branches. In reverse mode it fills with zeros what the
branches that were not taken would have kept. Here the rows of a `vmap` take turns, and a derivative
is another switch, which keeps nothing but the operands.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Int

from .linear import linear_map
from .shortcut import shortcut

Branch = Callable[..., list[Array]]


def in_turns(function: Callable[..., Any], *operands: Any) -> Any:
    """`function(*operands)`, without a derivative. It may close over no traced value."""
    return sequential_vmap(function)(*jax.lax.stop_gradient(operands))


def switch(
    index: Int[Array, ""], branches: Sequence[Branch], *operands: Any, known: Any = None
) -> list[Array]:
    """`branches[index](*operands)`, unless that is `known` already and only its slopes are not."""
    leaves, structure = jax.tree.flatten(operands)

    def of_leaves(branch: Branch) -> Branch:
        return lambda *leaves: branch(*jax.tree.unflatten(structure, leaves))

    return _switch(tuple(map(of_leaves, branches)), index, leaves, known)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _switch(
    branches: tuple[Branch, ...], index: Array, leaves: list[Array], known: list[Array] | None
) -> list[Array]:
    def taken(index: Array, leaves: list[Array], known: list[Array] | None) -> list[Array]:
        return known or in_turns(lambda *at: jax.lax.switch(at[0], branches, *at[1]), index, leaves)

    like = jax.eval_shape(lambda known, leaves: known or branches[0](*leaves), known, leaves)
    return shortcut(taken, functools.partial(_switch, branches), (index, leaves, known), like)


@functools.partial(_switch.defjvp, symbolic_zeros=True)
def _(branches: tuple[Branch, ...], primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    result, (index, leaves, _) = _switch(branches, *primals), primals
    moving = [n for n, each in enumerate(tangents[1]) if not isinstance(each, SymbolicZero)]

    def near(branch: Branch, leaves: list[Array]) -> tuple[Branch, list[Array]]:
        """As a function of the operands that move, and those."""

        def function(*moved: Array) -> list[Array]:
            return branch(
                *(dict(enumerate(leaves)) | dict(zip(moving, moved, strict=True))).values()
            )

        return function, [leaves[n] for n in moving]

    def pushed(branch: Branch, leaves: list[Array], directions: list[Array]) -> list[Array]:
        return jax.jvp(*near(branch, leaves), directions)[1]

    def pulled(branch: Branch, leaves: list[Array], cotangents: list[Array]) -> list[Array]:
        function, point = near(branch, leaves)
        return [*jax.vjp(function, *point)[1](cotangents)]

    def each_branch(slope: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
        sloped = [functools.partial(slope, branch) for branch in branches]
        return lambda kept, given: switch(kept[0], sloped, kept[1:], given)

    like = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in result]
    directions = [tangents[1][n] for n in moving]
    maps = each_branch(pushed), each_branch(pulled)
    return result, linear_map(*maps, [index, *leaves], directions, like)
