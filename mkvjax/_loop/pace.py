"""How wide a step should be on a device, from what steps and trips to the host cost there."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mkvjax._base.threefry import threefry

from .devices import Placement

# Drawing and moving one particle takes about as long as this many kernel evaluations.
PAIRS_FOR_A_PARTICLE = 6
_COMPILATION_SECONDS = 3.0
# A short run of a few hundred steps also takes a few trips, and each step about two launches.
_TRIPS_A_STEP, _LAUNCHES_A_STEP = 1 / 100, 2
_MOST_REALS = 2**23


class Costs(NamedTuple):
    """In seconds."""

    launch: float  # however little it computes
    particle: float  # drawing and moving one coordinate, on a full device
    trip: float  # from the host and back


class Pace(NamedTuple):
    """What the clouds of one call may take in a step, and what a compilation is worth."""

    reals: float
    work: float
    compilation: float  # in particle-steps
    is_wide: bool  # whether fewer clouds would take just as long


# Two groups that stay in the cache. It is not measured, so that a key decides a result.
ON_A_CPU = Pace(2**13, 2**17, 5e8, is_wide=False)


def pace_of(placement: Placement) -> Pace:
    if placement.platform == "cpu":
        return ON_A_CPU
    return paced(Costs(*map(placement.agreed, measured(placement.device))), placement.count)


def paced(costs: Costs, devices: int = 1) -> Pace:
    """Steps so wide that waiting takes a third of their time."""
    waiting = _LAUNCHES_A_STEP * costs.launch + _TRIPS_A_STEP * costs.trip
    # Coarsely rounded, so that the noise of a measurement seldom changes a plan.
    reals = devices * min(4.0 ** round(math.log(2 * waiting / costs.particle, 4)), _MOST_REALS)
    compilation = 4.0 ** round(math.log(devices * _COMPILATION_SECONDS / costs.particle, 4))
    return Pace(reals, PAIRS_FOR_A_PARTICLE * reals, compilation, reals > ON_A_CPU.reals)


@functools.cache
def measured(device: Any) -> Costs:
    """Once in a process, on a loop that draws numbers as a step does."""

    @jax.jit
    def loop(lanes: Array, steps: Array) -> Array:
        def step(k: Array, lanes: Array) -> Array:
            return threefry(jnp.zeros(2, np.uint32), k, lanes)[0]

        return jax.lax.fori_loop(0, steps, step, lanes)

    def seconds(width: int, steps: int) -> float:
        lanes = jax.device_put(np.arange(width, dtype=np.uint32), device)
        return _quickest(lambda: loop(lanes, np.int32(steps)).block_until_ready())

    trip, narrow, wide = seconds(32, 0), seconds(32, 256), seconds(2**22, 8)
    return Costs(max(narrow - trip, narrow / 16) / 256, max(wide - trip, wide / 16) / 2**25, trip)


def _quickest(run: Callable[[], Any]) -> float:
    seconds = []
    for _ in range(4):
        began = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - began)
    return min(seconds)
