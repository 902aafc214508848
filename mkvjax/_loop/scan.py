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
from mkvjax._steps.cloud import COSTLY, Given, Number
from mkvjax._steps.process import AbstractProcess
from mkvjax._steps.shocks import Shocks

from .grid import Clock
from .stepper import Stepper, Stride
from .tally import tally_of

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
        self, step: Array, stride: Stride, active: Any, counted: Any, setting: Setting
    ) -> Tick:
        """For all clouds. Each has yet to put in its key and its shocks."""
        age, active, counted = self.steps[0, 1] + step, jnp.asarray(active), jnp.asarray(counted)
        return Tick(step, age, stride.dt, active, counted, self.key, setting, epoch=stride.epoch)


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
    block = functools.partial(_block, Stepper.of(process, clock, carry.key), blocks, last)
    carry = jax.lax.fori_loop(carry.step // blocks.steps, last, block, carry)
    return _arrived(carry, clock, last * blocks.steps)


def advance_reversibly(
    process: AbstractProcess, clock: Clock, blocks: Blocks, carry: Carry, first: int, last: int
) -> Carry:
    """Blocks `first` up to `last`, in segments that reverse mode computes again one by one.

    With about sqrt(K) segments of sqrt(K) steps, a gradient's memory grows as sqrt(K).
    """
    count, stepper = last - first, Stepper.of(process, clock, carry.key)
    if count == 1:  # A segment would only compute its law a second time.
        block = functools.partial(_block, stepper, blocks, last, jnp.int32(first))
        return _arrived(_keeping_the_law(block)(carry), clock, last * blocks.steps)
    shortest = max(1, round(math.sqrt(count / blocks.steps)))
    # A length that divides the count spares the blocks that would only pad the last segment.
    length = min(range(shortest, 2 * shortest + 1), key=lambda length: -count % length)

    def segment(carry: Carry, indices: Int[Array, " length"]) -> tuple[Carry, None]:
        def block(carry: Carry, index: Array) -> tuple[Carry, None]:
            return _block(stepper, blocks, last, index, carry), None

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
    return _of_the_next_step(
        lambda own, *step: own.means(own.step(*step)[1]), False, process, clock, setting, carry
    )


def given_at(process: AbstractProcess, clock: Clock, setting: Setting, carry: Carry) -> list[Given]:
    """What the next step would hand to the model."""
    return _of_the_next_step(
        lambda own, *step: own.given(*step), True, process, clock, setting, carry
    )


def _of_the_next_step(
    function: Callable[..., Any],
    moves: bool,
    process: AbstractProcess,
    clock: Clock,
    setting: Setting,
    carry: Carry,
) -> Any:
    """`function(process, state, noise, tick)` of each cloud. A step either moves or counts."""
    stepper = Stepper.of(process, clock, carry.key)
    noise, shocks = stepper.drawn(carry.step, 1, setting.platform)(0)
    process, stride = stepper.at(stepper.segment_of(carry.step))
    tick = carry.tick(carry.step, stride, moves, not moves, setting)

    def one(state: Any, noise: Array, key: Words, shocks: Shocks) -> Any:
        return function(process, state, noise, tick._replace(key=key, shocks=shocks))

    return jax.vmap(one)(carry.state, noise, carry.key, shocks)


def _keeping_the_law(function: Callable[..., Any]) -> Callable[..., Any]:
    policy = jax.checkpoint_policies.save_only_these_names(COSTLY)
    return jax.checkpoint(function, prevent_cse=False, policy=policy)


def _of_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap` over one cloud. That axis would keep XLA from folding transposes into products."""
    return lambda *clouds: jax.tree.map(
        lambda a: a[None], function(*jax.tree.map(lambda a: a[0], clouds))
    )


def _block(
    stepper: Stepper, blocks: Blocks, last: Array | int, index: Array, carry: Carry
) -> Carry:
    process, clock, setting = stepper.process, stepper.clock, blocks.setting
    first, offsets = index * blocks.steps, np.arange(blocks.steps, dtype=np.int32)
    stop = jnp.minimum(clock.edges[-1], last * blocks.steps)
    place = first if clock.origin is None else clock.origin + first
    drawn = stepper.drawn(place, blocks.steps, setting.platform)
    tally = tally_of(process, clock, first, blocks.steps, stop)
    is_alone = len(carry.key) == 1 and setting.platform == "cpu"
    over_clouds = _of_one if is_alone and process.cloud.signature.reads_kernel else jax.vmap

    def step(inner: tuple[Any, Any], inputs: tuple[Array, Any]) -> tuple[tuple[Any, Any], Any]:
        (state, totals), (offset, segment) = inner, inputs
        k, (ready, stride) = first + offset, stepper.at(segment)
        own = k if clock.origin is None else place + offset
        tick = carry.tick(own, stride, tally.moves(k), tally.counts(k), setting)
        state, seen = over_clouds(
            lambda state, key, noise, shocks: ready.step(
                state, noise, tick._replace(key=key, shocks=shocks)
            )
        )(state, carry.key, *drawn(offset))
        totals, kept = tally.plus(totals, seen, k)
        return (state, totals), kept

    (state, totals), kept = jax.lax.scan(
        _keeping_the_law(step),
        (carry.state, tally.blank(len(carry.key))),
        (offsets, stepper.segment_of(first + offsets)),
        unroll=blocks.unroll,
    )
    sums = tally.added(carry.sums, totals, kept)
    positions = [cloud.columns for cloud in process.clouds_in(state)]
    finite = jnp.isfinite(sum(x.sum(range(1, x.ndim)) for x in positions))
    failed = jnp.minimum(carry.failed, jnp.minimum(first + blocks.steps, stop))
    return carry._replace(state=state, sums=sums, failed=jnp.where(finite, carry.failed, failed))
