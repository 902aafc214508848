"""The pair sum of a small kernel: it is split by coordinate, and vectorised over the particles.

Its derivatives are sums of the same form. The one with respect to the sources swaps the roles
of sources and targets, so that no loop ever reduces over its innermost axis.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int, PyTree

from mkvjax._base.numerics import stacked_by_selection
from mkvjax._trace.kernel import Kernel
from mkvjax._trace.linear import linear_map, opaque
from mkvjax._trace.roots import guarded_sqrt
from mkvjax._trace.split import by_element

from . import columns, fused
from .tiled import pad_sources


@dataclasses.dataclass(frozen=True)
class Form:
    """How a platform sums a split kernel, and which kernels it splits."""

    sum_columns: Callable[..., list[Array]]
    multiple: Callable[[int, int], int]  # that this many sources are padded to, for the targets
    fewest_targets: int
    most_coordinates: int
    # Splitting writes out every element: past these sizes it costs more to compile than it saves.
    largest_value: int
    most_operations: int
    needs_scalars: bool  # whether no operation may run whole
    # Whether the coordinates come in one array and leave in one, which must take no launches.
    is_in_place: bool = False

    def suits(self, kernel: Kernel, targets: int) -> bool:
        sizes, inputs = kernel.value_sizes, kernel.input_sizes
        return (
            targets >= self.fewest_targets
            and inputs[-1] <= self.most_coordinates
            and sum(sizes) <= self.most_operations
            and all(size <= self.largest_value for size in [*sizes, *inputs])
            and all(jnp.issubdtype(out.dtype, jnp.floating) and out.size for out in kernel.outputs)
            and (not self.needs_scalars or kernel.splits_wholly)
        )


CPU = Form(columns.sum_columns, columns.sources_a_turn, 8, 36, 36, 400, False)
GPU = Form(fused.sum_columns, fused.multiple, 1, 16, 64, 1000, True)
GPU_IN_PLACE = dataclasses.replace(GPU, is_in_place=True)


def pair_sum(
    form: Form,
    kernel: Kernel,
    constants: Sequence[Array],
    targets: Float[Array, "n d"],
    sources: Float[Array, "m d"],
    weights: Float[Array, " m"] | None,
    filled: Int[Array, ""] | None,
) -> list[Array]:
    sources, weights = pad_sources(sources, weights, form.multiple(len(sources), len(targets)))
    return _pair_sum(form, kernel, (list(constants), targets, (sources, weights)), filled)


def _term(kernel: Kernel, constants: list[Array], x: Array, source: Any) -> list[Array]:
    y, weight = source
    values = kernel(constants, x, y)
    return values if weight is None else [weight * value for value in values]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _pair_sum(form: Form, kernel: Kernel, inputs: tuple[Any, Any, Any], filled: Any) -> list[Array]:
    leaves, structure = jax.tree.flatten((*inputs, filled))

    def summed(leaves: list[Array]) -> list[Array]:
        term = functools.partial(_term, kernel)
        return _sum_over_sources(form, term, *jax.tree.unflatten(structure, leaves))

    # Reverse mode would keep the broadcasts of the parameters, each an array of all pairs.
    return opaque(summed, leaves) if form.needs_scalars else summed(leaves)


@functools.partial(_pair_sum.defjvp, symbolic_zeros=True)
def _(form: Form, kernel: Kernel, primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    result = _pair_sum(form, dataclasses.replace(kernel, sqrt=guarded_sqrt), *primals)
    residuals, structure = jax.tree.flatten(primals)
    moves = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents[0])

    def moving(tree: Any, marks: Any = moves) -> Any:
        return jax.tree.map(lambda mark, leaf: leaf if mark else None, marks, tree)

    def term_near(point: Any) -> Callable[[Any], list[Array]]:
        """The term as a function of its moving inputs alone."""

        def term(moved: Any) -> list[Array]:
            merged = jax.tree.map(lambda old, new: old if new is None else new, point, moved)
            return _term(kernel, *merged)

        return term

    directions, direction_structure = jax.tree.flatten(moving(tangents[0]))

    def forward(residuals: list[Array], directions: list[Array]) -> list[Array]:
        inputs, filled = jax.tree.unflatten(structure, residuals)

        def derivative(*pairs: Any) -> list[Array]:
            point, direction = zip(*pairs, strict=True)
            return jax.jvp(term_near(point), (moving(point),), (direction,))[1]

        pairs = zip(inputs, jax.tree.unflatten(direction_structure, directions), strict=True)
        shared, targets, sources = pairs
        return _sum_over_sources(form, derivative, shared, targets, sources, filled)

    def transpose(residuals: list[Array], cotangents: list[Array]) -> list[Array]:
        (constants, targets, sources), filled = jax.tree.unflatten(structure, residuals)

        def pull_back(constants: Any, target: Any, source: Any) -> Any:
            point = (constants, target[0], source)
            return jax.vjp(term_near(point), moving(point))[1](target[1])[0]

        to_constants, to_targets = _sum_over_sources(
            form,
            lambda *pair: pull_back(*pair)[:2],
            constants,
            (targets, cotangents),
            sources,
            filled,
        )
        multiple = form.multiple(len(targets), len(sources[0]))
        missing = -len(targets) % multiple
        padded = [jnp.pad(c, [(0, missing)] + [(0, 0)] * (c.ndim - 1)) for c in cotangents]
        to_sources = _sum_over_sources(
            form,
            lambda constants, source, target: pull_back(constants, target, source)[2],
            constants,
            sources,
            (pad_sources(targets, None, multiple)[0], padded),
            None,
        )
        to_constants = jax.tree.map(lambda each: each.sum(0), to_constants)
        return jax.tree.leaves((to_constants, to_targets, to_sources))

    outputs = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in result]
    return result, linear_map(forward, transpose, residuals, directions, outputs)


def _sum_over_sources(
    form: Form,
    term: Callable[[Any, Any, Any], PyTree[Array]],
    shared: PyTree[Array],
    targets: PyTree[Array],
    sources: PyTree[Array],
    filled: Int[Array, ""] | None,
) -> PyTree[Array]:
    """For each target, the sum of `term(shared, target, source)` over the sources."""
    like = (
        jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), shared),
        *jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), (targets, sources)),
    )
    like_leaves, structure = jax.tree.flatten(like)
    outputs, output_structure = jax.tree.flatten(jax.eval_shape(term, *like))
    if not outputs:
        return jax.tree.unflatten(output_structure, [])
    split_term = by_element(
        lambda *leaves: jax.tree.leaves(term(*jax.tree.unflatten(structure, leaves))), like_leaves
    )
    scalars = [scalar for leaf in jax.tree.leaves(shared) for scalar in jnp.unstack(leaf.ravel())]
    both = _columns(form, targets), _columns(form, sources)
    totals = iter(form.sum_columns(split_term, scalars, *both, filled))
    count = len(jax.tree.leaves(targets)[0])
    stack = stacked_by_selection if form.is_in_place else jnp.stack
    leaves = [
        jnp.moveaxis(
            stack([next(totals) for _ in range(output.size)]).reshape(*output.shape, count),
            -1,
            0,
        )
        for output in outputs
    ]
    return jax.tree.unflatten(output_structure, leaves)


def _columns(form: Form, tree: PyTree[Array]) -> list[Float[Array, " n"]]:
    tables = [leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in jax.tree.leaves(tree)]
    if form.is_in_place:  # XLA fuses slices of a flat array more readily.
        return [each for t in tables for each in jnp.split(t.T.ravel(), t.shape[1])]
    return [column for table in tables for column in jnp.unstack(table.T)]
