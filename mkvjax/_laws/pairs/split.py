"""The pair sum of a small kernel: it is split by coordinate, and vectorised over the particles."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from mkvjax._base.numerics import stacked_by_selection
from mkvjax._trace.jaxprs import zeros_among
from mkvjax._trace.kernel import Kernel
from mkvjax._trace.linear import opaque
from mkvjax._trace.roots import guarded_sqrt
from mkvjax._trace.split import by_element

from . import columns, fused
from .derivatives import Term, tangents_of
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
    leaves, structure = jax.tree.flatten((inputs, filled))

    def summed(leaves: list[Array]) -> list[Array]:
        term = functools.partial(_term, kernel)
        return _sum_over_sources(form, term, *jax.tree.unflatten(structure, leaves))

    # Reverse mode would keep the broadcasts of the parameters, each an array of all pairs.
    return opaque(summed, leaves) if form.needs_scalars else summed(leaves)


@functools.partial(_pair_sum.defjvp, symbolic_zeros=True)
def _(form: Form, kernel: Kernel, primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    result = _pair_sum(form, dataclasses.replace(kernel, sqrt=guarded_sqrt), *primals)
    sums = functools.partial(_sum_over_sources, form), functools.partial(_sum_over_targets, form)
    return result, tangents_of(functools.partial(_term, kernel), *sums, primals, tangents, result)


def _sum_over_targets(form: Form, term: Term, inputs: tuple[Any, Any, Any], _: Any) -> Any:
    shared, sources, (targets, cotangents) = inputs
    multiple = form.multiple(len(targets), len(sources[0]))
    missing = -len(targets) % multiple
    padded = [jnp.pad(c, [(0, missing)] + [(0, 0)] * (c.ndim - 1)) for c in cotangents]
    pulled = pad_sources(targets, None, multiple)[0], padded
    return _sum_over_sources(form, term, (shared, sources, pulled), None)


def _sum_over_sources(
    form: Form, term: Term, inputs: tuple[Any, Any, Any], filled: Int[Array, ""] | None
) -> PyTree[Array]:
    def summed(*columns: Any) -> list[Array]:
        return form.sum_columns(*columns, filled)

    return by_columns(summed, term, *inputs, form.is_in_place)


def by_columns(
    summed: Callable[..., list[Array]],
    term: Term,
    shared: PyTree[Array],
    targets: PyTree[Array],
    sources: PyTree[Array],
    is_in_place: bool = False,
) -> PyTree[Array]:
    """For each target, the sum of the term. `summed` takes the same four, split into scalars."""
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
    both = _columns(targets, is_in_place), _columns(sources, is_in_place)
    count, given = len(jax.tree.leaves(targets)[0]), [*scalars, *both[0], *both[1]]
    # XLA would sum these as it compiles. The slope in what is only compared is such a zero.
    zeros = zeros_among(split_term, [jax.ShapeDtypeStruct((), each.dtype) for each in given])

    def others(scalars: Sequence[Array]) -> list[Array]:
        return [
            each for each, is_zero in zip(split_term(scalars), zeros, strict=True) if not is_zero
        ]

    sums = iter([] if all(zeros) else summed(others, scalars, *both))
    dtypes = [output.dtype for output in outputs for _ in range(output.size)]
    totals = (jnp.zeros(count, d) if z else next(sums) for z, d in zip(zeros, dtypes, strict=True))
    stack = stacked_by_selection if is_in_place else jnp.stack
    leaves = [
        jnp.moveaxis(
            stack([next(totals) for _ in range(output.size)]).reshape(*output.shape, count),
            -1,
            0,
        )
        for output in outputs
    ]
    return jax.tree.unflatten(output_structure, leaves)


def _columns(tree: PyTree[Array], is_in_place: bool) -> list[Float[Array, " n"]]:
    tables = [leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in jax.tree.leaves(tree)]
    if is_in_place:  # XLA fuses slices of a flat array more readily.
        return [each for t in tables for each in jnp.split(t.T.ravel(), t.shape[1])]
    return [column for table in tables for column in jnp.unstack(table.T)]
