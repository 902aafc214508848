"""The time loop: a scan over a block of steps, mapped over clouds."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mkvjax._base.numerics import Sum, ceil_div
from mkvjax._base.threefry import Words
from mkvjax._laws.tick import Setting, Tick
from mkvjax._steps.cloud import COSTLY, Given, Number, Observation
from mkvjax._steps.process import AbstractProcess

from .grid import Clock

NEVER = np.iinfo(np.int32).max


class Carry(NamedTuple):
    """All there is to know of some clouds between two blocks. Each leaf has a row for each."""

    key: Words
    state: Any
    sums: Sum  # of shape (batches, parts, outputs)
    failed: Int[Array, " clouds"]  # a step by which the state was not finite, or NEVER
    # Alike in all rows: the next step, which is the place in the key's noise, and the steps that
    # were taken with other keys. As one array they take an accelerator one launch.
    steps: Int[Array, "clouds 2"]

    @property
    def step(self) -> Int[Array, ""]:
        return self.steps[0, 0]

    def tick(
        self, step: Array, dt: Any, active: Any, counted: Any, key: Words, setting: Setting
    ) -> Tick:
        dt, active, counted = map(jnp.asarray, (dt, active, counted))
        return Tick(step, self.steps[0, 1] + step, dt, active, counted, key, setting)


class Blocks(NamedTuple):
    """How steps are grouped. It decides the speed, and no draw."""

    steps: int
    unroll: int
    setting: Setting


def start(process: AbstractProcess, keys: Words, numbers: Number, batches: int) -> Carry:
    """`keys` and `numbers` have a row for each cloud."""
    keys = jax.vmap(process.cloud.own_key)(keys)
    return with_states(process, keys, jax.vmap(process.start)(keys, numbers), batches)


def with_states(process: AbstractProcess, keys: Words, states: Any, batches: int) -> Carry:
    """Of clouds that have yet to observe anything."""

    def one(key: Words, state: Any) -> Carry:
        means = process.means(process.blank())
        sums = Sum.zero(jnp.zeros((batches, *means.shape), means.dtype))
        return Carry(key, state, sums, jnp.int32(NEVER), jnp.zeros(2, jnp.int32))

    return jax.vmap(one)(keys, states)


def adopt(process: AbstractProcess, carry: Carry) -> Carry:
    return carry._replace(state=jax.vmap(process.adopt)(carry.state))


def advance(
    process: AbstractProcess, clock: Clock, blocks: Blocks, carry: Carry, last: Array
) -> Carry:
    """Up to block `last`, which may be traced: one program serves every piece of a run."""
    process = process.for_step(jnp.asarray(clock.dt))
    block = functools.partial(_block, process, clock, blocks, counters_of(process, carry.key), last)
    carry = jax.lax.fori_loop(carry.step // blocks.steps, last, block, carry)
    return _arrived(carry, clock, last * blocks.steps)


def advance_reversibly(
    process: AbstractProcess, clock: Clock, blocks: Blocks, carry: Carry, first: int, last: int
) -> Carry:
    """Blocks `first` up to `last`, in segments that reverse mode computes again one by one.

    With about sqrt(K) segments of sqrt(K) steps, a gradient's memory grows as sqrt(K).
    """
    process = process.for_step(jnp.asarray(clock.dt))
    count, counters = last - first, counters_of(process, carry.key)
    if count == 1:  # A segment would only compute its law a second time.
        block = functools.partial(_block, process, clock, blocks, counters, last, jnp.int32(first))
        return _arrived(_keeping_the_law(block)(carry), clock, last * blocks.steps)
    shortest = max(1, round(math.sqrt(count / blocks.steps)))
    # A length that divides the count spares the blocks that would only pad the last segment.
    length = min(range(shortest, 2 * shortest + 1), key=lambda length: -count % length)

    def segment(carry: Carry, indices: Int[Array, " length"]) -> tuple[Carry, None]:
        def block(carry: Carry, index: Array) -> tuple[Carry, None]:
            return _block(process, clock, blocks, counters, last, index, carry), None

        return jax.lax.scan(block, carry, indices)

    indices = first + jax.lax.iota(jnp.int32, ceil_div(count, length) * length)
    segment = jax.checkpoint(segment, prevent_cse=False)
    carry = jax.lax.scan(segment, carry, indices.reshape(-1, length))[0]
    return _arrived(carry, clock, last * blocks.steps)


def _arrived(carry: Carry, clock: Clock, step: Array | int) -> Carry:
    """Counted once for a whole piece, which spares an accelerator a launch in every block."""
    step = jnp.minimum(clock.edges[-1], step)
    return carry._replace(steps=jnp.where(np.array([[True, False]]), step, carry.steps))


def observe_last(
    process: AbstractProcess, clock: Clock, setting: Setting, carry: Carry
) -> Float[Array, "clouds p o"]:
    """The means over the particles at the final time."""
    process = process.for_step(jnp.asarray(clock.dt))

    def one(key: Words, state: Any) -> Array:
        tick = carry.tick(carry.step, clock.dt, False, True, key, setting)
        noise = jnp.zeros(process.lanes().shape, process.cloud.equation.dtype)
        return process.means(process.step(state, noise, tick)[1])

    return jax.vmap(one)(carry.key, carry.state)


def given_at(process: AbstractProcess, clock: Clock, setting: Setting, carry: Carry) -> list[Given]:
    """What the next step would hand to the model."""
    process = process.for_step(jnp.asarray(clock.dt))
    step, dtype = carry.step, process.cloud.equation.dtype
    keys, lanes = counters_of(process, carry.key)
    packed = process.cloud.increments.draw(keys, step, 1, lanes, dtype, setting.platform)
    noise = process.cloud.increments.pick(packed, step, dtype).reshape(-1, *process.lanes().shape)

    def one(key: Words, state: Any, noise: Array) -> list[Given]:
        tick = carry.tick(step, clock.dt, True, False, key, setting)
        return process.given(state, noise, tick)

    return jax.vmap(one)(carry.key, carry.state, noise)


def _keeping_the_law(function: Callable[..., Any]) -> Callable[..., Any]:
    policy = jax.checkpoint_policies.save_only_these_names(COSTLY)
    return jax.checkpoint(function, prevent_cse=False, policy=policy)


def _of_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap` over one cloud. That axis would keep XLA from folding transposes into products."""
    return lambda *clouds: jax.tree.map(
        lambda a: a[None], function(*jax.tree.map(lambda a: a[0], clouds))
    )


