"""The loop's blocks from any place in the noise, for a loop that is the user's."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from mkvjax._base.numerics import ceil_div
from mkvjax._laws.tick import Epoch, Setting
from mkvjax._steps.cloud import Cloud, CloudState
from mkvjax._steps.noise import Counters, Known, Packed
from mkvjax._steps.process import Single

from . import scan, tuning
from .grid import Clock

Keys = UInt32[Array, "clouds 2"]

# The increments of a step for which a draw is kept. With fewer, the branch costs more than it
# saves. With more, the memory does. Stored states depend on both.
_FEWEST_KEPT, _MOST_KEPT = 2**9, 2**16


class Drawn(NamedTuple):
    """The generator's last draw. It serves several steps, and is most of a CPU's work in one."""

    number: Int[Array, ""]
    packed: Packed  # with a row for each cloud


def nothing_drawn(cloud: Cloud, keys: Keys, platform: str) -> Drawn | None:
    if not _FEWEST_KEPT <= len(keys) * cloud.lanes().size <= _MOST_KEPT:
        return None
    like = jax.eval_shape(lambda: _draw(cloud, keys, jnp.int32(0), platform))
    return Drawn(jnp.int32(-1), jax.tree.map(jnp.zeros_like, like))


def go_on(
    cloud: Cloud,
    keys: Keys,
    state: CloudState,
    drawn: Drawn | None,
    origin: Int[Array, ""],
    epoch: Epoch | None,
    dt: Float[Array, ""],
    steps: int | Int[Array, ""],
    platform: str,
) -> tuple[CloudState, Drawn | None]:
    """Some steps on from step `origin`. Reverse mode needs their number to be known."""
    is_known = isinstance(steps, int)
    setting = Setting(platform, len(keys), is_lone=not is_known or steps == 1)
    # On an accelerator a draw is fused with its step, and a branch would wait for the host.
    if is_known and steps == 1 and drawn is not None and platform == "cpu":
        drawn = _refreshed(cloud, keys, drawn, origin)
        place, dtype = origin % cloud.increments.steps_per_draw, cloud.equation.dtype
        noise = cloud.increments.unpack(drawn.packed, place, dtype)
        cloud = dataclasses.replace(cloud, increments=Known(noise.ravel()))
    # Its one batch is empty, so that nothing is averaged.
    process, clock = (
        Single(cloud),
        Clock(dt, jnp.full(2, steps, jnp.int32), origin=origin, epoch=epoch),
    )
    carry = scan.with_states(process, keys, state, batches=1)
    blocks = tuning.even_blocks(process, setting, steps if is_known else 1)
    if not is_known:
        return scan.advance(process, clock, blocks, carry, steps).state, drawn
    count = ceil_div(steps, blocks.steps)
    return scan.advance_reversibly(process, clock, blocks, carry, 0, count).state, drawn


def _refreshed(cloud: Cloud, keys: Keys, drawn: Drawn, step: Int[Array, ""]) -> Drawn:
    number = step // np.int32(cloud.increments.steps_per_draw)
    branches = (lambda: drawn.packed), (lambda: _draw(cloud, keys, step, "cpu"))
    return Drawn(number, jax.lax.cond(number == drawn.number, *branches))


def _draw(cloud: Cloud, keys: Keys, step: Int[Array, ""], platform: str) -> Any:
    each_key, lanes, _ = Counters.of(cloud.lanes(), keys)
    packed = cloud.increments.draw(each_key, step, 1, lanes, cloud.equation.dtype, platform)
    return jax.tree.map(lambda a: a.reshape(len(keys), -1), packed)
