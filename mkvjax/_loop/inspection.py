"""Looks at where some clouds ended: for jumps, and for steps too long or too short.

That leaves the time loop as it is, and costs it nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from mkvjax._base.compile import call
from mkvjax._base.leaves import is_traced
from mkvjax._base.numerics import ceil_div
from mkvjax._base.threefry import Words
from mkvjax._laws.pairs import Account
from mkvjax._laws.tick import Epoch, Setting, Tick
from mkvjax._problem.barriers import are_all_dead, starts_beyond
from mkvjax._problem.discontinuities import jumps_in, may_jump, potential_jumps
from mkvjax._problem.equation import Equation
from mkvjax._problem.seams import has_seams, jumps_at_a_seam
from mkvjax._steps.cloud import Cloud, CloudState
from mkvjax._steps.events import Record
from mkvjax._steps.shocks import made_up

from . import rounding
from .devices import Placement
from .stepper import Stride
from .term import Term

_ENOUGH_PARTICLES, _FEWEST_SAMPLES = 1024, 64
_MOST_STEPS, _SHARE_OF_STEPS = 64, 128
# Both are `rate * dt` for a linear drift, where Euler's variance is too large by half of that.
_MOST_STIFFNESS, _MOST_RENEWAL = 0.35, 0.25
_MOST_HELD_BACK = 0.15
_NO = np.array(False)


class Inspection(NamedTuple):
    long_step: Bool[Array | np.ndarray, ""] = _NO
    taming: Bool[Array | np.ndarray, ""] = _NO
    lost_steps: Bool[Array | np.ndarray, ""] = _NO
    potential_jumps: Bool[Array | np.ndarray, ""] = _NO
    # Whether a coordinate that never moves differs among the particles.
    disorder: Bool[Array | np.ndarray, ""] = _NO
    high_rate: Bool[Array | np.ndarray, ""] = _NO
    repeated_hits: Bool[Array | np.ndarray, ""] = _NO
    starts_beyond: Bool[Array | np.ndarray, ""] = _NO
    all_dead: Bool[Array | np.ndarray, ""] = _NO
    seam: Bool[Array | np.ndarray, ""] = _NO
    mesh_misses: Bool[Array | np.ndarray, ""] = _NO


def rows_inspected(term: Term, placement: Placement) -> int:
    if placement.splits_particles:
        return term.clouds * placement.shards
    return min(term.clouds, ceil_div(_ENOUGH_PARTICLES, term.stages[-1].cloud.source.width))


def inspect(term: Term, placement: Placement, state: Any) -> Inspection:
    """`state` is the last one of `term`, with `rows_inspected` rows at least."""
    process, rows = term.stages[-1], rows_inspected(term, placement)
    cloud, state = process.cloud, jax.tree.map(lambda a: a[:rows], process.clouds_in(state)[0])
    last = term.grid.steps * process.substeps
    count = max(last // _SHARE_OF_STEPS, ceil_div(_FEWEST_SAMPLES, rows * cloud.source.width))
    span = np.array([last, last + 1 + min(count, _MOST_STEPS)], np.int32)
    dt: Any = np.asarray(term.grid.dt / process.substeps, cloud.equation.dtype)
    epoch = Epoch(span[0, ...], np.asarray(term.grid.horizon, dt.dtype))
    placement = placement if placement.splits_particles else placement.unspread()

    def of_rows(look: Callable[..., Array]) -> Any:
        found = call(_of_rows, look, cloud, placement, Stride(dt, epoch), span, state)
        return found if is_traced(found) else np.asarray(found)

    squares = of_rows(_squares)
    (long_step, taming), lost_steps = _judged(squares), _NO
    _, _, move, position, _ = squares.sum((0, 3))
    suspects = rounding.may_lose_steps(move, position, last)
    if is_traced(suspects) or suspects:
        lost_steps = rounding.are_lost(of_rows(rounding.losses))
    is_frozen = (squares[:, 2] == 0).all((0, 2))
    positions = squares[:, 3]
    differs = ((positions != positions[:1, :, :1]) & (positions > 0)).any((0, 2))
    disorder = (is_frozen & differs).any() & (not cloud.rows)
    return inspect_events(cloud, state, epoch.time)._replace(
        long_step=long_step,
        taming=taming,
        lost_steps=lost_steps,
        potential_jumps=inspect_potential(cloud.equation, state.x).potential_jumps,
        disorder=disorder,
        seam=inspect_seams(cloud.equation, state.x).seam,
        mesh_misses=inspect_mesh(state).mesh_misses,
    )


def inspect_seams(equation: Equation, x: Float[Array | np.ndarray, "*n d"]) -> Inspection:
    return (
        Inspection(seam=call(jumps_at_a_seam, equation, x)) if has_seams(equation) else Inspection()
    )


def inspect_mesh(state: CloudState) -> Inspection:
    misses: Any = (state.law.miss > 1).any() if isinstance(state.law, Account) else _NO
    return Inspection(mesh_misses=misses)


def inspect_events(cloud: Cloud, state: CloudState, elapsed: Any) -> Inspection:
    """`state` has a row for each shard and cloud."""
    if state.events is None:
        return Inspection()
    sizes = cloud.source.shards, cloud.source.particles
    return call(_of_events, cloud.equation, *sizes, state.x, state.events, elapsed)


def _of_events(
    equation: Equation, shards: int, particles: int, x: Array, records: list[Record], elapsed: Array
) -> Inspection:
    equation, x = jax.lax.stop_gradient((equation, x))
    clouds = jnp.concatenate(jnp.split(x, shards), 1)[:, :particles]
    is_strained = jnp.stack([record.strain.sum() > 0 for record in records])
    is_barrier = np.array([event.is_barrier for event in equation.signature.events])
    return Inspection(
        high_rate=(is_strained & ~is_barrier).any(),
        repeated_hits=(is_strained & is_barrier).any(),
        starts_beyond=starts_beyond(equation).any(),
        all_dead=jax.vmap(are_all_dead, (None, 0, None))(equation, clouds, elapsed).any(),
    )


def inspect_potential(equation: Equation, x: Float[Array | np.ndarray, "*n d"]) -> Inspection:
    if equation.potential is None or not may_jump(equation.programs[equation.potential]):
        return Inspection()
    return Inspection(potential_jumps=call(_potential_jumps, equation, x))


def jumps_near(term: Term, state: Any) -> dict[str, Array]:
    """For each output of the functions that may jump, whether it does where `term` ended."""
    process = term.stages[-1]
    equation, x = jax.lax.stop_gradient((process.cloud.equation, process.clouds_in(state)[0].x))
    return jumps_in(equation, x, term.grid.horizon)


def _potential_jumps(equation: Equation, x: Float[Array, "*n d"]) -> Bool[Array, ""]:
    equation, x = jax.lax.stop_gradient((equation, x.reshape(-1, x.shape[-1])))
    words = jax.lax.iota(jnp.uint32, 2 * len(x)).reshape(-1, 2)
    first = jax.vmap(lambda words: equation.space.fold(equation.programs["x0"](words)))(words)
    return potential_jumps(equation, first, x)


def _judged(squares: Float[Array | np.ndarray, "rows 5 d n"]) -> tuple[Any, Any]:
    xp, push, change = squares.__array_namespace__(), squares[:, :1], squares[:, 1:2]
    # A particle that was thrown far out, and glides back, would drown the others.
    glides = (push > 100 * xp.median(push, axis=3, keepdims=True)) & (change < push / 100)
    push, change, move, position, _ = xp.where(glides, 0, squares).sum((0, 3))
    whole, *_, held_back = squares.sum((0, 2, 3))
    is_resolved = push > (64 * float(np.finfo(squares.dtype).eps)) ** 2 * position
    # Either alone would also hold for a drift that is negligible, or that only adds up a velocity.
    is_long = (change > _MOST_STIFFNESS**2 * move) & (change > 2 * _MOST_RENEWAL * push)
    return (is_long & is_resolved).any(), held_back > _MOST_HELD_BACK * whole


def _of_rows(
    look: Callable[..., Array],
    cloud: Cloud,
    placement: Placement,
    stride: Stride,
    span: Array,
    state: CloudState,
) -> Float[Array, "rows ..."]:
    cloud, state = jax.lax.stop_gradient((cloud, state))
    cloud = cloud.for_step(stride.dt)
    rows = len(state.columns)
    setting = placement.setting(rows // placement.count)
    numbers = np.arange(rows, dtype=np.uint32) % (rows // placement.shards)
    each = jax.vmap(lambda shared, *row: look(setting, *shared, *row), (None, 0, 0))
    return placement.on_every_host(placement.spread(each, (cloud, stride, span), numbers, state))


def _squares(
    setting: Setting, cloud: Cloud, stride: Stride, span: Array, number: Array, state: CloudState
) -> Array:
    """Sums of squares: of the push, which is the drift times dt, of its change in a step, of the
    move and of the position; and the push times the part of it that the scheme left out."""
    (dt, epoch), dtype = stride, cloud.equation.dtype

    def step(k: Array, carried: tuple[CloudState, Array, Array]) -> Any:
        state, before, totals = carried
        key: Words = jnp.stack([number, number])

        def signs(lanes: Array) -> Array:
            bits = _mixed(_mixed(_mixed(number) + k.astype(jnp.uint32)) + lanes)
            return jnp.where(bits >> 31, np.array(1, dtype), np.array(-1, dtype))

        shocks = made_up(cloud.shock_lanes(), signs, dtype)
        tick = Tick(k, k, dt, jnp.bool(1), jnp.bool(0), key, setting, epoch=epoch, shocks=shocks)
        new, _, drift = cloud.watched(state, signs(cloud.lanes()), tick)
        push = drift * dt
        left_out = jax.vmap(cloud.scheme.held_back, 1, 1)(push)
        nearest = jax.vmap(cloud.equation.space.nearest, 1, 1)(state.columns, new.columns)
        moved = nearest - state.columns
        squares = push**2, (push - before) ** 2, moved**2, state.columns**2, push * left_out
        shares = cloud.source.shares(k, dtype)
        counts = (k > span[0]) if shares is None else (k > span[0]) & (shares[None, None] > 0)
        return new, push, totals + jnp.where(counts, jnp.stack(squares), 0)

    zeros = jnp.zeros((5, *state.columns.shape), dtype)
    return jax.lax.fori_loop(span[0], span[1], step, (state, zeros[0], zeros))[2]


def _mixed(bits: UInt32[Array, "*s"]) -> UInt32[Array, "*s"]:
    """Random enough for these few steps, and far quicker to compile than Threefry."""
    for factor in (0x9E3779B1, 0x85EBCA6B):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor) + np.uint32(1)
    return bits