def counters_of(process: AbstractProcess, keys: Words) -> tuple[Array, Array]:
    """The key and the lane of every increment of a step, made once and outside the loop.

    They lie on one flat axis, so that the generator vectorises even for clouds of one particle.
    """
    lanes = process.lanes()
    # Word by word, since a GPU would launch a transpose apart.
    words = jnp.stack([jnp.repeat(keys[:, word], lanes.size) for word in (0, 1)])
    return words, jnp.tile(lanes.ravel(), len(keys))


def _block(
    process: AbstractProcess,
    clock: Clock,
    blocks: Blocks,
    counters: tuple[Array, Array],
    last: Array | int,
    index: Array,
    carry: Carry,
) -> Carry:
    dt, edges = jnp.asarray(clock.dt), jnp.asarray(clock.edges)
    dtype, increments = process.cloud.equation.dtype, process.cloud.increments
    first = index * blocks.steps
    stop = jnp.minimum(edges[-1], last * blocks.steps)
    in_batch = (first < edges[1:]) & (first + blocks.steps > edges[:-1])
    instant = clock.instant(in_batch)

    keys = carry.key
    shape = (len(keys), *process.lanes().shape)
    is_aligned, platform = clock.origin is None, blocks.setting.platform
    place = first if clock.origin is None else clock.origin + first
    packed = increments.draw(
        counters[0], place, blocks.steps, counters[1], dtype, platform, is_aligned
    )

    # Known to the compiler where it can be, which spares an unrolled step the choice of its draw.
    begins_a_draw = is_aligned and blocks.steps >= increments.steps_per_draw
    first_place = 0 if begins_a_draw else place & (increments.steps_per_draw - 1)

    is_alone = len(keys) == 1 and blocks.setting.platform == "cpu"
    over_clouds = _of_one if is_alone and process.cloud.signature.reads_kernel else jax.vmap

    def step(inner: tuple[Any, Observation], offset: Array) -> tuple[tuple[Any, Observation], None]:
        (state, totals), k = inner, first + offset
        counted = (k == instant[0] if instant else k >= edges[0]) & (k < stop)
        own = k if is_aligned else place + offset
        state, seen = over_clouds(
            lambda state, noise, key: process.step(
                state, noise, carry.tick(own, dt, k < stop, counted, key, blocks.setting)
            )
        )(state, increments.pick(packed, first_place + offset, dtype).reshape(shape), keys)
        pairs = zip(totals, [clock.weighed(k, new) for new in seen], strict=True)
        return (state, [total + jnp.where(counted, new, 0) for total, new in pairs]), None

    (state, totals), _ = jax.lax.scan(
        _keeping_the_law(step),
        (carry.state, jax.vmap(process.blank, axis_size=len(keys))()),
        np.arange(blocks.steps, dtype=np.int32),
        unroll=blocks.unroll,
    )
    means = jax.vmap(process.means)(totals)
    means = means * instant[1].astype(dtype) if instant else means
    sums = carry.sums.plus(jnp.where(in_batch[None, :, None, None], means[:, None], 0))
    positions = [cloud.columns for cloud in process.clouds_in(state)]
    finite = jnp.isfinite(sum(x.sum(range(1, x.ndim)) for x in positions))
    failed = jnp.minimum(carry.failed, jnp.minimum(first + blocks.steps, stop))
    return carry._replace(state=state, sums=sums, failed=jnp.where(finite, carry.failed, failed))
