"""The sum over neighbours: tiles of targets walk through their runs of sources, side by side.

The walk is as long as the longest run needs. So no list has a capacity, and none can overflow.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from mkvjax._base.numerics import IN_BOUNDS, add_all, at, power_of_two_below, stacked_by_selection
from mkvjax._trace.fusion import apart
from mkvjax._trace.kernel import Kernel
from mkvjax._trace.shortcut import shortcut

from . import columns, fused, split
from .cells import Cells, Positions, Runs, Sorted, by_counting, by_sorting, runs_near
from .derivatives import Term, tangents_of

_PAIRS_ON_A_CPU, _PAIRS_ELSEWHERE = 2**15, 2**28  # in a turn: within the cache, or all there are
_WHOLE_ON_A_CPU, _WHOLE_ELSEWHERE = 2**17, 2**25  # elements in a turn of a kernel that is not split
_FEWEST_LANES, _FEWEST_PARTS = 16, 4  # a vector; and parts enough that the last is not half empty

# The sources of a turn, of shape (..., turn, lanes), and which of them there are.
Fetched = tuple[list[Array], Bool[Array, "turn lanes"]]
# Their sums for the targets. Both have the shape (..., tile, lanes).
Turn = Callable[[list[Array], Fetched], list[Array]]


@dataclasses.dataclass(frozen=True)
class Form:
    """How a platform walks, for one kernel."""

    is_cpu: bool
    splits: bool
    tile: int  # targets that share each source that is fetched
    turn: int  # sources
    lanes: int  # tiles side by side, at most

    @classmethod
    def of(cls, kernel: Kernel, targets: int, platform: str) -> "Form":
        is_cpu = platform == "cpu"
        splits = platform != "tpu" and (split.CPU if is_cpu else split.GPU).suits(kernel, targets)
        tile, turn, pairs = (8, 16, _PAIRS_ON_A_CPU) if is_cpu else (1, 64, _PAIRS_ELSEWHERE)
        if not splits:
            widest = max(*kernel.value_sizes, *kernel.input_sizes)
            pairs = min(pairs, (_WHOLE_ON_A_CPU if is_cpu else _WHOLE_ELSEWHERE) // widest)
        lanes = min(pairs // turn, targets // _FEWEST_PARTS if is_cpu else pairs) // tile
        return cls(is_cpu, splits, tile, turn, max(_FEWEST_LANES, power_of_two_below(lanes)))

    def in_parts(self, tiles: Int[Array, "tiles *rest"]) -> Int[Array, "parts lanes *rest"]:
        lanes = min(self.lanes, len(tiles))
        padded = jnp.pad(tiles, [(0, -len(tiles) % lanes)] + [(0, 0)] * (tiles.ndim - 1))
        return padded.reshape(-1, lanes, *tiles.shape[1:])


class Lists(NamedTuple):
    cells: Cells
    sources: Sorted
    targets: Sorted | None  # if they are not the sources
    runs: Runs  # in parts
    longest: Int[Array, " parts"]

    @classmethod
    def of(cls, form: Form, cells: Cells, sources: Positions, targets: Positions | None) -> "Lists":
        sort = by_counting if form.is_cpu else by_sorting
        theirs, own = (
            each if each is None else sort(cells, each, sources.shape[1], form.tile)
            for each in (sources, targets)
        )
        assert theirs is not None
        return cls._between(form, cells, theirs, own)

    @classmethod
    def _between(cls, form: Form, cells: Cells, sources: Sorted, targets: Sorted | None) -> "Lists":
        runs = jax.tree.map(form.in_parts, runs_near(cells, targets or sources, sources, form.tile))
        return cls(cells, sources, targets, runs, runs.ends[-1].max(1))

    def swapped(self, form: Form) -> "Lists":
        if self.targets is None:
            return self
        return self._between(form, self.cells, self.targets, self.sources)

    def work(self, form: Form) -> Float[Array, ""]:
        """The kernel evaluations of a walk, with those that only pad it."""
        turns = ((self.longest + (form.turn - 1)) // form.turn).astype(self.sources.points.dtype)
        return turns.sum() * float(form.turn * form.tile * self.runs.ends[-1].shape[1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _near_sums(form: Form, term: Term, inputs: tuple[Any, Any, Any], lists: Lists) -> list[Array]:
    def walked(inputs: tuple[Any, Any, Any], lists: Lists) -> list[Array]:
        def of_scalars(term: Any, shared: list[Array], *both: list[Array]) -> list[Array]:
            turn = (_on_a_cpu if form.is_cpu else _in_one_launch)(term, shared, *both)
            sums = _walk(form, turn, *both, lists=lists)
            return sums if form.is_cpu else [*jnp.unstack(sums[0])]

        if form.splits:
            return jax.tree.leaves(split.by_columns(of_scalars, term, *inputs))
        (targets, of_targets), (sources, of_sources) = map(jax.tree.flatten, inputs[1:])

        def whole(x: list[Array], y: list[Array]) -> list[Array]:
            pair = jax.tree.unflatten(of_targets, x), jax.tree.unflatten(of_sources, y)
            return jax.tree.leaves(term(inputs[0], *pair))

        x, y = ([jnp.moveaxis(each, 0, -1) for each in side] for side in (targets, sources))
        return [jnp.moveaxis(each, -1, 0) for each in _walk(form, _plainly(whole), x, y, lists)]

    count = (lists.targets or lists.sources).points.shape[1]
    like = [
        jax.ShapeDtypeStruct((count, *each.shape), each.dtype)
        for each in jax.tree.leaves(_results_of(term, inputs))
    ]
    return shortcut(walked, functools.partial(_near_sums, form, term), (inputs, lists), like)


@functools.partial(_near_sums.defjvp, symbolic_zeros=True)
def _(form: Form, term: Term, primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    def swapped(term: Term, inputs: tuple[Any, Any, Any], lists: Lists) -> PyTree[Array]:
        return near_sums(form, term, inputs, lists.swapped(form))

    result, summed = _near_sums(form, term, *primals), functools.partial(near_sums, form)
    return result, tangents_of(term, summed, swapped, primals, tangents, result)


def near_sums(form: Form, term: Term, inputs: tuple[Any, Any, Any], lists: Lists) -> PyTree[Array]:
    """For each target, the sum of a term that is zero beyond the radius."""
    structure = jax.tree.structure(_results_of(term, inputs))
    sums = _near_sums(form, term, inputs, lists) if structure.num_leaves else []
    return jax.tree.unflatten(structure, sums)


def _results_of(term: Term, inputs: tuple[Any, Any, Any]) -> Any:
    pair = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), inputs[1:])
    return jax.eval_shape(term, inputs[0], *pair)


def _walk(
    form: Form, turn: Turn, targets: list[Array], sources: list[Array], lists: Lists
) -> list[Array]:
    """Particles lie along the last axis."""
    own, members, fetch = lists.targets or lists.sources, lists.sources.members, _fetched
    targets = [jnp.moveaxis(each, -1, 0) for each in targets]
    if form.is_cpu:  # It would else fetch a source once for each target, and not vectorise.
        sources = [at(each, jnp.maximum(members, 0)) for each in sources]
        members, fetch = None, functools.partial(apart, _fetched)
    tiles = [own.in_tiles(form.tile)] if form.is_cpu else [each[:, None] for each in targets]

    def of_part(part: tuple[list[Array], Runs, Int[Array, ""]]) -> list[Array]:
        here, runs, longest = part
        here = [each.at[here[0]].get(**IN_BOUNDS) for each in targets] if form.is_cpu else here
        here = [jnp.moveaxis(each, (0, 1), (-1, -2)) for each in here]

        def sums(first: Int[Array, ""]) -> list[Array]:
            places = first + jax.lax.broadcasted_iota(np.int32, (form.turn, len(runs.ends[-1])), 0)
            return turn(here, (fetch(sources, members, runs, places), places < runs.ends[-1][None]))

        zeros = [jnp.zeros(a.shape, a.dtype) for a in jax.eval_shape(sums, np.int32(0))]
        return jax.lax.while_loop(
            lambda state: state[0] < longest,
            lambda state: (state[0] + form.turn, add_all(state[1], sums(state[0]))),
            (jnp.int32(0), zeros),
        )[1]

    parts = jax.lax.map(of_part, ([*map(form.in_parts, tiles)], lists.runs, lists.longest))
    flat = [jnp.moveaxis(each, (0, -1), (-3, -2)).reshape(*each.shape[1:-2], -1) for each in parts]
    count = own.points.shape[1]
    return [each[..., :count] if own.slots is None else at(each, own.slots) for each in flat]


def _fetched(
    sources: list[Array], members: Array | None, runs: Runs, places: Int[Array, "turn lanes"]
) -> list[Array]:
    slots = jnp.zeros_like(places)
    for end, offset in reversed(list(zip(*runs, strict=True))):
        slots = jnp.where(places < end[None], places + offset[None], slots)
    return [at(each, slots if members is None else at(members, slots)) for each in sources]


def _for_each_pair(function: Callable[[list[Array], list[Array]], list[Array]]) -> Any:
    """Its results have the axes (..., turn, tile, lanes)."""
    return jax.vmap(jax.vmap(jax.vmap(function, (-1, None), -1), (None, -1), -2), -1, -1)


def _plainly(function: Callable[[list[Array], list[Array]], list[Array]]) -> Turn:
    def turn(targets: list[Array], fetched: Fetched) -> list[Array]:
        sources, counts = fetched
        values = _for_each_pair(function)(targets, sources)
        counts = counts[:, None]
        return [jnp.where(jnp.broadcast_to(counts, v.shape), v, 0).sum(-3) for v in values]

    return turn


def _on_a_cpu(
    term: Callable[[Sequence[Array]], list[Array]], shared: list[Array], *both: Any
) -> Turn:
    pruned, bundle = columns.bundled(term, shared, *both)

    def of_a_pair(x: list[Array], y: list[Array]) -> list[Array]:
        values = pruned.function(*itertools.compress([*shared, *x, *y[1:]], pruned.used))
        return [jnp.where(y[0], value, 0) for value in values]

    def turn(targets: list[Array], fetched: Fetched) -> list[Array]:
        sources, counts = fetched
        bundles = [each.reshape(-1, bundle or 8, each.shape[-1]) for each in (counts, *sources)]
        values = jax.vmap(_for_each_pair(of_a_pair), (None, 0))(targets, bundles)
        return columns.sum_bundles(values, bundle)

    return turn


def _in_one_launch(
    term: Callable[[Sequence[Array]], list[Array]], shared: list[Array], *_: Any
) -> Turn:
    def turn(targets: list[Array], fetched: Fetched) -> list[Array]:
        sources, counts = fetched
        shape = 1, *counts.T.shape
        given = [
            *(jnp.broadcast_to(scalar, shape) for scalar in shared),
            *(jnp.broadcast_to(each[..., None], shape) for each in targets),
            *(each.T[None] for each in (*sources, counts)),
        ]
        sums = fused.sums_along(lambda a: [jnp.where(a[-1], v, 0) for v in term(a[:-1])], given)
        return [stacked_by_selection(sums)]

    return turn
